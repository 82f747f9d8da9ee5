"""Step 6: stop at a stationary point, of the problem or of its violation."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._model.status import Reason
from ..._qp.interface import HUGE
from ..._run import xp
from ..exchange.cuts import EMPTY, EPS, ROUNDING, Site, join
from ..exchange.model import Model
from ..exchange.state import State, Task
from ..exchange.stopping import Best, Standing, better, decide, is_due, standing, track
from .equalities import is_equality
from .opposite import opposite_point
from .price import size_of

_PATIENCE = 3
"""After this many idle steps, the slope that is left need only meet `_ROOT_SHARE`."""

_ROOT_SHARE = 1e-2
"""Of the root of `tol`. A peak or a minimum found to `tol` in height has slopes of that order."""

_NEAR = 1e3
"""In targets: with less than this left to gain, Newton's next point is likely the last."""


class _Finding(NamedTuple):
    """Whether the center is stationary, for the problem or for its violation.

    If it `crosses`, there is a better point to try at `across`.
    """

    is_stationary: Array
    is_least: Array
    across: Array
    crosses: Array


def conclude(task: Task, state: State, model: Model, is_descent: Array) -> State:
    center, own, tol, no = state.center, state.own, task.tol, xp.array(False)
    merit, here = own.merit, _standing(task, state, model)
    is_examined = own.is_still & ~own.probe.is_taken & ~own.probe.is_wanted
    found = xp.update_if(
        is_examined & center.is_verified,
        lambda: _examine(task, state, model, here),
        _Finding(no, no, center.x, no),
    )
    # A least violation is no answer where a feasible point is known, so the way goes back to it.
    returns = found.is_least & (state.best.error == 0)
    is_solved, is_infeasible = found.is_stationary & ~found.crosses, found.is_least & ~returns

    last, reduction = state.progress, xp.abs(merit.predicted)
    progress = track(
        last, reduction, merit.noise, last.lower, is_descent, reduction <= _NEAR * merit.noise
    )
    progress = progress._replace(
        idle_steps=xp.where(own.probe.is_taken, last.idle_steps, progress.idle_steps)
    )
    forecast = state.proposal.forecast._replace(is_contradictory=is_infeasible)
    # A scaled violation is at most one, however far off x is, so only a tiny one is a distance.
    distance = xp.where(is_infeasible | (merit.violation > np.sqrt(EPS)), np.inf, merit.violation)
    reason = _local(decide(center, here, forecast, progress, is_solved, distance, tol))

    best = Best.of(center, here)
    is_final = is_solved | is_infeasible | (reason == Reason.UNBOUNDED)
    record = xp.stack([center.fun, here.violation])[None]
    state = state._replace(
        control=state.control._replace(is_lagging=is_examined & (last.idle_steps >= _PATIENCE)),
        memory=xp.concatenate([xp.stack([center.fun, merit.violation])[None], state.memory[1:]]),
        progress=progress,
        best=xp.select(is_final | better(best, state.best), best, state.best),
        reason=reason,
        history=xp.with_window(xp.array(state.history), state.steps, record, 0),
        own=own._replace(has_looked=own.has_looked | found.is_stationary),
    )
    return _jump(
        task, state, returns | found.crosses, xp.where(returns, state.best.x, found.across)
    )


def _examine(task: Task, state: State, model: Model, here: Standing) -> _Finding:
    plan, center, own, tol = task.plan, state.center, state.own, task.tol
    residual, is_idle = _residual(state, model), state.progress.idle_steps >= _PATIENCE
    allowed = xp.where(is_idle, xp.maximum(tol, _ROOT_SHARE * xp.sqrt(tol)), tol)
    forecast = state.proposal.forecast._replace(is_settled=residual <= allowed * size_of(state))
    is_ready = is_due(center, here, forecast, state.control, state.progress, tol)[1]
    is_stationary = is_ready & forecast.is_settled
    is_level = residual <= xp.sqrt(tol) * own.merit.penalty * own.merit.violation
    opposite = center.x, xp.array(False)
    if plan.objective_tag is not None and plan.parts[-1].is_curved:
        opposite = xp.update_if(
            is_stationary & ~own.has_looked, lambda: opposite_point(task, state), opposite
        )
    return _Finding(is_stationary, own.price.is_highest & is_level & (here.error > tol), *opposite)


