"""`jax.jit` with the XLA options that suit a solver made of hundreds of small kernels."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# On a CPU these halve the time to compile, and cost nothing at run time.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    # Without the fusion emitters, the second pass can drop a transpose that feeds a reshape.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,simplification after layout assignment",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
if "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
    _CPU_OPTIONS["xla_backend_optimization_level"] = 1


def jit(function: Callable[..., Any], static_argnames: tuple[str, ...]) -> Callable[..., Any]:
    """XLA takes options only for a whole program, so inside a transformation they are left out."""
    plain = jax.jit(function, static_argnames=static_argnames)
    tuned = jax.jit(function, static_argnames=static_argnames, compiler_options=_CPU_OPTIONS)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        chosen = tuned if is_top_level() and jax.default_backend() == "cpu" else plain
        return chosen(*args, **kwargs)

    return call


def is_top_level() -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing the caller."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here == get_opaque_trace_state())
