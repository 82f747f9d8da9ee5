"""`solve`: check the input, run a method, and attach derivatives or a proof.

Derivatives, proofs and the other methods are imported late, or they would slow every first call.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from . import _progress
from ._methods.confirmation import confirmed
from ._methods.counterpart import either, has_counterpart, solve_counterpart
from ._methods.exchange import Exchange, solve_exchange
from ._methods.exchange.driver import Seeds
from ._methods.local import Local
from ._methods.solution import Solution
from ._model.flat import Flat, flatten, input_fault
from ._model.inputs import Floats, PyTree
from ._model.lifting import lift
from ._model.problem import Problem
from ._model.result import Result
from ._model.status import Reason, Status, Verdict, is_success
from ._oracle import plan_grid
from ._run import is_traced, portable, running, staged, xp
from ._run.jaxprs import is_staging
from ._run.pieces import as_one_call, to_device
from ._run.translate import as_host
from ._settings import Method, Settings

_LONG_STEP = 1e7
"""If a step reads more entries than this, Python takes the steps, at no cost worth counting.
The solve can then show progress, and stop on Ctrl-C, even once its steps are compiled."""


def solve(
    problem: Problem,
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: str | Method = "exchange",
    tol: float | Array | None = None,
    max_steps: int | None = None,
    certify: bool = False,
    progress: bool | None = None,
    compile: bool | None = None,
) -> Result:
    """Solve a semi-infinite program: a convex one, or any other locally.

    Args:
        problem: The objective, constraints and bounds.
        x0: A pytree of arrays that fixes the shape of x. It need not be feasible.
        args: Passed on to every function of the problem.
        method: "exchange", "local", "barrier", "proximal", or an Exchange, Local, Barrier or
            Proximal with options. Only "local" takes a problem that is not convex. The first two
            work inside `jit` and `vmap`.
        tol: On success, `fun` is within `tol * max(1, |fun|)` of the optimum, or for the
            local method `x` is stationary to `tol`. The default is 1e-8, and 1e-4 for the barrier
            and proximal methods.
        max_steps: The most steps to take before returning the best point so far.
        certify: Prove the answer feasible by interval arithmetic, and solve again around any
            peak that the search missed.
        progress: Whether to show a bar. None shows one on long runs in a terminal or notebook.
        compile: False runs on NumPy, and True compiles now. None starts on NumPy, and compiles
            once repeated or long work has made that worthwhile.

    Returns:
        A Result. A numerical failure is its status; only a mistake in the input raises.

    Example:
        >>> import sipjax as sip
        >>> above = sip.ForAll(sip.Interval(0, 1), lambda x, t: t * (1 - t) - x)
        >>> result = sip.solve(sip.Problem(lambda x: x, [above]), 0.0)
        >>> print(f"{result.status} {result.x:.6f}")
        SOLVED 0.250000
    """
    settings = Settings.of(method, tol, max_steps, certify, progress, compile)
    flat, start = flatten(problem, x0, args, for_proof=certify, is_convex=settings.is_convex)
    return solve_flat(flat, start, settings)


def solve_flat(flat: Flat, x0: Floats, settings: Settings) -> Result:
    given = flat, x0, settings.tol
    is_transformed = is_traced(given)
    # Under `grad` alone the values are known, and only the derivatives need JAX.
    known = lax.stop_gradient(given) if is_transformed else given
    is_known = not (is_transformed and is_traced(known))
    if settings.is_traceable and (not is_known or is_staging()):
        if is_staging():
            is_fixed = jax.tree.map(lambda leaf: not is_traced(leaf), flat)
            flat = matrices_for(flat, is_fixed, settings)(flat)
        return _differentiable.jitted(flat, x0, settings.tol, **_static(flat, settings, True))
    if not is_known:
        raise TypeError(
            "The barrier and proximal methods and certify=True run Python loops, so they cannot "
            "be traced by this jax.jit, vmap or loop. "
            + (
                "Call sipjax.certify on the result, outside of it."
                if settings.is_exchange
                else 'Differentiate one solve at a time outside of jit, or use method="exchange".'
            )
        )
    with running(settings.compile), _progress.steps(settings.progress):
        result, solution = _run(*known, settings, is_transformed)
    if is_transformed:
        result = _with_derivatives(flat, known[0], result, solution, settings)
    if may_be_pinched(flat, result, settings):
        return unpinch(flat, result, dataclasses.replace(settings, tol=known[2]))
    return result


def _with_derivatives(
    flat: Flat, known: Flat, result: Result, solution: Solution | None, settings: Settings
) -> Result:
    from ._derivative import active_set_of, minimizer, minimum
    from ._run import eager

    answer = _answer(flat, result, solution, settings.method)
    with running(settings.compile):
        answer = answer._replace(active=active_set_of(known, answer))
    call = functools.partial(eager.call, compile=settings.compile)
    x, fun = call(minimizer, result.x, flat, answer), call(minimum, result.fun, flat, answer)
    return dataclasses.replace(result, x=x, fun=fun)


def matrices_for(flat: Flat, is_fixed: Flat, settings: Settings) -> Callable[[Flat], Flat]:
    from ._oracle.matrices import build_matrices

    options: Any = settings.method
    return build_matrices(flat, is_fixed, options.grid_points)


def solve_member(flat: Flat, x0: Floats, settings: Settings) -> Result:
    """A traceable solve as part of a larger piece, which is not differentiated."""
    return _confirmed_answer(flat, x0, np.asarray(settings.tol), **_static(flat, settings, False))[
        0
    ]


def _confirmed_answer(flat: Flat, x0: Floats, tol: Any, **static: Any) -> tuple[Result, Any]:
    result, solution = _in_turn(flat, x0, tol, **static)
    return confirmed(flat, result), solution


def _in_turn(flat: Flat, x0: Floats, tol: Any, **static: Any) -> tuple[Result, Solution | None]:
    """The cone program's answer if it has one, and else the exchange method's, in one shape."""
    if isinstance(static["options"], Local) or not has_counterpart(flat):
        return _by_exchange(flat, x0, tol, None, **static)
    *found, is_solved = solve_counterpart(
        flat, x0, tol, max_steps=static["max_steps"], keeps_solution=static["keeps_solution"]
    )
    # From a start that is not finite, the exchange method returns without taking a step.
    other = solve_exchange(flat, xp.where(is_solved, np.nan, x0), tol, None, **static)
    return either(is_solved, tuple(found), other)


def _by_exchange(*given: Any, **static: Any) -> tuple[Result, Solution | None]:
    if not isinstance(static["options"], Local):
        return solve_exchange(*given, **static)
    from ._methods.local.driver import solve_local

    return solve_local(*given, **static)


def _static(flat: Flat, settings: Settings, keeps_solution: bool) -> dict[str, Any]:
    max_steps = settings.max_steps or 200 + 20 * min(flat.size, 200)
    return {"options": settings.method, "max_steps": max_steps, "keeps_solution": keeps_solution}


def _run(
    flat: Flat, x0: Floats, tol: Any, settings: Settings, needs_solution: bool
) -> tuple[Result, Solution | None]:
    solution = None

    def attempt(start: Floats, settings: Settings, seeds: Seeds) -> Result:
        nonlocal solution
        if not isinstance(settings.method, Exchange | Local):
            result, solution = _thesis(flat, start, float(tol), seeds, settings, needs_solution)
            return confirmed(flat, result)
        given = flat, start, np.asarray(tol, float), seeds if any(seeds or ()) else None
        static = _static(flat, settings, needs_solution)
        if settings.is_convex and has_counterpart(flat):
            result, solution, is_solved = solve_counterpart(
                *given[:3], max_steps=static["max_steps"], keeps_solution=needs_solution
            )
            if is_solved:
                return result
        if settings.progress or is_long(flat, settings.method):
            with as_one_call():
                result, solution = _by_exchange(*jax.tree.map(as_host, given), **static)
        else:
            result, solution = _whole.as_it_comes(*given, **static)
        return confirmed(flat, result)

    def run(start: Floats, seeds: Seeds = None) -> Result:
        solve_from = functools.partial(attempt, seeds=seeds)
        result = solve_from(start, settings)
        if needs_phase_one(result, settings):
            return settle(flat, start, result, dataclasses.replace(settings, tol=tol), solve_from)
        return result

    if not settings.certify:
        return to_device(run(x0)), solution
    from ._methods.witness import solve_until_proved

    result = solve_until_proved(flat, x0, run, tol)
    arrays = to_device(dataclasses.replace(result, certificate=None))
    return dataclasses.replace(arrays, certificate=result.certificate), solution


def needs_phase_one(result: Result, settings: Settings) -> Any:
    """For each member of a batch."""
    is_stalled = np.asarray(result._verdict.reason) == Reason.NO_FEASIBLE_POINT
    return is_stalled & isinstance(settings.method, Exchange)


def settle(
    flat: Flat,
    x0: Floats,
    stalled: Result,
    settings: Settings,
    solve_from: Callable[[Floats, Settings], Result],
) -> Result:
    from ._methods.feasibility import after_phase_one

    def again(start: Floats, max_steps: int) -> Result:
        return solve_from(start, dataclasses.replace(settings, max_steps=max_steps))

    options: Any = settings.method
    return after_phase_one(flat, x0, stalled, float(settings.tol), options, again)


def may_be_pinched(flat: Flat, result: Result, settings: Settings) -> Any:
    """For each member of a batch. A pinch may spoil even a success's derivatives."""
    if not isinstance(settings.method, Exchange) or flat.outline.has_pinches_stated:
        return False
    reason = np.asarray(result._verdict.reason)
    is_suspect = (reason // 10 == Status.STALLED) | (reason == Reason.SOLVED_WITHOUT_MULTIPLIERS)
    if is_traced(flat):
        is_suspect |= reason == Reason.SOLVED_WITHOUT_INTERIOR
        is_suspect |= flat.has_equalities & (reason == Reason.SOLVED)
    return is_suspect


def unpinch(flat: Flat, first: Result, settings: Settings) -> Result:
    """On NumPy, since one use would not pay for compiling."""
    from ._methods.pinches import with_pinches_stated

    def again(stated: Flat, x0: Floats, max_steps: int) -> Result:
        once = dataclasses.replace(settings, max_steps=max_steps, compile=False)
        return solve_flat(stated, x0, once)

    return with_pinches_stated(flat, first, again)


def is_long(flat: Flat, options: Exchange | Local) -> bool:
    entries = flat.size**3 + flat.objective.program.cost * flat.size**2
    for family in flat.families:
        grid = plan_grid(family, flat.size, options.grid_points)
        entries += len(family.owners) * family.program.cost * grid.effort
    return entries > _LONG_STEP


_whole = portable(_by_exchange)


@staged
def _differentiable(flat: Flat, x0: Array, tol: Array, **static: Any) -> Result:
    from ._derivative import minimizer, minimum

    run = xp.taking_turns(functools.partial(_confirmed_answer, **static))
    result, solution = run(*lax.stop_gradient((flat, x0, tol)))
    answer = _answer(flat, result, solution, static["options"])
    x, fun = minimizer(result.x, flat, answer), minimum(result.fun, flat, answer)
    return dataclasses.replace(result, x=x, fun=fun)


def _answer(flat: Flat, result: Result, solution: Any, method: Method) -> Any:
    from ._derivative import Answer
    from ._methods.local.branches import smoothed

    reason = result._verdict.reason if is_traced(result) else np.asarray(result._verdict.reason)
    restate: Any = lift if solution.x.size > flat.size else _unchanged
    restate = jax.tree_util.Partial(smoothed if isinstance(method, Local) else restate)
    return Answer(solution, is_success(reason // 10), restate)


def _unchanged(flat: Flat) -> Flat:
    return flat


def _thesis(
    flat: Flat,
    x0: Floats,
    tol: float,
    seeds: Any,
    settings: Settings,
    needs_solution: bool,
) -> tuple[Result, Solution | None]:
    from ._methods.thesis.driver import solve_thesis

    method: Any = settings.method
    flat, x0 = jax.tree.map(as_host, (flat, x0))
    result, solution = solve_thesis(
        flat,
        x0,
        method,
        tol=tol,
        max_steps=settings.max_steps,
        certify=settings.certify,
        report=_progress.show_step,
        seeds=seeds,
        needs_solution=needs_solution,
    )
    reason, owner = input_fault(flat, x0)
    if reason == Reason.RUNNING:
        return result, solution
    verdict = Verdict.of(reason, owner, np.zeros(0), result._verdict.point.size)
    return dataclasses.replace(result, _verdict=verdict), solution
