"""One traced `make_problem`, and the solving of a chunk of its members."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _compile
from .._model.flat import Flat, flatten
from .._model.inputs import Floats, PyTree
from .._model.problem import Problem
from .._model.program import Traced, separate
from .._model.result import Result
from .._model.tracing import NEEDS_A_VALUE
from .._settings import Settings
from .._solve import solve_flat

CHUNK_CAPACITY = 64


class Job(eqx.Module):
    """`builder` maps one member's parameters to the leaves of its flat problem and its start.

    Equal programs are one object, so a second sweep finds the first one's compiled code.
    """

    builder: Traced
    treedef: Any = eqx.field(static=True)

    @classmethod
    def of(
        cls, make_problem: Callable[[PyTree], Problem], params: PyTree, x0: PyTree, args: tuple
    ) -> "Job":
        def build(p: PyTree) -> tuple[Flat, Floats]:
            try:
                problem = make_problem(p)
            except NEEDS_A_VALUE as error:
                raise TypeError(
                    "make_problem is traced once for all members, so it cannot pass its parameter "
                    "to numpy or a Python `if`, or use it as a size. Write it with jax.numpy."
                ) from error
            return flatten(problem, x0, args)

        member = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), params)
        closed, shapes = jax.make_jaxpr(build, return_shape=True)(member)
        return cls(separate(closed), jax.tree.structure(shapes))

    def member(self, params: PyTree, index: Any) -> tuple[Flat, Floats]:
        inputs = [leaf[index] for leaf in jax.tree.leaves(params)]
        leaves = jax.core.eval_jaxpr(self.builder.program.jaxpr, self.builder.constants, *inputs)
        return jax.tree.unflatten(self.treedef, map(jnp.asarray, leaves))


def solve_chunk(job: Job, params: PyTree, settings: Settings, device: Any) -> Result:
    """Solve up to CHUNK_CAPACITY members, or one if the method is not traceable. Returns NumPy."""
    count = len(jax.tree.leaves(params)[0])
    if not settings.is_traceable:
        with jax.default_device(device):
            flat, x0 = _first_member(job, params)
            result = solve_flat(flat, x0, settings)
        batch = jax.tree.map(
            lambda a: np.asarray(a)[None], dataclasses.replace(result, certificate=None)
        )
        return dataclasses.replace(batch, certificate=result.certificate)
    rows = np.minimum(np.arange(CHUNK_CAPACITY), count - 1)
    padded = jax.device_put(jax.tree.map(lambda leaf: leaf[rows], params), device)
    result = _solve_padded(
        job, padded, count, settings=settings, in_lockstep=device.platform != "cpu"
    )
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], result)


def solve_traced(job: Job, params: PyTree, settings: Settings) -> Result:
    """The sweep as part of the caller's own JAX program."""
    members = jnp.arange(len(jax.tree.leaves(params)[0]))
    params = jax.tree.map(jnp.asarray, params)
    return lax.map(functools.partial(_solve_member, job, params, settings), members)


def _solve_member(job: Job, params: PyTree, settings: Settings, index: Array) -> Result:
    flat, x0 = job.member(params, index)
    return solve_flat(flat, x0, settings)


@jax.jit
def _first_member(job: Job, params: PyTree) -> tuple[Flat, Floats]:
    return job.member(params, 0)


@functools.partial(_compile.jit, static_argnames=("settings", "in_lockstep"))
def _solve_padded(
    job: Job, params: PyTree, count: Array, *, settings: Settings, in_lockstep: bool
) -> Result:
    """An accelerator wants members in lockstep. A CPU is faster giving each only its own steps."""
    solve_member = functools.partial(_solve_member, job, params, settings)
    if in_lockstep:
        return jax.vmap(solve_member)(jnp.arange(CHUNK_CAPACITY))

    def store(index: Array, results: Result) -> Result:
        return jax.tree.map(lambda all_, one: all_.at[index].set(one), results, solve_member(index))

    shapes = jax.eval_shape(solve_member, count)
    empty = jax.tree.map(lambda s: jnp.zeros((CHUNK_CAPACITY, *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, count, store, empty)
