"""A lower bound on the optimum, from true tangent planes alone.

By weak duality, weights on the cuts of the objective and the constraints bound the optimum once
their slopes cancel. The subproblem's multipliers leave the slope that its curvature took up.
Newton's method removes that too, by changing the weights and moving the newest cuts.
"""

import itertools
import operator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._run import xp
from .control import Control
from .correction import Shift, least_correction, leeway_of, moved_cuts, nearest_bends, peaks_among
from .cuts import ROUNDING, Cuts, join
from .leftover import SUM_ROUNDING, make_tariff
from .model import Model
from .plan import Plan
from .point import Point
from .pool import Duals, gather
from .rows import Rows, make_rows

_PROGRESS, _MOST_DROPS = 0.5, 20
"""The corrections go on while each leaves less than this share of the slope. One that drops a
negative weight adds slope for the next to remove, as in nonnegative least squares, and is excused
so many times."""

_SPARE_CUTS = 12
"""Corrected beside the n that can hold a solution, since near copies share their weight."""


class _Round(NamedTuple):
    """`rows` are the heavy cuts, moved by `shift`. `weights` go on with those of the model's rows.

    A weight changes in units of itself, or of its `leeway`. `residual` is the slope left.
    """

    weights: Array
    leeway: Array
    shift: Shift
    rows: Rows
    residual: Array
    best: Array
    drops: Array
    is_closing: Array


def lower_bound(
    plan: Plan, center: Point, pool: Cuts, model: Model, duals: Duals, gap: Array, control: Control
) -> Array:
    """It stops within `gap` of the objective, and is -inf if its slope costs over 2 targets.

    Where many points are optimal, only a few peaks bear weight, and any other weight is in the
    way. So the second attempt has only the multipliers that bind, gathered on the peaks.
    Once a bound has fallen short, the first may spread weight to rows that have almost none.
    """

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        multipliers = xp.update_if(
            last[1] > 0, lambda: gather(plan, pool, duals, center, model.scaling), duals.multipliers
        )
        may_spread = (last[1] == 0) & (control.lags > 0)
        found = _from_multipliers(plan, center, pool, model, multipliers, may_spread, gap, control)
        return xp.maximum(last[0], found), last[1] + 1

    first = xp.array(-np.inf), xp.int32(0)
    last = xp.while_loop(lambda last: (last[0] < center.fun - gap) & (last[1] < 2), attempt, first)
    return last[0]


