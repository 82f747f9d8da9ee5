"""Tangent planes of g(., t)."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._model import kinks
from ..._model.flat import Family
from ..._model.lifting import unlifted
from ..._oracle import Peaks, tangents
from ..._oracle.search import sample
from ..._qp.interface import HUGE, LARGE
from ..._run import staged, xp
from ..._run.namespace import is_on_jax
from .plan import Part, Plan

EPS = float(np.finfo(float).eps)
ROUNDING, CANCELLATION = 4 * EPS, 64 * EPS
"""The relative error of a few operations, and what a projection or a factorization leaves of 0."""

EMPTY = -1

_FAR, _FAR_ERROR = 1e5, 1e-5
"""A cut made more sizes of x away than the first is trusted only to the second, relatively."""


@jax.tree_util.register_pytree_node_class
class Cuts:
    """Function `tag` at `point` is at least `value + slope @ (x - origin)`.

    The fields are the columns of one table, so that moving a cut is one operation. Where terms
    cancel inside g, the cut may be too high by `hidden` near its origin, and its slope off by the
    share `loss`. Elsewhere both are 0.
    """

    def __init__(self, table: Array, size: int) -> None:
        self.table, self.size = table, size

    slope = property(lambda self: self.table[:, : self.size])
    origin = property(lambda self: self.table[:, self.size : 2 * self.size])
    value = property(lambda self: self.table[:, 2 * self.size])
    tag = property(lambda self: self.table[:, 2 * self.size + 1])
    point = property(lambda self: self.table[:, 2 * self.size + 2 : -2])
    hidden = property(lambda self: self.table[:, -2])
    loss = property(lambda self: self.table[:, -1])

    def tree_flatten(self) -> tuple[tuple[Array], int]:
        return (self.table,), self.size

    @classmethod
    def tree_unflatten(cls, size: int, leaves: tuple[Array]) -> "Cuts":
        return cls(leaves[0], size)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice | Array | np.ndarray) -> "Cuts":
        return Cuts(self.table[rows], self.size)

    @property
    def lowered(self) -> Array:
        """The value at the origin, less its own rounding."""
        return self.value - 2 * EPS * xp.abs(self.value) - self.hidden

    def at(self, x: Array, units: Array) -> Array:
        """Lowered by the rounding that the way from the origin adds, so that it stays a bound.

        Terms that cancel in a slope, as in u + abs(u), still round the value. So each variable's
        way is charged at the whole slope.
        """
        way = x - self.origin
        squares = way * way
        size = xp.sqrt((self.slope * self.slope) @ units**2) * xp.sqrt(squares @ units**-2)
        error = relative_error(squares, x, units) + self.loss
        return self.lowered + xp.vecdot(self.slope, way) - error * size

    def noise(self, x: Array) -> Array:
        """The rounding error to expect in each function's value at `x`."""
        return 2 * EPS * (xp.abs(self.slope) @ xp.abs(x))

    def plus(self, values: Array, slopes: Array) -> "Cuts":
        columns = [slopes, xp.zeros(slopes.shape), values[:, None]]
        rest = xp.zeros((len(self), self.table.shape[1] - 2 * self.size - 1))
        return Cuts(self.table + xp.concatenate([*columns, rest], axis=1), self.size)

    def with_errors(self, hidden: Array, loss: Array) -> "Cuts":
        columns = [self.table[:, :-2], hidden[:, None], loss[:, None]]
        return Cuts(xp.concatenate(columns, axis=1), self.size)

    def only(self, kept: Array) -> "Cuts":
        return Cuts(xp.where_rows(kept, self.table, blank(1, self).table), self.size)

    def overwritten(self, cuts: "Cuts", start: int, kept: Array) -> "Cuts":
        """With `cuts` from row `start` on, and the rest emptied unless `kept`. Spends the table."""
        tags = xp.where(kept, self.tag[:start], EMPTY)[:, None]
        table = xp.with_window(self.table, start, cuts.table, 0)
        tags = xp.concatenate([tags, cuts.tag[:, None]])
        return Cuts(xp.with_window(table, 2 * self.size + 1, tags, 1), self.size)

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

    def from_anchor(self, part: Part) -> tuple[Array, Any]:
        """On unbounded intervals: each cut's distance from the anchor, or NaN, and its set."""
        peaks = self.peaks(part)
        sets = part.family.sets(peaks.member)
        return xp.where(peaks.values == 0, xp.abs(peaks.points - sets._anchor), np.nan), sets


