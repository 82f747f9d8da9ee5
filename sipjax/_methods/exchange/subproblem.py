"""Pose the quadratic program of one step, and read its solution."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._qp.interface import HUGE, QP, QPSolution
from ..._run import xp
from .control import (
    MAX_FORCE,
    MAX_MARGIN,
    NOISE_MARGIN,
    ZERO_NOISES,
    Control,
    Forecast,
    give_way,
    resistance,
)
from .cuts import EPS
from .model import Curvature, Model
from .newton import solve_qp
from .plan import Plan
from .pool import BINDING, Duals

_NEARLY_BINDING = 10.0
"""In violations. An inexact QP cannot tell that a light peak binds, so any this close is held."""

_FAR = 1e7
"""Constraints contradict each other if no point within this many units meets them."""

_CRAMPED_FORCE, _CRAMPED_MARGINS = 1e6, 10.0
"""Without a strictly feasible point, multipliers grow past the first, or rows give way by up to
the second. More than that is no lack of room, but a contradiction."""

_OPPOSED_FORCE = 10.0
"""Rows that lack room push against each other. With less force, an inexact QP let them give way."""

_PINCH_ERROR = 2e-7
"""Beside a t where the equalities hold g at 0, rows are little more than rounding error. If they
give way by that, the objective gains its root: up to this share. A looser target allows it."""

_SETTLED = 1e-5
"""Multipliers and derivatives need a last step that changes the slopes by less than this share."""


class Proposal(NamedTuple):
    """The next step. `duals` has an entry for each row, and `iterations` counts linear systems."""

    move: Array
    duals: Duals
    forecast: Forecast
    hessian: Array
    iterations: Array


class Posed(NamedTuple):
    """`qp` has rows of length one, which had these `norms`, and an objective in units of `rate`.

    Its Hessian is only the dense part of the `curvature`. `fixed_height` is that of the highest cut
    that no step changes, in units of what rounding can leave of 0.
    """

    qp: QP
    curvature: Curvature
    norms: Array
    rate: Array
    margins: Array
    fixed_height: Array

    def scaled(self, multipliers: Array | float) -> Array:
        """From the model's rows to the QP's."""
        return multipliers * self.norms / self.rate

    def unscaled(self, multipliers: Array) -> Array:
        return xp.where(self.norms > 0, self.rate * multipliers / self.norms, 0.0)


def solve_subproblem(
    plan: Plan, model: Model, control: Control, last: Proposal, is_promising: Array
) -> tuple[Proposal, Posed]:
    """`last.duals` guess the active set. After a null step or many idle ones, that is wrong."""
    # If curvature grew with the multipliers of contradictory rows, they would never cancel.
    is_opposed = (model.violation > MAX_MARGIN) & (last.forecast.force > MAX_FORCE)
    share = xp.where(is_opposed, 1 / last.forecast.force, 1.0)
    control = control._replace(damping=share * control.damping, expected=share * control.expected)
    curvature = Curvature(control.damping * model.in_x, xp.sqrt(control.damping) * model.of_peaks)
    posed = pose(plan, model, curvature, control)
    guess, has_guess = _guess(plan, model, posed, last)
    is_good = is_promising & has_guess & (control.lags == 0)
    found, is_newton = solve_qp(
        posed.qp,
        posed.curvature,
        model,
        control,
        guess,
        is_good,
        last.forecast.force,
        plan.is_minimax,
        plan.is_linear,
    )
    return read(plan, model, control, posed, found, curvature, is_newton), posed


def _guess(plan: Plan, model: Model, posed: Posed, last: Proposal) -> tuple[Duals, Array]:
    """The last duals for the rows as posed, and whether they are worth a Newton step."""
    is_touched, order = model.is_touched, np.arange(len(posed.norms))
    is_warm = xp.any((is_touched & model.rows.is_constraint)[: plan.new_cuts])
    multipliers = posed.scaled(last.duals.multipliers) + EPS * is_touched
    if plan.objective_tag is not None:
        # The objective's multipliers sum to one, so before there are any its newest cut has all.
        is_first = (order == plan.new_cuts - 1) & (last.iterations == 0)
        multipliers = xp.where(is_first, posed.scaled(1.0), multipliers)
    is_close = (order < plan.new_cuts) & (posed.qp.limits < _NEARLY_BINDING * model.violation)
    firmness = last.duals.firmness + BINDING * (is_touched | is_close)
    if plan.is_haar:
        # Enough close peaks are Remez's reference, even those that no cut handed a multiplier.
        is_reference = (xp.sum(is_close) >= plan.flat.size) & (last.iterations > 0)
        multipliers = multipliers + EPS * (is_reference & is_close)
        firmness = xp.where(is_reference & ~is_close, xp.minimum(firmness, 1.0), firmness)
    return Duals(multipliers, firmness), (last.iterations > 0) | is_warm


def pose_curvature(plan: Plan, model: Model, curvature: Curvature, control: Control) -> Curvature:
    dense = xp.plus_diagonal(curvature.dense, resistance(control, model.violation)) / model.rate
    roots = curvature.roots * xp.rsqrt(model.rate)
    if model.scaling.tangent is not None:
        dense = dense + model.scaling.normal
    if plan.objective_tag is None:
        return Curvature(dense, roots)
    return Curvature(xp.pad(dense, (0, 1)), xp.pad(roots, ((0, 0), (0, 1))))


def pose(plan: Plan, model: Model, curvature: Curvature, control: Control) -> Posed:
    """If cuts describe the objective, one more variable stands for its change."""
    rows, size, linear = model.rows, plan.flat.size, model.slope / model.rate
    if plan.objective_tag is not None:
        column = xp.where(rows.is_objective, -model.rate, 0.0)
        slopes = xp.concatenate([rows.slopes, column[:, None]], axis=1)
        rows = rows.with_slopes(slopes, xp.hypot(rows.norms, column))
        linear = xp.asarray(np.eye(size + 1)[size])
    norms = xp.where(rows.is_constraint | rows.is_objective, rows.norms, 0.0)
    inverse = xp.where(norms > 0, 1 / norms, 0.0)
    slacks = -rows.values * inverse
    # With no room for a margin, rounding alone could make the rows contradict each other.
    noise, has_room = rows.noise * inverse, control.margin > 0
    is_fixed = rows.is_constraint & ~plan.bound_rows & (rows.norms == 0)
    heights = rows.values / (ZERO_NOISES * rows.noise + 1 / HUGE)
    fixed_height = xp.max(xp.where(is_fixed, heights, -np.inf))
    if plan.flat.has_equalities:
        is_loose = control.target > _PINCH_ERROR * control.scale
        has_room &= ~(
            (xp.abs(fixed_height) < 1) & (is_loose | plan.flat.outline.has_pinches_stated)
        )
    inside = xp.maximum(control.margin, NOISE_MARGIN * noise)
    margins = xp.where(has_room, inside, control.margin - give_way(control, noise))
    margins = xp.where(rows.is_constraint, margins, 0.0)
    limits = xp.where(norms > 0, xp.minimum(slacks - margins, HUGE), HUGE)
    curvature = pose_curvature(plan, model, curvature, control)
    qp = QP(curvature.dense, linear, rows.directions, limits)
    return Posed(qp, curvature, norms, model.rate, margins, fixed_height)


def total_force(model: Model, multipliers: Array) -> Array:
    rows = model.rows
    return xp.vdot(xp.where(rows.is_constraint, multipliers, 0.0), rows.norms) / model.rate


def read(
    plan: Plan,
    model: Model,
    control: Control,
    posed: Posed,
    found: QPSolution,
    curvature: Curvature,
    is_newton: Array,
) -> Proposal:
    """The step in the problem's own terms, and what its multipliers show."""
    rows, (qp, _, norms, _, margins, fixed_height), size = model.rows, posed, plan.flat.size
    z, advances = model.scaling.along(found.x[:size]), qp.rows @ found.x
    slacks = qp.limits - advances
    duals = xp.where((qp.limits < HUGE) & (found.multipliers < HUGE), found.multipliers, 0.0)
    multipliers = posed.unscaled(duals)
    change = model.cost + model.slope @ z
    if plan.objective_tag is not None:
        change = xp.max(xp.where(rows.is_objective, rows.values + rows.changes(z), -np.inf))

    pushes = xp.where(rows.is_constraint, multipliers, 0.0)
    force, imbalance = total_force(model, multipliers), xp.linalg.norm(rows.combined(pushes))
    is_cut = rows.is_constraint & ~plan.bound_rows
    gave_way = xp.max(xp.where(is_cut & (margins > 0), -slacks / margins, 0.0))
    is_squeezed = (gave_way > 1 / 2) & (gave_way < _CRAMPED_MARGINS) & (force > _OPPOSED_FORCE)
    whole = model.restoration / model.scaling.units + z
    curving = curvature.along(z) / 2
    hidden = xp.vdot(multipliers[: len(model.hidden)], model.hidden)
    turn = model.in_x @ z + is_newton * (model.of_peaks @ z) @ model.of_peaks
    forecast = Forecast(
        change=change,
        curving=curving,
        excess=model.cost + xp.vdot(multipliers, rows.values),
        force=force,
        length=xp.linalg.norm(whole),
        rounding=xp.vdot(multipliers, rows.noise) + hidden,
        hidden=hidden,
        remainder=curving,
        is_newton=is_newton,
        is_settled=xp.linalg.norm(turn) <= _SETTLED * xp.maximum(model.rate, control.scale),
        is_cramped=(~is_newton & is_squeezed)
        | ((force > _CRAMPED_FORCE) & (model.violation < MAX_MARGIN)),
        is_stuck=fixed_height > -1,
        is_contradictory=(fixed_height > 1)
        | (xp.vdot(pushes, rows.values - rows.noise) > _FAR * (1 + model.violation) * imbalance),
        is_unopposed=~xp.any(rows.is_constraint & (_FAR * advances > xp.linalg.norm(z))),
    )

    # A row binds if its share of the multipliers is more than its share of the slacks.
    slacks = xp.maximum(slacks, 0.0) + EPS * control.target / model.rate
    logs = xp.where(norms > 0, xp.log(slacks + control.target / model.rate), 0.0)
    ratios = xp.exp(xp.sum(logs) / xp.maximum(xp.sum(norms > 0), 1)) / slacks
    firmness = xp.where(
        duals > 0, duals * size / xp.sum(duals) * ratios, xp.minimum(EPS * ratios, 1.0)
    )
    move = model.scaling.units * whole
    hessian = model.rate * qp.hessian[:size, :size]
    return Proposal(move, Duals(multipliers, firmness), forecast, hessian, found.iterations)
