"""Look for proof that a function is not convex in x.

A computed Hessian can be negative by rounding alone, so curvature only suggests where to look.
The evidence is always a value below a tangent plane.
"""

import jax
import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.ladder import finite
from .._model.structure import Shape
from .._oracle import Peaks, peak_values, tangents
from .._oracle.evaluation import hessian
from .._run import staged, xp

_LENGTHS = np.array([1e-3, 0.1, 1.0, 10.0])
_RANDOM_DIRECTIONS = 4
_ALLOWANCE = 1e-6
"""Of the size of a value's terms. It covers float32 and cancellation."""

_MOST_GROWTH = 1e8
"""A quadratic's, over the lengths. An exponential's far values say nothing of its terms nearby."""


def is_below(value: Array, tangent: Array, size: Array) -> Array:
    """`size` is that of the terms in both."""
    return xp.isfinite(value + tangent) & (value < tangent - _ALLOWANCE * size)


def bends_down(
    family: Family, x: Array, start: Array, peaks: Peaks, basis: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """For each peak, whether g(., t) falls below its tangent at `x` somewhere within the bounds.

    The columns of `basis` are steps of a natural length that keep the equalities. The way back
    to `start` is tried too. The second result is the size of the terms that may cancel at `x`.
    """
    values, slopes = tangents(family, x, peaks)
    count = basis.shape[1]
    directions = np.random.default_rng(0).normal(size=(_RANDOM_DIRECTIONS, count)) / np.sqrt(count)
    steps = directions @ basis.T
    if family.program.shape == Shape.CURVED:
        size = xp.abs(values) + xp.sum(xp.abs(slopes @ basis), axis=1)
        weights = xp.where(xp.isfinite(peaks.values) & (size > 0), 1 / size, 0.0)
        curvature = basis.T @ finite(hessian(family, x, peaks, weights)) @ basis
        steps = xp.concatenate([steps, (basis @ xp.eigh(finite(curvature))[1][:, 0])[None]])
    width = 2 * len(steps)
    around = _LENGTHS[:, None, None] * xp.concatenate([steps, -steps])
    # A solve that ran out onto a plateau left the bend behind, near its start.
    back = (1 - np.geomspace(_LENGTHS[0], 0.5, width))[:, None] * (start - x)
    moves = xp.concatenate([around, back[None]])
    probes = xp.clip(x + moves.reshape(-1, x.size), lower, upper)
    found = _at_each(family, probes, peaks)
    size = xp.abs(values) + xp.abs(found) + (xp.abs(probes) + xp.abs(x)) @ xp.abs(slopes).T
    hidden = _hidden_size(found.reshape(len(moves), width, -1))
    size += xp.repeat(hidden, width, axis=0)
    below = is_below(found, values + (probes - x) @ slopes.T, size)
    is_peak = xp.isfinite(peaks.values)
    return xp.any(below, axis=0) & is_peak, xp.max(xp.where(is_peak, hidden[0], 0.0))


def _hidden_size(found: Array) -> Array:
    """Where value and slope both vanish, a share of the largest value stands in for the terms.

    `found` is by distance, direction and peak, and the result by distance and peak.
    """
    largest = xp.max(xp.abs(finite(found)), axis=1)
    return _ALLOWANCE * xp.minimum(xp.max(largest, axis=0), _MOST_GROWTH * (1 + largest))


@staged
def _at_each(family: Family, probes: Array, peaks: Peaks) -> Array:
    return jax.vmap(lambda x: peak_values(family, x, peaks))(probes)
