"""The experiments of Chapters 7 and 9 of Abbe's dissertation, run as published.

    python -m benchmarks.tables [TABLE ...] [--qp jaxopt|interior]

Each cell shows the figure found here, and the thesis's in brackets. #QP counts projections, as
the thesis does, so not the calls that only show a level set to be empty.
"""

import argparse
import dataclasses
import functools
import sys
from typing import NamedTuple
from unittest import mock

import numpy as np

import sipjax as sip
from sipjax import problems
from sipjax._methods.thesis import driver

from .appendix import coding_gain, distance
from .measure import header, row

# For each step: r, epsilon / r, restarts, the share of the grid that is kept, #LP, #QP and #Box.
TABLE_7_3 = [
    (2.8e-2, 3.6e-2, 0, 1.00, 174, 974, 113),
    (5.0e-3, 3.0e-2, 0, 1.00, 102, 440, 61),
    (9.0e-4, 1.2e-2, 1, 0.99, 126, 550, 83),
    (9.7e-4, 1.7e-3, 0, 0.67, 67, 328, 29),
    (2.0e-4, 1.3e-3, 0, 0.36, 45, 223, 17),
    (4.2e-5, 9.0e-4, 0, 0.18, 43, 218, 16),
    (8.7e-6, 6.6e-4, 0, 0.10, 46, 244, 17),
    (1.7e-6, 5.0e-4, 0, 0.10, 44, 220, 16),
]
TABLE_7_4 = [
    (2.8e-2, 3.6e-2, 0, 1.00, 174, 974, 113),
    (5.0e-3, 3.0e-2, 0, 1.00, 102, 440, 61),
    (9.0e-4, 1.2e-2, 1, 1.00, 132, 570, 89),
    (1.9e-4, 9.0e-3, 0, 0.63, 116, 595, 71),
    (3.9e-5, 6.5e-3, 0, 0.39, 124, 589, 68),
    (8.0e-6, 4.7e-3, 0, 0.19, 125, 605, 65),
    (1.7e-6, 3.5e-3, 0, 0.13, 130, 634, 65),
    (3.3e-7, 2.6e-3, 0, 0.13, 130, 653, 66),
]
TABLE_7_2 = [1.061415, 0.260689, 0.102581, 0.070454, 0.064105, 0.062819, 0.062564, 0.062513]
# The start: restarts, distance, f, #LP, #QP and #Box.
TABLE_7_5 = {
    (0, 0): (0, 1.80e-4, -1.945821, 104, 214, 40),
    (-100, 0): (0, 1.69e-4, -1.945821, 837, 6130, 749),
    (-1000, 0): (0, 1.08e-4, -1.945822, 6754, 58068, 6769),
    (0, -100): (0, 1.50e-4, -1.945821, 495, 4725, 672),
    (0, -1000): (0, 1.17e-4, -1.945821, 3716, 40156, 6192),
    (-100, -100): (0, 8.01e-5, -1.945821, 643, 3305, 453),
    (-1000, -100): (2, 1.05e-4, -1.945821, 6415, 54529, 6463),
}
# The first s: the first step's distance and #Box, the first step with a restart, and then the
# restarts, the last distance, #QP and #Box of the whole run.
TABLE_7_10 = {
    10: (1.07, 6, 4, 3, 1.60e-5, 6342, 1208),
    1: (0.830, 34, 3, 2, 1.61e-5, 5591, 1242),
    0.01: (0.655, 62, 2, 2, 1.58e-5, 5145, 1217),
    0.0001: (0.645, 64, 2, 2, 1.60e-5, 5180, 1224),
}
START_7_10 = [-0.000605, -0.312555, 0.002830, 0.832642, -0.419964, 0.416176, 1.199804]
# The first epsilon: restarts, the last epsilon, distance and f.
TABLE_7_12 = {
    10: (4, 2.40e-8, 1.44e-4, -3.3166088),
    1: (3, 3.20e-8, 1.47e-4, -3.3166094),
    0.01: (2, 4.27e-9, 1.46e-4, -3.3166088),
    0.001: (1, 5.69e-9, 1.55e-4, -3.3166088),
    0.0001: (0, 7.59e-9, 1.41e-4, -3.3166087),
}
# The factors of mu, epsilon and s: steps, restarts, distance, f, #LP, #QP and #Box.
TABLE_7_13 = {
    (0.2, 0.15, 0.5): (6, 2, 1.46e-4, -3.3166088, 93, 118, 37),
    (0.41, 0.34, 0.68): (10, 3, 1.15e-4, -3.3166083, 120, 156, 54),
    (0.605, 0.52, 0.805): (17, 4, 4.11e-5, -3.3166087, 186, 260, 69),
}
# The coding gain in dB, #LP, #QP and #Box.
TABLE_9_2 = {
    "bank-ar1-4": (5.860, 614, 1816, 258),
    "bank-ar2-4": (6.069, 540, 1132, 302),
    "bank-box-4": (4.884, 590, 1307, 223),
}


