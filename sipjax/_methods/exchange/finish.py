"""Run the exchange method on a flat problem, and turn its last state into a Result."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.contacts import Contacts, Touches
from ..._model.flat import Flat, input_fault
from ..._model.result import History, Result, Stats
from ..._model.status import OBJECTIVE, Reason, Verdict
from ..._model.structure import Shape
from ..._oracle import Peaks, peak_values
from ..convexity import bends_down, is_below
from .curvature import distances_to_peaks
from .cuts import EMPTY, Cuts, Site
from .loop import State, iterate
from .options import Exchange
from .plan import Part, Plan
from .rows import bound_rows


class Pieces(NamedTuple):
    """The cuts of one family that hold a solution in place, each moved onto its peak.

    Where g has a kink in x, `origins` tell the smooth pieces that meet there apart.
    """

    touches: Touches
    origins: Array


class Solution(NamedTuple):
    """What the derivatives need. `x` is the answer after one more Newton step.

    `pieces` has an entry for each family, and one more if the objective is not affine. A bound's
    multiplier is positive for an upper bound. `whitening @ dx` is well scaled.
    """

    x: Array
    pieces: tuple[Pieces, ...]
    bound_multipliers: Array
    equality_multipliers: Array
    whitening: Array
    scale: Array


def solve_exchange(
    flat: Flat,
    x0: Array,
    tol: Array,
    seeds: Sequence[Peaks | None] | None,
    options: Exchange,
    max_steps: int,
    report: Callable[[Array, Array, Array], None] | None = None,
) -> tuple[Result, Solution]:
    """`seeds` are points, for each family, that every search starts from beside its grid."""
    plan = Plan.of(flat, options)
    seeds = [*(seeds or ()), *[None] * len(plan.parts)][: len(plan.parts)]
    refusal, refused = input_fault(flat, x0)

    def observe(state: State) -> None:
        if report is not None:
            report(state.steps, state.center.fun, state.center.fun - state.progress.lower)

    start = jnp.clip(x0, flat.lower, flat.upper)
    state = iterate(plan, start, tol, max_steps, seeds, refusal, observe)
    solution, touches = _solution(plan, state)
    verdict = _verdict(plan, state, refused)
    has_bound = (verdict.reason < Reason.INFEASIBLE) | (
        (verdict.reason >= Reason.ROUNDING) & (state.progress.lower_rate < 1e-3)
    )
    result = Result(
        x=flat.outline.layout.unravel(state.best.x),
        fun=state.best.fun,
        max_violation=state.best.violation,
        lower_bound=jnp.where(
            has_bound, jnp.minimum(state.progress.lower, state.best.fun), -jnp.inf
        ),
        history=History(state.steps, state.history[:, 0], state.history[:, 1]),
        stats=Stats(state.steps, state.steps, state.qp_iterations, state.steps),
        _verdict=verdict,
        _contacts=Contacts.of(flat, touches, solution.equality_multipliers),
        _labels=flat.outline.labels,
    )
    return result, solution


def _verdict(plan: Plan, state: State, refused: Array) -> Verdict:
    flat, reason = plan.flat, state.reason
    is_nonfinite = (reason == Reason.NONFINITE_VALUE) | (reason == Reason.NONFINITE_SLOPE)
    site = _choose(is_nonfinite, state.culprit, state.best.site)
    for part in plan.parts:
        if part.family.program.shape > Shape.POLYHEDRAL:
            found, cause, where = _find_nonconvexity(plan, part, state)
            reason = jnp.where(found & state.started, cause, reason)
            site = _choose(found & state.started, where, site)
    # The last entries serve the EMPTY tag, which stands for an affine objective.
    lengths = [np.full(part.functions, math.prod(part.t_shape)) for part in plan.parts]
    tag = site.tag.astype(int)
    owner = jnp.asarray(np.append(plan.owners, OBJECTIVE))[tag]
    length = jnp.asarray(np.append(np.concatenate(lengths), 0))[tag]
    owner = jnp.where(reason == Reason.INVALID_SET, refused, owner)
    if flat.equalities:
        x = state.center.x - state.metric.restore @ flat.residual(state.center.x)
        owners = np.repeat(flat.outline.equality_owners, [h.program.size for h in flat.equalities])
        worst = jnp.asarray(owners)[jnp.argmax(jnp.abs(flat.residual(x)))]
        owner = jnp.where(reason == Reason.INCONSISTENT_EQUALITIES, worst, owner)
    point = jnp.where(np.arange(plan.width) < length, site.point, jnp.nan)
    return Verdict.of(reason, owner, point, plan.width)


def _find_nonconvexity(plan: Plan, part: Part, state: State) -> tuple[Array, Array, Site]:
    """Test every cut of the pool at the last center, and that center's cuts all around it."""
    flat, pool, x, family = plan.flat, state.pool, state.center.x, part.family
    everywhere = pool.peaks(part)
    values = peak_values(family, x, everywhere)
    size = jnp.abs(values) + jnp.sum(jnp.abs(pool.slope) * (jnp.abs(x) + jnp.abs(pool.origin)), 1)
    is_above = is_below(values, pool.at(x), size) & (everywhere.values == 0)
    steps = state.metric.basis * jnp.maximum(1.0, jnp.abs(state.center.fun))
    is_bent = bends_down(family, x, pool[part.slots].peaks(part), steps, flat.lower, flat.upper)
    row = jnp.where(jnp.any(is_bent), part.slots.start + jnp.argmax(is_bent), jnp.argmax(is_above))
    cause = jnp.where(jnp.any(is_bent), Reason.NEGATIVE_CURVATURE, Reason.CUT_ABOVE_FUNCTION)
    return jnp.any(is_bent) | jnp.any(is_above), cause, Site(pool.tag[row], pool.point[row])


