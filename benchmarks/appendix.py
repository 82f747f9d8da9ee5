"""Every instance of Appendix A of Abbe's dissertation, beside the figures printed there.

    python -m benchmarks.appendix [NAME ...] [--qp jaxopt|interior] [--cubes] [--compare]

A NAME selects the instances that start with it. Each is solved by the method that the thesis
uses for it, from the thesis's start, with `tol` set to the error that the thesis reached.
The thesis searches T once for each QP, so its #QP stands beside both counts.
"""

import argparse
import math
import os
import sys
import time
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import sipjax as sip
from sipjax import problems

from .measure import header, row, timed


class Printed(NamedTuple):
    """The thesis's error in the objective (banks: dB), distance to the solutions, and #QP."""

    error: float
    distance: float | None
    qps: int


# Where the distance is the error of the last variable, it gives the error to more digits.
PRINTED = {
    "7.1-1": Printed(1.28e-5, 1.28e-5, 340),
    "7.1-2": Printed(1.28e-5, 1.28e-5, 673),
    "7.1-3": Printed(1.28e-5, 1.28e-5, 1054),
    "7.1-4": Printed(1.27e-5, 1.27e-5, 1834),
    "7.1-5": Printed(1.28e-5, 1.28e-5, 3197),
    "7.1-6": Printed(1.28e-5, 1.28e-5, 8456),
    "7.1-7": Printed(1.28e-5, 1.28e-5, 16474),
    "7.1-8": Printed(1.97e-5, 1.97e-5, 31661),
    "7.1-9": Printed(1.67e-5, 1.67e-5, 44836),
    "7.2-3": Printed(1.4e-5, 1.92e-3, 261),
    "7.2-4": Printed(1.3e-5, 1.59e-3, 221),
    "7.2-5": Printed(1.2e-5, 1.80e-4, 214),
    "7.2-6": Printed(1.3e-5, 5.30e-5, 419),
    "7.2-8": Printed(1.3e-5, 6.04e-5, 414),
    "7.2-10": Printed(1.3e-5, 7.77e-5, 634),
    "7.2-12": Printed(1.3e-5, 1.65e-4, 989),
    "7.2-14": Printed(1.9e-5, 4.78e-3, 8027),
    "7.2-15": Printed(1.8e-5, 5.42e-3, 9942),
    "7.4-3-1": Printed(1.61e-5, 1.61e-5, 978),
    "7.4-4-1": Printed(1.59e-5, 1.59e-5, 1660),
    "7.4-5-1": Printed(1.60e-5, 1.60e-5, 3488),
    "7.4-6-1": Printed(1.59e-5, 1.59e-5, 12002),
    "7.4-5-2": Printed(1.60e-5, 1.60e-5, 3502),
    "7.4-6-2": Printed(1.61e-5, 1.61e-5, 12708),
    "7.4-5-3": Printed(1.58e-5, 1.58e-5, 5891),
    "7.4-6-3": Printed(1.63e-5, 1.63e-5, 12498),
    "7.5-5-1": Printed(1.6e-5, 4.38e-5, 114),
    "7.5-12-1": Printed(1.6e-5, 1.46e-4, 118),
    "7.5-20-1": Printed(1.4e-5, 7.79e-4, 107),
    "7.5-6-2": Printed(6.4e-5, 3.56e-5, 99),
    "7.5-12-2": Printed(2.6e-5, 3.56e-5, 104),
    "7.5-20-2": Printed(6.3e-5, 2.80e-4, 126),
    "7.5-7-3": Printed(4.7e-5, 3.02e-5, 115),
    "7.5-12-3": Printed(1.2e-4, 5.32e-5, 107),
    "7.5-20-3": Printed(4.8e-5, 1.79e-5, 169),
    "7.5-10-5": Printed(8.0e-5, 3.98e-5, 136),
    "7.5-20-5": Printed(2.0e-4, 7.95e-5, 177),
    "dax1": Printed(0.35, None, 39337),
    "dax2": Printed(0.02, None, 35399),
    "bank-ar1-4": Printed(2.0e-3, None, 1816),
    "bank-ar1-10": Printed(1.7e-3, None, 8420),
    "bank-ar1-14": Printed(2.0e-3, None, 13069),
    "bank-ar2-4": Printed(1.5e-3, None, 1132),
    "bank-ar2-10": Printed(2.4e-3, None, 6426),
    "bank-ar2-14": Printed(2.7e-3, None, 12624),
    "bank-box-4": Printed(0.7e-3, None, 1307),
    "bank-box-10": Printed(1.01e-2, None, 7906),
    "bank-box-14": Printed(6.54e-2, None, 16278),
}
# The factors of mu and epsilon, where the appendix departs from the tables.
FACTORS = {
    **dict.fromkeys(["7.1-8", "bank-ar2-14", "bank-box-14"], (0.3, 0.27)),
    **dict.fromkeys(["7.1-9", "bank-ar1-14"], (0.4, 0.38)),
    **dict.fromkeys(["7.2-14", "7.2-15"], (0.4, 0.33)),
}
BANK_TOL = 1e-5
COMPARED = ("7.1-5", "7.2-12", "7.5-12-2", "bank-ar1-14")


