"""A second-order correction of Newton's step, as Fletcher's.

The step leaves each active peak too high by about its own square. One more linear system takes that
back and leaves a cube, which mostly saves a whole step.
"""

from jax import Array

from ..._oracle.evaluation import values_at
from ..._qp.active_set import shortest_step
from ..._run import xp
from .model import Model
from .newton import SOFTNESS
from .plan import Plan
from .point import Point
from .subproblem import Posed, Proposal

_LONGEST = 0.3
"""Of the step. A longer correction shows that the peaks go beyond the reach of their parabolas."""


def corrected(plan: Plan, center: Point, model: Model, posed: Posed, step: Proposal) -> Proposal:
    """Only the move and its `contraction` change, since the forecast allows for the rises."""
    count, scaling, length = plan.new_cuts, model.scaling, step.forecast.length
    weights = step.duals.multipliers * posed.norms
    # Only at a vertex do the heights of the peaks fix x. Elsewhere its error is still a square.
    is_vertex = xp.sum(weights > 0) >= len(posed.qp.linear)

    def correct() -> tuple[Array, Array]:
        rises = _rises(plan, center, step.move) / posed.norms[:count]
        rises = xp.where(weights[:count] > 0, rises, 0.0)

        def taken_back() -> Array:
            changes = xp.pad(-rises, (0, len(weights) - count))
            return shortest_step(posed.qp.rows, changes, weights, posed.curvature.matrix)

        matters = xp.any(rises > SOFTNESS * xp.abs(posed.margins[:count]))
        z = xp.update_if(matters, taken_back, xp.zeros(len(posed.qp.linear)))[: center.x.size]
        share = xp.linalg.norm(z) / length
        is_taken = share < _LONGEST
        move = xp.where(is_taken, step.move + scaling.units * scaling.along(z), step.move)
        return move, xp.where(is_taken & is_vertex, xp.clip(length, share, 1.0), 1.0)

    is_wanted = step.forecast.is_newton & (is_vertex | plan.is_curved)
    move, contraction = xp.update_if(is_wanted, correct, (step.move, step.forecast.contraction))
    return step._replace(move=move, forecast=step.forecast._replace(contraction=contraction))


def _rises(plan: Plan, center: Point, move: Array) -> Array:
    """How far each peak will lie above its cut, as it moves in t and as g curves in x."""
    x, rises = xp.clip(center.x + move, plan.flat.lower, plan.flat.upper), []
    for part, bends in zip(plan.parts, center.bends, strict=True):
        rise = xp.sum((bends.factors @ move) ** 2, axis=1) / 2
        if part.is_curved and part.first_tag != plan.objective_tag:
            cuts = center.cuts[part.slots]
            above = values_at(part.family, x, cuts.peaks(part)) - cuts.value
            rise = rise + above - cuts.slope @ (x - center.x)
        rises.append(rise)
    return xp.concatenate(rises)
