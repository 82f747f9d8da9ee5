"""The total time of a loop of solves under each value of `compile`, each in a new process."""

import functools
import json
import subprocess
import sys

import numpy as np

import sipjax as sip

from .measure import header, row, timed

COUNTS = 1, 10, 100, 1_000, 10_000
MOST_UNCOMPILED = 100
"""Each of these takes the same time, so the total for more is scaled from it."""


def totals(compile):
    example = sip.problems.bank("ar1", 10)
    solve = functools.partial(sip.solve, example.problem, example.x0, compile=compile)
    count = MOST_UNCOMPILED if compile is False else COUNTS[-1]
    sums = np.cumsum([timed(solve)[0] for _ in range(count)])
    return [sums[min(each, count) - 1] * max(1, each / count) for each in COUNTS]


def main():
    def in_process(compile):
        command = [sys.executable, "-m", "benchmarks.repeats", json.dumps(compile)]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)

    columns = [in_process(compile) for compile in (False, True, None)]
    header("solves", "`False` (s)", "`True` (s)", "`None` (s)", "ratio to the better")
    for count, *seconds in zip(COUNTS, *columns, strict=True):
        ratio = seconds[2] / min(seconds[:2])
        row(f"{count:,}", *(f"{each:.3g}" for each in seconds), f"{ratio:.2f}")


if __name__ == "__main__":
    print(json.dumps(totals(json.loads(sys.argv[1])))) if sys.argv[1:] else main()
