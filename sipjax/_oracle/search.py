"""The highest peaks of a family of constraints at one x."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.flat import Family
from .._model.sets import Interval
from .grid import Grid, nan_as_inf, node, point_at, scan, spread
from .line import Accuracy, climb_line
from .region import climb_region


class Peaks(NamedTuple):
    """Local maximizers of `family.member(member)`'s entry `component`, in no set order.

    An empty slot has value -inf and holds some point of its set. A NaN of g has value +inf.
    """

    member: Array
    component: Array
    points: Array
    values: Array


def value_at(family: Family, x: Array, member: Array, component: Array, t: Array) -> Array:
    values = family.member(member)[0](x, t)
    return values[component] if family.program.size > 1 else values[0]


def peak_values(family: Family, x: Array, peaks: Peaks) -> Array:
    """g at `x` and at each of the points, differentiably."""
    return jax.vmap(lambda *peak: value_at(family, x, *peak))(*peaks[:3])


def repeated(peaks: Peaks, points: Array) -> Peaks:
    """Each peak's function at several rows of scalar points. One long axis vectorizes best."""
    member, component = (jnp.tile(field, len(points)) for field in peaks[:2])
    return Peaks(member, component, points.ravel(), jnp.zeros(points.size))


def search(
    family: Family,
    x: Array,
    grid: Grid,
    *,
    fine: Array | bool = False,
    tol: Array | float | None = None,
    relative_tol: Array | float = 0.0,
    noise: Array | float = 0.0,
    seeds: Peaks | None = None,
) -> Peaks:
    """Climb every local maximum of the grid to within `tol`, and keep the `grid.keep` highest.

    `seeds` are `grid.keep` further places to climb from. A `tol` of None or NaN is rounding level.
    On an interval, a peak is also settled once it is within `relative_tol` of its own height, and
    the climb allows for a rounding error of `noise` in each value.
    """
    count = grid.count(jnp.asarray(fine))
    values = scan(family, x, grid, count)
    if grid.dimension == 0:
        return _best_of_blocks(family, grid, values, count)
    size = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))
    default = 1e-14 * jnp.minimum(size, 100 + jnp.abs(jnp.max(values)))
    tol = default if tol is None else jnp.where(jnp.isnan(tol), default, tol)
    accuracy = Accuracy(jnp.asarray(tol), relative_tol, noise)
    ranks = jnp.cumsum(grid.local_maxima(values, count).ravel(), dtype=np.int32)
    may_repeat = seeds is not None or grid.dimension > 1

    def climb_batch(state: tuple[Array, Peaks]) -> tuple[Array, Peaks]:
        first, best = state
        wanted = first + jnp.arange(grid.keep, dtype=np.int32)
        method = "compare_all" if ranks.size * grid.keep < 2**18 else "scan"
        places = jnp.searchsorted(ranks, wanted, side="right", method=method)
        starts = _at_places(family, grid, places, count, jnp.where(wanted < ranks[-1], 0, -jnp.inf))
        if seeds is not None:
            starts = jax.tree.map(lambda a, b: jnp.where(first < 0, a, b), seeds, starts)
        climbed = _climb(family, x, starts, count, grid, accuracy)
        return first + grid.keep, _highest(family, best, climbed, may_repeat)

    start = jnp.int32(0 if seeds is None else -grid.keep)
    return lax.while_loop(
        lambda state: state[0] < ranks[-1], climb_batch, (start, no_peaks(family, grid))
    )[1]


