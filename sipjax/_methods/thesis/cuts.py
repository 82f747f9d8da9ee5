"""Tangent planes, which are all that these methods know of a problem.

They live on y = (x, c). The last coordinate relaxes the constraints while a strictly feasible
point is sought, and is zero otherwise.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._model.status import OBJECTIVE, Reason

EPS = float(np.finfo(float).eps)
NO_FAMILY = -1
"""The family of a bound on a variable, which needs no evaluation."""


class Cuts(NamedTuple):
    """Values and slopes at one point, and where they come from.

    `terms` holds the barrier term of each, or OBJECTIVE. A row of `sites` holds the family, the
    member and the component, then t, flattened and padded with NaN. `origins` holds the x at which
    each plane touches its function.
    """

    values: np.ndarray
    slopes: np.ndarray
    terms: np.ndarray
    sites: np.ndarray
    origins: np.ndarray

    def take(self, rows: Any) -> "Cuts":
        return Cuts(*[field[rows] for field in self])

    def moved(self, step: np.ndarray) -> "Cuts":
        """The same planes seen from `step` away, lowered by what rounding may have added."""
        change = self.slopes * step
        margin = 2 * EPS * (np.abs(self.values) + np.abs(change).sum(axis=1))
        return self._replace(values=self.values + change.sum(axis=1) - margin)

    def rounding(self, y: np.ndarray) -> np.ndarray:
        """The size of the rounding error in each value."""
        return EPS * (np.abs(self.values) + np.abs(self.slopes * y).sum(axis=1))


def join(*parts: Cuts) -> Cuts:
    return Cuts(*(np.concatenate(field) for field in zip(*parts, strict=True)))


class Reading(NamedTuple):
    """The objective's cut, then one at each peak. `tops` is the highest row of each term."""

    y: np.ndarray
    cuts: Cuts
    tops: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, cuts: Cuts) -> "Reading":
        order = np.lexsort((-cuts.values, cuts.terms))
        terms = cuts.terms[order]
        return cls(y, cuts, order[1:][terms[1:] != terms[:-1]])

    @property
    def fun(self) -> float:
        return float(self.cuts.values[0])

    @property
    def slacks(self) -> np.ndarray:
        return -self.cuts.values[self.tops]


class Halt(Exception):
    """Ends a run. `culprit` is a constraint's position, or cuts of which the first is to blame."""

    def __init__(self, reason: Reason, culprit: Cuts | int | None = None) -> None:
        super().__init__(reason.name)
        self.reason, self.culprit = reason, culprit


def is_wall(cuts: Cuts) -> np.ndarray:
    return cuts.terms != OBJECTIVE
