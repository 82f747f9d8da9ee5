"""Clocks and tables."""

import functools
import statistics
import time

import jax


def timed(run):
    start = time.perf_counter()
    value = jax.block_until_ready(run())
    return time.perf_counter() - start, value


def warm_seconds(run, budget=0.5):
    """The median time of at least three calls after the first, which may compile."""
    timed(run)
    times = []
    while len(times) < 3 or (sum(times) < budget and len(times) < 200):
        times.append(timed(run)[0])
    return statistics.median(times)


def in_turn(*clocks, rounds=7):
    """The median of each clock's readings. They alternate, since a machine's speed drifts."""
    readings = [[clock() for clock in clocks] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*readings, strict=True)]


def warm_together(*runs):
    return in_turn(*(functools.partial(warm_seconds, run, budget=0.1) for run in runs))


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ms(seconds):
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"
