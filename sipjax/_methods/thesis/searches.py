"""Step (b): how the maximum over each index set is found within one box."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._model.sets import Points
from ..._model.status import Reason
from ..._oracle.deletion import MAX_COORDINATES, Thinned, is_bounded, reach_on, thin, values_on
from .boxes import SAFETY, Box
from .checks import MissedPeak
from .cuts import Halt, Reading
from .lipschitz import Enclosures, given_constants
from .options import Barrier, Proximal
from .sampler import Sampler, find_nonfinite

Member = tuple[int, int]
"""A family's index, and one of its members."""


class RefinedPeaks:
    """Every peak of a coarse grid is climbed, so the maximum has no error to allow for."""

    is_exact = True

    def __init__(self, sampler: Sampler) -> None:
        self.read, self.errors = sampler.read, np.zeros(sampler.terms)
        self.grids: list[Thinned] = []

    def focus(self, center: Reading, box: Box, log_error: float) -> Reading:
        return center


class PureGrid:
    """The thesis's inexact maximization: uniform grids, as fine as (4.14) demands.

    `errors` bounds, for each term, how far the grid's maximum is below the true one. `grids` are
    those chosen so far, without their points, until the caller clears the list.
    """

    is_exact = False
    _has_one_constant = False

    def __init__(
        self,
        sampler: Sampler,
        options: Barrier | Proximal,
        proved: Enclosures | None,
        caution: float,
    ) -> None:
        self.sampler, self.options, self.proved, self.caution = sampler, options, proved, caution
        self.errors = np.zeros(sampler.terms)
        self.grids: list[Thinned] = []
        self._points: dict[Member, np.ndarray] = {}
        self._regions: dict[Member, float | None] = {}
        """The h of each set that needs a grid."""
        for (index, member), _ in self._members():
            index_set = sampler.families[index].sets(member)
            if isinstance(index_set, Points):
                self._points[index, member] = index_set.array
            elif sampler.grids[index].dimension == 0:
                self._points[index, member] = np.ones((1, 1))  # Simplex(1) is this one point.
            else:
                self._regions[index, member] = None

    def focus(self, center: Reading, box: Box, log_error: float) -> Reading:
        """Choose grids on which, over `box`, each logarithm is off by at most `log_error`."""
        found = []
        for member, term in self._members():
            if member in self._regions:
                allowance = self._allowance(center, box, term, log_error)
                grid = self._thin(member, term, center, box, allowance, self._regions[member])
                self._points[member], self._regions[member] = grid.points, grid.h
                self.grids.append(grid._replace(points=grid.points[:0].copy()))
                found.append((term, grid))
        reading = self.read(center.y)
        if not np.all(reading.slacks > 0):
            raise find_nonfinite(reading.cuts) or MissedPeak(reading.y)
        self.errors = np.zeros(self.sampler.terms)
        for term, grid in found:
            depth = -reading.slacks[term] - self.sampler.tilt[term] * center.y[-1] - grid.top
            # A piece of a union that stays below the others has no say in the maximum.
            if depth <= 2 * grid.reach + grid.error:
                self.errors[term] = max(self.errors[term], grid.error)
                if not grid.is_fine and self._is_too_coarse(grid.error, reading.slacks[term]):
                    raise Halt(Reason.GRID_EXHAUSTED, reading.cuts.take(reading.tops[[term]]))
        return reading

    def read(self, y: np.ndarray) -> Reading:
        """The best point of each of several stretches of the kept grid."""
        sampler = self.sampler
        sampler.evaluations += 1
        sites = [sampler.sites(len(sampler.families) - 1, np.zeros((1, 2)))]
        for (index, member), points in self._points.items():
            values = values_on(sampler.families[index], member, y[:-1], points).T.ravel()
            length = -(-values.size // sampler.grids[index].keep)
            blocks = np.append(values, np.full(-values.size % length, -np.inf))
            best = np.arange(0, values.size, length) + blocks.reshape(-1, length).argmax(axis=1)
            component, place = np.divmod(best, len(points))
            t = points[place].reshape(best.size, math.prod(points.shape[1:]))
            sites.append(sampler.sites(index, np.column_stack([0 * best + member, component, t])))
        cuts = sampler.raw(np.concatenate([*sites, sampler.watched]), y)
        return sampler.assemble(y, cuts.take(slice(1)), [cuts.take(slice(1, None))])

    def _members(self) -> Iterator[tuple[Member, int]]:
        for index, terms in enumerate(self.sampler.member_terms[:-1]):
            for member, term in enumerate(terms.tolist()):
                yield (index, member), term

    def _allowance(
        self, center: Reading, box: Box, term: int, log_error: float
    ) -> Callable[[float, float], float]:
        """(4.14), where 1 / C_S is the slack that SAFETY leaves, and with at most half of that."""
        share, least = min(log_error, 0.5) * (1 - SAFETY), 1e-3 * center.slacks[term]
        return lambda top, reach: share * max(-top, least)

    def _is_too_coarse(self, error: float, slack: float) -> bool:
        """Whether a grid that could not be made fine enough ends the run."""
        return error > (1 - SAFETY) * slack

    def _constants(
        self, member: Member, term: int, center: Reading, box: Box
    ) -> tuple[float | None, float | None]:
        """How far g can move over the box, and its slope in t. None where autodiff must tell."""
        known = [np.inf, np.inf]
        if self.proved is not None:
            known = list(self.proved.of_member(*member, center, box.extent, term))
        for slot, name in enumerate(("lipschitz_x", "lipschitz_t")):
            if (given := getattr(self.options, name)) is not None:
                known[slot] = given_constants(self.sampler, given, name, center.y, box.extent)[term]
        in_x, in_t = self.caution * np.array(known)
        return in_x * box.extent if in_x < np.inf else None, in_t if in_t < np.inf else None

    def _thin(
        self,
        member: Member,
        term: int,
        center: Reading,
        box: Box,
        allowance: Callable[[float, float], float],
        previous_h: float | None = None,
    ) -> Thinned:
        assert self.options.grid_spacing is not None
        reach, in_t = self._constants(member, term, center, box)
        return thin(
            self.sampler.families[member[0]],
            member[1],
            center.y[:-1],
            box.axes[:-1],
            max_h=self.options.grid_spacing / 2,
            allowance=allowance,
            reach=reach,
            in_t=in_t,
            caution=self.caution,
            one_constant=self._has_one_constant,
            previous_h=previous_h,
        )


class PublishedGrid(PureGrid):
    """A grid that meets (4.14) with the C_S of (6.4), thinned by (6.5)."""

    _has_one_constant = True

    def reaches(self, center: Reading, box: Box) -> np.ndarray:
        """L^x times the radius, for each term, over the t that can be highest in the box."""
        sampler, axes = self.sampler, box.axes
        reaches = np.abs(center.cuts.slopes[center.tops] @ axes).sum(axis=1)
        reaches[: len(sampler.owners)] = 0.0
        for member, term in self._members():
            reach = self._constants(member, term, center, box)[0]
            if reach is None and member in self._regions:
                # A finer grid than this would delete little more.
                reach = self._thin(member, term, center, box, lambda top, reach: reach).reach
            elif reach is None:
                family, points = sampler.families[member[0]], self._points[member]
                reach = reach_on(family, member[1], center.y[:-1], axes[:-1], points)
            relaxation = abs(sampler.tilt[term]) * np.abs(axes[-1]).sum()
            reaches[term] = max(reaches[term], reach + relaxation)
        return reaches

    def _allowance(
        self, center: Reading, box: Box, term: int, log_error: float
    ) -> Callable[[float, float], float]:
        assert box.least_slacks is not None
        allowed = log_error * box.least_slacks[term]
        return lambda top, reach: allowed

    def _is_too_coarse(self, error: float, slack: float) -> bool:
        return True


def check_sets(sampler: Sampler, options: Barrier | Proximal) -> None:
    """Refuse an index set that a uniform grid cannot cover."""
    if not (options.as_published or options.grid_spacing):
        return
    name = "as_published" if options.as_published else "grid_spacing"
    for family, grid, shape in zip(sampler.families, sampler.grids, sampler.shapes, strict=True):
        for member, owner in enumerate(family.owners if grid.dimension else ()):
            label = sampler.flat.outline.labels[owner]
            if math.prod(shape) > MAX_COORDINATES:
                raise ValueError(
                    f"{name} needs a t of at most {MAX_COORDINATES} coordinates, and {label} has "
                    f"{math.prod(shape)}. Leave {name} out."
                )
            if not is_bounded(family.sets(member)):
                raise ValueError(
                    f"{name} lays a uniform grid on each index set, and that of {label} is "
                    f"unbounded. Give it finite limits, or leave {name} out."
                )
