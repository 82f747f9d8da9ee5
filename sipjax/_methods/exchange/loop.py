"""The iteration: probe a trial point, judge it, update the pool, and solve the next subproblem."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.status import Reason
from ..._model.structure import Shape
from ..._oracle import Peaks
from ..._oracle.grid import MAX_LATTICE_DIMENSION
from .control import Controls, Forecast, adapt, care, judge
from .curvature import lagrangian_hessian, peak_weights
from .cuts import EMPTY, EPS, Cuts, Site, blank, first_cuts, join
from .metric import Metric, convex_root, equality_rows, make_metric
from .plan import Plan
from .pool import has_outgrown_metric, update_pool
from .probe import Bends, Point, Probe, probe
from .rows import bound_rows, make_rows
from .stopping import Progress, decide, residual_loss, standing, track
from .subproblem import Model, Step, solve_subproblem

_START_SHIFTS = np.array([0, 1e-6, 1e-2, 1, -1e-2, -1, 1e2, -1e2])
"""Where to look for a point of the functions' domain if x0 is not one."""

_MIN_FRACTION = 1e-14


class Best(NamedTuple):
    """The least infeasible center so far, and among feasible ones the lowest."""

    x: Array
    fun: Array
    violation: Array
    error: Array
    site: Site


class State(NamedTuple):
    """`started` says that a center with finite values has been found."""

    center: Point
    pool: Cuts
    metric: Metric
    step: Step
    forecast: Forecast
    controls: Controls
    progress: Progress
    best: Best
    culprit: Site
    started: Array
    wants_fine: Array
    fine_searches: Array
    reason: Array
    steps: Array
    qp_iterations: Array
    history: Array


class Task(NamedTuple):
    plan: Plan
    x0: Array
    tol: Array
    samples: Cuts
    seeds: Sequence[Peaks | None]


def iterate(
    plan: Plan,
    x0: Array,
    tol: Array,
    max_steps: int,
    seeds: Sequence[Peaks | None],
    reason: Array,
    report: Callable[[State], None],
) -> State:
    """Run until there is a Reason to stop; `reason` is one if the input already gave it."""
    task = Task(plan, x0, tol, first_cuts(plan, x0), seeds)

    def body(state: State) -> State:
        new = _advance(task, state)
        report(new)
        return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, state)

    first = _first_state(task, max_steps, reason)
    return lax.while_loop(lambda state: state.reason == Reason.RUNNING, body, first)


