"""The total time of a loop of solves under each value of `compile`, each in a new process."""

import functools
import json
import subprocess
import sys

import numpy as np

import sipjax as sip

from .measure import header, row, timed

COUNTS = 1, 10, 100, 1_000, 10_000
MOST_UNCOMPILED = 500
"""Each of these takes the same time, so the total for more is scaled from it."""


def totals(compile):
    example = sip.problems.bank("ar1", 10)
    solve = functools.partial(sip.solve, example.problem, example.x0, compile=compile)
    count = MOST_UNCOMPILED if compile is False else COUNTS[-1]
    times = [timed(solve)[0] for _ in range(count)]
    return np.cumsum(times + [np.mean(times[1:])] * (COUNTS[-1] - count)).tolist()


def main():
    def in_process(compile):
        command = [sys.executable, "-m", "benchmarks.repeats", json.dumps(compile)]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)

    seconds = np.transpose([in_process(compile) for compile in (False, True, None)])
    ratios = seconds[:, 2] / seconds[:, :2].min(axis=1)
    header("solves", "`False` (s)", "`True` (s)", "`None` (s)", "ratio to the better")
    for count in COUNTS:
        cells = (f"{each:.3g}" for each in seconds[count - 1])
        row(f"{count:,}", *cells, f"{ratios[count - 1]:.2f}")
    print(f"\nThe worst ratio is {ratios.max():.2f}, at {ratios.argmax() + 1} solves.")


if __name__ == "__main__":
    print(json.dumps(totals(json.loads(sys.argv[1])))) if sys.argv[1:] else main()
