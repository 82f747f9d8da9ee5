"""Where to look next, and whether what is found there is good enough to move to."""

import functools

import numpy as np
from jax import Array

from ..._model.status import Reason
from ..._oracle import Peaks
from ..._oracle.search import no_peaks
from ..._run import xp
from .control import (
    FORESEEN,
    FREEDOM,
    MEMORY,
    MOST_TIGHTENED,
    NEAR,
    RESCALE_EVERY,
    ROUNDING_SHARE,
    Outcome,
    distances_outside,
    next_radius,
    penalty,
)
from .cuts import lengths_of
from .plan import Part, Plan
from .point import Fault, Point, examine
from .state import State, Task

START_SHIFTS = np.array([0, 1e-6, 1e-2, 1, -1e-2, -1, 1e2, -1e2])
"""Where to look for a point of the functions' domain if x0 is not one."""

SLOW_STEPS = 15
"""A solve that takes more may be led astray by two peaks in one cell of a grid."""

_FIRST_RADIUS, _FIRST_RADIUS_IF_LINEAR = 10.0, 1e6
"""In units. Where the start's cuts are the whole of each function, they hold at any distance."""

_LEAST_RADIUS = 1e4
"""In margins, which the last steps measure. A narrower region would hold x in the constraints'
place, and so falsify their multipliers. Until a point is inside them, it may have to."""

_SUFFICIENT = 1e-2
"""The share of the predicted reduction that moves the center."""

_SLIGHT = 10.0
"""In targets: a violation that costs less needs no long step to mend it."""

TRUSTED_STEPS = 16
"""Steps that may break old cuts untested can cycle. Most solves need fewer."""

_SHORT = 0.1
"""In units. A shorter step of a curved problem is not charged for a violation that a step as short
can mend, as in the watchdog technique. The penalty overcharges light peaks, so steps creep."""

_OUTSIDE = 1e-3
"""In units. Nearer to the constraints, a rise that no cut foresaw calls for a null step."""

_ROUGHEST = 32.0
"""Rounding t can add this many times the expected error to a value, and a climb that is asked for
less chases noise. So it is asked for no less, unless that would take a third of the margin."""

_TYPICAL = 0.25
"""The error to expect in one value, as a share of the most that its cut may hide."""


def try_step(task: Task, old: State) -> tuple[Point, Fault, Array]:
    """The trial point, and the share of the proposed step that the trust region allows."""
    plan, flat, x0, control = task.plan, task.plan.flat, task.x0, old.control
    shifts = np.outer(START_SHIFTS, (3 + np.sin(np.arange(x0.size))) / 4)  # No two entries alike.
    shift = xp.asarray(shifts)[xp.minimum(old.steps, len(shifts) - 1)]
    start = x0 + xp.clip(shift, (flat.lower - x0) / 2, (flat.upper - x0) / 2)
    fraction = xp.fmin(1.0, control.radius / old.proposal.forecast.length)
    x = xp.where(old.started, old.center.x + fraction * old.proposal.move, start)

    # A peak need only be found to a small part of the margin, in its function's own units.
    noises = old.center.noise + _TYPICAL * old.center.cuts.hidden
    parts = control.margin * _norms(old, old.center) * control.accuracy / control.target
    tols = xp.fmax(xp.clip(_ROUGHEST * noises, parts, _ROUGHEST * parts), noises / 2)
    is_wary = (old.steps > SLOW_STEPS) | (fraction * old.proposal.forecast.length > NEAR)
    binds = old.proposal.duals.pushes[plan.new_cuts :][: plan.old_cuts]
    is_wary |= old.progress.is_near & xp.any(binds)
    starts = [_starts(plan, old, is_wary, *own) for own in zip(plan.parts, task.seeds, strict=True)]
    x = xp.clip(x, flat.lower, flat.upper)
    return *examine(plan, x, old.progress.is_near, tols, noises, starts), fraction


def _starts(
    plan: Plan, old: State, is_wary: Array, part: Part, given: Peaks | None
) -> tuple[Peaks | None, Peaks | None]:
    """The seeds and suspects of a search. A peak that it misses may survive as a firm cut.

    A sample of a set of many dimensions is too sparse to find the same peaks twice. On a lattice,
    only a peak that lies close to another is missed. A slow solve is a sign of that, and so is a
    long step, which may have slipped between two cuts, or a last one that rests on a cut at no
    peak. Then the search `is_wary`.
    """
    if not part.grid.is_searched or not part.grid.dimension:
        return given, None

    def firmest() -> Peaks:
        recent = old.pool[plan.grid_cuts :].peaks(part)
        own = xp.top_k(recent.values, part.grid.keep)[1]
        return Peaks._make(field[own] for field in recent)

    if part.grid.is_lattice:
        return given, xp.update_if(is_wary, firmest, no_peaks(part.family, part.grid))
    groups = [old.center.cuts[part.slots].peaks(part), firmest(), *filter(None, [given])]
    return Peaks._make(map(xp.concatenate, zip(*groups, strict=True))), None


