"""The active points and multipliers of the last subproblem."""

import numpy as np
from jax import Array

from ..._model.contacts import Touches
from ..._model.sets import Unbounded
from ..._oracle import Peaks
from ..._qp.interface import HUGE
from ..._run import xp
from ..solution import Pieces, Solution
from .cuts import Cuts, join, lagrangian_terms, lengths_of, nearest_peaks
from .plan import Plan
from .scaling import Scaling, equality_rows, gradient, gram_factor
from .state import State

_SAME_PEAK = 0.03
"""Active points closer than this share of the start's grid spacing are reported as one."""

_TRACE = 1e-8
"""An interior method leaves each slack row a multiplier, of less than this share of the largest."""


def read_solution(plan: Plan, state: State) -> tuple[Solution, list[Touches]]:
    """All but the whitening, which only a derivative is worth."""
    flat, proposal, scaling = plan.flat, state.proposal, state.scaling
    cuts = join(state.center.cuts, state.pool)
    slopes, count = xp.concatenate([cuts.slope, plan.bound_slopes]), len(cuts)
    binds = (proposal.duals.firmness > 1) & ~_is_trace(plan, state, cuts, slopes)
    multipliers = xp.where(binds, proposal.duals.multipliers, 0.0)
    # A cut may be an earlier sight of one of the center's peaks.
    nearest, apart = nearest_peaks(cuts, state.center.cuts)
    moves = xp.any(scaling.slopes(state.center.cuts.slope) != 0, axis=1)[nearest]
    home = xp.where(_is_same_peak(plan, scaling, cuts, apart) & moves, nearest, np.arange(count))
    merged = xp.scatter(count, home, multipliers[:count])
    pieces, touches = [], []
    for part in plan.parts:
        peaks = Peaks._make(field[home] for field in cuts.peaks(part))
        is_own = peaks.values == 0
        pieces.append(Pieces(Touches(*peaks[:3], is_own * multipliers[:count]), cuts.origin))
        touches.append(Touches(*peaks[:3], is_own * merged))

    on_bounds, pull = multipliers[count:] @ plan.bound_slopes, multipliers @ slopes
    if plan.objective_tag is None:
        pull = pull + gradient(flat, state.center.x)
    on_equalities = xp.zeros(0)
    if flat.equalities:
        on_equalities = -(pull * scaling.units) @ scaling.restore
        pull = pull + on_equalities @ equality_rows(flat)
    if flat.outline.may_fix_variables:
        on_bounds = xp.where(flat.lower == flat.upper, -pull, on_bounds)
    # A step with less curvature served the lower bound alone, and leads away from the optimum.
    move = xp.where(state.control.damping < 1, 0.0, proposal.move)
    solution = Solution(
        x=xp.clip(state.center.x + move, flat.lower, flat.upper),
        pieces=tuple(pieces),
        bound_multipliers=on_bounds,
        equality_multipliers=on_equalities,
        whitening=None,
        scale=xp.ones(()),
        size=state.control.scale,
        gap=state.control.target,
    )
    return solution, touches


def _is_trace(plan: Plan, state: State, cuts: Cuts, slopes: Array) -> Array:
    """A variable with a huge unit dwarfs the force on others, so each is also judged alone."""
    weights, sizes = state.proposal.duals.multipliers, xp.abs(slopes)
    is_objective = xp.pad(plan.is_objective(cuts.tag), (0, len(slopes) - len(cuts)))
    forces = weights * (sizes @ state.scaling.units + state.rate * is_objective)
    is_strong = forces > _TRACE * xp.maximum(xp.max(forces), state.rate)
    pulls = lagrangian_terms(xp.where(is_strong, weights, 0.0), slopes, state.slope)
    shares = weights * (sizes @ xp.where(pulls > 1 / HUGE, 1 / pulls, 0.0))
    return ~is_strong & (shares <= _TRACE)


def _is_same_peak(plan: Plan, scaling: Scaling, cuts: Cuts, squares: Array) -> Array:
    """An unbounded interval has the spacing of a bounded one that reaches as far as the cut."""
    is_same = scaling.is_within(_SAME_PEAK, cuts, squares)
    for part in plan.parts:
        if isinstance(part.family.example_set, Unbounded):
            away, sets = cuts.from_anchor(part)
            is_same &= ~(
                squares > (_SAME_PEAK * xp.hypot(sets.unit, away) / part.start_points) ** 2
            )
    return is_same


def whitening(plan: Plan, state: State) -> Array:
    units = state.scaling.units
    slopes = xp.concatenate([state.center.cuts.slope, state.pool.slope, plan.bound_slopes]) * units
    norms = lengths_of(slopes)
    weights = xp.where(norms > 0, len(units) / len(norms) / norms**2, 0.0)
    return gram_factor(slopes, weights, state.proposal.hessian / state.rate).T / units
