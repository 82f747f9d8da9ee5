"""The level bundle method and the BoxOSQP back end, against SciPy."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import linprog, nnls

from sipjax._methods.thesis.level import QP_TOL, Planes, Rules, Trial, TunedRules, minimize_on_cube
from sipjax._methods.thesis.subproblems import Subproblems
from sipjax._qp import osqp
from sipjax._run import running
from sipjax._run.cache import CACHE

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


def oracle_of(pieces, error, calls):
    def worst_oracle(z):
        """The lowest piece that is allowed."""
        calls.append(z)
        values = pieces.at(z)
        piece = np.argmin(np.where(values >= values.max() - error, values, np.inf))
        return Trial(z, values[piece], pieces.take([piece]))

    return worst_oracle


@pytest.mark.parametrize("rules", [Rules, TunedRules])
@pytest.mark.parametrize("back_end", ["jaxopt", "interior"])
@pytest.mark.parametrize("error", [0.0, 1e-3, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_theorem_3_7_holds_with_an_inexact_oracle(rules, back_end, error, seed):
    pieces, _ = function = polyhedral_function(seed)
    # The tuned rules leave early only for a value below 0, so the minimum is put at 1.
    pieces, minimum = pieces._replace(offsets=pieces.offsets - function[1] + 1), 1.0
    accuracy, calls, solver = 1e-4, [], Subproblems(back_end, SIZE)
    oracle = oracle_of(pieces, error, calls)
    start = oracle(np.zeros(SIZE))
    found = minimize_on_cube(oracle, start, rules(solver, accuracy, KAPPA), 200)
    assert found.is_closed and found.upper - found.lower <= accuracy
    assert found.lower <= minimum + 1e-12
    assert found.upper - minimum <= accuracy + error  # (3.7)
    assert pieces.at(found.z).max() - minimum <= accuracy + 2 * error  # (3.8)
    # The theorem allows 1e11 calls. In practice a level method gains a factor e in n of them.
    assert len(calls) <= SIZE * np.log((start.value - start.planes.floor()) / accuracy)
    assert solver.unfinished == 0


def test_the_tuned_rules_leave_a_box_early():
    pieces, minimum = polyhedral_function(1)
    first = pieces.offsets.max()
    oracle = oracle_of(pieces._replace(offsets=pieces.offsets - first), 0.0, [])
    rules = TunedRules(Subproblems("interior", SIZE), 1e-9, KAPPA)
    found = minimize_on_cube(oracle, oracle(np.zeros(SIZE)), rules, 200)
    assert 1e-3 < found.upper - found.lower <= -found.upper / 2
    assert found.lower <= minimum - first + 1e-12


def test_the_cap_returns_the_best_point_and_a_valid_bound():
    pieces, minimum = polyhedral_function(0)
    calls, rules = [], Rules(Subproblems("interior", SIZE), 1e-9, KAPPA)
    oracle = oracle_of(pieces, 0.0, calls)
    found = minimize_on_cube(oracle, oracle(np.zeros(SIZE)), rules, 6)
    assert not found.is_closed and len(calls) + rules.solver.lps == 1 + 6
    assert -np.inf < found.lower <= minimum < found.upper
    assert found.upper == pieces.at(found.z).max() == min(pieces.at(z).max() for z in calls)


@pytest.mark.parametrize("back_end", ["jaxopt", "interior"])
@pytest.mark.parametrize("seed", range(4))
def test_step_s4_solves_the_lp(back_end, seed):
    pieces = polyhedral_function(seed)[0].take(slice(20))
    rows, bounds = np.column_stack([pieces.slopes, -np.ones(20)]), [(-1, 1)] * SIZE + [(None, None)]
    least = linprog(np.eye(SIZE + 1)[-1], rows, -pieces.offsets, bounds=bounds).fun
    rules = Rules(Subproblems(back_end, SIZE), 0.0, KAPPA)
    step = rules.step(np.zeros(SIZE), pieces, least + 0.1, least - 0.9)
    assert step.is_empty and step.z is None
    assert least - 1e-3 <= step.bound <= least + 1e-12


def cone(seed, steepness):
    """Rows, a point, and its projection onto the cone where the rows are not positive."""
    rng = np.random.default_rng(seed)
    rows, point = rng.normal(size=(12, 6)) + np.eye(6)[0], rng.uniform(-0.4, 0.4, 6)
    rows[-1], point[0] = rows[0], 0.4
    # By Moreau's decomposition, the rest is the projection onto the cone that the rows span.
    return steepness * rows, point, point - nnls(rows.T, point)[0] @ rows


@pytest.mark.parametrize("steepness", [1e2, 1e4, 1e6])
@pytest.mark.parametrize("seed", range(5))
def test_box_osqp_projects_onto_a_cone(seed, steepness):
    rows, point, nearest = cone(seed, steepness)
    solver = Subproblems("jaxopt", 6)
    z, weights = solver.project(point, rows, np.zeros(12), QP_TOL)
    assert solver.unfinished == 0 and solver.iterations < 40
    assert np.max(rows @ z) <= 2 * QP_TOL
    length, normal = np.linalg.norm(point - nearest), weights @ rows
    assert np.linalg.norm(z - nearest) <= 2 * QP_TOL * length
    np.testing.assert_allclose(
        normal / np.linalg.norm(normal), (point - nearest) / length, atol=0.02
    )


def test_nothing_stands_in_for_jaxopt(monkeypatch):
    """With its step disabled, no progress is made, and the count says so."""
    monkeypatch.setattr(osqp._jaxopt().BoxOSQP, "update", lambda _, *given: given[:2])
    rows, point, _ = cone(0, 1e2)
    solver = Subproblems("jaxopt", 6)
    CACHE.clear()
    try:
        with running(False):
            z, _ = solver.project(point, rows, np.zeros(12), QP_TOL)
    finally:
        CACHE.clear()
    np.testing.assert_array_equal(z, point)
    assert (solver.unfinished, solver.iterations) == (1, osqp.MAX_ITERATIONS)


def test_jaxopt_is_loaded_late_and_in_silence():
    script = (
        "import sys, warnings, sipjax._methods.thesis, sipjax._qp.osqp as osqp;"
        "assert 'jaxopt' not in sys.modules;"
        "warnings.simplefilter('error'); osqp._jaxopt()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
