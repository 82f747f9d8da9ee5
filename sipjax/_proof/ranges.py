"""Interval arithmetic on NumPy arrays, rounded outward.

On small arrays the sign of each rounding error is computed, so an exact result stays exact. That
is what keeps 1 - t**2 from going negative at t = 1. Large arrays are moved out by a unit or two
in the last place instead, which is several times faster.

An infinite end means that the value may be infinite. A lower end is never +inf, nor an upper end
-inf. Callers silence NumPy's floating-point warnings.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

EPS = 2.0**-52
"""Twice the largest relative error of one rounding."""
TINY = 1e-300
"""More than all that underflow can lose in one operation."""
HUGE = float(np.finfo(float).max)

_SMALL_ARRAY = 2048
_NEAR_UNDERFLOW = 1e-280

Array = Any


class Range(NamedTuple):
    """The intervals [lo, hi], entry by entry."""

    lo: Array
    hi: Array

    @property
    def is_point(self) -> bool:
        """A quick test that is true only of ranges made by `point`."""
        return self.lo is self.hi

    @property
    def magnitude(self) -> Array:
        return np.maximum(-self.lo, self.hi)

    def map(self, move: Callable[[Array], Array]) -> "Range":
        return point(move(self.lo)) if self.is_point else Range(move(self.lo), move(self.hi))

    def contains(self, value: Array) -> Array:
        return (self.lo <= value) & (value <= self.hi)

    def clip(self, lo: Array, hi: Array) -> "Range":
        return self.map(lambda end: np.minimum(np.maximum(end, lo), hi))

    def midpoint_radius(self) -> tuple[Array, Array]:
        if self.is_point:
            return self.lo, np.zeros(self.lo.shape)
        middle = 0.5 * self.lo + 0.5 * self.hi
        return middle, np.maximum(self.hi - middle, middle - self.lo) * (1 + 2 * EPS)


def point(value: Array) -> Range:
    value = np.asarray(value, dtype=float)
    return Range(value, value)


def down(value: Array, units: float = 1.0) -> Array:
    value = np.minimum(value, HUGE)
    return value - np.abs(value) * (units * EPS)


def up(value: Array, units: float = 1.0) -> Array:
    value = np.maximum(value, -HUGE)
    return value + np.abs(value) * (units * EPS)


def around(value: float) -> Range:
    """The range of a constant such as pi, given to within a unit in the last place."""
    return Range(down(np.asarray(value), 2), up(np.asarray(value), 2))


def where(mask: Array, a: Range, b: Range) -> Range:
    return Range(np.where(mask, a.lo, b.lo), np.where(mask, a.hi, b.hi))


def entire_where(mask: Array, a: Range) -> Range:
    return where(mask, Range(-np.inf, np.inf), a) if np.any(mask) else a


def hull(a: Range, b: Range) -> Range:
    return Range(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi))


def intersect(a: Range, b: Range) -> Range:
    """The overlap, where a NaN end says nothing."""
    return Range(np.fmax(a.lo, b.lo), np.fmin(a.hi, b.hi))


def negate(a: Range) -> Range:
    return point(-a.lo) if a.is_point else Range(-a.hi, -a.lo)


def absolute(a: Range) -> Range:
    return Range(np.maximum(np.maximum(a.lo, -a.hi), 0.0), a.magnitude)


def add(a: Range, b: Range) -> Range:
    lo, hi = a.lo + b.lo, a.hi + b.hi
    if lo.size > _SMALL_ARRAY:
        return Range(down(lo), up(hi))
    lo_error, hi_error = _sum_error(a.lo, b.lo, lo), _sum_error(a.hi, b.hi, hi)
    return Range(_step(lo, -np.inf, lo_error >= 0), _step(hi, np.inf, hi_error <= 0))


def subtract(a: Range, b: Range) -> Range:
    return add(a, negate(b))


def multiply(a: Range, b: Range) -> Range:
    """The product, in which zero times infinity is zero."""
    if np.broadcast(a.lo, b.lo).size > _SMALL_ARRAY and not _may_underflow(a, b):
        product = _quick_product(a, b)
        if product is not None:
            return product
    left, right = _corners(a, b)
    is_zero = (left == 0) | (right == 0)
    value = left * right
    return _extremes(value, _product_error(left, right, value), is_zero)


def rough_multiply(a: Range, b: Range) -> Range:
    """A quicker product that keeps no result exact."""
    product = _quick_product(a, b) or multiply(a, b)
    return Range(product.lo - TINY, product.hi + TINY)


def square(a: Range) -> Range:
    size = absolute(a)
    return multiply(size, size)


def divide(a: Range, b: Range) -> Range:
    left, right = _corners(a, b)
    value = left / right
    back = value * right
    error = ((left - back) - _product_error(value, right, back)) * np.sign(right)
    unbounded = b.contains(0.0) | np.isnan(value).any(axis=(0, 1))
    return entire_where(unbounded, _extremes(value, error, left == 0))


def sqrt(a: Range) -> Range:
    ends = np.maximum(np.stack(a), 0.0)
    root = np.sqrt(ends)
    back = root * root
    error = np.where(ends == 0, 0.0, (ends - back) - _product_error(root, root, back))
    return Range(_step(root[0], -np.inf, error[0] >= 0), _step(root[1], np.inf, error[1] <= 0))


def _step(value: Array, direction: float, is_safe: Array) -> Array:
    return np.nextafter(value, direction, out=np.array(value), where=~is_safe)


def _sum_error(a: Array, b: Array, total: Array) -> Array:
    """Knuth's exact a + b - total; NaN on overflow."""
    b_share = total - a
    return (a - (total - b_share)) + (b - b_share)


