"""When the variables get new units."""

import numpy as np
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
    """The units at `center`, and whether they are new. `pool` is that of the last QP.

    The slopes of a curved constraint can change by any factor, so its units are checked in between.
    """
    plan, forecast = task.plan, old.proposal.forecast
    is_watched = plan.has_curved_constraints
    is_stale = (old.steps % RESCALE_EVERY == RESCALE_EVERY - 1) & ~old.control.is_free
    is_due = is_serious & (~old.started | is_stale)

    def rescale() -> tuple[Scaling, Array]:
        ends = np.cumsum([plan.new_cuts, plan.old_cuts])
        own, older, _ = xp.split(old.proposal.duals.multipliers, ends)
        peaks = xp.select(old.started & is_watched, old.center.cuts, center.cuts)
        cuts = join(peaks, pool[plan.scaling_rows])
        multipliers = xp.concatenate([own, older[plan.scaling_rows]])
        scale = xp.maximum(xp.abs(center.fun), SMALLEST_SCALE)
        scale = xp.maximum(scale, old.control.target / task.tol)
        new = task.rules.scale(plan, center.x, scale, slope, cuts, multipliers, old.scaling.units)
        if not is_watched:
            return new, is_due
        is_taken = is_due | is_reshaped(new, old.scaling)
        return xp.select(is_taken, new, old.scaling), is_taken

    is_doubted = is_stale | (forecast.force > _STRAIN) | forecast.is_contradictory
    is_checked = is_due | is_doubted if is_watched else is_due
    return xp.update_if(is_checked, rescale, (old.scaling, xp.array(False)))
