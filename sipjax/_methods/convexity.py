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


def is_below(value: Array, tangent: Array, size: Array) -> Array:
    """`size` is that of the terms in both."""
    return xp.isfinite(value + tangent) & (value < tangent - _ALLOWANCE * size)


def bends_down(
    family: Family, x: Array, peaks: Peaks, basis: Array, lower: Array, upper: Array
) -> Array:
    """For each peak, whether g(., t) falls below its tangent at `x` somewhere within the bounds.

    The columns of `basis` are steps of a natural length that keep the equalities.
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
    lengths = np.concatenate([_LENGTHS, -_LENGTHS])[:, None, None]
    probes = xp.clip(x + (lengths * steps).reshape(-1, x.size), lower, upper)
    found = _at_each(family, probes, peaks)
    size = xp.abs(values) + xp.abs(found) + (xp.abs(probes) + xp.abs(x)) @ xp.abs(slopes).T
    # Where value and slope both vanish, the largest value seen stands in for the terms' size.
    size += _ALLOWANCE * xp.max(xp.abs(finite(found)), axis=0)
    below = is_below(found, values + (probes - x) @ slopes.T, size)
    return xp.any(below, axis=0) & xp.isfinite(peaks.values)


@staged
def _at_each(family: Family, probes: Array, peaks: Peaks) -> Array:
    return jax.vmap(lambda x: peak_values(family, x, peaks))(probes)
