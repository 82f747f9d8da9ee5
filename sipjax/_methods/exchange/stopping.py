"""The lower bound, the test of feasibility, and the decision to stop."""

from typing import NamedTuple

from jax import Array

from ..._model.status import Reason
from ..._run import xp
from .control import Controls, Forecast
from .cuts import EMPTY, EPS, Cuts, Site
from .metric import Metric, equality_rows
from .plan import Plan
from .probe import Point
from .subproblem import Evidence


class Standing(NamedTuple):
    """How feasible a point is. `site` is its highest peak, and `error` is 0 if it is feasible."""

    violation: Array
    error: Array
    is_strict: Array
    is_on_equalities: Array
    has_inconsistent_equalities: Array
    site: Site


class Progress(NamedTuple):
    """`lower` falls by `lower_rate` for each unit that the center moves.

    `record` is the smallest distance from optimality so far, and `idle_steps` is its age.
    """

    lower: Array
    lower_rate: Array
    record: Array
    idle_steps: Array
    first_size: Array


def standing(plan: Plan, x: Array, peaks: Cuts, metric: Metric, tol: Array) -> Standing:
    heights = xp.where(plan.constraint_slots & (peaks.tag != EMPTY), peaks.value, -xp.inf)
    top = xp.argmax(heights)
    # Clearing the rounding error keeps x feasible for someone who evaluates g in another order.
    is_strict = xp.max(heights + 0.5 * peaks.noise(x)) <= 0
    error, is_on, inconsistent = xp.maximum(heights[top], 0.0), xp.array(True), xp.array(False)
    if plan.flat.equalities:
        rows, residual = equality_rows(plan.flat), plan.flat.residual(x)
        restored = x - metric.restore @ residual
        terms = xp.abs(rows) @ (xp.abs(x) + xp.abs(restored))
        unit = tol * xp.minimum(1.0, xp.abs(rows) @ metric.scales)
        is_on = xp.all(xp.abs(residual) <= 1e-13 * terms + 0.1 * unit)
        inconsistent = xp.any(xp.abs(plan.flat.residual(restored)) > 1e-9 * terms + unit)
        error += xp.where(is_on, 0.0, xp.max(xp.abs(residual)))
    site = Site(peaks.tag[top], peaks.point[top])
    return Standing(heights[top], error, is_strict & is_on, is_on, inconsistent, site)


def residual_loss(
    x: Array,
    evidence: Evidence,
    metric: Metric,
    scale: Array,
    size: Array,
    terms: Array,
    hessian: Array | None,
) -> Array:
    """The most that the dual residual takes from the bound within a natural distance of `x`.

    `terms` is the size of what cancels in the Lagrangian's gradient. The part of the residual
    that is only its rounding does not count: no step could remove it.
    """
    blur = 16 * EPS * terms
    rate = xp.linalg.norm(xp.maximum(xp.abs(evidence.residual) - blur @ xp.abs(metric.basis), 0))
    if hessian is None:
        return rate * (xp.linalg.norm(metric.inverse @ x) + scale)
    reach = xp.abs(x) + metric.reach * scale / size
    blur += xp.minimum(4 * EPS * xp.abs(hessian) @ xp.abs(x), 1e-6 * size / xp.minimum(reach, 1))
    by_variable = xp.abs(evidence.residual @ metric.inverse) - blur
    return xp.maximum(rate * scale, xp.maximum(by_variable, 0.0) @ reach)


