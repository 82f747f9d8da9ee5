"""One traced `make_problem`, and the solving of a chunk of its members."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._methods.exchange import Exchange
from .._methods.local import Local
from .._model.flat import Flat, flatten
from .._model.inputs import Floats, PyTree
from .._model.problem import Problem
from .._model.program import Program, Traced, separate
from .._model.result import Result
from .._model.tracing import NEEDS_A_VALUE
from .._record import STATIC, Record
from .._run import portable, running, staged, xp
from .._run.jaxprs import Body, fresh_jaxpr, is_literal
from .._run.namespace import is_on_jax
from .._run.pieces import is_worth_compiling
from .._settings import Settings
from .._solve import (
    is_long,
    matrices_for,
    may_be_pinched,
    needs_phase_one,
    settle,
    solve_flat,
    solve_member,
    unpinch,
)

CHUNK_CAPACITY = 64


class Job(Record):
    """`builder` maps one member's parameters to the leaves of its flat problem and its start.

    `is_fixed` marks the leaves that are the same for all. Equal programs are one object, so a
    second sweep finds the first one's compiled code.
    """

    builder: Traced
    treedef: Any = dataclasses.field(metadata=STATIC)
    is_fixed: tuple[bool, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(
        cls,
        make_problem: Callable[[PyTree], Problem],
        params: PyTree,
        x0: PyTree,
        args: tuple,
        is_convex: bool = True,
    ) -> "Job":
        def build(p: PyTree) -> tuple[Flat, Floats]:
            try:
                problem = make_problem(p)
            except NEEDS_A_VALUE as error:
                raise TypeError(
                    "make_problem is traced once for all members, so it cannot pass its parameter "
                    "to numpy or a Python `if`, or use it as a size. Write it with jax.numpy."
                ) from error
            # A fresh trace costs little once a sweep.
            return flatten(problem, x0, args, for_proof=True, is_convex=is_convex)

        member = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), params)
        closed, shapes = fresh_jaxpr(build, member)
        body = Body.of(closed)
        *_, fixed = body.divided(body.constants)
        is_fixed = tuple(is_literal(leaf) or leaf in fixed for leaf in body.outputs)
        return cls(separate(body), jax.tree.structure(shapes), is_fixed)

    @property
    def checksum(self) -> tuple[bytes, ...]:
        """Equal, in any process, for jobs that differ at most in the builder's numbers."""
        return tuple(program.checksum for program in self._programs)

    @property
    def calls_python(self) -> bool:
        return any(program.calls_python for program in self._programs)

    @property
    def _programs(self) -> list[Program]:
        flat = jax.tree.unflatten(self.treedef, [0] * self.treedef.num_leaves)[0]
        return [f.program for f in (self.builder, flat.objective, *flat.families, *flat.equalities)]


@staged
def _member(job: Job, params: PyTree, index: Array | int) -> tuple[Flat, Floats]:
    inputs = [jnp.asarray(leaf)[index] for leaf in jax.tree.leaves(params)]
    return jax.tree.unflatten(job.treedef, map(jnp.asarray, job.builder.as_written(*inputs)))


def should_compile(job: Job, params: PyTree, settings: Settings) -> bool:
    """Judged before any thread starts, so that timing cannot decide how a member is solved."""
    if settings.compile is not None:
        return settings.compile
    first, count = rows(params, 0, 1), len(jax.tree.leaves(params)[0])
    device = jax.local_devices()[0]
    return is_worth_compiling(lambda: solve_chunk(job, first, settings, device), count)


def is_quick(job: Job, params: PyTree, settings: Settings) -> bool:
    if not isinstance(settings.method, Exchange | Local):
        return False
    with running(False):
        return not is_long(_member(job, rows(params, 0, 1), 0)[0], settings.method)


def rows(params: PyTree, start: int, stop: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[start:stop], params)


def solve_chunk(job: Job, params: PyTree, settings: Settings, device: Any) -> Result:
    """Solve up to CHUNK_CAPACITY members, or one if the method is not traceable. Returns NumPy."""
    count = len(jax.tree.leaves(params)[0])
    # A new thread does not inherit a mode that was set by a context manager.
    with jax.enable_x64(True), jax.default_device(device), running(settings.compile):
        if settings.is_traceable:
            filled = np.minimum(np.arange(CHUNK_CAPACITY), count - 1)
            padded = jax.tree.map(lambda leaf: leaf[filled], params)
            shared = dataclasses.replace(settings, compile=None)
            result = _solve_padded(
                job, padded, count, settings=shared, in_lockstep=device.platform != "cpu"
            )
            return _settled(job, params, jax.tree.map(lambda leaf: leaf[:count], result), settings)
        flat, x0 = _member(job, params, 0)
        result = solve_flat(flat, x0, settings)
    arrays = dataclasses.replace(result, certificate=None)
    batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], arrays)
    return dataclasses.replace(batch, certificate=result.certificate)


def _settled(job: Job, params: PyTree, results: Result, settings: Settings) -> Result:
    """With the second tries that `solve` gives to the members that stalled."""
    any_flat = jax.tree.unflatten(job.treedef, job.is_fixed)[0]
    may_go_on = needs_phase_one(results, settings) | may_be_pinched(any_flat, results, settings)
    stalled = np.flatnonzero(may_go_on)
    if not stalled.size:
        return results
    members = [jax.tree.map(operator.itemgetter(i), results) for i in range(len(results.fun))]
    for index in stalled:
        with running(False):
            flat, x0 = _member(job, params, index)
        member = members[index]
        if needs_phase_one(member, settings):
            member = settle(flat, x0, member, settings, functools.partial(solve_member, flat))
        if may_be_pinched(flat, member, settings):
            member = unpinch(flat, member, settings)
        members[index] = member
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def solve_traced(job: Job, params: PyTree, settings: Settings) -> Result:
    """The sweep as part of the caller's own JAX program."""

    def solve_one(index: Array) -> Result:
        flat, x0 = _member(job, params, index)
        return solve_flat(flat, x0, settings)

    return lax.map(solve_one, jnp.arange(len(jax.tree.leaves(params)[0])))


@portable
def _solve_padded(
    job: Job, params: PyTree, count: Array, *, settings: Settings, in_lockstep: bool
) -> Result:
    """An accelerator wants members in lockstep. A CPU is faster giving each only its own steps."""

    def solve_one(index: Array, complete: Callable[[Flat], Flat] = lambda flat: flat) -> Result:
        flat, x0 = _member(job, params, index)
        return solve_member(complete(flat), x0, settings)

    if not is_on_jax():
        return xp.for_each(solve_one, xp.arange(count))
    is_fixed = jax.tree.unflatten(job.treedef, job.is_fixed)[0]
    with_matrices = matrices_for(_member(job, params, 0)[0], is_fixed, settings)
    solve_one = functools.partial(solve_one, complete=with_matrices)
    if in_lockstep:
        return jax.vmap(solve_one)(jnp.arange(CHUNK_CAPACITY))

    # A loop's state needs the shapes of a result, and with `jit` they cost no second trace.
    solve_once = jax.jit(solve_one)

    def store(index: Array, results: Result) -> Result:
        return jax.tree.map(lambda all_, one: all_.at[index].set(one), results, solve_once(index))

    shapes = solve_once.eval_shape(count)
    empty = jax.tree.map(lambda s: jnp.zeros((CHUNK_CAPACITY, *s.shape), s.dtype), shapes)
    return lax.fori_loop(np.int64(0), count, store, empty)
