"""Send chunks to a Dask cluster, whose scheduler runs a lost worker's chunks again elsewhere."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from .._model.inputs import PyTree
from .._model.result import Result
from .._settings import Settings
from .job import CHUNK_CAPACITY, Job
from .local import rows, run_locally

_CHUNKS_PER_THREAD = 4


def run_on_cluster(
    client: Any, statement: tuple[Callable, PyTree, tuple], params: PyTree, settings: Settings
) -> Iterator[tuple[int, Result]]:
    """`statement` is (make_problem, x0, args). Each worker traces and compiles it once."""
    from distributed import as_completed

    count = len(jax.tree.leaves(params)[0])
    slots = _CHUNKS_PER_THREAD * max(1, sum(client.nthreads().values()))
    size = min(-(-count // slots), 4 * CHUNK_CAPACITY)
    starts, pending = iter(range(0, count, size)), as_completed(loop=client.loop)
    futures = set()

    def submit(chunks: int) -> None:
        for start in itertools.islice(starts, chunks):
            task = _Task(statement, rows(params, start, start + size), settings, start)
            future = client.submit(_run, task, pure=False)
            futures.add(future)
            pending.add(future)

    try:
        submit(slots)
        for future in pending:
            yield from future.result()
            futures.remove(future)
            submit(1)
    finally:
        client.cancel(list(futures))


class _Task:
    """Dask looks inside tuples and dicts for work of its own, and leaves an object alone."""

    def __init__(self, *fields: Any) -> None:
        self.fields = fields


def _run(task: _Task) -> list[tuple[int, Result]]:
    (make_problem, x0, args), params, settings, start = task.fields
    job = Job.of(make_problem, params, x0, args)
    # Dask gives each task one thread, so the task takes one device.
    chunks = run_locally(job, params, settings, jax.local_devices()[:1])
    return [(start + first, result) for first, result in chunks]
