"""The quadratic program of one step, solved by Newton's method if the active set is known."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._qp.active_set import solve_active_set
from ..._qp.interface import QP, QPSolution
from ..._qp.interior import solve_interior
from ..._run import xp
from .control import MAX_FORCE, MAX_MARGIN, Control, Forecast
from .cuts import EPS, HUGE, ROUNDING
from .model import TOUCHING, Model
from .plan import Plan
from .pool import Duals
from .scaling import gram_factor, is_well_posed

_INEXACT, _FIRST_INEXACT = 1e-2, 0.15
"""A QP is solved to this share of the reduction that it predicts. The first of a minimax problem
need only make the peaks alternate."""

_NEWTON_EXCESS = 0.3
"""A Newton step may break an older cut by this share of the violation that it removes."""

_REMEZ_EXCESS = 30.0
"""The same at a vertex of peaks. Its value is a lower bound, and rises however rough the step."""

_NOISE_MARGIN = 2.0
"""Constraints are tightened by at least this many rounding errors."""

_SOFTNESS = 0.02
"""The share of the margin by which a row may give way, and of the way to a bound that is left."""

_DRIFT = 3.0
"""In units: how far a step may wander where the objective is level."""

_FAR = 1e7
"""Constraints contradict each other if no point within this many units meets them."""

_CRAMPED_FORCE, _CRAMPED_MARGINS = 1e6, 10.0
"""Without a strictly feasible point, multipliers grow past the first, or rows give way by up to
the second. More than that is no lack of room, but a contradiction."""

_FIRST_FORCE = 10.0
"""An interior method that starts from larger multipliers is slow to shed them."""

_FIRST_SLACK, _STALE = 0.3, 1e-4
"""Its first slacks are this share of the distance to go. The last step's reduction may overstate
that, so a violation replaces it, down to the second share."""

_BARE_EVERY = 4
"""Bounds that fall short. An LP comes last, since one with few active rows may be unbounded."""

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
    """`qp` has rows of length one, which had these `norms`, and an objective in units of `rate`."""

    qp: QP
    norms: Array
    margins: Array


def solve_subproblem(
    plan: Plan, model: Model, control: Control, last: Proposal, is_serious: Array
) -> Proposal:
    """`last.duals` guess the active set. After a null step, that guess is known to be wrong."""
    if plan.is_linear:
        # Without curvature or a trust region, the multipliers are a lower bound as they stand.
        bare = control._replace(damping=xp.zeros(()), radius=xp.array(np.inf), expected=model.rate)
        control = xp.select(control.lags % _BARE_EVERY == _BARE_EVERY - 1, bare, control)
    hessian = control.damping * (model.in_x + model.of_peaks)
    posed = pose(plan, model, hessian, control)
    guess, has_guess = _guess(plan, model, posed, last)
    is_good = is_serious & has_guess & (control.lags == 0)
    peaks = plan.new_cuts if plan.is_minimax else 0
    # A bound may have no margin to give, and a step that is clipped to it leaves the equalities.
    margins = xp.where(plan.bound_rows, posed.margins, control.margin)
    found, is_newton = solve_qp(
        posed.qp, model, control, guess, is_good, last.forecast.force, peaks, margins
    )
    return read(plan, model, control, posed, found, hessian, is_newton)


def _guess(plan: Plan, model: Model, posed: Posed, last: Proposal) -> tuple[Duals, Array]:
    """The last duals for the rows as posed, and whether they are worth a Newton step."""
    order, is_first = np.arange(len(posed.norms)), last.iterations == 0
    # A warm start holds what it touches.
    is_touched = is_first & (model.violation < TOUCHING) & (posed.qp.limits < TOUCHING)
    is_added = is_touched & ((order < plan.new_cuts) | plan.bound_rows)
    has_guess = ~is_first | xp.any((is_touched & model.rows.is_constraint)[: plan.new_cuts])
    if plan.objective_tag is not None and plan.parts[-1].is_curved:
        # The curvature is that at the center, and would lead an older cut of the objective astray.
        is_added |= order == plan.new_cuts - 1
    multipliers = last.duals.multipliers * posed.norms / model.rate
    return Duals(multipliers + EPS * is_added, last.duals.firmness + 2 * is_added), has_guess


def solve_qp(
    qp: QP,
    model: Model,
    control: Control,
    guess: Duals,
    is_good: Array,
    force: Array,
    peaks: int = 0,
    margins: Array | None = None,
) -> tuple[QPSolution, Array]:
    """The solution, and whether Newton's step gave it. That is tried if the guess `is_good`.

    For a linear minimax problem, `peaks` says how many of the first rows are the center's.
    `margins` are those of the rows, where they are not all the control's.
    """
    room = xp.maximum(model.violation, control.margin if margins is None else margins)
    untried = QPSolution.none(qp), xp.array(False)
    tried, is_newton = xp.update_if(
        is_good, lambda: _newton(qp, model, control, guess, peaks, room), untried
    )
    found = xp.update_if(
        ~is_newton, lambda: _interior(qp, model, control, guess, force, peaks > 0), tried
    )
    iterations = found.iterations + xp.where(is_newton, 0, tried.iterations)
    return found._replace(iterations=iterations), is_newton


def pose(plan: Plan, model: Model, hessian: Array, control: Control) -> Posed:
    """If cuts describe the objective, one more variable stands for its change."""
    rows, size, tangent = model.rows, plan.flat.size, model.scaling.tangent
    slopes, norms, linear = rows.slopes, rows.norms, model.slope / model.rate
    # The trust region enters as in Levenberg and Marquardt's method.
    hessian = (hessian + control.expected / control.radius**2 * np.eye(size)) / model.rate
    if tangent is not None:
        hessian = hessian + (np.eye(size) - tangent)
    # Raising the diagonal by its rounding error keeps the matrix positive in any coordinates.
    hessian = hessian * (1 + size * ROUNDING * np.eye(size))
    if plan.objective_tag is not None:
        column = xp.where(rows.is_objective, -model.rate, 0.0)
        slopes, norms = xp.concatenate([slopes, column[:, None]], axis=1), xp.hypot(norms, column)
        linear, hessian = xp.asarray(np.eye(size + 1)[size]), xp.pad(hessian, (0, 1))
    norms = xp.where(rows.is_constraint | rows.is_objective, norms, 0.0)
    inverse = xp.where(norms > 0, 1 / norms, 0.0)
    slacks = -rows.values * inverse
    # With no room for a margin, rounding alone could make the rows contradict each other.
    noise = _NOISE_MARGIN * rows.noise * inverse
    margins = xp.where(control.margin > 0, xp.maximum(control.margin, noise), -noise)
    margins = xp.where(rows.is_constraint, margins, 0.0)
    if plan.is_curved:
        # A function may be steep at a bound, or undefined, so steps go only most of the way.
        margins = xp.where(
            plan.bound_rows, xp.maximum(xp.minimum(_SOFTNESS * slacks, margins), 0.0), margins
        )
    limits = xp.where(norms > 0, xp.minimum(slacks - margins, HUGE), HUGE)
    return Posed(QP(hessian, linear, slopes * inverse[:, None], limits), norms, margins)


def _newton(
    qp: QP, model: Model, control: Control, guess: Duals, peaks: int, room: Array
) -> tuple[QPSolution, Array]:
    in_z = np.arange(len(qp.linear)) < len(model.slope)
    at_stake = xp.sum(guess.multipliers) * model.violation + control.target / model.rate
    # Where the objective is level, this keeps the step from following rounding errors.
    ridge = _INEXACT * at_stake / _DRIFT**2
    weights = xp.where(guess.firmness > 1, guess.multipliers, 0.0)

    def solve(hessian: Array, weights: Array, excess: Any) -> tuple[QPSolution, Array]:
        found, is_solved = solve_active_set(
            qp._replace(hessian=hessian + ridge * np.diag(in_z)),
            weights,
            at_stake,
            excess * room,
        )
        gain = xp.abs(qp.linear @ found.x) + at_stake
        return found, is_solved & (ridge * (in_z @ found.x**2) < _NEWTON_EXCESS * gain)

    if not peaks or model.scaling.tangent is not None:
        return solve(qp.hessian, weights, _NEWTON_EXCESS)

    # An inexact QP cannot tell that a light peak binds. So if the peaks make up a vertex, all are
    # held first, as in Remez's method. Curvature cannot move a vertex, only spoil its multipliers.
    is_peak, lowest = (np.arange(len(weights)) < peaks) & (qp.limits < HUGE), xp.min(qp.limits)
    heights = 1 / (1 + (qp.limits - lowest) / (xp.abs(lowest) + control.margin + 1 / HUGE))
    least = xp.min(xp.where(weights > 0, weights, 1.0))
    filled = xp.where(is_peak & (weights == 0), least * heights, weights)
    at_vertex = 0 * qp.hessian, filled, xp.where(is_peak, _NEWTON_EXCESS, _REMEZ_EXCESS)
    as_guessed = qp.hessian, weights, xp.full(len(weights), _NEWTON_EXCESS)

    def attempt(last: tuple[Array, QPSolution, Array]) -> tuple[Array, QPSolution, Array]:
        found, is_solved = solve(*xp.select(last[0] == 0, at_vertex, as_guessed))
        found = found._replace(iterations=last[1].iterations + found.iterations)
        return last[0] + 1, found, is_solved

    turn = xp.where(xp.sum(filled > 0) >= len(in_z), 0, 1)
    first = turn, QPSolution.none(qp), xp.array(False)
    return xp.while_loop(lambda last: (last[0] < 2) & ~last[2], attempt, first)[1:]


def _interior(
    qp: QP, model: Model, control: Control, guess: Duals, force: Array, may_fit: bool
) -> QPSolution:
    """In coordinates that make the normal equations well posed, if these do not.

    If it `may_fit`, a first QP starts from the least-squares fit of its rows, as a minimax problem
    classically does.
    """
    size, count, violation = len(model.slope), len(qp.limits), model.violation
    is_used, is_first = qp.limits < HUGE, ~xp.any(guess.multipliers > EPS)
    scale = _FIRST_SLACK * xp.maximum(violation, control.expected / model.rate)
    scale = xp.where(is_first | (violation == 0), scale, xp.clip(violation, _STALE * scale, scale))
    weights = xp.clip(guess.firmness * guess.multipliers, 1.0, MAX_FORCE) * is_used * size / count
    if may_fit:
        weights *= xp.where(is_first, (scale / (xp.maximum(qp.limits, 0.0) + scale)) ** 2, 1.0)
    factor, origin = gram_factor(qp.rows, weights, qp.hessian), xp.zeros(len(qp.linear))
    inexact = xp.where(is_first, _FIRST_INEXACT, _INEXACT) if may_fit else _INEXACT
    if may_fit:
        fit = xp.solve_factored(factor, (weights * qp.limits) @ qp.rows)
        limits = qp.limits - qp.rows @ fit
        left = -xp.min(limits)
        fitted = fit, qp.linear + qp.hessian @ fit, limits, left, _FIRST_SLACK * left
        origin, linear, limits, violation, scale = xp.select(
            is_first & (left > 0) & (left < violation / 2),
            fitted,
            (origin, qp.linear, qp.limits, violation, scale),
        )
        qp = qp._replace(linear=linear, limits=limits)

    def whiten() -> tuple[QP, Array, Array]:
        basis = xp.solve_lower(factor, np.eye(len(factor))).T
        whitened = QP(basis.T @ qp.hessian @ basis, qp.linear @ basis, qp.rows @ basis, qp.limits)
        return whitened, basis, origin @ factor

    posed, basis, shift = xp.update_if(
        ~is_well_posed(factor), whiten, (qp, np.eye(len(factor)), origin)
    )
    give = _SOFTNESS * xp.where(
        control.margin > 0, control.margin, EPS**0.5 * control.target / model.rate
    )
    found = solve_interior(
        posed,
        QPSolution(xp.zeros(len(factor)), xp.minimum(guess.multipliers, _FIRST_FORCE), xp.int32(0)),
        control.accuracy / model.rate,
        scale=scale,
        prior=len(factor) / xp.maximum(xp.sum(is_used), len(factor)),
        relative_tol=inexact,
        allowance=inexact * violation + give,
        softness=give / xp.clip(force, 1.0, MAX_FORCE),
        metric=basis[:size].T @ basis[:size] / _DRIFT**2,
        anchor=-shift,
    )
    return found._replace(x=origin + basis @ found.x)


def read(
    plan: Plan,
    model: Model,
    control: Control,
    posed: Posed,
    found: QPSolution,
    hessian: Array,
    is_newton: Array,
) -> Proposal:
    """The step in the problem's own terms, and what its multipliers show."""
    rows, (qp, norms, margins), size = model.rows, posed, plan.flat.size
    z, slacks = model.scaling.along(found.x[:size]), qp.limits - qp.rows @ found.x
    duals = xp.where((norms > 0) & (found.multipliers < HUGE), found.multipliers, 0.0)
    multipliers, moved = xp.where(norms > 0, model.rate * duals / norms, 0.0), rows.slopes @ z
    change = model.cost + model.slope @ z
    if plan.objective_tag is not None:
        change = xp.max(xp.where(rows.is_objective, rows.values + moved, -np.inf))

    pushes = xp.where(rows.is_constraint, multipliers, 0.0)
    force, imbalance = pushes @ rows.norms / model.rate, xp.linalg.norm(pushes @ rows.slopes)
    is_cut = rows.is_constraint & ~plan.bound_rows
    stuck = xp.where(is_cut & (norms == 0), rows.values / (4 * rows.noise + 1 / HUGE), -np.inf)
    gave_way = xp.max(xp.where(is_cut & (margins > 0), -slacks / margins, 0.0))
    whole = model.restoration / model.scaling.units + z
    forecast = Forecast(
        change=change,
        curving=z @ hessian @ z / 2,
        excess=model.cost + multipliers @ rows.values,
        force=force,
        length=xp.linalg.norm(whole),
        rounding=multipliers @ rows.noise,
        is_newton=is_newton,
        is_settled=xp.linalg.norm(model.in_x @ z)
        <= _SETTLED * xp.maximum(model.rate, control.scale),
        is_cramped=(~is_newton & (gave_way > 1 / 2) & (gave_way < _CRAMPED_MARGINS))
        | ((force > _CRAMPED_FORCE) & (model.violation < MAX_MARGIN)),
        is_stuck=xp.max(stuck) > -1,
        is_contradictory=(xp.max(stuck) > 1)
        | (pushes @ (rows.values - rows.noise) > _FAR * (1 + model.violation) * imbalance),
        is_unopposed=~xp.any(rows.is_constraint & (_FAR * moved > xp.linalg.norm(z) * rows.norms)),
    )

    # A row binds if its share of the multipliers is more than its share of the slacks.
    slacks = xp.maximum(slacks, 0.0) + EPS * control.target / model.rate
    logs = xp.where(norms > 0, xp.log(slacks + control.target / model.rate), 0.0)
    ratios = xp.exp(xp.sum(logs) / xp.maximum(xp.sum(norms > 0), 1)) / slacks
    firmness = xp.where(
        duals > 0, duals * size / xp.sum(duals) * ratios, xp.minimum(EPS * ratios, 1.0)
    )
    move = model.scaling.units * whole
    return Proposal(
        move, Duals(multipliers, firmness), forecast, model.in_x + model.of_peaks, found.iterations
    )
