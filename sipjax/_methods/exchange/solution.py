"""The active points and multipliers of the last subproblem."""

import numpy as np
from jax import Array

from ..._model.contacts import Touches
from ..._run import xp
from ..solution import Pieces, Solution
from .curvature import distances_to_peaks
from .cuts import EMPTY, Cuts
from .metric import equality_rows, gradient
from .plan import Part, Plan
from .rows import bound_rows
from .state import State


def read_solution(plan: Plan, state: State) -> tuple[Solution, list[Touches]]:
    flat, pool, step, count = plan.flat, state.pool, state.step, len(state.pool)
    # An interior method leaves each slack constraint a trace of a multiplier.
    binds = (step.duals * state.controls.scale > step.slacks) & (
        step.duals > 1e-8 * step.duals.max()
    )
    multipliers = xp.where(binds, step.multipliers, 0.0)
    home = _peak_of_each_cut(plan, pool)
    snapped = pool[home]
    merged = xp.sum(xp.where(home == np.arange(count)[:, None], multipliers[:count], 0.0), axis=1)
    pieces, touches = [], []
    for part in plan.parts:
        peaks = snapped.peaks(part)
        own = xp.where(peaks.values == 0, multipliers[:count], 0.0)
        pieces.append(Pieces(Touches(*peaks[:3], own), pool.origin))
        touches.append(Touches(*peaks[:3], xp.where(peaks.values == 0, merged, 0.0)))

    on_bounds = multipliers[count:] @ bound_rows(plan)[0]
    pull = multipliers[:count] @ pool.slope + on_bounds
    if plan.objective_tag is None:
        pull += gradient(flat, state.center.x)
    on_equalities = -pull @ state.metric.restore
    if flat.outline.may_fix_variables:
        pull += on_equalities @ equality_rows(flat)
        on_bounds = xp.where(flat.lower == flat.upper, -pull, on_bounds)
    x = xp.clip(state.center.x + step.move, flat.lower, flat.upper)
    solution = Solution(
        x, tuple(pieces), on_bounds, on_equalities, state.metric.inverse, state.controls.scale
    )
    return solution, touches[: len(flat.families)]


def _peak_of_each_cut(plan: Plan, pool: Cuts) -> Array:
    """The row of the center's peak that a cut is an earlier sight of, or else its own row."""
    distances = distances_to_peaks(pool[: plan.new_cuts], pool)
    radii = []
    for part in plan.parts:
        members = pool[part.slots].peaks(part).member
        radii.append(_merge_radius(part, members))
    distances = xp.where(distances <= xp.concatenate(radii) ** 2, distances, xp.inf)
    is_near = (xp.min(distances, axis=1) < xp.inf) & (pool.tag != EMPTY)
    return xp.where(is_near, xp.argmin(distances, axis=1), np.arange(len(pool)))


def _merge_radius(part: Part, member: Array) -> Array:
    """About a tenth of a grid cell; points of a finite set never merge."""
    if not part.grid.dimension:
        return xp.zeros(len(member))
    region = part.family.sets(member)
    ends = [
        region._place(region._from_cube(np.full((len(member), part.grid.dimension), u)))
        for u in (0.0, 1.0)
    ]
    cells = part.grid.coarse if part.grid.is_lattice else 100
    return xp.linalg.norm((ends[1] - ends[0]).reshape(len(member), -1), axis=1) / (10 * cells)
