"""The proximal level bundle method with inexact data (Algorithm 3.2), on the cube |z| <= 1."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .subproblems import Subproblems

QP_TOL = 1e-2
"""A projection meets its level to this share of the gap, which costs that much of its progress."""
_LP_TOL = 1e-4
"""The same for (S4), whose bound may close most of the gap at once."""
_LEAST_WEIGHT = 1e-8
"""An interior-point solver leaves a trace of weight below this on planes that do not bind."""
_NEARLY_EMPTY = 0.2
"""A bound within this share of the way from the level down to f_low is worth a new level."""
_SHARE = 0.5
"""A box is left once its gap is this share of the decrease; only the last needs epsilon."""


class Planes(NamedTuple):
    """The affine functions `offsets + slopes @ z`."""

    offsets: np.ndarray
    slopes: np.ndarray

    def at(self, z: np.ndarray) -> np.ndarray:
        return self.offsets + self.slopes @ z

    def take(self, rows: np.ndarray | slice) -> "Planes":
        return Planes(self.offsets[rows], self.slopes[rows])

    def floor(self) -> float:
        """The highest of the planes' minima on the cube."""
        return float(np.max(self.offsets - np.abs(self.slopes).sum(axis=1)))

    def bound(self, weights: np.ndarray) -> float:
        """Any convex combination is a lower bound, however inexact the QP behind the weights."""
        return Planes(*(weights[None] @ part for part in self)).floor()


def stack(*parts: Planes) -> Planes:
    return Planes(*(np.concatenate(field) for field in zip(*parts, strict=True)))


class Trial(NamedTuple):
    """A point, its value, and planes below the function, its own linearization first."""

    z: np.ndarray
    value: float
    planes: Planes


Oracle = Callable[[np.ndarray], Trial | None]
"""None aborts the search."""


class Step(NamedTuple):
    """The point to try, if any, the planes' weights, and the lower bound that they give."""

    z: np.ndarray | None
    weights: np.ndarray
    bound: float
    is_empty: bool


class Bracket(NamedTuple):
    """The best point, its value, a lower bound on the cube, and whether (S2) was met."""

    z: np.ndarray
    upper: float
    lower: float
    is_closed: bool


def minimize_on_cube(oracle: Oracle, start: Trial, rules: "Rules", max_steps: int) -> Bracket:
    """Algorithm 3.2. `floor` is its f_low, and `lower` the best bound seen on the way."""
    # (S0)
    center = record = start.z
    bundle = start.planes.take(np.argsort(-start.planes.at(start.z))[: rules.solver.capacity])
    upper, floor = start.value, bundle.floor()
    lower = floor
    for _ in range(max_steps):
        # (S2)
        if rules.is_done(upper, floor, lower):
            break
        # (S3) and (S5), or the LP of (S4)
        step = rules.step(center, bundle, upper, floor)
        lower = max(lower, step.bound)
        if step.z is not None and not rules.is_done(upper, floor, lower):
            # (S6)
            if (trial := oracle(step.z)) is None:
                break
            # (S7)
            bundle = _select(bundle, step.weights, trial, rules.solver)
            lower = max(lower, trial.planes.floor())
            # (S1)
            if trial.value < upper:
                record, upper = trial.z, trial.value
        # (S4)
        if step.is_empty:
            floor, center = lower, record
    return Bracket(record, upper, lower, rules.is_done(upper, floor, lower))


def _select(bundle: Planes, weights: np.ndarray, trial: Trial, solver: Subproblems) -> Planes:
    """The planes that carry the projection stay, then those nearest to the model."""
    fresh, rank = trial.planes.take(slice(solver.width)), bundle.at(trial.z)
    rank[np.argsort(-weights)[: min(trial.z.size + 1, np.sum(weights > _LEAST_WEIGHT))]] = np.inf
    return stack(fresh, bundle.take(np.argsort(-rank)[: solver.capacity - fresh.offsets.size]))


@dataclasses.dataclass(frozen=True)
class Rules:
    """Steps (S2) to (S5) as published: a QP, and an LP where its level set is empty."""

    solver: Subproblems
    accuracy: float
    kappa: float

    def is_done(self, upper: float, floor: float, lower: float) -> bool:
        return upper - floor <= self.accuracy

    def step(self, center: np.ndarray, bundle: Planes, upper: float, floor: float) -> Step:
        level, gap = self._level(upper, floor), upper - floor
        z, weights = self._project(center, bundle, level, gap, QP_TOL)
        if (bound := bundle.bound(weights)) <= level:
            return Step(z, weights, bound, False)
        # No point reaches f_low, so all that the subproblem does there is minimize the model.
        weights = self._project(z, bundle, floor, gap, _LP_TOL)[1]
        self.solver.lps += 1
        return Step(None, weights, max(bound, bundle.bound(weights)), True)

    def _level(self, upper: float, floor: float) -> float:
        return self.kappa * floor + (1 - self.kappa) * upper

    def _project(
        self, center: np.ndarray, bundle: Planes, level: float, gap: float, tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.solver.project(center, bundle.slopes / gap, (level - bundle.offsets) / gap, tol)


class TunedRules(Rules):
    """One QP for (S3) to (S5), and an early exit. Values count from the one at the box's center."""

    def is_done(self, upper: float, floor: float, lower: float) -> bool:
        return upper - lower <= max(self.accuracy, -_SHARE * upper)

    def step(self, center: np.ndarray, bundle: Planes, upper: float, floor: float) -> Step:
        level = self._level(upper, floor)
        z, weights = self._project(center, bundle, level, upper - floor, QP_TOL)
        bound = max(bundle.bound(weights), bundle.floor())
        is_empty = bound > level - _NEARLY_EMPTY * (level - floor)
        self.solver.lps += is_empty
        return Step(z, weights, bound, is_empty)
