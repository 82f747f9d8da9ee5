"""Evaluate a problem for the Python loops, and hand back cuts as NumPy arrays."""

import math

import numpy as np

from ..._model.flat import NO_INDEX, Family, Flat
from ..._model.status import OBJECTIVE, Reason
from ..._model.structure import Shape
from ..._oracle import Peaks
from . import programs
from .cuts import NO_FAMILY, Cuts, Halt, Reading, join

_CHUNK = 256
_NUDGES = (1e-14, 1e-10)
_HUGE = 1e100
"""Derivatives above this come from the root of zero, and stand for infinity."""


class Sampler:
    """A problem on y = (x, c), in which term i is `gain[i] * g_i(x, t) + tilt[i] * c`.

    There is a term for each inequality constraint, then one for each finite bound. The objective
    comes last in `gain`, `tilt` and `families`, where the index OBJECTIVE finds it. With a `target`
    the objective is (c - target)^2 instead.
    """

    def __init__(self, flat: Flat, free: np.ndarray) -> None:
        self.flat, self.size = flat, flat.size
        objective = Family.of([(flat.objective, NO_INDEX)], (OBJECTIVE,))
        self.families = (*flat.families, objective)
        self.shapes = [family.example_set.shape for family in self.families]
        self.width = max(map(math.prod, self.shapes))
        self.grids = [programs.member_grid(family, self.size) for family in self.families]
        self.owners = sorted({owner for family in flat.families for owner in family.owners})
        self.member_terms = [np.searchsorted(self.owners, f.owners) for f in flat.families]
        self.member_terms.append(np.array([OBJECTIVE]))

        self.lower, self.upper = np.asarray(flat.lower), np.asarray(flat.upper)
        limits = np.concatenate([-self.lower, self.upper])
        finite = np.flatnonzero(np.isfinite(limits) & np.tile(free, 2))
        slopes = np.zeros((finite.size, self.size + 1))
        slopes[np.arange(finite.size), finite % self.size] = np.where(finite < self.size, -1, 1)
        self.terms = len(self.owners) + finite.size
        sites = np.full((finite.size, 3 + self.width), float(NO_FAMILY))
        terms = np.arange(len(self.owners), self.terms)
        self._bounds = Cuts(-limits[finite], slopes, terms, sites, 0 * slopes[:, :-1])

        self.gain, self.tilt = np.ones(self.terms + 1), np.zeros(self.terms + 1)
        self.target: float | None = None
        self.watched = self._bounds.sites[:0]
        self._seeds: tuple[Peaks | None, ...] = (None,) * len(flat.families)
        self.fine, self.evaluations = False, 0

    def read(self, y: np.ndarray, fine: bool = False) -> Reading:
        """The objective and every peak at y. A NaN of a function has the value +inf."""
        self.evaluations += 1
        objective, tables = programs.peaks(self.flat, y[:-1], fine or self.fine, self._seeds)
        found = [self._cuts(index, np.asarray(table), y[:-1]) for index, table in enumerate(tables)]
        first = self._cuts(len(tables), np.append([0.0, 0.0], np.asarray(objective))[None], y[:-1])
        return self.assemble(y, first, found)

    def assemble(self, y: np.ndarray, objective: Cuts, found: list[Cuts]) -> Reading:
        bounds = self._bounds._replace(values=self._bounds.values + self._bounds.slopes @ y)
        cuts = join(objective, *found, bounds)
        # Empty slots go, but a term that is -inf throughout must stay to be reported.
        keep = cuts.values > -np.inf
        cuts = cuts.take(keep | ~np.isin(cuts.terms, cuts.terms[keep]))
        return Reading.of(y, self._relaxed(self._mended(cuts, y), y))

    def at(self, sites: np.ndarray, y: np.ndarray, shifts: np.ndarray | None = None) -> Cuts:
        """Cuts at `sites`, in order. y is one point, or one for each site."""
        return self._relaxed(self._mended(self.raw(sites, y, shifts), y), y)

    def raw(self, sites: np.ndarray, y: np.ndarray, shifts: np.ndarray | None = None) -> Cuts:
        xs = np.broadcast_to(y[..., :-1], (len(sites), self.size))
        shifts = np.zeros((len(sites), self.width)) if shifts is None else shifts
        parts, order = [self._bounds.take(slice(0))], [np.zeros(0, int)]
        for index, family in enumerate(self.families):
            mine, width = np.flatnonzero(sites[:, 0] == index), math.prod(self.shapes[index])
            chunk = _CHUNK if width else min(_CHUNK, 4 * self.size)
            for start in range(0, mine.size, chunk):
                order.append(mine[start : start + chunk])
                rows = np.resize(order[-1], chunk)
                arguments = xs[rows], sites[rows, 1 : 3 + width], shifts[rows, :width]
                table = np.asarray(programs.tangents(family, *arguments))
                parts.append(self._cuts(index, table[: order[-1].size], xs[order[-1]]))
        return join(*parts).take(np.argsort(np.concatenate(order)))

    def has_shape(self, cuts: Cuts, least: Shape) -> np.ndarray:
        """Which cuts come from a function that is at least this far from constant."""
        shapes = np.array([*(family.program.shape for family in self.families), Shape.AFFINE])
        return shapes[cuts.sites[:, 0].astype(int)] >= least

    def curvature(self, cuts: Cuts, weights: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The Hessian in y of a weighted sum of the functions behind `cuts`."""
        total, curved = np.zeros((y.size, y.size)), self.has_shape(cuts, Shape.CURVED)
        weights = weights * self.gain[cuts.terms]
        for index, family in enumerate(self.families):
            mine = np.flatnonzero((cuts.sites[:, 0] == index) & curved & (weights > 0))
            if mine.size:
                slots = len(family.owners) * self.grids[index].keep
                rows = np.resize(mine[np.argsort(-weights[mine])], slots)
                sites = cuts.sites[rows, 1 : 3 + math.prod(self.shapes[index])]
                used = np.where(np.arange(slots) < mine.size, weights[rows], 0.0)
                hessian = np.asarray(programs.curvature(family, y[:-1], sites, used))
                total[:-1, :-1] += np.where(np.abs(hessian) < _HUGE, hessian, 0.0)
        return total

    def inside_bounds(self, y: np.ndarray) -> np.ndarray:
        clipped = np.array(y)
        clipped[..., :-1] = np.clip(y[..., :-1], self.lower, self.upper)
        return clipped

    def watch(self, sites: np.ndarray) -> None:
        """Climb from these sites too in every search, the newest first."""
        self.watched = np.concatenate([sites, self.watched])
        seeds: list[Peaks | None] = []
        for index, family in enumerate(self.families[:-1]):
            mine, shape = self.watched[self.watched[:, 0] == index], self.shapes[index]
            slots = len(family.owners), self.grids[index].keep
            if not len(mine) or self.grids[index].dimension == 0:
                seeds.append(None)
                continue
            table, values = np.tile(mine[0], (*slots, 1)), np.full(slots, -np.inf)
            table[..., 3:] = self._some_points(index)[:, None]
            for member in range(slots[0]):
                own = mine[mine[:, 1] == member][: slots[1]]
                table[member, : len(own)], values[member, : len(own)] = own, 0.0
            points = table[..., 3 : 3 + math.prod(shape)].reshape(*slots, *shape)
            fields = np.zeros(slots, np.int32), table[..., 2].astype(np.int32), points, values
            seeds.append(Peaks._make(fields))
        self._seeds = tuple(seeds)

    def sites(self, index: int, table: np.ndarray) -> np.ndarray:
        """Sites of one family, from rows (member, component, t)."""
        sites = np.full((len(table), 3 + self.width), np.nan)
        sites[:, 0], sites[:, 1 : 1 + table.shape[1]] = index, table
        return sites

    def _some_points(self, index: int) -> np.ndarray:
        """A point of each member's set, since even an empty slot is evaluated."""
        members = np.arange(len(self.families[index].owners), dtype=np.int32)
        points = programs.grid_points(self.families[index], self.grids[index], members, 0 * members)
        return self.sites(index, np.column_stack([members, members, points]))[:, 3:]

    def _cuts(self, index: int, table: np.ndarray, xs: np.ndarray) -> Cuts:
        split = table.shape[1] - self.size - 1
        values, slopes = table[:, split], np.zeros((len(table), self.size + 1))
        slopes[:, :-1] = table[:, split + 1 :]
        terms = self.member_terms[index][table[:, 0].astype(int)]
        values = np.where(np.isnan(values), np.inf, values)
        slopes[np.abs(slopes) > _HUGE] = np.nan
        origins = np.broadcast_to(xs, (len(table), self.size))
        return Cuts(values, slopes, terms, self.sites(index, table[:, :split]), origins)

    def _mended(self, cuts: Cuts, y: np.ndarray) -> Cuts:
        """At the tip of a norm autodiff may give NaN, and a slope from next to it will do."""
        for nudge in _NUDGES:
            if np.isfinite(cuts.slopes).all():
                break
            broken = ~np.isfinite(cuts.slopes).all(axis=1) & np.isfinite(cuts.values)
            ys = np.array(np.broadcast_to(y, cuts.slopes.shape)[broken])
            step = nudge * (np.abs(ys[:, :-1]) + 1e-6) * (1.5 + np.cos(np.arange(self.size)))
            moved = ys[:, :-1] + np.where(ys[:, :-1] + step < self.upper, step, -step)
            ys[:, :-1] = np.clip(moved, self.lower, self.upper)
            cuts.slopes[broken] = self.raw(cuts.sites[broken], ys).slopes
        return cuts

    def _relaxed(self, cuts: Cuts, y: np.ndarray) -> Cuts:
        if not self.tilt.any():
            return cuts
        gain, tilt = self.gain[cuts.terms], self.tilt[cuts.terms]
        slopes = np.where(gain[:, None] > 0, cuts.slopes, 0.0)
        slopes[:, -1] = tilt
        values = np.where(gain > 0, cuts.values, 0.0) + tilt * y[..., -1]
        if self.target is not None:
            own, excess = cuts.terms == OBJECTIVE, y[..., -1] - self.target
            values, slopes[:, -1] = (
                np.where(own, excess**2, values),
                np.where(own, 2 * excess, tilt),
            )
        return cuts._replace(values=values, slopes=slopes)


def find_nonfinite(cuts: Cuts) -> Halt | None:
    for reason, finite in (
        (Reason.NONFINITE_VALUE, np.isfinite(cuts.values)),
        (Reason.NONFINITE_SLOPE, np.isfinite(cuts.slopes).all(axis=1)),
    ):
        if not finite.all():
            return Halt(reason, cuts.take(~finite))
    return None
