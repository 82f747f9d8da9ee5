"""Steps 4 and 5: model the problem at the center, find a step, and correct it for curvature."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._oracle.curvature import along_tracks
from ..._run import xp
from ..exchange.control import Control, Outcome
from ..exchange.cuts import HUGE, Cuts, join, make_cuts
from ..exchange.model import Model, curvature_of_peaks, make_rows
from ..exchange.plan import Plan
from ..exchange.point import Point
from ..exchange.state import State, Task
from ..exchange.subproblem import Proposal
from .curvature import convexified, curvature_in_x
from .elastic import Elastic, solve_elastic
from .equalities import is_equality
from .merit import Merit, function_scales, heights_at, scales_of, violation_of
from .price import Price, first_price, next_price, penalty_for, size_of
from .renewal import lowered
from .saddle import Probe, aimed, no_probe

_CORRECTIONS = 3
"""Each costs a linear system and no search. Along a curved valley they lengthen steps manyfold."""

_TOLERATED = 0.2
"""A step is corrected if curvature of the constraints takes this share of its reduction."""

_MARGIN_SHARE = 0.1
"""Of the convex method's. No lower bound says how near the optimum is, so less is given away."""

_LEAST_EXPECTED = 100.0
"""In targets. An interior method that starts closer than this stops before it has multipliers."""

_CORRECTION_LENGTH = 0.3
"""A correction that is this share of the step costs half of the reduction. It then stays short."""

_PRICE_IN_RATES = 100.0
"""The QP's objective is scaled so that the price of a violation is no larger than this."""


class Carried(NamedTuple):
    """What the local method adds to the state. `is_still` says that no step promises anything,
    and `has_looked` that the opposite point has been considered.
    """

    merit: Merit
    price: Price
    probe: Probe
    is_still: Array
    has_looked: Array


class _Round(NamedTuple):
    """The rows are raised by `errors`. `first` is the QP's own step, and `move` the best so far."""

    errors: Array
    first: Proposal
    last: Proposal
    merit: Merit
    move: Array
    number: Array
    goes_on: Array


def begin(task: Task, state: State) -> State:
    zero, functions = xp.zeros(()), sum(part.functions for part in task.plan.parts)
    merit = Merit(xp.zeros(functions), *[zero] * (len(Merit._fields) - 1))
    return state._replace(
        own=Carried(merit, first_price(), no_probe(task.x0.size), xp.array(False), xp.array(False))
    )


def propose(task: Task, state: State, outcome: Outcome) -> tuple[State, Model]:
    plan, own, guess = task.plan, state.own, state.proposal.duals
    cuts = join(state.center.cuts, state.pool)
    price = xp.maximum(own.price.value, _PRICE_IN_RATES * size_of(state))
    model = _model(plan, state, cuts, price)
    forces = xp.where(guess.firmness > 1, guess.multipliers * model.rows.norms, 0.0)
    scales = function_scales(
        plan, cuts.tag, model.rows, forces / state.rate, own.price.is_restoring
    )
    hessian = convexified(model.in_x + model.of_peaks, model.rows, forces)

    # A probe minimizes the distance from its aim too, within the same linearized constraints.
    probe = own.probe._replace(is_taken=own.probe.is_wanted & ~outcome.is_descent)
    probe = probe._replace(tries=xp.where(outcome.is_descent, 0, probe.tries + probe.is_taken))
    hessian = hessian + xp.where(probe.is_taken, probe.stiffness, 0.0) * np.eye(plan.flat.size)
    tilt = xp.where(probe.is_taken, -hessian @ probe.aim, 0.0)
    radius = xp.where(probe.is_taken, xp.max(xp.abs(probe.aim)), state.control.radius)

    padding = 0, len(plan.bound_slopes)
    by_row = scales_of(plan, scales, cuts, model.rows.values[: len(cuts)])
    by_row = xp.pad(xp.where(by_row < np.inf, by_row, 0.0), padding)
    elastic = Elastic(xp.pad(cuts.tag + 1, padding) - 1, by_row, price, tilt)
    violation = violation_of(plan, scales, cuts, model.rows.values[: len(cuts)])
    state = state._replace(
        control=state.control._replace(margin=_margin(task, state, model, elastic))
    )
    target = state.control.target
    target = xp.maximum(target, own.price.is_paid * task.tol * price * violation / 2)
    control = state.control._replace(
        radius=radius,
        target=target,
        expected=state.control.expected + _LEAST_EXPECTED * target,
        accuracy=state.control.accuracy * target / state.control.target,
    )
    # The QP's accuracy follows the violation that one step can remove.
    removable = xp.where(own.price.is_paid, control.expected / price, np.inf)
    model = model._replace(violation=xp.minimum(violation, xp.minimum(radius, removable)))
    merit = own.merit._replace(scales=scales, violation=violation)
    is_good = outcome.is_serious & state.started & ~probe.is_taken
    last = _corrected(plan, state, cuts, model, control, hessian, elastic, merit, is_good)

    proposal, merit = last.first, last.merit
    length = xp.minimum(xp.max(xp.abs(proposal.move / state.scaling.units)), radius)
    forecast = proposal.forecast._replace(
        length=xp.minimum(length, state.control.radius),
        force=proposal.forecast.force * model.rate / state.rate,
    )
    proposal = proposal._replace(move=last.move, forecast=forecast, hessian=hessian)
    new_price, is_cramped = next_price(state, model, elastic, proposal, merit)
    proposal = proposal._replace(
        forecast=forecast._replace(is_cramped=is_cramped),
        duals=xp.select(probe.is_taken, guess, proposal.duals),
    )
    is_still = probe.is_taken | (xp.abs(merit.predicted) <= 2 * merit.noise)
    probe = probe._replace(is_wanted=xp.array(False))
    if plan.is_curved:
        probe = xp.update_if(
            is_still & ~outcome.is_descent,
            lambda: aimed(probe, model, proposal.duals.multipliers),
            probe,
        )
    own = Carried(
        merit, xp.select(probe.is_taken, own.price, new_price), probe, is_still, own.has_looked
    )
    return state._replace(proposal=proposal, own=own), model


