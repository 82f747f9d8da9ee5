"""Spread chunks over this machine's cores or devices.

Compiled code runs without Python's lock, so threads are enough to use every core. The thesis's
methods and proofs are mostly Python, and get processes too.
"""

import collections
import concurrent.futures
import dataclasses
import os
import time
from collections.abc import Iterator
from typing import Any

import jax

from .._model.inputs import PyTree
from .._model.result import Result
from .._settings import Settings
from .job import CHUNK_CAPACITY, Job, rows, should_compile, solve_chunk
from .processes import Processes

_CHUNK_SECONDS = 0.1
"""Chunks are sized to take about this long, which keeps the load even and Ctrl-C prompt."""


def lanes() -> list[Any]:
    """A device for each thread: every local device, and on a CPU at least one thread a core."""
    devices = jax.local_devices()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = max(len(devices), cores or 1) if devices[0].platform == "cpu" else len(devices)
    return [devices[i % len(devices)] for i in range(threads)]


def run_locally(
    job: Job, params: PyTree, settings: Settings, devices: list[Any], statement: Any = None
) -> Iterator[tuple[int, Result]]:
    """Yields each chunk's first index and results as it finishes.

    Processes need the `statement` (make_problem, x0, args).
    """
    count = len(jax.tree.leaves(params)[0])
    if not should_compile(job, params, settings):
        # NumPy holds Python's lock on small arrays, so more threads would not help.
        for start in range(count):
            yield start, solve_chunk(job, rows(params, start, start + 1), settings, devices[0])
        return
    settings = dataclasses.replace(settings, compile=True)
    is_cpu = devices[0].platform == "cpu"
    largest = CHUNK_CAPACITY if settings.is_traceable else 1
    processes = Processes(job, statement, rows(params, 0, 1), settings)
    # A callback would read the state of its own process.
    may_send = statement is not None and not settings.is_traceable and not job.calls_python

    def work(start: int, stop: int, device: Any) -> tuple[Result, float]:
        began, own = time.perf_counter(), rows(params, start, stop)
        result = processes.solve(own)
        result = solve_chunk(job, own, settings, device) if result is None else result
        return result, (time.perf_counter() - began) / (stop - start)

    # The first chunk runs alone, so that it compiles for all.
    idle, resting = collections.deque(devices[:1]), devices[1:]
    running: dict[concurrent.futures.Future, tuple[int, Any]] = {}
    start, size = 0, 1 if is_cpu else largest
    pool = concurrent.futures.ThreadPoolExecutor(len(devices), "sipjax-sweep")
    try:
        while start < count or running:
            while idle and start < count:
                fair_share = -(-(count - start) // len(devices)) if is_cpu else count - start
                stop, device = start + min(size, fair_share), idle.popleft()
                running[pool.submit(work, start, stop, device)] = start, device
                start = stop
            done, _ = concurrent.futures.wait(running, 0.1, concurrent.futures.FIRST_COMPLETED)
            for future in done:
                (first, device), (result, seconds_each) = running.pop(future), future.result()
                idle.extend([device, *resting])
                resting = []
                if is_cpu:
                    size = max(1, min(largest, 4 * size, int(_CHUNK_SECONDS / seconds_each)))
                # The first round of members pays for compiling, and is no guide to the rest.
                if is_cpu and may_send and first > len(devices):
                    left = (count - start) * seconds_each / len(devices)
                    processes.provide_for(left, len(devices) - 1)
                yield first, result
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        processes.close()