def _from_multipliers(
    plan: Plan,
    center: Point,
    pool: Cuts,
    model: Model,
    multipliers: Array,
    may_spread: Array,
    gap: Array,
    control: Control,
) -> Array:
    every, scaling, x = model.rows, model.scaling, center.x + model.restoration
    tariff = make_tariff(plan, center, pool, model, multipliers)
    top = center.fun - ROUNDING * xp.abs(center.fun)

    # The peaks, the heaviest older cuts and the bounds come first, in a copy that can move.
    count = plan.new_cuts + plan.old_cuts
    forces = multipliers * (every.norms + model.rate * every.is_objective)
    older = xp.top_k(forces[plan.new_cuts : count], min(plan.old_cuts, x.size + _SPARE_CUTS))[1]
    heavy = xp.concatenate([np.arange(plan.new_cuts, dtype=np.int32), plan.new_cuts + older])
    chosen = xp.concatenate([heavy, np.arange(count, len(forces), dtype=np.int32)])
    is_light = xp.scatter(len(forces), chosen, xp.ones(len(chosen))) == 0
    cuts, first = join(center.cuts, pool[older]), jax.tree.map(lambda field: field[chosen], every)
    objective_rows = xp.concatenate([first.is_objective, every.is_objective])
    bends = [
        nearest_bends(cuts, multipliers[heavy], center.cuts[part.slots], own, control)
        for part, own in zip(plan.parts, center.bends, strict=True)
    ]

    def evaluate(
        weights: Array, leeway: Array, shift: Shift, moved: tuple[Cuts, Rows], old: Array
    ) -> _Round:
        both = moved[1], every
        is_row = xp.concatenate([rows.is_constraint | rows.is_objective for rows in both])
        weights = xp.where(is_row, xp.maximum(weights, 0.0), 0.0)
        # The weights on the objective must sum to one, or they would bound a multiple of it.
        total = 1.0 if plan.objective_tag is None else xp.vdot(weights, objective_rows)
        heights = xp.concatenate([rows.values - rows.noise for rows in both])
        value = model.cost + xp.vdot(weights, heights)
        value -= (
            2 * SUM_ROUNDING * xp.abs(value)
        )  # Weights this far off leave no slope that counts.
        slope, terms = model.slope, xp.abs(model.slope)
        for rows, own in zip(both, xp.split(weights, [len(chosen)]), strict=True):
            slope = slope + rows.combined(own)
            terms = terms + (own * rows.norms) @ xp.abs(rows.directions)
        charge, far = tariff.charge(slope / total, terms / total, weights / total, moved[0])
        best = xp.fmax(
            old, xp.where(far <= 2 * control.target, top + value / total - charge, -np.inf)
        )
        return _Round(weights, leeway, shift, moved[1], slope, best, xp.int32(0), xp.array(True))

    def correct(old: _Round) -> _Round:
        """Each unknown is a change of a weight, or a slide in t measured in spans."""
        units = xp.maximum(old.weights, old.leeway)
        pulls = [units[:, None] * xp.concatenate([old.rows.slopes, every.slopes])]
        is_heavy = [np.arange(len(pulls[0])) < len(chosen)]
        for part, each in zip(plan.parts, bends, strict=True):
            # The slide of a kink pulls too faintly to be seen beside that of a smooth peak.
            is_peak = peaks_among(part, cuts) & (part.grid.dimension == 1)
            is_heavy.append(np.repeat(is_peak, each.spans.shape[1]))
            sizes = (old.weights[: len(cuts), None] * each.spans).reshape(-1, 1)
            pulls.append(sizes * scaling.slopes(each.factors.reshape(-1, x.size)))
        ends = list(itertools.accumulate(map(len, pulls)))
        columns, hessian, residual = xp.concatenate(pulls), model.in_x, old.residual
        if plan.objective_tag is not None:
            shares = xp.pad(units * objective_rows, (0, ends[-1] - ends[0]))
            columns = xp.concatenate([columns, model.rate * shares[:, None]], axis=1)
            hessian, residual = xp.pad(hessian, (0, 1)), xp.append(residual, 0.0)
        rate = model.rate
        # The bound can afford this slope, so cuts that pull less are not worth a large correction.
        faint = control.target / rate / xp.max(tariff.reach) + SUM_ROUNDING
        step, changes = least_correction(
            hessian / rate, columns / rate, residual / rate, np.concatenate(is_heavy), faint
        )
        changes, *slides = xp.split(changes, ends[:-1])
        slides = [each.reshape(own.spans.shape) for each, own in zip(slides, bends, strict=True)]
        shift = jax.tree.map(operator.add, old.shift, Shift(step[: x.size], slides))
        moved = moved_cuts(plan, cuts, old.weights[: len(cuts)], bends, shift, model)
        rows = make_rows(plan, [moved], x, center.fun, scaling)
        weights = old.weights + units * changes
        new = evaluate(weights, old.leeway * (weights >= 0), shift, (moved, rows), old.best)
        left, before = (xp.linalg.norm(each.residual) for each in (new, old))
        is_excused = xp.any(weights < 0) & (old.drops < _MOST_DROPS)
        is_closing = is_excused | (left < _PROGRESS * before)
        return new._replace(drops=old.drops + is_excused, is_closing=is_closing)

    weights = xp.concatenate([multipliers[chosen], multipliers * is_light])
    leeway = xp.update_if(
        may_spread,
        lambda: xp.pad(leeway_of(model, control) * is_light, (len(chosen), 0)),
        xp.zeros(len(weights)),
    )
    still = Shift(xp.zeros(x.size), [xp.zeros(each.spans.shape) for each in bends])
    return xp.while_loop(
        lambda last: (last.best < center.fun - gap) & last.is_closing,
        correct,
        evaluate(weights, leeway, still, (cuts, first), xp.array(-np.inf)),
    ).best
