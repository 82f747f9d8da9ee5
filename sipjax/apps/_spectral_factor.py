"""Find the filter that has a given autocorrelation."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ITERATIONS = 60


def spectral_factor(p: Array) -> Array:
    """The minimum-phase h with sum_i h[i] h[i + k] = p[k], by Wilson's Newton iteration.

    Splitting the roots of p loses half the digits at a double zero on the unit circle. There this
    iteration merely slows to halving its error, while the residual falls to rounding level.
    """
    lag, tap = np.indices((p.size, p.size))

    def newton(h: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        padded = jnp.pad(h, p.size)
        jacobian = padded[p.size + tap + lag] + padded[p.size + tap - lag]
        residual = jacobian @ h / 2 - p
        return h - jnp.linalg.solve(jacobian, residual), (h, jnp.max(jnp.abs(residual)))

    start = jnp.zeros_like(p).at[0].set(jnp.sqrt(p[0]))
    iterates, errors = lax.scan(newton, start, length=_ITERATIONS)[1]
    return iterates[jnp.nanargmin(errors)]