def coding_gain(value):
    return -5 * math.log10(1 - (value + 1) ** 2)


def error(example, fun):
    if example.name.startswith("bank"):
        return coding_gain(example.value) - coding_gain(fun)
    return fun - example.value


def distance(name, x):
    """From x to the set of solutions, which the thesis gives in closed form."""
    number, n, *more = name.split("-")
    n = int(n)
    if number in ("7.1", "7.4"):
        monic = np.polynomial.chebyshev.cheb2poly(np.eye(n + 1)[n]) * 2.0 ** (1 - n)
        offset = x - np.r_[-monic[:-1], np.zeros(len(more)), 2.0 ** (1 - n)]
        if more:
            line = np.zeros(n + 2)
            line[[int(more[0]), int(more[0]) + 1, n]] = np.array([1, 1, -1]) / math.sqrt(3)
            offset -= (offset @ line) * line
        return np.linalg.norm(offset)
    if number == "7.5":
        kappa = int(more[0])
        return np.linalg.norm(np.r_[np.minimum(x[:kappa], 0), x[kappa:] - (n - kappa) ** -0.5])
    i, root = np.arange(3, n + 1), math.sqrt(2)
    tail, q, c = (i + 1) / (2 * i), np.sum((i + 1) / (4 * i)), (4 + root) / 3
    if n <= 5:
        total = 1 - q
        x2 = np.clip((x[1] - x[0] + total) / 2, -total / (root - 1), total / (1 - root / 2))
        return np.linalg.norm(x - np.r_[total - x2, x2, tail])
    if n <= 13:
        return np.linalg.norm(x - np.r_[0, 0, tail / math.sqrt(q)])
    head = (1 - q / c**2) * np.array([-root, 4 + 2 * root]) / 3
    return np.linalg.norm(x - np.r_[head, tail / c])


def thesis_options(name):
    """The cubes and schedules of Tables 7.1, 7.9, 7.11 and 9.1, and of Section 8.2."""
    if name == "dax1":
        return dict(mu=10, mu_factor=0.8, epsilon=1e-3, epsilon_factor=0.7, max_radius=1000)
    if name == "dax2":
        return dict(mu=100, mu_factor=0.7, epsilon=5e-3, epsilon_factor=0.6, max_radius=1000)
    if name.startswith(("7.4", "7.5")):
        prox = dict(prox=0.01, prox_factor=0.8 if name < "7.5" else 0.5, prox_min=1e-5)
        # The thesis reaches its first mu by unrecorded steps from mu = 1.
        return dict(mu=1.25, epsilon=0.01, max_radius=1, multi_step=False, **prox)
    mu_factor, epsilon_factor = FACTORS.get(name, (0.2, 0.15))
    factors = dict(mu_factor=mu_factor, epsilon_factor=epsilon_factor)
    return dict(mu=1, epsilon=1e-3, max_radius=1, **factors)


def solve(name, qp, cubes, compile=None):
    example, printed = problems.get(name), PRINTED[name]
    kind = sip.Proximal if name.startswith(("7.4", "7.5")) else sip.Barrier
    method = kind(qp=qp, **(thesis_options(name) if cubes else {}))
    tol = BANK_TOL if name.startswith("bank") else printed.error / max(1, abs(example.value))
    options = dict(method=method, tol=tol, progress=False, compile=compile)
    start = time.perf_counter()
    result = sip.solve(example.problem, example.x0, **options)
    return example, result, time.perf_counter() - start


