"""The cuts from earlier points: which to keep, and which peak each has become."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._qp.interface import LARGE
from ..._run import xp
from .cuts import EMPTY, EPS, Cuts, join, lengths_of, nearest_peaks, pick, remade
from .plan import Plan
from .point import Point
from .scaling import Scaling

_SAME_PIECE, _SAME_PLACE = 1e-14, 1e-7
"""A cut within this of a new one, in 1 - cosine, is a copy. The second holds where curvature is
modelled and Newton's step is still tried: a near copy would share the new cut's multiplier, and
halve that step. After that it is kept, since it may be the other side of a faint kink."""

BINDING = 2.0
"""A firmness above one marks a row that binds."""

_FIRMEST = 2
"""Cuts for each peak, which lies between two. In a large problem the others are not matched."""

_CLOSE = 2.0
"""In spacings of the start's grid, whose widest cell is half as wide again as the mean."""


class Duals(NamedTuple):
    """Each row's multiplier, and how firmly it binds. A row binds if its firmness is above 1."""

    multipliers: Array
    firmness: Array

    @property
    def pushes(self) -> Array:
        """Whether each row binds, and has a multiplier too."""
        return (self.firmness > 1) & (self.multipliers > 0)


def update_pool(
    plan: Plan,
    pool: Cuts,
    duals: Duals,
    center: Point,
    leaving: Cuts,
    is_serious: Array,
    scaling: Scaling,
    tries_newton: Array,
) -> tuple[Cuts, Duals, Array]:
    """Take in the cuts of the last center, or of a null step's trial point.

    Returns the pool, which may overwrite the old one, a guess at the next duals, and the weight of
    each peak's curvature. For the guess, each cut hands its multiplier to the peak that it became.
    """
    count, (own, older, on_bounds) = plan.new_cuts, _split(plan, duals)
    nothing = Duals(xp.zeros(count), xp.zeros(count))
    # The next subproblem must not be without a null step's cuts.
    entering = xp.select(is_serious, own, nothing._replace(firmness=xp.full(count, 1 / EPS**2)))
    own, old = xp.select(is_serious, nothing, own), _chain(older, entering)

    match = functools.partial(_match, plan, center, scaling, tries_newton)
    nearest, ratio, is_copy, is_close = _match_firmest(plan, (pool, leaving), old, match)
    is_copy &= is_serious
    handed, left = _hand_over(own, old, nearest, ratio, is_copy | is_close)
    weights = own.multipliers + xp.scatter(count, nearest, old.multipliers * ratio)

    fixed, tags = plan.grid_cuts, xp.concatenate([pool.tag, leaving.tag])
    is_kept = (tags != EMPTY) & ~is_copy
    ranks = xp.where(is_kept, old.firmness, -np.inf)[fixed:]
    if plan.objective_cuts:
        of_objective = xp.where(plan.is_objective(tags[fixed:]), ranks, -np.inf)
        least = xp.top_k(of_objective, plan.objective_cuts)[0][-1]
        ranks = xp.where(of_objective > least, np.inf, ranks)
    best = xp.top_k(ranks, plan.recent_cuts)[1]
    recent = pick((pool[fixed:], leaving), best).only(is_kept[fixed:][best])
    chosen = xp.concatenate([np.arange(fixed, dtype=np.int32), fixed + best])
    pool, left = pool.overwritten(recent, fixed, is_kept[:fixed]), _take(left, chosen)
    # A point that binds without being a peak, as on a level stretch of g, needs a fresh cut too.
    is_stale = is_serious & left.pushes & (ratio[chosen] > 0)
    for part in plan.parts:
        if part.has_curved_cuts:
            pool = xp.update_if(
                xp.any(is_stale),
                lambda part=part, pool=pool: remade(plan, part, pool, center.x, is_stale),
                pool,
            )
    return pool, _chain(handed, left, on_bounds), weights


def spare_pool(
    plan: Plan,
    pool: Cuts,
    duals: Duals,
    center: Point,
    leaving: Cuts,
    is_serious: Array,
    scaling: Scaling,
    tries_newton: Array,
    is_trusted: Array,
) -> tuple[tuple[Cuts, Duals, Array], Array]:
    """As `update_pool`, and whether the pool is the same as before.

    It is if the new peaks take over every multiplier after a trusted step, as in Remez's method.
    """
    own, older, on_bounds = _split(plan, duals)

    def replace() -> tuple[Duals, Array]:
        nothing = jax.tree.map(xp.zeros_like, own)
        handed, left = _passed_on(plan, leaving, nothing, own, center, scaling)
        return handed, ~xp.any(left.multipliers > 0)

    may_replace = is_serious & is_trusted & ~xp.any(older.multipliers > 0)
    handed, is_same = xp.update_if(may_replace, replace, (own, xp.array(False)))
    updated = xp.update_if(
        ~is_same,
        lambda: update_pool(plan, pool, duals, center, leaving, is_serious, scaling, tries_newton),
        (pool, _chain(handed, older, on_bounds), handed.multipliers),
    )
    return updated, is_same


