"""Climb peaks on an interval from values alone, so that kinks, cusps and jumps do no harm.

Each round samples three close points inside a bracket. They give a Newton step, which settles a
smooth peak in two or three rounds, and a slope. Where the Newton step fails, the next guess is
where the slopes at the bracket's two ends meet, which finds a kink as quickly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._run import xp

_MAX_ROUNDS = 120
_INSET = 1 / 64
"""Of the bracket. A guess nearer to an end would leave the other end, and its error, in place."""
_CONTRACTION = 1 / 4
"""On a flat top Newton's steps shrink by a third or less, and bisection is the quicker."""
_CORNER = 1 / 4
"""Samples span an eighth of the bracket at most. At a kink they see this share of its turn."""
_HALF_ULP = 0.6 * float(np.finfo(float).eps)


class Accuracy(NamedTuple):
    """A peak is settled within the larger of `tol` and `relative_tol` times its own height.

    `noise` is the rounding error in a value.
    """

    tol: Array
    relative_tol: Array | float
    noise: Array | float

    def at(self, height: Array) -> Array:
        return xp.maximum(self.tol, self.relative_tol * xp.abs(height))


class _End(NamedTuple):
    """An unknown value is -inf, and an unknown slope NaN."""

    t: Array
    value: Array
    slope: Array


class _Bracket(NamedTuple):
    """left.t <= best <= right.t. Once a peak is settled, `spacing` is 0 and `guess` is the peak.

    `stride` is the distance from the last guess.
    """

    left: _End
    right: _End
    best: Array
    best_value: Array
    guess: Array
    spacing: Array
    stride: Array


