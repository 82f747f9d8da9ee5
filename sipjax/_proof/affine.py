"""Bound a maximum of terms that are affine in t over a Box, Ball or Simplex, with no branching."""

from typing import Any

import numpy as np

from .._model.program import Traced
from .._model.sets import Ball, Simplex
from .._model.terms import affine_terms
from . import ranges
from .domains import domain_of
from .enclosure import UNDEFINED, Enclosure, constant, fold
from .evaluator import Evaluator
from .ranges import Array, Range

_STEP = 2.0**64
"""Slopes are differences over this step, beside which the rounding of the offset vanishes."""


def bound_terms(function: Traced, x: np.ndarray, region: Any) -> tuple[Array, Array]:
    """An upper bound on each term over the set, and as columns the points that about reach it."""
    body = function.body(lambda g, t: affine_terms(g, t).ravel())
    terms, domain = Evaluator(body, constant(x)), domain_of(region)
    size = len(domain.lo)
    if isinstance(region, Simplex):
        upper = _values(terms, np.eye(size)).hi
        return upper.max(axis=1), np.eye(size)[:, upper.argmax(axis=1)]

    middle, reach = Range(domain.lo, domain.hi).midpoint_radius()
    if isinstance(region, Ball):
        middle = np.asarray(region.center)[:, None]
    lo, hi = _values(terms, np.hstack([middle, 0 * middle, _STEP * np.eye(size)]))
    rises = ranges.subtract(Range(lo[:, 2:], hi[:, 2:]), Range(lo[:, 1:2], hi[:, 1:2]))
    slopes = ranges.divide(rises.map(np.transpose), ranges.point(_STEP))
    sizes, direction = ranges.point(slopes.magnitude), np.nan_to_num(slopes.lo + slopes.hi)
    if isinstance(region, Ball):
        length = ranges.sqrt(_sum(ranges.square(sizes)))
        gain = ranges.multiply(length, ranges.point(region.radius))
        unit = np.nan_to_num(direction / np.hypot.reduce(direction, axis=0, initial=0.0))
        points = domain.move_inside(middle + region.radius * unit)
    else:
        gain = _sum(ranges.multiply(sizes, ranges.point(reach)))
        points = np.where(direction > 0, domain.hi, domain.lo)
    upper = ranges.add(ranges.point(hi[:, 0]), gain).hi
    return np.where(np.isfinite(hi).all(axis=1) & ~np.isnan(upper), upper, np.inf), points


def _values(terms: Evaluator, points: Array) -> Range:
    """A row for each term and a column for each point. What may not be finite has no bounds."""
    parts = []
    for part in terms.batches(points.shape[1], 0):
        value = terms(Enclosure(ranges.point(points[:, None, part])))
        is_bad = value.has(UNDEFINED) | ~np.isfinite(value.range.magnitude)
        ends = np.array(ranges.entire_where(is_bad, value.range))[:, :, 0]
        parts.append(np.broadcast_to(ends, (*ends.shape[:2], points[:, part].shape[1])))
    return Range(*np.concatenate(parts, axis=2))


def _sum(value: Range) -> Range:
    rows = Enclosure(value.map(lambda end: end[:, None]))
    return fold(Enclosure.__add__, rows).range.map(lambda end: end[0])
