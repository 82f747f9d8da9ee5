"""Minimize a largest error to a relative accuracy, however small it turns out to be."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import sipjax as sip

from .._run import evaluate
from ._checks import is_known, solved

_RELATIVE_TOL = 1e-8
_ROUNDING = 4e-14
"""An error cannot be known more finely than this share of the terms that cancel in it."""


def minimize_ripple(
    constraints: list[sip.ForAll],
    size: int,
    term_size: Callable[[Array, Array], Any],
    least: Any = None,
) -> sip.Result:
    """x is `size` coefficients and then the error bound, which `constraints` keep above the error.

    `solve` takes `tol` as absolute below one, so a rough solve comes first, to find the error's
    size. `term_size(coefficients, active points)` is the sum of the magnitudes that make up the
    error. An error of `least` is good enough.
    """
    lower = None if least is None else [None] * size + [least]
    problem = sip.Problem(lambda x: x[-1], constraints, bounds=(lower, None))
    rough = lax.stop_gradient(sip.solve(problem, np.zeros(size + 1), tol=1e-6))
    if is_known(rough.status) and rough.status not in (sip.Status.SOLVED, sip.Status.STALLED):
        return solved(rough)

    def tol(x: Array, fun: Array, lower_bound: Array, points: Array) -> Array:
        floor = _ROUNDING * lax.stop_gradient(term_size(x[:-1], points))
        floor += 0.0 if least is None else least / 100
        accuracy = jnp.fmax(jnp.fmax(_RELATIVE_TOL * lower_bound, floor), 1e-300)
        return accuracy / jnp.fmax(1.0, fun)

    found = rough.x, rough.fun, rough.lower_bound, rough.active[0].points
    return solved(sip.solve(problem, rough.x, tol=evaluate(tol, *found)))
