"""The highest peaks of a family of constraints at one x."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.sets import Interval
from .._run import staged, xp
from .evaluation import Peaks, nan_as_inf, peak_values, repeated, value_at
from .grid import Grid, node, points_at, scan, spread
from .line import Accuracy, climb_line
from .region import Climb, climb_kinked, climb_smooth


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
    count = grid.count(xp.asarray(fine))
    values = scan(family, x, grid, count)
    if grid.dimension == 0:
        return _best_of_blocks(family, grid, values, count)
    size = xp.max(xp.where(xp.isfinite(values), xp.abs(values), 0.0))
    default = 1e-14 * xp.minimum(size, 100 + xp.abs(xp.max(values)))
    tol = default if tol is None else xp.where(xp.isnan(tol), default, tol)
    accuracy = Accuracy(xp.asarray(tol), relative_tol, noise)
    ranks = xp.cumsum(grid.local_maxima(values, count).ravel(), dtype=np.int32)
    may_repeat = seeds is not None or grid.dimension > 1

    def climb_batch(state: tuple[Array, Peaks]) -> tuple[Array, Peaks]:
        first, best = state
        wanted = first + xp.arange(grid.keep, dtype=np.int32)
        places = xp.count_at_most(ranks, wanted)
        starts = _at_places(family, grid, places, count, xp.where(wanted < ranks[-1], 0, -xp.inf))
        if seeds is not None:
            starts = xp.select(first < 0, seeds, starts)
        climbed = _climb(family, x, starts, count, grid, accuracy)
        return first + grid.keep, _highest(family, best, climbed, may_repeat)

    start = xp.int32(0 if seeds is None else -grid.keep)
    return xp.while_loop(
        lambda state: state[0] < ranks[-1], climb_batch, (start, no_peaks(family, grid))
    )[1]


def sample(family: Family, grid: Grid, order: np.ndarray, count: int) -> Peaks:
    """Points number `order` of `count` that are spread over a family's functions and sets."""
    size, functions = family.program.size, len(family.owners) * family.program.size
    each = -(-count // functions)
    row = (order % functions if each > 1 else order * functions // count).astype(np.int32)
    turn = order // functions

    cube: Any
    if grid.dimension > 1:
        cube = spread(order[:, None], grid.dimension)
    else:
        even = turn / (each - 1) if each > 1 else np.full(len(order), 0.5)
        cube = (even if grid.dimension == 0 else np.sin(np.pi / 2 * even) ** 2)[:, None]
    members = row // size
    if grid.dimension == 0:
        index = np.round(cube[:, 0] * (grid.fine - 1)).astype(int)
        points = points_at(family, grid, members, index, xp.int32(grid.fine))
    else:
        regions = family.sets(members)
        points = regions._place(regions._from_cube(cube))
    return Peaks(members, row % size, points, xp.zeros(len(order)))


def no_peaks(family: Family, grid: Grid) -> Peaks:
    places = xp.zeros(grid.keep, np.int32)
    return _at_places(family, grid, places, xp.int32(grid.coarse), xp.full(grid.keep, -xp.inf))


def _at_places(family: Family, grid: Grid, places: Array, count: Array, values: Array) -> Peaks:
    """`places` index the flattened result of `scan`."""
    members, size = len(family.owners), family.program.size
    places = xp.minimum(places, members * size * grid.capacity - 1).astype(np.int32)
    row, index = xp.zeros_like(places), places
    if members * size > 1:
        row, index = xp.divide_whole(places, grid.capacity)
    member, component = xp.divide_whole(row, size)
    points = points_at(family, grid, member, xp.minimum(index, grid.size(count) - 1), count)
    return Peaks(member, component, points, xp.asarray(values, float))


def _best_of_blocks(family: Family, grid: Grid, values: Array, count: Array) -> Peaks:
    """A finite set has no neighbours to compare, so each slot takes the best of a block."""
    length = -(-values.size // grid.keep)
    padded = xp.pad(values.ravel(), (0, length * grid.keep - values.size), constant_values=-np.inf)
    blocks = padded.reshape(grid.keep, length)
    places = length * xp.arange(grid.keep) + xp.argmax(blocks, axis=1)
    return _at_places(family, grid, places, count, xp.max(blocks, axis=1))


def _climb(
    family: Family, x: Array, starts: Peaks, count: Array, grid: Grid, accuracy: Accuracy
) -> Peaks:
    wanted = starts.values > -xp.inf
    if isinstance(family.example_set, Interval):

        def evaluate(points: Array) -> Array:
            return nan_as_inf(peak_values(family, x, repeated(starts, points))).reshape(
                points.shape
            )

        intervals = family.sets(starts.member)
        # Invert the spacing of the nodes, to find the cell on either side of t.
        index = (count - 1) * (
            0.5 - xp.sin(xp.arcsin(1 - 2 * intervals._locate(starts.points)) / 3)
        )
        left, right = (intervals._place(node(index + side, count)) for side in (-1, 1))
        left, right = xp.minimum(left, starts.points), xp.maximum(right, starts.points)
        points, values = climb_line(evaluate, left, starts.points, right, wanted, accuracy)
        return starts._replace(points=points, values=values)

    cell = xp.asarray(1.5 / count if grid.is_lattice else 0.25, float)
    climbs = _climb_smooth(family, x, starts, cell, accuracy.tol)
    climbs = xp.update_if(
        ~xp.all(climbs.settled),
        lambda: _climb_kinked(family, x, starts, climbs, cell, accuracy.tol),
        climbs,
    )
    return starts._replace(points=family.sets(starts.member)._place(climbs.s), values=climbs.value)


def _terrain(family: Family, x: Array, peak: Peaks) -> tuple[Any, Any]:
    """One peak's function in its set's coordinates, and that set."""
    region = family.member(peak.member)[1]
    return lambda s: value_at(family, x, peak.member, peak.component, region._place(s)), region


@staged
def _climb_smooth(family: Family, x: Array, starts: Peaks, cell: Array, tol: Array) -> Climb:
    def climb(start: Peaks) -> Climb:
        height, region = _terrain(family, x, start)
        s = region._locate(start.points)
        return climb_smooth(height, region, s, cell, start.values > -np.inf, tol)

    return jax.vmap(climb)(starts)


@staged
def _climb_kinked(
    family: Family, x: Array, starts: Peaks, climbs: Climb, cell: Array, tol: Array
) -> Climb:
    return jax.vmap(lambda p, c: climb_kinked(*_terrain(family, x, p), c, cell, tol))(
        starts, climbs
    )


@staged
def _locate(family: Family, members: Array, points: Array) -> Array:
    return jax.vmap(lambda member, t: family.member(member)[1]._locate(t))(members, points)


def _highest(family: Family, old: Peaks, new: Peaks, may_repeat: bool) -> Peaks:
    both = jax.tree.map(lambda a, b: xp.concatenate([a, b]), old, new)
    values, order = both.values, xp.arange(len(both.values))

    def beats(values: Array) -> Array:
        ties = (values[:, None] == values) & (order[:, None] < order)
        return (values[:, None] > values) | ties

    if may_repeat:
        s = _locate(family, both.member, both.points)
        same = xp.max(xp.abs(s[:, None] - s), axis=-1) < 1e-6
        same &= (both.member[:, None] == both.member) & (both.component[:, None] == both.component)
        values = xp.where(xp.any(same & beats(values), axis=0), -xp.inf, values)
    chosen = xp.top_k(values, len(old.values))[1]
    return jax.tree.map(lambda field: field[chosen], both._replace(values=values))