def track(
    old: Progress,
    fun: Array,
    full_loss: Array,
    evidence: Evidence,
    metric: Metric,
    forecast: Forecast,
    controls: Controls,
    *,
    moved: Array,
    is_descent: Array,
    started: Array,
) -> Progress:
    """`moved` is how far the center went in this step."""
    # Nearly dependent columns magnify rounding, and the QP spreads it over every direction. If the
    # residual is no more than that and steps have stopped helping, a tenth of the distance must do.
    noise = 64 * EPS * xp.max(metric.stretch) / xp.min(metric.stretch)
    is_noise = (old.idle_steps > 2) & (xp.linalg.norm(evidence.residual) < noise)
    loss = full_loss * xp.where(is_noise, 0.1, 1.0)
    latest, carried = fun + evidence.bound - loss, old.lower - old.lower_rate * moved
    is_credible = started & (carried <= fun + forecast.penalty * forecast.violation)
    keeps = is_credible & (carried > latest) & (old.lower_rate < 1e-3)
    distance = xp.abs(forecast.gain) + full_loss
    improved = is_descent | (distance < 0.5 * old.record) | ~started
    return Progress(
        lower=xp.where(keeps, carried, latest),
        lower_rate=xp.where(keeps, old.lower_rate, loss / controls.scale + evidence.tilt),
        record=xp.where(improved, distance, old.record),
        idle_steps=xp.where(improved, 0, old.idle_steps + 1),
        first_size=xp.where(started, old.first_size, controls.first_extent + xp.abs(fun) + 1),
    )


def with_box_bound(plan: Plan, progress: Progress, x: Array, gradient: Array) -> Progress:
    """An affine objective is no lower than at the best corner of the bounds.

    Where that is the optimum, the constraints have no multipliers, and their own bound is slow.
    """
    flat = plan.flat
    has_bounds = flat.outline.bounded_below or flat.outline.bounded_above
    if plan.objective_tag is not None or not has_bounds:
        return progress
    corner = xp.where(gradient > 0, flat.lower, xp.where(gradient < 0, flat.upper, x))
    floor = flat.fun(corner)
    is_better = xp.all(xp.isfinite(corner)) & (floor > progress.lower)
    return progress._replace(
        lower=xp.where(is_better, floor, progress.lower),
        lower_rate=xp.where(is_better, 0.0, progress.lower_rate),
    )


def decide(
    center: Point,
    standing: Standing,
    progress: Progress,
    evidence: Evidence,
    forecast: Forecast,
    controls: Controls,
    tol: Array,
) -> Array:
    """A Reason, which is RUNNING if there is none to stop."""
    fun, target, idle = center.fun, controls.target, progress.idle_steps
    cost = forecast.violation * xp.minimum(forecast.force, 1.0)
    is_close = (standing.violation <= tol) & (cost <= target)
    is_loose = controls.has_no_interior & is_close & standing.is_on_equalities
    # A violated constraint can put f below the optimum. Its multiplier says by about how much.
    gap = xp.maximum(fun - progress.lower, xp.where(standing.is_strict, 0, 4 * evidence.bound))
    promised = 0.9 * tol * xp.maximum(1.0, xp.abs(fun))
    is_optimal = center.is_verified & (
        progress.lower <= fun + xp.where(standing.is_strict, 0.01, 1.0) * target + forecast.rounding
    )
    is_optimal &= gap <= xp.where(idle > 2, promised, target)

    depth = -fun / progress.first_size
    is_unbounded = ((depth > 1e11) & evidence.is_open) | (depth > 1e40)
    is_noisy = forecast.rounding > 0.1 * promised
    outcomes = [
        (is_optimal & standing.is_strict, Reason.SOLVED),
        (is_optimal & is_loose, Reason.SOLVED_WITHOUT_INTERIOR),
        (standing.has_inconsistent_equalities, Reason.INCONSISTENT_EQUALITIES),
        (evidence.is_contradictory & ~is_close, Reason.INFEASIBLE),
        (is_unbounded & (forecast.violation <= 1e-9 * xp.abs(fun)), Reason.UNBOUNDED),
        (is_noisy & (idle > 8), Reason.ROUNDING),
        (idle > 30 + 2 * center.x.size, Reason.NO_PROGRESS),
    ]
    reason = xp.array(float(Reason.RUNNING))
    for condition, outcome in reversed(outcomes):
        reason = xp.where(condition, float(outcome), reason)
    return reason
