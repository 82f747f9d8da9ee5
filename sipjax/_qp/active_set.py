"""Solve a QP by one linear system, given a good guess of the rows that bind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._run import xp
from .interface import LARGE, QP, QPSolution

_MAX_GUESSES = 3
"""Past this many linear systems, the interior-point method is the quicker way."""

_EPS = float(np.finfo(float).eps)

_DUAL_SHIFT = 1e-14
"""Keeps the system regular where rows repeat, and changes nothing else beyond rounding."""


class _Guess(NamedTuple):
    """`weights` rank the rows to hold next; a row of weight zero is left free."""

    weights: Array
    solution: QPSolution
    is_solved: Array


def solve_active_set(
    qp: QP,
    weights: Array,
    length: Array,
    allowance: Callable[[Array], Array],
    may_retry: bool = True,
    ridge: Array | float = 0.0,
) -> tuple[QPSolution, Array]:
    """The solution with the rows of positive weight held, and whether it is the QP's.

    That needs multipliers that are not negative, and no row broken by more than its `allowance(x)`.
    `length` is a guess at the size of the solution, and the rows have length one. If it
    `may_retry`, a wrong guess is corrected. If not, there is one linear system, so at a large
    vertex the weights stand for the multipliers. A `ridge` on the Hessian keeps x from going far.
    """
    (count, size), most = qp.rows.shape, _MAX_GUESSES if may_retry else 1

    def attempt(old: _Guess) -> _Guess:
        chosen, is_held, held = _heaviest(qp.rows, old.weights)
        limits = xp.where(is_held, qp.limits[chosen], 0.0) / length

        def anywhere() -> Array:
            shifts = xp.where(is_held, -_DUAL_SHIFT / (1 + weights[chosen] ** 2), -1.0)
            hessian = length * xp.plus_diagonal(qp.hessian, ridge)
            return xp.solve_saddle(hessian, held, shifts, xp.concatenate([-qp.linear, limits]))

        def at_vertex() -> Array:
            step = xp.solve(held, limits)
            if not may_retry:
                return xp.concatenate([step, weights[chosen]])
            # The least multiplier can be 1 / n^3. So the ridge, as a trust region would, pulls
            # only on a long step.
            x = length * step
            slope = qp.linear + qp.hessian @ x + (x @ x > 1) * ridge * x
            return xp.concatenate([step, xp.solve(held.T, -slope)])

        step, own = xp.split(_by_shape(is_held, size, at_vertex, anywhere, 2 * size), [size])
        x = length * step
        excess = qp.rows @ x - qp.limits - allowance(x) - 4 * _EPS * xp.sqrt(x @ x)
        multipliers, iterations = xp.scatter(count, chosen, own), old.solution.iterations + 1
        is_pulling = ~(xp.min(own) >= -_DUAL_SHIFT)
        is_solved = (xp.max(excess) <= 0) & ~is_pulling
        solution = QPSolution(x, xp.maximum(multipliers, 0.0), iterations)
        if not may_retry:
            return _Guess(old.weights, solution, is_solved)
        known = qp, old.weights, multipliers, excess, chosen, is_held[-1], is_pulling
        corrected = xp.update_if(
            ~is_solved & (iterations < most), lambda: _correct(*known), old.weights
        )
        return _Guess(corrected, solution, is_solved)

    last = xp.while_loop(
        lambda guess: ~guess.is_solved & (guess.solution.iterations < most),
        attempt,
        _Guess(weights, QPSolution.none(qp), xp.array(False)),
    )
    return last.solution, last.is_solved


def _heaviest(rows: Array, weights: Array) -> tuple[Array, Array, Array]:
    """As many rows as can be held: their numbers, which have weight, and the matrix of those."""
    ranks, chosen = xp.top_k(weights, min(rows.shape))
    return chosen, ranks > 0, xp.where_rows(ranks > 0, rows[chosen], np.zeros(rows.shape[1]))


def _by_shape(is_held: Array, size: int, at_vertex: Any, anywhere: Any, length: int) -> Array:
    """At a vertex the rows alone fix x, which takes a quarter of the arithmetic."""
    if size <= LARGE or len(is_held) < size:
        return anywhere()
    found = xp.update_if(xp.all(is_held), at_vertex, xp.zeros(length))
    return xp.update_if(~xp.all(is_held), anywhere, found)


def _correct(
    qp: QP,
    weights: Array,
    multipliers: Array,
    excess: Array,
    chosen: Array,
    is_full: Array,
    is_pulling: Array,
) -> Array:
    """Free the rows of negative multiplier and hold the most broken: a primal-dual active-set step.

    A vertex has no room for another row, so there the dual simplex method exchanges one. A row of
    the guess that found no room comes first, if the multipliers show that it is missed.
    """
    order, worst = xp.arange(len(excess)), xp.argmax(excess)
    is_broken = ~(excess[worst] <= 0)
    spare = xp.where(multipliers == 0, weights, 0.0)
    missed = xp.argmax(xp.where(spare > 0, excess, -np.inf))

    def exchange() -> Array:
        entering = xp.where(is_pulling, missed, worst)
        own, change = multipliers[chosen], xp.solve(qp.rows[chosen].T, -qp.rows[entering])
        ratios = xp.where((change < 0) & (own > 0), own / -change, np.inf)
        leaving = xp.argmin(ratios)
        moved = xp.maximum(own + ratios[leaving] * change, _DUAL_SHIFT)
        moved = xp.where(xp.arange(len(own)) == leaving, 0.0, moved)
        ranked = xp.scatter(len(order), chosen, moved) + _DUAL_SHIFT**2 * spare
        return xp.where(order == entering, np.inf, ranked)

    corrected = xp.where((order == worst) & is_broken, np.inf, xp.maximum(multipliers, 0.0))
    if len(chosen) < len(qp.linear):
        return corrected
    may_exchange = is_full & xp.where(is_pulling, spare[missed] > 0, is_broken)
    return xp.update_if(may_exchange, exchange, corrected)
