"""Try a step on the functions at the cuts' own t, which costs no search, and mend it there.

If curvature of the constraints spoils it, second-order corrections bend it along them (Fletcher).
If it still fails, it is shortened.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._oracle.curvature import along_tracks
from ..._qp.interface import HUGE
from ..._run import xp
from ..exchange.cuts import Cuts, join, make_cuts
from ..exchange.plan import Plan
from ..exchange.point import Point
from ..exchange.state import State
from ..exchange.subproblem import Proposal
from .elastic import Elastic, solve_elastic
from .merit import Merit, credit, heights_at, is_sufficient, violation_of
from .price import penalty_for

_CORRECTIONS = 3
"""Each costs a linear system. Along a curved valley they lengthen steps manyfold."""

_TOLERATED = 0.2
"""A step is corrected if curvature of the constraints takes this share of its reduction."""

_CORRECTION_LENGTH = 0.1
"""A correction that is this share of the step costs half of the reduction, so it stays short."""

_LONGEST = 0.7
"""A correction that is a larger share of the step is not of second order."""

_SHORTEST = 0.05
"""A step that fails even at this share has met a kink. It is tried whole, for its cuts."""


class Mended(NamedTuple):
    """`first` is the QP's own step, and `move` the best correction of it. This `share` of the way
    is to be taken.

    `last` is the latest correction, and `errors` how far each row was off there.
    """

    first: Proposal
    merit: Merit
    move: Array
    share: Array
    last: Proposal
    errors: Array
    rounds: Array
    wants_correction: Array
    wants_less: Array

    @property
    def step(self) -> Array:
        """On the arc that leaves along the QP's step and ends at the corrected one."""
        return self.share * (self.first.move + self.share * (self.move - self.first.move))


def mended_step(
    plan: Plan,
    state: State,
    cuts: Cuts,
    elastic: Elastic,
    merit: Merit,
    is_probe: Array,
    is_good: Array,
) -> Mended:
    """`is_good` says that the last duals may guess the active set."""
    center, units, rows, count = state.center, state.scaling.units, elastic.model.rows, len(cuts)
    is_tangent = rows.is_constraint[:count] & xp.all(cuts.origin == center.x, axis=1)

    def attempt(old: Mended) -> Mended:
        is_first, corrects = old.rounds == 0, old.wants_correction
        found = xp.update_if(
            corrects,
            lambda: solve_elastic(
                plan, _posed_again(elastic, old), old.last.duals, is_good | ~is_first
            ),
            old.last,
        )
        shorter = old._replace(share=old.share / 2)
        move = xp.where(corrects, found.move, shorter.step)
        x = xp.clip(center.x + move, plan.flat.lower, plan.flat.upper)
        linear = (rows.values + rows.changes(move / units))[:count]
        values = xp.where(is_tangent, _heights(plan, center, cuts, x), linear)
        left, violation = (violation_of(plan, merit.scales, cuts, v) for v in (linear, values))

        first = xp.select(is_first, found, old.first)
        new = xp.select(is_first, penalty_for(state, elastic, found, merit, left), old.merit)
        reduction = center.fun - plan.flat.fun(x) + new.penalty * (merit.violation - violation)
        bend, length = (xp.linalg.norm(way / units) for way in (move - first.move, first.move))
        is_better = (
            is_first | ~corrects | ((reduction > old.merit.foreseen) & (bend < _LONGEST * length))
        )
        new = new._replace(foreseen=xp.where(is_better, reduction, old.merit.foreseen))
        share, errors = xp.where(corrects, 1.0, shorter.share), values - linear
        loss = new.penalty * (violation - xp.where(is_first, left, 0.0))
        is_spoiled = loss > _TOLERATED * xp.maximum(
            new.noise, xp.where(is_probe, 0.0, new.predicted)
        )
        is_spoiled &= corrects & is_better & (xp.max(xp.abs(errors)) < HUGE)
        gain = new.foreseen + xp.where(corrects, credit(state, first.forecast, new), 0.0)
        iterations = corrects * found.iterations + ~is_first * old.first.iterations
        return Mended(
            first=first._replace(iterations=iterations),
            merit=new,
            move=xp.where(corrects & is_better, move, old.move),
            share=share,
            last=found,
            errors=xp.pad(errors, (0, len(rows.values) - count)),
            rounds=old.rounds + 1,
            wants_correction=is_spoiled & (old.rounds < _CORRECTIONS),
            wants_less=~is_probe & ~is_sufficient(new, gain, share),
        )

    last, one, yes = state.proposal, xp.ones(()), xp.array(True)
    done = xp.while_loop(
        lambda old: old.wants_correction | (old.wants_less & (old.share / 2 > _SHORTEST)),
        attempt,
        Mended(
            last, merit, last.move, one, last, xp.zeros(len(rows.values)), xp.int32(0), yes, yes
        ),
    )
    return done._replace(share=xp.where(done.wants_less, 1.0, done.share))


def _posed_again(elastic: Elastic, old: Mended) -> Elastic:
    """With each row raised by its error, and a pull toward the last step in place of the box."""
    model, is_first = elastic.model, old.rounds == 0
    z = old.last.move / model.scaling.units
    pull = xp.abs(old.merit.predicted) / (_CORRECTION_LENGTH**2 * (z @ z) + 1 / HUGE)
    pull = xp.where(is_first, 0.0, pull)
    return elastic._replace(
        model=model._replace(rows=model.rows._replace(values=model.rows.values + old.errors)),
        control=elastic.control._replace(radius=elastic.control.radius * xp.where(is_first, 1, 2)),
        hessian=elastic.hessian + pull * np.eye(len(z)),
        tilt=elastic.tilt - pull * z,
    )


def _heights(plan: Plan, center: Point, cuts: Cuts, x: Array) -> Array:
    """A smooth peak is also followed to where it should be at x."""
    moved = []
    for part, bends in zip(plan.parts, center.bends, strict=True):
        own = center.cuts[part.slots]
        if bends.factors.size:
            peaks = own.peaks(part)
            followed = along_tracks(part.family, peaks, bends, bends.factors @ (x - center.x))
            made = make_cuts(plan, part, center.x, followed, own.slope)
            own = made.only(peaks.values == 0)
        moved.append(own)
    heights, count = heights_at(plan, join(cuts, *moved), x), plan.new_cuts
    return xp.concatenate([xp.maximum(heights[:count], heights[-count:]), heights[count:-count]])
