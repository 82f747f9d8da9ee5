"""One box of the inner loop: steps (a) to (c) of Algorithms 4.2, 4.12 and 5.2."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._model.status import Reason
from ..._model.structure import Shape
from .boxes import SAFETY, Box, fitted_box, relative_slopes, safe_radius
from .checks import MissedPeak, check_below, check_curvature
from .cuts import Cuts, Halt, Reading, is_wall, join
from .level import Planes, minimize_on_cube, stack
from .lipschitz import Enclosures, given_constants
from .merit import Merit
from .options import Barrier, Proximal
from .pure_grid import PureGrid
from .sampler import Sampler, find_nonfinite
from .subproblems import Subproblems
from .survey import Scales, Survey, Surveyor

_SHARE = 0.5
"""A box is left once its gap is this share of the decrease; only the last needs epsilon."""
_BREACH = 0.1 * (1 - SAFETY)
"""A slack this far below what Lemma 6.4 promises shows that a Lipschitz constant is too small."""


@dataclasses.dataclass
class Work:
    """What the phases of one solve share."""

    sampler: Sampler
    surveyor: Surveyor
    solver: Subproblems
    boxes: int = 0
    restarts: int = 0


class Move(NamedTuple):
    """The decrease over one box, and whether that box was searched to the end."""

    decrease: float
    box: Box
    is_complete: bool


class Descent:
    """The current point, and what earlier boxes have taught.

    `lessons` are the cuts that showed an estimate to be too small, and the objective's latest.
    `caution` shrinks the boxes after such a surprise.
    """

    def __init__(
        self,
        work: Work,
        options: Barrier | Proximal,
        center: Reading,
        directions: np.ndarray,
        scales: Scales,
        *,
        grid: PureGrid | None = None,
        proved: Enclosures | None = None,
    ) -> None:
        self.work, self.sampler, self.options = work, work.sampler, options
        self.center, self.directions, self.scales = center, directions, scales
        self.grid, self.proved = grid, proved
        self.lessons = self.recent = center.cuts.take(slice(0))
        self.caution, self.pace, self.radius = 1.0, np.inf, np.inf
        self._merit: Merit | None = None
        self._planes = Planes(np.zeros(0), center.cuts.slopes[:0])
        self._survey: tuple[Reading, Survey] | None = None

    @property
    def uses_cubes(self) -> bool:
        given = self.options.max_radius, self.options.lipschitz_x, self.proved
        return any(item is not None for item in given)

    def survey(self) -> Survey:
        if self._survey is None or self._survey[0] is not self.center:
            survey = self.work.surveyor.survey(self.center)
            for hessian in survey.bending, survey.objective_hessian:
                check_curvature(self.sampler, self.center, hessian, self.directions, self.scales)
            self._survey = self.center, survey
        return self._survey[1]

    def fitted_box(self, prox: np.ndarray | None = None) -> Box:
        survey = self._guarded_survey()
        if prox is not None:
            survey = survey._replace(objective_hessian=survey.objective_hessian + np.diag(prox))
        known = self.lessons, self.directions, self.scales.variables
        return fitted_box(self.center, survey, *known, self.pace)

    def forget(self) -> None:
        """Read the center again after the objective was changed."""
        self.center, self._merit = self.sampler.read(self.center.y), None
        self.lessons = self.recent = self.lessons.take(is_wall(self.lessons))

    def step(self, merit: Merit, epsilon: float, beta: float) -> Move:
        """Minimize over one box to within epsilon / 2, and move to the best point."""
        self.work.boxes += 1
        box = self._cube() if self.uses_cubes else self.fitted_box(merit.prox)
        box = box._replace(radius=self.caution * box.radius)
        if self.grid is not None:
            self.center = self.grid.focus(self.center, box, beta / merit.mu, self.proved)
            if not np.all(self.center.slacks > 0):
                raise find_nonfinite(self.center.cuts) or MissedPeak(self.center.y)
        center, axes, read = self.center, box.axes, (self.grid or self.sampler).read
        planes = [merit.planes(center, center)]
        if merit is self._merit and self.grid is None:
            planes.append(self._planes)
        readings, values, breaches = [center], [0.0], []

        def oracle(z: np.ndarray) -> tuple[float, Planes] | None:
            reading = read(center.y + axes @ z)
            if find_nonfinite(reading.cuts) or np.any(reading.slacks < _BREACH * center.slacks):
                breaches.append(reading)
                return None
            found = merit.planes(reading, center)
            readings.append(reading)
            values.append(float(found.offsets[0]))
            planes.insert(0, Planes(found.at(center.y - reading.y), found.slopes))
            return values[-1], Planes(planes[0].offsets, found.slopes @ axes)

        known = stack(*planes)
        bracket = minimize_on_cube(
            oracle,
            0.0,
            Planes(known.offsets, known.slopes @ axes),
            self.work.solver,
            accuracy=epsilon / 2,
            kappa=self.options.kappa,
            share=_SHARE,
            guess=merit.newton_point(center, self.survey(), axes),
            max_steps=100 + 20 * axes.shape[1],
        )
        self._move(readings[np.argmin(values)], readings, breaches)
        kept = stack(*planes).take(slice(8 * center.y.size))
        offsets = kept.at(self.center.y - center.y) - bracket.upper
        self._merit, self._planes = merit, Planes(offsets, kept.slopes)
        self.pace = 10 * max(-bracket.upper, merit.mu)
        return Move(-bracket.upper, box, not breaches)

    def _move(self, best: Reading, readings: list[Reading], breaches: list[Reading]) -> None:
        old, room = self.center, 4 * best.y.size + 16
        seen = [reading.cuts.moved(best.y - reading.y) for reading in readings[: -room - 1 : -1]]
        self.recent = join(*seen)
        self.lessons = self.lessons.moved(best.y - old.y)
        walls, own = self.lessons.take(is_wall(self.lessons)), join(self.recent, self.lessons)
        own = own.take(~is_wall(own) & self.sampler.has_shape(own, Shape.POLYHEDRAL))
        self.center = best
        self.caution = self.caution / 2 if breaches else min(1.0, 1.5 * self.caution)
        for breach in breaches:
            halt = find_nonfinite(breach.cuts)
            broken = breach.cuts.take(breach.tops[breach.slacks < _BREACH * old.slacks])
            if self.caution < 1e-10:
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

    def _guarded_survey(self) -> Survey:
        survey, peaks = self.survey(), self._with_grid_error().cuts.take(slice(1, None))
        return survey if self.grid is None else survey._replace(walls=join(peaks, survey.walls))

    def _with_grid_error(self) -> Reading:
        """Lemma 6.1 counts only the slack that is left after the pure grid's error."""
        if self.grid is None:
            return self.center
        cuts = self.center.cuts
        errors = np.append(np.minimum(self.grid.errors, 0.9 * self.center.slacks), 0.0)
        return self.center._replace(cuts=cuts._replace(values=cuts.values + errors[cuts.terms]))

    def _cube(self) -> Box:
        """The radius (7.2). With equalities, the cube lies in orthonormal coordinates."""
        center, options = self._with_grid_error(), self.options
        frame = self.directions / self.scales.variables[:, None]
        if np.count_nonzero(frame) > frame.shape[1]:
            frame = np.linalg.qr(self.directions)[0]
        stretch = np.abs(frame).sum(axis=1).max()
        largest = options.max_radius or np.max(np.maximum(self.scales.variables, np.abs(center.y)))
        limit = min(largest, 2 * self.radius)
        if options.lipschitz_x is not None:
            given = self.sampler, options.lipschitz_x, "lipschitz_x", center.y, limit * stretch
            radii = center.slacks / (stretch * given_constants(*given) + 1e-300)
            room = np.min(radii, initial=limit)
        elif self.proved and (proved := self.proved.radius(center, limit * stretch)):
            room = proved / stretch
        else:
            self.proved = None
            survey = self._guarded_survey()
            rows = relative_slopes(join(survey.walls, self.lessons.take(is_wall(self.lessons))))
            room = min(limit, safe_radius(rows, survey.bending, frame) / SAFETY)
        self.radius = SAFETY * float(room)
        return Box(frame, self.radius)
