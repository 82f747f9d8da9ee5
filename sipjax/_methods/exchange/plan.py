"""The sizes and tables that stay fixed through a solve."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from jax import Array

from ..._model.flat import NO_INDEX, Family, Flat
from ..._model.kinks import kinks_of
from ..._model.lifting import is_affine, unlifted
from ..._model.status import OBJECTIVE
from ..._model.structure import Shape
from ..._oracle import Grid, plan_grid
from ..._qp.interface import LARGE
from ..._run import xp
from .options import Exchange

_START_POINTS, _LEAN_START_POINTS = 3, 2
"""For each peak. With fewer, the gridded problem often has the wrong active points. The second
serves a large minimax problem, whose first step need only make the peaks alternate."""

_SPARE_POINTS = 32
"""They cost a small problem little, and its first QP finds the active points more often."""

_UNEVEN_SHARES = 2
"""Functions on a line, such as the bands of a filter, may hold this many times their share of the
peaks. A linear one with too few points leaves the gridded problem free to swing between them."""

_FACETS = 10
"""For each variable, if g has many flat pieces in x. Every peak then needs several cuts at once."""

_SPARE_CUTS = 16
"""A small problem costs no more with these, and a kinked one needs them."""


@dataclasses.dataclass(frozen=True)
class Part:
    """One family's share: its functions are numbered from `first_tag`, its peaks fill `slots`.

    A function that is affine but for one `abs` has two `sides`. The start has a cut on each side
    at `start_points` points.
    """

    family: Family
    grid: Grid
    first_tag: int
    slots: slice
    sides: int
    start_points: int

    @property
    def functions(self) -> int:
        return len(self.family.owners) * self.family.program.size

    @property
    def t_shape(self) -> tuple[int, ...]:
        return self.family.example_set.shape

    @property
    def varies_over_t(self) -> bool:
        return self.grid.fine > 1

    @property
    def is_curved(self) -> bool:
        return self.family.program.shape == Shape.CURVED

    @property
    def has_curved_cuts(self) -> bool:
        """Whether its cuts stand for points that are no peak, and grow stale as x moves."""
        return self.is_curved and self.grid.dimension > 0

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether a cut at each t, or one on each side, is the whole of the function."""
        return is_affine(self.family.function(0)) or self.sides > 1


def count_sides(family: Family) -> int:
    """One `abs` of many entries is no single kink if they are summed: k of them make 2^k sides."""
    written = unlifted(family.function(0))
    kink = None if written is None else kinks_of(written).only
    return 2 if kink is not None and kink.branches == 2 and kink.size <= family.program.size else 1


def _start_points(part: Part, variables: int, share: float) -> int:
    """`share` is the part's, of all the slots for peaks."""
    each = _LEAN_START_POINTS if part.sides > 1 and variables > LARGE else _START_POINTS
    most = share
    if part.is_linear and part.grid.dimension == 1:
        most = min(_UNEVEN_SHARES * share, part.family.program.size)
    wanted = math.ceil(each * variables * most + _SPARE_POINTS * share)
    return min(wanted, part.functions * part.grid.size(part.grid.fine))


def _spare_cuts(part: Part, variables: int) -> int:
    if part.is_linear:
        return 0
    is_faceted = not part.is_curved and part.grid.dimension > 0
    return (_FACETS if is_faceted else _START_POINTS) * variables + _SPARE_CUTS


