"""Phase I (Boyd and Vandenberghe, 11.4), for a solve that stalled before any point was feasible.

Cuts may leave room far away although the constraints leave none, so that they never contradict each
other. The least violation is an ordinary optimum, and its lower bound decides the matter.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from .._model.flat import Flat
from .._model.inputs import Floats
from .._model.relaxation import relax
from .._model.result import History, Result
from .._model.status import Reason, Verdict
from .._run import running, xp
from .._run.translate import as_host
from .exchange import Exchange, solve_exchange
from .sequel import followed_by, steps_left


def after_phase_one(
    flat: Flat,
    x0: Floats,
    stalled: Result,
    tol: float,
    options: Exchange,
    solve_from: Callable[[Floats, int], Result],
) -> Result:
    """`solve_from(x, max_steps)` solves the problem again. The result has the shapes of `stalled`.

    All of it runs on NumPy, since one use would not pay for compiling.
    """
    flat, x0, stalled = jax.tree.map(as_host, (flat, x0, stalled))
    violation = float(stalled.max_violation)
    if not (violation > tol and steps_left(stalled)):
        return stalled
    with running(False):
        given = relax(flat, -violation), xp.append(x0, 0.0), xp.asarray(tol), None
        least = solve_exchange(*given, options, steps_left(stalled), keeps_solution=False)[0]
        result = followed_by(stalled, _as_violations(least))
        x, left = least.x[:-1], xp.asarray(least.fun + least.max_violation)
        if least.lower_bound > tol:
            return dataclasses.replace(
                result,
                x=flat.outline.layout.unravel(x),
                fun=xp.asarray(flat.fun(x)),
                max_violation=left,
                lower_bound=xp.array(-np.inf),
                _verdict=Verdict.of(
                    Reason.INFEASIBLE, *least._verdict[1:], stalled._verdict.point.size
                ),
            )
        if not (left < violation and steps_left(result)):
            return result
        again = solve_from(x, steps_left(result))
    whole = followed_by(result, again)
    if np.isnan(again.fun):  # Phase I does not see the objective, and may leave its domain.
        return whole
    return dataclasses.replace(again, history=whole.history, stats=whole.stats)


def _as_violations(least: Result) -> Result:
    """With the history in the terms of the problem itself, whose objective was not evaluated."""
    own = least.history
    history = History(own._length, own._fun * np.nan, own._fun + own._max_violation)
    return dataclasses.replace(least, history=history)
