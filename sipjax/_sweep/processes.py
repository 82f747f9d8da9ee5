"""Processes that take members off a sweep's threads, where Python's lock holds those up.

They only save time. A member gets the same bits here as there, and whatever a process cannot do
is left to the threads.
"""

import collections
import concurrent.futures
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from .._model.inputs import PyTree
from .._model.result import Result
from .._settings import Settings
from .job import Job, solve_chunk
from .remote import Parcel

_WARM_UP_SECONDS = 8.0
"""About how long a process takes to import JAX and compile. Each must have that much work left."""


class Processes:
    """Each solves the `first` member for nothing, so that no other waits while it compiles."""

    def __init__(
        self, job: Job, statement: tuple[Callable, PyTree, tuple], first: PyTree, settings: Settings
    ) -> None:
        self._parcel = functools.partial(Parcel, job, statement, settings=settings)
        self._first = first
        self._started: list[Any] = []
        self._ready: collections.deque[Any] = collections.deque()

    def provide_for(self, seconds: float, most: int) -> None:
        """Start as many as so much work would pay for."""
        while len(self._started) < min(most, seconds // _WARM_UP_SECONDS):
            import loky

            self._started.append(pool := loky.ProcessPoolExecutor(1, env={"JAX_PLATFORMS": "cpu"}))
            with contextlib.suppress(Exception):
                warm_up = pool.submit(_solve, self._parcel(self._first))
                warm_up.add_done_callback(functools.partial(self._admit, pool))

    def solve(self, params: PyTree) -> Result | None:
        """None if no process is ready, or if it fails."""
        with contextlib.suppress(Exception):
            pool = self._ready.pop()
            result = pool.submit(_solve, self._parcel(params)).result()
            self._ready.append(pool)
            return result
        return None

    def close(self) -> None:
        for pool in self._started:
            pool.shutdown(kill_workers=True)

    def _admit(self, pool: Any, warm_up: concurrent.futures.Future) -> None:
        if not warm_up.cancelled() and warm_up.exception() is None:
            self._ready.append(pool)


def _solve(parcel: Parcel) -> Result:
    return solve_chunk(parcel.open(), parcel.params, parcel.settings, jax.local_devices()[0])