def sample(family: Family, grid: Grid, order: np.ndarray, count: int) -> Peaks:
    """Points number `order` of `count` that are spread over a family's functions and sets."""
    size, functions = family.program.size, len(family.owners) * family.program.size
    each = -(-count // functions)
    row = (order % functions if each > 1 else order * functions // count).astype(np.int32)
    turn = order // functions

    def place(member: Array, u: Array) -> Array:
        index_set = family.member(member)[1]
        if grid.dimension == 0:
            return point_at(index_set, grid, jnp.round(u[0] * (grid.fine - 1)).astype(int), u)
        return index_set._place(index_set._from_cube(u))

    cube: Any
    if grid.dimension > 1:
        cube = spread(order[:, None], grid.dimension)
    else:
        even = turn / (each - 1) if each > 1 else np.full(len(order), 0.5)
        cube = (even if grid.dimension == 0 else np.sin(np.pi / 2 * even) ** 2)[:, None]
    return Peaks(row // size, row % size, jax.vmap(place)(row // size, cube), jnp.zeros(len(order)))


def no_peaks(family: Family, grid: Grid) -> Peaks:
    places = jnp.zeros(grid.keep, np.int32)
    return _at_places(family, grid, places, jnp.int32(grid.coarse), jnp.full(grid.keep, -jnp.inf))


def _at_places(family: Family, grid: Grid, places: Array, count: Array, values: Array) -> Peaks:
    """`places` index the flattened result of `scan`."""
    members, size = len(family.owners), family.program.size
    places = jnp.minimum(places, members * size * grid.capacity - 1).astype(np.int32)
    row, index = jnp.zeros_like(places), places
    if members * size > 1:
        row, index = (
            lax.div(places, np.int32(grid.capacity)),
            lax.rem(places, np.int32(grid.capacity)),
        )
    member, component = lax.div(row, np.int32(size)), lax.rem(row, np.int32(size))
    index = jnp.minimum(index, grid.size(count) - 1)
    points = jax.vmap(lambda m, i: point_at(family.member(m)[1], grid, i, count))(member, index)
    return Peaks(member, component, points, values.astype(float))


def _best_of_blocks(family: Family, grid: Grid, values: Array, count: Array) -> Peaks:
    """A finite set has no neighbours to compare, so each slot takes the best of a block."""
    length = -(-values.size // grid.keep)
    padded = jnp.pad(values.ravel(), (0, length * grid.keep - values.size), constant_values=-np.inf)
    blocks = padded.reshape(grid.keep, length)
    places = length * jnp.arange(grid.keep) + jnp.argmax(blocks, axis=1)
    return _at_places(family, grid, places, count, jnp.max(blocks, axis=1))


def _climb(
    family: Family, x: Array, starts: Peaks, count: Array, grid: Grid, accuracy: Accuracy
) -> Peaks:
    wanted = starts.values > -jnp.inf
    if isinstance(family.example_set, Interval):

        def evaluate(points: Array) -> Array:
            return nan_as_inf(peak_values(family, x, repeated(starts, points))).reshape(
                points.shape
            )

        def neighbours(member: Array, t: Array) -> tuple[Array, Array]:
            interval = family.member(member)[1]
            # Invert the spacing of the nodes, to find the cell on either side of t.
            index = (count - 1) * (0.5 - jnp.sin(jnp.arcsin(1 - 2 * interval._locate(t)) / 3))
            left, right = (interval._place(node(index + side, count)) for side in (-1, 1))
            return jnp.minimum(left, t), jnp.maximum(right, t)

        left, right = jax.vmap(neighbours)(starts.member, starts.points)
        points, values = climb_line(evaluate, left, starts.points, right, wanted, accuracy)
        return starts._replace(points=points, values=values)

    cell = jnp.asarray(1.5 / count if grid.is_lattice else 0.25, float)

    def climb_one(member: Array, component: Array, t: Array, wanted: Array) -> tuple[Array, Array]:
        region = family.member(member)[1]

        def height(s: Array) -> Array:
            return value_at(family, x, member, component, region._place(s))

        start = region._locate(t)
        s, value = climb_region(height, region, start, cell, wanted, accuracy.tol)
        return region._place(s), value

    points, values = jax.vmap(climb_one)(*starts[:3], wanted)
    return starts._replace(points=points, values=values)


def _highest(family: Family, old: Peaks, new: Peaks, may_repeat: bool) -> Peaks:
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), old, new)
    values, order = both.values, jnp.arange(len(both.values))

    def beats(values: Array) -> Array:
        ties = (values[:, None] == values) & (order[:, None] < order)
        return (values[:, None] > values) | ties

    if may_repeat:
        s = jax.vmap(lambda m, t: family.member(m)[1]._locate(t))(both.member, both.points)
        same = jnp.max(jnp.abs(s[:, None] - s), axis=-1) < 1e-6
        same &= (both.member[:, None] == both.member) & (both.component[:, None] == both.component)
        values = jnp.where(jnp.any(same & beats(values), axis=0), -jnp.inf, values)
    chosen = lax.top_k(values, len(old.values))[1]
    return jax.tree.map(lambda field: field[chosen], both._replace(values=values))
