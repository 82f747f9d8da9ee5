"""The current point of a run, and what the boxes so far have taught."""

import dataclasses

import numpy as np

from ..._model.status import Reason
from ..._model.structure import Shape
from .boxes import SAFETY, Box, fitted_box
from .checks import MissedPeak, check_below, check_curvature
from .cuts import Cuts, Halt, Reading, is_wall, join
from .options import Barrier, Proximal, with_standard_values
from .sampler import Sampler, find_nonfinite
from .subproblems import Subproblems
from .survey import Scales, Survey, Surveyor

_BREACH = 0.1 * (1 - SAFETY)
"""A slack this far below what Lemma 6.4 promises shows that a Lipschitz constant is too small."""
_LEAST_CAUTION = 1e-10
"""If a box that is this much smaller than its estimate still fails, its size is not at fault."""


@dataclasses.dataclass
class Work:
    """What the phases of one solve share."""

    sampler: Sampler
    surveyor: Surveyor
    solver: Subproblems
    boxes: int = 0
    restarts: int = 0


def is_breach(reading: Reading, center: Reading) -> bool:
    """Whether a trial point shows that its box was too large."""
    return bool(find_nonfinite(reading.cuts) or np.any(reading.slacks < _BREACH * center.slacks))


class Descent:
    """`lessons` are the cuts that showed an estimate to be too small, and the objective's latest.

    `caution` shrinks the boxes after such a surprise. `recent` are the cuts of the last box, and
    `pace` is the change in the objective that the next box should be sized for.
    """

    def __init__(
        self,
        work: Work,
        options: Barrier | Proximal,
        center: Reading,
        directions: np.ndarray,
        scales: Scales,
    ) -> None:
        self.work, self.sampler, self.options = work, work.sampler, with_standard_values(options)
        self.center, self.directions, self.scales = center, directions, scales
        self.lessons = self.recent = center.cuts.take(slice(0))
        self.caution, self.pace = 1.0, np.inf
        self._survey: tuple[Reading, Survey] | None = None

    def survey(self) -> Survey:
        if self._survey is None or self._survey[0] is not self.center:
            survey = self.work.surveyor.survey(self.center)
            for hessian in survey.bending, survey.objective_hessian:
                check_curvature(self.sampler, self.center, hessian, self.directions, self.scales)
            self._survey = self.center, survey
        return self._survey[1]

    def fitted_box(self, survey: Survey | None = None) -> Box:
        known = self.lessons, self.directions, self.scales.variables
        return fitted_box(self.center, survey or self.survey(), *known, self.pace)

    def forget(self) -> None:
        """Read the center again after the objective was changed."""
        self.center = self.sampler.read(self.center.y)
        self.lessons = self.recent = self.lessons.take(is_wall(self.lessons))

    def go_to(self, reading: Reading) -> None:
        if reading is not self.center:
            step, self.center = reading.y - self.center.y, reading
            self.lessons, self.recent = self.lessons.moved(step), self.recent.moved(step)

    def learn(self, best: Reading, readings: list[Reading], breaches: list[Reading]) -> None:
        """Move to the best point of a box, and keep what its trial points showed."""
        old, room = self.center, 4 * best.y.size + 16
        self.work.boxes += 1
        self.go_to(best)
        seen = [reading.cuts.moved(best.y - reading.y) for reading in readings[: -room - 1 : -1]]
        self.recent = join(*seen)
        walls, own = self.lessons.take(is_wall(self.lessons)), join(self.recent, self.lessons)
        own = own.take(~is_wall(own) & self.sampler.has_shape(own, Shape.POLYHEDRAL))
        self.caution = self.caution / 2 if breaches else min(1.0, 1.5 * self.caution)
        for breach in breaches:
            halt = find_nonfinite(breach.cuts)
            broken = breach.cuts.take(breach.tops[breach.slacks < _BREACH * old.slacks])
            if self.caution < _LEAST_CAUTION:
                raise halt or Halt(Reason.ROUNDING, broken)
            if halt is None:
                walls = join(broken.moved(best.y - breach.y), walls)
                self._check_lesson(walls.take(slice(len(broken.values))))
        self.lessons = join(walls.take(slice(room)), own.take(slice(room)))

    def _check_lesson(self, cuts: Cuts) -> None:
        """A cut from elsewhere cannot rise above the maximum here, unless something is amiss."""
        if np.any(cuts.values >= 0):
            check_below(self.sampler, cuts, self.center.y, self.scales)
            true = self.sampler.at(cuts.sites, self.center.y)
            if np.any(true.values >= 0):
                self.sampler.watch(true.sites[true.values >= 0])
                raise MissedPeak(self.center.y)
