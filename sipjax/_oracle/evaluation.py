"""A family's values, slopes and curvature in x at given points of its sets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.flat import Family
from .._run import staged, xp
from .._run.namespace import is_on_jax

_BLOCK, _CHEAP = 256, 250
"""Each number of points takes a trace, which is most of a first call. So where g reads no more
entries than the second, fewer points than the first are repeated up to that."""


class Peaks(NamedTuple):
    """Local maximizers of `family.function(member)`'s entry `component`, in no set order.

    An empty slot has value -inf and holds some point of its set. A NaN of g has value +inf.
    """

    member: Array
    component: Array
    points: Array
    values: Array


def value_at(family: Family, x: Array, member: Array, component: Array, t: Array) -> Array:
    """For use within a staged piece."""
    values = family.function(member)(x, t)
    return xp.rows_at(values, component) if family.program.size > 1 else values.reshape(())


@staged
def peak_values(family: Family, x: Array, peaks: Peaks) -> Array:
    """g at `x` and at each of the points, differentiably."""
    return jax.vmap(lambda *peak: value_at(family, x, *peak))(*peaks[:3])


def tangents(family: Family, origins: Array, peaks: Peaks) -> tuple[Array, Array]:
    """Values and slopes in x. `origins` is one x, or one for each peak."""
    if not _fits_block(family, peaks):
        return _tangents(family, origins, peaks)
    each = np.broadcast_to(origins, (len(peaks.values), origins.shape[-1]))
    return in_one_block(lambda *rows: _tangents(family, *rows), _BLOCK, each, peaks)


def values_at(family: Family, x: Array, peaks: Peaks) -> Array:
    """As `peak_values`, but from the trace that the tangents have, if it serves."""
    if _fits_block(family, peaks):
        return tangents(family, x, peaks)[0]
    return peak_values(family, x, peaks)


def _fits_block(family: Family, peaks: Peaks) -> bool:
    return not is_on_jax() and len(peaks.values) <= _BLOCK and family.program.cost <= _CHEAP


def in_one_block(function: Callable[..., Any], block: int, *rows: Any) -> Any:
    """`function(*rows)`, computed on rows that are repeated up to `block`."""
    count = len(jax.tree.leaves(rows)[0])
    order = np.arange(block) % count
    results = function(*jax.tree.map(lambda field: field[order], rows))
    return jax.tree.map(lambda field: field[:count], results)


@staged
def _tangents(family: Family, origins: Array, peaks: Peaks) -> tuple[Array, Array]:
    return jax.vmap(
        lambda *where: jax.value_and_grad(value_at, 1)(family, *where),
        in_axes=(0 if origins.ndim == 2 else None, 0, 0, 0),
    )(origins, *peaks[:3])


@staged
def hessian(family: Family, x: Array, peaks: Peaks, weights: Array) -> Array:
    """The Hessian in x of a weighted sum over the points."""
    return jax.hessian(lambda x: weights @ peak_values(family, x, peaks))(x)


@staged
def values_of_members(family: Family, x: Array, points: Array) -> Array:
    """`points` has a row for each member, or one for all. The axes are member, entry and point."""

    def of_member(member: Array, points: Array) -> Array:
        return jax.vmap(family.function(member), (None, 0), 1)(x, points)

    if len(family.owners) == 1:
        return of_member(xp.int32(0), points[0])[None]
    rows, axis = (points[0], None) if len(points) == 1 else (points, 0)
    return jax.vmap(of_member, (0, axis))(jnp.arange(len(family.owners)), rows)


def repeated(peaks: Peaks, points: Array) -> Peaks:
    """Each peak's function at several rows of points. One long axis vectorizes best."""
    member, component = (xp.tile(field, len(points)) for field in peaks[:2])
    return Peaks(member, component, points.reshape(-1, *points.shape[2:]), xp.zeros(len(member)))


def nan_as_inf(values: Array) -> Array:
    return xp.where(xp.isnan(values), np.inf, values)
