"""Sample g at every scale of distance along an unbounded interval, as far as floats tell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._run import jaxprs, xp
from .program import Traced
from .structure import MOVES

RUNGS_PER_BLOCK = 32
_LARGEST = 1e150
"""A larger intermediate result counts as an overflow, which leaves room to square it."""
_DISTANCES = np.exp(6 * np.sinh(np.linspace(-2.46, 4.73, 4096))).reshape(-1, RUNGS_PER_BLOCK)
"""From 1e-15 to just short of that, 1% apart near 1 and 2% apart near 1e4."""
MAGNIFICATION = 2.0**12
"""Rounding errors are measured by making them this much larger."""
_MOST_NOISE = 1e-9
"""Relative to g so far. Past this, rounding would pass for the shape of g."""
_NOISE_GROWTH = 1e3
"""Noise within this factor of that near the start is not due to distance."""
_EPS = float(np.finfo(float).eps)


class Ladder(NamedTuple):
    """The leading axes are blocks and their rungs. Values have a last axis for g's entries.

    `is_sound` marks the blocks that neither overflow nor drown in rounding `noise`.
    """

    distances: Array
    points: Array
    values: Array
    noise: Array
    is_sound: Array


def ladder(function: Traced, x: Array, start: Array, direction: Array) -> Ladder:
    """For use within a staged piece. The values are those of g as the user wrote it."""
    distances = jnp.minimum(_DISTANCES * jnp.maximum(jnp.abs(start), 1.0), _LARGEST**2)
    points, rng = start + direction * distances, np.random.default_rng(0)

    def roughly(eqn: jaxprs.Equation, *operands: Any) -> list[Any]:
        results = jaxprs.bind(eqn, *operands)
        if eqn.primitive.name in MOVES:
            return results
        return [_disturb(v, operands, rng) if v.dtype == np.float64 else v for v in results]

    def both(t: Array) -> tuple[Array, Array]:
        return function.as_written(x, t)[0], function.as_written(x, t, apply=roughly)[0]

    values, rough = (v.reshape(*points.shape, -1) for v in jax.vmap(both)(points.ravel()))
    # What is NaN or infinite in both is so by no overflow, and a method must be shown it.
    is_same = (values == rough) | (jnp.isnan(values) & jnp.isnan(rough))
    noise = jnp.where(is_same, 0.0, jnp.abs(values - rough) / MAGNIFICATION)
    sizes = jax.lax.cummax(jnp.max(finite(jnp.abs(values)), axis=1), axis=0)
    near = jnp.max(finite(noise[_DISTANCES[:, -1] <= 1]), axis=(0, 1))
    allowed = jnp.maximum(_MOST_NOISE * sizes, _NOISE_GROWTH * near)
    return Ladder(distances, points, values, noise, jnp.all(noise <= allowed[:, None], axis=(1, 2)))


def last_of(flags: Array) -> Array:
    """The last position along the leading axis at which a flag is set, or 0."""
    places = np.arange(len(flags)).reshape(-1, *[1] * (flags.ndim - 1))
    return jnp.max(jnp.where(flags, places, 0), axis=0)


def finite(array: Array) -> Array:
    return xp.where(xp.isfinite(array), array, 0.0)


def _disturb(value: Array, operands: tuple[Any, ...], rng: np.random.Generator) -> Array:
    """Round coarsely, and stop an overflow short. Whole numbers, such as exponents, are exact."""
    error = MAGNIFICATION * _EPS * rng.uniform(-1, 1, value.shape)
    is_exact = (value == jnp.floor(value)) & (jnp.abs(value) < 1 / _EPS)
    limit: Any = _LARGEST
    for operand in operands:
        if jnp.result_type(operand) == np.float64:
            limit = jnp.where(jnp.any(jnp.isinf(operand)), np.inf, limit)
    return jnp.clip(jnp.where(is_exact, value, value * (1 + error)), -limit, limit)
