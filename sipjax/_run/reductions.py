"""Reductions of a few hundred entries, in the forms that cost a compiled call the least.

At every call, XLA's CPU runtime allocates a buffer for each instruction in the combiner of each
reduction of the program, even one that never runs. That takes up to a third of a small solve.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

__all__ = ["all", "any", "argmax", "argmin", "least_in_rows", "max", "min", "top_k"]
__all__ += ["matvec", "sum", "vdot", "vecdot"]

_WINDOW = 32
"""XLA splits a longer reduction in two, and stores its operand first."""

_LONGEST = 256
"""Past this, slices would repeat too much code."""

_LIBRARY_SIZE = 2**12
"""XLA hands a sum of this many terms to a library that is several times slower than a product."""

_MOST_KEYS = 2**16
"""Past this, an index would take too many of a key's bits."""


def _is_split(length: int) -> bool:
    return _WINDOW < length <= _LONGEST


def _folding(reduce: Callable[..., Array], combine: Callable[..., Array], cut: Any) -> Any:
    """`reduce`, after the axis is `cut` into slices that fit a window, and those are combined."""

    def folded(array: Any, axis: Any = None, **options: Any) -> Array:
        array = jnp.asarray(array)
        along = 0 if array.ndim == 1 else axis
        if isinstance(along, int) and _is_split(length := array.shape[along]):
            count = math.ceil(length / _WINDOW)
            array = functools.reduce(combine, cut(array, along, math.ceil(length / count)))
        return reduce(array, axis, **options)

    return folded


def _slices(array: Array, axis: int, width: int) -> list[Array]:
    """The last may overlap the one before."""
    last = array.shape[axis] - width
    starts = [*range(0, last, width), last]
    return [lax.slice_in_dim(array, start, start + width, axis=axis) for start in starts]


def _terms(array: Array, axis: int, width: int) -> list[Array]:
    """Slices for a sum: flags become numbers, and the last ends in zeros so as not to overlap."""
    array = array.astype(int) if array.dtype == bool else array
    padding = [(0, 0, 0)] * array.ndim
    padding[axis] = 0, -array.shape[axis] % width, 0
    return _slices(lax.pad(array, np.zeros((), array.dtype), padding), axis, width)


_short_sum = _folding(jnp.sum, jnp.add, _terms)
max, min = _folding(jnp.max, jnp.maximum, _slices), _folding(jnp.min, jnp.minimum, _slices)
any, all = _folding(jnp.any, jnp.logical_or, _slices), _folding(jnp.all, jnp.logical_and, _slices)


def sum(array: Any, axis: Any = None, **options: Any) -> Array:
    array = jnp.asarray(array)
    if array.size < _LIBRARY_SIZE or array.dtype != float or not isinstance(axis, int) or options:
        return _short_sum(array, axis, **options)
    return jnp.tensordot(array, np.ones(array.shape[axis]), (axis, 0))


def vecdot(left: Array, right: Array) -> Array:
    """Of each row of two real matrices."""
    if left.size >= _LIBRARY_SIZE:
        return sum(left * right, 1)
    return jnp.einsum("ij,ij->i", left, right)  # Quicker to trace than jnp.vecdot.


def matvec(matrices: Array, vectors: Array) -> Array:
    if matrices.size >= _LIBRARY_SIZE:
        return sum(matrices * vectors[..., None, :], -1)
    return jnp.matvec(matrices, vectors)


def vdot(left: Array, right: Array) -> Array:
    """Of real arrays."""
    return sum((left * right).ravel()) if _is_split(left.size) else jnp.vdot(left, right)


def _keys(array: Array) -> tuple[Array, int]:
    """Integers that order as the numbers do, and the mask of their last bits, which hold the place.

    So numbers that differ only in those bits are tied, and the first is the higher. NaN is highest.
    XLA compares integers in one instruction, and a number with its index in ten or more.
    """
    array, length = jnp.asarray(array, float), array.shape[-1]
    low = (1 << length.bit_length()) - 1
    sizes = lax.bitcast_convert_type(jnp.abs(array), np.int64) & ~low
    return jnp.where(array < 0, -sizes, sizes) | (low - jnp.arange(length)), low


def argmax(array: Array, axis: int | None = None, **options: Any) -> Array:
    if axis is not None or array.ndim != 1 or array.size > _LONGEST:
        return jnp.argmax(array, axis, **options)
    keys, low = _keys(array)
    return ~max(keys, **options) & low


def argmin(vector: Array) -> Array:
    return argmax(-jnp.asarray(vector, float))


def top_k(vector: Array, count: int) -> tuple[Array, Array]:
    """The highest entries in order, and their places."""
    if len(vector) > _MOST_KEYS:
        # XLA sorts the whole vector if a slice of the result gets merged into it.
        return lax.optimization_barrier(tuple(lax.top_k(vector, count)))
    keys, low = _keys(vector)
    places = (lax.sort(~keys, is_stable=False)[:count] & low).astype(np.int32)
    return jnp.asarray(vector).at[places].get(mode="promise_in_bounds"), places


def least_in_rows(matrix: Array) -> tuple[Array, Array]:
    """Where each row's least entry is, and that entry but for its last bits. None is negative."""
    keys, low = _keys(-matrix)
    highest = jnp.max(keys, axis=1)
    return ~highest & low, lax.bitcast_convert_type(jnp.abs(highest & ~low), float)
