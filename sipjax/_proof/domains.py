"""Index sets as a box, cut by at most one further condition.

Points and corners are arrays of shape (dimension, count).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._model.sets import Ball, Region, Simplex, Unbounded
from . import ranges
from .branches import ONE
from .enclosure import Enclosure, Unsupported, constant
from .ranges import EPS, Array, Range


@dataclasses.dataclass(frozen=True)
class Domain:
    """The t in [lo, hi] with excess(t) <= 0, or with excess(t) == 0 if `is_surface`.

    `move_inside` takes any points of the box to nearby points of the set.
    """

    lo: Array
    hi: Array
    move_inside: Callable[[Array], Array] = lambda t: t
    excess: Callable[[Enclosure], Enclosure] | None = None
    is_surface: bool = False

    @property
    def resolution(self) -> Array:
        """The width, along each axis, below which a box is all rounding error."""
        return 4 * EPS * np.maximum(np.abs(self.lo), np.abs(self.hi))

    def meets(self, lo: Array, hi: Array) -> Array:
        """Whether each box may hold a point of the set."""
        if self.excess is None:
            return np.ones(lo.shape[1], bool)
        least, most = self.excess(Enclosure(Range(lo[:, None], hi[:, None]))).range
        return ((least <= 0) & ((most >= 0) | (not self.is_surface)))[0]


def domain_of(region: Region) -> Domain:
    if isinstance(region, Ball):
        return _ball(np.asarray(region.center), np.asarray(region.radius))
    if isinstance(region, Simplex):
        corner = np.ones((region.dim, 1))
        return Domain(0 * corner, corner, _onto_simplex, lambda t: t.sum() - ONE, is_surface=True)
    if isinstance(region, Unbounded):
        raise Unsupported("an unbounded interval")
    brick: Any = region
    return Domain(np.asarray(brick.lo).reshape(-1, 1), np.asarray(brick.hi).reshape(-1, 1))


def _ball(center: Array, radius: Array) -> Domain:
    def excess(t: Enclosure) -> Enclosure:
        offset, size = t - constant(center), constant(radius)
        return (offset * offset).sum() - size * size

    def move_inside(t: Array) -> Array:
        rounding = EPS * ((len(center) + 4) * radius + np.abs(center).sum())
        offset = t - center[:, None]
        share = max(radius - rounding, 0.0) / np.hypot.reduce(offset, axis=0, initial=0.0)
        return np.where(share >= 1, t, center[:, None] + np.nan_to_num(share) * offset)

    box = ranges.add(ranges.point(center[:, None]), Range(-radius, radius))
    return Domain(box.lo, box.hi, move_inside, excess)


def _onto_simplex(t: Array) -> Array:
    """On a grid of 2**-52, where the entries sum to exactly one."""
    t = np.where(t.any(axis=0), t, 1.0)
    t = np.floor(t / t.sum(axis=0) / EPS) * EPS
    t[t.argmax(axis=0), np.arange(t.shape[1])] += 1 - t.sum(axis=0)
    return t
