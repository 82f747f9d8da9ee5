"""Solve random problems with several peaks in 4 to 8 coordinates, and count the misses."""

import argparse

import numpy as np

from benchmarks.measure import header, row
from tests.hills import Hills

VIOLATION = 1e-8


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=20, help="problems for each dimension")
    parser.add_argument("--hills", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header("coordinates", "problems", "solved", "violated uphill of a seen peak", "missed a peak")
    faults = 0
    for dimension in range(4, 9):
        rng, counts = np.random.default_rng([options.seed, dimension]), np.zeros(3, int)
        for number in range(options.each):
            hills = Hills.draw(rng, dimension, bool(number % 2), options.hills)
            result, seen = hills.solve(rng.normal(size=dimension + 1))
            if result.success:
                is_unclimbed = hills.highest(result.x, seen) > VIOLATION
                counts += 1, is_unclimbed, not is_unclimbed and hills.maximum(result.x) > VIOLATION
        row(dimension, options.each, *counts)
        faults += counts[1]
    raise SystemExit(bool(faults))


if __name__ == "__main__":
    main()
