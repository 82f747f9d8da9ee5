"""Differentiate a function outside `jit` without compiling it.

JAX would run each operation of a derivative as a compiled kernel of its own. Here the function
is one operation, whose derivatives and batches are such operations again, each a staged piece.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .jaxprs import new_primitive
from .pieces import running, staged, to_device

Shapes = tuple[jax.ShapeDtypeStruct, ...]


def call(function: Callable[..., Any], like: Any, *others: Any, compile: bool | None) -> Any:
    """`function(like, *others)`, whose result is a tree of floats shaped as `like`."""
    leaves, treedef = jax.tree.flatten((like, *others))
    results, result_tree = jax.tree.flatten(like)
    flat = _Flat(_shapes(results), compile, function, treedef)
    return jax.tree.unflatten(result_tree, _bind(*leaves, function=flat))


def _shapes(values: Sequence[Any], batch: tuple[int, ...] = ()) -> Shapes:
    return tuple(jax.ShapeDtypeStruct((*batch, *value.shape), value.dtype) for value in values)


def _merged(flags: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    sources = {True: iter(chosen), False: iter(others)}
    return [next(sources[flag]) for flag in flags]


def _present(values: Sequence[Any]) -> tuple[tuple[bool, ...], list[Any]]:
    return tuple(v is not None for v in values), [v for v in values if v is not None]


@dataclasses.dataclass(frozen=True)
class _Function:
    """From arrays to a list of arrays. Equal functions share their translations."""

    results: Shapes
    compile: bool | None
    inner: Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class _Flat(_Function):
    treedef: Any

    def __call__(self, *leaves: Any) -> list[Any]:
        return jax.tree.leaves(self.inner(*jax.tree.unflatten(self.treedef, leaves)))


@dataclasses.dataclass(frozen=True)
class _Tangent(_Function):
    """Takes the operands, and then a tangent for each one that `varies`."""

    varies: tuple[bool, ...]

    def __call__(self, *values: Any) -> list[Any]:
        pairs = list(zip(self.varies, values, strict=False))
        moving, fixed = ([v for flag, v in pairs if flag is side] for side in (True, False))
        return jax.jvp(
            lambda *moved: self.inner(*_merged(self.varies, moved, fixed)),
            moving,
            list(values[len(pairs) :]),
        )[1]


@dataclasses.dataclass(frozen=True)
class _Transpose(_Function):
    """Takes the operands that are known, and then the cotangents that are not zero."""

    is_known: tuple[bool, ...]
    is_used: tuple[bool, ...]

    def __call__(self, *values: Any) -> list[Any]:
        def linear(*unknown: Any) -> list[Any]:
            results = self.inner(*_merged(self.is_known, values, unknown))
            return [result for result, flag in zip(results, self.is_used, strict=True) if flag]

        zeros = [jnp.zeros(result.shape, result.dtype) for result in self.results]
        return list(jax.linear_transpose(linear, *zeros)(list(values[sum(self.is_known) :])))


@dataclasses.dataclass(frozen=True)
class _Batch(_Function):
    axes: tuple[int | None, ...]

    def __call__(self, *values: Any) -> list[Any]:
        return jax.vmap(self.inner, self.axes)(*values)


@staged
def _evaluate(*values: Any, function: Any) -> list[Any]:
    return function(*values)


def _run(function: _Function, *values: Any) -> list[Any]:
    with running(function.compile):
        return to_device(_evaluate.as_it_comes(*values, function=function))


def _jvp(function: Any, values: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
    varies, moving = _present(tangents)
    tangent = _Tangent(function.results, function.compile, function, varies)
    return _bind(*values, function=function), _bind(*values, *moving, function=tangent)


def _transpose(function: Any, values: Sequence[Any], unknown: Any, cotangents: Any) -> list[Any]:
    (is_known, known), (is_used, used) = _present(values), _present(cotangents)
    transpose = _Transpose(_shapes(unknown), function.compile, function, is_known, is_used)
    return _bind(*known, *used, function=transpose)


def _batch(function: Any, values: Sequence[Any], axes: Sequence[Any]) -> tuple[Any, Any]:
    size = next(np.shape(v)[axis] for v, axis in zip(values, axes, strict=True) if axis is not None)
    batch = _Batch(_shapes(function.results, (size,)), function.compile, function, tuple(axes))
    return _bind(*values, function=batch), [0] * len(function.results)


_bind = new_primitive("sipjax_call", _run, _jvp, _transpose, _batch)
