"""Ranges of the elementary functions and of their derivatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import ranges
from .ranges import EPS, TINY, Array, Range, point, rough_multiply

LIBRARY_ULPS = 16
"""The error allowed to NumPy's and Python's elementary functions, in units in the last place."""

_ONE = point(1.0)


class Function(NamedTuple):
    """A function that is smooth inside its `domain`.

    `derivatives(x, n)` gives the ranges over x of its derivatives of orders 0 to n.
    """

    image: Callable[[Range], Range]
    derivatives: Callable[[Range, int], list[Range]]
    domain: tuple[float, float] = (-np.inf, np.inf)
    exponent: Range | None = None
    """Of a function that is a power."""


def padded(lo: Array, hi: Array) -> Range:
    """A range that holds the true values behind two results of a library function."""
    return Range(ranges.down(lo, LIBRARY_ULPS) - TINY, ranges.up(hi, LIBRARY_ULPS) + TINY)


def increasing(
    f: Callable[[Array], Array],
    exact: tuple[float, float] = (0.0, 0.0),
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> Callable[[Range], Range]:
    """The image under an increasing f with values in `limits`, that goes through `exact`."""

    def image(x: Range) -> Range:
        lo, hi = padded(*x.map(f))
        return Range(
            np.maximum(lo, np.where(x.lo >= exact[0], exact[1], limits[0])),
            np.minimum(hi, np.where(x.hi <= exact[0], exact[1], limits[1])),
        )

    return image


def _wave(f: Callable[[Array], Array], crest: float) -> Callable[[Range], Range]:
    """The image under sin or cos, which is 1 at `crest` turns and -1 half a turn later."""

    def image(x: Range) -> Range:
        # The relative error bound may fail for a denormal argument, but holds at zero.
        ends = [(f(end), np.minimum(np.abs(end), TINY)) for end in x[: 1 if x.is_point else 2]]
        lo = ranges.down(np.min([value - slack for value, slack in ends], axis=0), LIBRARY_ULPS)
        hi = ranges.up(np.max([value + slack for value, slack in ends], axis=0), LIBRARY_ULPS)
        if not x.is_point:
            hi = np.where(passes(x, crest), 1.0, hi)
            lo = np.where(passes(x, crest + 0.5), -1.0, lo)
        return Range(np.fmax(lo, -1.0), np.fmin(hi, 1.0))

    return image


def passes(x: Range, phase: float) -> Array:
    """Whether x may hold 2 pi (phase + k) for a whole k."""
    slack = EPS * (x.magnitude + 4)
    first, last = x.map(lambda end: end * (0.5 / np.pi) - phase)
    return ~(np.floor(last + slack) < first - slack)


def power(x: Range, exponent: Range) -> Range:
    """x ** exponent for x >= 0, which is monotone in each."""
    corners = np.array([np.power(np.abs(base), end) for base in x for end in exponent])
    lo, hi = padded(corners.min(axis=0), corners.max(axis=0))
    at_most_one = ((x.hi <= 1) & (exponent.lo >= 0)) | ((x.lo >= 1) & (exponent.hi <= 0))
    at_least_one = ((x.lo >= 1) & (exponent.lo >= 0)) | ((x.hi <= 1) & (exponent.hi <= 0))
    return Range(np.maximum(lo, at_least_one), np.minimum(hi, np.where(at_most_one, 1.0, np.inf)))


def power_of(exponent: Range) -> Function:
    def derivatives(x: Range, order: int) -> list[Range]:
        found, factor = [power(x, exponent)], _ONE
        for k in range(order):
            factor = ranges.multiply(factor, ranges.subtract(exponent, point(k)))
            found.append(rough_multiply(factor, power(x, ranges.subtract(exponent, point(k + 1)))))
        return found

    return Function(lambda x: power(x, exponent), derivatives, (0.0, np.inf), exponent)


def _inverse(x: Range) -> Range:
    """1 / x, loosely."""
    return ranges.entire_where(x.contains(0.0), padded(1 / x.hi, 1 / x.lo))


def _times(factor: float, x: Range) -> Range:
    return rough_multiply(point(factor), x)


def _power_derivatives(value: Range, x: Range, exponent: float, order: int) -> list[Range]:
    found, inverse = [value], _inverse(x)
    for k in range(order):
        found.append(rough_multiply(_times(exponent - k, found[-1]), inverse))
    return found


def _log_derivatives(x: Range, order: int) -> list[Range]:
    return [_log(x), *_power_derivatives(_inverse(x), x, -1, order - 1)]


def _sqrt_derivatives(x: Range, order: int) -> list[Range]:
    root = ranges.sqrt(x)
    return [root, *_power_derivatives(_times(0.5, _inverse(root)), x, -0.5, order - 1)]


def _sin_derivatives(x: Range, order: int) -> list[Range]:
    cycle = [_sin(x), _cos(x)]
    cycle += [ranges.negate(item) for item in cycle]
    return [cycle[k % 4] for k in range(order + 1)]


def _sinh_derivatives(x: Range, order: int) -> list[Range]:
    return ([_sinh(x), _cosh(x)] * (order + 1))[: order + 1]


def _recurring(
    image: Callable[[Range], Range],
    start: Callable[[Range], tuple[Range, Range]],
    weights: Callable[[int], tuple[int, int]],
    domain: tuple[float, float] = (-np.inf, np.inf),
) -> Function:
    """A function with f[k+1] = q (a x f[k] + b f[k-1]), where f[k] is its k-th derivative.

    `start` gives f[1] and q, and `weights(k)` gives a and b.
    """

    def derivatives(x: Range, order: int) -> list[Range]:
        slope, q = start(x)
        found = [image(x), slope]
        for k in range(1, order):
            a, b = weights(k)
            terms = rough_multiply(_times(a, x), found[k]), _times(b, found[k - 1])
            found.append(rough_multiply(q, ranges.add(*terms)))
        return found

    return Function(image, derivatives, domain)


def _atan_start(x: Range) -> tuple[Range, Range]:
    q = _inverse(ranges.add(_ONE, ranges.square(x)))
    return q, q


def _asin_start(x: Range) -> tuple[Range, Range]:
    q = _inverse(ranges.subtract(_ONE, ranges.square(x)))
    return ranges.sqrt(q), q


def _erf_start(x: Range) -> tuple[Range, Range]:
    bell = _exp(ranges.negate(ranges.square(x)))
    return rough_multiply(ranges.around(2 / math.sqrt(math.pi)), bell), _ONE


def _cosh(x: Range) -> Range:
    return increasing(np.cosh, (0.0, 1.0), (1.0, np.inf))(ranges.absolute(x))


_exp = increasing(np.exp, (0.0, 1.0), (0.0, np.inf))
_log = increasing(np.log, (1.0, 0.0))
_sinh = increasing(np.sinh)
_sin, _cos = _wave(np.sin, 0.25), _wave(np.cos, 0.0)
_erf = increasing(np.vectorize(math.erf, otypes=[float]), limits=(-1.0, 1.0))

EXP = Function(_exp, lambda x, n: [_exp(x)] * (n + 1))
LOG = Function(_log, _log_derivatives, (0.0, np.inf))
SIN = Function(_sin, _sin_derivatives, (-ranges.HUGE, ranges.HUGE))
COS = Function(_cos, lambda x, n: _sin_derivatives(x, n + 1)[1:], SIN.domain)
SINH = Function(_sinh, _sinh_derivatives)
COSH = Function(_cosh, lambda x, n: _sinh_derivatives(x, n + 1)[1:])
SQRT = Function(ranges.sqrt, _sqrt_derivatives, LOG.domain, point(0.5))
RECIPROCAL = Function(
    _inverse, lambda x, n: _power_derivatives(_inverse(x), x, -1, n), exponent=point(-1.0)
)
ATAN = _recurring(increasing(np.arctan), _atan_start, lambda k: (-2 * k, -k * (k - 1)))
ASIN = _recurring(increasing(np.arcsin), _asin_start, lambda k: (2 * k - 1, (k - 1) ** 2), (-1, 1))
ERF = _recurring(_erf, _erf_start, lambda k: (-2, -2 * (k - 1)))
