"""The thesis's own oracle: the maximum over a uniform grid whose width follows (4.14)."""

import math

import numpy as np

from ..._model.sets import Points
from ..._model.status import Reason
from ..._oracle.deletion import MAX_COORDINATES, Thinned, thin, values_on
from .boxes import SAFETY, Box
from .cuts import Halt, Reading
from .lipschitz import Enclosures, given_constants
from .options import Barrier, Proximal
from .sampler import Sampler


class PureGrid:
    """`errors` bounds, for each term, how far the grid's maximum is below the true one."""

    def __init__(self, sampler: Sampler, options: Barrier | Proximal) -> None:
        self.sampler, self.options = sampler, options
        self.errors, self.caution = np.zeros(sampler.terms), 1.0
        self.shares: list[float] = []
        self._points: dict[tuple[int, int], np.ndarray] = {}
        for family, grid, shape in zip(
            sampler.families, sampler.grids, sampler.shapes, strict=True
        ):
            if grid.dimension and math.prod(shape) > MAX_COORDINATES:
                raise ValueError(
                    f"grid_spacing needs a t of at most {MAX_COORDINATES} coordinates, and "
                    f"{sampler.flat.outline.labels[family.owners[0]]} has {math.prod(shape)}. "
                    "Leave grid_spacing out."
                )

    def focus(self, center: Reading, box: Box, beta: float, proved: Enclosures | None) -> Reading:
        """Choose grids on which, over `box`, each logarithm is off by at most `beta`."""
        sampler, highest = self.sampler, np.full(self.sampler.terms, -np.inf)
        for index, family in enumerate(sampler.families[:-1]):
            for member, term in enumerate(sampler.member_terms[index]):
                index_set = family.member(member)[1]
                if isinstance(index_set, Points):
                    self._points[index, member] = index_set.array
                elif sampler.grids[index].dimension == 0:
                    self._points[index, member] = np.ones((1, 1))
                else:
                    found = self._thin(index, member, center, box, beta, proved)
                    self._points[index, member] = found.points
                    highest[term] = max(highest[term], found.top + found.error)
                    self.shares.append(found.share)
        reading = self.read(center.y)
        self.errors = np.maximum(highest + reading.slacks, 0.0)
        too_coarse = (self.errors > (1 - SAFETY) * reading.slacks) & (reading.slacks > 0)
        if too_coarse.any():
            raise Halt(Reason.GRID_EXHAUSTED, reading.cuts.take(reading.tops[too_coarse]))
        return reading

    def read(self, y: np.ndarray) -> Reading:
        """The best point of each of several stretches of the kept grid."""
        sampler = self.sampler
        sampler.evaluations += 1
        sites = [sampler.sites(len(sampler.families) - 1, np.zeros((1, 2)))]
        for (index, member), points in self._points.items():
            values = values_on(sampler.families[index], member, y[:-1], points).T.ravel()
            length = -(-values.size // sampler.grids[index].keep)
            blocks = np.pad(values, (0, -values.size % length), constant_values=-np.inf)
            best = np.arange(0, values.size, length) + blocks.reshape(-1, length).argmax(axis=1)
            component, place = np.divmod(best, len(points))
            t = points[place].reshape(best.size, math.prod(points.shape[1:]))
            sites.append(sampler.sites(index, np.column_stack([0 * best + member, component, t])))
        cuts = sampler.raw(np.concatenate([*sites, sampler.watched]), y)
        return sampler.assemble(y, cuts.take(slice(1)), [cuts.take(slice(1, None))])

    def _thin(
        self,
        index: int,
        member: int,
        center: Reading,
        box: Box,
        beta: float,
        proved: Enclosures | None,
    ) -> Thinned:
        sampler, options = self.sampler, self.options
        term, radius = sampler.member_terms[index][member], np.abs(box.axes).sum(axis=1).max()
        in_x = in_t = None
        if proved is not None:
            in_x, in_t = proved.of_member(index, member, -2 * center.slacks[term])

        def given(name: str, otherwise: float | None) -> float | None:
            if (constants := getattr(options, name)) is None:
                return otherwise
            return given_constants(sampler, constants, name, center.y, radius)[term]

        in_x, in_t = given("lipschitz_x", in_x), given("lipschitz_t", in_t)

        def allowance(top: float) -> float:
            # Lemma 6.4: 1 / C_S is the slack that is left anywhere in the box.
            least_slack = (1 - SAFETY) * max(-top, 1e-3 * center.slacks[term])
            return min(beta, 0.5) * least_slack

        assert options.grid_spacing is not None
        return thin(
            sampler.families[index],
            member,
            center.y[:-1],
            box.axes[:-1],
            max_h=options.grid_spacing / 2,
            allowance=allowance,
            reach=None if in_x is None else self.caution * in_x * radius,
            in_t=None if in_t is None or in_t == np.inf else self.caution * in_t,
            caution=self.caution,
        )
