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
from .evaluation import Peaks, nan_as_inf
from .region import LocalModel, local_models, locate, terrain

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
        s = locate(family, members, active.points)
        excess, points = _test_peaks(
            family, x, active, s, local_models(family, x, active, s), slack
        )
    worst = xp.argmax(excess)
    owner = xp.asarray(family.owners)[xp.asarray(members)[worst]]
    return Verdict.of(
        xp.where(excess[worst] > 0, reason, Reason.RUNNING), owner, points[worst], width
    )


@staged
def _test_peaks(
    family: Family, x: Array, active: Peaks, s: Array, models: LocalModel, slack: Array
) -> tuple[Array, Array]:
    """Look uphill: along the slope, the Newton step, the most convex axis, and any ridge."""

    def test(peak: Peaks, s: Array, model: LocalModel) -> tuple[Array, Array]:
        height, region = terrain(family, x, peak)
        newton = model.rates / jnp.maximum(model.sharpness, jnp.linalg.norm(model.rates))
        around = np.random.default_rng(0).normal(size=(2 * s.size + 4, s.size)) / s.size**0.5

        def along_ridge(radius: Array) -> Array:
            near = jax.vmap(lambda step: region._project(region._slide(s, step, model.slope)))
            slopes = finite(jax.vmap(jax.grad(height))(near(radius * around)))
            slopes @= region._face(s, model.slope)
            mean = jnp.mean(slopes, axis=0)
            _, singular, across = jnp.linalg.svd(slopes - mean, full_matrices=False)
            is_kink = singular > _KINK_SHARE * jnp.linalg.norm(slopes)
            return mean - (is_kink * (across @ mean)) @ across

        convex = np.eye(s.size)[0]
        rays = jnp.stack([model.rates, newton, convex, -convex]) @ model.axes.T
        rays = jnp.concatenate([rays, jax.vmap(along_ridge)(jnp.array(_RIDGE_RADII))])
        rays = finite(rays / jnp.linalg.norm(rays, axis=1, keepdims=True))
        trials = jax.vmap(region._project)(s + (_LENGTHS[:, None, None] * rays).reshape(-1, s.size))
        values = nan_as_inf(jax.vmap(height)(trials))
        here, terms = jax.jvp(lambda x: terrain(family, x, peak)[0](s), (x,), (x,))
        allowed = jnp.maximum(slack, here) + _ROUNDING * finite(jnp.abs(terms))
        excess = jnp.where(peak.values > -np.inf, jnp.max(values) - allowed, -np.inf)
        return excess, region._place(trials[jnp.argmax(values)])

    return jax.vmap(test)(active, s, models)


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
