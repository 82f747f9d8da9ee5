"""The merit of a point is its objective plus a penalty times its largest violation."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._model.status import Reason
from ..._oracle import peak_values
from ..._run import xp
from ..exchange.control import MEMORY, Forecast, Outcome
from ..exchange.cuts import EMPTY, Cuts
from ..exchange.plan import Plan
from ..exchange.point import Fault, Point
from ..exchange.rows import Rows
from ..exchange.state import State, Task

_FIRST_RADIUS = 1.0
"""In units. A longer first step would have little to do with the start that was given."""

_SUFFICIENT, _POOR, _GOOD, _EXACT = 1e-2, 0.1, 0.5, 0.95
"""Shares of the predicted reduction. The first moves the center."""

_NARROW, _TRIM, _WIDEN, _LEAP = 0.25, 0.6, 2.5, 10.0
"""The next radius, in lengths of a step that failed, or was poor, good or exact."""


_IDLE_FORCE = 1e-6
"""In rates: the weight of a cut that does not bind."""


class Merit(NamedTuple):
    """Each function's violation is measured in its own entry of `scales`, 0 if none is known.

    The center has this `violation`. The step is `predicted` to reduce the merit by so much, and
    the functions at the cuts' own t have `foreseen` what it will do. Less than `noise` is nothing.
    """

    scales: Array
    violation: Array
    penalty: Array
    predicted: Array
    foreseen: Array
    noise: Array


def function_scales(plan: Plan, tags: Array, rows: Rows, forces: Array, is_common: Array) -> Array:
    """How much a unit step changes each function, or its violation if that is larger.

    Slopes may differ by many orders over t, so this is their geometric mean where the `forces`
    act. With `is_common` all share one scale, and the least violation is that of g as written.
    """
    count = len(tags)
    norms, values = rows.norms[:count], xp.where(rows.is_constraint, rows.values, 0.0)[:count]
    is_own = tags[:, None] == np.arange(plan.functions)
    weights = xp.where(norms > 0, forces[:count] + _IDLE_FORCE, 0.0)
    logs = (weights * xp.log(xp.where(norms > 0, norms, 1.0))) @ is_own / (weights @ is_own)
    violations = xp.max(xp.where(is_own, xp.maximum(values, 0.0)[:, None], 0.0), axis=0)
    scales = xp.fmax(xp.exp(logs), violations)
    common = xp.max(xp.where(violations > 0, scales, 0.0))
    return xp.where(is_common & (common > 0), common, scales)


def scales_of(plan: Plan, scales: Array, cuts: Cuts, values: Array) -> Array:
    """For each cut, and inf if it is no constraint's. An unknown scale makes a violation whole."""
    known = scales[xp.maximum(cuts.tag, 0).astype(np.int32)]
    known = xp.where(known > 0, known, xp.where(values > 0, values, np.inf))
    return xp.where((cuts.tag == EMPTY) | plan.is_objective(cuts.tag), np.inf, known)


def violation_of(plan: Plan, scales: Array, cuts: Cuts, values: Array) -> Array:
    return xp.maximum(xp.max(values / scales_of(plan, scales, cuts, values)), 0.0)


def heights_at(plan: Plan, cuts: Cuts, x: Array) -> Array:
    """The value at x of each constraint that is cut, at its cut's t, and 0 for other rows."""
    heights = xp.zeros(len(cuts))
    for part in plan.parts:
        if part.first_tag != plan.objective_tag:
            peaks = cuts.peaks(part)
            heights = xp.where(peaks.values == 0, peak_values(part.family, x, peaks), heights)
    return heights


def credit(state: State, forecast: Forecast, merit: Merit) -> Array:
    """As in the convex method, a Newton step need only beat the worst of the last centers."""
    merits = state.memory[:, 0] + merit.penalty * state.memory[:, 1]
    above = xp.max(xp.fmax(merits, -np.inf)) - state.center.fun - merit.penalty * merit.violation
    is_patient = (state.progress.idle_steps < MEMORY) & ~state.own.price.is_paid
    return xp.where(forecast.is_newton & is_patient, xp.fmax(above, 0.0), 0.0)


def is_sufficient(merit: Merit, reduction: Array, share: Array | float = 1.0) -> Array:
    """For this share of the step."""
    return reduction >= _SUFFICIENT * share * xp.abs(merit.predicted) - merit.noise


def judge(task: Task, old: State, trial: Point, fraction: Array, fault: Fault) -> Outcome:
    """The ratio test of a trust region (Nocedal and Wright, section 18.5)."""
    merit, forecast, is_probe = old.own.merit, old.proposal.forecast, old.own.probe.is_taken
    is_finite = fault.reason == Reason.RUNNING
    violation = violation_of(task.plan, merit.scales, trial.cuts, trial.cuts.value)
    actual = old.center.fun - trial.fun + merit.penalty * (merit.violation - violation)
    actual, predicted = xp.where(is_finite, actual, -np.inf), xp.abs(merit.predicted)
    # A probe must gain more than the mending of a slight violation would.
    slight = xp.where(old.own.price.is_paid, 0.0, merit.penalty * merit.violation)
    is_serious = xp.where(
        is_probe,
        actual > merit.noise + slight,
        is_sufficient(merit, actual + credit(old, forecast, merit)),
    )

    def reaches(share: float, reduction: Array = actual) -> Array:
        return reduction >= share * predicted - merit.noise

    length, radius = forecast.length, old.control.radius
    # If only a new peak spoiled the step, its cut will mend the model.
    is_mild = is_serious | (is_finite & reaches(_GOOD, merit.foreseen))
    narrowed = xp.where(is_mild, _TRIM * xp.maximum(length, _NARROW * radius), _NARROW * length)
    is_exact = reaches(_EXACT) & (old.progress.idle_steps == 0)
    growth = xp.where(is_exact, _LEAP, xp.where(reaches(_GOOD), _WIDEN, 0.0))
    resized = xp.where(reaches(_POOR), xp.maximum(radius, growth * length), narrowed)
    outcome = Outcome(
        predicted=predicted,
        actual=actual,
        is_serious=is_serious,
        is_descent=is_serious & (actual > merit.noise),
        radius=xp.where(is_probe, xp.where(is_serious, _NARROW * _FIRST_RADIUS, radius), resized),
    )
    first = Outcome(
        predicted=xp.array(np.nan),
        actual=xp.array(np.inf),
        is_serious=is_finite,
        is_descent=is_finite,
        radius=xp.array(_FIRST_RADIUS),
    )
    return xp.select(old.started, outcome, first)
