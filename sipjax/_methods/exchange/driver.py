"""Run the exchange method on a flat problem, and turn its last state into a Result."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ... import _progress
from ..._model.contacts import Contacts, Touches
from ..._model.flat import Flat, input_fault
from ..._model.lifting import lift, lift_point
from ..._model.result import History, Result, Stats
from ..._model.status import Reason, Verdict
from ..._oracle import Peaks, search
from ..._run import portable, xp
from ..._run.namespace import is_on_jax
from ..solution import Solution
from .cuts import EMPTY, Site, make_cuts
from .options import Exchange
from .plan import Plan
from .pool import firmest
from .rows import KeptRows
from .scaling import make_scaling
from .solution import read_solution, whitening
from .state import Rules, State, Task, first_state
from .step import advance, conclude, propose
from .trial import judge
from .verdict import reach_verdict

Seeds = Sequence[Peaks | None] | None


def _restate(flat: Flat, x0: Array) -> tuple[Flat, Array]:
    lifted = lift(flat)
    return lifted, lift_point(lifted, x0)


def _begin(task: Task, state: State) -> State:
    return state._replace(kept=KeptRows.none(task.plan) if task.plan.keeps_rows else None)


def _report(
    flat: Flat, task: Task, state: State, refused: Array
) -> tuple[Solution, list[Touches], Verdict, Array]:
    """The last entry says whether the lower bound stands."""
    return *read_solution(task.plan, state), *reach_verdict(task, state, refused)


CONVEX = Rules(
    restate=_restate,
    begin=_begin,
    judge=judge,
    renew=lambda task, old, center, leaving: (old.pool, leaving),  # A cut holds at every x.
    scale=make_scaling,
    propose=propose,
    conclude=conclude,
    report=_report,
)


def solve_exchange(
    flat: Flat,
    x0: Array,
    tol: Array,
    seeds: Seeds,
    options: Exchange,
    max_steps: int,
    keeps_solution: bool,
    rules: Rules = CONVEX,
) -> tuple[Result, Solution | None]:
    """`seeds` are points, for each family, that every search starts from beside its grid."""
    given = flat, x0, tol, seeds

    def step(old: State) -> State:
        state = _step(given, old, options=options, rules=rules)
        if not is_on_jax():
            fun = state.center.fun
            _progress.show_step(state.steps, fun, xp.abs(state.proposal.forecast.change))
        return state

    last = xp.while_loop(
        lambda state: state.reason == Reason.RUNNING,
        step,
        _start(given, options=options, rules=rules, max_steps=max_steps),
    )._replace(kept=None)
    return _finish(given, last, options=options, rules=rules, keeps_solution=keeps_solution)


def _task(given: tuple[Flat, Array, Array, Seeds], options: Exchange, rules: Rules) -> Task:
    flat, x0, tol, seeds = given
    restated, start = rules.restate(flat, xp.clip(x0, flat.lower, flat.upper))
    plan = Plan.of(restated, options)
    seeds = [*(seeds or ()), *[None] * len(plan.parts)][: len(plan.parts)]
    return Task(plan, start, tol, seeds, rules)


@portable
def _start(given: Any, *, options: Exchange, rules: Rules, max_steps: int) -> State:
    task = _task(given, options, rules)
    return rules.begin(task, first_state(task, max_steps, input_fault(*given[:2])[0]))


@portable
def _step(given: Any, state: State, *, options: Exchange, rules: Rules) -> State:
    new = advance(_task(given, options, rules), state)
    return jax.tree.map(lambda a, b: xp.asarray(a, b.dtype), new, state)


@portable
def _finish(
    given: Any, state: State, *, options: Exchange, rules: Rules, keeps_solution: bool
) -> tuple[Result, Solution | None]:
    flat, task = given[0], _task(given, options, rules)
    plan, best = task.plan, state.best
    pool, duals = firmest(plan, state.pool, state.proposal.duals)
    state = state._replace(pool=pool, proposal=state.proposal._replace(duals=duals))
    refused = input_fault(*given[:2])[1]
    x, fun, violation = best.x[: flat.size], best.fun, best.violation
    if plan.flat.size > flat.size:
        # A variable that stands for a term may lie above it, and its rows are no user's constraint.
        fun, (violation, site) = flat.fun(x), _tightest_as_written(flat, task, x)
        site = xp.select(state.reason == Reason.ROUNDING, best.site, site)
        state = state._replace(best=best._replace(site=site))
    solution, touches, verdict, may_bound = rules.report(flat, task, state, refused)
    result = Result(
        x=flat.outline.layout.unravel(x),
        fun=fun,
        max_violation=violation,
        lower_bound=xp.where(may_bound, xp.minimum(state.progress.lower, fun), -np.inf),
        history=History(state.steps, state.history[:, 0], state.history[:, 1]),
        stats=Stats(state.steps, state.qps, state.qp_iterations, state.steps),
        _verdict=verdict,
        _contacts=Contacts.of(flat, touches[: len(flat.families)], solution.equality_multipliers),
        _labels=flat.outline.labels,
    )
    return result, solution._replace(whitening=whitening(plan, state)) if keeps_solution else None


def _tightest_as_written(flat: Flat, task: Task, x: Array) -> tuple[Array, Site]:
    plan = task.plan
    height, site = xp.array(-np.inf), Site(xp.array(EMPTY, float), xp.zeros(plan.width))
    for family, part, seed in zip(flat.families, plan.parts, task.seeds, strict=False):
        peaks = search(family, x, part.grid, fine=True, seeds=seed)
        top = Peaks._make(field[xp.argmax(peaks.values)[None]] for field in peaks)
        cut = make_cuts(plan, part, xp.zeros(plan.flat.size), top, xp.zeros((1, plan.flat.size)))
        site = xp.select(cut.value[0] > height, Site(cut.tag[0], cut.point[0]), site)
        height = xp.maximum(height, cut.value[0])
    return height, site
