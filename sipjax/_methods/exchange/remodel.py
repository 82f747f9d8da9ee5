"""Rebuild the metric and the quadratic model around the center, from the last multipliers."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._model.structure import Shape
from ..._run import xp
from . import metric as metrics
from .control import Judgement
from .curvature import lagrangian_hessian, peak_weights
from .cuts import EMPTY, EPS, Cuts, join
from .metric import Metric, convex_root, make_metric
from .plan import Plan
from .probe import Point
from .state import State, Task
from .subproblem import Model


class Local(NamedTuple):
    """`hessian` is None if nothing is curved. `guess` has a multiplier for each cut and bound."""

    metric: Metric
    model: Model
    gradient: Array
    hessian: Array | None
    guess: Array


def remodel(
    task: Task, old: State, center: Point, pool: Cuts, judgement: Judgement, needs_metric: Array
) -> Local:
    plan, count, force = task.plan, len(pool), old.forecast.force
    peaks, size = pool[: plan.new_cuts], xp.maximum(1.0, xp.abs(center.fun))
    # The multipliers of contradictory cuts are a direction, and their size means nothing.
    multipliers = old.step.multipliers * xp.where(old.started, xp.minimum(1, 1e6 / force), 0)
    weights = peak_weights(peaks, old.pool, multipliers[:count])
    gradient = (
        metrics.gradient(plan.flat, center.x) if plan.objective_tag is None else peaks.slope[-1]
    )
    hessian = None
    if plan.is_curved:
        floor = _weight_floor(peaks, center, old, judgement.predicted, size)
        hessian = lagrangian_hessian(plan, center.x, peaks, xp.maximum(weights, floor))

    def new_metric() -> Metric:
        heaviest = xp.argmax(old.step.duals[:count])
        pinch = old.pool.slope[heaviest] * multipliers[heaviest]
        pinch = xp.where(old.controls.has_no_interior, pinch, 0.0)
        cuts = _shaping_cuts(task, pool)
        return make_metric(plan, center.x, cuts, gradient, hessian, pinch, size)

    needs_metric |= judgement.is_serious & plan.is_curved
    needs_metric |= old.controls.has_no_interior & (force > 1e4)
    metric = xp.update_if(judgement.is_finite & needs_metric, new_metric, old.metric)
    guess = xp.concatenate([weights, np.zeros(plan.old_cuts), multipliers[count:]])
    model = _model(plan, center, gradient, hessian, weights, metric)
    return Local(metric, model, gradient, hessian, guess)


def _weight_floor(peaks: Cuts, center: Point, old: State, predicted: Array, size: Array) -> Array:
    """Like a barrier's multipliers, these let a constraint curve the step before it binds."""
    norms = xp.linalg.norm(peaks.slope @ old.metric.basis, axis=1)
    slope_size = xp.where(old.started, size * norms, xp.abs(peaks.slope) @ xp.abs(center.x))
    room = (xp.abs(peaks.value) + slope_size) * xp.sqrt(xp.sum(peaks.tag != EMPTY))
    ahead = xp.where(old.started, 0.1 * xp.minimum(xp.abs(predicted), size), size)
    ahead = xp.where(
        old.started & (peaks.value > 0) & (norms > 0), ahead + peaks.value / norms, ahead
    )
    return xp.where(room > 0, ahead / room, 0.0)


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
    restoration, roots = -metric.restore @ plan.flat.residual(center.x), xp.sqrt(weights)[:, None]
    curvature: Array | float = 0.0
    if hessian is not None:
        root = convex_root(hessian, metric.scales) @ (metric.basis / metric.scales[:, None])
        curvature = root.T @ root
    is_affine = plan.objective_tag is None
    return Model(
        linear=gradient @ metric.basis if is_affine else None,
        hessian=curvature,
        bends=(roots[..., None] * center.bends.factors).reshape(-1, center.x.size) @ metric.basis,
        spans=xp.ravel(roots * center.bends.spans),
        rounding=2 * EPS * xp.abs(gradient) @ xp.abs(center.x),
        restoration=restoration,
        restoration_cost=gradient @ restoration if is_affine else xp.zeros(()),
    )