def _solution(plan: Plan, state: State) -> tuple[Solution, list[Touches]]:
    flat, pool, step, count = plan.flat, state.pool, state.step, len(state.pool)
    # An interior method leaves each slack constraint a trace of a multiplier.
    binds = (step.duals * state.controls.scale > step.slacks) & (
        step.duals > 1e-8 * step.duals.max()
    )
    multipliers = jnp.where(binds, step.multipliers, 0.0)
    home = _peak_of_each_cut(plan, pool)
    snapped = pool[home]
    merged = jnp.sum(jnp.where(home == np.arange(count)[:, None], multipliers[:count], 0.0), axis=1)
    pieces, touches = [], []
    for part in plan.parts:
        peaks = snapped.peaks(part)
        own = jnp.where(peaks.values == 0, multipliers[:count], 0.0)
        pieces.append(Pieces(Touches(*peaks[:3], own), pool.origin))
        touches.append(Touches(*peaks[:3], jnp.where(peaks.values == 0, merged, 0.0)))

    on_bounds = multipliers[count:] @ bound_rows(plan)[0]
    pull = multipliers[:count] @ pool.slope + on_bounds
    if plan.objective_tag is None:
        pull += jax.grad(flat.fun)(state.center.x)
    on_equalities = -pull @ state.metric.restore
    if flat.outline.may_fix_variables:
        pull += jax.grad(lambda x: on_equalities @ flat.residual(x))(state.center.x)
        on_bounds = jnp.where(flat.lower == flat.upper, -pull, on_bounds)
    x = jnp.clip(state.center.x + step.move, flat.lower, flat.upper)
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
        radii.append(jax.vmap(lambda member, part=part: _merge_radius(part, member))(members))
    distances = jnp.where(distances <= jnp.concatenate(radii) ** 2, distances, jnp.inf)
    is_near = (jnp.min(distances, axis=1) < jnp.inf) & (pool.tag != EMPTY)
    return jnp.where(is_near, jnp.argmin(distances, axis=1), np.arange(len(pool)))


def _merge_radius(part: Part, member: Array) -> Array:
    """About a tenth of a grid cell; points of a finite set never merge."""
    if not part.grid.dimension:
        return jnp.zeros(())
    region = part.family.member(member)[1]
    ends = [region._place(region._from_cube(np.full(part.grid.dimension, u))) for u in (0.0, 1.0)]
    cells = part.grid.coarse if part.grid.is_lattice else 100
    return jnp.linalg.norm(jnp.ravel(ends[1] - ends[0])) / (10 * cells)


def _choose(flag: Array, chosen: Site, other: Site) -> Site:
    return Site(jnp.where(flag, chosen.tag, other.tag), jnp.where(flag, chosen.point, other.point))
