"""Costs outside the iteration: whole processes, a plain call, and a warm start."""

import compileall
import functools
import statistics
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import sipjax as sip

from .measure import header, ms, row, timed, warm_seconds

ROUNDS = 7
CVXPY = """
import cvxpy as cp
import numpy as np

t, x, e = np.linspace(0, 1, 10_001), cp.Variable(6), cp.Variable()
print(cp.Problem(cp.Minimize(e), [cp.abs(np.exp(t) - np.vander(t, 6) @ x) <= e]).solve())
"""
IMPORTS = "import jax.numpy as jnp\nimport sipjax as sip\n"
SCRIPTS = {
    "the README's example": """
def error(x, t):
    return jnp.abs(jnp.exp(t) - jnp.polyval(x[:-1], t)) - x[-1]

problem = sip.Problem(lambda x: x[-1], [sip.ForAll(sip.Interval(0, 1), error)])
print(sip.solve(problem, jnp.zeros(7)))
""",
    "a curved problem": """
above = sip.ForAll(sip.Interval(0, 1), lambda x, t: 1 / (1 + t**2) - jnp.polyval(x, t))
print(sip.solve(sip.Problem(lambda x: jnp.exp(x).sum(), [above]), jnp.zeros(3)))
""",
    "`fir` with 45 taps": "print(sip.apps.fir(45, [0, 0.2, 0.25, 0.5], [1, 0]).error)",
    "a problem on a 2-D box": """
def error(x, t):
    basis = jnp.array([1, t[0], t[1], t[0] ** 2, t[0] * t[1], t[1] ** 2])
    return jnp.abs((1 + t[0]) ** t[1] - x[:-1] @ basis) - x[-1]

problem = sip.Problem(lambda x: x[-1], [sip.ForAll(sip.Box([0, 0], [1, 1]), error)])
print(sip.solve(problem, jnp.zeros(7)))
""",
    "the imports alone": "",
}


def processes():
    """In turns, so that a slow spell of the machine falls on all alike."""
    compileall.compile_dir(sip.__path__[0], quiet=1)  # As an installation does.
    scripts = {"CVXPY": CVXPY} | {name: IMPORTS + script for name, script in SCRIPTS.items()}
    run = functools.partial(subprocess.run, check=True, capture_output=True)
    times = {name: [] for name in scripts}
    for _ in range(ROUNDS):
        for name, script in scripts.items():
            command = [sys.executable, "-c", script]
            times[name].append(timed(functools.partial(run, command))[0])
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def error(x, t):
    return jnp.abs(jnp.exp(t) - jnp.polyval(x[:-1], t)) - x[-1]


def in_pieces(count):
    edges = np.linspace(0, 1, count + 1)
    constraints = [sip.ForAll(sip.Interval(*edges[i : i + 2]), error) for i in range(count)]
    return sip.Problem(lambda x: x[-1], constraints)


def main():
    header("a whole process", "seconds", "ratio to CVXPY")
    times = processes()
    for name, seconds in times.items():
        row(name, f"{seconds:.2f}", f"{seconds / times['CVXPY']:.2f}")

    print()
    header("constraints that share g", "first call (s)")
    for count in (1, 10, 100):
        row(count, f"{timed(functools.partial(sip.solve, in_pieces(count), np.zeros(7)))[0]:.2f}")

    bank = sip.problems.bank("ar1", 14)
    cold = sip.solve(bank.problem, bank.x0)
    warm = sip.solve(bank.problem, cold.x + 1e-6)
    print(f"\n{bank.name}: {cold.stats.steps} steps from 0, {warm.stats.steps} from near x.")

    solve, x0 = functools.partial(sip.solve, in_pieces(1), compile=True), jnp.zeros(7)
    plain, jitted = (warm_seconds(functools.partial(f, x0)) for f in (solve, jax.jit(solve)))
    print(f"Compiled, a plain call takes {ms(plain)} ms and a jitted one {ms(jitted)} ms.")


if __name__ == "__main__":
    main()
