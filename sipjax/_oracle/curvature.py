"""How a smooth peak moves with x, which curves its height by g_xt (-g_tt)^-1 g_tx."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.sets import Ball, Interval
from .._run import xp
from .closed_form import bends_on_ball
from .evaluation import Peaks, repeated, tangents
from .grid import Grid
from .terrain import beside, heights, local_models

_EPS = float(np.finfo(float).eps)
_SPANS = np.array([1e-3, 3e-5, 1e-6])
"""Distances, in a set's own coordinates, over which a peak is tested for being a parabola."""

_KINK_PLAY = 1e-2
"""A kink's place is uncertain by rounding. It may slide by the square of this share of a span."""

_FLANK = 0.25
"""The flank of a smooth peak may curve the wrong way, so it gets this share of the top's curvature
at least. Without any, Newton's step would run off along the slope that moves the peak."""


class Bends(NamedTuple):
    """For peak k, that matrix is `factors[k].T @ factors[k]`, with a row for each axis of t.

    Going u times `tracks[k, j]` from the peak lowers g by u^2 / 2, and adds u times
    `factors[k, j]` to its slope in x, for as long as abs(u) <= `spans[k, j]`. All three are zero
    along an axis on which the peak is held by a boundary or a kink. But a kink on an interval has a
    little play, which adds no curvature to speak of, and is marked by a negative span.
    The top lies about `offsets[k, j]` along each track from the point where these were measured.
    """

    factors: Array
    spans: Array
    tracks: Array
    offsets: Array


class Summits(NamedTuple):
    """The values and slopes in x at points on or beside peaks, and how those peaks move."""

    values: Array
    slopes: Array
    bends: Bends


def summits(
    family: Family, grid: Grid, x: Array, peaks: Peaks, known: Bends | None = None
) -> Summits:
    """At each peak's point, where its climb may not have evaluated g.

    Peaks that were followed here have `known` bends, from where a search found them.
    """
    if isinstance(family.example_set, Interval):
        return _on_interval(family, grid, x, peaks, known)
    values, slopes = tangents(family, x, peaks)
    if grid.dimension and grid.is_searched:
        return Summits(values, slopes, _on_region(family, x, peaks))
    if grid.dimension and isinstance(family.example_set, Ball):
        factors, spans, tracks = bends_on_ball(family, x, peaks)
        return Summits(values, slopes, Bends(factors, spans, tracks, xp.zeros(spans.shape)))
    return Summits(values, slopes, no_bends(family, grid, x.size))


def no_bends(family: Family, grid: Grid, variables: int) -> Bends:
    """Zeros, shaped as the bends of a search."""
    rows = grid.keep, math.prod(family.example_set.shape) if grid.dimension else 0
    return Bends._make(xp.zeros(rows + last) for last in [(variables,), (), rows[1:], ()])


def rise_over(shifts: Array) -> Array:
    """How much higher each top is than the point that lies these shifts from it."""
    return xp.sum(shifts**2, axis=1) / 2


def rises_along(bends: Sequence[Bends], move: Array) -> Array:
    """How far each peak of these families rises above its cut as x makes this `move`."""
    return xp.concatenate([rise_over(own.factors @ move) for own in bends])


def along_tracks(family: Family, peaks: Peaks, bends: Bends, shifts: Array) -> Peaks:
    """Peak k goes `shifts[k, j]` along each track j, as far as its set allows."""
    steps = xp.sum(shifts[..., None] * bends.tracks, axis=1)
    if not isinstance(family.example_set, Interval):
        return peaks._replace(points=_moved_in_region(family, peaks, steps)[0])
    intervals = family.sets(peaks.member)
    return peaks._replace(points=xp.clip(peaks.points + steps[:, 0], intervals.lo, intervals.hi))


def lost_to_rounding(
    family: Family, peaks: Peaks, moved: Peaks, bends: Bends, shifts: Array
) -> Array:
    """How much of its `shifts` each smooth peak lacks, since `along_tracks` rounded its place."""
    steps = xp.sum(shifts[..., None] * bends.tracks, axis=1)
    if isinstance(family.example_set, Interval):
        is_inside = (moved.points == peaks.points + steps[:, 0])[:, None]
        lost = xp.where(is_inside, steps - (moved.points - peaks.points)[:, None], 0)
    else:
        lost = _moved_in_region(family, peaks, steps)[1]
    rest = xp.sum(bends.tracks * lost[:, None], axis=2) / xp.sum(bends.tracks**2, axis=2)
    return xp.where(bends.spans > 0, rest, 0.0)


