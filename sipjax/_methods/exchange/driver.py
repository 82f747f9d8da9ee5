"""Run the exchange method on a flat problem, and turn its last state into a Result."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from ..._model.contacts import Contacts
from ..._model.flat import Flat, input_fault
from ..._model.result import History, Result, Stats
from ..._model.status import Reason
from ..._oracle import Peaks
from .loop import iterate
from .options import Exchange
from .plan import Plan
from .solution import Solution, read_solution
from .state import State
from .verdict import reach_verdict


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
    solution, touches = read_solution(plan, state)
    verdict = reach_verdict(plan, state, refused)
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
