"""Solve one step's QP: by Newton's method if its active set is known, or else from the interior."""

import numpy as np
from jax import Array

from ..._qp.active_set import solve_active_set
from ..._qp.interface import HUGE, QP, QPSolution
from ..._qp.interior import solve_interior
from ..._run import xp
from .control import FREEDOM, LAST_GAIN, MAX_FORCE, MAX_MARGIN, Control, price
from .cuts import EPS
from .leftover import REACH
from .model import Curvature, Model, rounding_of
from .pool import Duals
from .scaling import gram_factor, is_well_posed

_INEXACT, _FIRST_INEXACT = 1e-2, 0.1
"""A QP is solved to this share of the reduction that it predicts. The first of a minimax problem
need only make the peaks alternate."""

_DEVIATIONS = 3.0
"""A band of little weight has as little of the multipliers, and its peaks alternate only once the
gap is that small. The least weight is taken to lie this many standard deviations down, in logs."""

_MOST_RELIEF = 1e3
"""Either way from the mean. A fit squares its weights, and wider ones would leave it no digits."""

_LEAST_EXCESS, _MOST_EXCESS = 0.3, 30.0
"""A Newton step may break a row by the first share of the violation that it removes. A peak that
moves also rises, which the next iteration mends, so older cuts get up to the second share more."""

_DRIFT, _LATER_DRIFT = 3.0, 0.1
"""In units: how far a step may wander where the objective is level. An interior method goes all
that way, and nothing in a linear problem calls it back, so its later QPs get the second share."""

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
    is_minimax: bool = False,
    is_linear: bool = False,
) -> tuple[QPSolution, Array]:
    """The solution, and whether Newton's step gave it. That is tried if the guess `is_good`.

    `curvature` stands for the QP's Hessian.
    """
    tried, is_newton = xp.update_if(
        is_good,
        lambda: solve_newton(qp, curvature, model, control, guess, is_minimax),
        (QPSolution.none(qp), xp.array(False)),
    )
    found = xp.update_if(
        ~is_newton,
        lambda: _interior(qp, curvature, model, control, guess, force, is_minimax, is_linear),
        tried,
    )
    iterations = found.iterations + xp.where(is_newton, 0, tried.iterations)
    return found._replace(iterations=iterations), is_newton


def _drift(control: Control) -> Array:
    return xp.where(control.is_free, FREEDOM * _DRIFT, _DRIFT)


def solve_newton(
    qp: QP,
    curvature: Curvature,
    model: Model,
    control: Control,
    guess: Duals,
    is_minimax: bool,
    may_retry: bool = True,
) -> tuple[QPSolution, Array]:
    """The step on the rows that bind in the `guess`, and whether it solves the QP.

    Unless it `may_retry`, it solves one linear system.
    """
    weights, size = xp.where(guess.firmness > 1, guess.multipliers, 0.0), len(model.slope)
    at_stake = xp.sum(guess.multipliers) * model.violation + control.target / model.rate
    # Most steps of a minimax problem are to a vertex, as in Remez's method. Curvature cannot move
    # a vertex, only spoil its multipliers.
    may_be_vertex = is_minimax and model.scaling.tangent is None
    is_curved = xp.sum(weights > 0) < size if may_be_vertex else True
    hessian = xp.either(is_curved, curvature.matrix, lambda: xp.zeros(qp.hessian.shape))
    # Where the objective is level, this keeps the step from following rounding errors.
    ridge = _INEXACT * at_stake / _drift(control) ** 2 * (np.arange(len(hessian)) < size)
    room = xp.maximum(model.violation, control.margin)
    is_older = np.arange(len(weights)) >= sum(len(own.spans) for own in model.bends)

    def allowance(z: Array) -> Array:
        for_rise = xp.minimum(2 * model.rise(z, weights), _MOST_EXCESS * room)
        return _LEAST_EXCESS * room + is_older * for_rise

    held = qp._replace(hessian=hessian)
    found, is_solved = solve_active_set(held, weights, at_stake, allowance, may_retry, ridge)
    # A step that the Hessian's rounding holds back would creep. The whole QP gets new coordinates.
    blur = rounding_of(hessian) @ found.x**2
    return found, is_solved & (blur <= curvature.along(found.x) + control.target / model.rate)


