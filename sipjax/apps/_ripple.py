"""Minimize a largest error to a relative accuracy, however small it turns out to be."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import sipjax as sip

from .._run import evaluate
from ._checks import is_known, solved

RELATIVE_TOL = 1e-8
"""The default accuracy of an error, as a share of itself."""
ROUNDING = 4e-14
"""An error cannot be known more finely than this share of the terms that cancel in it."""
_ROUGH_TOL = 1e-6
"""For the first solve, unless `least` shows how fine a gap can ever be needed."""
_USABLE = sip.Status.SOLVED, sip.Status.STALLED, sip.Status.MAX_STEPS
"""A solve that was asked for more than rounding allows ends in either of the last two."""


def minimize_ripple(
    constraints: list[sip.ForAll],
    size: int,
    term_size: Callable[[Array, Array], Any],
    least: Any = None,
    *,
    advice: str,
    start: Any = None,
    sample: Callable[[], Any] | None = None,
    tol: Any = RELATIVE_TOL,
    **options: Any,
) -> sip.Result:
    """x is `size` coefficients and then the error bound, which `constraints` keep above the error.

    `solve` takes `tol` as absolute below one, so a second solve may follow once the error's size is
    known. `term_size(coefficients, active points)` is the sum of the magnitudes that make up the
    error. An error of `least` is good enough. `start` holds coefficients, `sample()` gives
    points all over the domain, and `options` go to `solve`.
    """
    lower = None if least is None else [None] * size + [least]
    problem = sip.Problem(lambda x: x[-1], constraints, bounds=(lower, None))
    x0 = (
        np.zeros(size + 1) if start is None else (np if is_known(start) else jnp).append(start, 0.0)
    )
    finest = 0.0 if least is None else lax.stop_gradient(least) / 100
    first_tol = min(float(finest), _ROUGH_TOL) if is_known(finest) and finest else _ROUGH_TOL
    first = sip.solve(problem, x0, tol=first_tol, **options)
    rough = lax.stop_gradient(first)
    if is_known(rough.status) and rough.status not in _USABLE:
        return solved(rough, advice)
    is_solved = is_known(rough, finest) and rough.status == sip.Status.SOLVED
    # This spares the trace of `final_tol`, which is never less.
    if is_solved and first_tol * max(1.0, float(rough.fun)) <= float(finest):
        return first

    def final_tol(x: Array, fun: Array, lower_bound: Array, points: Array) -> Array:
        floor = ROUNDING * lax.stop_gradient(term_size(x[:-1], points)) + finest
        accuracy = jnp.fmax(jnp.fmax(tol * lower_bound, floor), 1e-300)
        return accuracy / jnp.fmax(1.0, fun)

    found = rough.x, rough.fun, rough.lower_bound, rough.active[0].points
    needed = evaluate(final_tol, *found)
    if is_solved and is_known(needed) and first_tol <= float(needed):
        return first
    final = sip.solve(problem, rough.x, tol=needed, **options)
    if sample is not None and is_known(final) and not final.success:
        # Under a huge weight, rounding can break the bound at a point that is not active.
        loosest = evaluate(final_tol, final.x, final.fun, final.lower_bound, sample())
        if np.isfinite(loosest):
            final = sip.solve(problem, final.x, tol=max(needed, loosest), **options)
    return solved(final, advice)