class Site(NamedTuple):
    """A function and a point of its set."""

    tag: Array
    point: Array


def relative_error(squares: Array, x: Array, units: Array) -> Array:
    """Of a cut's change along a way to `x`, whose entries have these `squares`."""
    is_far = squares @ (xp.abs(x) + xp.minimum(units, 1.0)) ** -2 > _FAR**2
    return xp.where(is_far, _FAR_ERROR, ROUNDING)


def blank(count: int, like: Cuts) -> Cuts:
    table = np.zeros((count, like.table.shape[1]))
    table[:, 2 * like.size + 1] = EMPTY
    return Cuts(xp.asarray(table), like.size)


def function_totals(plan: Plan, tags: Array, values: Array, wanted: Array) -> Array:
    """For each `wanted` tag, the sum of `values` over the cuts that have it."""
    places, asked = ((each - EMPTY).astype(np.int32) for each in (tags, wanted))
    return xp.scatter(plan.functions - EMPTY, places, values)[asked]


def lagrangian_terms(weights: Array, slopes: Array, of_objective: Array) -> Array:
    """For each variable, the size of the terms that cancel in the Lagrangian's slope."""
    return weights @ xp.abs(slopes) + xp.abs(of_objective)


def lengths_of(rows: Array) -> Array:
    """Without the copy that `norm` makes."""
    return xp.sqrt(xp.vecdot(rows, rows))


def join(*groups: Cuts) -> Cuts:
    if len(groups) == 1:
        return groups[0]
    return Cuts(xp.concatenate([group.table for group in groups]), groups[0].size)


def pick(groups: tuple[Cuts, Cuts], rows: Array) -> Cuts:
    """`join(*groups)[rows]`."""
    return Cuts(xp.take_rows(groups[0].table, groups[1].table, rows), groups[0].size)


def nearest_peaks(cuts: Cuts, peaks: Cuts) -> tuple[Array, Array]:
    """For each cut, the nearest peak of its function and their squared distance in t, or inf."""
    tags, points = xp.where(peaks.tag == EMPTY, np.nan, peaks.tag), peaks.point
    is_long_line = points.shape[1] == 1 and len(peaks) > LARGE and not is_on_jax()
    if is_long_line:
        # In the order of function and then t, only the peak on either side can be the nearest.
        # Compiled code compares all pairs in one pass, and has no need of that.
        places = xp.sort(points[:, 0])
        own, keys = (
            each.tag * (len(places) + 1) + xp.searchsorted(places, each.point[:, 0])
            for each in (peaks, cuts)
        )
        order = xp.argsort(own)
        after = xp.searchsorted(own[order], keys)
        sides = order[xp.clip(after[:, None] + np.array([-1, 0]), 0, len(order) - 1)]
        tags, points = tags[sides], points[sides]
    gaps = cuts.point - points[..., 0] if points.shape[-1] == 1 else cuts.point[:, None] - points
    squares = gaps**2 if gaps.ndim == 2 else xp.sum(gaps**2, axis=2)
    nearest, least = xp.least_in_rows(xp.where(cuts.tag[:, None] == tags, squares, np.inf))
    return sides[np.arange(len(cuts)), nearest] if is_long_line else nearest, least


