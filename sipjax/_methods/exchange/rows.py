"""Cuts and bounds as rows of unit length in the metric, seen from one point."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._run import xp
from .cuts import EMPTY, EPS, Cuts
from .metric import Metric
from .plan import Plan

_NOISE_MARGIN = 2.0
"""Constraints are tightened by at least this many rounding errors."""


class Rows(NamedTuple):
    """Row i asks `directions[i] @ z + distances[i] <= 0`; times `norms[i]`, it is the cut.

    A constraint that no step can change has norm 0, and is neither constraint nor objective here.
    `stuck` holds its value over its rounding error. `noise` is the rounding in each distance.
    """

    directions: Array
    distances: Array
    norms: Array
    noise: Array
    is_constraint: Array
    is_objective: Array
    stuck: Array

    def margins(self, margin: Array) -> Array:
        """How far inside each constraint to aim."""
        wanted = self.is_constraint & (margin > 0)
        return xp.where(wanted, xp.maximum(margin, _NOISE_MARGIN * self.noise), 0.0)

    def excess(self, margin: Array) -> Array:
        """The distance by which each tightened constraint is violated, or 0."""
        tightened = xp.where(self.is_constraint, self.distances + self.margins(margin), 0.0)
        return xp.maximum(tightened, 0.0)


def bound_rows(plan: Plan) -> tuple[np.ndarray, Array]:
    """The bounds as `slopes @ x + offsets <= 0`."""
    flat, identity = plan.flat, np.eye(plan.flat.size)
    below = np.array(flat.outline.bounded_below, int)
    above = np.array(flat.outline.bounded_above, int)
    offsets = xp.concatenate([flat.lower[below], -flat.upper[above]])
    return np.concatenate([-identity[below], identity[above]]), offsets


def make_rows(
    plan: Plan, cuts: Cuts, x: Array, fun: Array, metric: Metric, *, with_bounds: bool
) -> Rows:
    """The objective's cuts are measured from `fun`, and bound one more variable from below."""
    slopes, values, noise, tags = cuts.slope, cuts.at(x, metric.scales), cuts.noise(x), cuts.tag
    is_constraint = is_cut = tags != EMPTY
    box_slopes, box_offsets = bound_rows(plan)
    if with_bounds and len(box_slopes):
        slopes = xp.concatenate([slopes, box_slopes])
        values = xp.concatenate([values, box_slopes @ x + box_offsets])
        noise = xp.concatenate([noise, EPS * np.abs(box_slopes) @ xp.abs(x)])
        is_constraint = xp.concatenate([is_cut, box_offsets > -xp.inf])
        tags = xp.pad(tags, (0, len(box_slopes)), constant_values=EMPTY)

    directions = slopes @ metric.basis
    norms = xp.sqrt(xp.sum(directions**2, axis=1))
    if plan.flat.equalities:
        # A slope that the equalities cancel leaves rounding, which must not pass for a direction.
        stretch = xp.max(xp.abs(metric.basis) / metric.scales[:, None])
        norms = xp.where(norms > 16 * EPS * stretch * (xp.abs(slopes) @ metric.scales), norms, 0)
    is_objective = np.zeros(len(values), bool)
    if plan.objective_tag is not None:
        is_objective = tags == plan.objective_tag
        is_constraint &= ~is_objective
        values = xp.where(is_objective, values - fun, values)
        norms = xp.where(is_objective, xp.sqrt(norms**2 + 1), norms)
        directions = xp.concatenate([directions, xp.where(is_objective, -1.0, 0.0)[:, None]], 1)
    moves = norms > 1e-150
    stuck = xp.where(is_constraint & ~moves, values / (4 * noise + 1e-300), -xp.inf)
    # The bounds of a fixed variable bind, but they take no room from the inequalities.
    stuck = xp.where((np.arange(len(stuck)) < len(cuts)) | (stuck > 1), stuck, -xp.inf)
    is_constraint &= moves
    in_use = is_constraint | is_objective
    norms = xp.where(in_use, norms, 0.0)
    inverse = xp.where(in_use, 1 / norms, 0.0)
    distances = xp.where(in_use, values * inverse, 0.0)
    return Rows(
        directions * inverse[:, None],
        distances,
        norms,
        noise * inverse,
        is_constraint,
        xp.asarray(is_objective),
        stuck,
    )
