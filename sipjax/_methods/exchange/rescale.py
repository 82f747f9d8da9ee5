"""When the variables get new units."""

from jax import Array

from ..._run import xp
from .balance import MISFIT
from .control import RESCALE_EVERY, SMALLEST_SCALE
from .cuts import Cuts, join
from .point import Point
from .scaling import Scaling
from .state import State, Task

_STRAIN = 1e3
"""So much force may mean that a variable cannot give way, only because its unit is too short."""


def is_reshaped(new: Scaling, old: Scaling) -> Array:
    ratios = new.units / old.units
    return xp.max(ratios) > MISFIT * xp.min(ratios)


def rescaled(
    task: Task, old: State, center: Point, slope: Array, pool: Cuts, is_serious: Array
) -> tuple[Scaling, Array]:
    """The units at `center`, and whether they are new. `pool` is that of the last QP."""
    plan, forecast = task.plan, old.proposal.forecast

    def rescale() -> Scaling:
        cuts = join(center.cuts, pool[plan.scaling_rows])
        older = old.proposal.duals.multipliers[plan.new_cuts :][: plan.old_cuts][plan.scaling_rows]
        multipliers = xp.pad(older, (plan.new_cuts, 0))
        scale = xp.maximum(xp.abs(center.fun), SMALLEST_SCALE)
        scale = xp.maximum(scale, old.control.target / task.tol)
        return task.rules.scale(plan, center.x, scale, slope, cuts, multipliers, old.scaling.units)

    is_stale = (old.steps % RESCALE_EVERY == RESCALE_EVERY - 1) & ~old.control.is_free
    is_due = is_serious & (~old.started | is_stale)
    if not plan.has_curved_constraints:
        return xp.update_if(is_due, rescale, old.scaling), is_due
    # The slopes of a curved constraint can change by any factor in one step.
    new = xp.update_if(is_due | (forecast.force > _STRAIN), rescale, old.scaling)
    is_taken = is_due | is_reshaped(new, old.scaling)
    return xp.select(is_taken, new, old.scaling), is_taken
