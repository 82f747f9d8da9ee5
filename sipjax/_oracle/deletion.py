"""Uniform grids T_h, thinned by the deletion rule (Abbe's Lemma 6.7 and Remark 6.8).

Within a box of x, a point t can be a maximizer only if the most that g(., t) can rise reaches the
least that the maximum can fall to. The rule is applied on a coarse grid, the survivors' cells are
split, and so on, so the fine grid never exists as a whole.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.sets import Ball, Simplex
from .._run import staged
from .evaluation import nan_as_inf

MAX_COORDINATES = 3
MAX_NODES = 2**22
_BUCKETS = (2**10, 2**15)
_MARGIN_IN_X, _MARGIN_IN_T = 1.05, 1.5
"""Estimates from autodiff are raised by these factors, since they see only the nodes."""
_LAST_REFINEMENT = 3
"""The spacing is halved until at most this factor is missing, which one last step supplies."""
_SETTLED = 0.25
"""Once the error is this share of what g can rise, a finer grid deletes little more."""
_MARGIN_OF_REFINEMENT = 1.01
"""The slope on a finer grid may be a little higher."""
_SPARE_FINENESS = 8
"""The previous grid is kept if it is up to this much finer than needed. Each change of grid shifts
the maximum, and the next box would take that for a decrease."""


class Thinned(NamedTuple):
    """The kept points of a grid that has a point within `h` of every t.

    Their maximum is `top` at x, and over the whole box it is at most `error` below the true one.
    `is_fine` if that is within the allowance. At none of them does g rise by more than `reach`.
    `share` is the part of the grid that they make up.
    """

    points: np.ndarray
    top: float
    h: float
    error: float
    is_fine: bool
    reach: float
    share: float


def thin(
    family: Family,
    member: int,
    x: np.ndarray,
    axes: np.ndarray,
    *,
    max_h: float,
    allowance: Callable[[float, float], float],
    reach: float | None = None,
    in_t: float | None = None,
    caution: float = 1.0,
    one_constant: bool = False,
    previous_h: float | None = None,
) -> Thinned:
    """Refine a grid for the box x + axes @ z, |z| <= 1, until its error is small enough.

    `allowance` maps `top` and `reach` to the error allowed. `reach` bounds the change of g over
    the box, and `in_t` its slope in t. Where they are None, autodiff estimates them, and `caution`
    multiplies the estimates: for each point by itself, or as `one_constant` for all that survive.
    The grid of `previous_h` is preferred to a new one. Refining also stops at MAX_NODES.
    """
    region: Any = family.sets(member)
    dimension, diameter = math.prod(region.shape), _diameter(region)
    least = max(math.ceil(diameter / (2 * max_h) - 1e-9), 2)
    cells = min(least, 2 ** (20 // dimension))
    nodes = np.indices((cells + 1,) * dimension).reshape(dimension, -1).T
    previous = round(diameter / (2 * previous_h)) if previous_h else 0
    inspect = functools.partial(_inspect, as_norms=one_constant)
    while True:
        table = _in_chunks(inspect, nodes / cells, _BUCKETS[:1], family, member, x, _padded(axes))
        values, h = table[:, 0], diameter / (2 * cells)
        moves = caution * table[:, 1:3].T if reach is None else np.full((2, len(nodes)), reach)
        slopes = _MARGIN_IN_T * caution * table[:, 3] if in_t is None else np.full(len(nodes), in_t)
        kept = (_survivors if one_constant else _survivors_by_point)(
            values, moves[0], moves[1], h * slopes
        )
        top, rise, error = (float(np.max(a[kept])) for a in (values, moves[0], h * slopes))
        allowed = allowance(top, rise)
        is_fine = cells >= least and not error > allowed
        missing = max(least / cells, error / max(allowed, 1e-300))
        is_kept = missing <= previous / cells <= _SPARE_FINENESS * missing
        missing = previous / cells if is_kept else _MARGIN_OF_REFINEMENT * missing
        room = min((MAX_NODES / kept.sum()) ** (1 / dimension), 2 ** (48 // dimension) / cells)
        is_settled = error <= _SETTLED * rise and missing <= room
        factor = missing if is_settled or missing <= _LAST_REFINEMENT else 2
        if (is_fine and not (is_kept and previous > cells)) or factor > room:
            points = table[kept, 4:]
            break
        coarse, cells = cells, max(math.ceil(factor * cells - 1e-6), cells + 1)
        nodes = _cover(nodes[kept], coarse, cells)
        if is_settled:
            table = _in_chunks(_place, nodes / cells, _BUCKETS, family, member, x)
            points, top, is_fine = table[:, 1:], float(np.max(table[:, 0])), True
            h, error = diameter / (2 * cells), error * coarse / cells
            break
    share = len(points) / (cells + 1) ** dimension
    return Thinned(points.reshape(-1, *region.shape), top, h, error, is_fine, rise, share)


def _survivors(
    values: np.ndarray, rises: np.ndarray, falls: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """(6.5), applied again for as long as the survivors have smaller constants (Remark 6.8)."""
    kept, margin = np.ones(len(values), bool), np.inf
    while (smaller := sum(np.max(part[kept]) for part in (rises, falls, errors))) < 0.99 * margin:
        kept, margin = ~(values + smaller < np.max(values)), smaller
    return kept


def _survivors_by_point(
    values: np.ndarray, rises: np.ndarray, falls: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    return ~(values + _MARGIN_IN_X * rises + np.max(errors) < np.max(values - _MARGIN_IN_X * falls))


def reach_on(
    family: Family, member: int, x: np.ndarray, axes: np.ndarray, points: np.ndarray
) -> float:
    """An estimate of L^x times the radius, for a finite set."""
    table = _in_chunks(_norms_on, points, _BUCKETS[:1], family, member, x, _padded(axes))
    return float(np.max(table))


def is_bounded(region: Any) -> bool:
    return not math.isinf(_diameter(region))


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


def _cover(nodes: np.ndarray, cells: int, finer: int) -> np.ndarray:
    """The nodes of the finer grid that are nearest to some point of the cells around `nodes`."""
    dimension, factor = nodes.shape[1], finer / cells
    first, last = (np.rint((nodes + side) * factor).astype(int)[:, None] for side in (-0.5, 0.5))
    offsets = np.indices((math.ceil(factor) + 1,) * dimension).reshape(dimension, -1).T
    children = np.clip(np.minimum(first + offsets, last), 0, finer).reshape(-1, dimension)
    if dimension == 1:
        # The cells are in order, so a node is new if it is above all before it.
        return children[np.diff(np.maximum.accumulate(children[:, 0]), prepend=-1) > 0]
    shape = (finer + 1,) * dimension
    places = np.sort(np.ravel_multi_index(tuple(children.T), shape), kind="stable")
    return np.column_stack(np.unravel_index(places[np.diff(places, prepend=-1) > 0], shape))


def _padded(axes: np.ndarray) -> np.ndarray:
    """To the most axes that a box can have, so that all boxes share one program."""
    return np.concatenate([axes, np.zeros((len(axes), len(axes) + 1 - axes.shape[1]))], axis=1)


def _in_chunks(program: Any, rows: np.ndarray, buckets: tuple[int, ...], *fixed: Any) -> np.ndarray:
    """Only chunks of a few sizes are compiled, however the grid grows."""
    size = buckets[-1] if len(rows) > 4 * buckets[0] else buckets[0]
    results = []
    for start in range(0, len(rows), size):
        chunk = rows[start : start + size]
        if len(chunk) < size:
            chunk = np.concatenate([chunk, np.repeat(chunk[:1], size - len(chunk), axis=0)])
        results.append(program(*fixed, chunk))
    return np.concatenate(results)[: len(rows)]


@staged
def _values(family: Family, member: Array, x: Array, points: Array) -> Array:
    return nan_as_inf(jax.vmap(family.function(member), (None, 0))(x, points))


@staged
def _place(family: Family, member: Array, x: Array, cube: Array) -> Array:
    """For each node: g, and t."""
    g, region = family.member(member)

    def one(u: Array) -> Array:
        t = _point(region, u)
        return jnp.append(jnp.max(nan_as_inf(g(x, t))), t)

    return jax.vmap(one)(cube)


@staged
def _norms_on(family: Family, member: Array, x: Array, axes: Array, points: Array) -> Array:
    g = family.function(member)
    return jax.vmap(lambda t: _norms(g, _corners(x, axes), axes, t)[0])(points)


@staged
def _inspect(
    family: Family, member: Array, x: Array, axes: Array, cube: Array, *, as_norms: bool
) -> Array:
    """For each node: g, how far it can rise and fall over the box, its slope in t, and t."""
    g, region = family.member(member)
    xs = _corners(x, axes)

    def one(u: Array) -> Array:
        t = _point(region, u)
        rise, fall = (_norms if as_norms else _moves)(g, xs, axes, t)
        slopes = _finite(jax.vmap(jax.jacfwd(g, 1), (0, None))(xs, t)).reshape(-1, u.size)
        top, slope = jnp.max(nan_as_inf(g(x, t))), jnp.max(jnp.linalg.norm(slopes, axis=1))
        return jnp.concatenate([jnp.stack([top, rise, fall, slope]), t.ravel()])

    return jax.vmap(one)(cube)


def _point(region: Any, u: Array) -> Array:
    return region._place(region._project(2 * u - 1 if isinstance(region, Ball) else u))


def _corners(x: Array, axes: Array) -> Array:
    """x and two opposite corners, since a slope may vanish at the center."""
    corner = axes @ np.where(np.sin(np.arange(1.0, axes.shape[1] + 1) ** 2) > 0, 1.0, -1.0)
    return x + np.array([[0.0], [1.0], [-1.0]]) * corner


def _moves(g: Any, xs: Array, axes: Array, t: Array) -> tuple[Array, Array]:
    """How far the highest entry of g can rise and fall."""
    values = nan_as_inf(jax.vmap(g, (0, None))(xs, t))
    falls = jnp.sum(jnp.abs(_finite(jax.jacrev(g)(xs[0], t)) @ axes), axis=1)
    # A convex g falls no faster than its tangent plane, but curvature can lift it above.
    bulge = jnp.maximum(_finite(values[1] + values[2] - 2 * values[0]), 0.0)
    top = jnp.max(values[0])
    return jnp.max(values[0] + falls + bulge) - top, top - jnp.max(values[0] - falls)


def _norms(g: Any, xs: Array, axes: Array, t: Array) -> tuple[Array, Array]:
    """(6.1) times the radius, over the box and at its center. The uphill corner is asked too."""

    def slopes(x: Array) -> Array:
        return _finite(jax.jacrev(g)(x, t)) @ axes

    central = slopes(xs[0])
    norms = jnp.sum(jnp.abs(central), axis=1)
    steepest = jnp.sum(jnp.where((norms == jnp.max(norms))[:, None], central, 0.0), axis=0)
    others = slopes(xs[1]), slopes(xs[2]), slopes(xs[0] + axes @ jnp.where(steepest < 0, -1.0, 1.0))
    return jnp.max(jnp.sum(jnp.abs(jnp.concatenate([central, *others])), axis=1)), jnp.max(norms)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.abs(array) < 1e100, array, 0.0)
