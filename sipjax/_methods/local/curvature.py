"""The Hessian of the Lagrangian, which may be indefinite."""

import numpy as np
from jax import Array

from ..._oracle.evaluation import hessian
from ..._qp.interface import HUGE
from ..._run import xp
from ..exchange.cuts import ROUNDING, Cuts
from ..exchange.plan import Plan
from ..exchange.rows import Rows
from ..exchange.scaling import Scaling

_RANK_TOLERANCE = 1e-10
"""An active row that differs less than this from a combination of the others repeats them."""

_SPARE_ROWS = 4
"""Beside two for each variable: a row and a near copy often share one multiplier."""


def curvature_in_x(plan: Plan, x: Array, cuts: Cuts, multipliers: Array, scaling: Scaling) -> Array:
    """In z, with each cut's t held still."""
    total = xp.zeros((x.size, x.size))
    for part in (part for part in plan.parts if part.is_curved):
        if part.first_tag == plan.objective_tag:
            peaks, weights = cuts[part.slots].peaks(part), xp.ones(1)
        else:
            is_own = (cuts.tag >= part.first_tag) & (cuts.tag < part.first_tag + part.functions)
            own = xp.where(is_own, multipliers[: len(cuts)], 0.0)
            ranks, rows = xp.top_k(own, min(len(cuts), 2 * x.size + _SPARE_ROWS))
            # Slots of no weight repeat the heaviest, so that their infinities cannot spoil the sum.
            peaks, weights = cuts[xp.where(ranks > 0, rows, rows[0])].peaks(part), own[rows]
        matrix = hessian(part.family, x, peaks, weights)
        total = total + xp.where(matrix**2 < HUGE, matrix, 0.0)
    return scaling.slopes(scaling.slopes(total).T)


def free_directions(rows: Rows, forces: Array) -> Array:
    """The projector onto the steps that leave the constraints of positive force as they are."""
    size = rows.directions.shape[1]
    forces = xp.where(rows.is_constraint & (rows.norms > 0), forces, 0.0)
    ranks, chosen = xp.top_k(forces, min(len(forces), 2 * size))
    held = xp.where(ranks[:, None] > 0, rows.directions[chosen], 0.0)
    _, singular, right = xp.svd(held)
    return np.eye(size) - (right.T * (singular > _RANK_TOLERANCE)) @ right


def convexified(matrix: Array, rows: Rows, forces: Array) -> Array:
    """A semidefinite matrix that gives Newton's step on the active rows, if that is a minimum.

    That step depends on the curvature along those rows alone, and dropping the negative part of
    the whole matrix would change it. So the blocks along and across them are treated apart.
    """
    size = len(matrix)

    def by_blocks() -> Array:
        along = free_directions(rows, forces)
        across = np.eye(size) - along
        values, vectors = xp.eigh(along @ matrix @ along + across @ matrix @ across)
        return (vectors * xp.maximum(values, 0.0)) @ vectors.T

    shift = size * ROUNDING * xp.abs(xp.diag(matrix)) + 1 / HUGE
    return xp.update_if(
        ~xp.isfinite(xp.cholesky(matrix + xp.diag(shift))[-1, -1]), by_blocks, matrix
    )
