"""Everything that the method learns about one point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._model.status import Reason
from ..._oracle import Peaks, search
from ..._oracle.curvature import Bends, summits
from ..._qp.interface import HUGE
from ..._run import xp
from .cuts import EMPTY, Cuts, Site, is_sound, join, make_cuts
from .plan import Plan

_ROUGH, _FINE = 1e-5, 1e-10
"""The share of its own height to which a peak is found, on the coarse grids and on the fine."""


class Point(NamedTuple):
    """`cuts` has a cut at each peak, with this `noise`, and `bends` an entry for each part.

    `is_verified` says that the fine grids were searched, and that no cut hides a violation.
    A peak may be higher than its cut by up to its `doubt`, to which it was climbed.
    """

    x: Array
    fun: Array
    cuts: Cuts
    noise: Array
    bends: tuple[Bends, ...]
    is_verified: Array
    doubt: Array


class Fault(NamedTuple):
    """`reason` is RUNNING, or says what is not finite at `site`."""

    reason: Array
    site: Site


def examine(
    plan: Plan,
    x: Array,
    fine: Array,
    tols: Array,
    noises: Array,
    starts: Sequence[tuple[Peaks | None, Peaks | None]],
) -> tuple[Point, Fault]:
    """`tols` and `noises` have an entry for each slot, and `starts` seeds and suspects by part."""
    groups, bends, doubts, is_verified = [], [], [], fine
    for part, (seeds, suspects) in zip(plan.parts, starts, strict=True):
        tol = xp.min(xp.where(tols[part.slots] > 0, tols[part.slots], np.inf))
        peaks = search(
            part.family,
            x,
            part.grid,
            fine=fine,
            tol=xp.where(tol < np.inf, tol, np.nan),
            relative_tol=xp.where(fine, _FINE, _ROUGH),
            noise=xp.max(noises[part.slots]),
            seeds=seeds,
            suspects=suspects,
        )
        values, slopes, bend = summits(part.family, part.grid, x, peaks)
        # A cut must not lie above g at its own point, nor hide a violation that the climb saw.
        values = xp.fmin(peaks.values, xp.where(xp.isfinite(peaks.values), values, np.nan))
        if part.first_tag != plan.objective_tag:
            is_verified = is_verified & ~xp.any((peaks.values > tol) & (values <= 0))
        peaks = peaks._replace(values=values)
        is_climbed = part.grid.is_searched and part.grid.dimension > 0
        doubts.append(xp.full(part.grid.keep, xp.where(is_climbed & (tol < np.inf), tol, 0.0)))
        groups.append(make_cuts(plan, part, x, peaks, slopes))
        bends.append(bend._replace(factors=xp.where(bend.factors**2 < HUGE, bend.factors, 0.0)))
    cuts, fun = join(*groups), plan.flat.fun(x)

    # A constraint that holds can do without its cut, so there a missing slope is no fault.
    sound = is_sound(cuts)
    is_needed = (cuts.value > 0) | ~plan.constraint_slots
    severity = xp.where(cuts.value > HUGE, 2, xp.where(is_needed & ~sound, 1, 0))
    worst = xp.argmax(severity)
    reasons = xp.array([Reason.RUNNING, Reason.NONFINITE_SLOPE, Reason.NONFINITE_VALUE])
    site = Site(xp.where(severity[worst] > 0, cuts.tag[worst], EMPTY), cuts.point[worst])
    fault = Fault(reasons[xp.where(xp.abs(fun) < HUGE, severity[worst], 2)], site)
    cuts = cuts.only(sound & (fault.reason == Reason.RUNNING))
    return Point(
        x, fun, cuts, cuts.noise(x), tuple(bends), is_verified, xp.concatenate(doubts)
    ), fault
