"""Newton's method on the reduced problem, whose constraints are the center's peaks as they move.

This is the second phase of Hettich and Kortanek's method. An iteration needs no search and leaves
the pool alone, so it costs a small part of a step.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._oracle import Peaks, tangents
from ..._oracle.curvature import Bends, Summits, along_tracks, rise_over, rises_along, summits
from ..._qp.interface import LARGE, QP
from ..._run import xp
from .control import FORESEEN, NEAR, Control
from .cuts import lengths_of, nearest_peaks
from .model import Curvature, Model, convex_part, lagrangian_hessian, roots_of_peaks
from .newton import solve_newton
from .plan import Part, Plan
from .pool import BINDING, Duals
from .state import State
from .subproblem import Posed, Proposal, pose_curvature, total_force

_CONVERGED = 0.1
"""In targets: a step that leaves less than this to gain has its peaks within their margins."""

_MOST_ITERATIONS = 6
"""Newton's method converges in fewer, unless the reduced problem is singular."""


class _Iterate(NamedTuple):
    """x has made this `move`, of which the last step had this `length`, and the `peaks` followed.

    `multipliers` are those of the rows as made anew, and `forces` would push as hard on the rows
    as posed. `remainder` is as in a Forecast.
    """

    move: Array
    peaks: list[Peaks]
    multipliers: Array
    forces: Array
    length: Array
    remainder: Array
    turns: Array
    goes_on: Array


def refined(plan: Plan, state: State, model: Model, posed: Posed, step: Proposal) -> Proposal:
    """Newton's step, and then more of them for as long as they shrink."""
    center, control, forecast, duals = state.center, state.control, step.forecast, step.duals
    used, is_whole = _rows_used(plan), True
    qp = posed.qp._replace(rows=posed.qp.rows[used], limits=posed.qp.limits[used])
    posed = posed._replace(qp=qp, norms=posed.norms[used], margins=posed.margins[used])
    if plan.keeps_rows:
        is_whole = ~xp.any(duals.multipliers[plan.new_cuts :][: plan.old_cuts] > 0)
    peaks = [
        _followed(part, center.cuts[part.slots].peaks(part), bends, step.move)
        for part, bends in zip(plan.parts, center.bends, strict=True)
    ]
    weights = posed.scaled(duals.multipliers[used])
    left = xp.maximum(forecast.curving, _rise(control, posed, center.bends, step.move, weights))
    goes_on = forecast.is_newton & is_whole & (left > _CONVERGED * control.target)
    goes_on &= forecast.length < xp.minimum(NEAR, control.radius)
    last = xp.while_loop(
        lambda last: last.goes_on,
        functools.partial(_iterate, plan, state, model, posed),
        _Iterate(step.move, peaks, weights, weights, forecast.length, left, xp.int32(0), goes_on),
    )

    multipliers = posed.unscaled(last.forces)
    if plan.keeps_rows:
        multipliers = xp.scatter(len(duals.multipliers), used, multipliers)
    firmness = xp.maximum(duals.firmness, BINDING * (multipliers > 0))
    duals = xp.select(last.turns > 0, Duals(multipliers, firmness), duals)
    forecast = forecast._replace(
        force=total_force(model, duals.multipliers),
        length=xp.linalg.norm(last.move / model.scaling.units),
        remainder=last.remainder,
    )
    return Proposal(last.move, duals, forecast, step.hessian, step.iterations + last.turns)


def _rows_used(plan: Plan) -> np.ndarray | slice:
    """A large pool is left out, since a copy of its rows costs more than they tell."""
    if not plan.keeps_rows:
        return slice(None)
    return np.append(np.arange(plan.new_cuts), np.flatnonzero(plan.bound_rows))


def _iterate(plan: Plan, state: State, model: Model, posed: Posed, old: _Iterate) -> _Iterate:
    control, scaling, used = state.control, model.scaling, _rows_used(plan)
    x = xp.clip(state.center.x + old.move, plan.flat.lower, plan.flat.upper)
    pairs = list(zip(plan.parts, old.peaks, strict=True))
    tops = [
        summits(part.family, part.grid, x, peaks, known)
        for (part, peaks), known in zip(pairs, state.center.bends, strict=True)
    ]
    weights, multipliers = old.multipliers, posed.unscaled(old.multipliers)
    qp = _reduced(plan, state, posed, x, model.restoration, tops, multipliers)
    curvature = _curvature(plan, state, model, x, old.peaks, tops, multipliers)
    violation = xp.max(xp.where(model.rows.is_constraint[used], -qp.limits, 0.0), initial=0.0)
    found, is_solved = solve_newton(
        qp,
        pose_curvature(plan, model, curvature, control),
        model._replace(violation=violation),
        control,
        Duals(weights, BINDING * (weights > 0)),
        plan.is_minimax,
        may_retry=x.size <= LARGE,  # Past that, a few more systems cost as much as a step.
    )
    z = scaling.along(found.x[: x.size])
    move, length, turns = scaling.units * z, xp.linalg.norm(z), old.turns + 1
    rise = _rise(control, posed, [top.bends for top in tops], move, found.multipliers)
    left = xp.maximum(curvature.along(z) / 2, rise)
    peaks = [
        _followed(*p, top.bends, move, top.bends.offsets)
        for p, top in zip(pairs, tops, strict=True)
    ]
    goes_on = (left > _CONVERGED * control.target) & (turns < _MOST_ITERATIONS)
    lengths = lengths_of(qp.rows)
    forces = found.multipliers * lengths
    new = _Iterate(
        x - state.center.x + move, peaks, found.multipliers, forces, length, left, turns, goes_on
    )
    # Steps shrink if these peaks are the active set, but also where the slopes have exploded.
    is_closing = is_solved & (length < old.length) & ~xp.any((forces > 0) & (lengths > FORESEEN))
    return xp.select(is_closing, new, old._replace(goes_on=xp.array(False)))


