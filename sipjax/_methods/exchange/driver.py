"""Run the exchange method on a flat problem, and turn its last state into a Result."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ... import _progress
from ..._model.contacts import Contacts
from ..._model.flat import Flat, input_fault
from ..._model.lifting import lift, lift_point
from ..._model.result import History, Result, Stats
from ..._model.status import Reason
from ..._oracle import Peaks, search
from ..._run import portable, xp
from ..._run.namespace import is_on_jax
from ..solution import Solution
from .options import Exchange
from .plan import Plan
from .solution import read_solution
from .state import State, Task, first_state
from .step import advance
from .verdict import reach_verdict

Seeds = Sequence[Peaks | None] | None


def solve_exchange(
    flat: Flat, x0: Array, tol: Array, seeds: Seeds, options: Exchange, max_steps: int
) -> tuple[Result, Solution]:
    """`seeds` are points, for each family, that every search starts from beside its grid."""
    given = flat, x0, tol, seeds

    def step(old: State) -> State:
        state = _step(given, old, options=options)
        if not is_on_jax():
            fun = state.center.fun
            _progress.show_step(state.steps, fun, xp.abs(state.proposal.forecast.change))
        return state

    first = _start(given, options=options, max_steps=max_steps)
    last = xp.while_loop(lambda state: state.reason == Reason.RUNNING, step, first)
    return _finish(given, last, options=options)


def _task(given: tuple[Flat, Array, Array, Seeds], options: Exchange) -> Task:
    flat, x0, tol, seeds = given
    plan = Plan.of(lift(flat), options)
    start = lift_point(plan.flat, xp.clip(x0, flat.lower, flat.upper))
    return Task(plan, start, tol, [*(seeds or ()), *[None] * len(plan.parts)][: len(plan.parts)])


@portable
def _start(given: Any, *, options: Exchange, max_steps: int) -> State:
    return first_state(_task(given, options), max_steps, input_fault(*given[:2])[0])


@portable
def _step(given: Any, state: State, *, options: Exchange) -> State:
    new = advance(_task(given, options), state)
    return jax.tree.map(lambda a, b: xp.asarray(a, b.dtype), new, state)


@portable
def _finish(given: Any, state: State, *, options: Exchange) -> tuple[Result, Solution]:
    flat, task = given[0], _task(given, options)
    plan, best = task.plan, state.best
    solution, touches = read_solution(plan, state)
    verdict, may_bound = reach_verdict(plan, state, input_fault(*given[:2])[1])
    x, fun, violation = best.x[: flat.size], best.fun, best.violation
    if plan.flat is not flat:
        # A variable that stands for a term may lie above it.
        fun, violation = flat.fun(x), xp.array(-np.inf)
        for family, part, seed in zip(flat.families, plan.parts, task.seeds, strict=False):
            peaks = search(family, x, part.grid, fine=True, seeds=seed)
            violation = xp.maximum(violation, xp.max(peaks.values))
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
    return result, solution
