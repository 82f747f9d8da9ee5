"""Uniform grids T_h, thinned by the deletion rule (Abbe's Lemma 6.7 and Remark 6.8).

Within a box of x, a point t can be a maximizer only if the most that g(., t) can rise reaches the
least that the maximum can fall to. The rule is applied on a coarse grid, the survivors' cells are
split, and so on, so the fine grid never exists as a whole.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.sets import Ball, Region, Simplex
from .._run import staged
from .evaluation import nan_as_inf

MAX_COORDINATES = 3
MAX_NODES = 2**22
_BUCKETS = (2**10, 2**15)


class Thinned(NamedTuple):
    """The kept points of a grid that has a point within `h` of every t.

    Their maximum is `top` at x, and over the whole box it is at most `error` below the true one.
    `share` is the part of the grid that they make up.
    """

    points: np.ndarray
    top: float
    h: float
    error: float
    share: float


def thin(
    family: Family,
    member: int,
    x: np.ndarray,
    axes: np.ndarray,
    *,
    max_h: float,
    allowance: Callable[[float], float],
    reach: float | None = None,
    in_t: float | None = None,
    caution: float = 1.0,
) -> Thinned:
    """Refine a grid for the box x + axes @ z, |z| <= 1, until its error is small enough.

    `allowance` maps the grid's maximum at x to the error allowed. `reach` bounds the change of g
    over the box, and `in_t` its slope in t. Where they are None, autodiff estimates them on the
    surviving points, and `caution` multiplies the estimates. Refining also stops at MAX_NODES.
    """
    region: Any = family.member(member)[1]
    dimension, diameter = math.prod(region.shape), _diameter(region)
    cells = 2 ** max(math.ceil(math.log2(max(diameter / (2 * max_h), 1.0))), 1)
    cells = min(cells, 2 ** (20 // dimension))
    nodes = np.indices((cells + 1,) * dimension).reshape(dimension, -1).T
    square = np.pad(axes, ((0, 0), (0, len(axes) - axes.shape[1])))
    while True:
        table = _in_chunks(_inspect, nodes / cells, _BUCKETS[:1], family, member, x, square)
        values, rises, falls, slopes = table[:, :4].T
        if reach is not None:
            rises = falls = np.full(len(nodes), reach)
        else:
            rises, falls = 1.05 * caution * rises, 1.05 * caution * falls
        h = diameter / (2 * cells)
        error = h * (1.5 * caution * np.max(slopes) if in_t is None else in_t)
        kept = ~(values + rises + error < np.max(values - falls))
        if in_t is None:
            error = h * 1.5 * caution * np.max(slopes[kept])
        crowded = kept.sum() * 2**dimension > MAX_NODES or cells > 2 ** (60 // dimension - 2)
        if (h <= max_h and not error > allowance(np.max(values))) or crowded:
            points = table[kept, 4:].reshape(-1, *region.shape)
            share = float(kept.sum() / (cells + 1) ** dimension)
            return Thinned(points, float(np.max(values)), h, float(error), share)
        nodes, cells = _split(nodes[kept], cells), 2 * cells


def values_on(family: Family, member: int, x: np.ndarray, points: np.ndarray) -> np.ndarray:
    """g at each point, as rows. NaN becomes +inf."""
    return _in_chunks(_values, points, _BUCKETS, family, member, x)


def _diameter(region: Any) -> float:
    """That of the box around the set, whose grid is projected onto the set."""
    if isinstance(region, Ball):
        return float(2 * region.radius * np.sqrt(region.shape[0]))
    if isinstance(region, Simplex):
        return math.sqrt(region.dim)
    return float(np.linalg.norm(np.asarray(region.hi) - np.asarray(region.lo)))


def _split(nodes: np.ndarray, cells: int) -> np.ndarray:
    """The nodes of the grid of half the spacing that lie in the cells around `nodes`."""
    dimension = nodes.shape[1]
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=dimension)))
    children = np.clip(2 * nodes[:, None] + offsets, 0, 2 * cells).reshape(-1, dimension)
    shape = (2 * cells + 1,) * dimension
    places = np.sort(np.ravel_multi_index(tuple(children.T), shape), kind="stable")
    return np.column_stack(np.unravel_index(places[np.diff(places, prepend=-1) > 0], shape))


def _in_chunks(program: Any, rows: np.ndarray, buckets: tuple[int, ...], *fixed: Any) -> np.ndarray:
    """Only chunks of a few sizes are compiled, however the grid grows."""
    size = buckets[-1] if len(rows) > 4 * buckets[0] else buckets[0]
    padded = np.resize(rows, (-(-len(rows) // size), size, *rows.shape[1:]))
    return np.concatenate([program(*fixed, chunk) for chunk in padded])[: len(rows)]


@staged
def _values(family: Family, member: Array, x: Array, points: Array) -> Array:
    return nan_as_inf(jax.vmap(family.member(member)[0], (None, 0))(x, points))


@staged
def _inspect(family: Family, member: Array, x: Array, axes: Array, cube: Array) -> Array:
    """For each node: g, how far it can rise and fall over the box, its slope in t, and t."""
    g, region = family.member(member)
    assert isinstance(region, Region)
    # The slope in t may vanish at the center, so two corners of the box are asked too.
    corner = axes @ np.where(np.sin(np.arange(1.0, len(axes) + 1) ** 2) > 0, 1.0, -1.0)
    xs = x + np.array([[0.0], [1.0], [-1.0]]) * corner

    def finite(array: Array) -> Array:
        return jnp.where(jnp.abs(array) < 1e100, array, 0.0)

    def one(u: Array) -> Array:
        t = region._place(region._project(2 * u - 1 if isinstance(region, Ball) else u))
        values = nan_as_inf(jax.vmap(g, (0, None))(xs, t))
        falls = jnp.sum(jnp.abs(finite(jax.jacrev(g)(x, t)) @ axes), axis=1)
        # A convex g falls no faster than its tangent plane, but curvature can lift it above.
        bulge = jnp.maximum(finite(values[1] + values[2] - 2 * values[0]), 0.0)
        top = jnp.max(values[0])
        rise, fall = jnp.max(values[0] + falls + bulge) - top, top - jnp.max(values[0] - falls)
        slopes = finite(jax.vmap(jax.jacfwd(g, 1), (0, None))(xs, t)).reshape(-1, u.size)
        slope = jnp.max(jnp.linalg.norm(slopes, axis=1))
        return jnp.concatenate([jnp.stack([top, rise, fall, slope]), t.ravel()])

    return jax.vmap(one)(cube)
