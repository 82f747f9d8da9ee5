"""A job in a form that can be sent to another process."""

import dataclasses
from collections.abc import Callable

import jax

from .._model.inputs import PyTree
from .._settings import Settings
from .job import Job


class Parcel:
    """A trace cannot be sent, so the receiver makes its own. It then takes the sender's numbers,
    which makes it the sender's problem.

    Dask looks inside tuples and dataclasses for work of its own, and leaves a plain object alone.
    """

    def __init__(
        self,
        job: Job,
        statement: tuple[Callable, PyTree, tuple],
        params: PyTree,
        settings: Settings,
    ) -> None:
        """`statement` is (make_problem, x0, args)."""
        self.statement, self.params, self.settings = statement, params, settings
        self.checksum = job.checksum
        self.arrays, self.scalars = jax.device_get((job.builder.arrays, job.builder.scalars))

    def open(self) -> Job:
        make_problem, x0, args = self.statement
        with jax.enable_x64(True):
            job = Job.of(make_problem, self.params, x0, args, self.settings.is_convex)
        if job.checksum != self.checksum:
            raise RuntimeError(
                "On a worker, make_problem states another problem than it does here. A module that "
                "it reads may have changed here since the worker imported it, or JAX's version may "
                "differ. Restart the workers, or pass what changes in params or args."
            )
        builder = dataclasses.replace(job.builder, arrays=self.arrays, scalars=self.scalars)
        return dataclasses.replace(job, builder=builder)