def firmest(plan: Plan, pool: Cuts, duals: Duals) -> tuple[Cuts, Duals]:
    """A large linear problem's pool, cut down to what may hold its solution, and the duals."""
    if not (wanted := _firmest_count(plan)):
        return pool, duals
    own, older, on_bounds = _split(plan, duals)
    rows = xp.top_k(older.firmness, wanted)[1]
    return pool[rows], _chain(own, _take(older, rows), on_bounds)


def _firmest_count(plan: Plan) -> int | None:
    """None if every cut is worth a look."""
    count = _FIRMEST * max(plan.new_cuts, plan.flat.size)
    return count if plan.flat.size > LARGE and plan.is_linear and plan.old_cuts > count else None


def gather(plan: Plan, pool: Cuts, duals: Duals, center: Point, scaling: Scaling) -> Array:
    """The multipliers that bind, once each cut has handed its own to the peak that it became."""
    own, older, on_bounds = _split(plan, duals)
    gathered = _chain(*_passed_on(plan, pool, own, older, center, scaling), on_bounds)
    return xp.where(gathered.firmness > 1, gathered.multipliers, 0.0)


def _passed_on(
    plan: Plan, cuts: Cuts, own: Duals, old: Duals, center: Point, scaling: Scaling
) -> tuple[Duals, Duals]:
    nearest, ratio, is_copy, is_close = _match(plan, center, scaling, True, cuts)
    return _hand_over(own, old, nearest, ratio, is_copy | is_close)


def _hand_over(
    own: Duals, old: Duals, nearest: Array, ratio: Array, is_handed: Array
) -> tuple[Duals, Duals]:
    """The duals of the peaks, and those that are left with the cuts."""
    count = len(own.multipliers)
    multipliers = xp.scatter(count, nearest, xp.where(is_handed, old.multipliers * ratio, 0.0))
    firmness = xp.scatter(count, nearest, xp.where(is_handed, old.firmness, 0.0))
    left = old._replace(multipliers=xp.where(is_handed, 0.0, old.multipliers))
    return Duals(own.multipliers + multipliers, own.firmness + firmness), left


def _split(plan: Plan, duals: Duals) -> list[Duals]:
    """Those of the center's cuts, the pool and the bounds."""
    count, end = plan.new_cuts, plan.new_cuts + plan.old_cuts
    return [_take(duals, rows) for rows in (slice(count), slice(count, end), slice(end, None))]


def _match_firmest(
    plan: Plan, groups: tuple[Cuts, Cuts], duals: Duals, match: Callable[[Cuts], tuple[Array, ...]]
) -> tuple[Array, ...]:
    if not (wanted := _firmest_count(plan)):
        return match(join(*groups))
    rows, count = xp.top_k(duals.firmness, wanted)[1], len(duals.firmness)
    found = match(pick(groups, rows))
    return tuple(xp.scatter(count, rows, field).astype(field.dtype) for field in found)


def _match(
    plan: Plan, center: Point, scaling: Scaling, tries_newton: Array | bool, cuts: Cuts
) -> tuple[Array, ...]:
    """For each cut: the nearest peak of its function, and their ratio of slopes.

    The ratio is 0 if there is none, or it lies across a kink in x. Then whether the cut is a copy
    of that peak's, and whether the peak may have come from there.
    """
    peaks = center.cuts
    nearest, distance = nearest_peaks(cuts, peaks)
    slopes, own = scaling.slopes(cuts.slope), scaling.slopes(peaks.slope)
    lengths, length = lengths_of(slopes), lengths_of(own)[nearest]
    product = xp.vecdot(slopes, own[nearest])

    is_bent = xp.concatenate([xp.any(bends.spans > 0, axis=1) for bends in center.bends])[nearest]
    is_curved = xp.asarray(plan.by_slot(lambda part: part.is_curved))[nearest]
    moves = xp.asarray(plan.by_slot(lambda part: part.grid.dimension > 0))[nearest]
    is_near = xp.where(moves, distance < np.inf, distance == 0) & (product >= 0)
    allowed = xp.where((is_curved | is_bent) & tries_newton, _SAME_PLACE, _SAME_PIECE)
    is_copy = is_near & (lengths**2 + length**2 - 2 * product <= 2 * allowed * length**2)
    is_alike = (is_copy | (is_near & (moves | is_curved))) & (length > 0)
    is_close = is_bent | scaling.is_within(_CLOSE, cuts, distance)
    return nearest, xp.where(is_alike, lengths / length, 0.0), is_copy, is_alike & is_close


def _take(duals: Duals, rows: slice | Array) -> Duals:
    return Duals(duals.multipliers[rows], duals.firmness[rows])


def _chain(*parts: Duals) -> Duals:
    return jax.tree.map(lambda *fields: xp.concatenate(fields), *parts)
