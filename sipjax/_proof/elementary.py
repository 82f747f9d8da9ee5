"""Powers and elementary functions of enclosures.

A function without derivatives of its own in `functions` takes its form from an identity, and its
range from the function itself.
"""

import math
from collections.abc import Callable

import numpy as np

from . import branches, ranges
from .branches import ONE
from .enclosure import JUMP, UNDEFINED, Enclosure, Form, constant, derived, forms, pick
from .functions import (
    ASIN,
    ATAN,
    COS,
    COSH,
    ERF,
    EXP,
    LOG,
    SIN,
    SINH,
    SQRT,
    Function,
    increasing,
    padded,
    passes,
    power,
    power_of,
)
from .ranges import Range

Unary = Callable[[Enclosure], Enclosure]
_HALF, _TWO = constant(0.5), constant(2.0)


def near(value: float) -> Enclosure:
    """An irrational constant."""
    return Enclosure(ranges.around(value).map(lambda end: np.reshape(end, (1, 1))))


PI = near(math.pi)


def integer_power(a: Enclosure, exponents: np.ndarray) -> Enclosure:
    """By repeated squaring. `exponents` has the two trailing axes of an enclosure."""
    result, factor = ONE, a
    remaining = np.abs(exponents)
    while True:
        is_odd = remaining % 2 == 1
        if is_odd.any():
            result = pick(is_odd, factor if result is ONE else result * factor, result)
        remaining = remaining // 2
        if not remaining.any():
            break
        factor = factor * factor
    if np.any(exponents < 0):
        result = pick(exponents < 0, ONE / result, result)
    shape = np.broadcast_shapes(a.shape, exponents.shape[:-2])
    return result if result.shape == shape else result.broadcast(shape)


def general_power(a: Enclosure, b: Enclosure) -> Enclosure:
    a, b = a.tight(), b.tight()
    lo, hi = b.range
    is_whole = (lo == hi) & (lo == np.round(lo)) & (np.abs(lo) < 2**53) & (b.form is None)
    if is_whole.all():
        whole = integer_power(a, lo)
        return derived(whole.range, whole.form, whole, b)
    if b.form is None:
        real = a.broadcast(np.broadcast_shapes(a.shape, b.shape)).apply(power_of(b.range))
    else:
        real = Enclosure(power(a.range, b.range), (b * a.apply(LOG)).apply(EXP).form, a.flags)
        real = real.flag(a.range.lo < 0, UNDEFINED).tight()
    real = real.flag((a.range.lo == 0) & (lo < 0), UNDEFINED)
    result = pick(is_whole, integer_power(a, np.where(is_whole, lo, 0.0)), real)
    return derived(result.range, result.form, result, b)


def atan2(y: Enclosure, x: Enclosure) -> Enclosure:
    y, x = y.tight(), x.tight()
    right_angle = _HALF * PI
    steep = branches.staircase(np.sign, y) * right_angle - (x / y).apply(ATAN)
    angle = pick(x.range.lo > 0, (y / x).apply(ATAN), steep)
    # Across the cut or at the origin, only the overall range is known.
    on_cut = (x.range.lo <= 0) & y.range.contains(0)
    anywhere = Enclosure(Range(-PI.range.hi, PI.range.hi))
    unknown = Enclosure(anywhere.range, _steep_form(y, x)).flag(True, JUMP)
    result = pick(on_cut, unknown, angle)
    return derived(result.range, result.form, result, x, y)


def _steep_form(a: Enclosure, b: Enclosure) -> Form:
    """A form that claims nothing in any direction in which a or b moves."""
    left, right = forms(a, b)
    if left is None:
        return None
    entire = Range(np.full((1, 1), -np.inf), np.full((1, 1), np.inf))
    both = left.hull(right)
    return both.multiply(entire, both.constant(entire), entire)


def _by_identity(
    image: Callable[[Range], Range],
    identity: Unary,
    domain: tuple[float, float] = (-np.inf, np.inf),
) -> Unary:
    def apply(a: Enclosure) -> Enclosure:
        a = a.tight()
        outside = (a.range.lo < domain[0]) | (a.range.hi > domain[1])
        value = image(a.range.clip(*domain))
        if a.form is None:
            return Enclosure(value, None, a.flags).flag(outside, UNDEFINED)
        same = identity(Enclosure(a.range, a.form))
        if (failed := same.has(UNDEFINED)).any():
            same = pick(failed, Enclosure(value, _steep_form(a, a)), same)
        return Enclosure(value, same.form, a.flags).flag(outside, UNDEFINED).tight()

    return apply


