"""Cuts and bounds as the rows of a subproblem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._run import xp
from .cuts import EMPTY, EPS, ROUNDING, Cuts, lengths_of, relative_error
from .plan import Plan
from .scaling import Scaling


class Rows(NamedTuple):
    """Row i is `values[i] + slopes[i] @ z`, and `noise[i]` is the rounding error in its value.

    A constraint's row must not be positive. An objective's row bounds its change from below.
    """

    values: Array
    slopes: Array
    norms: Array
    noise: Array
    is_constraint: Array
    is_objective: Array

    def without_slopes(self) -> "Rows":
        return self._replace(slopes=xp.zeros((0, self.slopes.shape[1])))


class KeptRows(NamedTuple):
    """The pool's rows as they were made at `x`. They serve while the pool and the units stay.

    Their slopes lie in `matrix`, which has every row of a subproblem.
    """

    rows: Rows
    matrix: Array
    x: Array
    is_current: Array

    @classmethod
    def none(cls, plan: Plan) -> "KeptRows":
        zeros, no = xp.zeros(plan.old_cuts), xp.zeros(plan.old_cuts, bool)
        matrix = xp.zeros((len(plan.bound_rows), plan.flat.size))
        rows = Rows(zeros, matrix, zeros, zeros, no, no).without_slopes()
        return cls(rows, matrix, xp.zeros(plan.flat.size), xp.array(False))


def make_rows(plan: Plan, groups: Sequence[Cuts], x: Array, fun: Array, scaling: Scaling) -> Rows:
    """The groups of cuts, and then the bounds, as seen from `x`."""
    rows = _of_cuts(plan, groups, x, fun, scaling)
    return stack([rows, _of_bounds(plan, x, scaling)]) if len(plan.bound_slopes) else rows


def stack(parts: Sequence[Rows]) -> Rows:
    return Rows._make(map(xp.concatenate, zip(*parts, strict=True)))


def update_rows(
    plan: Plan, kept: KeptRows, own: Cuts, pool: Cuts, x: Array, fun: Array, scaling: Scaling
) -> tuple[Rows, KeptRows]:
    """As `make_rows`, for a plan that `keeps_rows`. The matrix in `kept` is overwritten."""

    start, end = len(own), len(own) + len(pool)
    first, last = _of_cuts(plan, [own], x, fun, scaling), _of_bounds(plan, x, scaling)

    def anew() -> KeptRows:
        rows = _of_cuts(plan, [pool], x, fun, scaling)
        matrix = xp.with_window(kept.matrix, start, rows.slopes, 0)
        matrix = xp.with_window(matrix, end, last.slopes, 0)
        return KeptRows(rows.without_slopes(), matrix, x, xp.array(True))

    old, matrix, place, _ = new = xp.update_if(~kept.is_current, anew, kept)
    matrix, z = xp.with_window(matrix, 0, first.slopes, 0), (x - place) / scaling.units
    size = old.norms * xp.linalg.norm(z)
    change = matrix[start:end] @ z - relative_error((x - place) ** 2, x, scaling.units) * size
    moved = old._replace(values=old.values + change, noise=old.noise + 2 * EPS * size)
    rows = stack([first.without_slopes(), moved, last.without_slopes()])
    return rows._replace(slopes=matrix), new._replace(matrix=matrix)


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
    slopes = scaling.slopes(whole)
    norms = lengths_of(slopes)
    if scaling.tangent is not None:
        # A row that only the equalities move is as exact as their solution.
        noise = noise + xp.where(norms > 0, 0.0, ROUNDING * (xp.abs(whole) @ scaling.units))
    return Rows(values, slopes, norms, noise, *kinds)
