"""This checkout beside an earlier commit: first calls over the catalogue, and jitted solves."""

import argparse
import contextlib
import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np

import sipjax as sip

from .measure import header, in_turn, ms, row, timed, warm_seconds
from .scale import on_interval

ROOT = Path(__file__).parent.parent
JITTED = "7.1-5", "bank-ar1-14", "tfi3", "7.2-15"


def serve():
    """Print the seconds for each request that is read. A first call is that of a new problem."""
    jax.block_until_ready(jax.numpy.zeros(1))
    large = sip.Problem(lambda x: x[-1], [on_interval(500)])

    @functools.cache
    def jitted(name):
        example = sip.problems.get(name)
        solve = jax.jit(functools.partial(sip.solve, example.problem))
        return functools.partial(solve, jax.device_put(example.x0))

    for kind, name in map(json.loads, sys.stdin):
        if kind == "names":
            answer = sip.problems.names()
        elif kind == "jitted":
            answer = warm_seconds(jitted(name), budget=0.1)
        elif kind == "large":
            answer = timed(functools.partial(sip.solve, large, np.zeros(500)))[0]
        else:
            example = sip.problems.get(name)
            answer = timed(functools.partial(sip.solve, example.problem, example.x0))[0]
        print(json.dumps(answer), flush=True)


@contextlib.contextmanager
def server(source):
    """A process to ask for times. `source` holds its package, and comes first on the path."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
    command = [sys.executable, "-c", "import benchmarks.revision as r; r.serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=source, env=environment, **pipes) as process:

        def ask(kind, name=None):
            print(json.dumps([kind, name]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def compare(sides, every):
    """Yields each row's name, and the seconds of each side."""
    names = sides[0]("names")[::every]
    first = [[ask("first", name) for ask in sides] for name in names]
    yield f"first call, median of {len(names)}", np.median(first, axis=0)
    for name in JITTED:
        clocks = (functools.partial(ask, "jitted", name) for ask in sides)
        yield f"{name}, jitted", in_turn(*clocks, rounds=15)
    clocks = [functools.partial(ask, "large") for ask in sides]
    in_turn(*clocks, rounds=1)
    yield "abs(t) with 500 variables, later calls", in_turn(*clocks, rounds=3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="d905c40")
    parser.add_argument("--every", type=int, default=1, help="take every nth problem")
    options = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", options.commit, "sipjax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        header("", f"{options.commit} (ms)", "this checkout (ms)", "ratio")
        with server(folder) as old, server(ROOT) as new:
            for name, (before, now) in compare((old, new), options.every):
                row(name, ms(before), ms(now), f"{now / before:.3f}")


if __name__ == "__main__":
    main()
