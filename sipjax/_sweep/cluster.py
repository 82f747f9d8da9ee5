"""Send chunks to a Dask cluster, whose scheduler runs a lost worker's chunks again elsewhere."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from .._model.inputs import PyTree
from .._model.result import Result
from .._settings import Settings
from .job import CHUNK_CAPACITY, Job, rows
from .local import run_locally

_CHUNKS_PER_THREAD = 4


def run_on_cluster(
    client: Any,
    job: Job,
    statement: tuple[Callable, PyTree, tuple],
    params: PyTree,
    settings: Settings,
) -> Iterator[tuple[int, Result]]:
    """`statement` is (make_problem, x0, args).

    A trace cannot be sent, so each worker makes its own. It then takes the caller's numbers, which
    makes it the caller's problem.
    """
    from distributed import as_completed

    own = job.checksum, jax.device_get((job.builder.arrays, job.builder.scalars))
    # Which worker gets a chunk is chance, so their counts of work must not choose how it runs.
    settings = dataclasses.replace(settings, compile=settings.compile is not False)
    count = len(jax.tree.leaves(params)[0])
    slots = _CHUNKS_PER_THREAD * max(1, sum(client.nthreads().values()))
    size = min(-(-count // slots), 4 * CHUNK_CAPACITY)
    starts, pending = iter(range(0, count, size)), as_completed(loop=client.loop)
    futures = set()

    def submit(chunks: int) -> None:
        for start in itertools.islice(starts, chunks):
            task = _Task(statement, own, rows(params, start, start + size), settings, start)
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
    (make_problem, x0, args), (checksum, (arrays, scalars)), params, settings, start = task.fields
    with jax.enable_x64(True):
        job = Job.of(make_problem, params, x0, args, settings.is_convex)
    if job.checksum != checksum:
        raise RuntimeError(
            "On a worker, make_problem states another problem than it does here. A module that it "
            "reads may have changed here since the worker imported it, or JAX's version may "
            "differ. Restart the workers, or pass what changes in params or args."
        )
    job = Job(dataclasses.replace(job.builder, arrays=arrays, scalars=scalars), job.treedef)
    # Dask gives each task one thread, so the task takes one device.
    chunks = run_locally(job, params, settings, jax.local_devices()[:1])
    return [(start + first, result) for first, result in chunks]
