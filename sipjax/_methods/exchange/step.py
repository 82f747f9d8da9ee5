"""One step of the method. The numbers are those of docs/methods.md, where 1 is the start."""

import numpy as np
from jax import Array

from ..._model.status import Reason, Status
from ..._run import xp
from .bound import lower_bound
from .cancellation import with_cancellation
from .control import LAST_GAIN, ZERO_NOISES, Outcome, adapt, after_bound, penalty
from .cuts import EPS, join
from .model import Model, make_model
from .plan import Plan
from .point import Fault, Point
from .pool import spare_pool, update_pool
from .reduction import refined
from .rescale import is_reshaped, rescaled
from .scaling import gradient
from .state import State, Task
from .stopping import (
    Best,
    better,
    decide,
    has_waited,
    is_due,
    is_far_down,
    is_noisy,
    reviewed,
    standing,
    track,
)
from .subproblem import Proposal, solve_subproblem
from .trial import SLOW_STEPS, START_SHIFTS, TRUSTED_STEPS, try_step

_ROUGHEST_GAP = 10.0
"""In goals. Multipliers that forecast a wider gap would give poor derivatives."""


def advance(task: Task, old: State) -> State:
    # 2. Search the sets at the trial point.
    trial, fault, fraction = try_step(task, old)
    trial, old = _measured(task.plan, trial, old)

    def go_on() -> State:
        # 3. Judge it. The center moves there, or only the cuts are kept.
        outcome = task.rules.judge(task, old, trial, fraction, fault)
        outcome = outcome._replace(is_serious=xp.once(outcome.is_serious))
        state = _recenter(task, old, trial, outcome.is_serious)
        state = state._replace(fault=xp.select(fault.reason == Reason.RUNNING, old.fault, fault))
        control = adapt(old.control, old.proposal.forecast, outcome, state, task.tol)
        # 4 to 6. Model the problem at the center, and find a step.
        state, model = task.rules.propose(task, state._replace(control=control), outcome)
        # 7. Stop if the center is feasible and a lower bound is close enough.
        return _record(task.rules.conclude(task, state, model, outcome.is_descent))

    is_finite = fault.reason == Reason.RUNNING
    state = xp.update_if(old.started | is_finite, go_on, old._replace(fault=fault))
    return _count(task, state, fault)


def propose(task: Task, state: State, outcome: Outcome) -> tuple[State, Model]:
    plan, control = task.plan, state.control
    # 4. Model the problem at the center.
    model, kept = make_model(plan, state, control)
    if plan.objective_tag is not None:
        # At a level start, the slope says nothing of the objective's scale. Its curvature does.
        rate = state.progress.first_rate + ~state.started * xp.max(xp.diag(model.in_x)) / 2
        state = state._replace(progress=state.progress._replace(first_rate=rate))
    # 5. Take Newton's step on the active peaks, or else solve the whole QP.
    is_promising = outcome.is_serious & ~has_waited(state.progress)
    step, posed = solve_subproblem(plan, model, control, state.proposal, is_promising)
    # 6. Repeat Newton's step on those peaks as they move.
    proposal = refined(plan, state, model, posed, step)
    return state._replace(proposal=proposal, kept=kept), model


def _measured(plan: Plan, trial: Point, old: State) -> tuple[Point, State]:
    spans, force = [part.slots for part in plan.constraints], old.proposal.forecast.force
    cuts, usual = with_cancellation(plan, trial.cuts, spans, old.scaling.units, force, old.usual)
    return trial._replace(cuts=cuts), old._replace(usual=usual)


def _recenter(task: Task, old: State, trial: Point, is_serious: Array) -> State:
    """With the pool brought up to date, and the units too if they may no longer fit."""
    plan = task.plan
    center, leaving = xp.select(is_serious, (trial, old.center.cuts), (old.center, trial.cuts))
    pool, leaving = task.rules.renew(task, old, center, leaving)
    slope = gradient(plan.flat, center.x) if plan.objective_tag is None else center.cuts.slope[-1]

    scaling, is_rescaled = rescaled(task, old, center, slope, pool, is_serious)
    memory = xp.where(is_serious, xp.concatenate([old.memory[:1], old.memory[:-1]]), old.memory)
    change = old.proposal.duals, center, leaving, is_serious, scaling, ~has_waited(old.progress)
    kept = old.kept
    if kept is None:
        pool, guess, weights = update_pool(plan, pool, *change)
    else:
        is_trusted = old.proposal.forecast.is_newton & (old.steps < TRUSTED_STEPS)
        (pool, guess, weights), is_same = spare_pool(plan, pool, *change, is_trusted)
        stays = xp.stack([~is_rescaled, is_same & ~is_rescaled])
        kept = kept._replace(is_current=kept.is_current & stays)
    rate = xp.linalg.norm(slope * scaling.units)
    rate = xp.where(rate > 0, rate, xp.where(old.started, old.rate, 1.0))
    first = old.progress._replace(first_rate=rate, first_size=1 + xp.abs(center.fun) + rate)
    progress = xp.select(old.started, old.progress, first)
    if plan.may_outgrow_units:
        stands = old.proposal.forecast.is_contradictory & ~is_reshaped(scaling, old.scaling)
        progress = progress._replace(is_contradicted=stands)
    return old._replace(
        center=center,
        slope=slope,
        rate=rate,
        pool=pool,
        weights=weights,
        scaling=scaling,
        proposal=old.proposal._replace(duals=guess),
        memory=xp.where(is_rescaled, np.nan, memory),
        kept=kept,
        progress=progress,
    )


