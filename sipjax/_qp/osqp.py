"""jaxopt's BoxOSQP as a QPSolver: a short run of ADMM, then a polish on the active set.

ADMM comes near the solution quickly and needs thousands of iterations for further digits. The
polish gets them from a few Newton steps on the augmented Lagrangian.
"""

import functools
import threading
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from .._run import staged
from .interface import QP, QPSolution

_ADMM_ITERATIONS = 50
_ADMM_TOL = 1e-4
_MAX_POLISH_STEPS = 100
_import_lock = threading.Lock()


@functools.cache
def _jaxopt() -> Any:
    """Loaded on first use: it is slow to import, and warns that it is unmaintained."""
    with _import_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt
    return jaxopt


@staged
def solve_osqp(qp: QP, start: QPSolution, tol: Array | float) -> QPSolution:
    """Solve a feasible QP whose Hessian is positive definite, starting from `start`."""
    solver = _jaxopt().BoxOSQP(
        eq_qp_solve="lu",
        stepsize_updates_frequency=25,
        check_primal_dual_infeasability=False,
        implicit_diff=False,
    )
    data = (qp.hessian, qp.linear), qp.rows, (jnp.full_like(qp.limits, -jnp.inf), qp.limits)
    guess = solver.init_params(start.x, *data)._replace(dual_eq=start.multipliers)
    # `run` would compile the iteration twice.
    found, state = lax.while_loop(
        lambda step: (step[1].error > _ADMM_TOL) & (step[1].iter_num < _ADMM_ITERATIONS),
        lambda step: tuple(solver.update(*step, *data)),
        (guess, solver.init_state(guess, *data)),
    )
    x, multipliers = found.primal[0], jnp.maximum(found.dual_eq, 0.0)
    # Its step-size rule divides by |rows @ x|, which can be zero.
    failed = ~jnp.isfinite(jnp.sum(x) + jnp.sum(multipliers))
    rough = QPSolution(
        jnp.where(failed, start.x, x),
        jnp.where(failed, start.multipliers, multipliers),
        jnp.asarray(state.iter_num, jnp.int32),
    )
    return _polish(qp, rough, tol)


class _Polish(NamedTuple):
    x: Array
    multipliers: Array
    error: Array
    steps: Array


def _polish(qp: QP, rough: QPSolution, tol: Array | float) -> QPSolution:
    """The method of multipliers. Each Newton step solves for one guess of the active set."""
    hessian, linear, rows, limits = qp
    penalty = 1e9 * jnp.min(jnp.diag(hessian))

    def step(old: _Polish) -> _Polish:
        forces = old.multipliers + penalty * (rows @ old.x - limits)
        active, slope = forces > 0, hessian @ old.x + linear
        factor = cho_factor(hessian + penalty * (rows.T * active) @ rows)
        move = -cho_solve(factor, slope + jnp.maximum(forces, 0.0) @ rows)
        rates = rows @ move

        # Along the move the derivative is piecewise linear, so its root lies between two kinks.
        kinks = jnp.clip(-forces / (penalty * jnp.where(rates == 0, 1.0, rates)), 0.0, 1.0)
        lengths = jnp.concatenate([jnp.array([0.0, 1.0]), kinks])
        along = jnp.maximum(forces + penalty * lengths[:, None] * rates, 0.0) @ rates
        along += move @ slope + lengths * (move @ hessian @ move)
        left = jnp.argmax(jnp.where(along < 0, lengths, -1.0))
        right = jnp.argmin(jnp.where(along >= 0, lengths, 2.0))
        share = along[left] / jnp.minimum(along[left] - along[right], -1e-300)
        root = lengths[left] + share * (lengths[right] - lengths[left])
        length = jnp.where(along[1] <= 0, 1.0, jnp.where(along[0] < 0, root, 0.0))

        pushed = jnp.maximum(forces + penalty * length * rates, 0.0)
        settled = jnp.all((forces + penalty * rates > 0) == active) | (length == 0)
        error = jnp.max(jnp.abs(pushed - old.multipliers)) / penalty
        return _Polish(
            old.x + length * move,
            jnp.where(settled | (old.steps == _MAX_POLISH_STEPS - 1), pushed, old.multipliers),
            jnp.where(settled, error, jnp.inf),
            old.steps + 1,
        )

    first = _Polish(rough.x, rough.multipliers, jnp.array(jnp.inf), jnp.int32(0))
    last = lax.while_loop(lambda p: (p.error > tol) & (p.steps < _MAX_POLISH_STEPS), step, first)
    return QPSolution(last.x, last.multipliers, rough.iterations + last.steps)
