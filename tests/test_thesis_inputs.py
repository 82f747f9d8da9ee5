"""The barrier and proximal methods give a right answer or a clear reason for every input."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import sipjax as sip
from sipjax import Equality, ForAll, Inequality, Problem, Status

UNIT = sip.Interval(0, 1)
DENSE = np.linspace(0, 1, 100_001)
both = pytest.mark.parametrize("method", ["barrier", "proximal"])


def assert_solved(result, value):
    gap = 1e-4 * max(1, abs(value))
    assert result.success, result.message
    assert result.fun - gap <= result.lower_bound <= value + 1e-9 * abs(value)
    assert abs(result.fun - value) <= gap


def cost(x, costs, factor, unit, frequency):
    return costs @ (unit * x)


def above(x, t, costs, factor, unit, frequency):
    return factor * (jnp.tan(t) * jnp.cos(frequency * t) - jnp.polyval((unit * x)[::-1], t))


ABOVE = Problem(cost, [ForAll(UNIT, above)])
MOMENTS, TFI2 = np.array([1, 1 / 2, 1 / 3]), 0.6490420933


@both
@pytest.mark.parametrize(
    ("weight", "factor", "unit", "start"),
    [
        *[(scale, 1, 1, 0) for scale in (1e-6, 1e6)],
        *[(1, scale, 1, 0) for scale in (1e-6, 1e6)],
        *[(1, 1, [1e-6, 1, 1e6], 0), (1, 1, 1, -1e8), (1, 1, 1, 1e8)],
    ],
)
def test_scaling_and_far_starts(method, weight, factor, unit, start):
    unit = np.ones(3) * unit
    args = weight * MOMENTS, float(factor), unit, 0.0
    result = sip.solve(ABOVE, np.full(3, float(start)), args=args, method=method)
    assert_solved(result, weight * TFI2)
    assert result.fun / weight - TFI2 < 1e-3
    for x in result.history.x:
        assert np.all(np.polyval((unit * x)[::-1], DENSE) > np.tan(DENSE))


@pytest.mark.parametrize("seed", range(6))
def test_random_linear_problems_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    costs = rng.uniform(0.1, 1, 3) @ np.vander(rng.uniform(size=3), increasing=True)
    frequency, t = rng.uniform(0, 20), DENSE[::25]
    floor = np.tan(t) * np.cos(frequency * t)
    gridded = linprog(costs, -np.vander(t, 3, increasing=True), -floor, bounds=(None, None)).fun
    args, method = (costs, 1.0, np.ones(3), frequency), ("barrier", "proximal")[seed % 2]
    result = sip.solve(ABOVE, 10 * rng.normal(size=3), args=args, method=method)
    assert result.success
    assert gridded <= result.fun <= gridded + 1e-4 * max(1, abs(gridded))
    assert np.all(np.polyval(result.x[::-1], DENSE) > np.tan(DENSE) * np.cos(frequency * DENSE))


@both
def test_a_direction_of_slow_descent_is_unbounded(method):
    for costs in ([1.0, 2.0, 0.0], [1e-9, 2e-9, 0.0], [1.0, 0.5, 0.249]):
        args = np.array(costs), 1.0, np.ones(3), 0.0
        result = sip.solve(ABOVE, np.zeros(3), args=args, method=method)
        assert result.status == Status.UNBOUNDED and result.lower_bound == -np.inf


def test_a_second_call_compiles_nothing(compilations):
    options = dict(method="barrier", compile=True)
    sip.solve(ABOVE, np.zeros(3), args=(MOMENTS, 1.0, np.ones(3), 0.0), **options)
    compilations.clear()
    sip.solve(ABOVE, np.ones(3), args=(2 * MOMENTS, 3.0, np.ones(3), 1.0), **options)
    assert compilations == []


def test_ill_conditioned_minimax():
    def error(x, t):
        return jnp.abs(jnp.exp(t) - jnp.polyval(x[:-1], t)) - x[-1]

    problem = Problem(lambda x: x[-1], [ForAll(UNIT, error)])
    result = sip.solve(problem, np.zeros(7), method="barrier", tol=1e-9)
    assert result.success and result.fun == pytest.approx(1.1295698e-6, abs=1e-9)
    assert np.abs(np.exp(DENSE) - np.polyval(result.x[:-1], DENSE)).max() < result.fun


@both
def test_raw_powers(method):
    u = np.array([71, 82, 50, 113, 153, 177, 394, 1239, 2070, 2662, 3516, 4000, 4954, 6314.0])
    v = np.array([70, 90, 140, 165, 210, 235, 265, 330, 350, 390, 410, 435, 540, 580.0])
    rising = ForAll(sip.Interval(50, 6314), lambda c, t: -jnp.polyval(jnp.polyder(c), t))
    problem = Problem(lambda c: jnp.sum((jnp.polyval(c, u) - v) ** 2), [rising])
    assert_solved(sip.solve(problem, np.zeros(4), method=method), 25461.12879)


@pytest.mark.parametrize(
    "method", ["barrier", "proximal", sip.Barrier(max_radius=1)], ids=["barrier", "prox", "cubes"]
)
def test_equalities_bounds_and_a_pytree_from_an_infeasible_start(method):
    """The point of the unit ball nearest to (2, 2, 2) with p0 - p1 = 0.2 and p2 <= 0.1."""
    problem = Problem(
        lambda x: jnp.sum((x["p"] - 2) ** 2) + x["fixed"],
        [
            Equality(lambda x: (x["p"][0] - x["p"][1] - 0.2) * np.array([1, -3])),
            ForAll(sip.Ball(np.zeros(3), 1), lambda x, t: x["p"] @ t - 1),
        ],
        bounds=({"p": None, "fixed": 5}, {"p": [np.inf, np.inf, 0.1], "fixed": 5}),
    )
    result = sip.solve(problem, {"p": np.array([9.0, -4, 3]), "fixed": 0.0}, method=method)
    middle = np.sqrt(0.99 / 2 - 0.01)
    best = np.array([middle + 0.1, middle - 0.1, 0.1])
    assert_solved(result, np.sum((best - 2) ** 2) + 5)
    p = result.history.x["p"]
    assert p.shape == (result.stats.steps, 3) and np.all(result.history.x["fixed"] == 5)
    np.testing.assert_allclose(p[:, 0] - p[:, 1], 0.2, atol=1e-13)
    assert np.all(np.linalg.norm(p, axis=1) < 1) and np.all(p[:, 2] < 0.1)
    ball = 4 / middle - 2
    assert result.active[1].multipliers.sum() == pytest.approx(ball, rel=0.02)
    assert result.active[0].multipliers @ np.array([1, -3]) == pytest.approx(
        -0.4 / middle, rel=0.05
    )


@pytest.mark.parametrize(
    "method", ["barrier", sip.Proximal(grid_spacing=0.1)], ids=["refined", "pure grid"]
)
def test_a_union_with_an_array_valued_function(method):
    bands = sip.Union(UNIT, sip.Interval(2, 2), sip.Points([-1.0, 5.0]))
    problem = Problem(jnp.sum, [ForAll(bands, lambda x, t: jnp.array([t, jnp.sin(t)]) - x)])
    result = sip.solve(problem, np.zeros(2), method=method)
    assert_solved(result, 5 + np.sin(2))
    # One barrier term means one slack, which both entries of g share.
    assert result.max_violation == pytest.approx(-result.history.mu[-1] / 2, rel=0.3)
    active = result.active[0]
    np.testing.assert_allclose(active.points[:2], [2, 5])
    np.testing.assert_array_equal(active.components[:2], [1, 0])
    np.testing.assert_allclose(active.multipliers[:2], 1, rtol=1e-3)


FINITE = {
    "a kink at the optimum": (Problem(lambda x: jnp.linalg.norm(x - 3) + 1, []), [0, 0], 1),
    "a norm at its tip": (
        Problem(lambda x: jnp.linalg.norm(x) ** 2, [Inequality(lambda x: 2 - x.sum())]),
        [0, 0],
        2,
    ),
    "kinks that autodiff cannot see": (
        Problem(
            lambda x: jnp.sum((x - np.arange(6)) ** 2), [Inequality(lambda x: abs(x).sum() - 3)]
        ),
        np.zeros(6),
        0 + 1 + 4 + 9 + 9 + 9,
    ),
    "undefined outside the bounds": (
        Problem(lambda x: x @ jnp.log(x), [Equality(lambda x: x.sum() - 1)], bounds=(0, None)),
        [-1, 0, 5],
        -np.log(3),
    ),
    "undefined with no bounds": (Problem(lambda x: x[0] - jnp.log(x[0]), []), [50], 1),
    "pinned to the bounds": (
        Problem(lambda x: (x[2] - 1) ** 2 - x[0], [Equality(lambda x: x[:2].sum())], bounds=(0, 9)),
        [1, 1, 3],
        0,
    ),
    "violated by 1e86": (
        Problem(lambda x: -x[0], [Inequality(lambda x: jnp.exp(x[0]) - 2)]),
        [200],
        -np.log(2),
    ),
    "inequalities that meet": (
        Problem(lambda x: x @ x, [Inequality(lambda x: (x[0] - 1) * np.array([1, -1]))]),
        [0, 0],
        1,
    ),
    "nothing left to choose": (Problem(jnp.sum, [], bounds=(2, 2)), [0, 0], 4),
}


@both
@pytest.mark.parametrize("name", FINITE)
def test_finite_problems(name, method):
    problem, x0, value = FINITE[name]
    assert_solved(sip.solve(problem, x0, method=method), value)


@both
def test_no_strictly_feasible_point(method):
    constraints = [ForAll(UNIT, lambda x, t: -jnp.polyval(x[::-1], t)), Equality(lambda x: x[0])]
    problem = Problem(lambda x: jnp.sum((x - np.array([1, -1, 0.5])) ** 2), constraints)
    result = sip.solve(problem, np.zeros(3), method=method)
    assert_solved(result, 2)
    assert np.polyval(result.x[::-1], DENSE).min() >= -1e-4


def spike(x, t, center, width):
    return jnp.exp(-(((t - center) / width) ** 2)) - t - x[0]


SPIKE = Problem(lambda x, *_: x[0], [ForAll(UNIT, spike)])


def test_a_peak_between_the_coarse_grid_points():
    result = sip.solve(SPIKE, [2.0], args=(0.5, 5e-4), method="barrier")
    assert_solved(result, 0.5 + 5e-4**2 / 4)
    assert np.all(result.history.x > 0.5)


def test_a_needle_is_found_through_its_witness():
    result = sip.solve(SPIKE, [2.0], args=(0.3137, 1e-6), method="barrier", certify=True)
    assert_solved(result, 1 - 0.3137)
    assert result.certificate.proved


def watson_2(x, t):
    return (1 - x[0] ** 2 * t**2) ** 2 - x[0] * t**2 - x[1] ** 2 + x[1]


def shifted(sign, offset):
    return ForAll(UNIT, lambda x, t: sign * (x[0] - t) + offset)


FAULTS = {
    "infeasible": (
        Problem(lambda x: x @ x, [shifted(-1.0, 1.0), shifted(1.0, 0.0)]),
        Status.INFEASIBLE,
        "contradict",
    ),
    "barely infeasible": (
        Problem(lambda x: x @ x, [shifted(-1.0, -0.5), shifted(1.0, -0.499999)]),
        Status.INFEASIBLE,
        "contradict",
    ),
    "equalities": (
        Problem(jnp.sum, [Equality(lambda x: x[0] - np.array([1, 2]))]),
        Status.INFEASIBLE,
        "constraint 0 cannot be met",
    ),
    "an equality against the bounds": (
        Problem(jnp.sum, [Equality(lambda x: x.sum() + 1)], bounds=(0, None)),
        Status.INFEASIBLE,
        "constraint 0",
    ),
    "unbounded along a parabola": (
        Problem(lambda x: x[0], [Inequality(lambda x: x[0] ** 2 - x[1])]),
        Status.UNBOUNDED,
        "without limit",
    ),
    "not finite": (
        Problem(jnp.sum, [ForAll(UNIT, lambda x, t: jnp.log(t - 0.5) - x[0], name="log")]),
        Status.NONFINITE,
        "('log') is NaN or infinite at t = 0",
    ),
    "negative curvature": (
        Problem(lambda x: x[0] ** 2 / 3 + x[1] ** 2 + x[0] / 2, [ForAll(UNIT, watson_2)]),
        Status.NONCONVEX,
        "watson_2",
    ),
    "a concave kink": (
        Problem(lambda x: -jnp.abs(x[0] - 0.5), [], bounds=(-1, 9)),
        Status.NONCONVEX,
        "the objective",
    ),
}


@both
@pytest.mark.parametrize("name", FAULTS)
def test_faults_get_their_status(name, method):
    problem, status, words = FAULTS[name]
    result = sip.solve(problem, np.zeros(2), method=method)
    assert result.status == status and words in result.message
    assert np.isfinite(result.x).all() and result.lower_bound == -np.inf
