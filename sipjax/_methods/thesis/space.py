"""The equalities and bounds: a point strictly inside them, and the directions they leave free."""

from typing import NamedTuple

import numpy as np

from ..._model.flat import Flat
from . import programs
from .cuts import EPS

_MAX_ROUNDS = 300


class Space(NamedTuple):
    """The x with `matrix @ x == target` that move only in their `free` entries."""

    matrix: np.ndarray
    target: np.ndarray
    free: np.ndarray

    def directions(self, scales: np.ndarray) -> np.ndarray:
        """A basis of the moves of y = (x, c) that leave c alone, orthonormal in x / scales."""
        basis = np.diag(scales)[:, np.append(self.free, False)]
        rows = _unit_rows(self.matrix @ basis[:-1])[0]
        if not rows.any():
            return basis
        _, sizes, axes = np.linalg.svd(rows)
        return basis @ axes[np.sum(sizes > 1e-12 * sizes[0]) :].T

    def misfit(self, x: np.ndarray) -> np.ndarray:
        """Each residual, relative to the size of its terms."""
        sizes = np.abs(self.matrix) @ (np.abs(x) + 1e-3 * np.max(np.abs(x))) + np.abs(self.target)
        return np.abs(self.matrix @ x - self.target) / (sizes + 1e-300)

    def multipliers(self, slope: np.ndarray) -> np.ndarray:
        """Those of the equalities, given the rest of the Lagrangian's slope."""
        if not self.matrix.size or not np.isfinite(self.matrix).all():
            return np.zeros(len(self.matrix))
        return np.linalg.lstsq(self.matrix[:, self.free].T, -slope[self.free], rcond=1e-12)[0]

    def correction(self, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The shortest step in x / scales that best meets the equalities."""
        weights = np.where(self.free, scales, 0.0)
        rows, norms = _unit_rows(self.matrix * weights)
        residual = (self.target - self.matrix @ x) / norms
        return weights * np.linalg.lstsq(rows, residual, rcond=1e-12)[0]


def enter(flat: Flat, x0: np.ndarray) -> tuple[Space, np.ndarray]:
    """Move x0 inside the bounds and, if that is possible, onto the equalities.

    Steps are scaled by the distance to the bounds. A variable that the equalities press against
    a bound is fixed there.
    """
    lower, upper = np.asarray(flat.lower), np.asarray(flat.upper)
    margin = 1e-2 * np.minimum(upper - lower, np.maximum(1.0, np.abs(np.clip(x0, lower, upper))))
    x = np.where((lower < x0) & (x0 < upper), x0, np.clip(x0, lower + margin, upper - margin))
    free = (lower < x) & (x < upper)
    if not flat.equalities:
        return Space(np.zeros((0, x.size)), np.zeros(0), free), x
    residual, matrix = map(np.asarray, programs.equalities(flat, np.zeros(x.size)))
    space = Space(matrix, -residual, free)
    if not np.isfinite(space.misfit(x)).all():
        return space, x
    for _ in range(_MAX_ROUNDS):
        if np.all(space.misfit(x) <= 4 * EPS):
            break
        room = np.minimum(x - lower, upper - x)
        step = space.correction(x, np.minimum(room, 1e2 * np.maximum(1.0, np.abs(x))))
        ahead = np.where(step > 0, upper - x, x - lower)
        used = np.max(np.abs(step[space.free]) / ahead[space.free], initial=0.0)
        x = x + step * (0.6 / max(used, 0.6))
        pressed = (ahead < 1e-11 * margin + 8 * EPS * np.abs(x)) & (np.abs(step) > 0.3 * ahead)
        x = np.where(pressed, np.where(step > 0, upper, lower), x)
        space = space._replace(free=space.free & ~pressed)
        if used <= 0.6 and np.all(np.abs(step) <= 1e-13 * np.max(np.abs(x))):
            break
    return space, x


def _unit_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    norms = np.linalg.norm(matrix, axis=1)
    norms = np.where(norms > 0, norms, 1.0)
    return matrix / norms[:, None], norms
