"""Steps 4 and 5: model the problem at the center, and find a step."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._qp.interface import HUGE
from ..._run import xp
from ..exchange.control import Outcome
from ..exchange.cuts import EMPTY, Cuts, join
from ..exchange.model import Model, roots_of_peaks
from ..exchange.plan import Plan
from ..exchange.rows import make_rows
from ..exchange.state import State, Task
from .correction import mended_step
from .curvature import convexified, curvature_in_x
from .elastic import Elastic
from .equalities import is_equality
from .merit import Merit, function_scales, scales_of, violation_of
from .price import Price, first_price, next_price, size_of
from .renewal import lowered
from .saddle import Probe, aimed, drawn_to, no_probe

_MARGIN_SHARE = 0.1
"""Of the convex method's. No lower bound says how near the optimum is, so less is given away."""

_LEAST_EXPECTED = 100.0
"""In targets. An interior method that starts closer than this stops before it has multipliers."""

_PRICE_IN_RATES = 100.0
"""The least price of a violation. The QP's objective is scaled so that it is also the most."""


class Carried(NamedTuple):
    """What the local method adds to the state.

    `is_still` says that no step promises anything, and `has_looked` that the opposite point has
    been considered.
    """

    merit: Merit
    price: Price
    probe: Probe
    is_still: Array
    has_looked: Array


def begin(task: Task, state: State) -> State:
    no, functions = xp.array(False), task.plan.functions
    numbers = dict.fromkeys(Merit._fields, xp.zeros(())) | {"scales": xp.zeros(functions)}
    own = Carried(Merit(**numbers), first_price(), no_probe(task.x0.size), no, no)
    return state._replace(own=own)


def propose(task: Task, state: State, outcome: Outcome) -> tuple[State, Model]:
    plan, own, cuts = task.plan, state.own, join(state.center.cuts, state.pool)
    elastic, merit = _subproblem(task, state, cuts)
    model, control = elastic.model, state.control._replace(margin=elastic.control.margin)

    is_probe = own.probe.is_wanted & ~outcome.is_descent
    tries = xp.where(outcome.is_descent, 0, own.probe.tries + is_probe)
    probe = own.probe._replace(tries=tries, is_wanted=xp.array(False), is_taken=is_probe)
    is_good = outcome.is_serious & state.started & ~is_probe
    found = mended_step(plan, state, cuts, drawn_to(probe, elastic), merit, is_probe, is_good)
    step, merit = found.first, found.merit

    # A step that had to be shortened shows how far the model holds.
    length = found.share * xp.max(xp.abs(step.move / state.scaling.units))
    control = control._replace(radius=xp.where(found.share < 1, length, control.radius))
    forecast = step.forecast._replace(
        length=xp.minimum(length, control.radius),
        force=step.forecast.force * model.rate / state.rate,
    )
    price, is_cramped = next_price(state, elastic, step._replace(forecast=forecast), merit)
    step = step._replace(
        move=found.step,
        duals=xp.select(is_probe, state.proposal.duals, step.duals),
        forecast=forecast._replace(is_cramped=is_cramped),
        hessian=elastic.hessian,
    )
    is_still = is_probe | (xp.abs(merit.predicted) <= 2 * merit.noise)
    if plan.is_curved:
        probe = xp.update_if(is_still, lambda: aimed(probe, model, step.duals.multipliers), probe)
    own = own._replace(
        merit=merit._replace(predicted=found.share * merit.predicted),
        price=xp.select(is_probe, own.price, price),
        probe=probe,
        is_still=is_still,
    )
    return state._replace(control=control, proposal=step, own=own), model


def _subproblem(task: Task, state: State, cuts: Cuts) -> tuple[Elastic, Merit]:
    """And the merit as far as it is known before the step."""
    plan, control, last, guess = task.plan, state.control, state.own.price, state.proposal.duals
    price = xp.maximum(last.value, _PRICE_IN_RATES * size_of(state))
    model = _model(plan, state, cuts, price / _PRICE_IN_RATES)
    rows, bounds = model.rows, len(plan.bound_slopes)
    forces = xp.where(guess.firmness > 1, guess.multipliers * rows.norms, 0.0)
    scales = function_scales(plan, cuts.tag, rows, forces / state.rate, last.is_restoring)
    violation = violation_of(plan, scales, cuts, rows.values[: len(cuts)])
    by_row = scales_of(plan, scales, cuts, rows.values[: len(cuts)])
    by_row = xp.pad(xp.where(by_row < np.inf, by_row, 0.0), (0, bounds))
    tags = xp.concatenate([cuts.tag, np.full(bounds, EMPTY)])
    # While a violation is left, the active cuts fall together, and only their differences are held.
    weights = xp.where((by_row > 0) & (forces > 0), guess.multipliers, 0.0)
    common = rows.combined(weights) / (weights @ by_row + 1 / HUGE)
    held = rows.with_slopes(rows.slopes - last.is_paid * by_row[:, None] * common)

    # The QP is accurate to a share of the margin, which must do for the equalities too.
    steepest = xp.max(xp.where(is_equality(plan, tags), xp.maximum(rows.norms, 1.0), 0.0))
    # While the price is paid, it is the violation that must be found to tol.
    target = xp.maximum(control.target, last.is_paid * task.tol * price * violation / 2)
    removable = xp.where(last.is_paid, control.expected / price, np.inf)
    elastic = Elastic(
        model=model._replace(
            violation=xp.minimum(violation, xp.minimum(control.radius, removable))
        ),
        control=control._replace(
            margin=_MARGIN_SHARE * xp.minimum(control.margin, task.tol / steepest),
            target=target,
            expected=control.expected + _LEAST_EXPECTED * target,
            accuracy=control.accuracy * target / control.target,
        ),
        hessian=convexified(model.hessian, held, forces),
        tilt=xp.zeros(plan.flat.size),
        tags=tags,
        scales=by_row,
        # An equality has no room for a margin. A bound's only keeps x from a pole, as of log(x).
        is_exact=is_equality(plan, tags) | (last.was_cramped & plan.bound_rows),
        price=price,
    )
    return elastic, state.own.merit._replace(scales=scales, violation=violation)


def _model(plan: Plan, state: State, cuts: Cuts, rate: Array) -> Model:
    center, scaling, size = state.center, state.scaling, plan.flat.size
    multipliers = state.proposal.duals.multipliers
    rows = make_rows(plan, [cuts], center.x, center.fun, scaling)
    on_peaks = [multipliers[part.slots] for part in plan.parts]
    return Model(
        rows=lowered(rows, cuts, center.x, scaling.units),
        restoration=xp.zeros(size),
        cost=xp.zeros(()),
        slope=scaling.slopes(state.slope) if plan.objective_tag is None else xp.zeros(size),
        in_x=curvature_in_x(plan, center.x, cuts, multipliers, scaling),
        of_peaks=roots_of_peaks(center.bends, on_peaks, scaling),
        rate=rate,
        violation=xp.zeros(()),
        scaling=scaling,
    )
