"""Enclosures for all t beyond some T, as a range times a power of u = t / T, which is at least 1.

Ranges alone cannot tell that t * exp(-t) is small, or that t^2 - t is large. Here an infinite end
of a range means a value that is unbounded and yet finite, unless the power is NaN.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from . import ranges
from .enclosure import UNDEFINED, Enclosure
from .evaluator import Evaluator
from .functions import EXP, LOG, Function
from .ranges import Array, Range

_STARTS = 2.0 ** np.arange(-8, 170)
_POWER_STEP, _MOST_POWER = 2.0**-20, 2.0**10
"""Powers are multiples of the one, and fall no lower than minus the other, so sums are exact."""
_LOG_POWER, _LOG_FACTOR = 1 / 16, 6.0
"""log(u) <= factor * u^power, since the factor exceeds 1 / (e * power)."""


@dataclasses.dataclass(frozen=True)
class Growth:
    """The value lies in `factor` * u^`power`. The two ends of the factor run along axis -2."""

    ends: Array
    power: Array

    @classmethod
    def of(cls, factor: Range, power: Array) -> "Growth":
        lo, hi, power = np.broadcast_arrays(*factor, power)
        is_zero = (lo == 0) & (hi == 0) & ~np.isnan(power)
        power = np.where(np.isnan(lo) | np.isnan(hi) | (power > _MOST_POWER), np.nan, power)
        power = np.where(is_zero, -_MOST_POWER, power)
        rounded = np.maximum(np.ceil(power / _POWER_STEP) * _POWER_STEP, -_MOST_POWER)
        return cls(np.concatenate(_raised(Range(lo, hi), rounded > power), axis=-2), rounded)

    @property
    def arrays(self) -> tuple[Array, Array]:
        return self.ends, self.power

    @property
    def factor(self) -> Range:
        return Range(self.ends[..., :1, :], self.ends[..., 1:, :])

    @property
    def is_finite(self) -> Array:
        return ~np.isnan(self.power)

    def rebuild(self, arrays: Sequence[Array]) -> "Growth":
        return Growth(*arrays)

    def constant(self, value: Range) -> "Growth":
        return Growth.of(value, np.where(np.isfinite(value.magnitude), 0.0, np.nan))

    def tighten(self, value: Range) -> tuple[Range, "Growth"]:
        scale = Range(1.0 * (self.power >= 0), np.where(self.power > 0, np.inf, 1.0))
        bound = ranges.entire_where(~self.is_finite, ranges.multiply(self.factor, scale))
        value = ranges.intersect(value, bound)
        is_bounded = np.isfinite(value.magnitude) & ~(self.power < 0)
        return value, self._where(is_bounded, self.constant(value))

    def negate(self) -> "Growth":
        return Growth(-self.ends[..., ::-1, :], self.power)

    def add(self, other: "Growth") -> "Growth":
        a, b, power = self._aligned(other)
        return Growth.of(ranges.add(a, b), power)

    def sum(self) -> "Growth":
        return functools.reduce(Growth.add, map(Growth, *self.arrays))

    def multiply(self, value: Range, other: "Growth", other_value: Range) -> "Growth":
        return Growth.of(ranges.multiply(self.factor, other.factor), self.power + other.power)

    def dot(self, value: Range, other: "Growth", other_value: Range) -> "Growth":
        return self.multiply(value, other, other_value).sum()

    def hull(self, other: "Growth") -> "Growth":
        a, b, power = self._aligned(other)
        return Growth.of(ranges.hull(a, b), power)

    def maximum(self, other: "Growth", gap: Range) -> "Growth":
        a, b, power = self._aligned(other)
        return Growth.of(Range(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi)), power)

    def compose(self, function: Function, value: Range) -> "Growth":
        (lo, hi), plain = self.factor, self.constant(function.image(value))
        if function is EXP:
            # exp(c u^p) lies beyond exp(c) u^(c p), as u^p >= 1 + p log(u).
            rate = np.clip(np.trunc(0.99 * self.power * np.where(hi < 0, hi, lo)), -256, 256)
            at_start = EXP.image(self.factor)
            factor = Range(
                np.where(hi < 0, 0.0, at_start.lo), np.where(hi < 0, at_start.hi, np.inf)
            )
            plain = Growth.of(function.image(value), 0 * self.power)
            return plain._where((self.power > 0) & ((hi < 0) | (lo > 0)), Growth.of(factor, rate))
        if function is LOG:
            rest = ranges.multiply(ranges.point(self.power), Range(0.0, _LOG_FACTOR))
            total = self.constant(LOG.image(self.factor)).add(Growth.of(rest, _LOG_POWER))
            return plain._where((lo > 0) & total.is_finite & ~plain.is_finite, total)
        if function.exponent is not None:
            least, most = function.exponent
            power = np.maximum(self.power * least, self.power * most)
            is_exact = (least == most) & (np.round(least / _POWER_STEP) * _POWER_STEP == least)
            factor = _raised(function.image(self.factor), ~is_exact)
            scaled = Growth.of(factor, np.where(is_exact, power, ranges.up(power, 2)))
            is_defined = (
                (lo > 0) | ((lo == 0) & (least > 0)) | ((hi < 0) & (function.domain[0] < 0))
            )
            return plain._where(is_defined & self.is_finite, scaled)
        return plain

    def _aligned(self, other: "Growth") -> tuple[Range, Range, Array]:
        """Both factors, for the higher of the two powers."""
        power = np.maximum(self.power, other.power)
        a, b = (_raised(each.factor, each.power < power) for each in (self, other))
        return a, b, power

    def _where(self, mask: Array, other: "Growth") -> "Growth":
        return Growth(
            *(np.where(mask, b, a) for a, b in zip(self.arrays, other.arrays, strict=True))
        )


def _raised(factor: Range, mask: Array) -> Range:
    """Under a higher power than its own, a factor may shrink all the way to zero."""
    return ranges.where(mask, ranges.hull(factor, ranges.point(0.0)), factor)


def bound_tail(g: Evaluator, direction: float, least: float) -> tuple[float, float] | None:
    """The first T >= `least` that shows g <= 0 wherever direction * t >= T, and the bound."""
    starts = max(least, 1.0) * _STARTS
    starts = starts[(starts >= least) & (starts < np.inf)]
    for part in g.batches(len(starts), 2):
        first = starts[None, None, part]
        t = Enclosure(Range(first, np.inf * first), Growth.of(ranges.point(first), 1.0))
        value = g(t if direction > 0 else -t).tight()
        is_finite = np.isfinite(value.range.magnitude) | value.is_finite
        upper = np.where(is_finite & ~value.has(UNDEFINED), value.range.hi, np.inf).max(axis=(0, 1))
        if np.any(upper <= 0):
            chosen = np.argmax(upper <= 0)
            return float(first[0, 0, chosen]), float(upper[chosen])
    return None
