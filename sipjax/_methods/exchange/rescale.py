"""When the variables get new units."""

from typing import Any

import numpy as np
from jax import Array

from ..._model.sets import Unbounded
from ..._run import xp
from .balance import MISFIT, Forces
from .control import RESCALE_EVERY, SMALLEST_SCALE
from .cuts import Cuts, function_totals, join, lagrangian_terms
from .plan import Part, Plan
from .point import Point
from .pool import firmest
from .scaling import Scaling
from .state import State, Task
from .stopping import has_waited

_STRAIN = 1e3
"""So much force may mean that a variable cannot give way, only because its unit is too short."""

_MOST_COST = 1e3
"""Of one unit, in sizes of the Lagrangian's terms. That adds three digits to their rounding."""

_NEARBY = 10.0
"""On an unbounded interval: a factor in the distance from its anchor."""


def is_reshaped(new: Scaling, old: Scaling) -> Array:
    ratios = new.units / old.units
    return xp.max(ratios) > MISFIT * xp.min(ratios)


def rescaled(
    task: Task, old: State, center: Point, slope: Array, pool: Cuts, is_serious: Array
) -> tuple[Scaling, Array]:
    """The units at `center`, and whether they are new. `pool` is that of the last QP."""
    plan, forecast = task.plan, old.proposal.forecast
    lacks_bound = has_waited(old.progress) & (old.progress.lower == -np.inf)

    def rescale() -> Scaling:
        cuts = join(center.cuts, pool[plan.scaling_rows])
        duals, tags = old.proposal.duals, xp.concatenate([old.center.cuts.tag, pool.tag])
        older = duals.multipliers[plan.new_cuts : len(tags)][plan.scaling_rows]
        binds = xp.where(duals.firmness[: len(tags)] > 1, 1.0, 0.0)
        for part in plan.parts:
            if isinstance(part.family.example_set, Unbounded):
                held = join(old.center.cuts, pool).only(binds > 0)
                cuts = cuts.only(~_is_remote(part, cuts, held))
        is_binding = function_totals(plan, tags, binds, cuts.tag) > 0
        scale = xp.maximum(xp.abs(center.fun), SMALLEST_SCALE)
        scale = xp.maximum(scale, old.control.target / task.tol)
        unlimited = xp.full(plan.flat.size, np.inf)
        # Without room, multipliers push against each other, and are no cost to the objective.
        is_priced = old.started & (old.control.cramped_steps == 0) & ~forecast.is_cramped
        longest = xp.update_if(is_priced, lambda: _affordable(plan, old, scale), unlimited)
        forces = Forces(xp.pad(older, (plan.new_cuts, 0)), is_binding, longest, lacks_bound)
        return task.rules.scale(plan, center.x, scale, slope, cuts, forces, old.scaling.units)

    is_stale = (old.steps % RESCALE_EVERY == RESCALE_EVERY - 1) & ~old.control.is_free
    is_due = (is_serious & ~old.started) | (is_stale & (is_serious | lacks_bound))
    if not plan.may_outgrow_units:
        return xp.update_if(is_due, rescale, old.scaling), is_due
    # Straight rows may need large multipliers in any units, as in a basis of powers.
    is_strained = forecast.force > (_STRAIN if plan.has_curved_constraints else _STRAIN**2)
    is_strained |= forecast.is_contradictory
    new = xp.update_if(is_due | is_strained, rescale, old.scaling)
    is_taken = is_due | is_reshaped(new, old.scaling)
    return xp.select(is_taken, new, old.scaling), is_taken


def _affordable(plan: Plan, old: State, scale: Array) -> Array:
    """How far each variable can go before that costs far more than the whole objective.

    Its slopes alone would give a huge unit to one that the constraints hardly see. The multipliers
    show what else holds it.
    """
    pool, duals = firmest(plan, old.pool, old.proposal.duals)
    slopes = join(old.center.cuts, pool).slope
    pulls = lagrangian_terms(duals.multipliers[: len(slopes)], slopes, old.slope)
    terms = scale + xp.abs(old.proposal.forecast.excess) + pulls @ xp.abs(old.center.x)
    return _MOST_COST * terms / pulls


def _is_remote(part: Part, cuts: Cuts, held: Cuts) -> Array:
    """Whether each cut lies far from those that are `held`, or if none is, from the knee.

    Powers of t have no scale of their own. Rows from all the decades of an unbounded interval would
    pull their units apart, with no regard for where the solution lies.
    """

    def distances(cuts: Cuts) -> tuple[Array, Any]:
        away, sets = cuts.from_anchor(part)
        return xp.where(sets.knee > 0, away, np.nan), sets

    away, sets = distances(held)
    is_finite = (away > sets.unit) & (away**2 < sets.knee * xp.max(sets.horizons, axis=-1))
    span = xp.min(xp.where(is_finite, away, np.inf)), xp.max(xp.where(is_finite, away, 0.0))
    away, sets = distances(cuts)
    first, last = xp.select(xp.any(is_finite), span, (sets.knee, sets.knee))
    return (away > 0) & ((_NEARBY * away < first) | (away > _NEARBY * last))
