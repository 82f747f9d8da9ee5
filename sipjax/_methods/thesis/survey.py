"""Sample the constraints around one point, as the basis of every estimate."""

import math
from typing import NamedTuple

import numpy as np

from ..._model.status import OBJECTIVE
from . import programs
from .cuts import Cuts, Reading, is_wall, join
from .sampler import Sampler

_RUNGS = 5.0 ** -np.arange(2, 8)
_MAX_SAMPLES = 2048
_MAX_SCALE = 1e12


class Survey(NamedTuple):
    """Cuts at the peaks, beside them and on a grid, and two Hessians.

    `bending` sums the Hessians at the peaks, each over its slack.
    """

    walls: Cuts
    bending: np.ndarray
    objective_hessian: np.ndarray


class Scales(NamedTuple):
    """A typical size of each variable, and two of each term, with the objective last.

    `sizes` is the largest absolute value, and `spans` also covers the change over `variables`.
    """

    variables: np.ndarray
    sizes: np.ndarray
    spans: np.ndarray


class Surveyor:
    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        grids = [self._grid_sites(index) for index in range(len(sampler.families) - 1)]
        self.grid = np.concatenate([sampler.watched[:0], *grids])

    def walls(self, reading: Reading) -> Cuts:
        """Near a peak, slack and slope change on a scale that the grid does not resolve."""
        peaks = reading.cuts.take(is_wall(reading.cuts))
        sites, shifts = [self.grid], [np.zeros((len(self.grid), self.sampler.width))]
        for index, grid in enumerate(self.sampler.grids):
            if grid.dimension:
                axes = np.eye(math.prod(self.sampler.shapes[index]), self.sampler.width)
                ladder = np.concatenate([rung * axes for rung in (*_RUNGS, *-_RUNGS)])
                mine = np.flatnonzero(peaks.sites[:, 0] == index)
                mine = mine[np.argsort(-peaks.values[mine])][: -(-_MAX_SAMPLES // len(ladder))]
                sites.append(np.repeat(peaks.sites[mine], len(ladder), axis=0))
                shifts.append(np.tile(ladder, (mine.size, 1)))
        samples = self.sampler.at(np.concatenate(sites), reading.y, np.concatenate(shifts))
        return join(peaks, samples.take(np.isfinite(samples.values + samples.slopes.sum(axis=1))))

    def survey(self, reading: Reading) -> Survey:
        cuts, y = reading.cuts, reading.y
        weights = np.where(is_wall(cuts), 1 / np.maximum(-cuts.values, 1e-300), 0.0)
        bending = self.sampler.curvature(cuts, weights, y)
        return Survey(self.walls(reading), bending, self.sampler.curvature(cuts, ~is_wall(cuts), y))

    def measure(self, reading: Reading) -> Scales:
        """Take units from the problem itself, so that rescaling it changes little."""
        cuts = join(reading.cuts.take(slice(1)), self.walls(reading))
        sizes, reaches = np.zeros((2, self.sampler.terms + 1))
        np.maximum.at(sizes, cuts.terms, np.abs(cuts.values))
        sizes[OBJECTIVE] = max(sizes[OBJECTIVE], 1.0)
        known = sizes[cuts.terms] > 0
        rates = np.max(np.abs(cuts.slopes[known]) / sizes[cuts.terms[known], None], axis=0)
        natural = np.where(rates > 1 / _MAX_SCALE, 1 / np.maximum(rates, 1 / _MAX_SCALE), 1.0)
        variables = np.maximum(np.maximum(natural, np.abs(reading.y)), 1.0)
        np.maximum.at(reaches, cuts.terms, np.max(np.abs(cuts.slopes) * variables, axis=1))
        sizes[OBJECTIVE] = abs(reading.fun)
        spans = np.maximum(sizes, reaches)
        spans = np.where(spans > 0, spans, 1.0)
        return Scales(variables, np.where(sizes > 1e-9 * spans, sizes, spans), spans)

    def _grid_sites(self, index: int) -> np.ndarray:
        family, grid = self.sampler.families[index], self.sampler.grids[index]
        shape = len(family.owners), family.program.size, grid.size(grid.coarse)
        total = math.prod(shape)
        chosen = np.arange(total)
        if total > _MAX_SAMPLES // 2:
            chosen = np.random.default_rng(0).choice(total, _MAX_SAMPLES // 2, replace=False)
        member, component, point = (np.int32(part) for part in np.unravel_index(chosen, shape))
        points = programs.grid_points(self.sampler.families[index], grid, member, point)
        return self.sampler.sites(index, np.column_stack([member, component, points]))
