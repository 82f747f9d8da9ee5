"""Equalities that cancel all or most of a function's slope."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip

UNIT = sip.Interval(0, 1)


def error(x, t):
    return x[:-1] @ jnp.cos(np.arange(len(x) - 1) * (t + 0.3) * 1.5) - jnp.sin(2 * t)


@pytest.mark.parametrize("size", [7, 9, 12])
@pytest.mark.parametrize("place", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("in_objective", [False, True])
def test_an_equality_alone_sets_the_optimum(size, place, in_objective):
    constraints = [
        sip.ForAll(UNIT, lambda x, t: jnp.abs(error(x, t)) - 1),
        sip.Equality(lambda x: error(x, place) - 0.1),
        sip.Inequality(lambda x: -x[-1]),
    ]

    def objective(x):
        if in_objective:
            return error(x, place) + x[-1]
        return jnp.abs(jax.vmap(error, (None, 0))(x, np.linspace(0, 1, 21))).max()

    result = sip.solve(sip.Problem(objective, constraints), np.zeros(size), max_steps=12)
    assert result.success and result.lower_bound <= 0.1 + 1e-14 and abs(result.fun - 0.1) <= 1e-8


@pytest.mark.parametrize("taps", [6, 10])
def test_a_large_price_that_the_equality_makes_constant(taps):
    def misfit(x, t):
        response = x[:-1] @ jnp.exp(-1j * np.arange(taps) * t)
        return jnp.abs(response - jnp.exp(-1j * t * (taps / 3 + t))) - x[-1]

    def solve(price):
        constraints = [
            sip.ForAll(sip.Interval(0, 2), misfit),
            sip.Inequality(lambda x: x[:-1] @ x[:-1] - 2),
            sip.Equality(lambda x: x[:-1].sum() - 1),
        ]
        problem = sip.Problem(lambda x: price * (x[:-1].sum() - 1) + x[-1], constraints)
        return sip.solve(problem, np.zeros(taps + 1), max_steps=30)

    priced, plain = solve(1e5), solve(0.0)
    assert priced.success and plain.success and abs(priced.fun - plain.fun) <= 1e-8


@pytest.mark.parametrize("size", [4, 6, 8, 12])
def test_a_pinched_constraint_is_solved_to_a_loose_tolerance(size):
    """g is 0 at t = 0, and only its slope there binds: `rates @ x >= 1`."""
    rates = np.arange(size)
    below = sip.ForAll(UNIT, lambda x, t: x @ jnp.exp(-rates * t) - 1 + t - size * t * t)
    constraints = [below, sip.Equality(lambda x: x.sum() - 1)]
    problem = sip.Problem(lambda x: jnp.sum((x - (rates == 0)) ** 2), constraints)
    result, least = sip.solve(problem, np.zeros(size), tol=1e-6), 1 / size / rates.var()
    assert result.success and result.lower_bound <= least
    assert result.fun == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("size", [5, 7, 9])
def test_an_equality_whose_zeros_are_rounding_errors(size):
    def series(x, t):
        return x @ jnp.cos(np.arange(size) * t)

    def solve(middle):
        ends = [sip.Equality(lambda x, t=t: series(x, t)) for t in (0, np.pi)]
        above = sip.ForAll(sip.Interval(1, 2), lambda x, t: -1 - series(x, t))
        return sip.solve(sip.Problem(objective, [above, middle, *ends]), np.zeros(size))

    def objective(x):
        return jnp.sum((x - np.cos(np.arange(size) ** 2)) ** 2)

    row = np.sin(np.arange(size) * np.pi / 2)
    rough = solve(sip.Equality(lambda x: x @ row - np.sin(np.pi)))
    exact = solve(sip.Equality(lambda x: x @ np.round(row)))
    assert rough.success and rough.fun == pytest.approx(float(exact.fun), rel=2e-8)
