"""Step (c): minimize over one box by the bundle method, and move to the best point."""

from typing import NamedTuple

import numpy as np

from ..._model.status import Reason
from .boxes import Box
from .cuts import Halt, Reading
from .descent import Descent, is_breach
from .level import Planes, Rules, Trial, TunedRules, minimize_on_cube, stack
from .merit import Merit
from .searches import PureGrid, RefinedPeaks

_MAX_TRIALS_PER_VARIABLE = 200
"""Theorem 3.7 allows far more, but a box takes under ten unless rounding error stops it."""
_TUNED_TRIALS, _TUNED_TRIALS_PER_VARIABLE = 100, 20
"""After these, a box of a better shape does more good than further trials."""
_KEPT_PLANES_PER_VARIABLE = 8


class Move(NamedTuple):
    """The decrease over one box, and whether the box proved to be feasible throughout."""

    decrease: float
    is_complete: bool


class _Oracle:
    """The merit function in a box's coordinates, relative to its value at the center.

    It keeps what it saw. `planes` are in the coordinates of y, seen from the center.
    """

    def __init__(
        self, search: RefinedPeaks | PureGrid, merit: Merit, center: Reading, box: Box, cuts: slice
    ) -> None:
        self.read, self.merit, self.center, self.axes = search.read, merit, center, box.axes
        self.cuts, self.planes = cuts, [merit.planes(center, center).take(cuts)]
        self.readings, self.values = [center], [0.0]
        self.breaches: list[Reading] = []

    def __call__(self, z: np.ndarray) -> Trial | None:
        reading = self.read(self.center.y + self.axes @ z)
        if is_breach(reading, self.center):
            self.breaches.append(reading)
            return None
        found = self.merit.planes(reading, self.center).take(self.cuts)
        self.readings.append(reading)
        self.values.append(float(found.offsets[0]))
        self.planes.insert(0, Planes(found.at(self.center.y - reading.y), found.slopes))
        return Trial(z, self.values[-1], Planes(self.planes[0].offsets, found.slopes @ self.axes))

    def at_center(self) -> Trial:
        """With every plane that is known."""
        offsets, slopes = stack(*self.planes)
        return Trial(np.zeros(self.axes.shape[1]), 0.0, Planes(offsets, slopes @ self.axes))

    def leave(self, descent: Descent) -> Move:
        best = int(np.argmin(self.values))
        descent.learn(self.readings[best], self.readings, self.breaches)
        return Move(-self.values[best], not self.breaches)


class BoxSolver:
    """As published: one cut for each evaluation, and every box solved to (4.4)."""

    def minimize(
        self,
        descent: Descent,
        search: RefinedPeaks | PureGrid,
        merit: Merit,
        box: Box,
        accuracy: float,
    ) -> Move:
        oracle = _Oracle(search, merit, descent.center, box, cuts=slice(1))
        rules = Rules(descent.work.solver, accuracy, descent.options.kappa)
        max_steps = _MAX_TRIALS_PER_VARIABLE * box.frame.shape[1]
        bracket = minimize_on_cube(oracle, oracle.at_center(), rules, max_steps)
        move = oracle.leave(descent)
        # By (3.7), a gap of epsilon / 2 gives (4.4).
        if move.is_complete and not bracket.is_closed:
            raise Halt(Reason.ROUNDING)
        return move

    def end_of_step(self, center: Reading, best: Reading) -> Reading:
        """Which point of its last box a step returns."""
        return center


class TunedBoxSolver(BoxSolver):
    """Tries a Newton point first, takes a cut from every peak, and keeps cuts between boxes."""

    _kept: tuple[Merit, Planes] | None = None

    def minimize(
        self,
        descent: Descent,
        search: RefinedPeaks | PureGrid,
        merit: Merit,
        box: Box,
        accuracy: float,
    ) -> Move:
        center = descent.center
        oracle = _Oracle(search, merit, center, box, cuts=slice(None))
        if self._kept and self._kept[0] is merit and search.is_exact:
            oracle.planes.append(self._kept[1])
        rules = TunedRules(descent.work.solver, accuracy, descent.options.kappa)
        start = oracle.at_center()
        if not rules.is_done(0.0, -np.inf, start.planes.floor()):
            guess = oracle(merit.newton_point(center, descent.survey(), box.axes))
            if guess is not None:
                start = min(start, guess, key=lambda trial: trial.value)
                start = start._replace(planes=oracle.at_center().planes)
                max_steps = _TUNED_TRIALS + _TUNED_TRIALS_PER_VARIABLE * start.z.size
                minimize_on_cube(oracle, start, rules, max_steps)
        move = oracle.leave(descent)
        kept = stack(*oracle.planes).take(slice(_KEPT_PLANES_PER_VARIABLE * center.y.size))
        self._kept = (
            merit,
            Planes(kept.at(descent.center.y - center.y) + move.decrease, kept.slopes),
        )
        descent.pace = 10 * max(move.decrease, merit.mu)
        return move

    def end_of_step(self, center: Reading, best: Reading) -> Reading:
        return best
