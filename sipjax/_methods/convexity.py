"""Look for proof that a function is not convex in x.

A computed Hessian can be negative by rounding alone, so curvature only suggests where to look.
The evidence is always a value below a tangent plane.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.structure import Shape
from .._oracle import Peaks, peak_values
from .._oracle.evaluation import value_at
from .._run import staged, xp

_LENGTHS = np.array([1e-3, 0.1, 1.0, 10.0])
_RANDOM_DIRECTIONS = 4


def is_below(value: Array, tangent: Array, size: Array) -> Array:
    """`size` is that of the terms in both; the allowance covers float32 and cancellation."""
    return xp.isfinite(value + tangent) & (value < tangent - 1e-6 * size)


@staged
def bends_down(
    family: Family, x: Array, peaks: Peaks, basis: Array, lower: Array, upper: Array
) -> Array:
    """For each peak, whether g(., t) falls below its tangent at `x` somewhere within the bounds.

    The columns of `basis` are steps of a natural length that keep the equalities.
    """
    if family.program.shape <= Shape.POLYHEDRAL:
        return jnp.zeros(peaks.values.shape, bool)
    values, slopes = jax.vmap(
        lambda *peak: jax.value_and_grad(value_at, 1)(family, x, *peak),
    )(*peaks[:3])
    count = basis.shape[1]
    directions = np.random.default_rng(0).normal(size=(_RANDOM_DIRECTIONS, count)) / np.sqrt(count)
    steps = directions @ basis.T
    if family.program.shape == Shape.CURVED:
        size = jnp.abs(values) + jnp.sum(jnp.abs(slopes @ basis), axis=1)
        weights = jnp.where(jnp.isfinite(peaks.values) & (size > 0), 1 / size, 0.0)
        hessian = jax.hessian(lambda z: weights @ peak_values(family, x + basis @ z, peaks))
        curvature = hessian(jnp.zeros(count))
        worst = jnp.linalg.eigh(jnp.where(jnp.isfinite(curvature), curvature, 0.0))[1][:, 0]
        steps = jnp.concatenate([steps, (basis @ worst)[None]])
    lengths = np.concatenate([_LENGTHS, -_LENGTHS])[:, None, None]
    probes = jnp.clip(x + (lengths * steps).reshape(-1, x.size), lower, upper)
    found = jax.vmap(lambda y: peak_values(family, y, peaks))(probes)
    size = jnp.abs(values) + jnp.abs(found) + (jnp.abs(probes) + jnp.abs(x)) @ jnp.abs(slopes).T
    # Where value and slope both vanish, the largest value seen stands in for the terms' size.
    size += 1e-6 * jnp.max(jnp.where(jnp.isfinite(found), jnp.abs(found), 0.0), axis=0)
    below = is_below(found, values + (probes - x) @ slopes.T, size)
    return jnp.any(below, axis=0) & jnp.isfinite(peaks.values)
