"""Pose small QPs to a back end, padded to a few sizes so that problems share compiled code."""

import numpy as np
from jax import Array

from ..._qp.interface import QP, QPSolution
from ..._qp.interior import solve_interior
from ..._qp.osqp import solve_osqp
from ..._run import portable, xp

_PADDING = 8
"""The number of variables is rounded up to a multiple of this."""
_PLANES_PER_VARIABLE = 3
"""A vertex needs one plane for each variable. Three keep most of what a box has taught."""


@portable
def _interior(table: Array, objective: Array, tol: Array) -> Array:
    diagonal, linear, guess = objective
    qp = QP(xp.diag(diagonal), linear, table[:, :-1], table[:, -1])
    found = solve_interior(qp, QPSolution(guess, xp.zeros(len(table)), xp.int32(0)), tol)
    return xp.concatenate([found.x, found.multipliers, found.iterations[None]])


class Subproblems:
    """Solves and counts. `qps` counts every call, and `lps` those that served as an LP.

    `unfinished` counts those that BoxOSQP left at its cap. All QPs of a problem are padded to one
    `width`, with room for two variables besides its own, and to `capacity` planes.
    """

    def __init__(self, back_end: str, variables: int) -> None:
        self.width = -(-(variables + 2) // _PADDING) * _PADDING
        self.capacity = _PLANES_PER_VARIABLE * self.width
        self._project = {"jaxopt": self._by_osqp, "interior": self._by_interior}[back_end]
        self.qps = self.lps = self.iterations = self.unfinished = 0

    def project(
        self, center: np.ndarray, slopes: np.ndarray, limits: np.ndarray, tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The z in the cube |z| <= 1 nearest to `center` with `slopes @ z <= limits`, to `tol`.

        The planes may exceed their limits by u >= 0. Distance weighs so little beside u that u is
        within 4 `tol` of its least value. Also returns weights on the planes that sum to one.
        """
        pull = 2 * tol / center.size
        z, multipliers = self._project(center, slopes, limits, pull, tol)
        weights = multipliers + np.finfo(float).tiny
        return np.clip(z, -1.0, 1.0), weights / weights.sum()

    def by_interior(
        self,
        pull: float,
        linear: np.ndarray,
        rows: np.ndarray,
        limits: np.ndarray,
        guess: np.ndarray,
        slots: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Minimize `pull * |x|^2 / 2 + linear @ x` over `rows @ x <= limits`, with multipliers."""
        count, size = rows.shape
        norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-4 * np.abs(limits)) + 1e-300
        table = np.zeros((slots, self.width + 1))
        table[:count, :size], table[:, -1] = rows / norms[:, None], 1.0
        table[:count, -1] = limits / norms
        objective = np.zeros((3, self.width))
        objective[0], objective[1, :size], objective[2, :size] = pull, linear, guess
        found = _interior(table, objective, max(1e-4 * pull, 1e-13))
        self.qps, self.iterations = self.qps + 1, self.iterations + int(found[-1])
        if not np.isfinite(found).all():
            return guess, np.zeros(count)
        return found[:size], found[self.width :][:count] / norms

    def _by_interior(
        self, center: np.ndarray, slopes: np.ndarray, limits: np.ndarray, pull: float, tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        count, size = slopes.shape
        steepness = max(float(np.max(np.abs(slopes))), 1.0)
        rows = np.zeros((count + 2 * size + 1, size + 1))
        rows[: 2 * size, :size] = np.concatenate([np.eye(size), -np.eye(size)])
        rows[2 * size :, size] = -1.0
        rows[-count:, :size] = slopes / steepness
        limits = np.concatenate([np.ones(2 * size), [0.0], limits / steepness])
        pull, start = pull / steepness, np.append(center, 0.0)
        linear, slots = np.append(-pull * center, 1.0), self.capacity + 2 * self.width
        point, multipliers = self.by_interior(pull, linear, rows, limits, start, slots)
        return point[:size], multipliers[-count:]

    def _by_osqp(
        self, center: np.ndarray, slopes: np.ndarray, limits: np.ndarray, pull: float, tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        count, size = slopes.shape
        table, room = np.zeros((self.capacity, self.width - 1)), np.ones(self.capacity)
        middle = np.zeros(self.width - 1)
        table[:count, :size], room[:count], middle[:size] = slopes, limits - slopes @ center, center
        found = solve_osqp(table, room, middle, pull, tol)
        self.qps, self.iterations = self.qps + 1, self.iterations + int(found.iterations)
        self.unfinished += not found.is_solved
        if not np.isfinite(found.step.sum() + found.multipliers.sum()):
            return center, np.zeros(count)
        return center + found.step[:size], found.multipliers[:count]
