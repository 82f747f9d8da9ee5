"""Run the exchange method with the rules of this package, from one start or several."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..._model.contacts import Touches
from ..._model.flat import Flat
from ..._model.lifting import lift, lift_point
from ..._model.result import Result
from ..._model.status import Reason, Verdict
from ..._oracle import Peaks, peak_values
from ..._run import xp
from ..exchange import Exchange, solve_exchange
from ..exchange.balance import Forces
from ..exchange.cuts import Cuts, join
from ..exchange.driver import Seeds
from ..exchange.plan import Plan
from ..exchange.scaling import Scaling, make_scaling
from ..exchange.solution import read_solution
from ..exchange.state import Rules, State, Task
from ..exchange.verdict import name_cause, site_of
from ..solution import Solution
from .branches import branched
from .equalities import is_equality, paired, signed_multipliers
from .merit import judge
from .options import Local
from .proposal import begin, propose
from .renewal import renew
from .starts import best_of, spread_starts
from .stopping import conclude


def solve_local(
    flat: Flat,
    x0: Array,
    tol: Array,
    seeds: Seeds,
    options: Local,
    max_steps: int,
    keeps_solution: bool,
) -> tuple[Result, Solution | None]:
    grids = Exchange(grid_points=options.grid_points)
    seeds = seeds and _on_branches(flat, x0, seeds, grids)

    def solve_from(start: Array) -> tuple[Result, Solution | None]:
        return solve_exchange(flat, start, tol, seeds, grids, max_steps, keeps_solution, _RULES)

    if options.starts == 1:
        return solve_from(x0)

    def with_error(start: Array) -> tuple[Any, Array]:
        result, solution = solve_from(start)
        residual = xp.abs(flat.residual(flat.outline.layout.ravel(result.x)))
        error = xp.max(xp.append(xp.where(residual <= tol, 0.0, residual), result.max_violation))
        return (result, solution), xp.where(xp.isfinite(result.fun), error, np.nan)

    found, errors = xp.for_each(xp.taking_turns(with_error), spread_starts(flat, x0, options))
    best = best_of(found[0], errors)
    return jax.tree.map(lambda leaf: leaf[best], found)


def _restate(flat: Flat, x0: Array) -> tuple[Flat, Array]:
    lifted = lift(flat, smooth=True)
    return paired(branched(lifted)), lift_point(lifted, x0)


def _on_branches(flat: Flat, x0: Array, seeds: Any, grids: Exchange) -> Seeds:
    """The seeds that are highest at `x0`, each on its highest branch, as many as a search takes."""
    restated, x = _restate(flat, x0)
    moved: list[Peaks | None] = []
    for family, part, seed in zip(
        flat.families, Plan.of(restated, grids).parts, seeds, strict=False
    ):
        if seed is not None:
            size, count = family.program.size, len(seed.values)
            copies = max(part.family.program.size // size, -(-part.grid.keep // count))
            turn, row = np.divmod(np.arange(copies * count, dtype=np.int32), count)
            seed = Peaks._make(field[row] for field in seed)
            seed = seed._replace(component=seed.component + turn * size % part.family.program.size)
            heights = peak_values(part.family, x, seed) + seed.values
            seed = Peaks._make(field[xp.top_k(heights, part.grid.keep)[1]] for field in seed)
        moved.append(seed)
    return moved


def _scale(
    plan: Plan, x: Array, scale: Array, slope: Array, cuts: Cuts, forces: Forces, most: Array
) -> Scaling:
    """Slopes at one point may all but vanish, so they cannot make a unit much longer than x."""
    if not plan.is_curved:
        return make_scaling(plan, x, scale, slope, cuts, forces, most)
    # With no constraint at all, a small objective must not set the length alone.
    scale = scale if plan.constraints else xp.array(np.inf)
    scaling = make_scaling(plan, x, scale, slope, cuts, forces, most)
    return scaling._replace(units=xp.minimum(scaling.units, 1 + xp.abs(x)))


def _report(
    flat: Flat, task: Task, state: State, refused: Array
) -> tuple[Solution, list[Touches], Verdict, Array]:
    """In the terms of the problem as it was written. No lower bound stands."""
    plan = task.plan
    solution, touches = read_solution(plan, state)
    touches = [
        own._replace(component=own.component % family.program.size)
        for own, family in zip(touches, flat.families, strict=False)
    ]
    lacking = xp.where(state.best.error == 0, Reason.NOT_STATIONARY, Reason.NO_FEASIBLE_POINT)
    reason, site = (
        xp.where(state.reason == Reason.NO_PROGRESS, lacking, state.reason),
        site_of(state),
    )
    verdict = name_cause(plan, state, reason, site, refused)
    if flat.equalities:
        tags, last = join(state.center.cuts, state.pool).tag, len(plan.flat.families) - 1
        solution = solution._replace(
            pieces=solution.pieces[:last] + solution.pieces[last + 1 :],
            equality_multipliers=signed_multipliers(
                plan, tags, state.proposal.duals.multipliers[: len(tags)]
            ),
        )
        owners = np.repeat(flat.outline.equality_owners, [h.program.size for h in flat.equalities])
        row = (site.tag.astype(np.int32) - plan.parts[last].first_tag) % len(owners)
        owner = xp.where(is_equality(plan, site.tag), xp.asarray(owners)[row], verdict.constraint)
        verdict = verdict._replace(constraint=owner)
    return solution, touches, verdict, xp.array(False)


_RULES = Rules(
    restate=_restate,
    begin=begin,
    judge=judge,
    renew=renew,
    scale=_scale,
    propose=propose,
    conclude=conclude,
    report=_report,
)
