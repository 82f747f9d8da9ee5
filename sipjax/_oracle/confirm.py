"""The tests that an answer must pass, beside the search, before it is called feasible."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.ladder import RUNGS_PER_BLOCK, finite, ladder, last_of
from .._model.sets import Region, Unbounded
from .._model.status import Reason, Verdict
from .._run import staged, xp
from .evaluation import Peaks, nan_as_inf, tangents
from .rounding import plane_errors
from .terrain import heights, local_models, slopes

_LENGTHS = 4.0 ** -np.arange(1, 17)
"""Of the steps from an active point, in its set's coordinates."""
_RIDGE_RADII = np.array([1e-4, 1e-7])
_KINK_SHARE = 0.01
"""Slopes around a point that differ by this share of their size lie across a kink."""
_ROUNDING = 16 * float(np.finfo(float).eps)
_NOISE_MARGIN = 8
_MOST_CRESTS = RUNGS_PER_BLOCK // 5
"""With more than this in a block, g oscillates faster than it is sampled."""
_UNSEEN_SHARE = 0.1
"""Of such an oscillation's range, by which it may exceed its highest sample."""


def needs_confirming(family: Family) -> bool:
    """A climb on a bounded interval ends in a bracket, and a closed form has no climb."""
    index_set = family.example_set
    is_climbed = isinstance(index_set, Region) and not family.has_closed_form
    return isinstance(index_set, Unbounded) or (is_climbed and index_set._dimension > 1)


def confirm(family: Family, x: Array, active: Peaks, slack: Array) -> Verdict:
    """RUNNING, or the reason why g may exceed `slack` somewhere that the search did not look.

    `active` holds the points that the answer rests on. Those of value -inf are ignored.
    """
    width = math.prod(family.example_set.shape)
    if isinstance(family.example_set, Unbounded):
        reason, (excess, points) = Reason.OPEN_TAIL, _test_tails(family, x, slack)
        members = xp.arange(len(family.owners))
    else:
        reason, members = Reason.UNSETTLED_PEAK, active.member
        excess, points = _test_peaks(family, x, active, slack)
    worst = xp.argmax(excess)
    owner = xp.asarray(family.owners)[xp.asarray(members)[worst]]
    return Verdict.of(
        xp.where(excess[worst] > 0, reason, Reason.RUNNING), owner, points[worst], width
    )


def _test_peaks(family: Family, x: Array, active: Peaks, slack: Array) -> tuple[Array, Array]:
    """Look uphill: along the slope, the Newton step, the most convex axis, and any ridge."""
    regions = family.sets(active.member)
    s = regions._locate(active.points)
    slope, axes, rates, sharpness, _ = local_models(family, x, active, s)
    newton = rates / xp.maximum(sharpness, xp.linalg.norm(rates, axis=1, keepdims=True))
    uphill, convex = xp.matvec(axes, xp.stack([rates, newton])), axes[None, :, :, 0]
    rays = xp.concatenate([uphill, convex, -convex, _along_ridges(family, x, active, s, slope)])
    rays = finite(rays / xp.linalg.norm(rays, axis=2, keepdims=True))
    trials = regions._project(s + (_LENGTHS[:, None, None, None] * rays).reshape(-1, *s.shape))
    values = heights(family, x, active, trials)
    here, in_x = tangents(family, x, active._replace(points=regions._place(s)))
    allowed = xp.maximum(slack, here) + _ROUNDING * finite(xp.abs(in_x) @ xp.abs(x))
    excess = xp.where(active.values > -np.inf, xp.max(values, axis=0) - allowed, -np.inf)
    excess = xp.update_if(
        xp.any(excess > 0),
        lambda: excess - xp.sum(plane_errors(family, x, xp.abs(x), active), axis=1),
        excess,
    )
    return excess, regions._place(trials[xp.argmax(values, axis=0), np.arange(len(s))])


def _along_ridges(family: Family, x: Array, active: Peaks, s: Array, slope: Array) -> Array:
    """For each radius, the mean of the slopes around each point, less what lies across a kink."""
    regions, size = family.sets(active.member), s.shape[1]
    around = np.random.default_rng(0).normal(size=(2 * size + 4, 1, size)) / size**0.5
    near = regions._project(regions._slide(s, _RIDGE_RADII[:, None, None, None] * around, slope))
    found = xp.swapaxes(finite(slopes(family, x, active, near)), 1, 2) @ regions._face(s, slope)
    mean = xp.mean(found, axis=2)
    _, singular, across = xp.svd(found - mean[:, :, None])
    is_kink = singular > _KINK_SHARE * xp.linalg.norm(found, axis=(2, 3))[..., None]
    return mean - xp.matvec(across.mT, is_kink * xp.matvec(across, mean))


@staged
def _test_tails(family: Family, x: Array, slack: Array) -> tuple[Array, Array]:
    """For each member, 1 if there is a doubt and 0 if not, and the t of the first doubt."""
    directions = jnp.array(np.array([-1.0, 1.0])[np.array(family.example_set._is_open)])

    def test(member: Array) -> tuple[Array, Array]:
        function, interval = family.member(member)
        damping: Any = function.damping

        def of_side(direction: Array) -> tuple[Array, Array]:
            rungs = ladder(function, x, interval._anchor, direction)
            values = nan_as_inf(rungs.values)
            noise = _NOISE_MARGIN * jnp.max(rungs.noise, axis=1)
            inner = values[:, 1:-1]
            crests = jnp.sum((inner > values[:, :-2]) & (inner > values[:, 2:]), axis=1)
            unseen = jnp.where(crests > _MOST_CRESTS, _UNSEEN_SHARE * jnp.ptp(values, axis=1), 0.0)
            is_high = ~(jnp.max(values, axis=1) + unseen <= slack + noise)
            doubts = rungs.is_sound & jnp.any(is_high, axis=1)

            last = last_of(rungs.is_sound)
            end = jnp.maximum(last - np.array([2, 1, 0]), 0)
            weights = jax.vmap(jax.vmap(damping))(rungs.points[end])
            holds = _limit(values[end], noise[last]) <= slack + noise[last]
            holds |= _limit(values[end] * weights, noise[last] * weights[-1, 0]) < 0
            doubts |= (np.arange(len(doubts)) == last) & ~jnp.all(holds)
            block = jnp.argmax(doubts)
            rung = jnp.argmax(jnp.max(values[block], axis=1))
            return 1.0 * jnp.any(doubts), rungs.points[block, rung]

        flags, points = jax.vmap(of_side)(directions)
        return jnp.max(flags), points[jnp.argmax(flags)]

    return jax.vmap(test)(jnp.arange(len(family.owners)))


def _limit(blocks: Array, noise: Array) -> Array:
    """How high each entry may still go after three blocks, if its rises shrink as they did."""
    first, second, third = jnp.max(blocks, axis=1)
    earlier, rise = second - first, third - second
    # The rest of a geometric series, doubled for safety.
    rest = jnp.where(rise < earlier, 2 * rise * (rise / (earlier - rise)), np.inf)
    # A block that rises steadily has a range as large as its rise. One that oscillates has more.
    is_level = rise <= noise + _UNSEEN_SHARE * jnp.ptp(blocks[-1], axis=0)
    return third + jnp.where(is_level, 0.0, rest)