class Step(NamedTuple):
    """What one value of mu took."""

    radius: float
    epsilon: float
    share: float
    restarts: int
    lps: int
    qps: int
    boxes: int


def run(name, method, x0=None, last_ratio=np.inf):
    """The result, and its steps. No Result holds those, so they are read off the algorithm."""
    example, steps, stages = problems.get(name), [], driver.stages

    def observed(descent, parts, after_box):
        work, choose, before = descent.work, parts.boxes.choose, np.zeros(4, int)
        boxes, parts.schedule.last_ratio = [], last_ratio
        parts.boxes.choose = lambda *given: boxes.append(choose(*given)) or boxes[-1]
        for stage in stages(descent, parts, after_box):
            lps, qps = work.solver.lps, work.solver.qps
            counts = np.array([work.restarts, lps, qps - 2 * lps, work.boxes])
            share = np.mean([grid.share for grid in parts.search.grids])
            steps.append(Step(boxes[-1].radius, parts.schedule.epsilon, share, *counts - before))
            before = counts
            yield stage

    method = dataclasses.replace(method, mu_min=method.mu_min or 1e-5)
    start = example.x0 if x0 is None else np.array(x0, float)
    with mock.patch.object(driver, "stages", observed):
        result = sip.solve(example.problem, start, method=method, progress=False)
    if not result.success and len(steps) > 1:
        print(f"The next run ended as {result.status}: {result.message}", file=sys.stderr)
    return result, steps


def totals(steps):
    """Restarts, #LP, #QP and #Box."""
    return np.sum([step[3:] for step in steps], axis=0).tolist()


def beside(label, ours, theirs, formats):
    cells = zip(ours, theirs, formats.split(), strict=True)
    row(label, *(f"{a:{form}} ({b:{form}})" for a, b, form in cells))


def slope_in_t_7_1(x, radius):
    """L^t of Example 7.1 on all of T: the sum of the bounds on its two pieces."""
    left, right = np.linspace(-1, 1, 201), np.linspace(1, 2, 101)
    best = np.where(1.25 * right**3 - 0.3125 * right > 1, 3.75 * right**2 - 0.3125, 0.0)
    total = 0.0
    for t, target in (left, 5 * left**4), (right, best):
        powers = np.arange(1, 5) * np.vander(t, 4, increasing=True)
        total += np.max(np.abs(target - powers @ x[1:5]) + radius * np.abs(powers).sum(axis=1))
    return total


def example_7_1(printed, qp, **constants):
    result, steps = run("7.1-5", sip.Barrier(as_published=True, qp=qp, **constants))
    header("step", "x_5", "r", "epsilon / r", "restarts", "share kept", "#LP", "#QP", "#Box")
    for i, (step, theirs) in enumerate(zip(steps, printed, strict=True)):
        ours = step.radius, step.epsilon / step.radius, step.restarts, step.share, *step[4:]
        last = result.history.x[i, -1]
        beside(i + 1, (last, *ours), (TABLE_7_2[i], *theirs), ".6f .1e .1e d .2f d d d")
    theirs = np.sum([line[4:] for line in printed], axis=0)
    row("all", *[""] * 5, *(f"{a} ({b})" for a, b in zip(totals(steps)[1:], theirs, strict=True)))