def _advance(task: Task, old: State) -> State:
    plan, flat, started = task.plan, task.plan.flat, old.started
    new_cuts, pool_size = plan.new_cuts, len(old.pool)
    trial = _probe_next(task, old)
    is_finite = trial.fault == Reason.RUNNING

    cuts = join(trial.cuts.only(jnp.broadcast_to(is_finite, new_cuts)), old.pool)
    seen = make_rows(plan, cuts, trial.point.x, trial.point.fun, old.metric, with_bounds=False)
    off_equalities = old.metric.inverse @ (old.metric.restore @ flat.residual(trial.point.x))
    judgement = judge(
        old.controls,
        old.forecast,
        old.center.fun - trial.point.fun,
        jnp.max(seen.excess(old.controls.margin)[:new_cuts]) + jnp.linalg.norm(off_equalities),
        is_finite=is_finite,
        started=started,
        is_curved=plan.is_curved,
    )
    center = _select(judgement.is_serious, trial.point, old.center)
    pool = update_pool(
        plan, cuts, seen, trial.point.bends, old.step, judgement.is_serious, old.controls.target
    )
    peaks, size = pool[:new_cuts], jnp.maximum(1.0, jnp.abs(center.fun))

    # The multipliers of contradictory cuts are a direction, and their size means nothing.
    multipliers = old.step.multipliers * jnp.where(
        started, jnp.minimum(1, 1e6 / old.forecast.force), 0
    )
    weights = peak_weights(peaks, old.pool, multipliers[:pool_size])
    gradient = jax.grad(flat.fun)(center.x) if plan.objective_tag is None else peaks.slope[-1]
    hessian = None
    if plan.is_curved:
        floor = _weight_floor(peaks, center, old, judgement.predicted, size)
        hessian = lagrangian_hessian(plan, center.x, peaks, jnp.maximum(weights, floor))
    no_interior = old.controls.has_no_interior
    pinch = jnp.where(
        no_interior,
        (multipliers[:pool_size, None] * old.pool.slope)[jnp.argmax(old.step.duals[:pool_size])],
        0.0,
    )
    is_stale = (
        ~started
        | has_outgrown_metric(plan, cuts, seen)
        | (no_interior & (old.forecast.force > 1e4))
    )
    metric = lax.cond(
        is_finite & (is_stale | (judgement.is_serious & plan.is_curved)),
        lambda: make_metric(
            plan, center.x, _shaping_cuts(task, pool), gradient, hessian, pinch, size
        ),
        lambda: old.metric,
    )

    model = _model(plan, center, gradient, hessian, weights, metric)
    rows = make_rows(plan, pool, center.x + model.restoration, center.fun, metric, with_bounds=True)
    x_length = jnp.linalg.norm(metric.inverse @ center.x)
    controls = adapt(
        old.controls,
        old.forecast,
        judgement,
        fun=center.fun,
        x_length=x_length,
        worst_distance=jnp.max(jnp.where(rows.is_constraint, rows.distances, -jnp.inf)[:new_cuts]),
        tol=task.tol,
        started=started,
        idle_steps=old.progress.idle_steps,
        is_curved=plan.is_curved,
    )
    guess = jnp.concatenate([weights, np.zeros(plan.old_cuts), multipliers[pool_size:]])
    step, forecast, evidence = solve_subproblem(
        rows,
        model,
        metric,
        controls,
        x_length + controls.scale,
        old.forecast.force,
        guess,
        plan.is_curved,
    )

    terms = jnp.abs(gradient) + step.multipliers[:pool_size] @ jnp.abs(pool.slope)
    loss = residual_loss(center.x, evidence, metric, controls.scale, size, terms, hessian)
    progress = track(
        old.progress,
        center.fun,
        loss,
        evidence,
        forecast,
        controls,
        moved=jnp.where(judgement.is_serious, old.forecast.length, 0.0),
        is_descent=judgement.is_descent,
        started=started,
    )
    here = standing(plan, center.x, peaks, metric, task.tol)
    reason = decide(center, here, progress, evidence, forecast, controls, task.tol)

    steps, has_center = old.steps + 1, started | is_finite
    is_last = steps >= len(old.history)
    is_lost = jnp.where(has_center, controls.fraction < _MIN_FRACTION, steps >= len(_START_SHIFTS))
    reason = jnp.where(has_center, reason, jnp.where(is_last, trial.fault, Reason.RUNNING))
    reason = jnp.where(is_lost, trial.fault, reason)
    reason = jnp.where(is_last & (reason == Reason.RUNNING), Reason.MAX_STEPS, reason)
    is_answer = (reason >= Reason.SOLVED) & (reason < Reason.INFEASIBLE)
    is_tie = (here.error == old.best.error) & (center.fun <= old.best.fun)
    is_closer = controls.has_no_interior & (here.error <= task.tol)
    is_best = (
        is_answer
        | is_closer
        | (reason == Reason.UNBOUNDED)
        | (here.error < old.best.error)
        | is_tie
    )
    best = Best(center.x, center.fun, here.violation, here.error, here.site)

    # Convergence is quadratic, so this is about the gain that will be left after the next step.
    gain = jnp.abs(forecast.gain)
    next_gain = gain * jnp.clip(gain / jnp.abs(judgement.predicted), 0.015, 0.3) ** 2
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
        best=_select(has_center & is_best, best, old.best),
        culprit=_select(is_finite, old.culprit, trial.culprit),
        started=has_center,
        wants_fine=has_center & ((fine_searches > 3) | (next_gain <= 3 * controls.target)),
        fine_searches=fine_searches,
        reason=reason,
        steps=steps,
        qp_iterations=old.qp_iterations + evidence.iterations,
        history=old.history.at[old.steps].set(jnp.stack([center.fun, here.violation])),
    )


def _probe_next(task: Task, old: State) -> Probe:
    plan, flat, x0 = task.plan, task.plan.flat, task.x0
    shifts = np.outer(_START_SHIFTS, np.random.default_rng(0).uniform(0.5, 1, x0.size))
    shift = lax.dynamic_index_in_dim(jnp.asarray(shifts), old.steps, keepdims=False)
    start = x0 + jnp.clip(shift, (flat.lower - x0) / 2, (flat.upper - x0) / 2)
    x = jnp.where(old.started, old.center.x + old.controls.fraction * old.step.move, start)

    # A peak need only be found to a small part of the margin, in its function's own units.
    peaks = old.pool[: plan.new_cuts]
    norms = jnp.sqrt(jnp.sum((peaks.slope @ old.metric.basis) ** 2, axis=1))
    share = 0.02 * care(old.forecast.gain, old.controls.target)
    tols = jnp.maximum(share * old.controls.margin * norms, 0.5 * peaks.noise(old.center.x))
    tols = jnp.where(tols > 0, tols, jnp.inf)
    by_part = jnp.stack([jnp.min(tols[part.slots]) for part in plan.parts])
    # A sample of a high-dimensional set is too sparse to find the same peaks twice.
    seeds = [
        peaks[part.slots].peaks(part)
        if seed is None and part.grid.dimension > MAX_LATTICE_DIMENSION
        else seed
        for part, seed in zip(plan.parts, task.seeds, strict=True)
    ]
    by_part = jnp.where(by_part < jnp.inf, by_part, jnp.nan)
    return probe(plan, jnp.clip(x, flat.lower, flat.upper), old.wants_fine, by_part, seeds)


