"""The two grids on which a family is scanned, and the local maxima of a scan."""

import dataclasses
import functools
import itertools
import math
import operator
from typing import Any

import jax
import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.limits import MAX_GRID_POINTS
from .._model.sets import Points, Unbounded
from .._run import xp
from .._run.namespace import is_on_jax
from .evaluation import nan_as_inf, values_of_members

MAX_LATTICE_DIMENSION = 3
_RUN = 16
"""Above a lattice's dimensions, climbs start from the first of each run of this many samples, and
from the best of the rest."""
_SAMPLES = 1024
"""Of the coarse sample. No affordable number fills many dimensions, so it hardly grows."""
_FINE_POINTS = 2048
"""On an interval. Fewer would hardly shorten a solve."""
_POINTS_PER_TAIL, _FINE_POINTS_PER_TAIL = 1024, 16384
"""An unbounded interval spans some 20 decades, and each should have as many as a short grid. A fine
cell is then about 0.3% of t, as on a bounded interval that reaches four times as far."""
_CHUNK_ENTRIES = 2**19
_SERIAL_ENTRIES, _SHORT_SCAN = 1280, 2**16
"""On a CPU, XLA hands a kernel of more entries than the first to other threads. That takes longer
than it saves in a scan of fewer than the second."""


@dataclasses.dataclass(frozen=True)
class Grid:
    """A coarse and a fine grid on the unit cube that share no interior point.

    Up to three dimensions they are lattices, and the counts are per axis. Above that they are
    low-discrepancy samples. For Points both are the set itself. `keep` peaks are reported.
    A point takes about so many `entries` to evaluate. A family with a closed form needs no grid for
    its search, and `is_searched` is false.
    """

    dimension: int
    coarse: int
    fine: int
    keep: int
    entries: int
    is_searched: bool = True

    @property
    def is_lattice(self) -> bool:
        return 0 < self.dimension <= MAX_LATTICE_DIMENSION

    @property
    def has_ridges(self) -> bool:
        """Whether the fine search climbs from ridges too, which makes it many times as dear."""
        return self.is_searched and self.is_lattice and self.dimension > 1

    @property
    def capacity(self) -> int:
        """The length of a scan's rows, on either grid."""
        run = _RUN if self.dimension > MAX_LATTICE_DIMENSION else 1
        return -(-self.size(self.fine) // run) * run

    def chunk(self, count: int) -> int:
        """How many points of a grid to evaluate at a time: an even share of them."""
        # On NumPy each length of chunk takes a trace, so the coarse grid's serves both.
        size = self.size(count if is_on_jax() else self.coarse)
        is_short = is_on_jax() and size * self.entries < _SHORT_SCAN
        room = _SERIAL_ENTRIES if is_short and jax.default_backend() == "cpu" else _CHUNK_ENTRIES
        return -(-size // -(-size // max(room // self.entries, _RUN)))

    @property
    def effort(self) -> int:
        """About how many evaluations a search takes. On a kink, a climb needs 80 d^2."""
        if not self.is_searched:
            return self.keep
        return self.size(self.fine) + 80 * self.dimension**2 * self.keep

    def count(self, fine: Array) -> Array:
        return xp.where(fine, self.fine, self.coarse).astype(np.int32)

    def size(self, count: Any) -> Any:
        return count**self.dimension if self.is_lattice else count

    def unit_points(self, index: Array, count: Array) -> Array:
        if not self.dimension:
            return xp.zeros((*index.shape, 0))
        if not self.is_lattice:
            # The counts differ, so the two samples are different stretches of one sequence.
            return spread(index[..., None] + count, self.dimension)
        digits = []
        for _ in range(self.dimension - 1):
            index, digit = xp.divide_whole(index, count)
            digits.append(digit)
        return node(xp.stack([*digits, index], axis=-1), count)

    def nearest(self, u: Array, count: Array) -> Array:
        """The number of the lattice's point that is nearest to each point `u` of the cube."""
        digits = xp.round(node_index(u, count)).astype(np.int32)
        return digits @ xp.stack([count**axis for axis in range(self.dimension)])

    def local_maxima(self, values: Array, count: int) -> Array:
        """Mark the points of each row from which to climb. A plateau gets one mark.

        If the grid `has_ridges`, as many rows follow, which mark the other points of high ridges.
        """
        if not self.is_lattice:
            blocks = values.reshape(len(values), -1, _RUN)
            best = 1 + xp.argmax(blocks[..., 1:], axis=2, keepdims=True)
            marks = (xp.arange(_RUN) == 0) | (xp.arange(_RUN) == best)
            return marks.reshape(values.shape) & (values > -xp.inf)
        shape, size = (len(values), *[count] * self.dimension), self.size(count)
        marks = _lattice_maxima(values[:, :size].reshape(shape), count == self.fine)
        unused = np.zeros((len(marks), self.capacity - size), bool)
        return xp.concatenate([marks.reshape(-1, size), unused], axis=1)


def _lattice_maxima(values: Array, with_ridges: bool) -> Array:
    """The first axis is the function, and the others are those of the lattice."""

    def neighbours(array: Array, axis: int) -> tuple[Array, Array]:
        leading = (slice(None),) * axis
        edge = xp.full_like(array[*leading, :1], -xp.inf)
        padded = xp.concatenate([edge, array, edge], axis=axis)
        return padded[*leading, :-2], padded[*leading, 2:]

    sides = [neighbours(values, axis) for axis in range(1, values.ndim)]
    crests = [(values > before) & (values >= after) for before, after in sides]
    if len(sides) == 1:
        return crests[0]
    nearby = values
    for axis in range(1, values.ndim):
        nearby = functools.reduce(xp.maximum, neighbours(nearby, axis), nearby)
    is_peak = functools.reduce(operator.and_, crests, values >= nearby)
    if not with_ridges:
        return xp.concatenate([is_peak, xp.zeros_like(is_peak)])
    # A lattice cuts across a narrow ridge at uneven heights, which can hide a summit on it.
    # In any dimension, a ridge may be a crest along one axis alone.
    drops = [xp.where(other > -xp.inf, values - other, 0.0) for side in sides for other in side]
    is_high = values + functools.reduce(xp.maximum, drops, 0.0) / 2 > xp.max(values)
    return xp.concatenate([is_peak, ~is_peak & is_high & functools.reduce(operator.or_, crests)])


def node(index: Array, count: Array) -> Array:
    """Nodes crowd toward the ends, as the extrema of a polynomial do."""
    u = xp.clip(index / (count - 1.0), 0.0, 1.0)
    u = xp.where(index >= count - 1, 1.0, u)
    return u * u * (3 - 2 * u)


def node_index(u: Array, count: Array) -> Array:
    """The inverse of `node`."""
    return (count - 1) * (0.5 - xp.sin(xp.arcsin(1 - 2 * xp.clip(u, 0.0, 1.0)) / 3))


def spread(index: Any, dimension: int) -> Array:
    """A Kronecker sequence on the generalized golden ratio, stretched to reach the faces."""
    u = 0.5 + index * _strides(dimension)
    return xp.clip(1.2 * (u - xp.floor(u)) - 0.1, 0.0, 1.0)


@functools.cache
def _strides(dimension: int) -> np.ndarray:
    if dimension > MAX_LATTICE_DIMENSION:
        # There the golden steps crowd together; roots of primes stay apart.
        primes = (p for p in itertools.count(2) if all(p % q for q in range(2, math.isqrt(p) + 1)))
        return np.sqrt(list(itertools.islice(primes, dimension)))
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return ratio ** -np.arange(1.0, dimension + 1)


def plan_grid(family: Family, variables: int, points: int | None = None) -> Grid:
    """Grow the grid with the number of variables, which bounds how often g can oscillate.

    `points` overrides the total size of the coarse grid.
    """
    index_set = family.example_set
    functions = len(family.owners) * family.program.size
    if isinstance(index_set, Points) or index_set._dimension == 0:
        total = len(index_set.array) if isinstance(index_set, Points) else 1
        dimension, coarse, fine = 0, total, total
        keep = min(functions * total, 2 * variables + 8)
    else:
        dimension = index_set._dimension
        least = 0 if points else _FINE_POINTS
        if isinstance(index_set, Unbounded) and not points:
            tails = sum(index_set._is_open)
            points = tails * max(_POINTS_PER_TAIL, 24 * variables)
            least = min(tails * _FINE_POINTS_PER_TAIL, MAX_GRID_POINTS // functions)
        coarse, fine = _counts(dimension, variables, points, least)
        per_variable = 1 if dimension == 1 else 2
        keep = per_variable * variables + 2 + min(2 * (functions - 1), variables + 8)
    grid = Grid(dimension, coarse, fine, keep, 1)
    if dimension and family.has_closed_form:
        grid = _for_closed_form(family, grid, variables)
    elif functions * grid.size(fine) > MAX_GRID_POINTS:
        raise ValueError(
            f"Searching constraint {family.owners[0]} takes {grid.size(fine):,} points for each of "
            f"{functions:,} functions, past the limit of {MAX_GRID_POINTS:,} values. Pass "
            "method=Exchange(grid_points=...) with a smaller grid, or split the problem."
        )
    entries = len(family.owners) * max(variables, family.program.size)
    return dataclasses.replace(grid, entries=entries)


def _for_closed_form(family: Family, grid: Grid, variables: int) -> Grid:
    """Each term has one peak. The grid only supplies a method with its first points."""
    terms = len(family.owners) * family.program.size * (family.program.terms or 1)
    if terms * grid.dimension > MAX_GRID_POINTS:
        raise ValueError(
            f"Constraint {family.owners[0]} has {terms:,} affine terms in {grid.dimension:,} "
            f"coordinates, past the limit of {MAX_GRID_POINTS:,} values. Split the problem."
        )
    count = math.ceil((2 * variables + 8) ** (1 / grid.dimension if grid.is_lattice else 1))
    return Grid(grid.dimension, count, count, min(terms, 2 * variables + 8), 1, is_searched=False)


def _counts(dimension: int, variables: int, points: int | None, least: int) -> tuple[int, int]:
    """A fine grid on a line has at `least` so many points."""
    if dimension > MAX_LATTICE_DIMENSION:
        coarse = points or max(_SAMPLES, 4 * variables)
        return coarse, 4 * coarse
    if dimension == 1:
        coarse = points or max(256, 12 * variables)
        fine = max(4 * coarse, least)
    else:
        oscillations = (math.factorial(dimension) * variables) ** (1 / dimension)
        default = max(32, 5 * oscillations) if dimension == 2 else max(14, 3 * oscillations)
        coarse = max(3, math.ceil(points ** (1 / dimension) if points else default))
        fine = (3 if dimension == 2 else 2) * coarse
    while math.gcd(coarse - 1, fine - 1) > 1:
        fine -= 1
    return coarse, fine


def points_at(family: Family, grid: Grid, members: Array, index: Array, count: Array) -> Array:
    """The points of each member's grid with these numbers, which have the result's leading axes."""
    if isinstance(family.example_set, Points):
        stack = family.varying[1].array
        if stack is None:
            return xp.asarray(family.shared[1].array)[index]
        return xp.asarray(stack)[members, index]
    regions = family.sets(members)
    return regions._place(regions._from_cube(grid.unit_points(index, count)))


def values_on(family: Family, x: Array, grid: Grid, indices: Any, count: int) -> Array:
    """As `scan`, at the points with these numbers."""
    members = xp.arange(len(family.owners))[:, None]
    points = points_at(family, grid, members, indices[None], xp.int32(count))
    return nan_as_inf(values_of_members(family, x, points).reshape(-1, len(indices)))


def scan(family: Family, x: Array, grid: Grid, count: int) -> Array:
    """The values on one grid, a row for each entry of each member.

    NaN becomes +inf, so that it wins every maximum. Unused places hold -inf.
    """
    members, size, chunk = len(family.owners), grid.size(count), grid.chunk(count)
    if count in family.scans:
        values = family.scans[count].as_written(x, *family.numbers)[0]
        return xp.pad(values, ((0, 0), (0, grid.capacity - size)), constant_values=-np.inf)

    def fill(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start = xp.minimum(state[0], size - chunk)  # The last chunk may overlap the one before.
        values = values_on(family, x, grid, start + np.arange(chunk, dtype=np.int32), count)
        return start + chunk, xp.with_window(state[1], start, values, 1)

    first = xp.int32(0), xp.full((members * family.program.size, grid.capacity), -xp.inf)
    if chunk == size:
        return fill(first)[1]
    return xp.while_loop(lambda state: state[0] < size, fill, first)[1]