@dataclasses.dataclass(frozen=True)
class Plan:
    """An objective that is not affine is the last part: it is modelled by cuts like the rest."""

    flat: Flat
    parts: tuple[Part, ...]
    objective_tag: int | None
    recent_cuts: int

    @classmethod
    def of(cls, flat: Flat, options: Exchange) -> "Plan":
        families = list(flat.families)
        if is_cut := flat.objective.program.shape > Shape.AFFINE or not families:
            families.append(Family.of([(flat.objective, NO_INDEX)], (OBJECTIVE,)))
        grids = [plan_grid(family, flat.size, options.grid_points) for family in families]
        ends = [0, *itertools.accumulate(grid.keep for grid in grids)]
        parts, tag = [], 0
        for family, grid, start in zip(families, grids, ends, strict=False):
            part = Part(family, grid, tag, slice(start, start + grid.keep), count_sides(family), 0)
            points = _start_points(part, flat.size, grid.keep / ends[-1])
            parts.append(dataclasses.replace(part, start_points=points))
            tag += part.functions
        # The n + 1 cuts that hold the last solution in place must fit beside those of one step.
        spare = max(_spare_cuts(part, flat.size) for part in parts)
        recent = max(options.max_cuts or spare, flat.size + _SPARE_CUTS) + ends[-1]
        return cls(flat, tuple(parts), tag - 1 if is_cut else None, recent)

    @property
    def grid_cuts(self) -> int:
        return sum(part.sides * part.start_points for part in self.parts)

    @property
    def start_spans(self) -> list[slice]:
        """The rows of the pool that each constraint's part has at the start."""
        ends = [0, *itertools.accumulate(p.sides * p.start_points for p in self.constraints)]
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def old_cuts(self) -> int:
        """The pool holds the grid's cuts for good, and then the recent ones."""
        return self.grid_cuts + self.recent_cuts

    @property
    def new_cuts(self) -> int:
        return self.parts[-1].slots.stop

    @property
    def width(self) -> int:
        """The number of coordinates of the longest t."""
        return max(1, *(math.prod(part.t_shape) for part in self.parts))

    @property
    def is_curved(self) -> bool:
        return any(part.is_curved for part in self.parts)

    @property
    def is_linear(self) -> bool:
        return all(part.is_linear for part in self.parts)

    @property
    def is_minimax(self) -> bool:
        """A side condition such as |x| <= 1 does not make it so."""
        over_t = [part for part in self.parts if part.varies_over_t]
        return self.is_linear and any(part.sides > 1 for part in over_t or self.parts)

    @property
    def is_haar(self) -> bool:
        """A best approximation on a line is mostly unique, so a faint slope there is a true one."""
        return self.is_minimax and self.width == 1

    @property
    def functions(self) -> int:
        return sum(part.functions for part in self.parts)

    @property
    def constraints(self) -> tuple[Part, ...]:
        return self.parts if self.objective_tag is None else self.parts[:-1]

    @property
    def has_curved_constraints(self) -> bool:
        return any(part.is_curved for part in self.constraints)

    @property
    def objective_cuts(self) -> int:
        """Of the recent ones, so many are the objective's by right, if its kinks need them.

        It gets one cut in a step, which those at the constraints' many peaks would crowd out.
        """
        if self.objective_tag is None or not self.constraints:
            return 0
        written = unlifted(self.parts[-1].family.shared[0])
        is_smooth = written is None or (self.parts[-1].is_curved and not written.program.has_kinks)
        return 0 if is_smooth else (self.recent_cuts - self.new_cuts) // 2

    @property
    def may_define_variables(self) -> bool:
        """Whether a variable may only stand for others, as in an epigraph or an equality."""
        is_epigraph = self.objective_tag is None and self.is_curved
        return is_epigraph or len(self.constraints) + bool(self.flat.equalities) > 1

    @property
    def may_outgrow_units(self) -> bool:
        """Whether the units depend on where x is, or on which functions bind there."""
        return self.has_curved_constraints or self.may_define_variables

    @property
    def keeps_rows(self) -> bool:
        """Whether the pool's rows are large, and a step changes only their values."""
        is_plain = self.objective_tag is None and not self.flat.has_equalities
        return is_plain and self.is_linear and self.flat.size > LARGE

    @property
    def scaling_rows(self) -> slice | np.ndarray:
        """The rows of the pool that set the units. In a large problem, one side's will do."""
        if self.flat.size <= LARGE or not self.is_minimax:
            return slice(None)
        sides = [np.arange(p.sides * p.start_points) < p.start_points for p in self.parts]
        return np.flatnonzero(np.concatenate(sides))

    def is_objective(self, tags: Array) -> Array:
        return tags == (np.nan if self.objective_tag is None else self.objective_tag)

    def by_slot(self, of_part: Callable[[Part], bool]) -> np.ndarray:
        return np.concatenate([np.full(part.grid.keep, of_part(part)) for part in self.parts])

    @property
    def constraint_slots(self) -> np.ndarray:
        return self.by_slot(lambda part: part.first_tag != self.objective_tag)

    @functools.cached_property
    def bound_slopes(self) -> np.ndarray:
        """With `bound_values`, the bounds as constraints."""
        below, above = self._bounded
        signs = np.repeat([[-1.0], [1.0]], [below.size, above.size], axis=0)
        return signs * (np.append(below, above)[:, None] == np.arange(self.flat.size))

    @property
    def bound_rows(self) -> np.ndarray:
        """The rows of a subproblem are the center's cuts, then the pool, then the bounds."""
        return np.repeat([False, True], [self.new_cuts + self.old_cuts, len(self.bound_slopes)])

    def bound_values(self, x: Array) -> Array:
        below, above = self._bounded
        return xp.concatenate([(self.flat.lower - x)[below], (x - self.flat.upper)[above]])

    @property
    def _bounded(self) -> tuple[np.ndarray, np.ndarray]:
        outline = self.flat.outline
        return np.array(outline.bounded_below, int), np.array(outline.bounded_above, int)
