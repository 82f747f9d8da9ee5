"""Non-convex problems: the local method beside SciPy's SLSQP in an exchange loop.

With --planted, instead the share solved of random problems, each checked independently.
"""

import argparse
import collections
import functools
import itertools

import jax
import numpy as np
import scipy.optimize
from numpy import cos, exp, sin, sqrt

import sipjax as sip
from tests.nonconvex import SEMI_INFINITE
from tests.planted_local import TEMPLATES

from .measure import header, ms, row, timed, warm_together
from .rivals import find_peaks

STEP = 1e-30
"""Of the complex steps that give the loop exact derivatives, in one call to NumPy."""


def fit(error):
    return lambda x: x[-1], [lambda x, t, s=s: s * error(x, t) - x[-1] for s in (1, -1)]


def exponentials(k):
    return fit(lambda x, t: 1 / (1 + t) - sum(x[i] * exp(x[k + i] * t) for i in range(k)))


def price_s(p):
    def g(x, t):
        phases = zip([1, 1, 1, 2, 1, 2], t, [x[0] + x[3], x[1] + x[2], *x], strict=False)
        return 2 * (x * x).sum(0) - 6 - 2 * p + sum(sin(k * u - phase) for k, u, phase in phases)

    return lambda x: (x[:-1] * x[1:]).sum(0), [g]


