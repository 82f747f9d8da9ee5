"""A dense primal-dual interior-point method with Mehrotra's predictor and corrector.

It solves a softened program: row i may exceed its limit by `softness * multiplier[i]`. That
program always has a solution, so contradictory rows show as huge multipliers, which are their
Farkas certificate, and the normal equations stay bounded as the slacks vanish.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._run import xp
from .interface import QP, QPSolution

_MAX_ITERATIONS = 60


class _Iterate(NamedTuple):
    """`remaining` is the share of the first primal residual left, `imbalance` the dual residual."""

    x: Array
    slacks: Array
    multipliers: Array
    remaining: Array
    imbalance: Array
    iterations: Array


def solve_interior(
    qp: QP,
    start: QPSolution,
    tol: Array | float,
    *,
    scale: Array | float = 1.0,
    dual_tol: Array | float | None = None,
    relative_tol: Array | float = 0.0,
    softness: Array | float = 1e-13,
) -> QPSolution:
    """Reduce the duality gap to `tol` and the dual residual to `dual_tol`, which defaults to it.

    Both loosen in step if `relative_tol` times the value is more than `tol`. `scale` is a guess at
    the distance from x = 0 to the solution. Of the start, only the multipliers are used.
    """
    hessian, linear, rows, limits = qp
    count, size = rows.shape
    dual_tol = tol if dual_tol is None else dual_tol
    slacks = xp.maximum(limits, 0.0) + scale
    multipliers = (start.multipliers + size**-0.5) * scale / slacks
    first = _Iterate(xp.zeros(size), slacks, multipliers, xp.ones(()), xp.ones(()), xp.int32(0))

    def step(old: _Iterate) -> _Iterate:
        x, s, y = old[:3]
        dual = hessian @ x + linear + y @ rows
        primal = rows @ x + s - limits - softness * y
        damping = 1 / (s + softness * y)
        normal = hessian + xp.weighted_gram(rows, y * damping)
        # Inflating the diagonal by its own rounding error keeps the factorization alive.
        inflation = 2e-16 * np.sqrt(size + count)
        factor = xp.cholesky(normal * (1 + inflation * xp.eye(size)))

        def newton(change: Array) -> tuple[Array, Array, Array, Array]:
            """The step that changes s * y by `change`, and the inverse of its longest length."""
            push = damping * (y * primal + change)
            dx = _solve_factored(factor, -dual - push @ rows)
            moved = rows @ dx
            dy = push + y * damping * moved
            ds = softness * dy - primal - moved
            return dx, ds, dy, xp.max(xp.maximum(-ds / s, -dy / y))

        _, ds, dy, blocking = newton(-s * y)
        length = 1 / xp.maximum(blocking, 1.0)
        centering = (1 - length) ** 2 * xp.sqrt(1 - length)
        second_order = xp.minimum(1.0, 4 * length) * ds * dy
        dx, ds, dy, blocking = newton(centering * (s @ y) / count - s * y - second_order)
        length = 1 / xp.maximum(blocking / xp.clip(1 - centering, 0.99, 0.9999), 1.0)
        left_over = (1 - length) * dual - length * inflation * xp.diag(normal) * dx
        fine = xp.isfinite(blocking)
        return _Iterate(
            xp.where(fine, x + length * dx, x),
            xp.where(fine, s + length * ds, s),
            xp.where(fine, y + length * dy, y),
            xp.where(fine, old.remaining * (1 - length), xp.nan),
            xp.sqrt(left_over @ left_over),
            old.iterations + 1,
        )

    def is_open(it: _Iterate) -> Array:
        gap = it.slacks @ it.multipliers + it.remaining * (scale + xp.sqrt(it.x @ it.x))
        loosening = xp.maximum(1.0, relative_tol * xp.abs(linear @ it.x) / tol)
        is_unbalanced = (it.imbalance > loosening * dual_tol) & (gap > 1e-8 * tol)
        return ((gap > loosening * tol) | is_unbalanced) & (it.iterations < _MAX_ITERATIONS)

    last = xp.while_loop(is_open, step, first)
    return QPSolution(last.x, last.multipliers, last.iterations)


def _solve_factored(factor: Array, right: Array) -> Array:
    return xp.solve_lower(factor, xp.solve_lower(factor, right), transposed=True)