def _weight_floor(peaks: Cuts, center: Point, old: State, predicted: Array, size: Array) -> Array:
    """Like a barrier's multipliers, these let a constraint curve the step before it binds."""
    norms = jnp.linalg.norm(peaks.slope @ old.metric.basis, axis=1)
    slope_size = jnp.where(old.started, size * norms, jnp.abs(peaks.slope) @ jnp.abs(center.x))
    room = (jnp.abs(peaks.value) + slope_size) * jnp.sqrt(jnp.sum(peaks.tag != EMPTY))
    ahead = jnp.where(old.started, 0.1 * jnp.minimum(jnp.abs(predicted), size), size)
    ahead = jnp.where(
        old.started & (peaks.value > 0) & (norms > 0), ahead + peaks.value / norms, ahead
    )
    return jnp.where(room > 0, ahead / room, 0.0)


def _shaping_cuts(task: Task, pool: Cuts) -> Cuts:
    """The pool gathers at the active points, so the first cuts join it if they are still exact."""
    parts = task.plan.parts
    exact = [np.full(part.samples, part.family.program.shape < Shape.CURVED) for part in parts]
    return join(pool, task.samples[np.flatnonzero(np.concatenate(exact))])


def _model(
    plan: Plan,
    center: Point,
    gradient: Array,
    hessian: Array | None,
    weights: Array,
    metric: Metric,
) -> Model:
    restoration, roots = -metric.restore @ plan.flat.residual(center.x), jnp.sqrt(weights)[:, None]
    curvature: Array | float = 0.0
    if hessian is not None:
        root = convex_root(hessian, metric.scales) @ (metric.basis / metric.scales[:, None])
        curvature = root.T @ root
    is_affine = plan.objective_tag is None
    return Model(
        linear=gradient @ metric.basis if is_affine else None,
        hessian=curvature,
        bends=(roots[..., None] * center.bends.factors).reshape(-1, center.x.size) @ metric.basis,
        spans=jnp.ravel(roots * center.bends.spans),
        rounding=2 * EPS * jnp.abs(gradient) @ jnp.abs(center.x),
        restoration=restoration,
        restoration_cost=gradient @ restoration if is_affine else jnp.zeros(()),
    )


def _select(flag: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, other)


def _first_state(task: Task, max_steps: int, reason: Array) -> State:
    """Placeholders of the right shapes: the first step replaces them all, as `started` is false."""
    plan, size = task.plan, task.x0.size
    one, no, zero = jnp.ones((), float), jnp.array(False), jnp.int32(0)
    rows = jnp.zeros(plan.new_cuts + plan.old_cuts + len(bound_rows(plan)[0]))
    bends = Bends(
        jnp.zeros((plan.new_cuts, plan.width, size)), jnp.zeros((plan.new_cuts, plan.width))
    )
    site, eye, ones = Site(EMPTY * one, jnp.zeros(plan.width)), jnp.eye(size), jnp.ones(size)
    return State(
        center=Point(task.x0, one, no, bends),
        pool=join(blank(plan.new_cuts, task.samples), task.samples),
        metric=Metric(
            eye, eye, jnp.zeros(equality_rows(plan.flat).shape[::-1]), 0 * eye, ones, ones, ones
        ),
        step=Step(0 * ones, rows, rows, rows),
        forecast=Forecast(*[one] * 8, no, no),
        controls=Controls(*[one] * 10, zero, no, zero, one),
        progress=Progress(-jnp.inf * one, one, one, zero, one),
        best=Best(task.x0, jnp.nan * one, jnp.nan * one, jnp.inf * one, site),
        culprit=site,
        started=no,
        wants_fine=no,
        fine_searches=zero,
        reason=jnp.asarray(reason, float),
        steps=zero,
        qp_iterations=zero,
        history=jnp.full((max_steps, 2), jnp.nan),
    )
