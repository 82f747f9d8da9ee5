"""Functions that are NaN outside a domain which no bound states, from infeasible starts."""

import jax.numpy as jnp
import numpy as np
import pytest
from dense import dense_violation
from scipy.optimize import minimize

import sipjax as sip

SIZE = 12
CENTERS = np.random.default_rng(0).normal(size=SIZE) + 3 * (np.arange(SIZE) % 2)
OBJECTIVES = {
    "log": lambda x, xp=jnp: -xp.sum(xp.log(x)),
    "sqrt": lambda x, xp=jnp: -xp.sum(xp.sqrt(x)),
    "entropy": lambda x, xp=jnp: xp.sum(x * xp.log(x / 9)),
    "power": lambda x, xp=jnp: xp.sum(x**1.5 - 4 * x),
}


def gridded_optimum(objective, has_total):
    """By SLSQP, with bounds and from a feasible start."""
    kernel = np.exp(-((CENTERS - np.linspace(-3, 6, 3001)[:, None]) ** 2) / 2)
    constraints = [{"type": "ineq", "fun": lambda x: SIZE - kernel @ x, "jac": lambda x: -kernel}]
    constraints += [{"type": "eq", "fun": lambda x: x.sum() - SIZE}] * has_total
    options = {"bounds": [(1e-9, None)] * SIZE, "constraints": constraints, "tol": 1e-12}
    return minimize(objective, np.ones(SIZE), args=(np,), method="SLSQP", **options).fun


@pytest.mark.parametrize("form", ["objective", "constraint", "with an equality"])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_way_back_to_the_constraints_stays_in_the_domain(name, form):
    """The shortest way makes the small entries negative. Only the curvature shows a better one."""
    objective, start = OBJECTIVES[name], 100 * np.random.default_rng(1).uniform(size=SIZE)
    mixture = sip.ForAll(
        sip.Interval(-3, 6), lambda x, t: x[:SIZE] @ jnp.exp(-((CENTERS - t) ** 2) / 2) - SIZE
    )
    total = [sip.Equality(lambda x: x.sum() - SIZE)] * (form == "with an equality")
    problem = sip.Problem(objective, [mixture, *total])
    if form == "constraint":
        above = sip.Inequality(lambda x: objective(x[:SIZE]) - x[SIZE])
        problem, start = sip.Problem(lambda x: x[SIZE], [mixture, above]), np.append(start, 0)
    result = sip.solve(problem, start, max_steps=60, compile=False)
    assert result.success, result.message
    assert dense_violation(problem, result.x) <= 0
    assert float(result.fun) == pytest.approx(gridded_optimum(objective, len(total)), abs=1e-5)
