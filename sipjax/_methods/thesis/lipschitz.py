"""Lipschitz constants that are not estimates: the user's own, and those of interval arithmetic."""

from typing import Any

import numpy as np

from ... import _proof
from .cuts import Reading
from .options import Lipschitz, as_constants
from .sampler import Sampler


def given_constants(
    sampler: Sampler, given: Lipschitz, name: str, y: np.ndarray, radius: float
) -> np.ndarray:
    """One constant for each term, on the cube of this radius. A bound's constant is 1."""
    outline = sampler.flat.outline
    value = given(outline.layout.unravel(y[:-1]), radius) if callable(given) else given
    constants = as_constants(value, f"What {name} returns")
    if constants.ndim and constants.size != len(outline.labels):
        raise ValueError(
            f"{name} has {constants.size} entries, but the problem has {len(outline.labels)} "
            "constraints. Give one number, or one for each constraint (any for an Equality)."
        )
    own = np.broadcast_to(constants, len(outline.labels))[sampler.owners]
    return np.append(own, np.ones(sampler.terms - own.size))


class Enclosures:
    """Proved constants on cells of each index set, kept while the cubes stay in one hull."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self._middle, self._reach = np.zeros(sampler.size), 0.0
        self._cells: dict[tuple[int, int], Any] = {}
        self._is_in_use = True

    def give_up(self) -> None:
        self._is_in_use = False

    def radius(self, center: Reading, limit: float) -> float | None:
        """The supremum in (6.2), at most `limit`. None where no finite constant can be proved."""
        if not self._cover(center.y[:-1], limit):
            return None
        radius = np.min(center.slacks[len(self.sampler.owners) :], initial=limit)
        for (index, member), cells in self._cells.items():
            slack = center.slacks[self.sampler.member_terms[index][member]]
            # Remark 6.8: a cell that is proved to lie lower has that much more room.
            radii = np.maximum(slack, -cells.upper) / (cells.in_x + 1e-300)
            radius = min(radius, np.min(radii))
        return float(radius) if radius > 1e-200 else None

    def of_member(
        self, index: int, member: int, center: Reading, radius: float, term: int
    ) -> tuple[float, float]:
        """The constants in x and in t over the cells where g may be highest, or infinity."""
        if not self._cover(center.y[:-1], radius or self._reach):
            return np.inf, np.inf
        # Within a box the slack at most doubles.
        cells, floor = self._cells[index, member], -2 * center.slacks[term]
        high = cells.upper >= floor
        in_x, in_t = cells.in_x[high], cells.in_t_between_jumps[high]
        return float(np.max(in_x, initial=0.0)), float(np.max(in_t, initial=0.0))

    def _cover(self, x: np.ndarray, radius: float) -> bool:
        if not self._is_in_use:
            return False
        if np.max(np.abs(x - self._middle)) + radius <= self._reach <= 64 * radius:
            return True
        self._middle, self._reach = x, 4 * radius
        lo = np.maximum(x - self._reach, self.sampler.lower)
        hi = np.minimum(x + self._reach, self.sampler.upper)
        try:
            self._cells = {
                (index, member): _proof.lipschitz_bounds(family.member(member), lo, hi)
                for index, family in enumerate(self.sampler.families[:-1])
                for member in range(len(family.owners))
            }
        except _proof.Unsupported:
            self.give_up()
        return self._is_in_use
