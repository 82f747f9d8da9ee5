"""Bounding boxes and sample points of index sets."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

import sipjax as sip

from ._checks import is_known

SET_TYPES = (sip.Interval, sip.Box, sip.Ball, sip.Simplex, sip.Points, sip.Union)

_BEYOND = 10
"""An unbounded interval is drawn to this multiple of its farthest point of interest."""
_FAR_AWAY = 1e6
"""An active point past this may stand for infinity, and tells nothing of the scale of g."""
_EVEN = (1 - np.cos(np.linspace(0, np.pi, 1025))) / 2
_TOWARD_AN_END = np.geomspace(1e-12, 1e-3, 73)
_ALONG_A_TAIL = np.geomspace(1e-12, 1e16, 2801)
"""Shares of a piece's length, and distances along an unbounded one, at which it is sampled."""


def pieces(index_set: Any) -> tuple[Any, ...]:
    return index_set.sets if isinstance(index_set, sip.Union) else (index_set,)


def bounding_box(index_set: Any) -> tuple[Any, Any]:
    match index_set:
        case sip.Ball(center=center, radius=radius):
            return center - radius, center + radius
        case sip.Simplex(dim=dim):
            return np.zeros(dim), np.ones(dim)
        case sip.Points(array=array):
            return array.min(axis=0), array.max(axis=0)
        case sip.Union(sets=sets):
            xp: Any = np if is_known(sets) else jnp
            lows, highs = zip(*map(bounding_box, sets), strict=True)
            return functools.reduce(xp.minimum, lows), functools.reduce(xp.maximum, highs)
    return index_set.lo, index_set.hi


def is_unbounded(index_set: Any) -> bool:
    return isinstance(index_set, sip.Interval) and bool(np.isinf(index_set.hi - index_set.lo))


def crowded(breaks: Any) -> np.ndarray:
    """Increasing points that crowd toward zero and each of `breaks`, whose ends may be infinite."""
    breaks = np.array(breaks, float)
    breaks = np.union1d(breaks, 0.0) if breaks[0] < 0 < breaks[-1] else breaks
    parts = [breaks[np.isfinite(breaks)]]
    for lo, hi in itertools.pairwise(breaks):
        if np.isfinite(hi - lo):
            ends = [lo + (hi - lo) * _TOWARD_AN_END, hi - (hi - lo) * _TOWARD_AN_END]
            parts += [np.clip(lo + (hi - lo) * _EVEN, lo, hi), *ends]
        else:
            parts.append(lo + _ALONG_A_TAIL if np.isfinite(lo) else hi - _ALONG_A_TAIL)
    return np.unique(np.concatenate(parts))


def few_points(index_set: Any) -> np.ndarray:
    """Seven points spread over the set's first piece."""
    piece = pieces(index_set)[0]
    t = sample_unbounded(piece, np.zeros(0))[0] if is_unbounded(piece) else sample(piece)
    return t[np.linspace(0, len(t) - 1, 7).astype(int)]


def sample_unbounded(interval: Any, landmarks: np.ndarray) -> tuple[np.ndarray, float]:
    """Points to well past the `landmarks`, and the distance from which they are logarithmic."""
    lo, hi = float(interval.lo), float(interval.hi)
    anchor = lo if np.isfinite(lo) else hi if np.isfinite(hi) else 0.0
    distances = np.abs(landmarks - anchor)
    distances = distances[distances > 0] if distances.any() else np.ones(1)
    unit = distances.min() if distances.min() < _FAR_AWAY else 1.0
    first, last = np.arcsinh(_BEYOND * distances.max() / unit) * np.isinf([lo, hi]) * [-1, 1]
    return anchor + unit * np.sinh(np.linspace(first, last, 4001)), unit


def sample(index_set: Any) -> np.ndarray:
    """Enough points to draw a function over a bounded set that is not a Union."""
    if isinstance(index_set, sip.Points):
        return np.asarray(index_set.array)
    is_simplex = isinstance(index_set, sip.Simplex)
    dimension = int(np.prod(index_set.shape)) - is_simplex
    if dimension <= 3:
        line = np.linspace(0, 1, (1, 4001, 101, 31)[dimension])
        cube = (
            line[np.indices((line.size,) * dimension).reshape(dimension, -1).T]
            if dimension
            else np.zeros((1, 0))
        )
    else:
        cube = np.clip(np.random.default_rng(0).uniform(-0.1, 1.1, (30_000, dimension)), 0, 1)
    if is_simplex:
        return np.diff(np.unique(np.sort(cube, axis=1), axis=0), prepend=0, append=1, axis=1)
    if isinstance(index_set, sip.Ball):
        s = 2 * cube - 1
        shrink = np.abs(s).max(axis=1) / np.maximum(np.linalg.norm(s, axis=1), 1e-300)
        return index_set.center + (1 - 1e-12) * index_set.radius * shrink[:, None] * s
    lo, hi = index_set.lo, index_set.hi
    return np.clip(lo + (hi - lo) * cube.reshape(-1, *index_set.shape), lo, hi)
