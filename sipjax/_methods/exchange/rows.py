"""Cuts and bounds as rows of unit length in the metric, seen from one point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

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
        return jnp.where(wanted, jnp.maximum(margin, _NOISE_MARGIN * self.noise), 0.0)

    def excess(self, margin: Array) -> Array:
        """The distance by which each tightened constraint is violated, or 0."""
        tightened = jnp.where(self.is_constraint, self.distances + self.margins(margin), 0.0)
        return jnp.maximum(tightened, 0.0)


def bound_rows(plan: Plan) -> tuple[np.ndarray, Array]:
    """The bounds as `slopes @ x + offsets <= 0`."""
    flat, identity = plan.flat, np.eye(plan.flat.size)
    below = np.array(flat.outline.bounded_below, int)
    above = np.array(flat.outline.bounded_above, int)
    offsets = jnp.concatenate([flat.lower[below], -flat.upper[above]])
    return np.concatenate([-identity[below], identity[above]]), offsets


def make_rows(
    plan: Plan, cuts: Cuts, x: Array, fun: Array, metric: Metric, *, with_bounds: bool
) -> Rows:
    """The objective's cuts are measured from `fun`, and bound one more variable from below."""
    slopes, values, noise, tags = cuts.slope, cuts.at(x, metric.scales), cuts.noise(x), cuts.tag
    is_constraint = is_cut = tags != EMPTY
    box_slopes, box_offsets = bound_rows(plan)
    if with_bounds and len(box_slopes):
        slopes = jnp.concatenate([slopes, box_slopes])
        values = jnp.concatenate([values, box_slopes @ x + box_offsets])
        noise = jnp.concatenate([noise, EPS * np.abs(box_slopes) @ jnp.abs(x)])
        is_constraint = jnp.concatenate([is_cut, box_offsets > -jnp.inf])
        tags = jnp.pad(tags, (0, len(box_slopes)), constant_values=EMPTY)

    directions = slopes @ metric.basis
    norms = jnp.sqrt(jnp.sum(directions**2, axis=1))
    if plan.flat.equalities:
        # A slope that the equalities cancel leaves rounding, which must not pass for a direction.
        stretch = jnp.max(jnp.abs(metric.basis) / metric.scales[:, None])
        norms = jnp.where(norms > 16 * EPS * stretch * (jnp.abs(slopes) @ metric.scales), norms, 0)
    is_objective = np.zeros(len(values), bool)
    if plan.objective_tag is not None:
        is_objective = tags == plan.objective_tag
        is_constraint &= ~is_objective
        values = jnp.where(is_objective, values - fun, values)
        norms = jnp.where(is_objective, jnp.sqrt(norms**2 + 1), norms)
        directions = jnp.concatenate([directions, jnp.where(is_objective, -1.0, 0.0)[:, None]], 1)
    moves = norms > 1e-150
    stuck = jnp.where(is_constraint & ~moves, values / (4 * noise + 1e-300), -jnp.inf)
    # The bounds of a fixed variable bind, but they take no room from the inequalities.
    stuck = jnp.where((np.arange(len(stuck)) < len(cuts)) | (stuck > 1), stuck, -jnp.inf)
    is_constraint &= moves
    in_use = is_constraint | is_objective
    norms = jnp.where(in_use, norms, 0.0)
    inverse = jnp.where(in_use, 1 / norms, 0.0)
    distances = jnp.where(in_use, values * inverse, 0.0)
    return Rows(
        directions * inverse[:, None],
        distances,
        norms,
        noise * inverse,
        is_constraint,
        jnp.asarray(is_objective),
        stuck,
    )