def tabulate(names, qp, cubes):
    """Print a Markdown table, and return how many instances fell short of the thesis."""
    header(
        "instance",
        "error",
        "thesis",
        "distance",
        "thesis",
        "#QP",
        "searches",
        "thesis",
        "#Box",
        "short of",
    )
    short, totals = 0, np.zeros(4, int)
    for name in names:
        example, result, _ = solve(name, qp, cubes)
        printed, stats = PRINTED[name], result.stats
        ours = error(example, float(result.fun))
        away = printed.distance and distance(name, np.asarray(result.x))
        misses = {
            str(result.status): not result.success,
            "error": ours > printed.error,
            "distance": away is not None and away > printed.distance,
            "#QP": stats.qps > printed.qps,
            "searches": stats.evaluations > printed.qps,
        }
        figures = ("" if v is None else f"{v:.2e}" for v in (ours, printed.error, away, printed[1]))
        counts = stats.qps, stats.evaluations, printed.qps, stats.boxes
        missed = ", ".join(what for what, happened in misses.items() if happened)
        row(name, *figures, *counts, missed)
        short += bool(missed)
        totals += np.array(
            [stats.qps, stats.evaluations, stats.qp_iterations, stats.unfinished_qps]
        )
    qps, searches, iterations, unfinished = totals
    print(f"\n{qps} QPs and {searches} searches; the thesis: {sum(PRINTED[n].qps for n in names)}.")
    print(f"{iterations / qps:.1f} iterations for each QP; {unfinished} were left unfinished.")
    return short


def compare(names, cubes):
    """Time both back ends, on NumPy and compiled. Each time is the best of two after the first."""
    header(
        "instance",
        "qp",
        "error",
        "#QP",
        "iterations per QP",
        "unfinished",
        "on NumPy (s)",
        "compiled (s)",
    )
    for name in names:
        for qp in ("jaxopt", "interior"):
            times = []
            for compile in (False, True):
                example, result, _ = solve(name, qp, cubes, compile)
                times.append(f"{min(solve(name, qp, cubes, compile)[2] for _ in range(2)):.2f}")
            stats, ours = result.stats, error(example, float(result.fun))
            each = int(stats.qp_iterations) / int(stats.qps)
            row(name, qp, f"{ours:.2e}", stats.qps, f"{each:.0f}", stats.unfinished_qps, *times)


def compare_sweeps(count=160):
    """The Python loops hold the interpreter's lock, so a long sweep starts processes."""

    def above_tan(scale):
        floor = sip.ForAll(sip.Interval(0, 1), lambda x, t: scale * jnp.tan(t) - jnp.polyval(x, t))
        return sip.Problem(lambda x: x @ np.array([1 / 3, 1 / 2, 1]), [floor])

    scales = np.linspace(1, 2, count)
    options = dict(method="barrier", compile=True, progress=False)
    runs = {
        "sweep": lambda: sip.sweep(above_tan, scales, np.zeros(3), **options),
        "loop": lambda: [sip.solve(above_tan(scale), np.zeros(3), **options) for scale in scales],
    }
    sip.sweep(above_tan, scales[:4], np.zeros(3), **options)
    sip.solve(above_tan(scales[0]), np.zeros(3), **options)
    print()
    header(f"{count} barrier solves", "warm time (s)", "cores in use")
    for name, run in runs.items():
        before, (seconds, _) = sum(os.times()[:4]), timed(run)
        row(name, f"{seconds:.1f}", f"{(sum(os.times()[:4]) - before) / seconds:.2f}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="prefixes of instances, such as 7.1 or bank-ar1")
    parser.add_argument("--qp", choices=("jaxopt", "interior"), default="jaxopt")
    parser.add_argument("--cubes", action="store_true", help="the thesis's boxes and schedules")
    parser.add_argument(
        "--compare", action="store_true", help="time both QP back ends, and a sweep"
    )
    options = parser.parse_args(argv)
    for prefix in options.names:
        if not any(name.startswith(prefix) for name in PRINTED):
            parser.error(f"no instance starts with {prefix!r}; they are {', '.join(PRINTED)}")
    names = [
        name
        for prefix in options.names
        for name in PRINTED
        if (name == prefix if prefix in PRINTED else name.startswith(prefix))
    ]
    if options.compare:
        compare(names or COMPARED, options.cubes)
        compare_sweeps()
        return 0
    short = tabulate(names or PRINTED, options.qp, options.cubes)
    print(f"{short} of {len(names or PRINTED)} instances fell short of the thesis.")
    return int(short > 0)


if __name__ == "__main__":
    sys.exit(main())
