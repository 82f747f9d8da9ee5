"""The sizes and tables that stay fixed through a solve."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from ..._model.flat import NO_INDEX, Family, Flat
from ..._model.status import OBJECTIVE
from ..._model.structure import Shape
from ..._oracle import Grid, plan_grid
from .options import Exchange


@dataclasses.dataclass(frozen=True)
class Part:
    """One family's share: its functions are numbered from `first_tag`, its peaks fill `slots`."""

    family: Family
    grid: Grid
    first_tag: int
    slots: slice
    samples: int

    @property
    def functions(self) -> int:
        return len(self.family.owners) * self.family.program.size

    @property
    def t_shape(self) -> tuple[int, ...]:
        return self.family.example_set.shape

    @property
    def freedom(self) -> int:
        """The number of coordinates in which a peak can move."""
        return math.prod(self.t_shape) if self.grid.dimension else 0


@dataclasses.dataclass(frozen=True)
class Plan:
    """An objective that is not affine is the last part: it is modelled by cuts like the rest."""

    flat: Flat
    parts: tuple[Part, ...]
    old_cuts: int

    @classmethod
    def of(cls, flat: Flat, options: Exchange) -> "Plan":
        families = list(flat.families)
        if flat.objective.program.shape > Shape.AFFINE or not families:
            families.append(Family.of([(flat.objective, NO_INDEX)], (OBJECTIVE,)))
        grids = [plan_grid(family, flat.size, options.grid_points) for family in families]
        ends = [0, *itertools.accumulate(grid.keep for grid in grids)]
        # Room for one step's cuts beside the at most n + 1 that hold the last solution in place.
        old_cuts = max(options.max_cuts or 3 * flat.size + 12 + ends[-1], flat.size + 2 + ends[-1])
        parts, tag = [], 0
        for family, grid, start in zip(families, grids, ends, strict=False):
            part = Part(family, grid, tag, slice(start, start + grid.keep), 0)
            sides = 2 if Shape.AFFINE < family.program.shape < Shape.CURVED else 1
            available = sides * part.functions * grid.size(grid.fine)
            samples = min(old_cuts * grid.keep // ends[-1], available)
            parts.append(dataclasses.replace(part, samples=samples))
            tag += part.functions
        return cls(flat, tuple(parts), old_cuts)

    @property
    def new_cuts(self) -> int:
        return self.parts[-1].slots.stop

    @property
    def width(self) -> int:
        """The number of coordinates of the longest t."""
        return max(1, *(math.prod(part.t_shape) for part in self.parts))

    @property
    def objective_tag(self) -> int | None:
        return self.parts[-1].first_tag if self.parts[-1].family.owners == (OBJECTIVE,) else None

    @property
    def is_curved(self) -> bool:
        return any(part.family.program.shape == Shape.CURVED for part in self.parts)

    def by_slot(self, of_part: Callable[[Part], bool]) -> np.ndarray:
        return np.concatenate([np.full(part.grid.keep, of_part(part)) for part in self.parts])

    @property
    def constraint_slots(self) -> np.ndarray:
        return self.by_slot(lambda part: part.first_tag != self.objective_tag)

    @property
    def owners(self) -> np.ndarray:
        """The constraint that each tag belongs to."""
        return np.concatenate(
            [np.repeat(part.family.owners, part.family.program.size) for part in self.parts]
        )
