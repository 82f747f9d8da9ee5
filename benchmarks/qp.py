"""The interior-point QP solver beside qpax, on nearly linear programs with a known solution."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import qpax

from sipjax._qp.interface import QP, QPSolution
from sipjax._qp.interior import solve_interior

from .measure import header, ms, row, warm_seconds


def planted(size, count, rng):
    """The first `size` rows bind at x."""
    rows = rng.normal(size=(count, size)) / np.sqrt(size)
    x, binds = rng.normal(size=size) / np.sqrt(size), np.arange(count) < size
    linear = -1e-6 * x - (binds * rng.uniform(0.1, 1, count)) @ rows
    limits = rows @ x + ~binds * rng.uniform(0, 1, count) ** 2
    return jax.tree.map(jnp.asarray, QP(1e-6 * np.eye(size), linear, rows, limits)), x


@jax.jit
def ours(qp):
    start = QPSolution(jnp.zeros_like(qp.linear), jnp.zeros_like(qp.limits), 0)
    return solve_interior(qp, start, 1e-10).x


@jax.jit
def theirs(qp):
    no_equalities = jnp.zeros((0, qp.linear.size)), jnp.zeros(0)
    return qpax.solve_qp(*qp[:2], *no_equalities, *qp[2:], solver_tol=1e-10)[0]


def main():
    header("variables", "rows", "solver", "median (ms)", "median error", "worst error")
    for size, count in ((6, 46), (14, 86), (50, 266)):
        cases = [planted(size, count, np.random.default_rng(seed)) for seed in range(10)]
        for name, solver in (("sipjax", ours), ("qpax", theirs)):
            times = [warm_seconds(functools.partial(solver, qp), 0.02) for qp, _ in cases]
            errors = [np.abs(solver(qp) - x).max() for qp, x in cases]
            row(
                size,
                count,
                name,
                ms(np.median(times)),
                f"{np.median(errors):.0e}",
                f"{np.max(errors):.0e}",
            )


if __name__ == "__main__":
    main()
