"""Send chunks to a Dask cluster, whose scheduler runs a lost worker's chunks again elsewhere."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from .._model.inputs import PyTree
from .._model.result import Result
from .._settings import Settings
from .job import CHUNK_CAPACITY, Job, is_quick, rows, should_compile
from .local import run_locally
from .remote import Parcel

_CHUNKS_PER_THREAD = 4


def run_on_cluster(
    client: Any,
    job: Job,
    statement: tuple[Callable, PyTree, tuple],
    params: PyTree,
    settings: Settings,
) -> Iterator[tuple[int, Result]]:
    """`statement` is (make_problem, x0, args)."""
    from distributed import as_completed

    # Which worker gets a chunk is chance, so their counts of work must not choose how it runs.
    if settings.compile is None:
        # A trial here is worth its time only if a member is quick.
        is_worth_it = not is_quick(job, params, settings) or should_compile(job, params, settings)
        settings = dataclasses.replace(settings, compile=is_worth_it)
    count = len(jax.tree.leaves(params)[0])
    slots = _CHUNKS_PER_THREAD * max(1, sum(client.nthreads().values()))
    size = min(-(-count // slots), 4 * CHUNK_CAPACITY)
    starts, pending = iter(range(0, count, size)), as_completed(loop=client.loop)
    futures = set()

    def submit(chunks: int) -> None:
        for start in itertools.islice(starts, chunks):
            parcel = Parcel(job, statement, rows(params, start, start + size), settings)
            future = client.submit(_run, parcel, start, pure=False)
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


def _run(parcel: Parcel, start: int) -> list[tuple[int, Result]]:
    # Dask gives each task one thread, so the task takes one device.
    chunks = run_locally(parcel.open(), parcel.params, parcel.settings, jax.local_devices()[:1])
    return [(start + first, result) for first, result in chunks]
