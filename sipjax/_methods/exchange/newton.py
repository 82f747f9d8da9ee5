"""Solve one step's QP: by Newton's method if its active set is known, or else from the interior."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from ..._qp.active_set import solve_active_set
from ..._qp.interface import HUGE, QP, QPSolution
from ..._qp.interior import solve_interior
from ..._run import xp
from .bound import REACH
from .control import FREEDOM, MAX_FORCE, Control
from .cuts import EPS
from .model import Curvature, Model
from .pool import Duals
from .scaling import gram_factor, is_well_posed

_INEXACT, _FIRST_INEXACT = 1e-2, 0.15
"""A QP is solved to this share of the reduction that it predicts. The first of a minimax problem
need only make the peaks alternate."""

_NEWTON_EXCESS = 0.3
"""A Newton step may break an older cut by this share of the violation that it removes."""

_REMEZ_EXCESS = 30.0
"""The same at a vertex of peaks. Its value is a lower bound, and rises however rough the step."""

_DRIFT = 3.0
"""In units: how far a step may wander where the objective is level."""

_FIRST_FORCE = 10.0
"""An interior method that starts from larger multipliers is slow to shed them."""

_FIRST_SLACK, _STALE = 0.3, 1e-4
"""Its first slacks are this share of the distance to go. The last step's reduction may overstate
that, so a violation replaces it, down to the second share."""

_SOFTNESS = 0.02
"""The share of the margin by which a row may give way."""


def solve_qp(
    qp: QP,
    curvature: Curvature,
    model: Model,
    control: Control,
    guess: Duals,
    is_good: Array,
    force: Array,
    peaks: int = 0,
) -> tuple[QPSolution, Array]:
    """The solution, and whether Newton's step gave it. That is tried if the guess `is_good`.

    `curvature` stands for the QP's Hessian. For a linear minimax problem, `peaks` says how many of
    the first rows are the center's.
    """
    # A vertex needs no Hessian, and most steps of a minimax problem are to one.
    hessian = curvature.matrix if peaks else functools.partial(xp.asarray, curvature.matrix())

    def newton() -> tuple[QPSolution, Array]:
        return solve_newton(qp, hessian, model, control, guess, peaks)

    def interior() -> QPSolution:
        whole = qp._replace(hessian=hessian())
        return _interior(whole, curvature, model, control, guess, force, peaks > 0)

    tried, is_newton = xp.update_if(is_good, newton, (QPSolution.none(qp), xp.array(False)))
    found = xp.update_if(~is_newton, interior, tried)
    iterations = found.iterations + xp.where(is_newton, 0, tried.iterations)
    return found._replace(iterations=iterations), is_newton


def _drift(control: Control) -> Array:
    return xp.where(control.is_free, FREEDOM * _DRIFT, _DRIFT)


def solve_newton(
    qp: QP,
    curving: Callable[[], Array],
    model: Model,
    control: Control,
    guess: Duals,
    peaks: int,
    may_retry: bool = True,
) -> tuple[QPSolution, Array]:
    """The step on the rows that bind in the `guess`, and whether it solves the QP.

    `curving()` is the Hessian. Unless it `may_retry`, it solves one linear system.
    """
    room = xp.maximum(model.violation, control.margin)
    in_z = np.arange(len(qp.linear)) < len(model.slope)
    at_stake = xp.sum(guess.multipliers) * model.violation + control.target / model.rate
    # Where the objective is level, this keeps the step from following rounding errors.
    ridge = _INEXACT * at_stake / _drift(control) ** 2
    weights = xp.where(guess.firmness > 1, guess.multipliers, 0.0)

    def solve(hessian: Array, weights: Array, excess: Any) -> tuple[QPSolution, Array]:
        held = qp._replace(hessian=xp.plus_diagonal(hessian, ridge * in_z))
        return solve_active_set(held, weights, at_stake, excess * room, may_retry)

    if not peaks or model.scaling.tangent is not None:
        return solve(curving(), weights, _NEWTON_EXCESS)

    # An inexact QP cannot tell that a light peak binds. So if the peaks make up a vertex, all are
    # held first, as in Remez's method. Curvature cannot move a vertex, only spoil its multipliers.
    is_peak = (np.arange(len(weights)) < peaks) & (qp.limits < HUGE)
    least = xp.min(xp.where(weights > 0, weights, 1.0))
    filled = xp.where(is_peak & (weights == 0), least, weights)
    at_vertex = filled, xp.where(is_peak, _NEWTON_EXCESS, _REMEZ_EXCESS)
    as_guessed = weights, xp.full(len(weights), _NEWTON_EXCESS)

    def attempt(last: tuple[Array, QPSolution, Array]) -> tuple[Array, QPSolution, Array]:
        hessian = xp.update_if(last[0] > 0, curving, xp.zeros(qp.hessian.shape))
        found, is_solved = solve(hessian, *xp.select(last[0] == 0, at_vertex, as_guessed))
        found = found._replace(iterations=last[1].iterations + found.iterations)
        return last[0] + 1, found, is_solved

    turn = xp.where(xp.sum(filled > 0) >= len(in_z), 0, 1)
    first = turn, QPSolution.none(qp), xp.array(False)
    end = 2 if may_retry else turn + 1
    return xp.while_loop(lambda last: (last[0] < end) & ~last[2], attempt, first)[1:]


def _interior(
    qp: QP,
    curvature: Curvature,
    model: Model,
    control: Control,
    guess: Duals,
    force: Array,
    may_fit: bool,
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
    # Rows that lie beyond any step would hide the directions that the others hardly see.
    near = xp.where(is_first, scale, _DRIFT) if may_fit else _DRIFT
    weights *= (near / (xp.maximum(qp.limits, 0.0) + near)) ** 2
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

    def whiten() -> tuple[QP, Array, Array, Array]:
        basis = xp.solve_lower(factor, np.eye(len(factor))).T
        whitened = QP(curvature.matrix(basis), qp.linear @ basis, qp.rows @ basis, qp.limits)
        return whitened, basis, basis[:size].T @ basis[:size], -origin @ factor

    unchanged = qp, np.eye(len(factor)), np.diag(np.arange(len(factor)) < size) * 1.0, -origin
    posed, basis, metric, anchor = xp.update_if(~is_well_posed(factor), whiten, unchanged)
    # With no margin, a steep row must hold to rounding, however loose the objective's target is.
    give = _SOFTNESS * xp.where(control.margin > 0, control.margin, EPS)
    found = solve_interior(
        posed,
        QPSolution(xp.zeros(len(factor)), xp.minimum(guess.multipliers, _FIRST_FORCE), xp.int32(0)),
        control.accuracy / model.rate,
        scale=scale,
        prior=len(factor) / xp.maximum(xp.sum(is_used), len(factor)),
        relative_tol=inexact,
        allowance=inexact * violation + give,
        softness=give / xp.clip(force, 1.0, MAX_FORCE),
        metric=metric / _drift(control) ** 2,
        anchor=anchor,
        # A short step can be right with rough multipliers, and the lower bound cannot.
        reach=(control.lags > 0) * REACH,
    )
    return found._replace(x=origin + basis @ found.x)