def _margin(task: Task, state: State, model: Model, elastic: Elastic) -> Array:
    """The QP is accurate to a share of the margin, which must do for the equalities too."""
    steepest = xp.max(xp.where(is_equality(task.plan, elastic.tags), model.rows.norms, 0.0))
    return _MARGIN_SHARE * xp.minimum(
        state.control.margin, task.tol / xp.where(steepest > 0, xp.maximum(steepest, 1.0), 0.0)
    )


def _model(plan: Plan, state: State, cuts: Cuts, price: Array) -> Model:
    center, scaling, size = state.center, state.scaling, plan.flat.size
    multipliers = state.proposal.duals.multipliers
    rows = lowered(
        make_rows(plan, [cuts], center.x, center.fun, scaling), cuts, center.x, scaling.units
    )
    return Model(
        rows=rows,
        restoration=xp.zeros(size),
        cost=xp.zeros(()),
        slope=scaling.slopes(state.slope) if plan.objective_tag is None else xp.zeros(size),
        in_x=curvature_in_x(plan, center.x, cuts, multipliers, scaling),
        of_peaks=curvature_of_peaks(
            center.bends, [multipliers[part.slots] for part in plan.parts], scaling
        ),
        rate=price / _PRICE_IN_RATES,
        violation=xp.zeros(()),
        scaling=scaling,
    )


def _corrected(
    plan: Plan,
    state: State,
    cuts: Cuts,
    model: Model,
    control: Control,
    hessian: Array,
    elastic: Elastic,
    merit: Merit,
    is_good: Array,
) -> _Round:
    """Second-order corrections: solve again, with each row raised by its error at the step."""
    center, rows, count = state.center, model.rows, len(cuts)
    is_tangent = rows.is_constraint[:count] & xp.all(cuts.origin == center.x, axis=1)

    def attempt(old: _Round) -> _Round:
        is_first = old.number == 0
        raised = model._replace(rows=rows._replace(values=rows.values + old.errors))
        z = old.last.move / state.scaling.units
        pull = xp.abs(old.merit.predicted) / (_CORRECTION_LENGTH**2 * (z @ z) + 1 / HUGE)
        pull = xp.where(is_first, 0.0, pull)
        held = elastic._replace(tilt=elastic.tilt - pull * z)
        stiffened = hessian + pull * np.eye(len(z))
        found = solve_elastic(
            plan, raised, control, stiffened, held, old.last.duals, is_good | ~is_first
        )
        x = xp.clip(center.x + found.move, plan.flat.lower, plan.flat.upper)
        linear = (rows.values + rows.slopes @ (found.move / state.scaling.units))[:count]
        values = xp.where(is_tangent, _heights(plan, center, cuts, x), linear)
        left, violation = (violation_of(plan, merit.scales, cuts, v) for v in (linear, values))
        new = penalty_for(state, model, elastic, found, merit, left, control.target)
        new = xp.select(is_first, new, old.merit)
        reduction = center.fun - plan.flat.fun(x) + new.penalty * (merit.violation - violation)
        is_better = is_first | (reduction > old.merit.foreseen)
        loss = new.penalty * (violation - xp.where(is_first, left, 0.0))
        is_spoiled = loss > _TOLERATED * xp.where(state.own.probe.is_wanted, 0.0, new.predicted)
        errors = values - linear
        first = xp.select(is_first, found, old.first)
        return _Round(
            errors=xp.pad(errors, (0, len(rows.values) - count)),
            first=first._replace(iterations=found.iterations + ~is_first * old.first.iterations),
            last=found,
            merit=new._replace(foreseen=xp.where(is_better, reduction, old.merit.foreseen)),
            move=xp.where(is_better, found.move, old.move),
            number=old.number + 1,
            goes_on=is_better
            & is_spoiled
            & (loss > _TOLERATED * new.noise)
            & (xp.max(xp.abs(errors)) < HUGE)
            & (old.number < _CORRECTIONS),
        )

    last = state.proposal
    nothing = xp.zeros(len(rows.values))
    first = _Round(nothing, last, last, merit, last.move, xp.int32(0), xp.array(True))
    return xp.while_loop(lambda old: old.goes_on, attempt, first)


def _heights(plan: Plan, center: Point, cuts: Cuts, x: Array) -> Array:
    """A smooth peak is also followed to where it should be at x."""
    moved = []
    for part, bends in zip(plan.parts, center.bends, strict=True):
        own = center.cuts[part.slots]
        if bends.factors.size:
            peaks = own.peaks(part)
            points = along_tracks(part.family, peaks, bends, bends.factors @ (x - center.x))
            made = make_cuts(plan, part, center.x, peaks._replace(points=points), own.slope)
            own = made.only(peaks.values == 0)
        moved.append(own)
    heights, count = heights_at(plan, join(cuts, *moved), x), plan.new_cuts
    return xp.concatenate([xp.maximum(heights[:count], heights[-count:]), heights[count:-count]])
