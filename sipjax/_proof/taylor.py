"""Taylor models: a polynomial in the position u within a box, and a bound on the rest.

Polynomials add and multiply without losing track of t, so terms that cancel in g cancel in its
enclosure too. Coefficients are plain floats; their rounding errors go into the remainder.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from . import ranges
from .functions import Function
from .monomials import Monomials
from .ranges import EPS, TINY, Array, Range


@dataclasses.dataclass(frozen=True)
class Taylor:
    """|value - polynomial(u)| <= remainder for all u in [-1, 1]^d. A NaN means no knowledge."""

    coefficients: Array
    remainder: Array
    basis: Monomials

    @property
    def arrays(self) -> tuple[Array, Array]:
        return self.coefficients, self.remainder

    def rebuild(self, arrays: Sequence[Array]) -> "Taylor":
        return Taylor(arrays[0], arrays[1], self.basis)

    def constant(self, value: Range) -> "Taylor":
        return self.rebuild(value.midpoint_radius())

    @functools.cached_property
    def norm(self) -> Array:
        return _norm(self.coefficients)

    def bound(self) -> Range:
        center = self.coefficients[..., :1, :]
        spread = safely(_norm(self.coefficients[..., 1:, :]) + self.remainder)
        return Range(ranges.down(center - spread), ranges.up(center + spread))

    def tighten(self, value: Range) -> tuple[Range, "Taylor"]:
        """Let the range and the model each improve the other."""
        value = ranges.intersect(value, self.bound())
        middle, radius = value.midpoint_radius()
        is_useful = self.remainder <= radius + 64 * EPS * np.abs(middle)
        if is_useful.all():
            return value, self
        coefficients = np.where(is_useful, self.coefficients, 0.0)
        coefficients[..., :1, :] = np.where(is_useful, self.coefficients[..., :1, :], middle)
        return value, Taylor(coefficients, np.where(is_useful, self.remainder, radius), self.basis)

    def negate(self) -> "Taylor":
        return Taylor(-self.coefficients, self.remainder, self.basis)

    def add(self, other: "Taylor") -> "Taylor":
        total, changed = _add(self.coefficients, other.coefficients)
        rounding = 0.5 * EPS * _norm(total[..., :changed, :])
        return Taylor(total, safely(self.remainder + other.remainder + rounding), self.basis)

    def sum(self) -> "Taylor":
        """The sum over the leading axis."""
        count = len(self.coefficients)
        error = (self.remainder + 0.5 * count * EPS * self.norm).sum(axis=0)
        return Taylor(self.coefficients.sum(axis=0), safely(error * (1 + count * EPS)), self.basis)

    def multiply(self, value: Range, other: "Taylor", other_value: Range) -> "Taylor":
        product, dropped = self.basis.multiply(self.coefficients, other.coefficients)
        terms = min(self.coefficients.shape[-2], other.coefficients.shape[-2])
        error = (
            self.norm * (other.remainder + 0.5 * terms * EPS * other.norm)
            + self.remainder * np.fmin(other.norm + other.remainder, other_value.magnitude)
            + dropped
        )
        return Taylor(product, safely(error), self.basis)

    def dot(self, value: Range, other: "Taylor", other_value: Range) -> "Taylor":
        """The product, summed over the leading axis."""
        return self.multiply(value, other, other_value).sum()

    def compose(self, function: Function, value: Range) -> "Taylor":
        """Taylor's theorem about a point of `value`, summed by Horner's rule."""
        order = self.basis.order
        center = np.minimum(np.maximum(self.coefficients[..., :1, :], value.lo), value.hi)
        offset = self.add(self.constant(ranges.point(-center)))
        reach = ranges.up(np.maximum(value.hi - center, center - value.lo))
        terms = function.derivatives(ranges.point(center), order)
        last = function.derivatives(value, order + 1)[-1].magnitude
        # Each step rounds the products in a coefficient, a factorial's quotient and a sum.
        rounding = (offset.coefficients.shape[-2] + 2) * 0.5 * EPS

        total, error = (part / math.factorial(order) for part in terms[-1].midpoint_radius())
        size = np.abs(total)
        error = error + rounding * size + (last * reach / math.factorial(order + 1) + TINY)
        for k in reversed(range(order)):
            middle, radius = (part / math.factorial(k) for part in terms[k].midpoint_radius())
            total, dropped = self.basis.multiply(total, offset.coefficients)
            total[..., :1, :] += middle
            error = error * reach + size * offset.remainder + dropped + radius
            size = size * offset.norm + np.abs(middle)
            error += rounding * size + TINY
        return Taylor(total, safely(error), self.basis)

    def hull(self, other: "Taylor") -> "Taylor":
        """A model of every function that takes, at each u, either of the two values."""
        total, _ = _add(0.5 * self.coefficients, 0.5 * other.coefficients)
        gap, _ = _add(0.5 * self.coefficients, -0.5 * other.coefficients)
        error = np.maximum(self.remainder, other.remainder) + _norm(gap) + EPS * _norm(total)
        return Taylor(total, safely(error), self.basis)

    def maximum(self, other: "Taylor", gap: Range) -> "Taylor":
        """The larger of the two, where their difference `gap` may have either sign.

        It lies above every weighted mean of the two, and below the chord.
        """
        # On a coarse grid, so that 1 - share is exact.
        share = np.round(np.clip(gap.hi / (gap.hi - gap.lo), 0, 1) * 2**20) / 2**20
        excess = 0.5 * np.maximum((1 - share) * gap.hi, -share * gap.lo)
        mean, _ = _add(share * self.coefficients, (1 - share) * other.coefficients)
        mean[..., :1, :] += excess
        error = share * self.remainder + (1 - share) * other.remainder + excess
        return Taylor(mean, safely(error + 2 * EPS * (self.norm + other.norm)), self.basis)


def variable(lo: Array, hi: Array, basis: Monomials) -> Taylor:
    """The model of t itself over boxes with corners of shape (d, boxes)."""
    middle, radius = Range(lo, hi).midpoint_radius()
    axes = np.arange(basis.dimension)
    coefficients = np.zeros((basis.dimension, basis.dimension + 1, lo.shape[-1]))
    coefficients[:, 0], coefficients[axes, axes + 1] = middle, radius
    return Taylor(coefficients, np.zeros_like(coefficients[:, :1]), basis)


def safely(error: Array) -> Array:
    """Cover the rounding of an error bound: up to 100,000 steps on nonnegative numbers."""
    return error * (1 + 2.0**-36) + TINY


def _norm(coefficients: Array) -> Array:
    if coefficients.shape[-2] == 1:
        return np.abs(coefficients)
    return np.abs(coefficients).sum(axis=-2, keepdims=True)


def _add(a: Array, b: Array) -> tuple[Array, int]:
    """The sum of two polynomials, and how many of its leading coefficients were rounded."""
    if a.shape[-2] < b.shape[-2]:
        a, b = b, a
    shared = b.shape[-2]
    if a.shape[-2] == shared:
        return a + b, shared
    total = a + np.zeros_like(b[..., :1, :])
    total[..., :shared, :] += b
    return total, shared