def _product_error(a: Array, b: Array, product: Array) -> Array:
    """Dekker's exact a * b - product; NaN near overflow or underflow."""
    (a_head, a_tail), (b_head, b_tail) = _halves(a), _halves(b)
    error = ((a_head * b_head - product) + a_head * b_tail + a_tail * b_head) + a_tail * b_tail
    size = np.abs(product)
    return np.where((size > _NEAR_UNDERFLOW) & (size < 1e300), error, np.nan)


def _halves(a: Array) -> tuple[Array, Array]:
    spread = a * (2.0**27 + 1)
    head = spread - (spread - a)
    return head, a - head


def _corners(a: Range, b: Range) -> tuple[Array, Array]:
    """The ends of a along axis 0 and those of b along axis 1."""
    rank = max(np.ndim(a.lo), np.ndim(b.lo))
    left, right = (np.array(r[: 1 if r.is_point else 2], dtype=float) for r in (a, b))
    return (
        left.reshape((len(left), 1) + (1,) * (rank + 1 - left.ndim) + left.shape[1:]),
        right.reshape((1, len(right)) + (1,) * (rank + 1 - right.ndim) + right.shape[1:]),
    )


def _extremes(value: Array, error: Array, is_zero: Array) -> Range:
    """The range of the rounded corner values, given the signs of their errors."""
    value = np.where(is_zero, 0.0, value)
    # A result that underflows to zero keeps its sign, so it needs no step past zero.
    vanished, negative = value == 0, np.signbit(value)
    lo = _step(value, -np.inf, (error >= 0) | (vanished & ~negative))
    hi = _step(value, np.inf, (error <= 0) | (vanished & negative) | is_zero)
    return Range(lo.min(axis=(0, 1)), hi.max(axis=(0, 1)))


def _quick_product(a: Range, b: Range) -> Range | None:
    """The product if nothing underflows; None if a zero meets an infinity."""
    first, *others = (
        left * right
        for left in a[: 1 if a.is_point else 2]
        for right in b[: 1 if b.is_point else 2]
    )
    lo = hi = first
    for other in others:
        lo, hi = np.minimum(lo, other), np.maximum(hi, other)
    return None if np.isnan(lo).any() else Range(down(lo), up(hi))


def _may_underflow(a: Range, b: Range) -> bool:
    def smallest(r: Range) -> float:
        return min(np.abs(end).min(where=end != 0, initial=1.0) for end in r)

    return smallest(a) * smallest(b) < _NEAR_UNDERFLOW
