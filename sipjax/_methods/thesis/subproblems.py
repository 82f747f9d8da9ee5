"""Pose small QPs to a back end, padded to a few sizes so that problems share compiled code."""

import numpy as np
from jax import Array

from ..._qp.interface import QP, QPSolution, QPSolver
from ..._qp.interior import solve_interior
from ..._qp.osqp import solve_osqp
from ..._run import portable, xp

_BACK_ENDS: dict[str, QPSolver] = {"jaxopt": solve_osqp, "interior": solve_interior}


@portable
def _solve(table: Array, objective: Array, tol: Array, *, back_end: str) -> Array:
    diagonal, linear, guess = objective
    qp = QP(xp.diag(diagonal), linear, table[:, :-1], table[:, -1])
    start = QPSolution(guess, xp.zeros(len(table)), xp.int32(0))
    found = _BACK_ENDS[back_end](qp, start, tol)
    return xp.concatenate([found.x, found.multipliers, found.iterations[None]])


class Subproblems:
    """Solves and counts. `qps` counts every call, and `lps` those that served as an LP.

    All QPs of a problem are padded to one `width`, with room for two variables besides its own.
    """

    def __init__(self, back_end: str, variables: int) -> None:
        self.back_end, self.width = back_end, -(-(variables + 2) // 8) * 8
        self.qps = self.lps = self.iterations = 0

    def solve(
        self,
        pull: float,
        linear: np.ndarray,
        rows: np.ndarray,
        limits: np.ndarray,
        guess: np.ndarray,
        slots: int,
        back_end: str | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Minimize `pull * |x|^2 / 2 + linear @ x` over `rows @ x <= limits`, with multipliers."""
        count, size = rows.shape
        norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-4 * np.abs(limits)) + 1e-300
        table = np.zeros((slots, self.width + 1))
        table[:count, :size], table[:, -1] = rows / norms[:, None], 1.0
        table[:count, -1] = limits / norms
        objective = np.zeros((3, self.width))
        objective[0], objective[1, :size], objective[2, :size] = pull, linear, guess
        tol = max(1e-4 * pull, 1e-13)
        found = _solve(table, objective, tol, back_end=back_end or self.back_end)
        self.qps, self.iterations = self.qps + 1, self.iterations + int(found[-1])
        if not np.isfinite(found).all():
            return guess, np.zeros(count)
        return found[:size], found[self.width :][:count] / norms