def _moved_in_region(family: Family, peaks: Peaks, steps: Array) -> tuple[Array, Array]:
    """The points, and the part of each step that rounding took."""
    regions = family.sets(peaks.member)
    meant = regions._project(regions._locate(peaks.points) + steps)
    points = regions._place(meant)
    return points, meant - regions._locate(points)


def _on_interval(
    family: Family, grid: Grid, x: Array, peaks: Peaks, known: Bends | None
) -> Summits:
    """Differences in t cost no more than derivatives, and make nothing of a kink or an end."""
    interval, t = family.sets(peaks.member), peaks.points
    below, above = t - interval.lo, interval.hi - t
    spacing = xp.minimum(interval._extent(t) / (10 * grid.coarse), xp.minimum(below, above))
    points = xp.clip(t + np.c_[[-1.0, 0.0, 1.0, 0.5]] * spacing, interval.lo, interval.hi)
    values, slopes = xp.once(tangents(family, x, repeated(peaks, points)))
    values, slopes = values.reshape(points.shape), slopes.reshape(*points.shape, x.size)
    drop = 2 * values[1] - values[0] - values[2]
    noise = 8 * _EPS * (xp.abs(slopes[1]) @ xp.abs(x) + xp.abs(values[1]))
    # Halfway out, a parabola has fallen by a quarter and a kink by half.
    tilt = values[2] - values[0]
    misfit = 8 * (values[1] + tilt / 4 - drop / 8 - values[3])
    is_top, is_smooth = xp.abs(tilt) < 10 * drop, xp.abs(misfit) < 0.3 * drop
    if known is not None:
        was_smooth, track = known.spans[:, 0] > 0, known.tracks[:, 0, 0]
        drop = xp.where(was_smooth, xp.maximum(drop, _FLANK * (spacing / track) ** 2), drop)
        is_top, is_smooth = is_top | was_smooth, is_smooth | was_smooth
    is_top, share = is_top & (drop > noise), xp.where(is_smooth, 1.0, -_KINK_PLAY)
    span = xp.where(is_top, share * xp.sqrt(drop), 0.0)[:, None]
    weight = xp.where(is_top, share / xp.sqrt(drop), 0.0)[:, None]
    factors = weight * (slopes[2] - slopes[0]) / 2
    # This is the slope in t of the cubic through all four values.
    offsets = xp.where(span > 0, weight * (tilt / 2 - misfit / 3)[:, None], 0.0)
    bends = Bends(factors[:, None], span, (weight * spacing[:, None])[:, None], offsets)
    return Summits(values[1], slopes[1], bends)


def _on_region(family: Family, x: Array, peaks: Peaks) -> Bends:
    regions = family.sets(peaks.member)
    s = regions._locate(peaks.points)
    slope, axes, rates, sharpness, mixed = local_models(family, x, peaks, s, with_mixed=True)
    is_firm = sharpness > 1e-9 * xp.max(xp.abs(sharpness), axis=1, keepdims=True)
    is_smooth = is_firm & (xp.abs(rates) <= 1e-4 * sharpness)
    root = xp.where(is_smooth, xp.sqrt(sharpness), 0.0)

    # The span ends where the set does, or where the peak stops being a parabola.
    lengths = s.shape[1] * np.outer(_SPANS, [-1, 1])[..., None, None]
    steps, drops = lengths[..., None] * xp.moveaxis(axes, 2, 0), lengths**2 * sharpness.T / 2
    around = regions._project(regions._slide(s, steps, slope))
    values = heights(family, x, peaks, xp.concatenate([s[None], around.reshape(-1, *s.shape)]))
    fits = xp.abs(values[0] - values[1:].reshape(drops.shape) - drops) <= 0.1 * drops
    spans = xp.max(xp.where(xp.all(fits, axis=1), _SPANS[:, None, None], 0.0), axis=0).T
    tracks = axes.mT * xp.where(is_smooth, 1 / root, 0.0)[..., None]
    # The slope was taken a few floats away, which counts on a set far from 0.
    aside = regions._locate(regions._place(beside(family.example_set, regions, s))) - s
    offsets = xp.matvec(tracks, slope) + root * xp.matvec(axes.mT, aside)
    return Bends(tracks @ mixed, spans * root, tracks, offsets)
