"""The proximal level bundle method with inexact data (Algorithm 3.2), on the cube |z| <= 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .subproblems import Subproblems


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


def stack(*parts: Planes) -> Planes:
    return Planes(*(np.concatenate(field) for field in zip(*parts, strict=True)))


Oracle = Callable[[np.ndarray], tuple[float, Planes] | None]
"""Returns a value and planes below the function, its own linearization first. None aborts."""


class Bracket(NamedTuple):
    """The best point, its value, and a lower bound on the cube."""

    z: np.ndarray
    upper: float
    lower: float


def minimize_on_cube(
    oracle: Oracle,
    value: float,
    bundle: Planes,
    solver: Subproblems,
    *,
    accuracy: float,
    kappa: float,
    share: float = 0.0,
    guess: np.ndarray | None = None,
    max_steps: int,
) -> Bracket:
    """Start at z = 0, where the function has `value` and lies above `bundle`, then try `guess`.

    Stop when the gap is below `accuracy`, or below `share` of the decrease made so far.
    """
    size, room = bundle.slopes.shape[1], solver.width
    bundle = bundle.take(np.argsort(-bundle.offsets)[: 3 * room])
    record = center = np.zeros(size)
    upper = value
    lower = floor = bundle.floor()

    def is_closed() -> bool:
        return upper - lower <= max(accuracy, share * (value - upper))

    for _ in range(max_steps):
        if is_closed():
            break
        if guess is not None:
            z, weights, is_empty, guess = guess, np.zeros(bundle.offsets.size), True, None
        else:
            level = kappa * floor + (1 - kappa) * upper
            z, weights = _project(center, bundle, level, upper - floor, solver)
            # Any convex combination of the planes is a lower bound, however inexact the QP was.
            lower = max(lower, Planes(*(weights[None] @ part for part in bundle)).floor())
            is_empty = lower > level - 0.2 * (level - floor)
            solver.lps += int(is_empty)
        if is_closed() or (answer := oracle(z)) is None:
            break
        fresh = answer[1].take(slice(room))
        lower = max(lower, fresh.floor())
        if answer[0] < upper:
            record, upper = z, answer[0]
        if is_empty:
            floor, center = lower, record
        # (S7): the planes that carry the projection stay, then those nearest to the model.
        rank = bundle.at(z)
        rank[np.argsort(-weights)[: min(size + 1, np.sum(weights > 1e-8))]] = np.inf
        bundle = stack(fresh, bundle.take(np.argsort(-rank)[: 3 * room - fresh.offsets.size]))
    return Bracket(record, upper, lower)


def _project(
    center: np.ndarray, bundle: Planes, level: float, gap: float, solver: Subproblems
) -> tuple[np.ndarray, np.ndarray]:
    """(S3) to (S5) in one QP: the nearest point at which the model is at most `level`.

    The model may exceed the level by u >= 0, at a price so high that u is positive only where
    the level set is empty or nearly so. The QP is then the LP of (S4). Returns the point, and
    weights on the planes that sum to one.
    """
    count, size = bundle.slopes.shape
    steepness = max(float(np.max(np.abs(bundle.slopes))), gap)
    rows = np.zeros((count + 2 * size + 1, size + 1))
    rows[: 2 * size, :size] = np.concatenate([np.eye(size), -np.eye(size)])
    rows[2 * size :, size] = -1.0
    rows[-count:, :size] = bundle.slopes / steepness
    limits = np.concatenate([np.ones(2 * size), [0.0], (level - bundle.offsets) / steepness])
    pull = 0.02 * gap / steepness / size
    start = np.append(center, 0.0)
    point, multipliers = solver.solve(
        pull, np.append(-pull * center, 1.0), rows, limits, start, 5 * solver.width
    )
    weights = multipliers[-count:] + 1e-300
    return np.clip(point[:size], -1.0, 1.0), weights / weights.sum()
