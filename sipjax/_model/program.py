"""A user's function as a fixed program and the numbers that it runs on.

Functions that differ only in their numbers share one Program. They then share translated and
compiled code, and within a problem they are evaluated together.
"""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._run import is_traced, jaxprs, staged
from .._run.cache import BYTES_PER_EQUATION, CACHE
from .._run.jaxprs import Body
from . import replacements, structure
from .recipe import Reader, Recipe, digest, follow


class Program:
    """A recipe from (x, t, *args) to one vector, and what its jaxpr shows of it."""

    def __init__(self, recipe: Recipe, body: Body, embedded: list[tuple[Any, Any]]) -> None:
        self.recipe, self._embedded = recipe, embedded
        self.inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in body.inputs]
        self.size: int = body.outputs[0].aval.size
        self.shape = structure.shape_in_x(body)
        self.cost = structure.cost(body)
        self.missed_index = structure.index_out_of_range(body)
        self.is_low_precision = structure.computes_in_low_precision(body)

    @property
    def is_intact(self) -> bool:
        """Whether no array that is part of the recipe has been changed in place."""
        return all(digest(array) == known for array, known in self._embedded)

    @functools.cached_property
    def checksum(self) -> bytes:
        """The same in another process."""
        return hashlib.sha1(re.sub(r" at 0x\w+", "", repr(self.recipe)).encode()).digest()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of the flat x and one t that returns a vector."""

    program: Program = dataclasses.field(metadata={"static": True})
    arrays: tuple[Any, ...]
    scalars: Any
    args: tuple[Any, ...]

    def __call__(self, x: Any, t: Any = None) -> Array:
        return _evaluate(self, x, np.zeros(0) if t is None else t)

    def as_written(self, *inputs: Any, apply: Callable[..., Any] = jaxprs.bind) -> list[Any]:
        """Every output, in JAX."""
        is_known = isinstance(self.scalars, np.ndarray) or not len(self.scalars)
        scalars = self.scalars if is_known else jnp.unstack(self.scalars)
        return follow(self.program.recipe, [*inputs, *self.args], scalars, self.arrays, apply)

    def body(self) -> Body:
        """The jaxpr from (x, t), with these numbers, which must be known."""
        known = dataclasses.replace(self, scalars=np.asarray(self.scalars))
        with jaxprs.untraced():
            return Body.of(jax.make_jaxpr(known.as_written)(*self.program.inputs[:2]))


@staged
def _evaluate(function: Traced, x: Array, t: Array) -> Array:
    return function.as_written(x, t, apply=replacements.apply)[0]


def separate(closed: Any) -> Traced:
    """Lift the numbers out of a trace. The caller fills in `args`."""
    body, reader = Body.of(closed), Reader()
    recipe = reader.read(body)
    program = CACHE.get(recipe)
    if program is None or not program.is_intact:
        program = Program(recipe, body, reader.embedded)
        embedded = [array for array, _ in reader.embedded]
        if not is_traced(embedded):
            size = BYTES_PER_EQUATION * reader.size + sum(array.nbytes for array in embedded)
            CACHE.put(recipe, program, size)
    arrays = tuple(np.array(a) if isinstance(a, np.ndarray) else a for a in reader.arrays)
    return Traced(program, arrays, np.array(reader.scalars, dtype=np.float64), ())
