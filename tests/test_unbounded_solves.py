"""Problems of several variables on unbounded intervals, whose rows span many decades."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import laguerre
from scipy.optimize import linprog
from scipy.stats import norm

import sipjax as sip

RIGHT, LINE = sip.Interval(0, np.inf), sip.Interval(-np.inf, np.inf)


def solved(problem, x0, max_steps=None):
    result = sip.solve(problem, x0, max_steps=max_steps, compile=False)
    assert result.status == sip.Status.SOLVED, result.message
    return result


def best_fit(target, basis, index_set):
    error = sip.ForAll(index_set, lambda x, t: jnp.abs(target(t) - basis(x[1:], t)) - x[0])
    return sip.Problem(lambda x: x[0], [error])


def least_error(values, rows):
    """On a grid, by another solver."""
    ones = np.ones((len(rows), 1))
    sides = np.block([[-ones, rows], [-ones, -rows]])
    cost = np.eye(sides.shape[1])[0]
    return linprog(cost, sides, np.append(values, -values), bounds=(None, None)).fun


def test_damped_powers_whose_tails_vanish():
    """The rows are uneven only through the variables' units."""

    def basis(c, t):
        return jnp.exp(-t) * jnp.polyval(c, t)

    result = solved(best_fit(lambda t: 1 / (1 + t * t), basis, RIGHT), np.zeros(14), max_steps=10)
    t = np.linspace(0, 10, 3001) ** 2
    rows = np.exp(-t)[:, None] * laguerre.lagvander(2 * t, 12)
    assert result.fun == pytest.approx(least_error(1 / (1 + t * t), rows), rel=1e-4)


def test_bells_whose_far_cuts_no_step_can_reach():
    centers = np.linspace(-3, 3, 13)

    def basis(c, t):
        return c @ jnp.exp(-((t - centers) ** 2))

    x0 = np.random.default_rng(1).normal(size=14)
    result = solved(best_fit(lambda t: 1 / jnp.cosh(t), basis, LINE), x0, max_steps=20)
    t = np.linspace(-10, 10, 4001)
    rows = np.exp(-((t[:, None] - centers) ** 2))
    assert result.fun == pytest.approx(least_error(1 / np.cosh(t), rows), rel=1e-4)


@pytest.mark.parametrize("scale", [0.01, 1.0, 300.0])
@pytest.mark.parametrize("degree", [4, 5])
def test_the_most_that_an_option_can_cost_given_its_moments(degree, scale):
    """The last moment is met by mass that escapes to infinity."""
    powers, strike = np.arange(degree + 1), 5.0
    moments = np.cumprod(np.append(1.0, 3 + powers[:-1]))  # Of a gamma law.

    def g(x, t):
        return jnp.maximum(t - strike * scale, 0) - jnp.polyval(x[::-1], t)

    problem = sip.Problem(lambda x: (moments * scale**powers) @ x, [sip.ForAll(RIGHT, g)])
    t = np.linspace(0, 100, 20_001)
    rows = t ** powers[:, None] / moments[:, None]
    law = linprog(-np.maximum(t - strike, 0), rows[-1:], [1], rows[:-1], np.ones(degree))
    assert solved(problem, np.zeros(degree + 1)).fun == pytest.approx(-scale * law.fun, rel=1e-5)


def test_a_bound_on_a_tail_moves_with_its_leading_coefficient():
    def polynomial(edge):
        above = sip.ForAll(sip.Interval(edge, np.inf), lambda x, t: 1 - jnp.polyval(x, t))
        positive = sip.ForAll(LINE, lambda x, t: -jnp.polyval(x, t))
        problem = sip.Problem(lambda x: x @ np.array([15, 0, 3, 0, 1, 0, 1.0]), [positive, above])
        return sip.solve(problem, np.zeros(7), compile=False).x

    def exact(edge):
        """The square of the normal law's Christoffel-Darboux kernel, scaled to 1 at the edge."""
        hermite = [np.poly1d(c) for c in ([1], [1, 0], [1, 0, -1], [1, 0, -3, 0])]
        kernel = sum(h * h(edge) / size for h, size in zip(hermite, [1, 1, 2, 6], strict=True))
        return ((kernel / kernel(edge)) ** 2).coeffs

    x, change = jax.jvp(polynomial, (2.6,), (1.0,))
    np.testing.assert_allclose(x, exact(2.6), atol=1e-7)
    np.testing.assert_allclose(change, (exact(2.6001) - exact(2.5999)) / 2e-4, atol=1e-6)


def hedge(strikes, payoff, volatility=0.25):
    """The cheapest holding of cash, stock and calls that covers a payoff, and the calls' prices."""
    spread = np.log(100 / strikes) / volatility + volatility / 2
    prices = 100 * norm.cdf(spread) - strikes * norm.cdf(spread - volatility)

    def g(x, t):
        return payoff(t) - x[0] - x[1] * t - x[2:] @ jnp.maximum(t - strikes, 0)

    return sip.Problem(lambda x: x @ np.r_[1, 100, prices], [sip.ForAll(RIGHT, g)]), prices


def test_active_points_far_apart_are_not_taken_for_one():
    """g is level between them, where the lightest multipliers are left out."""
    strikes = np.array([67.0, 74, 79, 97, 108, 136])

    def cost(strike):
        problem = hedge(strikes, lambda t: jnp.maximum(t - strike, 0))[0]
        return sip.solve(problem, np.zeros(8), compile=False).fun

    prices = hedge(strikes, None)[1]
    assert jax.grad(cost)(95.0) == pytest.approx((prices[3] - prices[2]) / 18, rel=1e-3)


@pytest.mark.parametrize("seed", [28, 170, 191, 220, 258, 282])
def test_kinks_that_hardly_stand_out_of_a_slope(seed):
    rng = np.random.default_rng(seed)
    strikes, middle = np.sort(rng.uniform(60, 140, 10)), rng.uniform(80, 120)
    problem = hedge(strikes, lambda t: 100 * jax.nn.sigmoid((t - middle) / 5))[0]
    x = solved(problem, np.zeros(12)).x
    t = np.append(strikes, np.linspace(0, 400, 40_001))
    assert jax.vmap(problem.constraints[0].g, (None, 0))(x, t).max() <= 0
