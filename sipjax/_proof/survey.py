"""Bound a constraint over boxes, and say where to look and how to split next."""

from typing import NamedTuple

import numpy as np

from . import ranges, taylor
from .domains import Domain
from .enclosure import JUMP, UNDEFINED, Enclosure
from .evaluator import Evaluator
from .monomials import Monomials, monomials
from .ranges import Array, Range
from .taylor import Taylor

_ORDERS = {1: 5, 2: 4, 3: 3}
"""The order of the Taylor models by dimension. Beyond these it is 2."""
_MULTIPLIER_STEPS = 56


class Survey(NamedTuple):
    """What one enclosure tells of each box, which is the last axis of every field."""

    lo: Array
    hi: Array
    upper: Array
    """Bounds the constraint in the part of the box within the set. Infinite if it may be NaN."""
    lower: Array
    """The largest entry of the constraint is at least this throughout the box."""
    remainder: Array
    """The error of the Taylor model. On a single point it is all rounding."""
    variation: Array
    """How far the model moves along each axis."""
    peak: Array
    """Where the model is highest."""
    may_jump: Array

    def subset(self, index: Array) -> "Survey":
        return Survey(*(field[..., index] for field in self))


def merge(surveys: list[Survey]) -> Survey:
    return Survey(*(np.concatenate(fields, axis=-1) for fields in zip(*surveys, strict=True)))


def survey(g: Evaluator, domain: Domain, lo: Array, hi: Array) -> Survey:
    basis = monomials(len(lo), _ORDERS.get(len(lo), 2))
    parts = g.batches(lo.shape[1], basis.size)
    return merge([_survey(g, domain, lo[:, part], hi[:, part], basis) for part in parts])


def upper_ends(value: Enclosure) -> Array:
    """Infinite where the value may be NaN or -inf, which are violations too."""
    lo, hi = value.range
    return np.where((lo > -np.inf) & (lo <= hi) & ~value.has(UNDEFINED), hi, np.inf)


def _survey(g: Evaluator, domain: Domain, lo: Array, hi: Array, basis: Monomials) -> Survey:
    t = Enclosure(Range(lo[:, None], hi[:, None]), taylor.variable(lo, hi, basis))
    value, boxes = g(t), np.arange(lo.shape[1])
    value = value.map(lambda array: np.broadcast_to(array, (*array.shape[:-1], len(boxes))))
    model = value.form or t.form.constant(value.range)
    value = value.tight()
    top, peak = _maximize(model)
    if domain.excess is not None:
        model, top, peak = _relax(model, domain.excess(t).form, domain.is_surface, top)
    upper = upper_ends(value)
    upper = np.where(upper < np.inf, np.fmin(upper, top), np.inf)[:, 0]

    worst = upper.argmax(axis=0), slice(None), boxes
    coefficients = np.abs(model.coefficients[worst].T)
    middle, radius = Range(lo, hi).midpoint_radius()
    return Survey(
        lo,
        hi,
        upper=upper.max(axis=0),
        lower=np.where(value.has(UNDEFINED), -np.inf, value.range.lo)[:, 0].max(axis=0),
        remainder=model.remainder[worst][:, 0],
        variation=basis.exponents[: len(coefficients)].T @ coefficients,
        peak=np.clip(middle + radius * np.nan_to_num(peak[worst].T), lo, hi),
        may_jump=value.has(JUMP)[worst][:, 0],
    )


def _parabolas(model: Taylor) -> tuple[Array, Array, Array]:
    """The coefficients of each u[i] and each u[i]**2, and the size of all higher terms."""
    basis, coefficients = model.basis, model.coefficients
    *shape, terms, boxes = coefficients.shape
    zeros = np.zeros((*shape, basis.dimension, boxes))
    linear = coefficients[..., 1 : basis.dimension + 1, :] if terms > 1 else zeros
    if terms <= basis.dimension + 1:
        return linear, zeros, 0.0
    is_other = basis.degrees[:terms] > 1
    is_other[basis.squares] = False
    others = np.abs(coefficients[..., is_other, :]).sum(axis=-2, keepdims=True)
    return linear, coefficients[..., basis.squares, :], others


def _crest(linear: Array, square: Array) -> Array:
    """Where linear * u + square * u**2 is highest in [-1, 1]."""
    return np.where(np.abs(linear) < -2 * square, -0.5 * linear / square, np.copysign(1.0, linear))


def _maximize(model: Taylor) -> tuple[Array, Array]:
    """An upper bound on a model, exact for a sum of parabolas, and the u at their crests."""
    linear, square, others = _parabolas(model)
    u = _crest(linear, square)
    # Neither case can cancel by more than half, so the rounding is relative to the result.
    heights = np.where(
        np.abs(u) < 1, 0.5 * linear * u, np.maximum(np.abs(linear) + square, 0.0)
    ).sum(axis=-2, keepdims=True)
    rise = taylor.safely(heights + others + model.remainder)
    return ranges.up(model.coefficients[..., :1, :] + rise), u


def _relax(
    model: Taylor, excess: Taylor, is_surface: bool, top: Array
) -> tuple[Taylor, Array, Array]:
    """Bound g on the set by g - multiplier * excess on the box.

    Any multiplier gives a bound, provided that it is not negative for an inequality. The best one
    cancels the slope across the boundary, and bisection finds it.
    """
    (linear, square, _), (excess_linear, excess_square, _) = _parabolas(model), _parabolas(excess)
    steepest = np.abs(excess_linear).max(axis=-2, keepdims=True)
    gentlest = np.abs(excess_linear).min(axis=-2, keepdims=True) if is_surface else steepest
    size = (np.abs(linear) + 2 * np.abs(square)).sum(axis=-2, keepdims=True)
    scale = np.maximum(gentlest, np.maximum(1e-6 * steepest, excess_square.max(-2, keepdims=True)))
    most = np.nan_to_num(4 * size / scale, posinf=0.0)
    least = -most if is_surface else np.zeros_like(most)
    for _ in range(_MULTIPLIER_STEPS):
        multiplier = 0.5 * (least + most)
        u = _crest(linear - multiplier * excess_linear, square - multiplier * excess_square)
        rise = (u * (excess_linear + u * excess_square)).sum(axis=-2, keepdims=True)
        is_outside = excess.coefficients[:1] + rise > 0
        least, most = (
            np.where(is_outside, multiplier, least),
            np.where(is_outside, most, multiplier),
        )

    weight = ranges.point(-least)
    relaxed = model.add(excess.multiply(excess.bound(), model.constant(weight), weight))
    relaxed_top, u = _maximize(relaxed)
    return relaxed, np.fmin(top, relaxed_top), u