def table_7_5(qp):
    header("x_1, x_2", "restarts", "distance", "f", "#LP", "#QP", "#Box")
    method = sip.Barrier(as_published=True, qp=qp, grid_spacing=0.001)
    for start, theirs in TABLE_7_5.items():
        result, steps = run("7.2-5", method, [*start, 0, 0, 0])
        restarts, *effort = totals(steps)
        ours = restarts, distance("7.2-5", np.asarray(result.x)), float(result.fun), *effort
        beside("{}, {}".format(*start), ours, theirs, "d .1e .6f d d d")


def table_7_10(qp):
    first = "distance after step 1", "#Box in step 1", "first restart in step"
    header("s_1", *first, "restarts", "distance", "#QP", "#Box")
    for prox, theirs in TABLE_7_10.items():
        method = sip.Proximal(as_published=True, qp=qp, prox=prox)
        result, steps = run("7.4-5-3", method, START_7_10)
        away = [distance("7.4-5-3", x) for x in result.history.x]
        early = next((i + 1 for i, step in enumerate(steps) if step.restarts), 0)
        restarts, _, qps, boxes = totals(steps)
        ours = away[0], steps[0].boxes, early, restarts, away[-1], qps, boxes
        beside(prox, ours, theirs, ".3f d d d .2e d d")


def example_7_5(qp, **changes):
    """With Table 7.11, after one step with mu = 1, whose epsilon / r the next must undercut."""
    method = sip.Proximal(as_published=True, qp=qp, prox_factor=0.5, delta=1, grid_spacing=0.002)
    start, before = run("7.5-12-1", dataclasses.replace(method, mu=1, mu_min=1))
    ratio = before[-1].epsilon / before[-1].radius
    result, steps = run("7.5-12-1", dataclasses.replace(method, **changes), start.x, ratio)
    found = distance("7.5-12-1", np.asarray(result.x)), float(result.fun)
    return steps, found, totals(before + steps)


def table_7_12(qp):
    header("first epsilon", "restarts", "last epsilon", "distance", "f")
    for epsilon, theirs in TABLE_7_12.items():
        steps, found, (restarts, *_) = example_7_5(qp, epsilon=epsilon)
        beside(epsilon, (restarts, steps[-1].epsilon, *found), theirs, "d .2e .1e .7f")


def table_7_13(qp):
    header("factors of mu, epsilon, s", "steps", "restarts", "distance", "f", "#LP", "#QP", "#Box")
    for factors, theirs in TABLE_7_13.items():
        changes = dict(zip(("mu_factor", "epsilon_factor", "prox_factor"), factors, strict=True))
        steps, found, (restarts, *effort) = example_7_5(qp, **changes)
        ours = len(steps), restarts, *found, *effort
        beside(", ".join(map(str, factors)), ours, theirs, "d d .1e .7f d d d")


def table_9_2(qp):
    header("bank", "coding gain (dB)", "#LP", "#QP", "#Box")
    for name, theirs in TABLE_9_2.items():
        method = sip.Barrier(as_published=True, qp=qp, delta=100, grid_spacing=0.001)
        result, steps = run(name, method)
        beside(name, (coding_gain(float(result.fun)), *totals(steps)[1:]), theirs, ".3f d d d")


TABLES = {
    "7.3": functools.partial(example_7_1, TABLE_7_3),
    "7.4": functools.partial(example_7_1, TABLE_7_4, lipschitz_x=32, lipschitz_t=slope_in_t_7_1),
    "7.5": table_7_5,
    "7.10": table_7_10,
    "7.12": table_7_12,
    "7.13": table_7_13,
    "9.2": table_9_2,
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--qp", choices=("jaxopt", "interior"), default="jaxopt")
    options = parser.parse_args(argv)
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {min(unknown)}; choose from {', '.join(TABLES)}")
    for name in options.tables or TABLES:
        print(f"\n{name}", flush=True)
        TABLES[name](options.qp)


if __name__ == "__main__":
    main()
