"""Which cuts to keep.

The pool's first rows are the cuts at the center's peaks; the rest are the most useful older ones.
"""

import numpy as np
from jax import Array

from ..._model.structure import Shape
from ..._run import xp
from .cuts import EMPTY, Cuts
from .plan import Plan
from .probe import Bends
from .rows import Rows
from .subproblem import Step


def update_pool(
    plan: Plan, cuts: Cuts, rows: Rows, bends: Bends, step: Step, is_serious: Array, target: Array
) -> Cuts:
    """`cuts` and `rows` are the trial point's cuts followed by the pool that gave `step`."""
    new, order = plan.new_cuts, np.arange(len(cuts))
    # The ratio of multiplier to slack ranks every cut that holds the last step above the others.
    usefulness = step.duals / (xp.maximum(step.slacks, 0.0) + 1e-3 * target)
    scores = xp.concatenate([np.full(new, 1e3), xp.log(usefulness[: len(cuts) - new] + 1e-300)])
    is_center = xp.where(is_serious, order < new, (order >= new) & (order < 2 * new))
    is_kept = (cuts.tag != EMPTY) & ~(is_serious & _is_superseded(plan, cuts, rows, bends))
    scores = xp.where(is_center, -xp.inf, xp.where(is_kept, scores, -1e4))
    older = xp.top_k(scores.astype(np.float32), plan.old_cuts)[1]
    center = np.arange(new, dtype=np.int32) + xp.where(is_serious, 0, new).astype(np.int32)
    return cuts.only(is_kept | is_center)[xp.concatenate([center, older])]


def has_outgrown_metric(plan: Plan, cuts: Cuts, rows: Rows) -> Array:
    """Whether a new cut is far steeper than any of its function's that the metric was made from."""
    new = plan.new_cuts
    same = cuts.tag[new:, None] == cuts.tag[:new]
    steepest = xp.max(xp.where(same, rows.norms[new:, None], 0.0), axis=0)
    return xp.any((steepest > 0) & (rows.norms[:new] > 1e3 * steepest))


def _is_superseded(plan: Plan, cuts: Cuts, rows: Rows, bends: Bends) -> Array:
    """Near copies of a new cut. They would share its multiplier and halve the Newton step.

    Where no curvature is modelled they stand in for it, and only exact copies go.
    """
    new = plan.new_cuts
    has_curvature = plan.by_slot(lambda part: part.family.program.shape == Shape.CURVED)
    has_curvature = has_curvature | (xp.max(bends.spans, axis=1) > 0)
    cosines = rows.directions @ rows.directions[:new].T
    is_copy = (cuts.tag[:, None] == cuts.tag[:new]) & (
        cosines > 1 - xp.where(has_curvature, 1e-7, 1e-14)
    )
    is_copy &= xp.abs(rows.norms[:, None] - rows.norms[:new]) < 1e-3 * rows.norms[:new]
    is_finite_set = plan.by_slot(lambda part: part.grid.dimension == 0)
    if is_finite_set.any():
        is_copy &= xp.all(cuts.point[:, None] == cuts.point[:new], axis=2) | ~is_finite_set
    return xp.any(is_copy, axis=1)
