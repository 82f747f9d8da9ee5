"""The test of feasibility, the record of progress, and the decision to stop."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._model.status import Reason
from ..._run import xp
from .control import MAX_FORCE, ROUNDING_SHARE, Control, Forecast
from .cuts import CANCELLATION, EMPTY, EPS, ROUNDING, Cuts, Site
from .plan import Plan
from .point import Point
from .scaling import Scaling, equality_rows

_PATIENCE = 3
"""After this many idle steps, any gap within `tol` will do, and the bound is tried at each step."""

_IDLE_IN_ROUNDING, _IDLE_LIMIT = 10, 30
"""Idle steps before giving up: where rounding explains them, and otherwise, plus two a variable."""

_UNBOUNDED, _SURELY_UNBOUNDED = 1e11, 1e40
"""Falls of the objective, over its first size: with nothing in the way, and whatever is."""

_STRAIGHT = 1e3
"""Curvature is not in the way if it takes back less than one part in this many."""

_DEGENERACY = 4.0
"""With no interior, a violation gains like a root of it: up to this many times its price."""


class Standing(NamedTuple):
    """How feasible a point is. `error` is 0 if it is, and its highest peak is at `site`.

    That peak `is_blurred` if rounding inside g hides its sign.
    """

    violation: Array
    noise: Array
    error: Array
    is_strict: Array
    is_blurred: Array
    is_on_equalities: Array
    is_inconsistent: Array
    site: Site


class Best(NamedTuple):
    """The least infeasible center so far, and among feasible ones the lowest.

    One that the fine search found feasible comes before any that only the coarse one did.
    """

    x: Array
    fun: Array
    violation: Array
    noise: Array
    error: Array
    site: Site
    is_verified: Array

    @classmethod
    def of(cls, center: Point, here: Standing) -> "Best":
        x, fun, is_verified = center.x, center.fun, center.is_verified
        return cls(x, fun, here.violation, here.noise, here.error, here.site, is_verified)


class Progress(NamedTuple):
    """`record` is the least reduction predicted so far, and `idle_steps` its age.

    `first_rate` is how much the objective changed over a unit at the start, by slope and curvature.
    `first_size` is its value there plus the slope's share. `is_near` says that the next point may
    be the last, and needs the fine search. `is_contradicted` says that the last step's rows
    contradicted each other, in units that have since been found to fit.
    """

    lower: Array
    record: Array
    idle_steps: Array
    is_near: Array
    is_contradicted: Array
    first_rate: Array
    first_size: Array


def standing(plan: Plan, point: Point, scaling: Scaling, tol: Array) -> Standing:
    flat, x, cuts = plan.flat, point.x, point.cuts
    heights = xp.where(plan.constraint_slots & (cuts.tag != EMPTY), cuts.value, -np.inf)
    top = xp.argmax(heights)
    # Clearing the rounding error keeps x feasible for someone who evaluates g in another order.
    is_strict = xp.max(heights + cuts.hidden + xp.maximum(point.noise / 2, point.doubt)) <= 0
    error = xp.maximum(heights[top] - cuts.hidden[top], 0.0)
    is_blurred = xp.abs(heights[top]) < 2 * cuts.hidden[top]
    is_on, is_inconsistent = xp.array(True), xp.array(False)
    if flat.equalities:
        rows, residual = xp.abs(equality_rows(flat)), xp.abs(flat.residual(x))
        restored = x + scaling.restoration(flat, x)
        terms = rows @ (xp.abs(x) + xp.abs(restored))
        allowed = tol * xp.minimum(1.0, rows @ scaling.units)
        is_on = xp.all(residual <= x.size * ROUNDING * terms + ROUNDING_SHARE * allowed)
        # The way back is rounded in units, which may dwarf a row's terms.
        allowed += (
            CANCELLATION * (rows @ scaling.units) * xp.linalg.norm((restored - x) / scaling.units)
        )
        is_inconsistent = xp.any(xp.abs(flat.residual(restored)) > np.sqrt(EPS) * terms + allowed)
        error = error + xp.where(is_on, 0.0, xp.max(residual))
    site = Site(cuts.tag[top], cuts.point[top])
    is_strict &= is_on
    noise = point.noise[top] + cuts.hidden[top]
    return Standing(heights[top], noise, error, is_strict, is_blurred, is_on, is_inconsistent, site)


def better(new: Best, old: Best) -> Array:
    wins_tie = xp.where(new.is_verified == old.is_verified, new.fun <= old.fun, new.is_verified)
    return (new.error < old.error) | ((new.error == old.error) & wins_tie)


def reviewed(plan: Plan, best: Best, cuts: Cuts, scaling: Scaling) -> Best:
    """A later cut may show a violation that the search missed at the best point."""
    is_constraint = (cuts.tag != EMPTY) & ~plan.is_objective(cuts.tag)
    noise = cuts.noise(best.x)
    heights = xp.where(is_constraint, cuts.at(best.x, scaling.units) - noise, -np.inf)
    top = xp.argmax(heights)
    height, site = heights[top], Site(cuts.tag[top], cuts.point[top])
    noise = noise[top] + cuts.hidden[top]
    refuted = best._replace(violation=height, noise=noise, error=height, site=site)
    return xp.select(height > best.error, refuted, best)


def is_due(
    center: Point,
    here: Standing,
    forecast: Forecast,
    control: Control,
    progress: Progress,
    tol: Array,
) -> tuple[Array, Array, Array]:
    """The gap to reach, whether only a lower bound is missing for that, and whether to try one."""
    is_patient = progress.idle_steps < _PATIENCE
    goal = xp.where(is_patient, control.target, _promised_gap(center.fun, tol))
    has_no_interior = (control.margin == 0) | forecast.is_stuck | here.is_blurred
    is_excused = has_no_interior & (here.violation <= tol) & here.is_on_equalities
    below = xp.where(here.is_strict, 0.0, _DEGENERACY * forecast.excess)
    gap = xp.maximum(-forecast.excess, below) + 2 * forecast.curving
    is_ready = center.is_verified & (here.is_strict | is_excused) & (gap <= goal)
    # The slopes never settle at the tip of a cone, or where no multipliers exist.
    is_ready &= forecast.is_settled | has_waited(progress) | (forecast.force > MAX_FORCE)
    # The target is half of the gap that is due. The bound's own error may take the rest.
    goal = xp.maximum(goal, 2 * (1 - ROUNDING_SHARE) * control.target)
    return goal, is_ready, is_ready | ~is_patient


def has_waited(progress: Progress) -> Array:
    """Long enough for multipliers that are better than a bound needs."""
    return progress.idle_steps > 2 * _PATIENCE


def track(
    old: Progress, reduction: Array, target: Array, lower: Array, is_descent: Array, is_near: Array
) -> Progress:
    is_better = is_descent | ((reduction < old.record / 2) & (old.record > target))
    return old._replace(
        lower=lower,
        record=xp.where(is_better, reduction, old.record),
        idle_steps=xp.where(is_better, 0, old.idle_steps + 1),
        is_near=is_near,
    )


def is_far_down(center: Point, progress: Progress) -> Array:
    return -center.fun / progress.first_size > _UNBOUNDED


def _promised_gap(fun: Array, tol: Array) -> Array:
    return (1 - ROUNDING_SHARE) * tol * xp.maximum(1.0, xp.abs(fun))


def is_noisy(center: Point, cost: Array, tol: Array) -> Array:
    return cost > ROUNDING_SHARE * _promised_gap(center.fun, tol)


def decide(
    center: Point,
    here: Standing,
    forecast: Forecast,
    progress: Progress,
    is_optimal: Array,
    distance: Array,
    tol: Array,
) -> Array:
    """A Reason, which is RUNNING if there is none to stop. `distance` is the violation in units."""
    depth, idle = -center.fun / progress.first_size, progress.idle_steps
    is_open = forecast.is_unopposed & (-forecast.change > _STRAIGHT * forecast.curving)
    is_unbounded = center.is_verified & is_far_down(center, progress)
    is_unbounded &= is_open | (depth > _SURELY_UNBOUNDED)
    outcomes = [
        (is_optimal & here.is_strict, Reason.SOLVED),
        (is_optimal, Reason.SOLVED_WITHOUT_INTERIOR),
        (here.is_inconsistent, Reason.INCONSISTENT_EQUALITIES),
        (forecast.is_contradictory & (distance + forecast.is_stuck > tol), Reason.INFEASIBLE),
        (is_unbounded & (distance <= np.sqrt(EPS) * depth), Reason.UNBOUNDED),
        (is_noisy(center, forecast.rounding, tol) & (idle > _IDLE_IN_ROUNDING), Reason.ROUNDING),
        (idle > _IDLE_LIMIT + 2 * center.x.size, Reason.NO_PROGRESS),
    ]
    reason = xp.array(int(Reason.RUNNING))
    for condition, outcome in reversed(outcomes):
        reason = xp.where(condition, int(outcome), reason)
    return reason
