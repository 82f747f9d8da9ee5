"""Inputs on which a method can claim too much, or stall. Each stands for a kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import dense_violation
from jax.scipy.special import entr
from scipy.optimize import linprog

import sipjax as sip
from sipjax import Equality, ForAll, Inequality, Interval, Problem, Status
from sipjax._methods.exchange import driver
from sipjax._methods.exchange.scaling import make_scaling

UNIT = Interval(0, 1)
U, Y = np.array([1, 6, 9, 17, 23, 28.0]), np.array([6.1, 7.52324, 5.71, 5.86105, 6.3, 5.2])


def test_rows_that_differ_by_sixty_orders_of_magnitude():
    positive = ForAll(Interval(-np.pi / 2, np.pi / 2), lambda c, a: -jnp.polyval(c, jnp.tan(a)))
    problem = Problem(lambda c: jnp.sum((jnp.polyval(c, U) - Y) ** 2), [positive])
    result = sip.solve(problem, np.zeros(5))
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(2.1342339, abs=1e-7)
    assert result.lower_bound <= 2.1342340


@pytest.mark.parametrize("start", [0.0, -0.9, 3.0])
def test_no_bound_is_claimed_across_a_pole(start):
    def error(x, t):
        return jnp.abs(jnp.exp(t) - (x[0] + x[1] * t) / (1 + x[2] * t)) - x[3]

    problem = Problem(lambda x: x[3], [ForAll(UNIT, error)])
    result = sip.solve(problem, np.array([0, 0, start, 0]), compile=False)
    assert result.lower_bound <= 0.0042954654


@pytest.mark.parametrize(
    ("ends", "scale", "reached"),
    [
        ((-0.5, 0.5), 1e-6, 0.0872),  # Far probes meet values of 1e40 and more.
        ((0, 50), 1e-15, 0.5),  # The rate runs off to -1e11, where g is flat.
    ],
)
def test_an_exponential_fit_is_not_taken_for_convex(ends, scale, reached):
    def error(x, t):
        return jnp.abs(1 / (1 + t) - x[0] * jnp.exp(x[1] * t)) - x[2]

    problem = Problem(lambda x: x[2], [ForAll(Interval(*ends), error)])
    for start in scale * np.random.default_rng(0).normal(size=(12, 3)):
        result = sip.solve(problem, start, compile=False, max_steps=30)
        assert not result.success
        assert result.lower_bound <= reached


def fit_of(model, target, index_set):
    error = ForAll(index_set, lambda x, t: jnp.abs(target(t) - model(x[:-1], t)) - x[-1])
    return Problem(lambda x: x[-1], [error])


def test_a_magnitude_fit_does_not_end_where_a_false_cut_crosses_it():
    """0.6 + cos(t) / 2 is the magnitude of the taps (0.25, 0.6, 0.25), so the optimum is 0."""
    problem = fit_of(
        lambda taps, t: jnp.abs(taps @ jnp.exp(1j * t * np.arange(3))),
        lambda t: jnp.cos(t / 2) ** 2 + 0.1,
        Interval(0, 3),
    )
    for start in np.random.default_rng(0).normal(size=(16, 4)):
        result = sip.solve(problem, start, compile=False, max_steps=40)
        assert result.lower_bound <= 1e-8


@pytest.mark.parametrize("start", [0.0, 1.0, 2.9])
def test_the_higher_of_two_valleys_is_no_optimum(start):
    slack = ForAll(UNIT, lambda x, t: t * x[1] - 1)
    problem = Problem(lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + x[1] ** 2, [slack])
    result = sip.solve(problem, np.array([start, start]), compile=False)
    assert result.lower_bound <= -0.3  # The value at (-1, 0).


@pytest.mark.parametrize("method", ["exchange", "barrier"])
@pytest.mark.parametrize("start", [-1.9, 3.9, -12.5])
def test_a_plateau_is_no_optimum(start, method):
    """A pulse at 0.3 has an error of 0.21, and one far from the interval an error of 1."""
    problem = fit_of(
        lambda x, t: jnp.exp(-30 * (t - x[0]) ** 2),
        lambda t: 1 / (1 + 30 * (t - 0.3) ** 2),
        Interval(-1, 1),
    )
    result = sip.solve(problem, np.array([start, 2.8]), method=method, compile=False)
    assert result.status == Status.NONCONVEX
    assert result.lower_bound == -np.inf


def test_a_function_need_be_convex_only_where_the_equalities_hold():
    floor = ForAll(UNIT, lambda x, t: 4 * t * (1 - t) - x[1])
    problem = Problem(lambda x: x[0] * x[1] ** 2, [floor, Equality(lambda x: x[0] - 1)])
    result = sip.solve(problem, np.array([1.0, 3.0]), compile=False)
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("start", [0.0, 30.0])
def test_rounding_along_a_flat_valley_is_no_bend(size, start):
    def square(x):  # Expanded, so that its terms cancel.
        return x[0] ** 2 - 6 * x[0] * x[1] + 9 * x[1] ** 2

    floor = ForAll(UNIT, lambda x, t: size * t * (2 - t) - x[1])
    problem = Problem(square, [floor])
    result = sip.solve(problem, size * start * np.array([3.0, 1.0]), compile=False)
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(0, abs=1e-8 * max(1, size))


@pytest.mark.parametrize("seed", range(6))
def test_a_start_at_a_level_optimum_asks_for_no_more_digits(seed):
    rng = np.random.default_rng(seed)
    matrix, optimum = rng.normal(size=(8, 5)), 10 * rng.normal(size=5)
    gram, data = matrix.T @ matrix, matrix @ optimum
    slack = ForAll(UNIT, lambda x, t: jnp.polyval(x - optimum, t) - t**2 - 0.01)
    problem = Problem(lambda x: x @ gram @ x - 2 * data @ matrix @ x + data @ data, [slack])
    result = sip.solve(problem, optimum, compile=False)
    assert result.success, result.message
    assert result.stats.steps <= 4
    np.testing.assert_allclose(result.x, optimum, atol=1e-4)


@pytest.mark.parametrize("cap", [lambda x: jnp.minimum(x, 5), lambda x: jnp.clip(x, -5, 5)])
def test_a_function_need_only_be_convex_within_the_bounds(cap):
    problem = Problem(lambda x: -x, [ForAll(UNIT, lambda x, t: t * cap(x) - 1)], bounds=(-4, 4))
    result = sip.solve(problem, 0.0)
    assert result.success, result.message
    assert float(result.x) == pytest.approx(1, abs=1e-8)


def test_nothing_is_evaluated_outside_the_bounds():
    seen = []

    def g(x, t):
        jax.debug.callback(lambda x: seen.append(np.asarray(x)), x)
        return jnp.abs(jnp.sin(3 * t) - x[0] - x[1] * t) - x[2]

    assert sip.solve(
        Problem(lambda x: x[2], [ForAll(UNIT, g)], bounds=(0, 0.6)), np.ones(3)
    ).success
    assert 0 <= np.min(seen) <= np.max(seen) <= 0.6


@pytest.mark.parametrize("seed", range(16))
def test_norms_that_tie(seed):
    rng = np.random.default_rng(seed)
    a, v = rng.normal(size=(2, 3)), rng.normal(size=(2, 2))

    def outside(x, angle):
        return jnp.linalg.norm(a @ x[:3] - v @ jnp.array([jnp.cos(angle), jnp.sin(angle)])) - x[3]

    bounds = [0, 0, 0, None], [1, 1, 1, None]
    problem = Problem(lambda x: x[3], [ForAll(Interval(0, 2 * np.pi), outside)], bounds=bounds)
    result = sip.solve(problem, np.zeros(4))
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(np.linalg.norm(v, 2), rel=1e-8, abs=1e-8)


def test_a_feasibility_problem_with_no_strictly_feasible_point():
    u = np.array([-2.0, -1, 1, 2])

    def bend(c, t):
        return jnp.polyval(jnp.polyder(c, 2), t)

    constraints = [
        Equality(lambda c: jnp.polyval(c, u) - u**3),
        ForAll(Interval(-2, 0), bend),
        ForAll(Interval(0, 2), lambda c, t: -bend(c, t)),
    ]
    result = sip.solve(Problem(lambda c: 0.0, constraints), np.zeros(4))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [1, 0, 0, 0], atol=1e-9)


def entropy(b):
    problem = Problem(
        lambda x: -(0.5 * x[0] + b * x[1] + 0.01 * entr(x).sum()),
        [Equality(lambda x: x.sum() - 1)],
        bounds=(0, None),
    )
    return sip.solve(problem, np.zeros(2))


@pytest.mark.parametrize("b", [0.0, 0.2, 0.3, 0.35, 0.38, 0.4])
def test_an_optimum_next_to_a_bound_where_the_slope_is_infinite(b):
    result = entropy(b)
    assert result.success, result.message
    assert -float(result.fun) == pytest.approx(0.01 * np.logaddexp(50, 100 * b), abs=1e-8)
    share = 1 / (1 + np.exp(100 * (0.5 - b)))
    slope = jax.grad(lambda b: entropy(b).x[1])(b)
    assert float(slope) == pytest.approx(100 * share * (1 - share), rel=1e-3, abs=1e-10)


def test_a_sparse_filter_needs_no_lifting_by_hand():
    def gain(x, f):
        return x @ jnp.cos(2 * np.pi * np.arange(40) * f)

    bands = [
        ForAll(Interval(0, 0.1), lambda x, f: jnp.abs(gain(x, f) - 1) - 0.01),
        ForAll(Interval(0.15, 0.5), lambda x, f: jnp.abs(gain(x, f)) - 0.01),
    ]
    problem = Problem(lambda x: jnp.sum(jnp.abs(x)), bands)
    result = sip.solve(problem, np.zeros(40))
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(1.5796238, abs=1e-7)
    assert result.stats.steps <= 20
    assert dense_violation(problem, result.x) <= float(result.max_violation) + 1e-12 <= 1e-12


def test_sums_of_kinks_in_constraints_agree_with_highs():
    rng = np.random.default_rng(0)
    a, y, cost, eye = (
        rng.normal(size=(30, 20)),
        rng.normal(size=30),
        rng.normal(size=20),
        np.eye(20),
    )
    constraints = [
        ForAll(Interval(1, 2), lambda x, t: t * jnp.abs(x).sum() - 6),
        Inequality(lambda x: jax.nn.relu(a @ x - y).sum() - 14),
    ]
    result = sip.solve(Problem(lambda x: cost @ x, constraints), np.zeros(20))
    rows = np.block(
        [
            [eye, -eye, np.zeros((20, 30))],
            [-eye, -eye, np.zeros((20, 30))],
            [a, np.zeros((30, 20)), -np.eye(30)],
            [np.repeat([[0, 2, 0], [0, 0, 1]], [20, 20, 30], axis=1)],
        ]
    )
    bounds = [(None, None)] * 20 + [(0, None)] * 50
    best = linprog(np.pad(cost, (0, 50)), rows, np.r_[np.zeros(40), y, 6, 14], bounds=bounds)
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(best.fun, rel=1e-8)
    assert result.stats.steps <= 10
    np.testing.assert_allclose(result.active[0].multipliers, -best.ineqlin.marginals[-2], 1e-5)


def test_a_kink_of_negative_weight_is_not_lifted():
    problem = Problem(lambda x: jnp.sum(2 * jnp.abs(x - 1) - jnp.abs(x - 1) + x**2), [])
    result = sip.solve(problem, np.zeros(3))
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(2.25, rel=1e-8)


def test_the_derivative_through_a_lifted_sum():
    c = np.array([3.0, 0.2, -2, -0.4])

    def shrunk(weight):
        problem = Problem(lambda x: weight * jnp.abs(x).sum() + jnp.sum((x - c) ** 2) / 2, [])
        return sip.solve(problem, np.zeros(4)).x

    np.testing.assert_allclose(jax.jacfwd(shrunk)(1.0), [-1, 0, 1, 0], atol=1e-6)


def test_a_polynomial_of_degree_110():
    def error(x, t):
        basis = jnp.cos(np.arange(111) * jnp.arccos(t / 7.5 - 1))
        return jnp.abs(jnp.sin(t) ** 2 + jnp.sin(t**2) - x[:-1] @ basis) - x[-1]

    result = sip.solve(Problem(lambda x: x[-1], [ForAll(Interval(0, 15), error)]), np.zeros(112))
    assert result.success, result.message
    assert result.stats.steps <= 20
    assert float(result.fun) == pytest.approx(0.9999999581, abs=1e-8)


@pytest.mark.parametrize("name", ["tfi2", "tfi3", "7.2-8", "ksip", "bank-ar2-10", "delsarte"])
def test_the_bound_holds_wherever_a_solve_is_stopped(name):
    example = sip.problems.get(name)
    for steps in (1, 2, 3, 5):
        result = sip.solve(example.problem, example.x0, max_steps=steps)
        assert result.status in (Status.MAX_STEPS, Status.SOLVED)
        assert result.lower_bound <= example.value + 1e-9 * max(1, abs(example.value))


@pytest.mark.parametrize("size", [100, 170, 230])
def test_a_bound_is_found_where_weight_is_spread_over_a_level_stretch(size):
    """The ideal half-band filter is the limit, and its gain is known in closed form."""
    example, odd = sip.problems.bank("ar1", size), np.arange(1, 20_000, 2)
    ideal = -1 - 4 / np.pi * np.sum((-1.0) ** (odd // 2) * 0.95**odd / odd)
    result = sip.solve(example.problem, example.x0, max_steps=15)
    assert result.success, result.message
    assert ideal < result.lower_bound < result.fun < ideal + 0.05 / size**2


@pytest.mark.parametrize("form", ["objective", "epigraph"])
def test_a_slope_of_rounding_size_does_not_shrink_the_other_units(form):
    """One entry of b is sinc(2), and the constraint has no slope at the start."""
    k = np.arange(11) - 3
    lags = np.subtract.outer(k, k)
    q = 0.5 * np.eye(11) + 0.2 * np.sinc(0.4 * lags) - 0.25 * np.sinc(0.5 * lags)
    b = 0.2 * np.sinc(0.4 * k)

    def energy(x):
        return x[:11] @ q @ x[:11] - 2 * b @ x[:11] + 0.2

    def gain(x, f):
        return jnp.abs(x[:11] @ jnp.exp(-2j * np.pi * k * f)) - 1e6

    problem, size = Problem(energy, [sip.ForAll(sip.Interval(0.2, 0.25), gain)]), 11
    if form == "epigraph":
        above = sip.Inequality(lambda x: energy(x) - x[-1])
        problem, size = Problem(lambda x: x[-1], [above, *problem.constraints]), 12
    result, best = sip.solve(problem, np.zeros(size)), 0.2 - b @ np.linalg.solve(q, b)
    assert result.success, result.message
    assert result.lower_bound <= best + 1e-15
    assert result.fun == pytest.approx(best, abs=1e-8)


def test_a_slope_that_is_flat_only_in_the_solvers_units_gives_no_bound(monkeypatch):
    def shrunk(*given):
        scaling = make_scaling(*given)
        return scaling._replace(units=scaling.units * np.array([1e-16, 1.0]))

    monkeypatch.setattr(
        driver.solve_exchange, "__defaults__", (driver.CONVEX._replace(scale=shrunk),)
    )
    for objective in (lambda x: jnp.sum((x - 1) ** 2), lambda x: (x[1] - 1) ** 2 + 1 - x[0]):
        problem = Problem(objective, [sip.Inequality(lambda x: x[0] - 1)])
        assert sip.solve(problem, np.zeros(2), max_steps=8, compile=False).lower_bound <= 1e-15


@pytest.mark.parametrize("price", [1.1, 2.0, 10.0])
def test_a_cheaper_slack_whose_unit_is_too_short_gives_no_bound(price, monkeypatch):
    def shrunk(*given):
        scaling = make_scaling(*given)
        return scaling._replace(units=scaling.units * np.array([1.0, 1e-14, 1.0]))

    monkeypatch.setattr(
        driver.solve_exchange, "__defaults__", (driver.CONVEX._replace(scale=shrunk),)
    )
    constraints = [
        ForAll(Interval(0, 1), lambda x, t: 4 * t * (1 - t) - x[0]),
        sip.Inequality(lambda x: x[0] ** 2 - x[1] - x[2]),
    ]
    bounds = ([-np.inf, -np.inf, 0], None)
    problem = Problem(lambda x: x[1] + price * x[2], constraints, bounds=bounds)
    assert sip.solve(problem, np.zeros(3), max_steps=12, compile=False).lower_bound <= 1 + 1e-12


@pytest.mark.parametrize("gap", [1e-13, 1.3e-13, 1.7e-13])
def test_a_loose_tol_does_not_let_a_steep_row_give_way(gap):
    def error(x, t):
        return jnp.abs(1 - x[:4] @ jnp.array([1, t**0.5, jnp.exp(t), t * t]) / jnp.log(t)) - x[4]

    problem = Problem(lambda x: x[4], [ForAll(Interval(1 + gap, 2), error)])
    result = sip.solve(problem, np.eye(5)[4], tol=10, compile=False)
    assert result.success, result.message
    assert dense_violation(problem, result.x) <= 10


def kinked_fit(size, bounds=(None, None)):
    """The constraint of a minimax fit, and what HiGHS finds on a grid."""

    def sides(xp, t):
        return xp.cos(np.arange(size - 1) * xp.arccos(t)), xp.abs(t - 0.13) + xp.sin(9 * t)

    def error(x, t):
        basis, target = sides(jnp, t)
        return jnp.abs(target - x[:-1] @ basis) - x[-1]

    basis, target = sides(np, np.cos(np.linspace(0, np.pi, 300))[:, None])
    rows = np.c_[np.r_[basis, -basis], -np.ones(600)]
    on_grid = linprog(np.eye(size)[-1], rows, np.r_[target, -target], bounds=bounds)
    return ForAll(Interval(-1, 1), error), on_grid


@pytest.mark.parametrize(("size", "bound"), [(16, 0.2), (30, 0.2), (30, 0.3), (60, 0.3)])
def test_bounds_that_leave_no_fit_are_infeasible_at_once(size, bound):
    fit, on_grid = kinked_fit(size, (-bound, bound))
    assert on_grid.status == 2
    problem = Problem(lambda x: x[-1], [fit], bounds=(-bound, bound))
    result = sip.solve(problem, np.zeros(size), max_steps=5, compile=False)
    assert result.status == Status.INFEASIBLE


@pytest.mark.parametrize("objective", [lambda x: x[-1], lambda x: x @ x])
@pytest.mark.parametrize("share", [0.03, 0.5, 0.99])
def test_an_error_below_the_least_is_infeasible(objective, share):
    fit, on_grid = kinked_fit(40)
    problem = Problem(objective, [fit, Inequality(lambda x: x[-1] - share * on_grid.fun)])
    assert sip.solve(problem, np.zeros(40), max_steps=12, compile=False).status == Status.INFEASIBLE


@pytest.mark.parametrize("kink", [0.27, 0.4, 0.85])
def test_a_best_fit_with_huge_coefficients_is_reached_in_a_few_steps(kink):
    def solve(basis):
        def error(x, t):
            return jnp.abs(jnp.abs(t - kink) - x[:-1] @ basis(t)) - x[-1]

        return sip.solve(
            Problem(lambda x: x[-1], [ForAll(UNIT, error)]), np.zeros(15), compile=False
        )

    powers = solve(lambda t: t ** np.arange(14))
    chebyshev = solve(lambda t: jnp.cos(np.arange(14) * jnp.arccos(2 * t - 1)))
    assert powers.success
    assert powers.stats.steps <= 12
    assert powers.fun == pytest.approx(float(chebyshev.fun), abs=2e-8)


def test_a_violation_along_a_facet_with_no_slope_across_it_is_found():
    costs = np.array([0.4, 0.0, -4.0])

    def above(x, t):
        return t @ costs - jnp.sum(jax.scipy.special.xlogy(t, t)) / 20 - x

    result = sip.solve(Problem(lambda x: x, [ForAll(sip.Simplex(3), above)]), 0.0)
    assert result.success
    assert result.fun == pytest.approx(np.logaddexp.reduce(20 * costs) / 20, abs=1e-8)


@pytest.mark.parametrize("entropy", [entr, lambda t: -jax.scipy.special.rel_entr(t, 1.0)])
def test_the_worst_distribution_is_found_however_near_a_facet_it_lies(entropy):
    """At 0, JAX gives one entropy a slope of NaN, and the other a finite one that is false."""
    above = ForAll(sip.Simplex(4), lambda x, t, costs: t @ costs + jnp.sum(entropy(t)) - x)
    problem, rng = Problem(lambda x, costs: x, [above]), np.random.default_rng(0)
    for costs in rng.normal(size=(12, 4)) * np.c_[2:14]:
        result = sip.solve(problem, 0.0, args=(costs,), compile=False)
        assert result.success
        assert 0 <= result.fun - np.logaddexp.reduce(costs) <= 1e-8 * max(1, abs(result.fun))


@pytest.mark.parametrize("seed", [7, 14, 32, 44, 66, 70, 71, 117])
def test_slopes_that_lose_their_digits_far_away_do_not_make_a_problem_nonconvex(seed):
    rng = np.random.default_rng(seed)
    (a, b, c), x0, unit = rng.normal(size=(3, 3)), rng.normal(size=3), Interval(0, 1)
    above = ForAll(unit, lambda x, t: jnp.logaddexp(a @ x + t, b @ x - t) - x[2])
    below = ForAll(unit, lambda x, t: t * (c @ x) - 1)
    for problem in (
        Problem(lambda x: x[2], [above]),
        Problem(lambda x: jnp.logaddexp(a @ x, b @ x), [below]),
    ):
        assert sip.solve(problem, x0, compile=False).status == sip.Status.UNBOUNDED


@pytest.mark.parametrize("is_stacked", [False, True])
@pytest.mark.parametrize("faint", [1e-10, 1e-12, 1e-16])
def test_a_variable_that_is_faint_in_the_binding_function_gives_no_false_bound(faint, is_stacked):
    def both(x, t):
        return jnp.stack([4 * t * (1 - t) - x[0] - faint * x[1], -5 - x[1] - t * x[0]])

    functions = [both] if is_stacked else [lambda x, t, i=i: both(x, t)[i] for i in (0, 1)]
    constraints = [ForAll(Interval(0, 1), g) for g in functions]
    problem = Problem(lambda x: x[0], constraints, bounds=([0.5, -np.inf], None))
    assert sip.solve(problem, np.zeros(2), compile=False).lower_bound <= 0.5


@pytest.mark.parametrize("name", ["7.5-5-1", "7.5-20-5"])
def test_a_slope_that_vanishes_at_a_kink_does_not_hold_up_the_bound(name):
    example = sip.problems.get(name)
    assert sip.solve(example.problem, example.x0, max_steps=10, compile=False).success
