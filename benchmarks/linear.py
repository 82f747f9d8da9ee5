"""Linear problems: sipjax beside a HiGHS exchange loop and CVXPY on 10,001 points."""

import numpy as np

from sipjax import apps, problems

from .compare import Contest, summarize
from .measure import timed
from .rivals import Linear, cvxpy_grid, highs_exchange

START_POINTS = (2, 4, 8, 16)


def example_7_1(n):
    best = -np.polynomial.chebyshev.cheb2poly(np.eye(n + 1)[n])[:-1] * 2.0 ** (1 - n)

    def sides(t):
        powers = np.vander(t, n + 1, increasing=True)
        target = np.where(t <= 1, powers[:, n], np.maximum(1, powers[:, :n] @ best))
        above, below = powers, -powers
        above[:, n] = below[:, n] = -1
        return (above, target), (below, -target)

    return Linear(np.eye(n + 1)[n], 0.0, sides, -1.0, 2.0)


def bank(r):
    r = np.asarray(r)
    frequencies = 2 * np.pi * np.arange(1, len(r), 2)

    def sides(t):
        return ((-2 * np.cos(np.outer(t, frequencies)), np.ones(len(t))),)

    return Linear(-2 * r[1::2], -r[0], sides, 0.0, 0.5)


def main():
    cases = [(problems.example_7_1(n), example_7_1(n)) for n in (5, 9)]
    cases += [(problems.bank("ar1", n), bank(apps.ar1_autocorrelation(2 * n))) for n in (4, 14, 50)]
    cases += [(problems.bank("ar2", 10), bank(apps.ar2_autocorrelation(20)))]
    Contest.begin()
    loops, grids = [], []
    for example, model in cases:
        contest = Contest(example)
        loops.append(contest.against_loop("HiGHS loop", highs_exchange, model, START_POINTS))
        solver = min(("CLARABEL", "HIGHS"), key=lambda name: timed(cvxpy_grid(model, name))[0])
        grids.append(contest.against(f"CVXPY, {solver}", cvxpy_grid(model, solver)))
    summarize("the HiGHS loop", loops)
    summarize("CVXPY", grids)


if __name__ == "__main__":
    main()
