"""Every catalogued problem is solved from zero, checked on a dense grid, and proved feasible."""

import jax
import numpy as np
import pytest
from dense import dense_violation

import sipjax as sip
from sipjax import problems


@pytest.mark.parametrize("name", problems.names())
def test_default_options_reach_the_known_value(name):
    example = problems.get(name)
    result = sip.solve(example.problem, np.zeros_like(example.x0))
    unit = max(1, abs(example.value))
    assert result.status == sip.Status.SOLVED
    assert abs(result.fun - example.value) <= 1e-8 * unit
    # The published values are good to about 1e-9.
    assert result.fun - 1e-8 * unit <= result.lower_bound <= example.value + 1e-9 * unit
    violation = dense_violation(example.problem, result.x)
    certificate = sip.certify(example.problem, result.x)
    assert certificate.proved, certificate.message
    assert violation <= certificate.upper_bound + 1e-12 * unit
    assert violation <= 0
    assert violation - 1e-10 * unit <= result.max_violation <= 0


def test_active_points_and_multipliers_of_the_smallest_bank():
    example = problems.bank("ar1", 4)
    result = sip.solve(example.problem, example.x0)
    a = [0.61210418041, -0.14940464940, 0.04585929155, -0.00857729541]
    np.testing.assert_allclose(result.x, a, atol=1e-6)
    np.testing.assert_allclose(result.active[0].points, [0.37301284046, 0.48261052087], atol=1e-6)
    np.testing.assert_allclose(result.active[0].multipliers, [0.03393214818, 0.93186457268], 1e-4)


@pytest.mark.parametrize("name", ["bank-ar1-14", "7.2-14", "surface"])
def test_a_start_near_the_solution_cuts_the_work(name):
    example = problems.get(name)
    cold = sip.solve(example.problem, np.zeros_like(example.x0))
    warm = sip.solve(example.problem, cold.x * (1 + 1e-7))
    assert warm.success
    assert warm.stats.steps <= 0.7 * cold.stats.steps
    assert warm.stats.qp_iterations < cold.stats.qp_iterations


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: problems.get("7.9"), "7.1-1"),
        (lambda: problems.example_7_2(2), "n must be"),
        (lambda: problems.example_7_4(5, 4), "k must be"),
        (lambda: problems.bank("ma1", 4), "process"),
    ],
)
def test_bad_sizes_and_names(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize("name", ["7.5-12-3", "surface"])
def test_the_compiled_solver_agrees(name):
    example = problems.get(name)
    at_once, compiled = (sip.solve(example.problem, example.x0, compile=c) for c in (False, True))
    assert compiled.success
    assert compiled.fun == pytest.approx(example.value, rel=1e-8, abs=1e-8)
    assert max(at_once.lower_bound, compiled.lower_bound) <= min(at_once.fun, compiled.fun)
    assert dense_violation(example.problem, compiled.x) <= 0
    kinds = [[(type(a), a.shape, a.dtype) for a in jax.tree.leaves(r)] for r in (at_once, compiled)]
    assert kinds[0] == kinds[1]
    assert isinstance(at_once.x, jax.Array)
