"""The choices that the algorithms leave open: the thesis's own, or the tuned ones."""

from typing import NamedTuple

from .box_rules import BoxRule, EstimatedCubes, FittedBoxes, GivenCubes, ProvedCubes, PublishedCubes
from .box_solvers import BoxSolver, TunedBoxSolver
from .descent import Descent
from .lipschitz import Enclosures
from .schedules import Schedule, TunedSchedule
from .searches import PublishedGrid, PureGrid, RefinedPeaks


class Parts(NamedTuple):
    """The parameters of each step, and what steps (a), (b) and (c) do."""

    schedule: Schedule
    boxes: BoxRule
    search: RefinedPeaks | PureGrid
    box_solver: BoxSolver


def choose_parts(descent: Descent, *, certify: bool = False, caution: float = 1.0) -> Parts:
    """With `certify`, Lipschitz constants are proved. `caution` multiplies those of a grid."""
    options, sampler = descent.options, descent.sampler
    proved = Enclosures(sampler) if certify else None
    if options.as_published:
        grid = PublishedGrid(sampler, options, proved, caution)
        return Parts(Schedule(descent), PublishedCubes(grid), grid, BoxSolver())
    search: RefinedPeaks | PureGrid = RefinedPeaks(sampler)
    if options.grid_spacing:
        search = PureGrid(sampler, options, proved, caution)
    boxes: BoxRule = EstimatedCubes(search) if options.max_radius else FittedBoxes(search)
    if options.lipschitz_x is not None:
        boxes = GivenCubes(search)
    elif proved:
        boxes = ProvedCubes(search, proved, otherwise=boxes)
    return Parts(TunedSchedule(descent), boxes, search, TunedBoxSolver())
