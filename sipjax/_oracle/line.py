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


class Accuracy(NamedTuple):
    """A peak is settled within the larger of `tol` and `relative_tol` times its own height.

    `noise` is the rounding error in a value.
    """

    tol: Array
    relative_tol: Array | float
    noise: Array | float


class _End(NamedTuple):
    """An unknown value is -inf, and an unknown slope NaN."""

    t: Array
    value: Array
    slope: Array


class _Bracket(NamedTuple):
    """left.t <= best <= right.t. Once a peak is settled, `spacing` is 0 and `guess` is the peak."""

    left: _End
    right: _End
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
    accuracy: Accuracy,
) -> tuple[Array, Array]:
    """The highest point of each bracket, and its value.

    `evaluate` maps a (3, K) array of points to their values.
    """
    near = jnp.minimum(start - left, right - start)
    spacing = jnp.where(wanted, jnp.maximum(near, 1e-5 * (right - left)) + 1e-300, 0.0)
    low, unknown = jnp.full_like(start, -jnp.inf), jnp.full_like(start, jnp.nan)
    ends = _End(left, low, unknown), _End(right, low, unknown)

    def step(state: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        rounds, old = state
        offsets = np.array([[-1.0], [0.0], [1.0]]) * old.spacing
        points = jnp.clip(old.guess + offsets, old.left.t, old.right.t)
        return rounds + 1, _narrow(old, points, evaluate(points), accuracy, rounds)

    def is_open(state: tuple[Array, _Bracket]) -> Array:
        return (state[0] < _MAX_ROUNDS) & (jnp.max(state[1].spacing) > 0)

    last = lax.while_loop(
        is_open, step, (jnp.int32(0), _Bracket(*ends, start, low, start, spacing))
    )[1]
    return last.guess, jnp.where(wanted, last.best_value, -jnp.inf)


def _narrow(
    old: _Bracket, points: Array, values: Array, accuracy: Accuracy, rounds: Array
) -> _Bracket:
    best_value = jnp.maximum(jnp.max(values, axis=0), old.best_value)
    on_top = values[1] == best_value
    highest = jnp.max(jnp.where(values == best_value, points, -jnp.inf), axis=0)
    best = jnp.where(on_top, points[1], jnp.where(highest > -jnp.inf, highest, old.best))
    rise, fall = (values[1:] - values[:-1]) / (points[1:] - points[:-1])
    # A sample that falls beside an earlier best point may be lower by noise alone.
    counts = (jnp.abs(points - best) > old.spacing / 2) | (best_value - values >= accuracy.noise)
    before, after = counts & (points < best), counts & (points > best)
    left = _nearest_end(old.left, points, values, (jnp.nan, rise, fall), before)
    right = _nearest_end(old.right, points[::-1], values[::-1], (jnp.nan, fall, rise), after[::-1])
    width = right.t - left.t
    tol = jnp.maximum(accuracy.tol, accuracy.relative_tol * jnp.abs(best_value))

    sharpness = 2 * (rise - fall) / (points[2] - points[0])
    vertex = (points[0] + points[1]) / 2 + rise / sharpness
    meeting = left.t + (right.value - left.value - right.slope * width) / (left.slope - right.slope)
    # Every fourth round bisects, so the bracket shrinks whatever the function does.
    free = (rounds & 3) != 3
    is_smooth = (sharpness > 0) & (vertex > left.t) & (vertex < right.t) & (free | on_top)
    is_kink = free & (meeting > left.t) & (meeting < right.t)
    guess = jnp.where(is_smooth, vertex, jnp.where(is_kink, meeting, (left.t + right.t) / 2))
    spacing = jnp.where(is_smooth, jnp.minimum(jnp.sqrt(tol / sharpness), width / 8), width / 1024)
    # Samples that differ by less than the noise can swap order, and shut the peak out.
    run = jnp.fmax(*(jnp.abs(best - end.t) / (best_value - end.value) for end in (left, right)))
    spacing = jnp.fmax(spacing, jnp.minimum(4 * accuracy.noise * run, width / 4))
    resolution = _HALF_ULP * jnp.abs(best) + 1e-300

    # Under a concave function, each chord to the best point bounds the gain on the other side.
    ratio = (best - left.t) / (right.t - best)
    is_flat = (best_value - left.value <= tol * ratio) & ((best_value - right.value) * ratio <= tol)
    is_flat |= on_top & ((best == left.t) | (best == right.t)) & (rounds == 0)
    settled = (
        is_flat
        | (width <= 4 * resolution)
        | ~jnp.isfinite(best_value)
        | (rounds + 1 == _MAX_ROUNDS)
    )
    guess = jnp.where(settled, jnp.where(is_flat & is_smooth & on_top, vertex, best), guess)
    spacing = jnp.where(settled | (old.spacing == 0), 0.0, jnp.maximum(spacing, resolution))
    return _Bracket(
        left, right, best, best_value, jnp.where(old.spacing > 0, guess, old.guess), spacing
    )


def _nearest_end(old: _End, points: Array, values: Array, slopes: tuple, outside: Array) -> _End:
    """The last of the samples that lie `outside` the best point, or else the old end."""
    end = old
    for i in range(3):
        sample = points[i], values[i], slopes[i]
        end = _End(
            *(jnp.where(outside[i], new, kept) for new, kept in zip(sample, end, strict=True))
        )
    return end
