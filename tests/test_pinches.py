"""Constraints that are 0 at some t whatever x is, so that only their derivatives in t can bind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev

import sipjax as sip
from sipjax._methods.pinches.finding import find_pinches
from sipjax._model.flat import flatten
from sipjax._run import running

SIZE, BOTH_WAYS = 7, sip.Interval(-1, 1)
ORDERS, ZEROS = np.arange(SIZE), np.zeros(SIZE)


def basis(t, size=SIZE):
    terms = [1 + 0 * t, t]
    while len(terms) < size:
        terms.append(2 * t * terms[-1] - terms[-2])
    return jnp.stack(terms[:size])


def target(seed):
    return np.random.default_rng(seed).normal(size=SIZE)


def with_roots(seed, roots):
    """The nearest polynomial to a target that is 0 at the roots, and nowhere below that."""
    constraints = [sip.ForAll(BOTH_WAYS, lambda x, t: -x @ basis(t))]
    constraints += [sip.Equality(lambda x, t=t: x @ basis(t)) for t in roots]
    return sip.Problem(lambda x: jnp.sum((x - target(seed)) ** 2), constraints)


def factored(seed, roots):
    """The same optimum, with the roots as a factor of every polynomial."""
    factor = chebyshev.chebfromroots([t for t in roots for _ in range(1 + (abs(t) < 1))])
    factor = factor * np.sign(chebyshev.chebval(0.123, factor))
    size = SIZE + 1 - len(factor)
    columns = [chebyshev.chebmul(row, factor) for row in np.eye(size)]
    matrix = np.array([np.pad(column, (0, SIZE - len(column))) for column in columns])
    positive = sip.ForAll(BOTH_WAYS, lambda y, t: -y @ basis(t, size))
    problem = sip.Problem(lambda y: jnp.sum((y @ matrix - target(seed)) ** 2), [positive])
    result = sip.solve(problem, np.zeros(size), tol=1e-12)
    assert result.success
    return float(result.fun), result.x @ matrix


def pinches_of(constraints, x, **options):
    flat, x = flatten(sip.Problem(lambda x: x @ x, constraints, **options), x, ())
    with running(False):
        return [(p.place.t, p.zeros, p.order) for p in find_pinches(flat, x)]


@pytest.mark.parametrize("roots", [(0.3,), (1.0,), (-1.0, 0.45), (-0.6, 0.2), (-1.0, 0.0, 1.0)])
@pytest.mark.parametrize("seed", range(4))
def test_a_polynomial_that_touches_zero(seed, roots):
    result, least = sip.solve(with_roots(seed, roots), ZEROS), factored(seed, roots)[0]
    assert result.success and result.lower_bound <= least * (1 + 1e-12)
    assert result.fun == pytest.approx(least, rel=1e-8)
    assert chebyshev.chebval(np.linspace(-1, 1, 100_001), result.x).min() >= -1e-8
    assert len(result.active) == 1 + len(roots) and len(result.history.fun) == result.stats.steps


@pytest.mark.parametrize("seed, roots", [(154, (0.3,)), (158, (0.3,)), (27, (-1.0, 0.45))])
def test_steps_within_rounding_error_are_no_progress(seed, roots):
    result = sip.solve(with_roots(seed, roots), ZEROS)
    assert result.success and result.stats.steps < 100


def test_a_solve_that_stalls_returns_no_start_that_is_feasible_by_luck():
    solve = jax.jit(lambda root: sip.solve(with_roots(0, (root,)), ZEROS).fun)
    for root in np.linspace(-0.7, 0.7, 8):
        assert solve(root) == pytest.approx(factored(0, (root,))[0], rel=1e-6)


def test_a_pinch_that_binds_has_no_finite_multiplier():
    result = sip.solve(with_roots(0, (0.3,)), ZEROS)
    points, multipliers, _ = result.active[0]
    assert points[np.isinf(multipliers)] == pytest.approx([0.3], abs=1e-14)
    assert "constraint 0 may be violated by up to tol at t = 0.3" in result.message


def test_a_proof_bounds_the_violation_beside_a_pinch():
    result = sip.solve(with_roots(0, (0.3,)), ZEROS, certify=True)
    assert result.success and result.certificate.constraint == 0


@pytest.mark.parametrize("tol", [1e-8, 1e-6])
def test_the_derivatives_follow_a_pinch_that_moves(tol):
    def solve(root):
        result = sip.solve(with_roots(0, (root,)), ZEROS, tol=tol)
        return jnp.append(result.x, result.fun)

    step = 1e-4
    (low, before), (high, after) = (factored(0, (0.3 + way,)) for way in (-step, step))
    expected = np.append(after - before, high - low) / (2 * step)
    assert jax.jacrev(solve)(0.3) == pytest.approx(expected, abs=1e-4)


def test_the_second_derivative_follows_it_too():
    def least(root):
        return sip.solve(with_roots(0, (root**2,)), ZEROS).fun

    step = 2e-4
    values = [factored(0, ((0.55 + way) ** 2,))[0] for way in (-step, 0, step)]
    assert jax.hessian(least)(0.55) == pytest.approx(np.diff(values, 2)[0] / step**2, rel=1e-3)


@pytest.mark.parametrize("compile", [False, True])
def test_a_sweep_gives_each_member_its_own_pinch(compile):
    roots = np.array([-0.4, 0.3, 0.7])
    results = sip.sweep(lambda root: with_roots(0, (root,)), roots, ZEROS, compile=compile)
    assert results.success.all()
    assert results.fun == pytest.approx([factored(0, (root,))[0] for root in roots], rel=1e-8)


@pytest.mark.parametrize(
    "weight, line",
    [
        (lambda t: 1 + t, BOTH_WAYS),
        (lambda t: (1 - t) ** 2, BOTH_WAYS),
        (jnp.sin, sip.Interval(0, 1)),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_weight_that_vanishes_changes_no_derivative(weight, line, seed):
    def solve(weight, shift):
        positive = sip.ForAll(line, lambda x, t: -weight(t) * (x @ basis(t)))
        goal = target(seed) + shift * target(9)
        return sip.solve(sip.Problem(lambda x: jnp.sum((x - goal) ** 2), [positive]), ZEROS)

    weighted, plain = (
        jax.jacfwd(lambda s, w=w: solve(w, s).x)(0.0) for w in (weight, jnp.ones_like)
    )
    assert weighted == pytest.approx(np.array(plain), abs=1e-3)
    result = solve(weight, 0.0)
    pull = sum(m * weight(t) * basis(t) for t, m, _ in zip(*result.active[0], strict=True))
    assert pull == pytest.approx(2 * (np.array(result.x) - target(seed)), abs=0.05)


@pytest.mark.parametrize("is_split", [False, True])
@pytest.mark.parametrize("rate", [2.0, 3.5, 5.0])
def test_a_relative_error_where_the_target_is_zero(rate, is_split):
    def shape(t):
        return jnp.exp(jnp.sin(rate * t))

    def side(sign):
        return lambda x, t: sign(x[1:] @ basis(t) - (1 + t) * shape(t)) - x[0] * (1 + t) * shape(t)

    def divided(x, t):
        return jnp.abs(x[1:] @ basis(t, SIZE - 1) / shape(t) - 1) - x[0]

    def solve(functions, size, **options):
        constraints = [sip.ForAll(BOTH_WAYS, g) for g in functions]
        return sip.solve(sip.Problem(lambda x: x[0], constraints), np.zeros(size), **options)

    signs = [jnp.positive, jnp.negative] if is_split else [jnp.abs]
    result, plain = solve(map(side, signs), SIZE + 1), solve([divided], SIZE, tol=1e-11)
    assert result.success and result.lower_bound <= plain.fun
    assert result.fun == pytest.approx(float(plain.fun), abs=1e-8)


def test_a_bound_and_an_end_that_oppose_each_other():
    def g(x, t):
        return x @ (t - 1) ** ORDERS - 1

    constraints, x = [sip.ForAll(sip.Interval(1, 2), g)], np.eye(SIZE)[0]
    assert pinches_of(constraints, x, bounds=(np.where(x, 1, -np.inf), None)) == [(1, (0,), 1)]
    assert not pinches_of(constraints, x, bounds=(np.where(x, 1 - 1e-12, -np.inf), None))
    assert not pinches_of(constraints, x, bounds=(None, np.where(x, 1, np.inf)))


def gain(x, t):
    return x @ jnp.cos(ORDERS * t)


UNIT_GAIN, HALF_TURN = sip.Equality(lambda x: x.sum() - 1), sip.Interval(0, np.pi)
ON_IT = np.ones(SIZE) / SIZE


@pytest.mark.parametrize("g", [lambda x, t: gain(x, t) - 1, lambda x, t: abs(gain(x, t)) - 1])
def test_an_even_function_is_held_by_its_curvature(g):
    assert pinches_of([sip.ForAll(HALF_TURN, g), UNIT_GAIN], ON_IT) == [(0, (), 2)]


def test_a_flat_response_is_held_by_its_fourth_derivative():
    constraints = [sip.ForAll(HALF_TURN, lambda x, t: gain(x, t) - 1), UNIT_GAIN]
    constraints += [sip.Equality(lambda x: x @ ORDERS**2)]
    assert pinches_of(constraints, np.pad([0.75 - 1 / 8, 0.5, -1 / 8], (0, 4))) == [(0, (), 4)]


@pytest.mark.parametrize("line, found", [((0, np.inf), (0, (), 1)), ((-1, 2), (0, (1,), 2))])
def test_a_fixed_variable_pinches_powers_in_any_units(line, found):
    units = 1e4 ** (ORDERS - 3.0)

    def g(x, t):
        return 1 - jnp.vander(t[None], SIZE, increasing=True)[0] @ (units * x)

    x = (ORDERS == 0) / units
    bounds = np.where(ORDERS == 0, x, -np.inf), np.where(ORDERS == 0, x, np.inf)
    ((t, *orders),) = pinches_of([sip.ForAll(sip.Interval(*line), g)], x, bounds=bounds)
    assert abs(t) < 1e-14 and tuple(orders) == found[1:]


@pytest.mark.parametrize(
    "room",
    [
        lambda t: 1e-12,
        lambda t: jnp.abs(t - 0.3),
        lambda t: 1e-4 * jnp.abs(t - 0.3) + (t - 0.3) ** 2,
        lambda t: jnp.maximum(t - 0.3, 0),
        lambda t: jnp.where(t < 0.3 - 1e-9, 1.0, 0.0),
        lambda t: jax.lax.stop_gradient(t - 0.3),
    ],
    ids=["slack", "kink", "faint kink", "one side", "jump", "hidden slope"],
)
def test_nothing_is_implied_that_the_values_do_not_show(room):
    positive = sip.ForAll(BOTH_WAYS, lambda x, t: -x @ basis(t) - room(t))
    assert not pinches_of([positive, sip.Equality(lambda x: x @ basis(0.3))], ZEROS)
