"""Run the exchange method on a flat problem, and turn its last state into a Result."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from ... import _progress
from ..._model.contacts import Contacts
from ..._model.flat import Flat, input_fault
from ..._model.result import History, Result, Stats
from ..._model.status import Reason
from ..._oracle import Peaks
from ..._run import portable, xp
from ..._run.namespace import is_on_jax
from ..solution import Solution
from .cuts import first_cuts
from .loop import advance
from .options import Exchange
from .plan import Plan
from .solution import read_solution
from .state import State, Task, first_state
from .verdict import reach_verdict

Seeds = Sequence[Peaks | None] | None


def _task(flat: Flat, x0: Array, tol: Array, seeds: Seeds, options: Exchange, samples: Any) -> Task:
    plan, start = Plan.of(flat, options), xp.clip(x0, flat.lower, flat.upper)
    seeds = [*(seeds or ()), *[None] * len(plan.parts)][: len(plan.parts)]
    return Task(plan, start, tol, first_cuts(plan, start) if samples is None else samples, seeds)


@portable
def _start(*given: Any, options: Exchange, max_steps: int) -> tuple[Any, State]:
    task = _task(*given, options, None)
    return task.samples, first_state(task, max_steps, input_fault(*given[:2])[0])


@portable
def _step(given: tuple, samples: Any, state: State, *, options: Exchange) -> State:
    new = advance(_task(*given, options, samples), state)
    return jax.tree.map(lambda a, b: xp.asarray(a, b.dtype), new, state)


def solve_exchange(
    flat: Flat,
    x0: Array,
    tol: Array,
    seeds: Seeds,
    options: Exchange,
    max_steps: int,
) -> tuple[Result, Solution]:
    """`seeds` are points, for each family, that every search starts from beside its grid."""
    given = flat, x0, tol, seeds
    samples, first = _start(*given, options=options, max_steps=max_steps)

    def step(old: State) -> State:
        state = _step(given, samples, old, options=options)
        if not is_on_jax():
            _progress.show_step(
                state.steps, state.center.fun, state.center.fun - state.progress.lower
            )
        return state

    last = xp.while_loop(lambda state: state.reason == Reason.RUNNING, step, first)
    return _finish(flat, x0, last, options=options)


@portable
def _finish(flat: Flat, x0: Array, state: State, *, options: Exchange) -> tuple[Result, Solution]:
    plan, refused = Plan.of(flat, options), input_fault(flat, x0)[1]
    solution, touches = read_solution(plan, state)
    verdict = reach_verdict(plan, state, refused)
    has_bound = (verdict.reason < Reason.INFEASIBLE) | (
        (verdict.reason >= Reason.ROUNDING) & (state.progress.lower_rate < 1e-3)
    )
    result = Result(
        x=flat.outline.layout.unravel(state.best.x),
        fun=state.best.fun,
        max_violation=state.best.violation,
        lower_bound=xp.where(has_bound, xp.minimum(state.progress.lower, state.best.fun), -xp.inf),
        history=History(state.steps, state.history[:, 0], state.history[:, 1]),
        stats=Stats(state.steps, state.steps, state.qp_iterations, state.steps),
        _verdict=verdict,
        _contacts=Contacts.of(flat, touches, solution.equality_multipliers),
        _labels=flat.outline.labels,
    )
    return result, solution
