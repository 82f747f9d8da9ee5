"""Climb peaks on an interval from values alone, so that kinks, cusps and jumps do no harm.

Each round samples three close points inside a bracket. They give a Newton step, which settles a
smooth peak in three rounds, and a slope. Where the Newton step fails, the next guess is where the
slopes at the bracket's two ends meet, which finds a kink as quickly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MAX_ROUNDS = 120
_HALF_ULP = 0.6 * float(np.finfo(float).eps)


class _Bracket(NamedTuple):
    """left <= best <= right. An unknown slope is NaN, and `spacing` is 0 once a peak is settled."""

    left: Array
    left_value: Array
    left_slope: Array
    right: Array
    right_value: Array
    right_slope: Array
    best: Array
    best_value: Array
    guess: Array
    spacing: Array


def climb_line(
    evaluate: Callable[[Array], Array],
    left: Array,
    start: Array,
    right: Array,
    wanted: Array,
    tol: Array,
) -> tuple[Array, Array]:
    """The highest point of each bracket to within `tol`, and its value.

    `evaluate` maps a (3, K) array of points to their values.
    """
    near = jnp.minimum(start - left, right - start)
    spacing = jnp.where(wanted, jnp.maximum(near, 1e-5 * (right - left)) + 1e-300, 0.0)
    low, unknown = jnp.full_like(start, -jnp.inf), jnp.full_like(start, jnp.nan)
    first = _Bracket(left, low, unknown, right, low, unknown, start, low, start, spacing)

    # One stacked array compiles to one kernel, where ten arrays would take ten.
    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rounds, stacked = state
        old = _Bracket(*stacked)
        offsets = np.array([[-1.0], [0.0], [1.0]]) * old.spacing
        points = jnp.clip(old.guess + offsets, old.left, old.right)
        new = _narrow(old, points, evaluate(points), tol, rounds)
        return rounds + 1, jnp.where(old.spacing > 0, jnp.stack(new), stacked)

    def is_open(state: tuple[Array, Array]) -> Array:
        return (state[0] < _MAX_ROUNDS) & jnp.any(state[1][-1] > 0)

    last = _Bracket(*lax.while_loop(is_open, step, (jnp.int32(0), jnp.stack(first)))[1])
    return last.best, last.best_value


def _narrow(old: _Bracket, points: Array, values: Array, tol: Array, rounds: Array) -> _Bracket:
    (t0, t1, t2), (v0, v1, v2) = points, values
    rise, fall = (v1 - v0) / (t1 - t0), (v2 - v1) / (t2 - t1)
    top = jnp.maximum(v1, jnp.maximum(v0, v2))
    improved = top >= old.best_value
    on_top = improved & (v1 == top)
    best = jnp.where(on_top, t1, jnp.where(improved, jnp.where(v2 > v0, t2, t0), old.best))
    best_value = jnp.maximum(top, old.best_value)

    # The sample nearest to the best point on each side becomes that side's end.
    def nearest(end: Array, *candidates: Array) -> Array:
        return jnp.where(t2 < best, candidates[2], jnp.where(
            t1 < best, candidates[1], jnp.where(t0 < best, candidates[0], end)))  # fmt: skip

    def nearest_right(end: Array, *candidates: Array) -> Array:
        return jnp.where(t0 > best, candidates[0], jnp.where(
            t1 > best, candidates[1], jnp.where(t2 > best, candidates[2], end)))  # fmt: skip

    left, left_value = nearest(old.left, *points), nearest(old.left_value, *values)
    right, right_value = nearest_right(old.right, *points), nearest_right(old.right_value, *values)
    left_slope = nearest(old.left_slope, jnp.nan, rise, fall)
    right_slope = nearest_right(old.right_slope, rise, fall, jnp.nan)
    width = right - left

    sharpness = 2 * (rise - fall) / (t2 - t0)
    vertex = (t0 + t1) / 2 + rise / sharpness
    meeting = left + (right_value - left_value - right_slope * width) / (left_slope - right_slope)
    # Every fourth round bisects, so the bracket shrinks whatever the function does.
    free = (rounds & 3) != 3
    is_smooth = (sharpness > 0) & (vertex > left) & (vertex < right) & (free | on_top)
    is_kink = free & (meeting > left) & (meeting < right)
    guess = jnp.where(is_smooth, vertex, jnp.where(is_kink, meeting, (left + right) / 2))
    spacing = jnp.where(is_smooth, jnp.minimum(jnp.sqrt(tol / sharpness), width / 8), width / 1024)
    resolution = _HALF_ULP * jnp.abs(best) + 1e-300

    # Under a concave function, each chord to the best point bounds the gain on the other side.
    before, after = best - left, right - best
    flat_left = (best_value - left_value) * after**2 <= tol * before * after
    flat_right = (best_value - right_value) * before**2 <= tol * before * after
    at_end = on_top & ((before == 0) | (after == 0)) & (rounds == 0)
    is_flat = (flat_left & flat_right) | at_end
    settled = is_flat | (width <= 4 * resolution) | ~jnp.isfinite(best_value)
    best = jnp.where(is_flat & is_smooth & on_top, vertex, best)
    spacing = jnp.where(settled, 0.0, jnp.maximum(spacing, resolution))
    return _Bracket(
        left,
        left_value,
        left_slope,
        right,
        right_value,
        right_slope,
        best,
        best_value,
        guess,
        spacing,
    )
