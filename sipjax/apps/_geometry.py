"""Bounding boxes and sample points of index sets."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import sipjax as sip

from ._checks import is_known

SET_TYPES = (sip.Interval, sip.Box, sip.Ball, sip.Simplex, sip.Points, sip.Union)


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


def sample(index_set: Any) -> np.ndarray:
    """Enough points to draw a function over a set that is not a Union."""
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
