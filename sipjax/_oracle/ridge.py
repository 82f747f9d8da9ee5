"""Follow a curved ridge by prediction and correction, as a continuation method follows a path.

A straight step of length h leaves the crest by about h^2, and so loses about h^4 in height. Where
the ridge is nearly level, as when a constraint binds along a whole curve, only tiny steps gain.
"""

from typing import NamedTuple

from jax import Array

from .._model.flat import Family
from .._model.ladder import finite
from .._run import xp
from .evaluation import Peaks
from .terrain import LocalModel, local_models

_NARROW = 1e3
"""An axis runs across a ridge if it curves this many times as much as the straight step's way."""

_CORRECTIONS = 3
"""Newton's method takes a point from a hundredth off the crest to rounding in so many."""


def stride_along(model: LocalModel, moves: Array, longest: Array) -> tuple[Array, Array]:
    """Newton's step along the ridge that the straight `moves` follow, and the axes across it."""
    _, axes, rates, sharpness, _ = model
    squares, gain = (xp.sum(moves * other, axis=1)[:, None] for other in (moves, rates))
    is_across = sharpness * squares > _NARROW * xp.abs(gain)
    speed = xp.linalg.norm(xp.where(is_across, 0.0, rates), axis=1, keepdims=True) + 1e-300
    return finite(xp.matvec(axes, rates / xp.maximum(sharpness, speed / longest))), is_across


class _Correction(NamedTuple):
    s: Array
    goes_on: Array
    turns: Array


def onto_crest(
    family: Family, x: Array, peaks: Peaks, s: Array, is_across: Array, tol: Array
) -> Array:
    """Newton's method along the sharpest axes. A point that has left its set stays on the face."""
    regions = family.sets(peaks.member)
    inside = regions._project(s)

    def correct(old: _Correction) -> _Correction:
        _, axes, rates, sharpness, _ = local_models(family, x, peaks, old.s, push=s - inside)
        moves = xp.where(is_across & (sharpness > 0), rates / sharpness, 0.0)
        goes_on = xp.any(xp.sum(rates * moves, axis=1) > tol) & (old.turns + 1 < _CORRECTIONS)
        new = regions._project(old.s + finite(xp.matvec(axes, moves)))
        return _Correction(new, goes_on, old.turns + 1)

    first = _Correction(inside, xp.array(True), xp.int32(0))
    return xp.while_loop(lambda last: last.goes_on, correct, first).s
