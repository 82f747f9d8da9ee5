"""Data whose zeros are rounding errors, as cos(pi / 2) is, has the optimum of the exact data."""

import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip

SIZE = 6
LOSSES = {
    "squares": lambda x, y: jnp.sum((x - y) ** 2),
    "sum": lambda x, y: jnp.sum(jnp.abs(x - y)),
    "linear": lambda x, y: x @ y,
}


def solve(loss, seed, zero=0.0, side=0.0, decades=0, has_equalities=True):
    """Zeros of the matrices have the size `zero`, and those of the right side `side`."""
    rng = np.random.default_rng(seed)

    def sparse(matrix, share):
        return np.where(
            rng.random(matrix.shape) < share, matrix, zero * rng.normal(size=matrix.shape)
        )

    rows = sparse(rng.normal(size=(2, SIZE)), 0.4) + np.eye(2, SIZE, 1)
    weights, goal = sparse(np.ones(SIZE), 0.7), rng.normal(size=SIZE)
    weights[0], right = 1, side * rng.normal(size=2)
    units = 10 ** (decades * rng.uniform(-0.5, 0.5, SIZE))

    def g(x, t):
        return -0.5 - (units * x) @ (weights * jnp.cos(np.arange(SIZE) * t))

    constraints = [sip.ForAll(sip.Interval(0.3, 2.5), g)]
    constraints += [sip.Inequality(lambda x: jnp.sum((units * x) ** 2) - 4)]
    constraints += [sip.Equality(lambda x: rows @ (units * x) - right)] * has_equalities
    problem = sip.Problem(lambda x: LOSSES[loss](units * x, goal), constraints)
    return sip.solve(problem, np.zeros(SIZE), max_steps=40)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("zero", [1e-17, 1e-13])
@pytest.mark.parametrize("has_equalities", [False, True])
def test_the_optimum_is_found(loss, zero, has_equalities):
    for seed in range(8):
        exact = solve(loss, seed, has_equalities=has_equalities)
        rough = solve(loss, seed, zero, 1e-16, has_equalities=has_equalities)
        assert exact.success and rough.success
        assert rough.fun == pytest.approx(float(exact.fun), rel=2e-8, abs=2e-8)


@pytest.mark.parametrize("loss", LOSSES)
def test_no_claim_is_false_in_any_units(loss):
    for seed in range(20):
        least, rough = solve(loss, seed).fun, solve(loss, seed, 1e-14, 1e-16, decades=24)
        assert rough.status in (sip.Status.SOLVED, sip.Status.STALLED, sip.Status.MAX_STEPS)
        assert rough.lower_bound <= least + 1e-10
