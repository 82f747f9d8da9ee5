"""Solve a QP by one linear system, given a good guess of the rows that bind."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._run import xp
from .interface import QP, QPSolution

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
    qp: QP, weights: Array, length: Array, allowance: Array
) -> tuple[QPSolution, Array]:
    """The solution with the rows of positive weight held, and whether it is the QP's.

    That needs multipliers that are not negative, and no row broken by more than `allowance`. A
    wrong guess is corrected as in the primal-dual active-set method. `length` is a guess at the
    size of the solution, and the rows have length one.
    """
    hessian, linear, rows, limits = qp
    count, size = rows.shape
    slots, order = min(count, size), np.arange(count)

    def attempt(old: _Guess) -> _Guess:
        ranks, chosen = xp.top_k(xp.asarray(old.weights, np.float32), slots)
        is_held = ranks > 0
        held = xp.where(is_held[:, None], rows[chosen], 0.0)
        corner = xp.diag(xp.where(is_held, -_DUAL_SHIFT / (1 + weights[chosen] ** 2), -1.0))
        system = xp.block([[length * hessian, held.T], [held, corner]])
        right = xp.concatenate([-linear, xp.where(is_held, limits[chosen], 0.0) / length])
        found = xp.solve(system, right)
        x, multipliers = length * found[:size], xp.scatter(count, chosen, found[size:])
        excess = rows @ x - limits - allowance - 4 * _EPS * (xp.abs(rows) @ xp.abs(x))
        worst = xp.argmax(excess)
        is_solved = (excess[worst] <= 0) & (xp.min(multipliers) >= -_DUAL_SHIFT)
        multipliers = xp.maximum(multipliers, 0.0)
        return _Guess(
            xp.where((order == worst) & (excess > 0), np.inf, multipliers),
            QPSolution(x, multipliers, old.solution.iterations + 1),
            is_solved,
        )

    nothing = QPSolution(xp.zeros(size), xp.zeros(count), xp.int32(0))
    last = xp.while_loop(
        lambda guess: ~guess.is_solved & (guess.solution.iterations < _MAX_GUESSES),
        attempt,
        _Guess(weights, nothing, xp.array(False)),
    )
    return last.solution, last.is_solved
