"""Lipschitz constants of a constraint, from enclosures of its derivatives."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._model.program import Traced
from .._model.sets import Points, Region
from .._run import running
from . import ranges
from .domains import domain_of
from .enclosure import JUMP, UNDEFINED, Enclosure
from .evaluator import Evaluator
from .ranges import Range
from .slope import Slope, extend
from .splitting import grid

_DEFAULT_BOXES = 64


class LipschitzBounds(NamedTuple):
    """Bounds for each box of t. They hold for all x in its box, and all entries of g.

    Attributes:
        t_lo, t_hi: The boxes, of shape (boxes, *shape of t).
        in_x: Bounds ||dg/dx||_1, so |g(x, t) - g(y, t)| <= in_x ||x - y||_inf. This takes g to be
            continuous in x, as a finite convex function is.
        in_t: Bounds ||dg/dt||_2, so |g(x, t) - g(x, s)| <= in_t ||t - s||_2. Infinite where a
            `where`, an index or a rounding may switch within the box, since g may jump there.
        in_t_between_jumps: The same, for each smooth piece. It is a Lipschitz constant if g is
            known to be continuous.
        upper: Bounds g itself. A first-order bound, of use on the small boxes that hold a switch.
    """

    t_lo: np.ndarray
    t_hi: np.ndarray
    in_x: np.ndarray
    in_t: np.ndarray
    in_t_between_jumps: np.ndarray
    upper: np.ndarray


def lipschitz_bounds(
    member: tuple[Traced, Region | Points],
    x_lo: Any,
    x_hi: Any,
    t_lo: Any = None,
    t_hi: Any = None,
) -> LipschitzBounds:
    """Bound the derivatives of one constraint over x_lo <= x <= x_hi and each box of t.

    `member` is `Family.member(i)`, with known values. `t_lo` and `t_hi` have shape
    (boxes, *shape of t); by default up to 64 boxes cover the set, or each of its Points is one.
    Kinks are covered. Every bound is infinite where g may be undefined.

    Raises:
        Unsupported: g uses an operation that has no enclosure.
    """
    function, index_set = member
    shape = index_set.shape
    dimension = math.prod(shape)
    with running(False):
        if t_lo is not None:
            lo, hi = (np.asarray(t, float).reshape(len(t), dimension).T for t in (t_lo, t_hi))
        elif isinstance(index_set, Points):
            lo = hi = np.asarray(index_set.array).reshape(len(index_set.array), dimension).T
        else:
            lo, hi = grid(domain_of(index_set), _DEFAULT_BOXES)

        # The slopes in t come first, so that what depends on t alone carries no others.
        x = _variable(np.asarray(x_lo, float)[:, None], np.asarray(x_hi, float)[:, None], dimension)
        g, terms = Evaluator(function.body(), x), dimension + x.shape[0]
        parts = [
            _bounds(g(_variable(lo[:, part], hi[:, part], 0)), dimension, lo[:, part].shape[1])
            for part in g.batches(lo.shape[1], 2 * terms)
        ]
    count = lo.shape[1]
    columns = np.concatenate([np.zeros((4, 0)), *parts], axis=1)
    return LipschitzBounds(lo.T.reshape(count, *shape), hi.T.reshape(count, *shape), *columns)


def _variable(lo: np.ndarray, hi: np.ndarray, first_direction: int) -> Enclosure:
    unit = np.eye(len(lo), first_direction + len(lo), first_direction)[..., None]
    return Enclosure(Range(lo[:, None], hi[:, None]), Slope(ranges.point(unit)))


def _bounds(g: Enclosure, dimension: int, count: int) -> list[np.ndarray]:
    slope = g.form or Slope(Range(np.zeros((1, 0, 1)), np.zeros((1, 0, 1))))
    sizes = extend(slope.gradient.magnitude, max(dimension, slope.gradient.lo.shape[-2]))
    in_x = ranges.up(sizes[:, dimension:].sum(axis=1), sizes.shape[1])
    in_t = ranges.up(np.hypot.reduce(sizes[:, :dimension], axis=1, initial=0.0), 4 * dimension)
    is_bad = (g.has(UNDEFINED) | ~np.isfinite(g.range.magnitude))[:, 0]
    columns = in_x, np.where(g.has(JUMP)[:, 0], np.inf, in_t), in_t, g.range.hi[:, 0]
    return [
        np.broadcast_to(np.where(is_bad | np.isnan(column), np.inf, column).max(axis=0), count)
        for column in columns
    ]