def make_cuts(plan: Plan, part: Part, origins: Array, peaks: Peaks, slopes: Array) -> Cuts:
    flat, count = plan.flat, len(slopes)
    if flat.outline.may_fix_variables:
        slopes = xp.where((flat.lower == flat.upper) & ~(xp.abs(slopes) < HUGE), 0.0, slopes)
    tags = part.first_tag + peaks.member * part.family.program.size + peaks.component
    points = peaks.points.reshape(count, -1)
    columns = [slopes, xp.broadcast_to(origins, slopes.shape), peaks.values[:, None]]
    padding_and_errors = xp.zeros((count, plan.width - points.shape[1] + 2))
    columns += [tags[:, None], points, padding_and_errors]
    return Cuts(xp.concatenate(columns, axis=1), flat.size)


def remade(
    plan: Plan, part: Part, cuts: Cuts, origins: Array, wanted: Array, peaks: Peaks | None = None
) -> Cuts:
    """With the `wanted` cuts of one part made anew at `origins`, and at `peaks` if they move."""
    peaks = cuts.peaks(part) if peaks is None else peaks
    values, slopes = tangents(part.family, origins, peaks)
    made = make_cuts(plan, part, origins, peaks._replace(values=values), slopes)
    made = made.with_errors(cuts.hidden, cuts.loss)
    is_new = wanted & (peaks.values == 0) & is_sound(made)
    return Cuts(xp.where(is_new[:, None], made.table, cuts.table), cuts.size)


def is_sound(cuts: Cuts) -> Array:
    return lengths_of(cuts.slope) + xp.abs(cuts.value) < HUGE


def start_cuts(plan: Plan, x: Array) -> Cuts:
    """Cuts on a coarse grid, so that the first step already solves a gridded problem."""
    groups = []

    def add(part: Part, origins: Array, peaks: Peaks, values: Array, slopes: Array) -> None:
        cuts = make_cuts(plan, part, origins, peaks._replace(values=values), slopes)
        groups.append(cuts.only(is_sound(cuts)))

    for part in plan.parts:
        order = np.arange(part.start_points, dtype=np.int32)
        peaks = sample(part.family, part.grid, order, part.start_points)
        if part.sides == 1:
            add(part, x, peaks, *tangents(part.family, x, peaks))
            continue
        for origins, *tangent in _both_sides(part.family, x, peaks):
            add(part, origins, peaks, *tangent)
    return join(*groups, blank(plan.recent_cuts, groups[0]))


def _both_sides(family: Family, x: Array, peaks: Peaks) -> list[tuple[Array, Array, Array]]:
    """For each side of the kink: points on it, and the values and slopes there."""
    count, cuts = len(peaks.values), []
    sides = [_on_side(family, x, peaks, xp.full(count, side)) for side in (False, True)]
    turn = sides[0][1] - sides[1][1]
    squares = xp.vecdot(turn, turn)
    for (own, slope, value), sign in zip(sides, (1, -1), strict=True):
        way = turn * xp.where(squares > 0, 2 * sign * (value - own) / squares, 0.0)[:, None]
        # Under a negative weight the function is the lower of its sides, which are no cuts.
        is_below = own <= value + ROUNDING * (xp.abs(value) + xp.abs(slope) @ xp.abs(x))
        moved = own + xp.vecdot(slope, way)
        cuts.append((x + way, xp.where(is_below, moved, np.nan), slope))
    return cuts


@staged
def _on_side(family: Family, x: Array, peaks: Peaks, is_second: Array) -> tuple[Array, ...]:
    """The value and slope of one side, and the function's own value, with the same rounding."""

    def at(is_second: Array, member: Array, component: Array, t: Array) -> tuple[Array, ...]:
        function: Any = unlifted(family.function(member))

        def value(replace: kinks.Replace, x: Array) -> Array:
            return kinks.evaluate(function, x[: function.program.inputs[0].size], t, replace)

        def side(x: Array) -> Array:
            return value(lambda _, two: xp.where(is_second, *two[::-1]), x)[component]

        return *jax.value_and_grad(side)(x), value(lambda *_: None, x)[component]

    return jax.vmap(at)(is_second, *peaks[:3])