def _own(function: Function) -> Unary:
    return lambda a: a.apply(function)


def _mirrored(image: Callable[[Range], Range]) -> Callable[[Range], Range]:
    """The image under x -> f(-x), given that under f."""
    return lambda x: image(ranges.negate(x))


def _tan_image(x: Range) -> Range:
    """Between two poles."""
    return ranges.where(x.magnitude < 1.5, increasing(np.tan)(x), padded(*x.map(np.tan)))


def _tan(a: Enclosure) -> Enclosure:
    x = a.tight().range
    has_pole = (passes(x, 0.25) | passes(x, 0.75)) & (x.lo != x.hi)
    smooth = _by_identity(_tan_image, lambda v: v.apply(SIN) / v.apply(COS))
    return smooth(a).flag(has_pole, UNDEFINED)


def _logistic(a: Enclosure) -> Enclosure:
    rising = a.apply(EXP)
    return pick(a.range.hi < 0, rising / (ONE + rising), ONE / (ONE + (-a).apply(EXP)))


def _asinh(a: Enclosure) -> Enclosure:
    # Mirror negative arguments, where the sum would cancel.
    is_negative = a.range.hi < 0
    size = pick(is_negative, -a, a)
    value = (size + (size * size + ONE).apply(SQRT)).apply(LOG)
    return pick(is_negative, -value, value)


def _cbrt(a: Enclosure) -> Enclosure:
    root = branches.absolute(a).apply(power_of(near(1 / 3).range))
    return pick(a.range.hi < 0, -root, root).flag(a.range.contains(0), UNDEFINED)


def _logistic_image(x: Range) -> Range:
    return padded(*x.map(lambda end: 1 / (1 + np.exp(-end)))).clip(0.0, 1.0)


_erfc = np.vectorize(math.erfc, otypes=[float])

UNARY: dict[str, Unary] = {
    "exp": _own(EXP),
    "log": _own(LOG),
    "sqrt": _own(SQRT),
    "sin": _own(SIN),
    "cos": _own(COS),
    "sinh": _own(SINH),
    "cosh": _own(COSH),
    "asin": _own(ASIN),
    "atan": _own(ATAN),
    "erf": _own(ERF),
    "tan": _tan,
    "square": lambda a: a * a,
    "one_minus_square": lambda a: ONE - a * a,
    "log2": lambda a: a.apply(LOG) / _TWO.apply(LOG),
    "rsqrt": lambda a: ONE / a.apply(SQRT),
    "cbrt": _by_identity(increasing(np.cbrt), _cbrt),
    "exp2": lambda a: general_power(_TWO, a),
    "expm1": _by_identity(increasing(np.expm1, limits=(-1, np.inf)), lambda a: a.apply(EXP) - ONE),
    "log1p": _by_identity(increasing(np.log1p), lambda a: (ONE + a).apply(LOG), (-1, np.inf)),
    "logistic": _by_identity(_logistic_image, _logistic),
    "tanh": _by_identity(
        increasing(np.tanh, limits=(-1, 1)), lambda a: _TWO * _logistic(_TWO * a) - ONE
    ),
    "acos": _by_identity(
        _mirrored(increasing(lambda x: np.arccos(-x), (-1, 0), (0, np.inf))),
        lambda a: _HALF * PI - a.apply(ASIN),
        (-1, 1),
    ),
    "asinh": _by_identity(increasing(np.arcsinh), _asinh),
    "acosh": _by_identity(
        increasing(np.arccosh, (1, 0), (0, np.inf)),
        lambda a: (a + ((a - ONE) * (a + ONE)).apply(SQRT)).apply(LOG),
        (1, np.inf),
    ),
    "atanh": _by_identity(
        increasing(np.arctanh),
        lambda a: _HALF * ((ONE + a).apply(LOG) - (ONE - a).apply(LOG)),
        (-1, 1),
    ),
    "erfc": _by_identity(
        _mirrored(increasing(lambda x: _erfc(-x), (0, 1), (0, 2))), lambda a: ONE - a.apply(ERF)
    ),
}