def judge(task: Task, old: State, trial: Point, fraction: Array, fault: Fault) -> Outcome:
    plan, forecast, control = task.plan, old.proposal.forecast, old.control
    is_finite, violation = fault.reason == Reason.RUNNING, old.memory[0, 1]
    # How far the trial point's cuts lie below the merit at the center.
    cut_error: Array | float = 0.0
    if plan.objective_tag is not None:
        rise = trial.fun - old.center.fun
        cut_error = trial.cuts.slope[-1] @ (trial.x - old.center.x) - rise
        # From the tip of a norm no cut foresees the rise, and no shorter step would lessen it.
        is_from_tip = is_finite & (violation > _OUTSIDE) & (cut_error < _SUFFICIENT * rise)
        change = xp.where(
            is_from_tip, xp.maximum(rise / fraction, forecast.change), forecast.change
        )
        forecast = forecast._replace(change=change)
    weight = penalty(forecast, old, violation)
    predicted = fraction * (weight * violation - forecast.change - fraction * forecast.curving)
    distance, at_center = _violation(task, old, trial)
    # The trial point's cut holds at the center too, and may show that it is worse than was known.
    shown = xp.where((distance > 0) & (np.arange(len(old.memory)) == 0), at_center, 0.0)
    merits = old.memory[:, 0] + weight * xp.maximum(old.memory[:, 1], shown)
    merit = trial.fun + weight * xp.maximum(distance, (1 - fraction) * violation)
    noise, length = control.target + forecast.rounding / ROUNDING_SHARE, fraction * forecast.length

    cut_error += weight * (violation - xp.where(distance > 0, at_center, 0.0))
    # A direction that the rows hardly see, as of waves in a gap, can put a best fit far away.
    is_far = (old.steps > 1) & (length > NEAR) & (xp.abs(forecast.change) > _SLIGHT * noise)
    is_far &= old.steps < RESCALE_EVERY
    is_free = plan.is_haar & (control.is_free | is_far) & (old.steps < TRUSTED_STEPS)
    length = xp.where(is_free, xp.minimum(length, NEAR), length)
    # A linear problem's steps need no test, as in Remez's method, unless they go far or
    # leave a center that lacks only its lower bound.
    # Once tighter QPs have failed to give that, another center may.
    is_waiting = control.is_lagging | ((control.lags > 0) & (control.lags <= MOST_TIGHTENED))
    is_near = (length <= NEAR) & ~is_waiting
    reference = xp.where(is_near, functools.reduce(xp.fmax, merits), merits[0])
    is_trusted = plan.is_linear & is_near & (~forecast.is_newton | (old.steps < TRUSTED_STEPS))
    is_relaxed = plan.is_curved & is_near & (distance < length) & (length < _SHORT)
    is_relaxed &= (old.steps < TRUSTED_STEPS) | (old.progress.idle_steps < MEMORY)
    charged = xp.where(is_relaxed, trial.fun + weight * (1 - fraction) * violation, merit)
    is_enough = is_trusted | (reference - charged >= _SUFFICIENT * predicted - noise)
    # With nothing to gain, going far would only add to the rounding error.
    is_level = (forecast.change > -noise) & (predicted < _SLIGHT * noise)
    is_enough &= ~is_level | (length <= NEAR)
    is_serious, actual = is_finite & is_enough, xp.where(is_finite, merits[0] - merit, -np.inf)
    # A return to a recent center is no progress, or a cycle would never count as idle.
    gain = functools.reduce(xp.fmin, merits) - merit
    outcome = Outcome(
        predicted=predicted,
        actual=actual,
        is_serious=is_serious,
        # Under a huge penalty, a violation that hardly shrinks would pass for progress.
        is_descent=is_serious & (gain > noise + _SUFFICIENT * weight * violation),
        radius=control.radius,
    )
    cut_error = xp.where(is_finite, cut_error, np.inf)
    # A cut that the center breaks too shows a peak that was missed there, and no fault of the step.
    is_worse = (actual < -noise) & (cut_error > -noise)
    radius = next_radius(outcome, length, cut_error, is_worse, xp.abs(forecast.change) < noise)
    has_room = is_finite & (old.best.violation < 0)
    radius = xp.maximum(radius, has_room * _LEAST_RADIUS * control.margin)
    is_free &= is_serious
    radius = xp.where(is_free, FREEDOM * _FIRST_RADIUS_IF_LINEAR, radius)
    outcome = outcome._replace(radius=radius, is_free=is_free)
    first = Outcome(
        predicted=xp.array(np.nan),
        actual=xp.array(np.inf),
        is_serious=is_finite,
        is_descent=is_finite,
        radius=xp.array(_FIRST_RADIUS_IF_LINEAR if plan.is_linear else _FIRST_RADIUS),
    )
    return xp.select(old.started, outcome, first)


def _norms(state: State, point: Point) -> Array:
    return lengths_of(state.scaling.slopes(point.cuts.slope))


def _violation(task: Task, old: State, trial: Point) -> tuple[Array, Array]:
    """How many units the trial point is outside its farthest cut, and how many the center is."""
    cuts, known, norms = trial.cuts, old.center.cuts, _norms(old, trial)
    if task.plan.is_curved:
        sizes = _norms(old, old.center) + xp.abs(known.value)
        sizes = xp.max(xp.where(cuts.tag[:, None] == known.tag, sizes, 0.0), axis=1)
        norms = xp.where(sizes > 0, xp.minimum(norms, FORESEEN * sizes), norms)
    counts = task.plan.constraint_slots & (norms > 0)
    distances = xp.where(
        counts, distances_outside(old.control, cuts.value - cuts.hidden, trial.noise, norms), 0.0
    )
    worst = xp.argmax(distances)
    back = cuts.slope[worst] @ (old.center.x - trial.x) / norms[worst]
    return xp.maximum(distances[worst], 0.0), distances[worst] + back
