"""The interior-point solver against planted solutions and contradictory rows."""

import jax
import numpy as np
import pytest

from sipjax._qp.interface import QP, QPSolution
from sipjax._qp.interior import solve_interior

SIZE, COUNT = 8, 40
solve = jax.jit(
    lambda qp: solve_interior(qp, QPSolution(np.zeros(SIZE), np.zeros(COUNT), 0), 1e-11)
)


@pytest.mark.parametrize(("curvature", "binding"), [(1.0, 0), (1.0, 3), (1e-9, SIZE), (0.0, SIZE)])
@pytest.mark.parametrize("seed", range(3))
def test_planted_solution(seed, curvature, binding):
    rng = np.random.default_rng(seed)
    rows, x, root = (
        rng.normal(size=(COUNT, SIZE)),
        rng.normal(size=SIZE),
        rng.normal(size=(20, SIZE)),
    )
    hessian, binds = curvature * root.T @ root / 20, np.arange(COUNT) < binding
    multipliers = binds * rng.uniform(0.1, 1, COUNT)
    limits = rows @ x + ~binds * rng.uniform(0.1, 1, COUNT)
    found = solve(QP(hessian, -hessian @ x - multipliers @ rows, rows, limits))
    np.testing.assert_allclose(found.x, x, atol=1e-8)
    np.testing.assert_allclose(found.multipliers, multipliers, atol=1e-7)


def test_contradictory_rows_give_a_farkas_certificate():
    rows, limits = np.zeros((COUNT, SIZE)), np.ones(COUNT)
    rows[0, 0], rows[1, 0], limits[:2] = 1, -1, -1
    weights = np.asarray(solve(QP(np.eye(SIZE), np.ones(SIZE), rows, limits)).multipliers)
    np.testing.assert_allclose(weights[:2] / weights.sum(), 0.5, atol=1e-8)


def test_a_start_with_a_tiny_gap_is_no_solution_until_its_multipliers_balance():
    qp = QP(np.zeros((2, 2)), np.array([1.0, 2]), -np.eye(2), np.zeros(2))
    start = QPSolution(np.zeros(2), np.zeros(2), 0)
    found = solve_interior(qp, start, 1e-10, scale=1e-12, relative_tol=1e-2)
    np.testing.assert_allclose(found.multipliers, [1, 2], rtol=2e-2)
