"""Everything that the method learns about one trial point."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import Array

from ..._model.status import Reason
from ..._oracle import Peaks, search
from ..._oracle.curvature import slopes_and_bends
from ..._run import xp
from .cuts import EMPTY, HUGE, Cuts, Site, is_sound, join, make_cuts
from .plan import Plan


class Bends(NamedTuple):
    """As x changes a smooth peak moves, which curves its height by g_xt (-g_tt)^-1 g_tx.

    For peak k that matrix is `factors[k].T @ factors[k]`. The peak stays where its curvature was
    measured for as long as `abs(factors @ step) <= spans`.
    """

    factors: Array
    spans: Array


class Point(NamedTuple):
    """`is_verified` says that the fine grids were searched at this `x`."""

    x: Array
    fun: Array
    is_verified: Array
    bends: Bends


class Probe(NamedTuple):
    """`cuts` has a cut at each peak. `fault` is RUNNING, or what is not finite at `culprit`."""

    point: Point
    cuts: Cuts
    fault: Array
    culprit: Site


def probe(
    plan: Plan, x: Array, fine: Array, tols: Array, noises: Array, seeds: Sequence[Peaks | None]
) -> Probe:
    """`tols`, `noises` and `seeds` have an entry for each part."""
    groups, bends, rough = [], [], xp.where(fine, 1e-10, 1e-5)
    for part, tol, noise, seed in zip(plan.parts, tols, noises, seeds, strict=True):
        peaks = search(
            part.family,
            x,
            part.grid,
            fine=fine,
            tol=tol,
            relative_tol=rough,
            noise=noise,
            seeds=seed,
        )
        slopes, bend = slopes_and_bends(part.family, part.grid, x, peaks)
        groups.append(make_cuts(plan, part, x, peaks, slopes))
        missing = (0, plan.width - part.freedom)
        factors = xp.where(xp.abs(bend.factors) < 1e50, bend.factors, 0.0)
        bends.append(
            Bends(xp.pad(factors, [(0, 0), missing, (0, 0)]), xp.pad(bend.spans, [(0, 0), missing]))
        )
    cuts, fun = join(*groups), plan.flat.fun(x)
    point = Point(x, fun, fine, jax.tree.map(lambda *parts: xp.concatenate(parts), *bends))

    # A constraint that holds can do without its cut, so there a missing slope is no fault.
    sound = is_sound(cuts)
    needed = (cuts.value > 0) | ~plan.constraint_slots
    severity = xp.where(cuts.value > HUGE, 2, xp.where(needed & ~sound, 1, 0))
    worst = xp.argmax(severity)
    fault = xp.array([Reason.RUNNING, Reason.NONFINITE_SLOPE, Reason.NONFINITE_VALUE], float)
    culprit = Site(xp.where(severity[worst] > 0, cuts.tag[worst], EMPTY), cuts.point[worst])
    level = xp.where(xp.abs(fun) < HUGE, severity[worst], 2)
    return Probe(point, cuts.only(sound), fault[level], culprit)
