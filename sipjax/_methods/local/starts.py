"""Several starts: where they lie, and which answer is returned."""

import numpy as np
from jax import Array

from ..._model.flat import Flat
from ..._model.result import Result
from ..._model.status import Status, is_success
from ..._run import xp
from .options import Local

_REACH = 2.0
"""In sizes of x0, and at least absolutely: how far starts lie toward a side with no bound."""

_NO_BOUND = 1e9
"""A bound that is more reaches away than this stands for infinity."""


def spread_starts(flat: Flat, x0: Array, options: Local) -> Array:
    """`x0`, and then a Latin hypercube, so that each variable's range is covered evenly."""
    count, rng = options.starts - 1, np.random.default_rng(options.seed)
    cells = rng.permuted(np.tile(np.arange(count), (x0.size, 1)), axis=1).T
    shares = (cells + rng.random(cells.shape)) / count
    x = xp.clip(x0, flat.lower, flat.upper)
    reach = _REACH * (1 + xp.abs(x))
    lo = xp.where(x - flat.lower < _NO_BOUND * reach, flat.lower, x - reach)
    hi = xp.where(flat.upper - x < _NO_BOUND * reach, flat.upper, x + reach)
    # A start that is not finite is the caller's mistake, and must be reported.
    return xp.concatenate([x0[None], lo + shares * (hi - lo) + 0 * x0])


def best_of(results: Result, errors: Array) -> Array:
    """An unbounded run, or the lowest success, or the lowest feasible, or the least infeasible."""
    status = results._verdict.reason // 10
    ranks = xp.where(errors <= 0, 2, xp.where(errors < np.inf, 3, 4))
    ranks = xp.where(status == Status.UNBOUNDED, 0, xp.where(is_success(status), 1, ranks))
    scores = xp.where(ranks < 3, results.fun, xp.where(ranks == 3, errors, 0.0))
    return xp.argmin(xp.where(ranks == xp.min(ranks), scores, np.inf))
