"""Climb from many samples of a set of many dimensions, at the cost of few.

Each sample first takes cheap steps along its slope. Then the highest few are finished by Newton's
method, and every other climb that has come onto the same hill as a finished one is dropped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.flat import Family
from .._run import staged, xp
from .evaluation import Peaks, nan_as_inf
from .region import climb_regions
from .terrain import beside, terrain

SAME_PLACE = 1e-6
"""In a set's own coordinates."""

_SLOPE_STEPS = 25
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.02, 0.05, 1e-5
"""For each coordinate. Short steps keep a climb on its own hill."""
_LEAST_SHARE = 0.1
_FINISHED_AT_A_TIME = 8
_SPARE_ROUNDS = 3
"""Of finishing, beyond those that fill every slot with a peak. Lower climbs are then dropped."""
_CELL = 0.25
_WAYPOINTS = np.array([0.0, 1e-3, 0.03, 0.2, 0.5, 0.8, 1.0])
"""They crowd at the start, where a climb on a hill of its own must first go down."""
_ROUNDING = 64 * float(np.finfo(float).eps)


class _Climbs(NamedTuple):
    peaks: Peaks
    is_finished: Array
    rounds: Array

    @property
    def waiting(self) -> Array:
        return xp.where(self.is_finished, -xp.inf, self.peaks.values)


