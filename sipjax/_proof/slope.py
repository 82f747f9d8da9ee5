"""Ranges of first derivatives, carried forward beside the values."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from . import ranges
from .functions import Function
from .ranges import EPS, TINY, Array, Range


@dataclasses.dataclass(frozen=True)
class Slope:
    """The partial derivatives, along axis -2, of every smooth piece of a function.

    Those past the end of that axis are zero.
    """

    gradient: Range

    @property
    def arrays(self) -> tuple[Array, Array]:
        return self.gradient

    def rebuild(self, arrays: Sequence[Array]) -> "Slope":
        return Slope(Range(*arrays))

    def constant(self, value: Range) -> "Slope":
        return Slope(ranges.point(np.zeros((*value.lo.shape[:-2], 0, 1))))

    def tighten(self, value: Range) -> tuple[Range, "Slope"]:
        return value, self

    def negate(self) -> "Slope":
        return Slope(ranges.negate(self.gradient))

    def add(self, other: "Slope") -> "Slope":
        for first, second in (self, other), (other, self):
            shape, other_shape = first.gradient.lo.shape, second.gradient.lo.shape
            if other_shape[-2] == 0 and other_shape[:-2] in ((), shape[:-2]):
                return first
        a, b = self._align(other)
        return Slope(Range(ranges.down(a.lo + b.lo), ranges.up(a.hi + b.hi)))

    def sum(self) -> "Slope":
        """The sum over the leading axis."""
        lo, hi = self.gradient
        rounding = len(lo) * EPS * self.gradient.magnitude.sum(axis=0)
        total = Range(ranges.down(lo.sum(axis=0) - rounding), ranges.up(hi.sum(axis=0) + rounding))
        return Slope(ranges.entire_where(~np.isfinite(rounding), total))

    def multiply(self, value: Range, other: "Slope", other_value: Range) -> "Slope":
        return self._scale(other_value).add(other._scale(value))

    def dot(self, value: Range, other: "Slope", other_value: Range) -> "Slope":
        """The product, summed over the leading axis."""
        return self._scale_and_sum(other_value).add(other._scale_and_sum(value))

    def compose(self, function: Function, value: Range) -> "Slope":
        return self._scale(function.derivatives(value, 1)[1])

    def hull(self, other: "Slope") -> "Slope":
        return Slope(ranges.hull(*self._align(other)))

    def maximum(self, other: "Slope", gap: Range) -> "Slope":
        return self.hull(other)

    def _scale(self, factor: Range) -> "Slope":
        # A zero must stay zero, or sqrt(t) would make the slope in x infinite at t = 0.
        is_zero = (self.gradient.lo == 0) & (self.gradient.hi == 0)
        product = ranges.rough_multiply(self.gradient, factor)
        return Slope(ranges.where(is_zero, ranges.point(0.0), product))

    def _scale_and_sum(self, factor: Range) -> "Slope":
        """By midpoints and radii, which needs no array of all the products."""
        (a, a_radius), (b, b_radius) = self.gradient.midpoint_radius(), factor.midpoint_radius()
        rounding = (len(a) + 2) * EPS
        middle = _contract(a, b)
        radius = _contract(np.abs(a), b_radius + rounding * np.abs(b) + TINY)
        if a_radius.any():
            radius += _contract(a_radius, np.abs(b) + b_radius)
        radius = radius * (1 + rounding) + TINY * (self.gradient.magnitude > 0).any(axis=0)
        if not np.isfinite(middle + radius).all():
            return self._scale(factor).sum()
        return Slope(Range(ranges.down(middle - radius), ranges.up(middle + radius)))

    def _align(self, other: "Slope") -> tuple[Range, Range]:
        length = max(self.gradient.lo.shape[-2], other.gradient.lo.shape[-2])
        a, b = (item.gradient.map(lambda end: extend(end, length)) for item in (self, other))
        return a, b


def _contract(a: Array, b: Array) -> Array:
    return np.einsum("k...,k...->...", a, b)


def extend(array: Array, length: int) -> Array:
    """Append zeros along axis -2 up to `length`."""
    if array.shape[-2] == length:
        return array
    longer = np.zeros((*array.shape[:-2], length, array.shape[-1]), array.dtype)
    longer[..., : array.shape[-2], :] = array
    return longer
