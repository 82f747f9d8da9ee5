"""Sweeps of the AR(1) bank with N = 10 beside the HiGHS loop, and the cost of a gradient."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import sipjax as sip

from .linear import START_POINTS, bank
from .measure import header, in_turn, ms, row, timed, warm_seconds
from .rivals import fastest, highs_exchange
from .scale import peak_megabytes

N = 10
ODD = np.arange(1, 2 * N, 2)


def make_problem(rho):
    power = sip.ForAll(sip.Interval(0, 0.5), lambda a, w: -1 - 2 * a @ jnp.cos(2 * np.pi * ODD * w))
    return sip.Problem(lambda a: -1 - 2 * a @ rho**ODD, [power])


def sweep(count):
    return sip.sweep(make_problem, np.linspace(0.5, 0.95, count), np.zeros(N), compile=True)


def main():
    first = timed(functools.partial(sweep, 2))[0]
    header("members", "solved", "seconds", "ms a solve", "results (MB)", "process peak (MB)")
    for count in (1_000, 1_024, 10_000):
        seconds, result = timed(functools.partial(sweep, count))
        stored = sum(leaf.nbytes for leaf in jax.tree.leaves(result)) / 2**20
        figures = f"{seconds:.2f}", ms(seconds / count), f"{stored:.0f}", f"{peak_megabytes():.0f}"
        row(count, result.success.sum(), *figures)

    values = sweep(1024).fun
    models = [bank(rho ** np.arange(2 * N)) for rho in np.linspace(0.5, 0.95, 1024)]

    def loop(every, *settings):
        xs = [highs_exchange(model, *settings) for model in models[::every]]
        return np.array([m.cost @ x + m.offset for m, x in zip(models[::every], xs, strict=True)])

    def is_accurate(found):
        return np.abs(found / values[::64] - 1).max() <= 1e-8

    best = fastest(loop, 64, START_POINTS, is_accurate, lambda run: timed(run)[0])
    runs = functools.partial(sweep, 1024), functools.partial(loop, 1, *best.args[1:])
    ours, theirs = in_turn(*(lambda run=run: timed(run)[0] / 1024 for run in runs))
    print(f"\nCompiling took {first:.1f} s. A solve takes {ms(ours)} ms on all cores, and")
    print(f"{ms(theirs)} ms in the HiGHS loop on one: {theirs / ours:.1f} times faster.")

    def optimum(rho):
        return sip.solve(make_problem(rho), np.zeros(N)).fun

    value, both = (
        warm_seconds(functools.partial(jax.jit(f), 0.95))
        for f in (optimum, jax.value_and_grad(optimum))
    )
    print(f"Value {ms(value)} ms, value and gradient {ms(both)} ms: {both / value:.2f} times.")


if __name__ == "__main__":
    main()
