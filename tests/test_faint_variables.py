"""Variables that the constraints hardly see, but an equality or the objective does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip
from sipjax._methods.exchange.scaling import Scaling

LOAD, DECAY = 1.1, 0.3


def code(count, load=LOAD, as_cone=False):
    """Weights on the degrees of an LDPC code. Only the first two are not 0 at the optimum.

    `as_cone` makes their sum a variable of its own, so that the equality has no constant.
    """
    k = np.arange(count)
    decodes = sip.ForAll(sip.Interval(0, 1), lambda x, t: load * x[:count] @ (DECAY * t) ** k - 1)
    total = sip.Equality(lambda x: x[:count].sum() - (x[-1] if as_cone else 1))
    bounds = 0, np.append(np.full(count, np.inf), [1.0] * as_cone)
    return sip.Problem(lambda x: -x[:count] @ (1 / (k + 2)), [decodes, total], bounds=bounds)


FIRST = (1 / LOAD - DECAY) / (1 - DECAY)
OPTIMUM = -FIRST / 2 - (1 - FIRST) / 3


@pytest.mark.parametrize("count", [26, 30, 42, 46, 48])
def test_weights_that_sum_to_one(count):
    result = sip.solve(code(count), np.ones(count) / count, max_steps=8)
    assert result.success and result.lower_bound <= OPTIMUM <= result.fun <= OPTIMUM + 1e-8
    np.testing.assert_allclose(result.active[0].multipliers, 1 / 6 / (1 - DECAY) / LOAD, rtol=1e-6)


@pytest.mark.parametrize("count", [16, 20, 24, 26, 28, 30, 46])
def test_an_equality_that_shows_no_size_at_the_start_gives_no_false_bound(count):
    result = sip.solve(code(count, as_cone=True), np.zeros(count + 1), max_steps=40)
    assert result.success and result.lower_bound <= OPTIMUM <= result.fun <= OPTIMUM + 1e-8


@pytest.mark.parametrize("count", [14, 16, 18])
def test_multipliers_and_derivatives_beside_huge_units(count):
    def solve(load):
        return sip.solve(code(count, load, as_cone=True), np.zeros(count + 1))

    multipliers = solve(LOAD).active[0].multipliers
    np.testing.assert_allclose(multipliers, 1 / 6 / (1 - DECAY) / LOAD, rtol=1e-9)
    change = jax.jacfwd(lambda load: solve(load).x)(LOAD)
    expected = np.r_[-1, 1, np.zeros(count - 1)] / (1 - DECAY) / LOAD**2
    np.testing.assert_allclose(change, expected, atol=1e-5)


def test_free_weights_that_only_curvature_holds():
    centers = np.linspace(0, 8, 20)
    below = sip.ForAll(sip.Interval(0, 1), lambda x, t: x @ jnp.exp(-((t - centers) ** 2)) - 0.9)
    problem = sip.Problem(lambda x: x @ x, [below, sip.Equality(lambda x: x.sum() - 1)])
    result = sip.solve(problem, np.zeros(20), max_steps=8)
    assert result.success and result.lower_bound <= 1 / 20 <= result.fun + 1e-12 <= 1 / 20 + 1e-8


RATES = np.linspace(0, 8, 22)
LAST = np.exp(-8 * RATES)
"""Only t = 1 binds below, where the decays have these values. The first of them is 1."""


def covers(x, t):
    return 1 - x @ jnp.exp(-4 * RATES * (1 + t))


@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize(
    ("size", "least"),
    [
        (lambda x: x @ x, 1 / (LAST @ LAST)),
        (jnp.linalg.norm, 1 / np.linalg.norm(LAST)),
        (lambda x: jnp.abs(x).sum(), 1.0),
        (lambda x: jnp.abs(x).max() + jnp.abs(x).sum(), 2.0),
    ],
    ids=["squares", "norm", "sum", "both"],
)
def test_an_objective_holds_what_the_constraints_hardly_see(size, least, start):
    problem = sip.Problem(size, [sip.ForAll(sip.Interval(0, 1), covers)])
    result = sip.solve(problem, np.full(len(RATES), start), max_steps=30)
    assert result.success and result.lower_bound <= least <= result.fun + 1e-12 <= least + 3e-8


def test_a_lifted_sum_beside_an_equality():
    """The first weight must be about 1, so another is about -1/2. The faintest does least harm."""
    constraints = [sip.ForAll(sip.Interval(0, 1), covers), sip.Equality(lambda x: x.sum() - 0.5)]
    problem = sip.Problem(lambda x: jnp.abs(x).sum(), constraints)
    result = sip.solve(problem, np.full(len(RATES), 0.1), max_steps=30)
    assert result.success and result.lower_bound <= 1.5 <= result.fun <= 1.5 + 2e-8


def mixture(count):
    """The cheapest mixture of decays that stays below 0.6, with a total weight in [1, 1.2]."""
    rates = np.linspace(0, 8, count)
    constraints = [
        sip.ForAll(sip.Interval(0, 1), lambda x, t: x[:-1] @ jnp.exp(-4 * rates * (1 + t)) - 0.6),
        sip.Equality(lambda x: x[:-1].sum() - x[-1]),
        sip.Inequality(lambda x: jnp.abs(x[-1] - 1.1) - 0.1),
    ]
    problem = sip.Problem(lambda x: x[:-1] @ np.log1p(rates), constraints, bounds=(0, None))
    return problem, 0.4 / (1 - np.exp(-4 * rates[1])) * np.log1p(rates[1])


@pytest.mark.parametrize("count", [12, 20, 30])
def test_an_abs_in_a_side_condition_makes_no_minimax_problem(count):
    problem, least = mixture(count)
    result = sip.solve(problem, np.zeros(count + 1), max_steps=9)
    assert result.success and result.lower_bound <= least <= result.fun <= least + 1e-8


def test_the_projection_off_an_equality_is_positive_however_faint_an_entry():
    row = np.array([1.0, 1e-10]) / np.hypot(1.0, 1e-10)
    normal = Scaling(np.ones(2), np.zeros(1), np.eye(2) - np.outer(row, row)).normal
    np.testing.assert_allclose(normal, np.outer(row, row), rtol=1e-14)


def test_a_start_at_the_tip_of_the_objective():
    """Only t = 0 binds, so the least of |A x| has a closed form."""
    matrix = np.random.default_rng(0).normal(size=(33, 30))
    above = sip.ForAll(sip.Interval(0, 1), lambda x, t: 1 - 9 * t - x.sum())
    problem = sip.Problem(lambda x: jnp.linalg.norm(matrix @ x), [above])
    result = sip.solve(problem, np.zeros(30), max_steps=8)
    least = np.linalg.inv(matrix.T @ matrix).sum() ** -0.5  # Right to about 1e-15.
    assert result.success and result.lower_bound - 1e-14 <= least <= result.fun <= least + 1e-8


def test_nothing_binds_without_an_objective():
    between = sip.ForAll(sip.Interval(0, 1), lambda x, t: jnp.abs(x[0] + x[1] * t - t * t) - 1)
    result = sip.solve(sip.Problem(lambda x: 0.0, [between]), np.array([5.0, -3.0]))
    assert result.success and not result.active[0].multipliers.any()


@pytest.mark.parametrize("as_epigraph", [False, True])
def test_a_warm_start_where_only_the_objective_sees_a_variable(as_epigraph):
    """The constant of a rising fit has no slope at the optimum. Rising in t binds at t = 0."""
    places = np.linspace(0, 1, 40)
    basis = places[:, None] ** np.arange(3)

    def solve(p, start):
        def misfit(x):
            return jnp.sum((basis @ x[:3] - p * places**4 - 1) ** 2)

        rises = [sip.ForAll(sip.Interval(0, 1), lambda x, t: -x[1] - 2 * x[2] * t)]
        if as_epigraph:
            above = sip.Inequality(lambda x: misfit(x) - x[3])
            return sip.solve(sip.Problem(lambda x: x[3], [*rises, above]), start, tol=1e-10)
        return sip.solve(sip.Problem(misfit, rises), start, tol=1e-10)

    constant, square = np.linalg.lstsq(basis[:, ::2], places**4)[0]
    change = np.array([constant, 0, square])
    start = 2 * change + [1, 0, 0]
    if as_epigraph:
        start = np.append(start, np.sum((basis @ change - places**4) ** 2) * 4)
    found = jax.jacfwd(lambda p: solve(p, start).x[:3])(2.0)
    np.testing.assert_allclose(found, change, atol=1e-6)
