"""One quadratic program over the pool: the next step, and what its multipliers prove."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._qp.interface import QP, QPSolution
from ..._qp.interior import solve_interior
from ..._run import xp
from .control import Controls, Forecast, penalty
from .metric import Metric
from .rows import Rows

_FAR = 1e7
"""Constraints contradict each other if no point within this many natural lengths meets them."""

_SPAN_TILT = 1e-3
"""How far a unit cut's slope may be from linear in t, when its peak has moved a whole span."""


class Step(NamedTuple):
    """`duals` belong to the unit rows, and `multipliers` to the cuts and bounds as they came."""

    move: Array
    duals: Array
    multipliers: Array
    slacks: Array


class Evidence(NamedTuple):
    """Every feasible x + basis @ z has an objective of at least fun + `bound` + `residual` @ z.

    `tilt` is the error in the residual from interpolating cuts; `bound` allows for it over ten
    steps' length. `is_open` says that neither a cut nor curvature opposes the step.
    """

    bound: Array
    tilt: Array
    residual: Array
    is_contradictory: Array
    is_open: Array
    iterations: Array


class Model(NamedTuple):
    """The objective near the center, in the metric. `linear` is None if cuts describe it.

    The curvature is `hessian + bends.T @ bends`, and `restoration` leads onto the equalities.
    `rounding` is the error in the objective's own value.
    """

    linear: Array | None
    hessian: Array | float
    bends: Array
    spans: Array
    rounding: Array
    restoration: Array
    restoration_cost: Array


def solve_subproblem(
    rows: Rows,
    model: Model,
    metric: Metric,
    controls: Controls,
    reach: Array,
    last_force: Array,
    guess: Array,
    is_curved: bool,
) -> tuple[Step, Forecast, Evidence]:
    """`reach` is a natural length, and `guess` holds multipliers to start from."""
    size = len(metric.basis)
    curvature = controls.damping * (model.hessian + model.bends.T @ model.bends)
    tether = controls.expected * (metric.stretch / controls.leash) ** 2
    hessian = curvature + xp.diag(1 / controls.radius + tether) + metric.idle / controls.scale
    linear = model.linear
    if linear is None:
        linear, hessian = xp.asarray(np.eye(size + 1)[size]), xp.pad(hessian, (0, 1))
    margins, violation = rows.margins(controls.margin), xp.max(rows.excess(controls.margin))
    far = 1e12 * (controls.radius + violation)
    limits = xp.where(rows.norms > 0, xp.minimum(-rows.distances - margins, far), far)
    give = xp.where(controls.margin > 0, controls.margin, 1e-9 * controls.target)
    z, duals, iterations = solve_interior(
        QP(hessian, linear, rows.directions, limits),
        QPSolution(xp.zeros(len(linear)), xp.minimum(guess * rows.norms, 10.0), xp.int32(0)),
        controls.accuracy,
        scale=xp.maximum(violation, controls.expected),
        dual_tol=xp.maximum(10 * controls.accuracy, 1e-3 * controls.target) / reach,
        softness=0.02 * give / xp.clip(last_force, 1.0, 1e8),
        relative_tol=1e-2,
    )
    moved, inverse = rows.directions @ z, xp.where(rows.norms > 0, 1 / rows.norms, 0.0)
    change = linear @ z + model.restoration_cost
    if model.linear is None:
        # The objective's multipliers must sum to one exactly, or they would bound a multiple of it.
        duals /= xp.sum(xp.where(rows.is_objective, duals * inverse, 0.0))
        heights = xp.where(rows.is_objective, (rows.distances + moved) * rows.norms, -xp.inf)
        change = z[size] + xp.max(heights)
    duals = xp.where((rows.norms > 0) & (duals < xp.inf), duals, 0.0)
    pushes, z = xp.where(rows.is_constraint, duals, 0.0), z[:size]
    force, length, stiffness = xp.sum(pushes), xp.sqrt(z @ z), z @ curvature @ z
    violation += xp.linalg.norm(metric.inverse @ model.restoration)

    # Soft rows give way by half a margin only if no step can meet them all.
    gave_way = xp.max(xp.where(rows.is_constraint, moved - limits - margins / 2, -1.0)) > 0
    is_pinched = gave_way & (force > 1e2)
    is_stuck = xp.max(rows.stuck) > -1
    weight, rounding = penalty(force, is_curved), duals @ rows.noise + model.rounding
    gain = weight * violation - change
    forecast = Forecast(
        gain,
        violation,
        force,
        weight,
        rounding,
        length,
        stiffness,
        tether @ z**2,
        is_pinched,
        is_stuck,
    )

    # Cuts at the places that the peaks move to are valid too. They cancel the part of the
    # residual that the bends leave, and cost half the square of each shift; we charge all of it.
    shifts = xp.clip(controls.damping * (model.bends @ z), -model.spans, model.spans)
    reached = xp.max(xp.where(model.spans > 0, xp.abs(shifts) / model.spans, 0.0))
    tilt = _SPAN_TILT * force * reached**2
    imbalance = xp.linalg.norm(pushes @ rows.directions)
    evidence = Evidence(
        bound=model.restoration_cost
        + duals @ rows.distances
        - shifts @ shifts
        - 10 * tilt * length,
        tilt=tilt,
        residual=(linear + duals @ rows.directions)[:size] + shifts @ model.bends,
        is_contradictory=(pushes @ (rows.distances - rows.noise) > _FAR * reach * imbalance)
        | (xp.max(rows.stuck) > 1),
        is_open=(xp.max(xp.where(rows.is_constraint, moved, 0.0)) <= 1e-7 * length)
        & (-change > controls.scale + 1e3 * stiffness),
        iterations=iterations,
    )
    move = model.restoration + metric.basis @ z
    return Step(move, duals, duals * inverse, limits - moved), forecast, evidence