def price_t(p):
    j = np.arange(1, p + 1)
    signs = (-1.0) ** np.array([0 * j, j, j // 2, (j + 1) // 2])

    def g(x, t):
        squares = [sum((t[k] - x[i] * signs[i, k]) ** 2 for k in range(p)) for i in range(4)]
        return sum(1 / (1 + square) for square in squares) - (x * x).sum(0)

    return lambda x: (x * (x - 1)).sum(0), [g]


def price_u(x, t):
    wave = x[3] / 5 * sin(30 * t[0] * sin(x[0]) + 30 * t[1] * cos(x[1]))
    return wave + x[2] / 10 * sin(t[0] * t[1] / 10) + sum(t[2 + i] * x[i] for i in range(4)) - 4


def watson_6(x):
    u, v = x
    return (u - 2 * v + 5 * v**2 - v**3 - 13) ** 2 + (u - 14 * v + v**2 + v**3 - 29) ** 2


IN_NUMPY = {
    "watson-2": (
        lambda x: x[0] ** 2 / 3 + x[0] / 2 + x[1] ** 2,
        [lambda x, t: (1 - x[0] ** 2 * t**2) ** 2 - x[0] * t**2 - x[1] ** 2 + x[1]],
    ),
    "tfi1": (
        lambda x: (x * x).sum(0),
        [lambda x, t: x[0] + x[1] * exp(x[2] * t) + exp(2 * t) - 2 * sin(4 * t)],
    ),
    "watson-6": (watson_6, [lambda x, t: x[0] ** 2 + 2 * x[1] * t**2 + exp(x[0] + x[1]) - exp(t)]),
    "coope-watson-14": (
        lambda x: 1.21 * exp(x[0]) + exp(x[1]),
        [lambda x, t: t - exp(x[0] + x[1])],
    ),
    "oet2": exponentials(1),
    "oet4": fit(lambda x, t: exp(t) - (x[0] + x[1] * t) / (1 + x[2] * t)),
    "mitsos-dp": (
        lambda x: 10 - x[0],
        [lambda x, t: t**2 / (1 + exp(-40 * (x[0] - t))) + x[0] - t - 2],
    ),
    "price-s4": price_s(4),
    "oet5": fit(lambda x, t: sqrt(t) - x[3] + (x[0] * t**2 + x[1] * t + x[2]) ** 2),
    "oet6": exponentials(2),
    "oet7": exponentials(3),
    "price-n": (lambda x: x[1], [lambda x, t: 2 * x[0] ** 2 * t**2 - t**4 + x[0] ** 2 - x[1]]),
    "price-s3": price_s(3),
    "price-s6": price_s(6),
    "price-t3": price_t(3),
    "price-t6": price_t(6),
    "price-u": (lambda x: (x * (x / 10 - 1)).sum(0), [price_u]),
}
"""Objectives and constraints. The first axis of x, and of a vector t, is the coordinate."""


def slopes(function, x):
    """A row for each value that `function` has at x."""
    return function(x[:, None, None] + 1j * STEP * np.eye(len(x))[..., None]).imag.T / STEP


def spread(region, count):
    if isinstance(region, sip.Interval):
        return np.linspace(region.lo, region.hi, count)
    shares = np.random.default_rng(0).uniform(-0.1, 1.1, (count, len(region.lo))).clip(0, 1)
    return (region.lo + shares * (region.hi - region.lo)).T


def peaks(height, region, grid, climbs):
    """On a box, L-BFGS-B climbs from the highest samples."""
    values = height(grid)
    if isinstance(region, sip.Interval):
        return find_peaks(height, grid, values, "parabola")
    found = [
        scipy.optimize.minimize(
            lambda t: -height(t[:, None])[0],
            start,
            jac=lambda t: -slopes(height, t)[0],
            method="L-BFGS-B",
            bounds=list(zip(region.lo, region.hi, strict=True)),
            options={"ftol": 1e-14, "gtol": 1e-8},
        )
        for start in grid.T[np.argsort(-values)[:climbs]]
    ]
    return np.array([each.x for each in found]).T, -np.array([each.fun for each in found])


def slsqp_loop(name, start_points):
    """Each round starts SLSQP from the last round's answer, with the violated peaks added."""
    (f, functions), example = IN_NUMPY[name], SEMI_INFINITE[name]
    region, x = example.problem.constraints[0].index_set, example.x0
    grid = spread(region, 301 if isinstance(region, sip.Interval) else 2000)
    limits = [np.broadcast_to(side, x.shape) for side in example.problem.bounds]
    bounds = None if example.problem.bounds[0] is None else list(zip(*limits, strict=True))
    points = [spread(region, start_points) for _ in functions]
    for _ in range(100):
        held = [functools.partial(g, t=t) for g, t in zip(functions, points, strict=True)]
        rows = {
            "type": "ineq",
            "fun": lambda x, held=held: -np.concatenate([g(x[:, None]) for g in held]),
            "jac": lambda x, held=held: -np.concatenate([slopes(g, x) for g in held]),
        }
        x = scipy.optimize.minimize(
            f,
            x,
            jac=lambda x: slopes(f, x)[0],
            method="SLSQP",
            bounds=bounds,
            constraints=rows,
            options={"ftol": 1e-10, "maxiter": 500},
        ).x
        worst = -np.inf
        for i, g in enumerate(functions):
            t, heights = peaks(functools.partial(g, x[:, None]), region, grid, 5)
            points[i] = np.append(points[i], t[..., heights > 1e-9], axis=-1)
            worst = max(worst, heights.max())
        if not worst > 1e-9:
            break
    return x


def judged(name, x):
    """The objective's excess over the published value, and the violation by a far denser search."""
    (f, functions), example = IN_NUMPY[name], SEMI_INFINITE[name]
    region = example.problem.constraints[0].index_set
    grid = spread(region, 100_001)
    heights = [peaks(functools.partial(g, x[:, None]), region, grid, 100)[1] for g in functions]
    return (f(x) - example.value) / max(1, abs(example.value)), max(map(np.max, heights))


def is_solved(excess, violation):
    return excess <= 2e-7 and violation <= 1e-8  # Some values are published to seven digits.


def published(names):
    header("problem", "solver", "solved", "excess", "violation", "first call (ms)", "warm (ms)")
    solved, ratios = collections.Counter(), []

    def report(name, solver, run, first, warm):
        figures = judged(name, np.asarray(run()))
        solved[solver] += is_solved(*figures)
        marks = ["yes" if is_solved(*figures) else "no", *(f"{each:.0e}" for each in figures)]
        row(name, solver, *marks, ms(first), ms(warm))
        return warm if is_solved(*figures) else np.nan

    for name in names:
        example = SEMI_INFINITE[name]

        def solve(x0, problem=example.problem, **options):
            result = sip.solve(problem, x0, method="local", **options)
            return result.x, result.success

        def answer(run, *given, **options):
            x, success = run(*given, **options)
            return x if success else np.full(len(x), np.nan)

        plain = functools.partial(answer, solve, example.x0, compile=False)
        jitted = functools.partial(answer, jax.jit(solve), jax.device_put(example.x0))
        # The loop gets the quickest of its settings that succeeds.
        loops = [functools.partial(slsqp_loop, name, count) for count in (5, 20, 80)]
        loops.sort(key=lambda loop: (not is_solved(*judged(name, loop())), timed(loop)[0]))
        runs = {"sipjax, not compiled": plain, "sipjax, jitted": jitted, "SLSQP loop": loops[0]}
        firsts = [timed(run)[0] for run in runs.values()]
        warm = timed(plain)[0], *warm_together(jitted, loops[0])
        _, ours, theirs = map(functools.partial(report, name), runs, runs.values(), firsts, warm)
        ratios.append(theirs / ours)
    print("\nSolved:", "; ".join(f"{who} {count} of {len(names)}" for who, count in solved.items()))
    mean, least = np.exp(np.nanmean(np.log(ratios))), np.nanmin(ratios)
    print(f"Where both succeed: geometric mean {mean:.2f} times faster, least {least:.1f}.")


def planted(each, seed):
    tally = collections.Counter()
    for (position, template), number in itertools.product(enumerate(TEMPLATES), range(each)):
        data = template.draw(np.random.default_rng([seed, position, number]), number % 4)
        result = template.solve(data, compile=False)
        fault = result.success and template.fault(data, np.asarray(result.x))
        tally["FALSE SUCCESS" if fault else str(result.status)] += 1
        if fault or not result.success:
            print(template, number, fault or result.status, flush=True)
    print(dict(tally), f"solved {tally['LOCALLY_SOLVED'] / tally.total():.2%} of {tally.total()}")
    return tally["FALSE SUCCESS"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(IN_NUMPY))
    parser.add_argument(
        "--planted", type=int, metavar="N", help="N for each template, and no times"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.planted:
        raise SystemExit(bool(planted(options.planted, options.seed)))
    jax.block_until_ready(jax.numpy.zeros(1))  # Starting the backend is not a problem's cost.
    with np.errstate(all="ignore"):
        published(options.names)


if __name__ == "__main__":
    main()
