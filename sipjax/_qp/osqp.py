"""The level method's subproblem, solved by jaxopt's BoxOSQP.

    minimize  pull |d|^2 / 2 + u   over   |center + d| <= 1,  u >= 0,  slopes @ d - u <= limits

With one step size for all rows, ADMM needs thousands of iterations here: rows that bind want a
long step, and the others hold it back. Scaling a row by s multiplies its step size by s^2, so the
rows are scaled anew for each iteration, up where they bind and down where they do not.
"""

import functools
import threading
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._run import staged

MAX_ITERATIONS = 200
_GROWTH = 10.0
"""The factor of a row's step size in one iteration. From 5 to 30, the count changes little."""
_PATIENCE = 25
"""The logarithm of that factor falls by this many iterations to a half, which breaks cycles."""
_SHORTEST = 1e-4
"""A row's least step size, as a share of that at which it is as stiff as the objective."""
_LONGEST = 1e3
"""With this step size, an error of a thousandth of the gap moves a multiplier across [0, 1]."""
_import_lock = threading.Lock()


class Projection(NamedTuple):
    """`multipliers` are those of the planes, and never negative."""

    step: Array
    multipliers: Array
    iterations: Array
    is_solved: Array


class _Iterate(NamedTuple):
    """x = (d, u). `inside` is ADMM's copy of rows @ x, which keeps to the limits."""

    x: Array
    inside: Array
    multipliers: Array
    step_sizes: Array
    iterations: Array
    is_solved: Array


@functools.cache
def _jaxopt() -> Any:
    """Loaded on first use: it is slow to import, and warns that it is unmaintained."""
    with _import_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt
    return jaxopt


@staged
def solve_osqp(slopes: Array, limits: Array, center: Array, pull: Array, tol: Array) -> Projection:
    """Start at d = 0. `slopes` and `limits` are in units of the level method's gap.

    It is solved when every row is met, and every binding row is tight, to `tol`, and the dual
    residual is worth at most the share `tol` of the value or of the length of d.
    """
    count, size = slopes.shape
    # The cube's rows get the same units, through the steepest plane along each axis.
    steepness = jnp.maximum(jnp.max(jnp.abs(slopes), axis=0), 1.0)
    on_step = jnp.concatenate([np.eye(size + 1, size) * steepness, slopes])
    rows = jnp.column_stack([on_step, np.where(np.arange(count + size + 1) < size, 0.0, -1.0)])
    lower = jnp.concatenate([steepness * (-1 - center), np.full(count + 1, -np.inf)])
    upper = jnp.concatenate([steepness * (1 - center), np.zeros(1), limits])
    hessian, linear = pull * np.diag(np.arange(size + 1) < size), np.eye(size + 1)[-1]
    balanced = pull / jnp.maximum(jnp.sum(on_step**2, axis=1), 1.0)

    def step(old: _Iterate) -> _Iterate:
        x, inside, multipliers = _admm_step(old, hessian, linear, rows, lower, upper)
        residual = hessian @ x + linear + multipliers @ rows
        value, slope = x @ hessian @ x / 2 + jnp.maximum(x[-1], 0.0), residual[:-1]
        is_stationary = (2 * jnp.sum(jnp.abs(slope)) <= tol * value) | (
            slope @ slope <= 2 * pull * tol**2 * value
        )
        error = jnp.maximum(jnp.max(jnp.abs(rows @ x - inside)), jnp.abs(residual[-1]))
        growth = _GROWTH ** (_PATIENCE / (_PATIENCE + old.iterations))
        binds = (inside == lower) | (inside == upper)
        step_sizes = old.step_sizes * jnp.where(binds, growth, 1 / growth)
        step_sizes = jnp.clip(step_sizes, _SHORTEST * balanced, _LONGEST)
        is_solved = is_stationary & (error <= tol)
        return _Iterate(x, inside, multipliers, step_sizes, old.iterations + 1, is_solved)

    # The guess is that the level can be reached, so that u >= 0 bears the whole price of u.
    on_price = np.eye(len(rows))[size]
    first = _Iterate(
        jnp.zeros(size + 1),
        jnp.clip(0.0, lower, upper),
        jnp.asarray(on_price),
        jnp.maximum(_GROWTH * balanced, on_price),
        jnp.int32(0),
        jnp.array(False),
    )
    last = lax.while_loop(lambda it: ~it.is_solved & (it.iterations < MAX_ITERATIONS), step, first)
    multipliers = jnp.maximum(last.multipliers[size + 1 :], 0.0)
    return Projection(last.x[:-1], multipliers, last.iterations, last.is_solved)


def _admm_step(
    old: _Iterate, hessian: Array, linear: Any, rows: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """One iteration of BoxOSQP on the scaled rows, with the origin at old.x to keep digits."""
    solver = _jaxopt().BoxOSQP(
        eq_qp_solve="lu",
        sigma=1e-12,
        momentum=1.0,
        rho_start=1.0,
        check_primal_dual_infeasability=False,
        implicit_diff=False,
    )
    scales, at = jnp.sqrt(old.step_sizes), rows @ old.x
    limits = scales * (lower - at), scales * (upper - at)
    data = (hessian, linear + hessian @ old.x), scales[:, None] * rows, limits
    origin = np.zeros(old.x.size)
    start = solver.init_params(origin, *data)._replace(
        primal=(origin, scales * (old.inside - at)), dual_eq=old.multipliers / scales
    )
    # In iteration 0 it would choose a step size of its own, and factorize again.
    found, _ = solver.update(start, solver.init_state(start, *data)._replace(iter_num=1), *data)
    move, inside = found.primal
    inside = jnp.where(
        inside <= limits[0], lower, jnp.where(inside >= limits[1], upper, at + inside / scales)
    )
    return old.x + move, inside, scales * found.dual_eq
