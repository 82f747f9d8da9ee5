"""Variables that the constraints hardly see, but an equality and the objective do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip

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


@pytest.mark.parametrize("count", [26, 46])
def test_weights_that_sum_to_one(count):
    result = sip.solve(code(count), np.ones(count) / count, max_steps=8)
    assert result.success and result.lower_bound <= OPTIMUM <= result.fun <= OPTIMUM + 1e-8
    np.testing.assert_allclose(result.active[0].multipliers, 1 / 6 / (1 - DECAY) / LOAD, rtol=1e-6)


@pytest.mark.parametrize("count", [16, 20, 24, 26, 28, 30, 46])
def test_an_equality_that_shows_no_size_at_the_start_gives_no_false_bound(count):
    result = sip.solve(code(count, as_cone=True), np.zeros(count + 1), max_steps=40)
    assert result.lower_bound <= OPTIMUM
    assert not result.success or result.fun <= OPTIMUM + 1e-8


@pytest.mark.parametrize("count", [14, 16, 18])
def test_multipliers_and_derivatives_beside_huge_units(count):
    """Units that are 1e7 to 1e9 apart leave a few digits of either."""

    def solve(load):
        return sip.solve(code(count, load, as_cone=True), np.zeros(count + 1))

    multipliers = solve(LOAD).active[0].multipliers
    np.testing.assert_allclose(multipliers, 1 / 6 / (1 - DECAY) / LOAD, rtol=1e-2)
    change = jax.jacfwd(lambda load: solve(load).x)(LOAD)
    expected = np.r_[-1, 1, np.zeros(count - 1)] / (1 - DECAY) / LOAD**2
    np.testing.assert_allclose(change, expected, atol=1e-3)


def test_free_weights_that_only_curvature_holds():
    centers = np.linspace(0, 8, 20)
    below = sip.ForAll(sip.Interval(0, 1), lambda x, t: x @ jnp.exp(-((t - centers) ** 2)) - 0.9)
    problem = sip.Problem(lambda x: x @ x, [below, sip.Equality(lambda x: x.sum() - 1)])
    result = sip.solve(problem, np.zeros(20), max_steps=8)
    assert result.success and result.lower_bound <= 1 / 20 <= result.fun + 1e-12 <= 1 / 20 + 1e-8


def test_nothing_binds_without_an_objective():
    between = sip.ForAll(sip.Interval(0, 1), lambda x, t: jnp.abs(x[0] + x[1] * t - t * t) - 1)
    result = sip.solve(sip.Problem(lambda x: 0.0, [between]), np.array([5.0, -3.0]))
    assert result.success and not result.active[0].multipliers.any()
