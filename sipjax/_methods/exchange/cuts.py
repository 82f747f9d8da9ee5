"""Tangent planes of g(., t)."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._model.structure import Shape
from ..._oracle import Peaks, tangents
from ..._oracle.search import sample
from ..._run import xp
from .plan import Part, Plan

EPS = float(np.finfo(float).eps)
HUGE = 1e100
"""Larger values count as infinite, since their squares must not overflow."""

EMPTY = -1

_FAR = 1e5
"""In sizes of x. Nearer than this, rounding in a cut's value stays well below the usual `tol`."""


@jax.tree_util.register_pytree_node_class
class Cuts:
    """Function `tag` at `point` is at least `value + slope @ (x - origin)`.

    The fields are the columns of one table, so that moving a cut is one operation.
    """

    def __init__(self, table: Array, size: int) -> None:
        self.table, self.size = table, size

    slope = property(lambda self: self.table[:, : self.size])
    origin = property(lambda self: self.table[:, self.size : 2 * self.size])
    value = property(lambda self: self.table[:, 2 * self.size])
    tag = property(lambda self: self.table[:, 2 * self.size + 1])
    point = property(lambda self: self.table[:, 2 * self.size + 2 :])

    def tree_flatten(self) -> tuple[tuple[Array], int]:
        return (self.table,), self.size

    @classmethod
    def tree_unflatten(cls, size: int, leaves: tuple[Array]) -> "Cuts":
        return cls(leaves[0], size)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice | Array | np.ndarray) -> "Cuts":
        return Cuts(self.table[rows], self.size)

    def at(self, x: Array, scales: Array) -> Array:
        """Lowered by the rounding that the way from the origin adds, so that it stays a bound.

        Terms that cancel in a slope, as in u + abs(u), still round the value. So each variable's
        way is charged at the whole slope, in the units `scales`. From far away, even that can be
        too little, and a cut is trusted to five digits.
        """
        way = x - self.origin
        size = xp.sum(xp.abs(self.slope) * scales, 1) * xp.max(xp.abs(way) / scales, 1)
        is_far = xp.max(xp.abs(way) / (xp.abs(x) + xp.minimum(scales, 1.0)), 1) > _FAR
        value = (1 - 2 * EPS * xp.sign(self.value)) * self.value
        return value + xp.sum(self.slope * way, axis=1) - xp.where(is_far, 1e-5, 4 * EPS) * size

    def noise(self, x: Array) -> Array:
        """The rounding error to expect in each function's value at `x`."""
        return 2 * EPS * xp.sum(xp.abs(self.slope * x), axis=1)

    def only(self, kept: Array) -> "Cuts":
        return Cuts(xp.where(kept[:, None], self.table, blank(1, self).table), self.size)

    def peaks(self, part: Part) -> Peaks:
        """Read as points of one family; the cuts of others become empty slots."""
        index = self.tag.astype(np.int32) - part.first_tag
        own = (index >= 0) & (index < part.functions)
        index, size = xp.where(own, index, 0), np.int32(part.family.program.size)
        points = self.point[:, : math.prod(part.t_shape)].reshape(len(self), *part.t_shape)
        filler = sample(part.family, part.grid, np.zeros(1, np.int32), 1).points
        points = xp.where(own.reshape(-1, *(1 for _ in part.t_shape)), points, filler)
        member, component = xp.divide_whole(index, size)
        return Peaks(member, component, points, xp.where(own, 0.0, -xp.inf))


class Site(NamedTuple):
    """A function and a point of its set."""

    tag: Array
    point: Array


def blank(count: int, like: Cuts) -> Cuts:
    table = np.zeros((count, like.table.shape[1]))
    table[:, 2 * like.size + 1] = EMPTY
    return Cuts(xp.asarray(table), like.size)


def join(*groups: Cuts) -> Cuts:
    return Cuts(xp.concatenate([group.table for group in groups]), groups[0].size)


def make_cuts(plan: Plan, part: Part, origins: Array, peaks: Peaks, slopes: Array) -> Cuts:
    flat, count = plan.flat, len(slopes)
    if flat.outline.may_fix_variables:
        slopes = xp.where((flat.lower == flat.upper) & ~(xp.abs(slopes) < HUGE), 0.0, slopes)
    tags = part.first_tag + peaks.member * part.family.program.size + peaks.component
    points = peaks.points.reshape(count, -1)
    columns = [slopes, xp.broadcast_to(origins, slopes.shape), peaks.values[:, None]]
    columns += [tags[:, None], points, xp.zeros((count, plan.width - points.shape[1]))]
    return Cuts(xp.concatenate(columns, axis=1), flat.size)


def is_sound(cuts: Cuts) -> Array:
    return xp.sum(xp.abs(cuts.slope), axis=1) + xp.abs(cuts.value) < HUGE


def first_cuts(plan: Plan, x: Array) -> Cuts:
    """Cuts spread over every set, so that the first step already solves a gridded problem."""
    groups = []
    for part in plan.parts:
        order, origins = np.arange(part.samples, dtype=np.int32), x
        if Shape.POLYHEDRAL <= part.family.program.shape <= Shape.PIECEWISE_AFFINE:
            # A piece is exact wherever it is found, and opposite origins find both sides of an abs.
            away = np.outer((-1.0) ** order, 1e3 * np.random.default_rng(0).normal(size=x.size))
            origins, order = x + away * (1 + xp.abs(x)), order // 2
        peaks = sample(part.family, part.grid, order, int(order[-1]) + 1)
        values, slopes = tangents(part.family, origins, peaks)
        groups.append(make_cuts(plan, part, origins, peaks._replace(values=values), slopes))
    cuts = join(*groups)
    return join(cuts.only(is_sound(cuts)), blank(plan.old_cuts - len(cuts), cuts))
