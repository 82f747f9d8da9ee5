"""Costs outside the iteration: a whole process, compiling, an eager call, and a warm start."""

import functools
import os
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import sipjax as sip

from .measure import header, ms, row, timed, warm_seconds

SIPJAX = """
import jax.numpy as jnp
import sipjax as sip

def error(x, t):
    return jnp.abs(jnp.exp(t) - jnp.polyval(x[:-1], t)) - x[-1]

problem = sip.Problem(lambda x: x[-1], [sip.ForAll(sip.Interval(0, 1), error)])
print(sip.solve(problem, jnp.zeros(7)))
"""
CVXPY = """
import cvxpy as cp
import numpy as np

t, x, e = np.linspace(0, 1, 10_001), cp.Variable(6), cp.Variable()
print(cp.Problem(cp.Minimize(e), [cp.abs(np.exp(t) - np.vander(t, 6) @ x) <= e]).solve())
"""


def process(script, **environment):
    command, environment = [sys.executable, "-c", script], os.environ | environment
    return warm_seconds(
        lambda: subprocess.run(command, check=True, capture_output=True, env=environment)
    )


def error(x, t):
    return jnp.abs(jnp.exp(t) - jnp.polyval(x[:-1], t)) - x[-1]


def in_pieces(count):
    edges = np.linspace(0, 1, count + 1)
    constraints = [sip.ForAll(sip.Interval(*edges[i : i + 2]), error) for i in range(count)]
    return sip.Problem(lambda x: x[-1], constraints)


def main():
    header("the README's example as a process", "seconds", "ratio to CVXPY")
    with tempfile.TemporaryDirectory() as cache:
        times = {
            "CVXPY": process(CVXPY),
            "sipjax": process(SIPJAX),
            "sipjax, persistent cache": process(SIPJAX, JAX_COMPILATION_CACHE_DIR=cache),
        }
    for name, seconds in times.items():
        row(name, f"{seconds:.2f}", f"{seconds / times['CVXPY']:.2f}")

    print()
    header("constraints that share g", "first call (s)", "warm (ms)")
    for count in (1, 10, 100):
        solve = functools.partial(sip.solve, in_pieces(count), np.zeros(7))
        row(count, f"{timed(solve)[0]:.1f}", ms(warm_seconds(solve)))

    solve, x0 = functools.partial(sip.solve, in_pieces(1)), jnp.zeros(7)
    eager, jitted = (warm_seconds(functools.partial(f, x0)) for f in (solve, jax.jit(solve)))
    print(f"\nEager {ms(eager)} ms, jitted {ms(jitted)} ms, difference {ms(eager - jitted)} ms.")

    bank = sip.problems.bank("ar1", 14)
    cold = sip.solve(bank.problem, bank.x0)
    warm = sip.solve(bank.problem, cold.x + 1e-6)
    print(
        f"{bank.name}: {cold.stats.steps} steps from 0, {warm.stats.steps} from near the solution."
    )


if __name__ == "__main__":
    main()