def _rise(
    control: Control, posed: Posed, bends: Sequence[Bends], move: Array, multipliers: Array
) -> Array:
    """The most that a binding peak rises along `move`, with its margin counted as one target.

    A light peak adds little curving, but it too must end within its margin.
    """
    rises = rises_along(bends, move)
    room = xp.where(multipliers > 0, posed.norms * posed.margins, 0.0)[: len(rises)]
    return control.target * xp.max(xp.where(room > 0, rises / room, 0.0))


def _reduced(
    plan: Plan,
    state: State,
    posed: Posed,
    x: Array,
    restoration: Array,
    tops: Sequence[Summits],
    multipliers: Array,
) -> QP:
    """The step's QP as seen from `x`. The peaks' rows are made anew, and so are curved cuts.

    A row has the slope at the point that was followed, which the multipliers have placed better
    than x has placed the top. The way from there to the top tilts the objective.
    """
    qp, scaling, center, tilt = posed.qp, state.scaling, state.center, xp.zeros(x.size)
    z = (x - center.x - restoration) / scaling.units
    rows, limits = xp.array(qp.rows), qp.limits - qp.rows[:, : x.size] @ z

    def renew(start: int, is_wanted: Array | bool, heights: Array, slopes: Array) -> None:
        nonlocal rows, limits
        span = slice(start, start + len(heights))
        norms, is_new = posed.norms[span], is_wanted & (posed.norms[span] > 0)
        made = xp.concatenate([scaling.slopes(slopes) / norms[:, None], rows[span, x.size :]], 1)
        rows = xp.with_window(rows, start, xp.where(is_new[:, None], made, rows[span]), 0)
        slacks = xp.where(is_new, -heights / norms - posed.margins[span], limits[span])
        limits = xp.with_window(limits, start, slacks, 0)

    for part, top in zip(plan.parts, tops, strict=True):
        level = center.fun if part.first_tag == plan.objective_tag else 0.0
        heights = top.values + rise_over(top.bends.offsets) - level
        renew(part.slots.start, True, heights, top.slopes)
        pulls = multipliers[part.slots, None] * top.bends.offsets
        tilt = tilt + pulls.ravel() @ top.bends.factors.reshape(-1, x.size)
        if part.has_curved_cuts:
            points = state.pool.peaks(part)
            renew(plan.new_cuts, points.values == 0, *tangents(part.family, x, points))
    tilt = xp.pad(scaling.slopes(tilt) / posed.rate, (0, len(qp.linear) - x.size))
    return QP(qp.hessian, qp.linear + tilt, rows, limits)


def _curvature(
    plan: Plan,
    state: State,
    model: Model,
    x: Array,
    peaks: Sequence[Peaks],
    tops: Sequence[Summits],
    multipliers: Array,
) -> Curvature:
    """In x, a cut that is made anew curves as the nearest peak of its function does."""
    weights, older = xp.split(multipliers[: plan.new_cuts + plan.old_cuts], [plan.new_cuts])
    shares = [weights[part.slots] for part in plan.parts]
    if any(part.has_curved_cuts for part in plan.parts):
        nearest, apart = nearest_peaks(state.pool, state.center.cuts)
        weights = weights + xp.scatter(len(weights), nearest, xp.where(apart < np.inf, older, 0.0))
    in_x = model.in_x
    if plan.is_curved:
        whole = lagrangian_hessian(plan, x, peaks, weights, state.control)
        in_x = convex_part(whole, model.scaling)
    return Curvature(in_x, roots_of_peaks([top.bends for top in tops], shares, model.scaling))


def _followed(
    part: Part, peaks: Peaks, bends: Bends, move: Array, offsets: Array | float = 0.0
) -> Peaks:
    """Where the smooth peaks will be once x has made this `move`. Kinks stay where they are."""
    if not bends.factors.size:
        return peaks
    shifts = xp.where(bends.spans >= 0, offsets + bends.factors @ move, 0.0)
    return along_tracks(part.family, peaks, bends, shifts)