def _jump(task: Task, state: State, jumps: Array, x: Array) -> State:
    """Make x the next trial point. It is judged as a probe that must be feasible."""
    own, proposal = state.own, state.proposal
    penalty = own.merit.penalty / xp.where(jumps, xp.sqrt(task.tol), 1.0)
    own = own._replace(
        merit=own.merit._replace(penalty=penalty),
        probe=own.probe._replace(is_taken=own.probe.is_taken | jumps),
    )
    move = xp.where(jumps, x - state.center.x, proposal.move)
    return state._replace(proposal=proposal._replace(move=move), own=own)


def _standing(task: Task, state: State, model: Model) -> Standing:
    """Every cut is now a value of g at the center, so one that the search missed counts too."""
    plan, center, rows = task.plan, state.center, model.rows
    cuts = join(center.cuts, state.pool)
    values, norms, noise = (field[: len(cuts)] for field in (rows.values, rows.norms, rows.noise))
    is_side = is_equality(plan, cuts.tag)
    peaks = center._replace(cuts=center.cuts.only(~is_side[: plan.new_cuts]))
    here = standing(plan, peaks, state.scaling, task.tol)

    is_used = (cuts.tag != EMPTY) & ~plan.is_objective(cuts.tag)
    heights = xp.where(is_used & ~is_side, values, -np.inf)
    violation = xp.maximum(here.violation, xp.max(heights))
    allowed = task.tol * xp.minimum(1.0, norms) + center.x.size * noise
    is_off = is_side & (values > xp.maximum(allowed, task.tol**2))
    errors = xp.where(is_off, values, heights)
    worst, is_on = xp.argmax(errors), ~xp.any(is_off)
    return here._replace(
        violation=violation,
        error=xp.maximum(errors[worst], 0.0),
        is_strict=here.is_strict & is_on & (violation <= 0),
        is_on_equalities=is_on,
        site=xp.select(errors[worst] > 0, Site(cuts.tag[worst], cuts.point[worst]), here.site),
    )


def _residual(state: State, model: Model) -> Array:
    """The slope of the Lagrangian beyond its rounding error, over a unit or the size of x."""
    multipliers, units = state.proposal.duals.multipliers, state.scaling.units
    slope = model.slope + model.rows.combined(multipliers)
    place = xp.abs(state.center.x) / units
    noise = ROUNDING * (xp.abs(model.in_x) @ place + multipliers @ xp.abs(model.rows.slopes))
    # The points of t may lie a little beside their peaks.
    slid = slope + model.of_peaks @ (state.proposal.move / units) @ model.of_peaks
    slopes = xp.stack([slope, slid])
    # An interior method's multipliers are rough. Least squares changes each by less than its size.
    pulls = xp.where(model.rows.is_constraint, multipliers, 0.0)[:, None] * model.rows.slopes
    gram = pulls.T @ pulls
    damping = slope @ slope + len(slope) * ROUNDING * xp.trace(gram) + 1 / HUGE
    changes = -pulls @ xp.solve(gram + damping * np.eye(len(slope)), slopes.T)
    slopes = slopes + xp.clip(changes, -1.0, 1.0).T @ pulls
    left = xp.maximum(xp.abs(slopes) - noise, 0.0) * xp.maximum(place, 1.0)
    return xp.min(xp.linalg.norm(left, axis=1))


def _local(reason: Array) -> Array:
    """The same outcome, with no claim beyond the neighbourhood."""
    for claim, local in [
        (Reason.SOLVED, Reason.LOCALLY_SOLVED),
        (Reason.SOLVED_WITHOUT_INTERIOR, Reason.LOCALLY_SOLVED_WITHOUT_INTERIOR),
        (Reason.INFEASIBLE, Reason.LOCALLY_INFEASIBLE),
    ]:
        reason = xp.where(reason == claim, int(local), reason)
    return reason
