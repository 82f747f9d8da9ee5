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


@pytest.mark.parametrize("seed", range(4))
def test_multipliers_far_larger_than_the_start_do_not_jam(seed):
    """The least x on an ill-conditioned system, written as two rows for each equation."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, SIZE)))[0] for n in (COUNT, SIZE))
    matrix = left * np.logspace(0, -4, SIZE) @ right
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    x = np.linalg.lstsq(matrix, rng.normal(size=COUNT))[0]
    rows, binds = np.r_[matrix, -matrix], np.arange(COUNT) < SIZE
    multipliers = np.linalg.solve(matrix[binds].T, -x)
    slacks = np.where(
        [binds, binds] & (np.outer([1, -1], np.resize(multipliers, COUNT)) > 0), 0, 0.1
    )
    qp = QP(np.eye(SIZE), np.zeros(SIZE), rows, rows @ x + slacks.ravel())
    start = QPSolution(np.zeros(SIZE), np.zeros(2 * COUNT), 0)
    found = solve_interior(qp, start, 1e-10 * x @ x, softness=1e-20)
    assert found.iterations < 40
    np.testing.assert_allclose(found.x, x, atol=1e-6 * np.linalg.norm(x))
