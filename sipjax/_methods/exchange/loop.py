"""The iteration: probe a trial point, judge it, update the pool, and solve the next subproblem."""

from ..._model.status import Reason, Status
from ..._run import xp
from .control import adapt, judge
from .cuts import join
from .pool import has_outgrown_metric, update_pool
from .remodel import remodel
from .rows import make_rows
from .state import Best, State, Task
from .stopping import decide, residual_loss, standing, track, with_box_bound
from .subproblem import solve_subproblem
from .trial import START_SHIFTS, probe_next

_MIN_FRACTION = 1e-14


def advance(task: Task, old: State) -> State:
    plan, flat, started = task.plan, task.plan.flat, old.started
    new_cuts, pool_size = plan.new_cuts, len(old.pool)
    trial = probe_next(task, old)
    is_finite = trial.fault == Reason.RUNNING

    cuts = join(trial.cuts.only(xp.broadcast_to(is_finite, new_cuts)), old.pool)
    seen = make_rows(plan, cuts, trial.point.x, trial.point.fun, old.metric, with_bounds=False)
    off_equalities = old.metric.inverse @ (old.metric.restore @ flat.residual(trial.point.x))
    judgement = judge(
        old.controls,
        old.forecast,
        old.center.fun - trial.point.fun,
        xp.max(seen.excess(old.controls.margin)[:new_cuts]) + xp.linalg.norm(off_equalities),
        old.step.duals[:pool_size] @ seen.noise[new_cuts:],
        is_finite=is_finite,
        started=started,
        is_curved=plan.is_curved,
    )
    center = xp.select(judgement.is_serious, trial.point, old.center)
    pool = update_pool(
        plan, cuts, seen, trial.point.bends, old.step, judgement.is_serious, old.controls.target
    )
    peaks, size = pool[:new_cuts], xp.maximum(1.0, xp.abs(center.fun))

    needs_metric = ~started | has_outgrown_metric(plan, cuts, seen)
    local = remodel(task, old, center, pool, judgement, needs_metric)
    metric, model = local.metric, local.model
    rows = make_rows(plan, pool, center.x + model.restoration, center.fun, metric, with_bounds=True)
    x_length = xp.linalg.norm(metric.inverse @ center.x)
    here = standing(plan, center.x, peaks, metric, task.tol)
    controls = adapt(
        old.controls,
        old.forecast,
        judgement,
        fun=center.fun,
        x_length=x_length,
        worst_distance=xp.max(xp.where(rows.is_constraint, rows.distances, -xp.inf)[:new_cuts]),
        tol=task.tol,
        is_inside=here.is_strict & is_finite & xp.all((rows.distances < 0) | ~rows.is_constraint),
        started=started,
        idle_steps=old.progress.idle_steps,
        is_curved=plan.is_curved,
    )
    step, forecast, evidence = solve_subproblem(
        rows,
        model,
        metric,
        controls,
        x_length + controls.scale,
        old.forecast.force,
        local.guess,
        plan.is_curved,
    )

    terms = xp.abs(local.gradient) + step.multipliers[:pool_size] @ xp.abs(pool.slope)
    loss = residual_loss(center.x, evidence, metric, controls.scale, size, terms, local.hessian)
    progress = track(
        old.progress,
        center.fun,
        loss,
        evidence,
        metric,
        forecast,
        controls,
        moved=xp.where(judgement.is_serious, old.forecast.length, 0.0),
        is_descent=judgement.is_descent,
        started=started,
    )
    progress = with_box_bound(plan, progress, center.x, local.gradient)
    reason = decide(center, here, progress, evidence, forecast, controls, task.tol)

    steps, has_center = old.steps + 1, started | is_finite
    is_last = steps >= len(old.history)
    is_lost = xp.where(has_center, controls.fraction < _MIN_FRACTION, steps >= len(START_SHIFTS))
    reason = xp.where(has_center, reason, xp.where(is_last, trial.fault, Reason.RUNNING))
    reason = xp.where(is_lost, trial.fault, reason)
    reason = xp.where(is_last & (reason == Reason.RUNNING), Reason.MAX_STEPS, reason)
    is_final = (reason // 10 == Status.SOLVED) | (reason == Reason.UNBOUNDED)
    is_tie = (here.error == old.best.error) & (center.fun <= old.best.fun)
    is_closer = (here.error < old.best.error) | (
        controls.has_no_interior & (here.error <= task.tol)
    )
    best = Best(center.x, center.fun, here.violation, here.error, here.site)

    # Convergence is quadratic, so this is about the gain that will be left after the next step.
    gain = xp.abs(forecast.gain)
    next_gain = gain * xp.clip(gain / xp.abs(judgement.predicted), 0.015, 0.3) ** 2
    # If the fine grids keep turning the answer down, they see what the coarse ones miss.
    fine_searches = old.fine_searches + old.wants_fine
    return State(
        center=center,
        pool=pool,
        metric=metric,
        step=step,
        forecast=forecast,
        controls=controls,
        progress=progress,
        best=xp.select(has_center & (is_final | is_closer | is_tie), best, old.best),
        culprit=xp.select(is_finite, old.culprit, trial.culprit),
        started=has_center,
        wants_fine=has_center & ((fine_searches > 3) | (next_gain <= 3 * controls.target)),
        fine_searches=fine_searches,
        reason=reason,
        steps=steps,
        qp_iterations=old.qp_iterations + evidence.iterations,
        history=xp.with_window(
            xp.array(old.history), old.steps, xp.stack([center.fun, here.violation])[None], 0
        ),
    )