def _reliefs(qp: QP, is_used: Array) -> Array:
    """How fast a larger bound on the error loosens each row, over the geometric mean of that.

    Rows of length one have lost the error's weights, and these are their inverses. They are 1 for
    a row that the objective leaves alone, and for all if it tightens any, so is no such bound.
    """
    rates = xp.where(is_used, -(qp.rows @ qp.linear), 0.0)
    logs = xp.where(rates > 0, xp.log(rates), 0.0)
    reliefs = xp.exp(logs - xp.sum(logs) / xp.sum(rates > 0))
    reliefs = xp.clip(reliefs, 1 / _MOST_RELIEF, _MOST_RELIEF)
    return xp.where((rates > 0) & (xp.min(rates) >= 0), reliefs, 1.0)


def _interior(
    qp: QP,
    curvature: Curvature,
    model: Model,
    control: Control,
    guess: Duals,
    force: Array,
    may_fit: bool,
    is_linear: bool,
) -> QPSolution:
    """In coordinates that make the normal equations well posed, if these do not.

    If it `may_fit`, a first QP starts from the least-squares fit of its rows, as a minimax problem
    classically does.
    """
    qp = qp._replace(hessian=curvature.matrix())
    size, count, violation = len(model.slope), len(qp.limits), model.violation
    is_used, is_first = qp.limits < HUGE, ~xp.any(guess.multipliers > EPS)
    scale = _FIRST_SLACK * xp.maximum(violation, control.expected / model.rate)
    scale = xp.where(is_first | (violation == 0), scale, xp.clip(violation, _STALE * scale, scale))
    # With its curvature damped, a QP's solution is far beyond the last step. A start that is too
    # close to the boundary would jam on the way.
    scale = xp.where(control.damping < 1, xp.maximum(scale, MAX_MARGIN), scale)
    weights = xp.clip(guess.firmness * guess.multipliers, 1.0, MAX_FORCE) * is_used * size / count
    near, inexact, reliefs = _DRIFT, _INEXACT, 1.0
    if may_fit:
        reliefs = xp.where(is_first, _reliefs(qp, is_used), 1.0)
        deviation = xp.sqrt(xp.sum(xp.log(reliefs) ** 2) / xp.sum(is_used))
        first = scale, _FIRST_INEXACT * xp.exp(-_DEVIATIONS * deviation)
        near, inexact = xp.select(is_first, first, (near, inexact))
    # Rows that lie beyond any step would hide the directions that the others hardly see.
    weights *= (near / (xp.maximum(qp.limits, 0.0) + near * reliefs)) ** 2
    factor, origin = gram_factor(qp.rows, weights, qp.hessian), xp.zeros(len(qp.linear))
    if may_fit:
        fit = xp.solve_factored(factor, (weights * qp.limits) @ qp.rows)
        limits = qp.limits - qp.rows @ fit
        left, slack = -xp.min(limits), -_FIRST_SLACK * xp.min(limits / reliefs)
        fitted = fit, qp.linear + qp.hessian @ fit, limits, left, slack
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
    drift = _drift(control) * xp.where(is_linear & ~is_first, _LATER_DRIFT, 1.0)
    is_last = control.expected - control.target < LAST_GAIN * control.target
    found = solve_interior(
        posed,
        QPSolution(xp.zeros(len(factor)), xp.minimum(guess.multipliers, _FIRST_FORCE), xp.int32(0)),
        control.accuracy / model.rate,
        scale=scale,
        row_scales=reliefs,
        prior=len(factor) / xp.maximum(xp.sum(is_used), len(factor)),
        relative_tol=inexact,
        allowance=inexact * violation + give,
        softness=give / price(force),
        metric=metric / drift**2,
        anchor=anchor,
        # A short step can be right with rough multipliers. The answer and its bound cannot.
        reach=((control.lags > 0) | is_last) * REACH,
    )
    return found._replace(x=origin + basis @ found.x)