def climb_line(
    evaluate: Callable[[Array], Array],
    left: Array,
    start: Array,
    right: Array,
    wanted: Array,
    accuracy: Accuracy,
    heights: Array | None = None,
) -> tuple[Array, Array]:
    """The highest point of each bracket, and the highest value seen in it.

    A smooth peak's point is a last Newton step, at which nothing was evaluated. So a tangent plane
    there needs a value of its own.
    `evaluate` maps a (3, K) array of points to their values. `heights` are those of `left`, `start`
    and `right`, where they are known.
    """
    near = xp.minimum(start - left, right - start)
    spacing = xp.where(wanted, xp.maximum(near, 1e-5 * (right - left)) + 1e-300, 0.0)
    low, unknown = xp.full_like(start, -xp.inf), xp.full_like(start, xp.nan)
    ends = _End(left, low, unknown), _End(right, low, unknown)

    def step(state: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        rounds, old = state
        offsets = np.array([[-1.0], [0.0], [1.0]]) * old.spacing
        points = xp.clip(old.guess + offsets, old.left.t, old.right.t)
        return rounds + 1, _narrow(old, points, xp.once(evaluate(points)), accuracy, rounds)

    def is_open(state: tuple[Array, _Bracket]) -> Array:
        return (state[0] < _MAX_ROUNDS) & (xp.max(state[1].spacing) > 0)

    first = _Bracket(*ends, start, low, start, spacing, spacing)
    if heights is not None:
        first = _from_parabola(first, heights, accuracy)
    last = xp.while_loop(is_open, step, (xp.int32(0), first))[1]
    return last.guess, xp.where(wanted, last.best_value, -xp.inf)


def _from_parabola(old: _Bracket, heights: Array, accuracy: Accuracy) -> _Bracket:
    """Three known values save a round: the first guess is the top of their parabola."""
    _, sharpness, vertex = _parabola(xp.stack([old.left.t, old.best, old.right.t]), heights)
    is_top = (sharpness > 0) & (sharpness < np.inf) & (vertex > old.left.t) & (vertex < old.right.t)
    below, middle, above = xp.where(is_top, heights, -np.inf)
    left, right = old.left._replace(value=below), old.right._replace(value=above)
    wanted = xp.minimum(xp.sqrt(accuracy.at(middle) / sharpness), (right.t - left.t) / 8)
    spacing = xp.fmax(wanted, _least_spacing(left, right, old.best, middle, accuracy.noise))
    guess, spacing = xp.where(is_top, vertex, old.guess), xp.where(is_top, spacing, old.spacing)
    return _Bracket(left, right, old.best, middle, guess, spacing, old.stride)


def _parabola(points: Array, values: Array) -> tuple[Array, Array, Array]:
    """Through three points: the slopes of its two chords, minus its curvature, and its vertex."""
    chords = (values[1:] - values[:-1]) / (points[1:] - points[:-1])
    sharpness = 2 * (chords[0] - chords[1]) / (points[2] - points[0])
    return chords, sharpness, (points[0] + points[1]) / 2 + chords[0] / sharpness


def _least_spacing(left: _End, right: _End, best: Array, value: Array, noise: Any) -> Array:
    """Samples that differ by less than the noise can swap order, and shut the peak out."""
    run = xp.fmax(*(xp.abs(best - end.t) / (value - end.value) for end in (left, right)))
    return xp.fmax(xp.minimum(4 * noise * run, (right.t - left.t) / 4), _resolution(best))


def _resolution(t: Array) -> Array:
    return _HALF_ULP * xp.abs(t) + 1e-300


def _narrow(
    old: _Bracket, points: Array, values: Array, accuracy: Accuracy, rounds: Array
) -> _Bracket:
    best_value = xp.maximum(xp.max(values, axis=0), old.best_value)
    on_top = values[1] == best_value
    highest = xp.max(xp.where(values == best_value, points, -xp.inf), axis=0)
    best = xp.where(on_top, points[1], xp.where(highest > -xp.inf, highest, old.best))
    (rise, fall), sharpness, vertex = _parabola(points, values)
    # A sample that falls beside an earlier best point may be lower by noise alone.
    counts = (xp.abs(points - best) > old.spacing / 2) | (best_value - values >= accuracy.noise)
    before, after = counts & (points < best), counts & (points > best)
    left = _nearest_end(old.left, points, values, (rise, fall), before)
    right = _nearest_end(old.right, points[::-1], values[::-1], (fall, rise), after[::-1])
    width, tol = right.t - left.t, accuracy.at(best_value)

    meeting = left.t + (right.value - left.value - right.slope * width) / (left.slope - right.slope)
    # Every fourth round bisects, unless the bracket or Newton's steps shrink anyway (Brent).
    free = ((rounds & 3) != 3) | (width < _CONTRACTION * (old.right.t - old.left.t))
    is_closing = on_top | (xp.abs(vertex - old.guess) < _CONTRACTION * old.stride)
    is_smooth = (sharpness > 0) & (vertex > left.t) & (vertex < right.t) & (free | is_closing)
    is_smooth &= ~(rise - fall > _CORNER * (old.left.slope - old.right.slope))
    inset = xp.clip(meeting, left.t + _INSET * width, right.t - _INSET * width)
    is_kink = free & (xp.abs(meeting - inset) < 2 * _INSET * width)
    guess = xp.where(is_smooth, vertex, xp.where(is_kink, inset, (left.t + right.t) / 2))
    spacing = xp.where(is_smooth, xp.minimum(xp.sqrt(tol / sharpness), width / 8), width / 1024)
    spacing = xp.fmax(spacing, _least_spacing(left, right, best, best_value, accuracy.noise))

    # Under a concave function, each chord to the best point bounds the gain on the other side.
    ratio = (best - left.t) / (right.t - best)
    is_flat = (best_value - left.value <= tol * ratio) & ((best_value - right.value) * ratio <= tol)
    is_flat |= on_top & ((best == left.t) | (best == right.t)) & (rounds == 0)
    settled = is_flat | (width <= 4 * _resolution(best)) | ~xp.isfinite(best_value)
    settled |= rounds + 1 == _MAX_ROUNDS
    guess = xp.where(settled, xp.where(is_flat & is_smooth & on_top, vertex, best), guess)
    spacing = xp.where(settled | (old.spacing == 0), 0.0, spacing)
    guess = xp.where(old.spacing > 0, guess, old.guess)
    return _Bracket(left, right, best, best_value, guess, spacing, xp.abs(guess - old.guess))


def _nearest_end(old: _End, points: Array, values: Array, slopes: tuple, outside: Array) -> _End:
    """The last of the samples that lie `outside` the best point, or else the old end."""
    t, value, slope = old
    for i in range(3):
        t, value = xp.where(outside[i], points[i], t), xp.where(outside[i], values[i], value)
        if i:  # The outermost sample has no slope of its own, and keeps the end's.
            slope = xp.where(outside[i], slopes[i - 1], slope)
    return _End(t, value, slope)