def climb_samples(
    family: Family, x: Array, starts: Peaks, are_seeds: Array, known: Peaks, tol: Array
) -> Peaks:
    """The highest of the `known` peaks and those above `starts`. Seeds are near theirs already."""
    keep = len(known.values)
    count = min(keep, _FINISHED_AT_A_TIME)
    starts = _approach(family, x, starts, are_seeds)
    both = jax.tree.map(lambda a, b: xp.concatenate([a, b]), known, starts)
    slots = xp.arange(len(both.values))

    def merge(peaks: Peaks, is_finished: Array, rounds: Array) -> _Climbs:
        heights, summits = xp.top_k(xp.where(is_finished, peaks.values, -xp.inf), keep + count)
        has_met = _has_met(family, x, peaks, summits, heights > -xp.inf, tol)
        values = xp.where(has_met, -xp.inf, peaks.values)
        return _Climbs(peaks._replace(values=values), is_finished, rounds)

    def finish_highest(old: _Climbs) -> _Climbs:
        values, chosen = xp.top_k(old.waiting, count)
        highest = jax.tree.map(lambda field: field[chosen], old.peaks)._replace(values=values)
        climbed = climb_regions(family, x, highest, _CELL, tol)
        hits = (slots[:, None] == chosen) & (values > -xp.inf)
        is_new = xp.any(hits, axis=1)
        source = xp.where(is_new, len(slots) + xp.argmax(hits, axis=1), slots)
        peaks = jax.tree.map(lambda a, b: xp.concatenate([a, b])[source], old.peaks, climbed)
        return merge(peaks, old.is_finished | is_new, old.rounds + 1)

    def goes_on(climbs: _Climbs) -> Array:
        has_time = climbs.rounds < -(-keep // count) + _SPARE_ROUNDS
        return has_time & (xp.max(climbs.waiting) > -xp.inf)

    last = xp.while_loop(goes_on, finish_highest, merge(both, slots < keep, xp.int32(0)))
    values, chosen = xp.top_k(xp.where(last.is_finished, last.peaks.values, -xp.inf), keep)
    return jax.tree.map(lambda field: field[chosen], last.peaks)._replace(values=values)


def squares_to_higher(peaks: Peaks, s: Array, others: Array | slice = slice(None)) -> Array:
    """The squared distance from each point to each of the `others`.

    It is inf unless that one is a higher point of the same function.
    """
    values, order, lengths = peaks.values, xp.arange(len(s)), xp.sum(s * s, axis=1)
    is_higher = (values[:, None] < values[others]) | (
        (values[:, None] == values[others]) & (order[:, None] > order[others])
    )
    is_higher &= peaks.member[:, None] == peaks.member[others]
    is_higher &= peaks.component[:, None] == peaks.component[others]
    return xp.where(is_higher, lengths[:, None] + lengths[others] - 2 * s @ s[others].T, xp.inf)


@staged
def _has_met(
    family: Family, x: Array, peaks: Peaks, summits: Array, is_finished: Array, tol: Array
) -> Array:
    """Whether g rises, and is concave, all the way to the nearest higher of the `summits`.

    Those are rows of `peaks`, and count where `is_finished`.
    """
    s = family.sets(peaks.member)._locate(peaks.points)
    squares = jnp.where(is_finished, squares_to_higher(peaks, s, summits), np.inf)

    def is_one_hill(peak: Peaks, start: Array, end: Array) -> Array:
        height, region = terrain(family, x, peak)
        values = jax.vmap(lambda share: height(region._between(start, end, share)))(_WAYPOINTS)
        slack, lengths = tol + _ROUNDING * jnp.max(jnp.abs(values)), np.diff(_WAYPOINTS)
        rises = values[1:] - values[:-1]
        is_concave = rises[1:] <= (rises[:-1] + slack) * (lengths[1:] / lengths[:-1])
        return jnp.all(rises >= -slack) & jnp.all(is_concave)

    nearest = jnp.min(squares, axis=1)
    is_joined = jax.vmap(is_one_hill)(peaks, s, s[summits[jnp.argmin(squares, axis=1)]])
    return (nearest < SAME_PLACE**2) | (is_joined & (nearest < np.inf))


def _approach(family: Family, x: Array, starts: Peaks, are_seeds: Array) -> Peaks:
    """Every other sample first climbs g less its trend, since a steady slope hides small hills."""

    def walk(state: tuple[Array, Peaks]) -> tuple[Array, Peaks]:
        phase, peaks = state
        is_levelled = (phase == 0) & (np.arange(len(peaks.values)) % 2 == 0)
        steps = xp.where(are_seeds, 0, _SLOPE_STEPS)
        return phase + 1, _follow_slopes(family, x, peaks, is_levelled, steps)

    return xp.while_loop(lambda state: state[0] < 2, walk, (xp.where(are_seeds, 1, 0), starts))[1]


class _Walk(NamedTuple):
    s: Array
    value: Array
    slope: Array
    length: Array
    steps: Array


@staged
def _follow_slopes(
    family: Family, x: Array, starts: Peaks, is_levelled: Array, max_steps: Array
) -> Peaks:
    """Projected gradient steps, with the lengths of Barzilai and Borwein."""

    def begin(start: Peaks) -> _Walk:
        height, region = terrain(family, x, start)
        s, is_wanted = region._locate(start.points), start.values > -np.inf
        value, slope = height(s), jax.grad(height)(beside(region, region, s))
        length = jnp.where(is_wanted, _FIRST_STEP * s.size**0.5, 0.0)
        return _Walk(
            s, jnp.where(is_wanted, nan_as_inf(value), -np.inf), slope, length, jnp.int32(0)
        )

    def walk(start: Peaks, first: _Walk, trend: Array) -> Peaks:
        height, region = terrain(family, x, start)
        unit = first.s.size**0.5

        def step(old: _Walk) -> _Walk:
            uphill = old.slope - trend
            way = old.length * uphill / (jnp.linalg.norm(uphill) + 1e-300)
            s = region._project(old.s + jnp.where(jnp.isfinite(way), way, 0.0))
            value, slope = jax.value_and_grad(height)(beside(region, region, s))
            value, move = nan_as_inf(value), s - old.s
            bend = (old.slope - slope) @ move
            secant = jnp.linalg.norm(slope - trend) * (move @ move) / bend
            length = jnp.fmin(jnp.where(bend > 0, secant, np.inf), 4 * old.length)
            length = jnp.minimum(length, _LONGEST_STEP * unit)
            length = jnp.where(move @ move > (_SHORTEST_STEP * unit) ** 2, length, 0.0)
            is_better = value - old.value - trend @ move >= _LEAST_SHARE * (uphill @ move)
            new = _Walk(s, value, slope, length, old.steps + 1)
            kept = old._replace(length=jnp.minimum(length, old.length / 2), steps=new.steps)
            return xp.select(is_better, new, kept)

        def goes_on(walk: _Walk) -> Array:
            return (walk.steps < max_steps) & (walk.length > 0) & (walk.value < np.inf)

        last = lax.while_loop(goes_on, step, first)
        points = jnp.where(last.steps > 0, region._place(last.s), start.points)
        return start._replace(points=points, values=last.value)

    # The trend is the median slope of the first function, to which a batch mostly belongs.
    firsts = jax.vmap(begin)(starts)
    is_alike = (starts.member == starts.member[0]) & (starts.component == starts.component[0])
    is_alike &= jnp.isfinite(firsts.value + jnp.sum(firsts.slope, axis=1))

    def median() -> Array:
        ordered = jnp.sort(jnp.where(is_alike[:, None], firsts.slope, np.inf), axis=0)
        return ordered[jnp.sum(is_alike) // 2]

    trend = xp.update_if(jnp.any(is_levelled), median, firsts.slope[0])
    trends = jnp.where((is_levelled & is_alike)[:, None], trend, 0.0)
    return jax.vmap(walk)(starts, firsts, trends)
