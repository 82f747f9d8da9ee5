"""Index sets as a box, cut by at most one further condition, and how boxes are split.

A batch of boxes is a pair of corner arrays of shape (dimension, boxes).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._model.sets import Ball, Region, Simplex
from . import ranges
from .branches import ONE
from .enclosure import Enclosure, constant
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


def grid(domain: Domain, count: int) -> tuple[Array, Array]:
    """At most `count` boxes that cover the set."""
    halvings = share_halvings(1.0 * (domain.hi > domain.lo), int(np.log2(count)))
    lo, hi, _ = split(domain.lo, domain.hi, halvings)
    kept = domain.meets(lo, hi)
    return lo[:, kept], hi[:, kept]


def share_halvings(scores: Array, total: int) -> Array:
    """Deal out `total` halvings in each box, each to the axis whose score is then highest."""
    halvings, boxes = np.zeros(scores.shape, int), np.arange(scores.shape[1])
    if len(scores) == 1:
        return np.where(scores > 0, total, 0)
    for _ in range(total):
        axes = (scores / 2.0**halvings).argmax(axis=0)
        halvings[axes, boxes] += scores[axes, boxes] > 0
    return halvings


def split(lo: Array, hi: Array, halvings: Array) -> tuple[Array, Array, Array]:
    """Cut each box into equal parts. Returns their corners and the box that each came from."""
    parents, places, parts = _places(halvings)
    lo, hi = lo[:, parents], hi[:, parents]

    def edge(place: Array) -> Array:
        # Neighbours compute their common edge alike, and edges never decrease: there is no gap.
        half_step = (0.5 * hi - 0.5 * lo) * (place / parts)
        return np.where(place == parts, hi, np.minimum(lo + half_step + half_step, hi))

    return edge(places), edge(places + 1), parents


def split_floats(lo: Array, hi: Array, halvings: Array) -> tuple[Array, Array, Array]:
    """As `split`, but share out the floats of each box, and leave the gaps between the parts."""
    parents, places, parts = _places(halvings)
    first, last = _rank(lo[:, parents]), _rank(hi[:, parents])
    step = (last // parts - first // parts) + 1
    start = first + places * step
    stop = np.where(places == parts - 1, last, np.minimum(start + step - 1, last))
    kept = np.all(start <= last, axis=0)
    return _unrank(start[:, kept]), _unrank(stop[:, kept]), parents[kept]


def _places(halvings: Array) -> tuple[Array, Array, Array]:
    """For each part: its box, its place along each axis, and the number of places there."""
    counts = 2 ** halvings.sum(axis=0)
    parents = np.repeat(np.arange(len(counts)), counts)
    numbers = np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
    parts, shifts = 2 ** halvings[:, parents], (np.cumsum(halvings, axis=0) - halvings)[:, parents]
    return parents, (numbers >> shifts) % parts, parts


def _rank(t: Array) -> Array:
    """Number the floats in order."""
    return np.where(t < 0, -1, 1) * np.abs(t).view(np.int64)


def _unrank(rank: Array) -> Array:
    return np.where(rank < 0, -1.0, 1.0) * np.abs(rank).view(float)
