"""The compiler options change no result."""

import jax
import numpy as np

from sipjax._compile import _CPU_OPTIONS


def test_a_transpose_that_is_not_fused_survives():
    passes = _CPU_OPTIONS["xla_disable_hlo_passes"] + ",fusion"
    unravel = jax.jit(
        lambda a: a.T.ravel(), compiler_options=_CPU_OPTIONS | {"xla_disable_hlo_passes": passes}
    )
    matrix = np.arange(24.0).reshape(6, 4)
    np.testing.assert_array_equal(unravel(matrix), matrix.T.ravel())
