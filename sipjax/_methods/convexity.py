"""Look for proof that a function is not convex in x.

A computed Hessian can be negative by rounding alone, so curvature only suggests where to look.
The evidence is always a value below a tangent plane.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._model.flat import Family, Flat
from .._model.ladder import finite
from .._model.structure import Shape
from .._oracle import Peaks, peak_values
from .._oracle.evaluation import hessian
from .._run import staged, xp

_AROUND_ANSWER, _AROUND_OTHERS = np.array([1e-3, 0.1, 1.0, 10.0]), np.array([0.3, 1.5])
"""The radii of the shells of probes: in the solver's units, and in sizes of another center."""

_THICKNESS = 3.0
"""A shell reaches this factor inward and outward, so that another valley is not stepped over."""

_FEWEST, _MOST, _ENTRIES = 5, 16, 2**18
"""Directions in a shell: as many as read that many entries of g, within these limits."""

ALLOWANCE = 1e-6
"""Of the size of a value's terms. It covers float32 and cancellation."""

_MOST_GROWTH = 1e8
"""A quadratic's, over the shells. An exponential's far values say nothing of its terms nearby."""


class Planes(NamedTuple):
    """Tangent planes of g(., t) at these `peaks`, made at any x, and their `values` at the answer.

    `sizes` are those of the terms in each value.
    """

    peaks: Peaks
    values: Array
    slopes: Array
    sizes: Array


def is_below(value: Array, tangent: Array, size: Array) -> Array:
    """`size` is that of the terms in both."""
    return xp.isfinite(value + tangent) & (value < tangent - ALLOWANCE * size)


def falls_below(
    flat: Flat, family: Family, planes: Planes, x: Array, start: Array, units: Array, tangent: Array
) -> tuple[Array, Array]:
    """For each plane, whether g falls below it at some probe that keeps the bounds and equalities.

    `tangent` projects a step, in `units`, onto those that keep the equalities.
    The second result is the size of the terms that may cancel at the answer `x`.
    """
    shells = _shells(family, planes, x, start, units, units[:, None] * tangent)
    probes = shells.reshape(-1, x.size)
    if flat.has_equalities:
        probes = x + units * ((probes - x) / units @ tangent)
    probes = xp.clip(probes, flat.lower, flat.upper)
    found = _at_each(family, probes, planes.peaks)
    hidden = _hidden_size(found.reshape(*shells.shape[:2], -1))
    size = planes.sizes + xp.abs(found) + xp.abs(probes) @ xp.abs(planes.slopes).T
    size += xp.repeat(hidden, shells.shape[1], axis=0)
    below = is_below(found, planes.values + (probes - x) @ planes.slopes.T, size)
    is_peak = xp.isfinite(planes.peaks.values)
    return xp.any(below, axis=0) & is_peak, xp.max(xp.where(is_peak, hidden[0], 0.0))


def _shells(
    family: Family, planes: Planes, x: Array, start: Array, units: Array, basis: Array
) -> Array:
    """The probes, by shell. The columns of `basis` are the steps that keep the equalities."""
    count = np.clip(_ENTRIES // (len(planes.values) * family.program.cost + 1), _FEWEST, _MOST)
    rng = np.random.default_rng(0)

    def directions(shells: int) -> np.ndarray:
        # A valley may lie along a few variables, so heavy tails let those lead.
        drawn = rng.standard_cauchy((shells, count, x.size))
        lengths = _THICKNESS ** rng.uniform(-1, 1, (shells, count, 1))
        return lengths * drawn / np.linalg.norm(drawn, axis=2, keepdims=True)

    def around(center: Array, radii: np.ndarray, steps: Array) -> Array:
        return center + radii[:, None, None] * xp.concatenate([steps, -steps], axis=1)

    steps = units * directions(len(_AROUND_ANSWER))
    if family.program.shape == Shape.CURVED:
        size = xp.abs(planes.values) + xp.sum(xp.abs(planes.slopes @ basis), axis=1)
        weights = xp.where(xp.isfinite(planes.peaks.values) & (size > 0), 1 / size, 0.0)
        curvature = basis.T @ finite(hessian(family, x, planes.peaks, weights)) @ basis
        flattest = basis @ xp.eigh(finite(curvature))[1][:, 0]
        steps = xp.where(np.arange(count)[:, None] == 0, flattest, steps)
    # A solve that ends on a plateau left the bend behind: near its start, or else near 0.
    back = start + np.geomspace(_AROUND_ANSWER[0], 0.5, 2 * count)[:, None] * (x - start)
    behind = [
        around(center, _AROUND_OTHERS, (1 + xp.abs(center)) * directions(len(_AROUND_OTHERS)))
        for center in (start, xp.zeros(x.size))
    ]
    return xp.concatenate([around(x, _AROUND_ANSWER, steps), back[None], *behind])


def _hidden_size(found: Array) -> Array:
    """Where value and slope both vanish, a share of the largest value stands in for the terms.

    `found` is by shell, probe and plane, and the result by shell and plane.
    """
    largest = xp.max(xp.abs(finite(found)), axis=1)
    return ALLOWANCE * xp.minimum(xp.max(largest, axis=0), _MOST_GROWTH * (1 + largest))


@staged
def _at_each(family: Family, probes: Array, peaks: Peaks) -> Array:
    return jax.vmap(lambda x: peak_values(family, x, peaks))(probes)