def conclude(task: Task, state: State, model: Model, is_descent: Array) -> State:
    plan, center, control = task.plan, state.center, state.control
    proposal: Proposal = state.proposal
    forecast, here = proposal.forecast, standing(plan, center, state.scaling, task.tol)
    goal, is_ready, wants_bound = is_due(center, here, forecast, control, state.progress, task.tol)
    lower = xp.update_if(
        wants_bound | (state.steps + 1 >= len(state.history)),
        lambda: lower_bound(plan, center, state.pool, model, proposal.duals, goal, control),
        xp.array(-np.inf),
    )
    is_refuted = here.is_strict & (center.fun < state.progress.lower)
    lower = xp.where(is_refuted, lower, xp.maximum(lower, state.progress.lower))
    # A feasible point that close to a bound is optimal, even if the forecast never comes to agree.
    is_proved = center.is_verified & here.is_strict & has_waited(state.progress)
    is_proved &= 2 * forecast.curving - forecast.excess <= _ROUGHEST_GAP * goal
    is_optimal = (is_ready | is_proved) & (xp.abs(center.fun - lower) <= goal)
    # Beside a t where g is held at 0, rounding hides peaks that cost as much as it does.
    blur = xp.where(
        forecast.is_stuck & plan.flat.has_equalities, forecast.rounding, forecast.hidden
    )
    is_optimal &= ~is_noisy(center, blur, task.tol)
    is_short, is_idle = ~(center.fun - lower <= goal), has_waited(state.progress)
    control = after_bound(control, forecast, goal, is_short, is_ready, is_idle)
    reduction = penalty(forecast, state, model.violation) * model.violation - forecast.change
    left = xp.where(forecast.is_newton, forecast.remainder, xp.abs(reduction))
    is_near = left <= LAST_GAIN * control.target
    is_near |= is_far_down(center, state.progress)
    if not any(part.grid.has_ridges for part in plan.parts):
        is_near |= state.steps >= SLOW_STEPS
    progress = track(state.progress, xp.abs(reduction), control.target, lower, is_descent, is_near)
    if plan.may_outgrow_units:
        forecast = forecast._replace(is_contradictory=progress.is_contradicted)
    reason = decide(center, here, forecast, progress, is_optimal, model.violation, task.tol)
    is_final = (reason // 10 == Status.SOLVED) | (reason == Reason.UNBOUNDED)
    best = Best.of(center, here)
    # With no room, rounding decides which points are feasible. It may be the start alone.
    is_met = (control.margin == 0) & (best.error <= ZERO_NOISES * best.noise)
    best = best._replace(error=xp.where(is_met, 0.0, best.error))
    known = xp.update_if(
        state.steps >= SLOW_STEPS,
        lambda: reviewed(plan, state.best, join(center.cuts, state.pool), state.scaling),
        state.best,
    )
    record = xp.stack([center.fun, here.violation])[None]
    return state._replace(
        control=control,
        memory=xp.concatenate([xp.stack([center.fun, model.violation])[None], state.memory[1:]]),
        progress=progress,
        best=xp.select(is_final | better(best, known), best, known),
        reason=reason,
        history=xp.with_window(xp.array(state.history), state.steps, record, 0),
    )


def _record(state: State) -> State:
    return state._replace(
        started=xp.array(True),
        qps=state.qps + ~state.proposal.forecast.is_newton,
        qp_iterations=state.qp_iterations + state.proposal.iterations,
    )


def _count(task: Task, state: State, fault: Fault) -> State:
    """No finite point may be left to try, or no step."""
    steps = state.steps + 1
    is_last = steps >= len(state.history)
    is_lost = xp.where(
        state.started, state.control.radius < EPS**2, is_last | (steps >= len(START_SHIFTS))
    )
    reason = xp.where(is_lost & (fault.reason != Reason.RUNNING), fault.reason, state.reason)
    reason = xp.where(is_last & (reason == Reason.RUNNING), Reason.MAX_STEPS, reason)
    return state._replace(steps=steps, reason=reason)
