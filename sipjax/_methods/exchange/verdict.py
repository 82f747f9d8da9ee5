"""Name the constraint and the t behind an outcome, and overrule it if convexity fails."""

import math

import jax
import numpy as np
from jax import Array

from ..._model.status import OBJECTIVE, Reason, Verdict
from ..._model.structure import Shape
from ..._oracle.evaluation import values_at
from ..._run import xp
from ..convexity import ALLOWANCE, Planes, falls_below, is_below
from .control import ROUNDING_SHARE
from .cuts import CANCELLATION, Site, join
from .plan import Part, Plan
from .state import State, Task

_PINCH_FORCE = 1e3
"""Beside a pinch, the force grows as the inverse of the distance from it."""


def reach_verdict(task: Task, state: State, refused: Array) -> tuple[Verdict, Array]:
    """The verdict, and whether the lower bound stands."""
    plan, reason, site = task.plan, state.reason, site_of(state)
    for part in plan.parts:
        if part.family.program.shape > Shape.POLYHEDRAL:
            found, cause, where = _find_nonconvexity(task, part, state)
            reason = xp.where(found & state.started, cause, reason)
            site = xp.select(found & state.started, where, site)
    is_tight = reason == Reason.SOLVED_WITHOUT_INTERIOR
    is_pinched = xp.update_if(is_tight, lambda: _is_strained(plan, state), is_tight)
    reason = xp.where(is_pinched, Reason.SOLVED_WITHOUT_MULTIPLIERS, reason)
    is_credible = (state.best.error == 0) & (state.progress.lower <= state.best.fun)
    lacking = xp.where(state.best.error == 0, Reason.NO_BOUND, Reason.NO_FEASIBLE_POINT)
    has_both = is_credible & (state.progress.lower > -np.inf)
    # Rows that leave no room, or room only far away, make any rounding error look costly.
    is_outside = ROUNDING_SHARE * state.best.error > state.best.noise
    is_stalled = (reason == Reason.NO_PROGRESS) | ((reason == Reason.ROUNDING) & is_outside)
    reason = xp.where(is_stalled & ~has_both, lacking, reason)
    # Far from a feasible point, nothing shows that the cuts of an unproved function are valid.
    is_proved = all(part.family.program.shape <= Shape.POLYHEDRAL for part in plan.parts)
    may_bound = (reason < Reason.INFEASIBLE) | (
        (reason >= Reason.ROUNDING) & (is_proved | is_credible)
    )
    return name_cause(plan, state, reason, site, refused), may_bound


def _is_strained(plan: Plan, state: State) -> Array:
    """Rows that vanish toward a pinch count at their function's usual size."""
    cuts, multipliers = join(state.center.cuts, state.pool), state.proposal.duals.multipliers
    shares, sizes = state.usual.shares(plan, cuts), xp.abs(cuts.slope) @ state.scaling.units
    sizes = xp.where((shares > 0) & ~plan.is_objective(cuts.tag), sizes / shares, 0.0)
    force = xp.vdot(multipliers[: len(cuts)], sizes)
    return xp.maximum(state.proposal.forecast.force, force / state.rate) > _PINCH_FORCE


def site_of(state: State) -> Site:
    """The function that was not finite, or else the tightest."""
    is_nonfinite = state.reason == Reason.NONFINITE_VALUE
    is_nonfinite |= state.reason == Reason.NONFINITE_SLOPE
    return xp.select(is_nonfinite, state.fault.site, state.best.site)


def name_cause(plan: Plan, state: State, reason: Array, site: Site, refused: Array) -> Verdict:
    flat = plan.flat
    # The last entries serve the EMPTY tag, which stands for an affine objective.
    lengths = [np.full(part.functions, math.prod(part.t_shape)) for part in plan.parts]
    tagged = [np.repeat(part.family.owners, part.family.program.size) for part in plan.parts]
    tag = site.tag.astype(int)
    owner = xp.asarray(np.concatenate([*tagged, [OBJECTIVE]]))[tag]
    length = xp.asarray(np.append(np.concatenate(lengths), 0))[tag]
    owner = xp.where(reason == Reason.INVALID_SET, refused, owner)
    if flat.equalities:
        x = state.center.x + state.scaling.restoration(flat, state.center.x)
        owners = np.repeat(flat.outline.equality_owners, [h.program.size for h in flat.equalities])
        worst = xp.asarray(owners)[xp.argmax(xp.abs(flat.residual(x)))]
        owner = xp.where(reason == Reason.INCONSISTENT_EQUALITIES, worst, owner)
    point = xp.where(np.arange(plan.width) < length, site.point, xp.nan)
    return Verdict.of(reason, owner, point, plan.width)


def _find_nonconvexity(task: Task, part: Part, state: State) -> tuple[Array, Array, Site]:
    """Test every cut at the last center, and those of the peaks or that bind all around it.

    Steps tend to end where a false cut crosses its function, so the center alone shows nothing.
    """
    plan, x, family, units = task.plan, state.center.x, part.family, state.scaling.units
    pool = join(state.center.cuts, state.pool)
    sizes = xp.vecdot(xp.abs(pool.slope), xp.abs(x) + xp.abs(pool.origin)) + xp.abs(pool.value)
    sizes += pool.hidden / CANCELLATION
    # An unbounded solve ends where slopes lose their digits, as logaddexp's exp(a - value) does.
    lost = CANCELLATION * xp.max(xp.abs(pool.origin), axis=1)
    sizes *= 1 + xp.where(state.reason == Reason.UNBOUNDED, lost / ALLOWANCE, 0.0)
    every = Planes(pool.peaks(part), pool.at(x, units), pool.slope, sizes)
    ranks = state.proposal.duals.firmness[: len(pool)] + (np.arange(len(pool)) < plan.new_cuts)
    ranks = xp.where(ranks >= 1, every.peaks.values + ranks, -np.inf)
    ranks, rows = xp.top_k(ranks, part.grid.keep)
    firmest = jax.tree.map(lambda field: field[rows], every)
    firmest = firmest._replace(peaks=pool[rows].only(ranks > 0).peaks(part))
    tangent = state.scaling.along(xp.eye(x.size))
    is_bent, hidden = falls_below(plan.flat, family, firmest, x, task.x0, units, tangent)
    values = values_at(family, x, every.peaks)
    is_above = is_below(values, every.values, xp.abs(values) + sizes + hidden)
    is_above &= every.peaks.values == 0
    row = xp.where(xp.any(is_bent), rows[xp.argmax(is_bent)], xp.argmax(is_above))
    cause = xp.where(xp.any(is_bent), Reason.NEGATIVE_CURVATURE, Reason.CUT_ABOVE_FUNCTION)
    return xp.any(is_bent) | xp.any(is_above), cause, Site(pool.tag[row], pool.point[row])
