"""What a lower bound must pay for the slope that is left in its sum of planes."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._qp.interface import HUGE
from ..._run import xp
from .cuts import EPS, ROUNDING, Cuts, function_totals, join, lagrangian_terms
from .model import Model
from .plan import Plan
from .point import Point
from .scaling import Scaling, equality_rows, gradient

REACH = 100.0
"""A slope that is left is charged over this many times the size of each variable."""

SUM_ROUNDING = 4 * ROUNDING
"""A slope that is this share of the terms that cancel in it counts as none."""

_UNOPPOSED = 0.01
"""A slope that keeps this share of its terms is no residue of their cancelling, in any unit."""

_MOST_BLUR = 1e-6
"""Beside a kink the Hessian is huge. It may excuse no more than this share of the objective, and
the rounding of other variables no more than this share of a variable's own terms."""


class _Unmixed(NamedTuple):
    """Slopes in units, before the equalities mix the variables.

    `staying` are those of the rows that no correction moves, in the order of their weights.
    """

    staying: Array
    affine: Array
    equalities: Array


class Tariff(NamedTuple):
    """For each variable, in units: its `reach`, the room `below` and `above`, and its `bend`.

    A slope up to `blur` is the Hessian's rounding. A slope past `least` may run on without end.
    """

    reach: Array
    below: Array
    above: Array
    bend: Array
    blur: Array
    least: Array
    is_free: Any
    scaling: Scaling
    unmixed: _Unmixed | None

    def charge(
        self, slope: Array, terms: Array, weights: Array, moved: Cuts
    ) -> tuple[Array, Array]:
        """How far a plane may fall near x, and the part of that which no bound limits.

        `terms` is the size of what cancels in its slope. The first `weights` are those of `moved`.
        """
        tangent, noise, most = self.scaling.tangent, SUM_ROUNDING * terms + self.blur, np.inf
        if self.unmixed is not None:
            # A variable whose unit is too short must not hide behind the others that it is tied to.
            staying, affine, equalities = self.unmixed
            slopes = xp.concatenate([moved.slope * self.scaling.units, staying])
            own = lagrangian_terms(weights, slopes, affine)
            tied = xp.abs((weights @ slopes + affine) @ self.scaling.restore) @ xp.abs(equalities)
            noise, most = noise + SUM_ROUNDING * own, xp.where(own > 0, own + tied, np.inf)
            terms = xp.minimum(terms, most)
        if tangent is not None:
            noise = xp.minimum(xp.abs(tangent) @ noise, _MOST_BLUR * most)
        room = xp.where(slope > 0, self.below, self.above)
        left = xp.maximum(xp.abs(slope) - noise, 0.0)
        # A slope that does not cancel runs on until curvature ends it, however small its unit is.
        straight = xp.where(left > self.least, np.inf, 0.0)
        run = xp.where(self.bend > 1 / HUGE, 2 * left / self.bend, straight)
        runs = self.is_free & (left > _UNOPPOSED * terms)
        way = xp.where(runs, xp.maximum(run, self.reach), self.reach)
        charges = xp.where(left == 0, 0.0, left * xp.minimum(room, way))
        return xp.sum(charges), xp.sum(xp.where(room > way, charges, 0.0))


def make_tariff(plan: Plan, center: Point, pool: Cuts, model: Model, multipliers: Array) -> Tariff:
    flat, rows, scaling, units = plan.flat, model.rows, model.scaling, model.scaling.units
    x = center.x + model.restoration
    place = xp.abs(x) / units
    most_blur = _MOST_BLUR * xp.maximum(xp.minimum(model.rate, 1.0), xp.abs(center.fun)) / place
    bend, unmixed, newest = xp.diag(model.in_x), None, plan.new_cuts - 1
    tags = xp.concatenate([center.cuts.tag, pool.tag])
    # A unit may be too short for a function that did not set it. A slope that is small at one t
    # alone, as beside a kink, is no sign of that.
    least: Array | float = np.inf
    if plan.functions > 1 or plan.may_define_variables:
        norms, directions = rows.norms[: len(tags)], rows.directions[: len(tags)]
        forces = _spread(plan, tags, multipliers[: len(tags)] * norms)
        least = _UNOPPOSED * forces @ xp.abs(directions)
    if flat.equalities:
        slopes, bounds = join(center.cuts, pool).slope * units, plan.bound_slopes * units
        affine = gradient(flat, center.x) * units if plan.objective_tag is None else model.slope
        staying = xp.concatenate([bounds, slopes, bounds])
        unmixed = _Unmixed(staying, affine, equality_rows(flat) * units)
        bend = xp.where(model.stiffness > 0, xp.minimum(bend, model.stiffness), bend)
        usual = _spread(plan, tags, multipliers[: len(tags)]) @ xp.abs(slopes)
        least = xp.minimum(least, xp.where(usual > 0, _UNOPPOSED * usual, np.inf))
    of_objective = model.slope
    if plan.objective_tag is not None:
        of_objective = rows.norms[newest] * rows.directions[newest]
    return Tariff(
        reach=REACH * (place + xp.maximum(xp.max(place), 1.0)),
        below=(x - flat.lower) / units,
        above=(flat.upper - x) / units,
        bend=bend,
        blur=xp.minimum(ROUNDING * xp.abs(model.in_x) @ place, most_blur),
        least=xp.where(of_objective != 0, -np.inf, least),
        # Where the equalities fix a variable, their projection leaves it a slope of rounding alone.
        is_free=True if scaling.tangent is None else xp.diag(scaling.tangent) > EPS**0.5,
        scaling=scaling,
        unmixed=unmixed,
    )


def _spread(plan: Plan, tags: Array, weights: Array) -> Array:
    """Each function's total, shared evenly among all of its cuts."""
    totals, counts = (function_totals(plan, tags, v, tags) for v in (weights, xp.ones(len(tags))))
    return totals / counts
