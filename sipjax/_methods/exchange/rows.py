"""Cuts and bounds as the rows of a subproblem."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._run import xp
from .cuts import EMPTY, EPS, ROUNDING, Cuts, lengths_of, relative_error
from .plan import Plan
from .point import Point
from .scaling import Scaling


class Rows(NamedTuple):
    """Row i is `values[i] + norms[i] * directions[i] @ z`, and `noise[i]` is its rounding error.

    A constraint's row must not be positive. An objective's row bounds its change from below.
    """

    values: Array
    directions: Array
    norms: Array
    noise: Array
    is_constraint: Array
    is_objective: Array

    @property
    def slopes(self) -> Array:
        return self.norms[:, None] * self.directions

    def with_slopes(self, slopes: Array, norms: Array | None = None) -> "Rows":
        norms = lengths_of(slopes) if norms is None else norms
        directions = slopes * xp.where(norms > 0, 1 / norms, 0.0)[:, None]
        return self._replace(directions=directions, norms=norms)

    def changes(self, z: Array) -> Array:
        return self.norms * (self.directions @ z)

    def combined(self, weights: Array) -> Array:
        """The slope of their weighted sum."""
        return (weights * self.norms) @ self.directions

    def overwritten(self, start: int, new: "Rows") -> "Rows":
        """With `new` from row `start` on. Spends the old rows."""
        return jax.tree.map(lambda old, own: xp.with_window(old, start, own, 0), self, new)


class KeptRows(NamedTuple):
    """The rows of the start's cuts and of the recent ones, each as seen from one of `places`.

    They serve for as long as they are current: while the units stay, and for the second the pool.
    `rows` has room for every row of a subproblem.
    """

    rows: Rows
    places: Array
    is_current: Array

    @classmethod
    def none(cls, plan: Plan) -> "KeptRows":
        count, size = len(plan.bound_rows), plan.flat.size
        values, norms, noise = (xp.zeros(count) for _ in range(3))
        kinds = (xp.zeros(count, bool) for _ in range(2))
        rows = Rows(values, xp.zeros((count, size)), norms, noise, *kinds)
        return cls(rows, xp.zeros((2, size)), xp.zeros(2, bool))


def make_rows(plan: Plan, groups: Sequence[Cuts], x: Array, fun: Array, scaling: Scaling) -> Rows:
    """The groups of cuts, and then the bounds, as seen from `x`."""
    rows = _of_cuts(plan, groups, x, fun, scaling)
    if not len(plan.bound_slopes):
        return rows
    return Rows._make(map(xp.concatenate, zip(rows, _of_bounds(plan, x, scaling), strict=True)))


def update_rows(
    plan: Plan, kept: KeptRows, center: Point, pool: Cuts, scaling: Scaling
) -> tuple[Rows, KeptRows]:
    """As `make_rows`, for a plan that `keeps_rows`, which has no equalities. Spends `kept`."""
    x, fun, own = center.x, center.fun, center.cuts
    start, end = len(own), len(own) + len(pool)
    rows, places = kept.rows, xp.where(kept.is_current[:, None], kept.places, x)
    changes, sizes = [], []
    for index, cuts in enumerate([pool[: plan.grid_cuts], pool[plan.grid_cuts :]]):
        first, way = start + index * plan.grid_cuts, x - places[index]

        def anew(rows: Rows = rows, first: int = first, cuts: Cuts = cuts) -> Rows:
            return rows.overwritten(first, _of_cuts(plan, [cuts], x, fun, scaling))

        rows = xp.update_if(~kept.is_current[index], anew, rows)
        span, z = slice(first, first + len(cuts)), way / scaling.units
        sizes.append(rows.norms[span] * xp.linalg.norm(z))
        error = (relative_error(way**2, x, scaling.units) + cuts.loss) * sizes[-1]
        changes.append(rows.norms[span] * (rows.directions[span] @ z) - error)

    kinds = own.tag != EMPTY, np.zeros(len(own), bool)
    rows = rows.overwritten(0, _scaled(scaling, own.lowered, own.slope, center.noise, *kinds))
    rows = rows.overwritten(end, _of_bounds(plan, x, scaling))
    spread = functools.partial(xp.pad, pad_width=(start, len(rows.values) - end))
    moved = rows._replace(
        values=rows.values + spread(xp.concatenate(changes)),
        noise=rows.noise + 2 * EPS * spread(xp.concatenate(sizes)),
        is_constraint=rows.is_constraint & ~spread(pool.tag == EMPTY),
    )
    return moved, KeptRows(rows, places, xp.ones(2, bool))


def _of_cuts(plan: Plan, groups: Sequence[Cuts], x: Array, fun: Array, scaling: Scaling) -> Rows:
    def of_table(table: Array) -> Rows:
        cuts = Cuts(table, x.size)
        is_objective = plan.is_objective(cuts.tag)
        values = cuts.at(x, scaling.units) - xp.where(is_objective, fun, 0.0)
        is_constraint = (cuts.tag != EMPTY) & ~is_objective
        return _scaled(scaling, values, cuts.slope, cuts.noise(x), is_constraint, is_objective)

    return xp.by_blocks(of_table, *(cuts.table for cuts in groups))


def _of_bounds(plan: Plan, x: Array, scaling: Scaling) -> Rows:
    values, slopes = plan.bound_values(x), plan.bound_slopes
    is_used, noise = values > -np.inf, EPS * (np.abs(slopes) @ xp.abs(x))
    values = xp.where(is_used, values, 0.0)
    return _scaled(scaling, values, slopes, noise, is_used, np.zeros(len(noise), bool))


def _scaled(scaling: Scaling, values: Array, whole: Any, noise: Array, *kinds: Any) -> Rows:
    rows = Rows(values, whole, values, noise, *kinds).with_slopes(scaling.slopes(whole))
    if scaling.tangent is None:
        return rows
    # A row that only the equalities move is as exact as their solution.
    added = xp.where(rows.norms > 0, 0.0, ROUNDING * (xp.abs(whole) @ scaling.units))
    return rows._replace(noise=noise + added)
