"""Time and peak memory of large problems, each in a process of its own."""

import functools
import itertools
import resource
import subprocess
import sys

import jax.numpy as jnp
import numpy as np

import sipjax as sip

from .measure import header, row, timed


def on_interval(size):
    def error(x, t):
        return jnp.abs(jnp.abs(t) - x[:-1] @ jnp.cos(np.arange(size - 1) * jnp.arccos(t))) - x[-1]

    return sip.ForAll(sip.Interval(-1, 1), error)


def on_cube(size):
    powers = np.array(sorted(itertools.product(range(6), repeat=3), key=sum)[: size - 1])

    def error(x, t):
        monomials = jnp.vander(t, 6, increasing=True)[np.arange(3), powers].prod(axis=1)
        return jnp.abs(jnp.exp(t[0] * t[1]) / (2.5 + t[2] + t[0]) - x[:-1] @ monomials) - x[-1]

    return sip.ForAll(sip.Box(-np.ones(3), 1), error)


CASES = {
    "abs(t), 50 variables": (on_interval, 50),
    "abs(t), 500 variables": (on_interval, 500),
    "abs(t), 2,000 variables": (on_interval, 2_000),
    "a function on a cube, 50 variables": (on_cube, 50),
}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def run(name):
    constraint, size = CASES[name]
    problem = sip.Problem(lambda x: x[-1], [constraint(size)])
    solve = functools.partial(sip.solve, problem, np.zeros(size))
    first, (warm, result) = timed(solve)[0], timed(solve)
    row(
        name,
        result.status,
        result.stats.steps,
        f"{warm:.3g}",
        f"{first:.1f}",
        f"{peak_megabytes():.0f}",
    )


def main():
    header("minimax approximation of", "status", "steps", "warm (s)", "first (s)", "peak (MB)")
    for name in CASES:
        subprocess.run([sys.executable, "-m", "benchmarks.scale", name], check=True)


if __name__ == "__main__":
    run(sys.argv[1]) if sys.argv[1:] else main()
