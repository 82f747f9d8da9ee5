"""A user's function as a fixed program and the numbers that it runs on.

Functions that differ only in their numbers share one Program. They then share translated and
compiled code, and within a problem they are evaluated together.
"""

import dataclasses
import functools
import hashlib
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._run import is_traced, jaxprs, staged, xp
from .._run.cache import BYTES_PER_EQUATION, CACHE
from .._run.jaxprs import Body
from . import replacements, structure
from .recipe import Reader, Recipe, digest, follow
from .terms import count_terms


class Program:
    """A recipe from (x, t, *args) to one vector, and what its jaxpr shows of it.

    If t is a vector and each entry a maximum of terms that are affine in it, `terms` counts them.
    """

    def __init__(self, recipe: Recipe, body: Body, reader: Reader, terms: int | None) -> None:
        self.recipe, self._embedded, self.terms = recipe, reader.embedded, terms
        self.calls_python = reader.calls_python
        self.inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in body.inputs]
        self.size: int = body.outputs[0].aval.size
        self.shape = structure.shape_in_x(body)
        self.has_kinks = structure.has_kinks(body)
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


class Damping(NamedTuple):
    """Positive weights that cancel the power of |t - start| which each entry follows past a knee.

    `knees` and `powers` have a row for each side of `start`.
    """

    start: Any
    knees: Any
    powers: Any

    def __call__(self, t: Any) -> Array:
        """One weight for each entry of g."""
        offset = t - self.start
        knees, powers = (xp.where(offset < 0, rows[0], rows[1]) for rows in self[1:])
        return (1 + (offset / knees) ** 2) ** (-powers / 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of the flat x and one t that returns a vector, times its `damping` if called.

    If the user's function `is_complex`, the vector holds its real and then its imaginary parts.
    """

    program: Program = dataclasses.field(metadata={"static": True})
    arrays: tuple[Any, ...]
    scalars: Any
    args: tuple[Any, ...]
    damping: Damping | None = None
    is_complex: bool = dataclasses.field(default=False, metadata={"static": True})

    def __call__(self, x: Any, t: Any = None) -> Array:
        return _evaluate(self, x, np.zeros(0) if t is None else t)

    def as_written(self, *inputs: Any, apply: Callable[..., Any] = jaxprs.bind) -> list[Any]:
        """Every output, in JAX."""
        is_known = isinstance(self.scalars, np.ndarray) or not len(self.scalars)
        scalars = self.scalars if is_known else jnp.unstack(self.scalars)
        return follow(self.program.recipe, [*inputs, *self.args], scalars, self.arrays, apply)

    def body(self, view: Callable[..., Array] = operator.call) -> Body:
        """The jaxpr from (x, t) to `view(g(x, .), t)`, with these numbers, which must be known."""
        known = dataclasses.replace(self, scalars=np.asarray(self.scalars))

        def function(x: Array, t: Array) -> Array:
            return view(lambda t: known.as_written(x, t)[0], t)

        with jaxprs.untraced():
            return Body.of(jax.make_jaxpr(function)(*self.program.inputs[:2]))


@staged
def _evaluate(function: Traced, x: Array, t: Array) -> Array:
    values = function.as_written(x, t, apply=replacements.apply)[0]
    return values if function.damping is None else values * function.damping(t)


def separate(body: Body, *, has_vector_t: bool = False) -> Traced:
    """Lift the numbers out of a trace. The caller fills in `args`."""
    reader = Reader()
    recipe = reader.read(body)
    # The signs of its numbers decide whether a multiple of a maximum is still one.
    terms = count_terms(body) if has_vector_t else None
    program = CACHE.get((recipe, terms))
    if program is None or not program.is_intact:
        program = Program(recipe, body, reader, terms)
        embedded = [array for array, _ in reader.embedded]
        if not is_traced(embedded):
            size = BYTES_PER_EQUATION * reader.size + sum(array.nbytes for array in embedded)
            CACHE.put((recipe, terms), program, size)
    arrays = tuple(np.array(a) if isinstance(a, np.ndarray) else a for a in reader.arrays)
    return Traced(program, arrays, np.array(reader.scalars, dtype=np.float64), ())
