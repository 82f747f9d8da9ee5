"""Bounding boxes and sample points of index sets."""

import functools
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
