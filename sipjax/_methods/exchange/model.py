"""The problem as it is seen from the center: rows for cuts and bounds, and curvature."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._model.lifting import without_terms
from ..._oracle import Peaks
from ..._oracle.curvature import Bends, rises_along
from ..._oracle.evaluation import hessian, values_at
from ..._qp.interface import HUGE
from ..._run import xp
from .control import Control, distances_outside, price, resistance
from .cuts import ROUNDING
from .plan import Part, Plan
from .rows import KeptRows, Rows, make_rows, update_rows
from .scaling import Scaling

_FORESIGHT = 0.5
"""As a barrier would, a constraint curves the step before it binds, by this share of the gain."""

_LEAST_WEIGHT = 30.0
"""To move every peak by as much as it has room costs this many times what the margin does. Where
the objective is level, steps would otherwise break peaks of no weight as fast as they mend them."""

_TIP = 100.0
"""In targets. A norm that costs less curves only as it would there, since at its tip cuts must
balance the slope. Its true curvature would take that up, in steps too short to make new cuts."""

_TOUCHING = 1e-3
"""In units: a start this close to a peak, and violating none by more, is taken for a warm one."""


class Curvature(NamedTuple):
    """The matrix `dense + roots.T @ roots`.

    Peaks of a tiny ripple have huge roots. The rounding of that product would then bar the
    directions that hardly move them, so it is formed only in the coordinates where it is used.
    """

    dense: Array
    roots: Array

    @classmethod
    def of(cls, dense: Array) -> "Curvature":
        return cls(dense, dense[:0])

    def matrix(self, basis: Array | None = None) -> Array:
        dense, roots = self.dense, self.roots
        if basis is not None:
            dense, roots = basis.T @ _raised(dense) @ basis, roots @ basis
        return _raised(dense + xp.weighted_gram(roots, np.ones(len(roots))))

    def along(self, z: Array) -> Array:
        return z @ self.dense @ z + xp.sum((self.roots @ z) ** 2)


def rounding_of(hessian: Array) -> Array:
    """A diagonal that outweighs its rounding error."""
    return len(hessian) * ROUNDING * xp.diag(hessian)


def _raised(hessian: Array) -> Array:
    """Positive in any coordinates."""
    return xp.plus_diagonal(hessian, rounding_of(hessian))


class Model(NamedTuple):
    """After the `restoration` of the equalities, which has this `cost`, z changes the objective by
    `slope @ z`, or as its rows say.

    The Hessian is `in_x`, and `of_peaks` are the roots of what the peaks add by moving. `rate` is
    about how much the objective changes over one unit.
    `violation` is the center's distance, in units, from its farthest row and from the equalities.
    `is_touched` marks the peaks and bounds that a warm start lies on, and `bends` are the center's.
    With equalities, `stiffness` is the Hessian's diagonal before they mix the variables.
    `hidden` is that of each cut.
    """

    rows: Rows
    restoration: Array
    cost: Array
    slope: Array
    in_x: Array
    of_peaks: Array
    rate: Array
    violation: Array
    scaling: Scaling
    is_touched: Any = False
    bends: Sequence[Bends] = ()
    stiffness: Any = 0.0
    hidden: Any = np.zeros(0)

    def rise(self, z: Array, weights: Array) -> Array:
        """In units: the most that a peak with weight rises above its cut by moving."""
        if not self.bends:
            return xp.zeros(())
        rises = rises_along(self.bends, self.scaling.units * z[: len(self.slope)])
        norms = xp.where(weights[: len(rises)] > 0, self.rows.norms[: len(rises)], 0.0)
        return xp.max(xp.where(norms > 0, rises / norms, 0.0))

    @property
    def hessian(self) -> Array:
        return self.in_x + xp.weighted_gram(self.of_peaks, np.ones(len(self.of_peaks)))


def make_model(plan: Plan, state: Any, control: Control) -> tuple[Model, KeptRows | None]:
    center, scaling, size, kept = state.center, state.scaling, plan.flat.size, state.kept
    restoration = scaling.restoration(plan.flat, center.x)
    if kept is None:
        rows = make_rows(
            plan, (center.cuts, state.pool), center.x + restoration, center.fun, scaling
        )
    else:
        rows, kept = update_rows(plan, kept, center, state.pool, scaling)
    # Bounds count too. What their margins cost would else be charged to a violation of nearly 0.
    counts = rows.is_constraint & (rows.norms > 0)
    distances = distances_outside(control, rows.values, rows.noise, rows.norms)
    distance = xp.max(xp.where(counts, distances, 0.0))
    violation = xp.maximum(distance, 0.0) + xp.linalg.norm(restoration / scaling.units)
    # Before there are multipliers, the peaks that a warm start touches share the weight equally.
    is_touched = (rows.values > -_TOUCHING * rows.norms) & (rows.is_constraint | rows.is_objective)
    is_touched &= (np.arange(len(counts)) < plan.new_cuts) | plan.bound_rows
    is_touched &= ~state.started & (violation < _TOUCHING)
    touches = (counts & is_touched)[: plan.new_cuts]
    shared = state.rate / rows.norms[: plan.new_cuts] / xp.sum(touches)
    weights = xp.where(touches, shared, state.weights)
    in_x, stiffness = xp.zeros((size, size)), xp.zeros(())
    # While Newton's method makes progress, the weights are right, and more would slow it.
    is_adrift = ~state.proposal.forecast.is_newton | (state.progress.idle_steps > 0)
    if plan.is_curved:
        room = (xp.abs(rows.values) + rows.norms)[: plan.new_cuts]
        share = is_adrift * _FORESIGHT * xp.minimum(control.expected, state.rate)
        least = xp.where(room > 0, share / room, 0.0)
        peaks = [center.cuts[part.slots].peaks(part) for part in plan.parts]
        whole = lagrangian_hessian(plan, center.x, peaks, xp.maximum(weights, least), control)
        in_x = convex_part(whole, scaling)
        if plan.flat.equalities:
            stiffness = xp.diag(whole) * scaling.units**2
            # Of the steps onto the equalities, the least curved adds no term to the QP's slope.
            matrix = _raised(xp.plus_diagonal(in_x, resistance(control, violation)))
            z = -scaling.along(xp.solve(matrix, scaling.slopes(whole @ restoration)))
            z = xp.where(z @ z < HUGE, z, 0.0)
            restoration = restoration + scaling.units * z
            rows = rows._replace(values=rows.values + rows.changes(z))
    if plan.is_linear and not plan.is_haar:
        room = (xp.abs(rows.values) + (distance + control.margin) * rows.norms)[: plan.new_cuts]
        # If a bound fell short, this curvature may be what holds the center back.
        cost = control.margin * (state.rate * price(state.proposal.forecast.force))
        share = (is_adrift & (control.lags == 0)) * _LEAST_WEIGHT * cost / plan.new_cuts
        weights = xp.maximum(weights, xp.where(room > 0, share / room, 0.0))
    slope = state.slope if plan.objective_tag is None else xp.zeros(size)
    model = Model(
        rows=rows,
        restoration=restoration,
        cost=slope @ restoration,
        slope=scaling.slopes(slope),
        in_x=in_x,
        of_peaks=roots_of_peaks(center.bends, [weights[p.slots] for p in plan.parts], scaling),
        rate=state.rate,
        violation=violation,
        scaling=scaling,
        is_touched=is_touched,
        bends=center.bends,
        stiffness=stiffness,
        hidden=xp.concatenate([center.cuts.hidden, state.pool.hidden]),
    )
    return model, kept


def lagrangian_hessian(
    plan: Plan, x: Array, peaks: Sequence[Peaks], weights: Array, control: Control
) -> Array:
    """In x, with the peaks held still. Some part must be curved."""

    def of_part(part: Part, points: Peaks) -> Array:
        own = xp.ones(1) if part.first_tag == plan.objective_tag else weights[part.slots]
        if (bare := without_terms(part.family.shared[0], x)) is not None:
            shares = own * values_at(part.family, bare, points) / (_TIP * control.target)
            own = own * xp.where(shares > 0, xp.minimum(shares, 1.0), 0.0)
        # Slots of no weight repeat the heaviest, so that their infinities cannot spoil the sum.
        chosen = xp.where(own > 0, np.arange(own.size), xp.argmax(own))
        matrix = hessian(part.family, x, Peaks._make(field[chosen] for field in points), own)
        return xp.where(matrix**2 < HUGE, matrix, 0.0)

    curved = [of_part(*pair) for pair in zip(plan.parts, peaks, strict=True) if pair[0].is_curved]
    return functools.reduce(operator.add, curved)


def convex_part(matrix: Array, scaling: Scaling) -> Array:
    """A Hessian in x as one in z, less any negative part."""
    total = scaling.slopes(scaling.slopes(matrix).T)
    lengths = xp.sqrt(xp.abs(xp.diag(total))) + 1 / HUGE
    # No entry of a convex one exceeds 1. Beside a diagonal of 0, rounding would be blown up.
    scaled, size = xp.clip(total / lengths / lengths[:, None], -1.0, 1.0), len(lengths)

    def clipped() -> Array:
        values, vectors = xp.eigh(scaled)
        return (vectors * xp.maximum(values, 0.0)) @ vectors.T

    is_convex = xp.isfinite(xp.cholesky(scaled + size * ROUNDING * np.eye(size))[-1, -1])
    return xp.update_if(~is_convex, clipped, scaled) * lengths * lengths[:, None]


def roots_of_peaks(bends: Sequence[Bends], weights: Sequence[Array], scaling: Scaling) -> Array:
    """A row for each axis of each peak. Both sequences have an entry for each part."""
    roots = [
        (own.factors * xp.sqrt(weight)[:, None, None]).reshape(-1, len(scaling.units))
        for own, weight in zip(bends, weights, strict=True)
    ]
    return scaling.slopes(xp.concatenate(roots))
