"""Robust linear programs against their cone programs in CVXPY, and a concave g on a ball."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import sipjax as sip
from benchmarks.measure import header, ms, row, timed, warm_seconds

RADIUS = 0.5


def data(size):
    rng = np.random.default_rng(size)
    return rng.normal(size=size), rng.normal(size=(5, size))


def with_sipjax(cost, centers, norm, **options):
    sets = [sip.Ball(a, RADIUS) if norm == 2 else sip.Box(a - RADIUS, a + RADIUS) for a in centers]
    rows = [sip.ForAll(each, lambda x, t: t @ x - 1) for each in sets]
    problem = sip.Problem(lambda x: cost @ x, rows, bounds=(-1, 1))
    return sip.solve(problem, np.zeros(cost.size), **options)


def with_cvxpy(cost, centers, norm):
    x = cp.Variable(cost.size)
    rows = [a @ x + RADIUS * cp.norm(x, norm) <= 1 for a in centers]
    return cp.Problem(cp.Minimize(cost @ x), [*rows, x >= -1, x <= 1]).solve()


def linear_programs():
    print("Times are in ms, and both sides include stating the problem.\n")
    names = "first call", "at once", "compiled", "CVXPY", "compiled / CVXPY"
    header("sets", "coordinates", "steps", "difference", *names)
    for name, norm in ("balls", 2), ("boxes", 1):
        for size in 10, 40, 200:
            given = *data(size), norm
            first, result = timed(lambda given=given: with_sipjax(*given))
            assert result.success, result
            difference = abs(float(result.fun) / with_cvxpy(*given) - 1)
            at_once, compiled = (
                warm_seconds(lambda given=given, flag=flag: with_sipjax(*given, compile=flag))
                for flag in (False, True)
            )
            rival = warm_seconds(lambda given=given: with_cvxpy(*given))
            times = map(ms, (first, at_once, compiled, rival))
            row(
                name,
                size,
                result.stats.steps,
                f"{difference:.0e}",
                *times,
                f"{compiled / rival:.2f}",
            )


def concave_on_a_ball(size=30):
    """The maximum of t @ x - t @ (weights * t) on the unit ball has a dual that CVXPY can state."""
    cost, weights = data(size)[0], np.linspace(0.1, 3, size)
    robust = sip.ForAll(
        sip.Ball(np.zeros(size), 1), lambda x, t: t @ x - jnp.dot(weights, t**2) - 3
    )
    problem = sip.Problem(lambda x: cost @ x, [robust])
    first, result = timed(lambda: sip.solve(problem, np.zeros(size)))
    assert result.success, result

    x, multiplier = cp.Variable(size), cp.Variable(nonneg=True)
    terms = sum(cp.quad_over_lin(x[i], 4 * (weights[i] + multiplier)) for i in range(size))
    expected = cp.Problem(cp.Minimize(cost @ x), [terms + multiplier <= 3]).solve()
    print(
        f"\nA concave g on a ball of {size} coordinates: {first:.1f} s on the first call, "
        f"{result.stats.steps} steps, {abs(float(result.fun) / expected - 1):.0e} from CVXPY."
    )


if __name__ == "__main__":
    linear_programs()
    concave_on_a_ball()
