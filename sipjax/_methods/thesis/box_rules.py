"""Step (a): a box around the current point that lies inside the feasible set."""

import numpy as np

from .boxes import SAFETY, Box, relative_slopes, safe_radius
from .cuts import Reading, is_wall, join
from .descent import Descent
from .lipschitz import Enclosures, given_constants
from .merit import Merit
from .searches import PublishedGrid, PureGrid, RefinedPeaks
from .survey import Survey

_MAX_BOXES = 2_000
_MAX_CUBES = 20_000
"""For one step. The longest run of Table 7.5 takes about 7,000 cubes."""
_MAX_PROVED_CUBES = 300
"""A step that takes more shows that the proved constants are far too large."""
_MAX_GRID_SHARE = 0.8
"""Lemma 6.1 needs a grid whose error leaves some slack. It may take this share."""


class BoxRule:
    are_cubes = True
    max_boxes = _MAX_CUBES

    def __init__(self, search: RefinedPeaks | PureGrid) -> None:
        self.search = search

    def choose(self, descent: Descent, merit: Merit, k: int) -> Box:
        raise NotImplementedError

    def _guarded(self, center: Reading) -> Reading:
        """Lemma 6.1 counts only the slack that is left after the search's error."""
        cuts = center.cuts
        errors = np.append(np.minimum(self.search.errors, SAFETY * center.slacks), 0.0)
        return center._replace(cuts=cuts._replace(values=cuts.values + errors[cuts.terms]))

    def _survey(self, descent: Descent) -> Survey:
        survey = descent.survey()
        if not self.search.errors.any():
            return survey
        peaks = self._guarded(descent.center).cuts.take(slice(1, None))
        return survey._replace(walls=join(peaks, survey.walls))


class FittedBoxes(BoxRule):
    """Stretched and turned so that their faces follow the nearest constraints."""

    are_cubes = False
    max_boxes = _MAX_BOXES

    def choose(self, descent: Descent, merit: Merit, k: int) -> Box:
        survey = self._survey(descent)
        hessian = survey.objective_hessian + np.diag(merit.prox)
        box = descent.fitted_box(survey._replace(objective_hessian=hessian))
        return box._replace(radius=descent.caution * box.radius)


class _Cubes(BoxRule):
    """The radius (7.2). With equalities, the cube lies in orthonormal coordinates."""

    _radius = np.inf

    def choose(self, descent: Descent, merit: Merit, k: int) -> Box:
        hull = self._hull(descent, k)
        return self._cube(descent, hull, self._room(descent, hull))

    def _hull(self, descent: Descent, k: int) -> Box:
        """The cube of radius r-hat, on which the Lipschitz constants must hold."""
        variables = descent.scales.variables
        frame = descent.directions / variables[:, None]
        if np.count_nonzero(frame) > frame.shape[1]:
            frame = np.linalg.qr(descent.directions)[0]
        largest = descent.options.max_radius or np.max(np.maximum(variables, abs(descent.center.y)))
        return Box(frame, min(largest, 2 * self._radius) if k > 1 else largest)

    def _room(self, descent: Descent, hull: Box) -> float:
        """The second term of the minimum in (7.2)."""
        raise NotImplementedError

    def _cube(self, descent: Descent, hull: Box, room: float) -> Box:
        self._radius = SAFETY * float(min(hull.radius, room))
        return Box(hull.frame, descent.caution * self._radius)


class PublishedCubes(_Cubes):
    """Lemma 6.1, with one constant for the part of each T that survives deletion (Remark 6.8)."""

    search: PublishedGrid

    def choose(self, descent: Descent, merit: Merit, k: int) -> Box:
        hull, grid = self._hull(descent, k), self.search
        if np.any(grid.errors > _MAX_GRID_SHARE * descent.center.slacks):
            point = Box(hull.frame, 0.0, descent.center.slacks)
            descent.center = grid.focus(descent.center, point, _MAX_GRID_SHARE / 4)
        slacks = self._guarded(descent.center).slacks
        constants = grid.reaches(descent.center, hull) / hull.radius
        cube = self._cube(descent, hull, np.min(slacks / (constants + 1e-300), initial=np.inf))
        return cube._replace(least_slacks=slacks - constants * cube.radius)  # (6.4)


class EstimatedCubes(_Cubes):
    """Lemma 6.1 at each sampled t, with its own slack and slope."""

    def _room(self, descent: Descent, hull: Box) -> float:
        survey, lessons = self._survey(descent), descent.lessons
        rows = relative_slopes(join(survey.walls, lessons.take(is_wall(lessons))))
        return safe_radius(rows, survey.bending, hull.frame) / SAFETY


class GivenCubes(_Cubes):
    """Lemma 6.1 with the user's constants."""

    def _room(self, descent: Descent, hull: Box) -> float:
        center, given = self._guarded(descent.center), descent.options.lipschitz_x
        assert given is not None
        constants = given_constants(descent.sampler, given, "lipschitz_x", center.y, hull.extent)
        radii = center.slacks / (hull.extent * constants + 1e-300)
        return hull.radius * np.min(radii, initial=np.inf)


class ProvedCubes(_Cubes):
    """Lemma 6.1 with the constants of interval arithmetic, for as long as they are of use."""

    def __init__(
        self, search: RefinedPeaks | PureGrid, proved: Enclosures, otherwise: BoxRule
    ) -> None:
        super().__init__(search)
        self.proved, self.otherwise = proved, otherwise

    def choose(self, descent: Descent, merit: Merit, k: int) -> Box:
        if k < _MAX_PROVED_CUBES or self.otherwise.are_cubes:
            hull = self._hull(descent, k)
            if extent := self.proved.radius(self._guarded(descent.center), hull.extent):
                return self._cube(descent, hull, hull.radius * extent / hull.extent)
        self.proved.give_up()
        self.are_cubes, self.max_boxes = self.otherwise.are_cubes, self.otherwise.max_boxes
        return self.otherwise.choose(descent, merit, k)
