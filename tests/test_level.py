"""The level bundle method and the BoxOSQP back end, against SciPy."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import linprog, nnls

from sipjax._methods.thesis.level import Planes, minimize_on_cube
from sipjax._methods.thesis.subproblems import Subproblems

pytestmark = pytest.mark.usefixtures("at_once")

SIZE, KAPPA = 5, 0.7


def polyhedral_function(seed):
    """Planes whose maximum is the function, and its minimum on the cube."""
    rng = np.random.default_rng(seed)
    slopes, offsets = rng.normal(size=(60, SIZE)), 0.3 * rng.normal(size=60)
    slopes[:, 0] += seed % 2 * 4  # Odd seeds put the minimizer on a face.
    rows = np.column_stack([slopes, -np.ones(60)])
    bounds = [(-1, 1)] * SIZE + [(None, None)]
    return Planes(offsets, slopes), linprog(np.eye(SIZE + 1)[-1], rows, -offsets, bounds=bounds).fun


@pytest.mark.parametrize("back_end", ["jaxopt", "interior"])
@pytest.mark.parametrize("error", [0.0, 1e-3, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_theorem_3_7_holds_with_an_inexact_oracle(back_end, error, seed):
    pieces, minimum = polyhedral_function(seed)
    accuracy, calls = 1e-4, []

    def worst_oracle(z):
        """The lowest piece that is allowed."""
        calls.append(z)
        values = pieces.at(z)
        piece = np.argmin(np.where(values >= values.max() - error, values, np.inf))
        return values[piece], pieces.take([piece])

    found = minimize_on_cube(
        worst_oracle,
        *worst_oracle(np.zeros(SIZE)),
        Subproblems(back_end, SIZE),
        accuracy=accuracy,
        kappa=KAPPA,
        max_steps=200,
    )
    assert found.upper - found.lower <= accuracy
    assert found.lower <= minimum + 1e-12
    assert found.upper - minimum <= accuracy + error  # (3.7)
    assert pieces.at(found.z).max() - minimum <= accuracy + 2 * error  # (3.8)
    lipschitz, diameter = np.linalg.norm(pieces.slopes, axis=1).max(), 2 * np.sqrt(SIZE)
    assert len(calls) <= 1 + (diameter * lipschitz / accuracy) ** 2 / (KAPPA**2 * (1 - KAPPA**2))
    assert np.abs(calls).max() <= 1


def test_the_cap_returns_the_best_point_and_a_valid_bound():
    pieces, minimum = polyhedral_function(0)

    def oracle(z):
        return pieces.at(z).max(), pieces.take([pieces.at(z).argmax()])

    start, solver = oracle(np.zeros(SIZE)), Subproblems("interior", SIZE)
    found = minimize_on_cube(oracle, *start, solver, accuracy=1e-9, kappa=KAPPA, max_steps=3)
    assert solver.qps == 3
    assert found.lower <= minimum <= found.upper == pieces.at(found.z).max() <= start[0]


@pytest.mark.parametrize("seed", range(5))
def test_box_osqp_projects_onto_a_cone(seed):
    rng = np.random.default_rng(seed)
    rows, point = rng.normal(size=(12, 6)) + np.eye(6)[0], 3 * rng.normal(size=6)
    rows[-1] = rows[0]
    x, multipliers = Subproblems("jaxopt", 6).solve(1.0, -point, rows, np.zeros(12), 0 * point, 40)
    # By Moreau's decomposition, the rest is the projection onto the cone that the rows span.
    np.testing.assert_allclose(x, point - nnls(rows.T, point)[0] @ rows, atol=1e-6)
    np.testing.assert_allclose(multipliers @ rows, point - x, atol=1e-5)
    assert multipliers.min() >= 0


def test_jaxopt_is_loaded_late_and_in_silence():
    script = (
        "import sys, warnings, sipjax._methods.thesis, sipjax._qp.osqp as osqp;"
        "assert 'jaxopt' not in sys.modules;"
        "warnings.simplefilter('error'); osqp._jaxopt()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
