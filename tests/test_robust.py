"""Robust linear and quadratic programs agree with their counterparts, derived by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sipjax as sip

FEW_STEPS = 30


def program(size, is_ball, radius=0.5):
    rng = np.random.default_rng(size)
    cost, centers = rng.normal(size=size), rng.normal(size=(5, size))
    sets = [sip.Ball(a, radius) if is_ball else sip.Box(a - radius, a + radius) for a in centers]
    rows = [sip.ForAll(each, lambda x, t: t @ x - 1) for each in sets]
    return sip.Problem(lambda x: cost @ x, rows, bounds=(-1, 1)), cost, centers


def split_program(cost, centers, radius=0.5):
    """With x as the difference of two nonnegative parts, the rows over boxes are linear."""
    rows = np.hstack([centers + radius, radius - centers])
    return optimize.linprog(np.append(cost, -cost), rows, np.ones(5), bounds=(0, 1))


@pytest.mark.parametrize("size", [10, 30, 200])
def test_a_linear_program_over_balls(size):
    problem, cost, centers = program(size, is_ball=True)
    result = sip.solve(problem, np.zeros(size), certify=True)
    cones = {
        "type": "ineq",
        "fun": lambda x: 1 - centers @ x - 0.5 * np.linalg.norm(x),
        "jac": lambda x: -centers - 0.5 * x / np.linalg.norm(x),
    }
    expected = optimize.minimize(
        lambda x: (cost @ x, cost),
        -cost / 99,
        jac=True,
        bounds=[(-1, 1)] * size,
        constraints=cones,
        tol=1e-11,
    )
    assert result.success
    assert result.certificate.proved
    assert result.stats.steps < FEW_STEPS
    assert result.fun == pytest.approx(expected.fun, rel=1e-7)


@pytest.mark.parametrize("size", [10, 40, 200])
def test_a_linear_program_over_boxes(size):
    problem, cost, centers = program(size, is_ball=False)
    result, expected = (
        sip.solve(problem, np.zeros(size), certify=True),
        split_program(cost, centers),
    )
    assert result.success
    assert result.certificate.proved
    assert result.stats.steps < FEW_STEPS
    assert result.lower_bound <= expected.fun <= result.fun <= expected.fun * (1 - 1e-8)
    multipliers = [active.multipliers.sum() for active in result.active]
    np.testing.assert_allclose(multipliers, -expected.ineqlin.marginals, atol=1e-6)


@pytest.mark.parametrize("is_ball", [True, False])
def test_compiled_code_solves_the_counterpart_too(is_ball):
    problem = program(40, is_ball)[0]
    at_once, compiled = (sip.solve(problem, np.zeros(40), compile=flag) for flag in (False, True))
    assert compiled.success
    assert compiled.stats.steps < FEW_STEPS
    assert compiled.fun == pytest.approx(float(at_once.fun), rel=1e-8)


def test_the_solution_stays_on_its_kinks_as_the_boxes_grow():
    _, cost, centers = program(20, is_ball=False)
    slope = jax.jacfwd(lambda r: sip.solve(program(20, False, r)[0], np.zeros(20)).x)(0.5)
    low, high = (split_program(cost, centers, 0.5 + step).x for step in (-1e-5, 1e-5))
    change = (high - low) / 2e-5
    assert np.sum(low[:20] + low[20:] == 0) > 3
    np.testing.assert_allclose(slope, change[:20] - change[20:], atol=1e-6)


def test_projections_onto_the_polar_sets_and_their_derivatives():
    """On the plane of x[0] = 0, the rest of x is shrunk onto a ball or clipped to a half-space."""
    target = np.array([1.0, 3, -2, 0.1, 4, 1])

    def nearest(radius, index_set):
        rows = [
            sip.ForAll(index_set, lambda x, t: t @ x - 1 / radius),
            sip.Equality(lambda x: x[0]),
        ]
        return sip.solve(sip.Problem(lambda x: jnp.sum((x - target) ** 2), rows), np.ones(6)).x

    unit = np.append(0, target[1:]) / np.linalg.norm(target[1:])
    x, slope = jax.jvp(lambda r: nearest(r, sip.Ball(np.zeros(6), 1)), (2.0,), (1.0,))
    np.testing.assert_allclose([x, slope], [unit / 2, -unit / 4], atol=1e-5)
    x, slope = jax.jvp(lambda r: nearest(r, sip.Simplex(6)), (2.0,), (1.0,))
    expected = [[0, 0.5, -2, 0.1, 0.5, 0.5], [0, -0.25, 0, 0, -0.25, -0.25]]
    np.testing.assert_allclose([x, slope], expected, atol=1e-6)


def test_a_robust_fit_with_a_maximum_of_terms_and_plain_rows():
    rng = np.random.default_rng(0)
    data, y = rng.normal(size=(12, 6)), rng.normal(size=12)
    errors = sip.ForAll(
        sip.Box(-0.1, np.full(6, 0.1)), lambda x, t: abs((data + t) @ x[1:] - y) - x[0]
    )
    problem = sip.Problem(lambda x: x[0], [errors, sip.Inequality(lambda x: x[1:3] - 0.01)])
    result = sip.solve(problem, np.zeros(7))
    sides = np.vstack([data, -data])
    rows = np.hstack([-np.ones((24, 1)), sides + 0.1, 0.1 - sides])
    limits = [(0, None), (0, 0.01), (0, 0.01), *[(0, None)] * 10]
    expected = optimize.linprog(np.eye(13)[0], rows, np.append(y, -y), bounds=limits)
    assert result.success
    assert result.fun == pytest.approx(expected.fun, abs=1e-8)


@pytest.mark.parametrize(
    ("objective", "level", "status"),
    [
        (jnp.sum, -1, sip.Status.INFEASIBLE),
        (lambda x: -x[4], 1, sip.Status.UNBOUNDED),
        (lambda x: x[4] ** 2 - x[:4] @ x[:4] - x[0], 1, sip.Status.NONCONVEX),
    ],
)
def test_what_is_no_cone_program_with_a_solution_gets_the_usual_status(objective, level, status):
    row = sip.ForAll(sip.Ball(np.zeros(4), 1), lambda x, t: t @ x[:4] - level)
    assert sip.solve(sip.Problem(objective, [row]), np.zeros(5)).status == status


def test_a_sweep_mixes_both_methods():
    def make(p):
        row = sip.ForAll(sip.Box(-1, np.ones(4)), lambda x, t: t @ x - p)
        return sip.Problem(lambda x: -x @ np.arange(4.0), [row])

    results = sip.sweep(make, np.array([2.0, -1.0]), np.zeros(4), compile=False)
    assert list(results.status) == [sip.Status.SOLVED, sip.Status.INFEASIBLE]
    assert results.fun[0] == pytest.approx(-6, rel=1e-8)
