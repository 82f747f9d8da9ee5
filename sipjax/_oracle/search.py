"""The highest peaks of a family of constraints at one x."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.sets import Interval, Unbounded
from .._run import xp
from .._run.namespace import is_on_jax
from .closed_form import highest_terms
from .evaluation import Peaks, nan_as_inf, peak_values, repeated
from .grid import Grid, node, node_index, points_at, scan, spread
from .line import Accuracy, climb_line
from .merging import SAME_PLACE, climb_samples, squares_to_higher
from .region import climb_regions
from .terrain import MODELS_AT_A_TIME

_LEVELS = 2.0**42
"""Values that agree to about 13 digits are level."""
_EVEN_SHARE = 0.2
"""Of a sample over several intervals. A narrow band has more peaks than its length suggests."""
_SIDE_BY_SIDE = 1.5
"""Intervals whose lengths add up to more than this many times their hull overlap too much."""
_LEAST_PER_BAND = 4
"""Points, on average. With fewer, the two ends of each band leave none to share out."""
_SAME_RIDGE = 1e-3
"""In a set's own coordinates. Climbs along a nearly level ridge end this far apart, and would take
the slots of other peaks."""
_WIDEST = 1.5
"""The widest cell of a lattice, over the mean."""
_LEG = 2.0
"""In such cells. A climb hands over only to a start this far on, which will not hand back."""
_SAMPLES_AT_A_TIME = 128
"""Enough that a round of their climbs is arithmetic, and not the starting of operations."""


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
    suspects: Peaks | None = None,
) -> Peaks:
    """Climb every local maximum of the grid to within `tol`, and keep the `grid.keep` highest.

    `seeds` are further places to climb from: `grid.keep` of them on a lattice, and otherwise any
    number. `suspects` are `grid.keep` places on a lattice beside which a peak may lie between two
    nodes. On a line, only the highest climb from them is kept, if it ends above all others.
    A `tol` of None or NaN is rounding level.
    On an interval, a peak is also settled once it is within `relative_tol` of its own height, and
    the climb allows for a rounding error of `noise` in each value.
    """
    if not grid.is_searched:
        peaks = highest_terms(family, x, grid.keep)
        return peaks if family.program.terms == 1 else _without_repeats(family, peaks)
    if grid.dimension == 0:
        return _best_of_blocks(family, grid, scan(family, x, grid, grid.fine))
    count = grid.count(xp.asarray(fine))
    values, marks = xp.either(
        fine, *(functools.partial(_survey, family, x, grid, n) for n in (grid.fine, grid.coarse))
    )
    tol = xp.asarray(np.nan if tol is None else tol, float)
    tol = xp.update_if(xp.isnan(tol), functools.partial(_rounding_level, values), tol)
    accuracy, (maxima, nth) = Accuracy(tol, relative_tol, noise), xp.find(marks)
    may_repeat = seeds is not None or grid.dimension > 1
    batch = _batch(grid, seeds)
    seeds, suspects = _padded(seeds, batch), _padded(suspects, batch)

    def climb_batch(state: tuple[Array, Peaks]) -> tuple[Array, Peaks]:
        first, best = state
        wanted = first + xp.arange(batch, dtype=np.int32)
        marked, is_node = nth(wanted), (wanted >= 0) & (wanted < maxima)
        places = marked % values.size if grid.has_ridges else marked
        starts = _at_places(family, grid, places, count, xp.where(wanted < maxima, 0, -xp.inf))
        if seeds is not None:
            starts = xp.select(first < 0, seeds, starts)
        if not grid.is_lattice:
            return first + batch, climb_samples(family, x, starts, first < 0, best, accuracy.tol)
        if suspects is not None:
            starts = xp.select(first >= maxima, suspects, starts)
        if isinstance(family.example_set, Interval):
            heights = _around(values, places, is_node)
            climbed = _climb_interval(family, x, starts, heights, count, accuracy)
        else:
            relay = _relay(family, grid, starts, is_node & (marked >= values.size), marks, count)
            climbed = climb_regions(family, x, starts, _WIDEST / count, accuracy.tol, relay)
        if suspects is not None and grid.dimension == 1:
            climbed = xp.update_if(
                first >= maxima, lambda: _above_all(climbed, best, accuracy), climbed
            )
        return first + batch, _highest(family, best, climbed, may_repeat)

    start = xp.int32(0 if seeds is None else -batch)
    end = maxima if suspects is None else maxima + batch * xp.any(suspects.values > -np.inf)
    first = start, no_peaks(family, grid)
    return xp.while_loop(lambda state: state[0] < end, climb_batch, first)[1]


def _batch(grid: Grid, seeds: Peaks | None) -> int:
    """How many climbs go at a time."""
    if grid.has_ridges and not is_on_jax():
        return max(grid.keep, MODELS_AT_A_TIME)
    if grid.is_lattice:
        return grid.keep
    given = 0 if seeds is None else len(seeds.values)
    return max(_SAMPLES_AT_A_TIME, given + given % 2)


def _padded(peaks: Peaks | None, count: int) -> Peaks | None:
    if peaks is None or (given := len(peaks.values)) == count:
        return peaks
    padded = Peaks._make(field[np.arange(count) % given] for field in peaks)
    return padded._replace(values=xp.where(np.arange(count) < given, padded.values, -np.inf))


def _relay(
    family: Family, grid: Grid, starts: Peaks, is_ridge: Array, marks: Array, count: Array
) -> Callable[[Array], Array] | None:
    """Whether each climb from a ridge's point has come to another start, which goes the same way.

    It cannot simply stop after its leg, since a ridge narrower than a cell has starts far apart.
    """
    if not grid.has_ridges:
        return None
    regions = family.sets(starts.member)
    row = starts.member * family.program.size + starts.component
    first = regions._to_cube(regions._locate(starts.points))

    def is_relieved(s: Array) -> Array:
        u = regions._to_cube(s)
        is_start = marks.reshape(2, -1)[:, row * grid.capacity + grid.nearest(u, count)]
        is_far = xp.linalg.norm(u - first, axis=1) > _LEG * _WIDEST / count
        return is_ridge & is_far & xp.any(is_start, axis=0)

    return is_relieved


def _survey(family: Family, x: Array, grid: Grid, count: int) -> tuple[Array, Array]:
    """The values on one grid, and a flat mark for each of their local maxima."""
    values = levels = scan(family, x, grid, count)
    if isinstance(family.example_set, Unbounded):
        # A tail that has settled would otherwise have a peak at every rounding error.
        mantissas, exponents = xp.frexp(values)
        levels = xp.ldexp(xp.round(mantissas * _LEVELS) / _LEVELS, exponents)
    return values, grid.local_maxima(levels, count).ravel()


def _around(values: Array, places: Array, is_node: Array) -> Array:
    """The values at each node and on either side of it, or -inf where there are none."""
    row, index = xp.divide_whole(places.astype(np.int32), values.shape[1])
    beside = index + np.c_[[-1, 0, 1]]
    inside = xp.clip(beside, 0, values.shape[1] - 1)
    found = values[xp.minimum(row, len(values) - 1), inside]
    return xp.where(is_node & (inside == beside), found, -np.inf)


def _above_all(new: Peaks, known: Peaks, accuracy: Accuracy) -> Peaks:
    top = xp.max(known.values)
    error = accuracy.at(top) + 2 * accuracy.noise
    is_kept = (np.arange(len(new.values)) == xp.argmax(new.values)) & (new.values > top + error)
    return new._replace(values=xp.where(is_kept, new.values, -np.inf))


def _rounding_level(values: Array) -> Array:
    size = xp.max(xp.where(xp.isfinite(values), xp.abs(values), 0.0))
    return 1e-14 * xp.minimum(size, 100 + xp.abs(xp.max(values)))


def sample(family: Family, grid: Grid, order: np.ndarray, count: int) -> Peaks:
    """Points number `order` of `count` that are spread over a family's functions and sets."""
    size, functions = family.program.size, len(family.owners) * family.program.size
    each = -(-count // functions)
    row = (order % functions if each > 1 else order * functions // count).astype(np.int32)
    members, components = np.divmod(row, size)
    even = (order // functions) / (each - 1) if each > 1 else np.full(len(order), 0.5)
    if _may_be_bands(family, count):
        counts, components = sample_counts(family, count), (order % size).astype(np.int32)
        ends, turn = xp.cumsum(counts), order // size
        members = xp.searchsorted(ends[:-1], turn.astype(float), side="right").astype(np.int32)
        even = xp.minimum(1 + (turn + 1 - ends[members]) / (counts[members] - 1), 1.0)

    cube: Any
    if grid.dimension > 1:
        cube = spread(order[:, None], grid.dimension)
    elif grid.dimension == 0 or isinstance(family.example_set, Unbounded):
        cube = even[:, None]
    else:
        cube = xp.sin(np.pi / 2 * even[:, None]) ** 2
    if grid.dimension == 0:
        index = np.round(even * (grid.fine - 1)).astype(int)
        points = points_at(family, grid, members, index, xp.int32(grid.fine))
    else:
        regions = family.sets(members)
        points = regions._place(regions._from_cube(cube))
    return Peaks(members, components, points, xp.zeros(len(order)))


def sample_counts(family: Family, count: int) -> Array:
    """How many of `count` points each function of each member gets.

    Intervals that lie side by side, as a filter's bands do, share most of them by length.
    """
    members, total = len(family.owners), count // family.program.size
    if not _may_be_bands(family, count):
        return xp.full(members, max(count / (members * family.program.size), 1))
    sets = family.sets(xp.arange(members))
    lengths = xp.broadcast_to(sets.hi - sets.lo, (members,))
    length, hull = xp.sum(lengths), xp.max(sets.hi) - xp.min(sets.lo)
    are_bands = (length > 0) & (length < _SIDE_BY_SIDE * hull)
    shares = xp.where(are_bands, lengths / length, 1 / members)
    least = max(2, int(_EVEN_SHARE * total / members))
    return least + xp.diff(xp.round(xp.cumsum(shares) * (total - least * members)), prepend=0.0)


def _may_be_bands(family: Family, count: int) -> bool:
    most = count / family.program.size / _LEAST_PER_BAND
    return type(family.example_set) is Interval and 2 <= len(family.owners) <= most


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


def _best_of_blocks(family: Family, grid: Grid, values: Array) -> Peaks:
    """A finite set has no neighbours to compare, so each slot takes the best of a block."""
    length = -(-values.size // grid.keep)
    padded = xp.pad(values.ravel(), (0, length * grid.keep - values.size), constant_values=-np.inf)
    blocks = padded.reshape(grid.keep, length)
    places = length * xp.arange(grid.keep) + xp.argmax(blocks, axis=1)
    return _at_places(family, grid, places, xp.int32(grid.fine), xp.max(blocks, axis=1))


def _climb_interval(
    family: Family, x: Array, starts: Peaks, heights: Array, count: Array, accuracy: Accuracy
) -> Peaks:
    def evaluate(points: Array) -> Array:
        return nan_as_inf(peak_values(family, x, repeated(starts, points))).reshape(points.shape)

    intervals, wanted = family.sets(starts.member), starts.values > -xp.inf
    index = node_index(intervals._locate(starts.points), count)
    left, right = intervals._place(node(index + np.reshape([-1, 1], (2, 1, 1)), count))
    left, right = xp.minimum(left, starts.points), xp.maximum(right, starts.points)
    points, values = climb_line(evaluate, left, starts.points, right, wanted, accuracy, heights)
    return starts._replace(points=points, values=values)


def _highest(family: Family, old: Peaks, new: Peaks, may_repeat: bool) -> Peaks:
    both = jax.tree.map(lambda a, b: xp.concatenate([a, b]), old, new)
    apart = SAME_PLACE if isinstance(family.example_set, Interval) else _SAME_RIDGE
    both = _without_repeats(family, both, apart) if may_repeat else both
    chosen = xp.top_k(both.values, len(old.values))[1]
    return jax.tree.map(lambda field: field[chosen], both)


def _without_repeats(family: Family, peaks: Peaks, apart: float = SAME_PLACE) -> Peaks:
    squares = squares_to_higher(peaks, family.sets(peaks.member)._locate(peaks.points))
    is_repeat = xp.min(squares, axis=1) < apart**2
    return peaks._replace(values=xp.where(is_repeat, -xp.inf, peaks.values))
