"""Clocks and tables."""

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


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ms(seconds):
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"
