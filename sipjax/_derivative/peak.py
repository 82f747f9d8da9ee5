"""The height of one active peak, as a smooth function of x and of the problem's data.

A peak is a point where smooth pieces of g(x, .) meet, one piece unless it is a kink. Sampling g
just around the point finds the pieces. The peak moves so that they stay equal and a weighted mean
of them stays stationary. One Newton step on those conditions, with its matrix held fixed, errs in
the height only to fourth order, so differentiating the result is exact as far as it is needed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.flat import Family
from .._model.ladder import finite
from .._model.sets import Ball, Points, Region
from .._model.structure import Shape
from .._oracle.evaluation import value_at
from .._oracle.terrain import inward
from .width import FAR, NEAR, find_zoom, zoomed

_OFF_PEAK = 1e-4
"""A point of a sphere is its peak if the cosine between it and the slope is this close to 1."""

_LEVEL, _PLAIN, _ROUNDING = 1e-9, 1e-3, 1e-14
"""An axis is level if it has less than the first share of the sharpest curvature. But one that
changes g by the second share of its terms counts, if it exceeds rounding, the third."""

_NUDGES = np.array([0.0, 1e-60, 1e-15, 1e-12, 1e-9, 1e-6])
"""Shares of the way into a set. The second moves only a zero, and has a finite inverse cube."""


class Piece(NamedTuple):
    """Entry `component` of member `member` near `point`, on the branch in x at x + `offset`."""

    member: Array
    component: Array
    point: Array
    offset: Array


class Motion(NamedTuple):
    """The samples around a peak, and the blocks of the inverse of its Newton matrix.

    g is evaluated at `nudge` from each sample, and the samples slide as the peak's `foot` does.
    """

    zoom: Array
    nudge: Array
    foot: Array
    samples: Array
    weights: Array
    values: Array
    across: Array
    along: Array
    hessian: Array


def moves(family: Family) -> bool:
    """Whether peaks need a Motion. Those of a closed form are followed directly."""
    is_region = isinstance(family.example_set, Region) and family.example_set._dimension > 0
    return is_region and not family.has_closed_form


def height(family: Family, x: Array, piece: Piece, motion: Motion | None) -> Array:
    index_set = family.sets(piece.member)
    if family.has_closed_form:
        return _branch(family, x, piece, _follow_closed_form(family, x, piece))
    if motion is None:
        return _branch(family, x, piece, _follow_finite_set(index_set, piece.point))
    region = zoomed(index_set, piece.point, motion.zoom)[0]
    sampled = _sampler(family, x, piece, region, motion.nudge, motion.foot)
    still = jnp.zeros_like(motion.foot)
    values, slopes = jax.vmap(jax.value_and_grad(sampled), (None, 0))(still, motion.samples)
    mean_slope = motion.weights @ slopes
    step = -motion.across @ (values - motion.values)
    step += motion.along @ (mean_slope + motion.hessian @ step)
    weights = motion.weights - (mean_slope + motion.hessian @ step) @ motion.across
    return weights @ jax.vmap(sampled, (None, 0))(step, motion.samples)


def find_motion(family: Family, x: Array, piece: Piece) -> Motion:
    index_set = family.sets(piece.member)
    value, slope = jax.value_and_grad(_branch, 1)(family, x, piece, piece.point)
    g = functools.partial(_branch, family, x, piece)
    scale = jnp.abs(value) + jnp.abs(finite(slope)) @ jnp.abs(x)
    zoom = find_zoom(g, index_set, piece.point, scale)
    region, width = zoomed(index_set, piece.point, zoom)
    center = region._locate(piece.point)
    size, still = center.size, jnp.zeros(center.size)
    nudge = _find_nudge(g, index_set, piece.point)
    # A peak that is within a sample's distance of a face counts as on it.
    foot = region._project(center + 2 * size * NEAR * width * region._outward(center))
    sampled = _sampler(family, x, piece, region, nudge, foot)

    half = np.random.default_rng(0).normal(size=(1 if size == 1 else 8 * size, size))
    half /= np.linalg.norm(half, axis=1, keepdims=True)
    count = 2 * len(half)
    offsets = width * np.concatenate([NEAR * half, -NEAR * half, FAR * half, -FAR * half])
    around = jax.vmap(lambda step: region._project(center + _slide(region, foot, step)))(offsets)
    values, slopes = jax.vmap(jax.value_and_grad(sampled), (None, 0))(still, around)
    near, far = slopes[:count], slopes[count:]
    mean, samples = jnp.mean(near, axis=0), around[:count]

    far = jnp.where(jnp.isfinite(far), far, mean)  # A sample may have ended on a face.
    spread = jnp.linalg.norm(far - jnp.mean(far, axis=0))
    left, singular, right = jnp.linalg.svd(finite(near - mean), full_matrices=False)
    is_kink = singular > 0.02 * spread + 1e-10 * jnp.linalg.norm(near)
    across = (right.T * jnp.where(is_kink, 1 / singular, 0.0)) @ left.T
    weights = 1 / count - mean @ across
    tangent = jnp.eye(size) - (right.T * is_kink) @ right
    hessian = finite(
        jax.hessian(lambda y: weights @ jax.vmap(sampled, (None, 0))(y, samples))(still)
    )
    sharpness, axes = jnp.linalg.eigh(-tangent @ hessian @ tangent)
    sharpest = jnp.max(jnp.abs(hessian))
    is_firm = sharpness > jnp.clip(_PLAIN * scale, _ROUNDING * sharpest, _LEVEL * sharpest)
    rates = mean @ axes
    steps = jnp.where(is_firm, rates / sharpness, 0.0)
    # The search finds the height alone. Along a narrow axis it may end far from the top, and the
    # width of that axis may be the only one, as on a Simplex.
    is_high = rates @ steps < _PLAIN**2 * scale
    is_near = jnp.abs(steps) < 1e-2 * jnp.where(is_high, 1.0, jnp.max(width))
    along = (axes * jnp.where(is_firm & is_near, 1 / sharpness, 0.0)) @ axes.T

    # At a jump, or on a plateau, nothing makes the point stationary, so it is held where it is.
    rise = 10 * NEAR * jnp.max(width) * spread
    is_continuous = jnp.ptp(values[:count]) <= 0.1 * jnp.ptp(values[count:]) + rise
    is_continuous |= jnp.ptp(values[:count]) <= 1e-12 * jnp.max(jnp.abs(mean) + 1)
    is_stationary = (is_high | jnp.all(is_near)) & (jnp.min(weights) > -1)
    follows = is_continuous & is_stationary & jnp.all(jnp.isfinite(near))
    return Motion(
        zoom,
        nudge,
        foot,
        jnp.where(follows, samples, center),
        jnp.where(follows, weights, 1 / count),
        finite(values[:count]),
        *(jnp.where(follows, block, 0.0) for block in (across, along, hessian)),
    )


def _find_nudge(g: Callable[[Array], Array], region: Region, t: Array) -> Array:
    """The least way into the set that gives g finite derivatives in t.

    `vander` has none at 0, nor `cos(k * arccos(t))` at 1. A peak that the boundary holds does not
    need them, but they would reach every derivative as NaN times zero.
    """
    way = region._place(inward(region, region._locate(t), 1.0)) - t
    # Rounding puts the samples of a sphere on either side of it, so they all go inside.
    nudges = jnp.tensordot(_NUDGES[2:] if isinstance(region, Ball) else _NUDGES, way, 0)
    slopes, bends = jax.vmap(lambda nudge: jax.jvp(jax.grad(g), (t + nudge,), (way,)))(nudges)
    is_finite = jnp.all(jnp.isfinite(slopes + bends).reshape(len(nudges), -1), axis=1)
    return nudges[jnp.argmax(is_finite)]


def _slide(region: Region, foot: Array, step: Array) -> Array:
    """A peak on a face stays on it. Its slope may point inward, as that of an entropy does."""
    return region._slide(foot, step, region._outward(foot)) - foot


def _sampler(
    family: Family, x: Array, piece: Piece, region: Region, nudge: Array, foot: Array
) -> Callable[[Array, Array], Array]:
    def sampled(step: Array, sample: Array) -> Array:
        t = region._place(sample + _slide(region, foot, step))
        return _branch(family, x, piece, t + nudge)

    return sampled


def _branch(family: Family, x: Array, piece: Piece, t: Array) -> Array:
    """The smooth piece of g that holds at x + offset, carried back to x."""

    def g(x: Array) -> Array:
        return value_at(family, x, piece.member, piece.component, t)

    if family.program.shape <= Shape.AFFINE:
        return g(x)
    value, change = jax.jvp(g, (x + piece.offset,), (piece.offset,))
    return value - change


def _follow_closed_form(family: Family, x: Array, piece: Piece) -> Array:
    """A corner moves with its set, and a peak on a sphere turns with the slope in t as well."""
    region = family.sets(piece.member)
    s = lax.stop_gradient(region)._locate(piece.point)
    if not isinstance(region, Ball):
        return region._place(s)
    slope = jax.grad(_branch, 3)(family, x, piece, piece.point)
    known = lax.stop_gradient(slope)
    # Where the slope vanishes, several points hold x in place, and none of them is the peak.
    is_peak = s @ known > (1 - _OFF_PEAK) * jnp.linalg.norm(known)
    # A ball of radius zero has no coordinates to read, but it grows along the slope.
    turns = is_peak | ((region.radius == 0) & jnp.any(known != 0))
    slope = jnp.where(turns, slope, 1.0)
    return region._place(jnp.where(turns, slope / jnp.linalg.norm(slope), s))


def _follow_finite_set(index_set: Region | Points, t: Array) -> Array:
    if isinstance(index_set, Region):
        return t
    points = jnp.asarray(index_set.array)
    distances = jnp.sum(jnp.abs(points - t).reshape(len(points), -1), axis=1)
    return points[jnp.argmin(distances)]
