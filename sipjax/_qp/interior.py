"""A dense primal-dual interior-point method with Mehrotra's predictor and corrector.

It solves a softened program: row i may exceed its limit by `softness * multiplier[i]`. That
program always has a solution, so contradictory rows show as huge multipliers, which are their
Farkas certificate, and the normal equations stay bounded as the slacks vanish.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .interface import QP, QPSolution

_MAX_ITERATIONS = 60
_SMALL_PRODUCT = 8_000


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
    slacks = jnp.maximum(limits, 0.0) + scale
    multipliers = (start.multipliers + size**-0.5) * scale / slacks
    first = _Iterate(jnp.zeros(size), slacks, multipliers, jnp.ones(()), jnp.ones(()), jnp.int32(0))

    def step(old: _Iterate) -> _Iterate:
        x, s, y = old[:3]
        dual = hessian @ x + linear + y @ rows
        primal = rows @ x + s - limits - softness * y
        damping = 1 / (s + softness * y)
        normal = hessian + _weighted_gram(rows, y * damping)
        # Inflating the diagonal by its own rounding error keeps the factorization alive.
        inflation = 2e-16 * np.sqrt(size + count)
        factor = lax.linalg.cholesky(
            normal * (1 + inflation * jnp.eye(size)), symmetrize_input=False
        )

        def newton(change: Array) -> tuple[Array, Array, Array, Array]:
            """The step that changes s * y by `change`, and the inverse of its longest length."""
            push = damping * (y * primal + change)
            dx = _solve_factored(factor, -dual - push @ rows)
            moved = rows @ dx
            dy = push + y * damping * moved
            ds = softness * dy - primal - moved
            return dx, ds, dy, jnp.max(jnp.maximum(-ds / s, -dy / y))

        _, ds, dy, blocking = newton(-s * y)
        length = 1 / jnp.maximum(blocking, 1.0)
        centering = (1 - length) ** 2 * jnp.sqrt(1 - length)
        second_order = jnp.minimum(1.0, 4 * length) * ds * dy
        dx, ds, dy, blocking = newton(centering * (s @ y) / count - s * y - second_order)
        length = 1 / jnp.maximum(blocking / jnp.clip(1 - centering, 0.99, 0.9999), 1.0)
        left_over = (1 - length) * dual - length * inflation * jnp.diag(normal) * dx
        fine = jnp.isfinite(blocking)
        return _Iterate(
            jnp.where(fine, x + length * dx, x),
            jnp.where(fine, s + length * ds, s),
            jnp.where(fine, y + length * dy, y),
            jnp.where(fine, old.remaining * (1 - length), jnp.nan),
            jnp.sqrt(left_over @ left_over),
            old.iterations + 1,
        )

    def is_open(it: _Iterate) -> Array:
        gap = it.slacks @ it.multipliers + it.remaining * (scale + jnp.sqrt(it.x @ it.x))
        loosening = jnp.maximum(1.0, relative_tol * jnp.abs(linear @ it.x) / tol)
        is_unbalanced = (it.imbalance > loosening * dual_tol) & (gap > 1e-8 * tol)
        return ((gap > loosening * tol) | is_unbalanced) & (it.iterations < _MAX_ITERATIONS)

    last = lax.while_loop(is_open, step, first)
    return QPSolution(last.x, last.multipliers, last.iterations)


def _weighted_gram(rows: Array, weights: Array) -> Array:
    """A small product is quicker as a loop than as a call to the threaded matrix library."""
    if rows.size * rows.shape[1] <= _SMALL_PRODUCT:
        return jnp.sum((weights[:, None] * rows)[:, :, None] * rows[:, None, :], axis=0)
    return (rows.T * weights) @ rows


def _solve_factored(factor: Array, right: Array) -> Array:
    half = lax.linalg.triangular_solve(factor, right, left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)
