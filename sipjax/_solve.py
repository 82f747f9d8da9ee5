"""`solve`: check the input, run a method, and attach derivatives or a proof."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _compile, _progress
from ._derivative import attach_derivatives
from ._methods.exchange import Exchange, Solution, solve_exchange
from ._methods.thesis import solve_thesis
from ._methods.witness import Seeds, solve_until_proved
from ._model.flat import Flat, flatten, input_fault
from ._model.inputs import Floats, PyTree, is_traced
from ._model.problem import Problem
from ._model.result import Result
from ._model.status import Reason, Verdict
from ._settings import Method, Settings

_LONG_RUN_VARIABLES = 100
"""A smaller exchange solve ends before a bar would show, so it is compiled without the callback."""

_open_bars: dict[int, Any] = {}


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
) -> Result:
    """Solve a convex semi-infinite program.

    Args:
        problem: The objective, constraints and bounds.
        x0: A pytree of arrays that fixes the shape of x. It need not be feasible.
        args: Passed on to every function of the problem. New values compile nothing.
        method: "exchange", "barrier", "proximal", or an Exchange, Barrier or Proximal with
            options. Only the exchange method works inside `jit`, `vmap` and `grad`.
        tol: On success, `fun` is within `tol * max(1, |fun|)` of the optimum. The default is
            1e-8 for the exchange method and 1e-4 for the others.
        max_steps: The most steps to take before returning the best point so far.
        certify: Prove the answer feasible by interval arithmetic, and solve again around any
            peak that the search missed.
        progress: Whether to show a bar. None shows one on long runs in a terminal or notebook.

    Returns:
        A Result. A numerical failure is its status; only a mistake in the input raises.
    """
    settings = Settings.of(method, tol, max_steps, certify, progress)
    return solve_flat(*flatten(problem, x0, args), settings)


def solve_flat(flat: Flat, x0: Floats, settings: Settings) -> Result:
    if settings.is_traceable:
        return _exchange(flat, settings, x0, None)[0]
    if not isinstance(settings.method, Exchange):
        _require_values((flat, x0, settings.tol), 'Use method="exchange", which is pure JAX.')
        with jax.core.eval_context():
            run = functools.partial(_thesis, flat, settings)
            return solve_until_proved(flat, x0, run, settings.tol) if settings.certify else run(x0)

    known_flat, known_x0 = lax.stop_gradient((flat, x0))
    _require_values((known_flat, known_x0), "Call sipjax.certify on the result, outside of it.")
    solutions = []

    def run_exchange(start: Floats, seeds: Seeds) -> Result:
        result, solution = _exchange(known_flat, settings, start, seeds)
        solutions.append(solution)
        return result

    with jax.core.eval_context():
        result = solve_until_proved(known_flat, known_x0, run_exchange, settings.tol)
    return _with_derivatives(flat, result, solutions[-1]) if is_traced(flat) else result


def _require_values(tree: PyTree, remedy: str) -> None:
    if is_traced(tree):
        raise TypeError(
            "The barrier and proximal methods and certify=True run Python loops, so they cannot "
            f"be traced by this jax.jit, vmap or grad. {remedy}"
        )


def _thesis(flat: Flat, settings: Settings, x0: Floats, seeds: Seeds | None = None) -> Result:
    method: Any = settings.method
    with _progress.bar(settings.progress, "step") as shown:
        result = solve_thesis(
            flat,
            x0,
            method,
            tol=settings.tol,
            max_steps=settings.max_steps,
            certify=settings.certify,
            report=functools.partial(_progress.show_step, shown),
            seeds=seeds,
        )
    reason, owner = _input_fault(flat, x0)
    if reason == Reason.RUNNING:
        return result
    verdict = Verdict.of(reason, owner, np.zeros(0), result._verdict.point.size)
    return dataclasses.replace(result, _verdict=verdict)


_input_fault = jax.jit(input_fault)


def _exchange(
    flat: Flat, settings: Settings, x0: Floats, seeds: Seeds | None
) -> tuple[Result, Solution | None]:
    run = functools.partial(
        _compiled_exchange,
        flat,
        x0,
        settings.tol,
        seeds,
        options=settings.method,
        max_steps=settings.max_steps or 200 + 20 * min(flat.size, 200),
    )
    is_long = settings.progress or (settings.progress is None and flat.size >= _LONG_RUN_VARIABLES)
    if not (is_long and _compile.is_top_level()):
        return run(None)
    with _progress.bar(settings.progress, "step") as shown:
        if shown is None:
            return run(None)
        _open_bars[id(shown)] = shown
        try:
            return jax.block_until_ready(run(np.int64(id(shown))))
        finally:
            jax.effects_barrier()
            del _open_bars[id(shown)]


@functools.partial(_compile.jit, static_argnames=("options", "max_steps"))
def _compiled_exchange(
    flat: Flat,
    x0: Array,
    tol: Array,
    seeds: Seeds | None,
    bar: Array | None,
    *,
    options: Exchange,
    max_steps: int,
) -> tuple[Result, Solution | None]:
    """Only a certified solve, which has seeds, needs the Solution outside."""
    report = None if bar is None else functools.partial(jax.debug.callback, _show_step, bar)
    known = lax.stop_gradient((flat, x0, tol, seeds))
    result, solution = solve_exchange(*known, options, max_steps, report)
    return _with_derivatives(flat, result, solution), None if seeds is None else solution


def _show_step(bar: Array, *status: Array) -> None:
    _progress.show_step(_open_bars.get(int(bar)), *status)


def _with_derivatives(flat: Flat, result: Result, solution: Any) -> Result:
    x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(result.x)])
    x, fun = attach_derivatives(flat, solution, x, result.fun, jnp.asarray(result.success))
    return dataclasses.replace(result, x=flat.outline.layout.unravel(x), fun=fun)
