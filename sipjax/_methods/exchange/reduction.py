"""Newton's method on the reduced problem, whose constraints are the center's peaks as they move.

This is the second phase of Hettich and Kortanek's method. An iteration needs no search and leaves
the pool alone, so it costs a small part of a step.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from ..._oracle import Peaks
from ..._oracle.curvature import Bends, Summits, along_tracks, summits
from ..._qp.interface import HUGE, QP
from ..._run import xp
from .control import Control
from .model import Curvature, Model, curvature_in_x, roots_of_peaks
from .newton import solve_newton
from .plan import Part, Plan
from .point import Point
from .pool import BINDING, Duals
from .subproblem import Posed, Proposal, pose_curvature, total_force

_LOCAL = 0.5
"""In units. At the end of a longer step, the peaks that bind may be others."""

_CONTRACTION = 0.4
"""Where the reduced problem is singular, Newton's steps only halve, and the multipliers blow up."""

_CONVERGED = 0.1
"""In targets: a step that leaves less than this to gain has its peaks within their margins."""

_MOST_ITERATIONS = 6
"""Newton's method converges in fewer, unless the peaks are not the active set."""


class _Iterate(NamedTuple):
    """x has made this `move`, of which the last step had this `length`, and the `peaks` followed.

    `multipliers` are those of the rows as posed, and `remainder` is as in a Forecast.
    """

    move: Array
    peaks: list[Peaks]
    multipliers: Array
    length: Array
    remainder: Array


def refined(
    plan: Plan, center: Point, model: Model, control: Control, posed: Posed, step: Proposal
) -> Proposal:
    """A short Newton step, and then more of them for as long as each is shorter than the last."""
    flat, scaling, forecast = plan.flat, model.scaling, step.forecast
    norms, margins = posed.norms[: plan.new_cuts], posed.margins[: plan.new_cuts]

    def remainder(curving: Array, bends: Sequence[Bends], move: Array, multipliers: Array) -> Array:
        """A light peak adds little curving, but it too must rise by less than its margin."""
        rises = xp.concatenate([xp.sum((own.factors @ move) ** 2, axis=1) / 2 for own in bends])
        binds = (multipliers[: len(norms)] > 0) & (margins > 0)
        shares = xp.where(binds, rises / (norms * margins), 0.0)
        return xp.maximum(curving, control.target * xp.max(shares))

    def iterate(state: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        old, taken, _ = state
        x = xp.clip(center.x + old.move, flat.lower, flat.upper)
        pairs = list(zip(plan.parts, old.peaks, strict=True))
        tops = [summits(part.family, part.grid, x, peaks) for part, peaks in pairs]
        qp = _reduced(plan, center, model, posed, old.move, tops)
        bends = [top.bends for top in tops]
        weights = xp.where(norms > 0, model.rate * old.multipliers[: len(norms)] / norms, 0.0)
        shares = [weights[part.slots] for part in plan.parts]
        curvature = Curvature(
            curvature_in_x(plan, x, old.peaks, weights, scaling),
            roots_of_peaks(bends, shares, scaling),
        )
        violation = xp.max(xp.where(model.rows.is_constraint, -qp.limits, 0.0), initial=0.0)
        found, is_solved = solve_newton(
            qp,
            pose_curvature(plan, model, curvature, control).matrix,
            model._replace(violation=violation),
            control,
            Duals(old.multipliers, BINDING * (old.multipliers > 0)),
            plan.new_cuts if plan.is_minimax else 0,
            xp.where(plan.bound_rows, posed.margins, control.margin),
        )
        z = scaling.along(found.x[: flat.size])
        move = scaling.units * z
        new = _Iterate(
            move=old.move + move,
            peaks=[
                _followed(*p, t.bends, move, t.offsets) for p, t in zip(pairs, tops, strict=True)
            ],
            multipliers=found.multipliers,
            length=xp.linalg.norm(z),
            remainder=remainder(curvature.along(z) / 2, bends, move, found.multipliers),
        )
        is_closing = is_solved & (new.length < xp.where(taken > 0, _CONTRACTION, 1.0) * old.length)
        return xp.select(is_closing, new, old), taken + is_closing, is_closing & is_open(new)

    def is_open(last: _Iterate) -> Array:
        return last.remainder > _CONVERGED * control.target

    peaks = [
        _followed(part, center.cuts[part.slots].peaks(part), bends, step.move)
        for part, bends in zip(plan.parts, center.bends, strict=True)
    ]
    multipliers = step.duals.multipliers * posed.norms / model.rate
    left = remainder(forecast.curving, center.bends, step.move, multipliers)
    first = _Iterate(step.move, peaks, multipliers, forecast.length, left)
    is_local = forecast.is_newton & (forecast.length < xp.minimum(_LOCAL, control.radius))
    last, taken, _ = xp.while_loop(
        lambda state: state[2] & (state[1] < _MOST_ITERATIONS),
        iterate,
        (first, xp.int32(0), is_local & is_open(first)),
    )

    multipliers = xp.where(posed.norms > 0, model.rate * last.multipliers / posed.norms, 0.0)
    firmness = xp.maximum(step.duals.firmness, BINDING * (multipliers > 0))
    forecast = forecast._replace(
        force=total_force(model, multipliers),
        length=xp.linalg.norm(last.move / scaling.units),
        remainder=last.remainder,
    )
    duals = xp.select(taken > 0, Duals(multipliers, firmness), step.duals)
    return Proposal(last.move, duals, forecast, step.hessian, step.iterations + taken)


def _reduced(
    plan: Plan, center: Point, model: Model, posed: Posed, move: Array, tops: Sequence[Summits]
) -> QP:
    """The step's QP as seen from the end of `move`, with the peaks' rows made anew there."""
    qp, scaling, count, size = posed.qp, model.scaling, plan.new_cuts, plan.flat.size
    heights = xp.concatenate([top.values + xp.sum(top.offsets**2, axis=1) / 2 for top in tops])
    slopes = xp.concatenate(
        [top.slopes + xp.sum(top.offsets[..., None] * top.bends.factors, axis=1) for top in tops]
    )
    norms, levels = posed.norms[:count], xp.where(plan.constraint_slots, 0.0, center.fun)
    own = xp.where(norms > 0, (levels - heights) / norms - posed.margins[:count], HUGE)
    directions = xp.where(norms[:, None] > 0, scaling.slopes(slopes) / norms[:, None], 0.0)
    directions = xp.concatenate([directions, qp.rows[:count, size:]], axis=1)
    z = xp.pad((move - model.restoration) / scaling.units, (0, len(qp.linear) - size))
    return qp._replace(
        rows=xp.concatenate([directions, qp.rows[count:]]),
        limits=xp.concatenate([own, (qp.limits - qp.rows @ z)[count:]]),
    )


def _followed(
    part: Part, peaks: Peaks, bends: Bends, move: Array, offsets: Array | float = 0.0
) -> Peaks:
    """Where the smooth peaks will be once x has made this `move`. Kinks stay where they are."""
    if not bends.factors.size:
        return peaks
    shifts = xp.where(bends.spans >= 0, offsets + bends.factors @ move, 0.0)
    return peaks._replace(points=along_tracks(part.family, peaks, bends, shifts))
