"""Sums of norms and of nested kinks, which the exchange method lifts."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import sipjax as sip
from sipjax._model.flat import flatten
from sipjax._model.lifting import lift

norm = jnp.linalg.norm
RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(60, 24))
DATA = MATRIX[:, :12] @ RNG.normal(size=12) + 0.5 * RNG.normal(size=60)
SLACK = sip.ForAll(sip.Interval(0, 1), lambda x, t: t * x[0] - 100)


def terms_of(objective, size=6):
    return lift(flatten(sip.Problem(objective, []), np.zeros(size), ())[0]).size - size


@pytest.mark.parametrize(
    ("term", "count"),
    [
        (lambda u: norm(u, axis=0), 3),
        (lambda u: norm(u[0] + 1j * u, axis=0), 3),
        (lambda u: norm(u, np.inf, axis=0), 3),
        (lambda u: jnp.hypot(*u), 3),
        (lambda u: jnp.abs(u[0] + 1j * u[1]), 3),
        (lambda u: (u[0] ** 2 + 4 * jnp.square(u[1])) ** 0.5, 3),
        (lambda u: jnp.sqrt(jnp.mean(jnp.abs(u) ** 2, axis=0)), 3),
        (lambda u: jnp.sqrt(np.ones(2) @ (u * u)), 3),
        (lambda u: jnp.sqrt(jnp.einsum("ij,ij->j", u, u)), 3),
        (lambda u: jnp.maximum(norm(u, axis=0) - 1, 0), 3),
        (lambda u: jnp.maximum(jnp.abs(u) - 1, 0), 6),
        (lambda u: norm(u), 0),
        (lambda u: jnp.max(u), 1),
        (lambda u: norm(u) + jnp.abs(u).sum(), 6),
        (lambda u: jnp.sqrt(1 + u**2), 0),
        (lambda u: jnp.hypot(1, u), 0),
        (lambda u: norm(u, axis=0) ** 3, 0),
        (lambda u: -jnp.sqrt(u[0] * u[1]), 0),
        (lambda u: -jnp.sqrt(u[0] ** 2 - u[1] ** 2), 0),
        (lambda u: jnp.sqrt(u @ u.T), 0),
        (lambda u: norm(jnp.exp(u), axis=0), 0),
    ],
)
def test_which_terms_get_a_variable(term, count):
    assert terms_of(lambda x: jnp.sum(term(x.reshape(2, 3) - 1))) == count


def test_a_long_sum_of_norms_stays_as_it_is_beside_terms_that_are_lifted():
    points = RNG.normal(size=(50, 6))
    assert terms_of(lambda x: norm(x - points, axis=1).sum() + jnp.abs(x).sum()) == 6


def groups(x):
    return x.reshape((6, 4), order="C")


PENALTIES = {
    "groups": (
        lambda x: norm(groups(x), axis=1).sum(),
        lambda x: cp.sum(cp.norm(groups(x), axis=1)),
    ),
    "sparse groups": (
        lambda x: norm(groups(x), axis=1).sum() + norm(x, 1),
        lambda x: cp.sum(cp.norm(groups(x), axis=1)) + cp.norm1(x),
    ),
    "largest of each group": (
        lambda x: norm(groups(x), np.inf, axis=1).sum(),
        lambda x: cp.sum(cp.norm(groups(x), "inf", axis=1)),
    ),
    "dead zone": (
        lambda x: jnp.maximum(jnp.abs(MATRIX @ x - DATA) - 0.3, 0).sum(),
        lambda x: cp.sum(cp.pos(cp.abs(MATRIX @ x - DATA) - 0.3)),
    ),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalized_fit_agrees_with_clarabel(name):
    ours, theirs = PENALTIES[name]
    x = cp.Variable(24)
    fit = cp.Problem(cp.Minimize(cp.sum_squares(MATRIX @ x - DATA) + 20 * theirs(x)))
    problem = sip.Problem(lambda x: jnp.sum((MATRIX @ x - DATA) ** 2) + 20 * ours(x), [SLACK])
    result = sip.solve(problem, np.zeros(24))
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(fit.solve(cp.CLARABEL), rel=1e-7)
    assert result.stats.steps <= 25
    assert not np.any(result.active[0].multipliers)


def test_the_bound_follows_soon_once_groups_have_reached_their_tips():
    def steps(rng):
        a = rng.normal(size=(60, 24))
        b = a[:, :12] @ rng.normal(size=12) + 0.5 * rng.normal(size=60)

        def objective(x):
            return jnp.sum((a @ x - b) ** 2) + 20 * norm(groups(x), axis=1).sum() + 12 * norm(x, 1)

        result = sip.solve(sip.Problem(objective, [SLACK]), np.zeros(24), compile=False)
        assert result.success, result.message
        return result.stats.steps

    assert np.mean([steps(np.random.default_rng(seed)) for seed in range(12)]) <= 10


def test_a_sparse_array_agrees_with_a_fine_grid():
    phases, costs = 0.7 * np.pi * np.arange(24), 1 + np.random.default_rng(1).uniform(size=24)

    def gain(x, u):
        return (x[0] + 1j * x[1]) @ jnp.exp(1j * u * phases)

    sides = sip.Union(sip.Interval(-1, -0.25), sip.Interval(0.4, 1))
    constraints = [
        sip.ForAll(sides, lambda x, u: jnp.abs(gain(x, u)) - 0.05),
        sip.Equality(lambda x: gain(x, 0.1) - 1),
    ]
    problem = sip.Problem(lambda x: costs @ jnp.abs(x[0] + 1j * x[1]), constraints)
    result = sip.solve(problem, np.zeros((2, 24)))
    x, grid = cp.Variable(24, complex=True), np.linspace([-1, 0.4], [-0.25, 1], 1000).ravel()
    rows = [cp.abs(np.exp(1j * np.outer(grid, phases)) @ x) <= 0.05, np.exp(0.1j * phases) @ x == 1]
    relaxed = cp.Problem(cp.Minimize(costs @ cp.abs(x)), rows).solve(cp.CLARABEL)
    assert result.success, result.message
    assert 0 <= result.fun - relaxed <= 2e-5
    assert result.stats.steps <= 40
    np.testing.assert_array_equal(np.hypot(*result.x) < 1e-5, np.abs(x.value) < 1e-5)


WORST = {
    "max of abs": (lambda u: jnp.max(jnp.abs(u)), lambda u: cp.norm(u, "inf")),
    "norm": (lambda u: norm(u, np.inf), lambda u: cp.norm(u, "inf")),
    "max": (jnp.max, cp.max),
    "max of squares": (lambda u: jnp.max(u**2), lambda u: cp.max(cp.square(u))),
    "max of norms": (
        lambda u: jnp.max(jnp.hypot(u[:30], u[30:])),
        lambda u: cp.max(cp.norm(cp.vstack([u[:30], u[30:]]), axis=0)),
    ),
}


@pytest.mark.parametrize("name", WORST)
def test_a_maximum_of_many_terms_is_not_learned_one_term_at_a_time(name):
    ours, theirs = WORST[name]
    x = cp.Variable(24)
    fit = cp.Problem(cp.Minimize(theirs(MATRIX @ x - DATA) + cp.sum_squares(x) / 100))
    problem = sip.Problem(lambda x: ours(MATRIX @ x - DATA) + x @ x / 100, [SLACK])
    result = sip.solve(problem, np.zeros(24), compile=False)
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(fit.solve(cp.CLARABEL), abs=1e-7)
    assert result.stats.steps <= 25


@pytest.mark.parametrize(("decades", "seed"), [(0, 0), (0, 6), (4, 0), (4, 5), (4, 9)])
def test_a_chain_of_norms_may_start_at_their_tips_in_uneven_units(decades, seed):
    rng = np.random.default_rng(seed)
    sites, units = rng.normal(size=(12, 2)), 10 ** rng.uniform(-decades, decades, (12, 2))
    weights = rng.uniform(0.3, 1.5, 12)

    def length(x):
        joints = units * x
        return weights @ norm(joints - sites, axis=1) + norm(jnp.diff(joints, axis=0), axis=1).sum()

    x = cp.Variable((12, 2))
    best = weights @ cp.norm(x - sites, axis=1) + cp.sum(cp.norm(cp.diff(x, axis=0), axis=1))
    result = sip.solve(sip.Problem(length, []), np.zeros((12, 2)), max_steps=50, compile=False)
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(cp.Problem(cp.Minimize(best)).solve(cp.CLARABEL))


def test_the_norms_are_measured_without_calling_the_rest_outside_the_bounds():
    seen = []

    def record(x):
        seen.append(np.max(np.abs(x)))
        return 0.0

    def objective(x):
        return jnp.sum((x - 2) ** 2) + norm(x, axis=1).sum() + jnp.sum(watched(x))

    @jax.custom_jvp
    def watched(x):
        return jax.pure_callback(record, jnp.zeros(()), x, vmap_method="sequential")

    watched.defjvp(lambda x, change: (watched(*x), 0 * jnp.sum(change[0])))
    problem = sip.Problem(objective, [], bounds=(-1, 1))
    assert lift(flatten(problem, np.zeros((3, 2)), ())[0]).size == 9
    result = sip.solve(problem, np.zeros((3, 2)))
    assert float(result.fun) == pytest.approx(6 + 3 * np.sqrt(2))
    assert max(seen) <= 1


@pytest.mark.parametrize("method", ["exchange", "local"])
def test_a_message_names_a_constraint_and_no_term_of_the_objective(method):
    ceilings = [
        sip.ForAll(sip.Interval(0, 1), lambda x, t, top=top: x[0] - top - (t - 0.25) ** 2)
        for top in (60.0, 50.0, 70.0)
    ]
    problem = sip.Problem(lambda x: norm(MATRIX @ x - DATA, 1) + jnp.exp(x).sum(), ceilings)
    result = sip.solve(problem, np.zeros(24), method=method, max_steps=2)
    assert "the tightest is constraint 1 at t = 0.25." in result.message


OFFSET = {
    "softplus": (lambda u: jnp.maximum(u, 0) + jnp.log1p(jnp.exp(-jnp.abs(u))), jax.nn.softplus),
    "fair": (lambda u: jnp.abs(u) - jnp.log1p(jnp.abs(u)),) * 2,
    "fair in pairs": (lambda u: jnp.hypot(u[:30], u[30:]) - jnp.log1p(jnp.hypot(u[:30], u[30:])),)
    * 2,
}


@pytest.mark.parametrize("name", OFFSET)
def test_a_smooth_loss_may_be_written_with_kinks_that_cancel(name):
    def objective(x, loss):
        return loss(MATRIX[:, :16] @ x - DATA).sum() + x @ x

    written, smooth = OFFSET[name]
    result = sip.solve(sip.Problem(lambda x: objective(x, written), []), np.zeros(16))
    both = jax.value_and_grad(objective)
    best = minimize(both, np.zeros(16), args=(smooth,), jac=True, tol=1e-8)
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(best.fun, rel=1e-8)


def test_a_kink_of_positive_weight_does_not_stop_the_lifting():
    x = cp.Variable(24)
    fit = cp.Problem(cp.Minimize(cp.sum_squares(cp.pos(DATA - MATRIX @ x)) + 9 * cp.norm1(x)))

    def objective(x):
        return jnp.sum(jnp.maximum(DATA - MATRIX @ x, 0) ** 2) + 9 * norm(x, 1)

    result = sip.solve(sip.Problem(objective, []), np.zeros(24))
    assert float(result.fun) == pytest.approx(fit.solve(cp.CLARABEL), rel=1e-7)
    assert result.stats.steps <= 10


def test_a_norm_of_negative_weight_stays_in_its_sum():
    centers = np.array([[3.0, 4.0], [0.3, 0.1]])

    def objective(x):
        return jnp.sum((x - centers) ** 2) / 2 + jnp.sum(2 * norm(x, axis=1) - norm(x, axis=1))

    result = sip.solve(sip.Problem(objective, []), np.zeros((2, 2)))
    assert result.success, result.message
    assert float(result.fun) == pytest.approx(4.5 + 0.05, rel=1e-8)


def shrinkage(sizes, seed, decades):
    """A group lasso in a parameter p, in uneven units, and its solution in closed form."""
    rng, size = np.random.default_rng(seed), sum(sizes)
    members = np.repeat(np.eye(len(sizes)), sizes, axis=1)
    scales = np.where(rng.uniform(size=len(sizes)) < 0.6, 0.3, 2) / np.sqrt(sizes)
    center = rng.normal(size=size) * (scales @ members)
    pull, shift = rng.normal(size=(2, size))
    units = 10 ** rng.uniform(-decades, decades, size)

    def lengths(u):
        return jnp.sqrt(members @ u**2)

    def objective(x, p):
        x = units * x
        return jnp.sum((x - center - p * pull) ** 2) / 2 + lengths(x - p * shift).sum()

    def exact(p):
        u = center + p * (pull - shift)
        return p * shift + u * (jnp.maximum(0, 1 - 1 / lengths(u)) @ members)

    slack = sip.ForAll(sip.Interval(0, 1), lambda x, t, p: units[0] * x[0] * t - 100)
    problem = sip.Problem(objective, [slack])
    return lambda p, **more: units * sip.solve(problem, 0 * units, args=(p,), **more).x, exact


@pytest.mark.parametrize(
    ("sizes", "decades", "seeds"),
    [
        ([2] * 8 + [20], 0, [8, 14, 15, 35, 40]),
        ([2] * 12, 0, [7, 15, 19, 36]),
        ([12, 12], 0, [27]),
        ([1, 2, 3, 4, 5], 3, [4, 5, 9, 29, 53]),
    ],
    ids=["uneven groups", "small smooth norms", "large groups", "a group of one"],
)
def test_the_derivative_of_a_group_lasso(sizes, decades, seeds):
    for seed in seeds:
        solved, exact = shrinkage(sizes, seed, decades)
        found = jax.jvp(lambda p, solved=solved: solved(p, compile=False), (0.0,), (1.0,))[1]
        np.testing.assert_allclose(found, jax.jvp(exact, (0.0,), (1.0,))[1], atol=2e-3)


def test_a_group_lasso_and_its_derivative_under_jit():
    solved, exact = shrinkage([2, 2, 5], 0, 0)
    found = jax.jit(lambda p: jax.jvp(solved, (p,), (1.0,)))(0.0)
    np.testing.assert_allclose(found, jax.jvp(exact, (0.0,), (1.0,)), atol=1e-4)
