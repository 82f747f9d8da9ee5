"""This checkout beside an earlier commit: first calls over the catalogue, and jitted solves."""

import argparse
import functools
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np

import sipjax as sip

from .measure import header, ms, row, timed, warm_seconds
from .scale import on_interval

ROOT = Path(__file__).parent.parent
JITTED = "7.1-5", "bank-ar1-14", "tfi3", "7.2-15"


def measure(every):
    """A first call is that of a new problem, in a process that has imported sipjax."""
    jax.block_until_ready(jax.numpy.zeros(1))
    first = []
    for example in map(sip.problems.get, sip.problems.names()[::every]):
        first.append(timed(functools.partial(sip.solve, example.problem, example.x0))[0])
    times = {f"first call, median of {len(first)}": statistics.median(first)}
    for example in map(sip.problems.get, JITTED):
        solve = jax.jit(functools.partial(sip.solve, example.problem))
        x0 = jax.device_put(example.x0)
        times[f"{example.name}, jitted"] = warm_seconds(functools.partial(solve, x0))
    problem = sip.Problem(lambda x: x[-1], [on_interval(500)])
    solve = functools.partial(sip.solve, problem, np.zeros(500))
    times["abs(t) with 500 variables, second call"] = [timed(solve)[0] for _ in range(2)][1]
    return times


def in_process(source, every):
    """`source` holds the package to measure, and comes first on the path."""
    script = f"import json, benchmarks.revision as r; print(json.dumps(r.measure({every})))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
    command = [sys.executable, "-c", script]
    return json.loads(subprocess.check_output(command, cwd=source, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="d905c40")
    parser.add_argument("--every", type=int, default=1, help="take every nth problem")
    options = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", options.commit, "sipjax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        before, now = (in_process(source, options.every) for source in (folder, ROOT))
    header("", f"{options.commit} (ms)", "this checkout (ms)", "ratio")
    for name, seconds in now.items():
        row(name, ms(before[name]), ms(seconds), f"{seconds / before[name]:.3f}")


if __name__ == "__main__":
    main()
