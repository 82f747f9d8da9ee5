"""Kinks, comparisons and rounding: the operations that choose between pieces."""

import functools
from collections.abc import Callable

import numpy as np

from . import ranges
from .enclosure import JUMP, UNDEFINED, Enclosure, constant, derived, forms, pick
from .ranges import Array, Range

ZERO, ONE = constant(0.0), constant(1.0)


def hull(a: Enclosure, b: Enclosure) -> Enclosure:
    """A value that is a at some points of the box and b at the others."""
    left, right = forms(a, b)
    return derived(ranges.hull(a.range, b.range), left and left.hull(right), a, b).tight()


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    a, b = a.tight(), b.tight()
    value = Range(np.maximum(a.range.lo, b.range.lo), np.maximum(a.range.hi, b.range.hi))
    if a.form is None and b.form is None:
        return derived(value, None, a, b)
    return _larger(a, b, (a - b).tight().range, value)


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    return -maximum(-a, -b)


def absolute(a: Enclosure) -> Enclosure:
    a = a.tight()
    if a.form is None:
        return derived(ranges.absolute(a.range), None, a)
    return _larger(a, -a, ranges.add(a.range, a.range), ranges.absolute(a.range))


def _larger(a: Enclosure, b: Enclosure, gap: Range, value: Range) -> Enclosure:
    # Strictly, since at a tie the derivative may be that of either.
    first, second = gap.lo > 0, gap.hi < 0
    result = pick(first, a, b)
    if not np.all(first | second):
        left, right = forms(a, b)
        result = pick(first | second, result, Enclosure(value, left.maximum(right, gap)))
    return derived(value, result.form, a, b).tight()


def discrete(value: Range, unknown: Range, *sources: Enclosure) -> Enclosure:
    """A piecewise constant result, which is `unknown` where a source may be NaN."""
    if any(source.flags is not None for source in sources):
        undefined = functools.reduce(np.logical_or, (source.has(UNDEFINED) for source in sources))
        value = ranges.where(undefined, unknown, value)
    return Enclosure(value).flag(value.lo != value.hi, JUMP)


def _verdict(always: Array, never: Array, *sources: Enclosure) -> Enclosure:
    return discrete(Range(always * 1.0, 1.0 - never), Range(0.0, 1.0), *sources)


def _gap(a: Enclosure, b: Enclosure) -> Range:
    """A range with the signs that a - b can take."""
    if a is b:
        return ranges.point(np.zeros(a.range.lo.shape))
    # The difference of two floats has the right sign, however it rounds.
    signs = Range(a.range.lo - b.range.hi, a.range.hi - b.range.lo)
    if (a.form is None and b.form is None) or not signs.contains(0).any():
        return signs
    left, right = forms(a, b)
    bound, _ = left.add(right.negate()).tighten(Range(-np.inf + signs.lo, np.inf + signs.hi))
    return ranges.intersect(signs, bound)


def less(a: Enclosure, b: Enclosure) -> Enclosure:
    gap = _gap(a, b)
    return _verdict(gap.hi < 0, gap.lo >= 0, a, b)


def at_most(a: Enclosure, b: Enclosure) -> Enclosure:
    gap = _gap(a, b)
    return _verdict(gap.hi <= 0, gap.lo > 0, a, b)


def equal(a: Enclosure, b: Enclosure) -> Enclosure:
    gap = _gap(a, b)
    return _verdict((gap.lo == 0) & (gap.hi == 0), (gap.lo > 0) | (gap.hi < 0), a, b)


def in_total_order(compare: Callable[..., Enclosure], a: Enclosure, b: Enclosure) -> Enclosure:
    """The comparison that sorting uses, which tells -0 from 0."""
    both_zero = a.range.contains(0) & b.range.contains(0)
    verdict = compare(a, b).range
    return _verdict((verdict.lo == 1) & ~both_zero, (verdict.hi == 0) & ~both_zero)


def is_finite(a: Enclosure) -> Enclosure:
    finite = np.isfinite(a.range.magnitude)
    return _verdict(finite, np.zeros_like(finite), a)


def negation(a: Enclosure) -> Enclosure:
    return derived(Range(1 - a.range.hi, 1 - a.range.lo), None, a)


def select(which: Enclosure, *cases: Enclosure) -> Enclosure:
    """cases[which]. A case that cannot be chosen in a box has no effect there, even if NaN."""
    first, last = which.range.clip(0, len(cases) - 1)
    result = cases[0]
    for index, case in enumerate(cases[1:], 1):
        shared = (first < index) & (index <= last)
        if shared.any():
            case = pick(shared, hull(result, case), case)
        result = pick(index <= last, case, result)
    return result.flag(first != last, JUMP)


def argmax(a: Enclosure) -> Enclosure:
    """The first position of the largest entry along the leading axis."""
    lo, hi = a.tight().range
    earlier = np.maximum.accumulate(lo, axis=0)
    may_win = hi >= earlier[-1]
    may_win[1:] &= hi[1:] > earlier[:-1]
    last = len(lo) - 1.0
    places = Range(1.0 * may_win.argmax(axis=0), last - may_win[::-1].argmax(axis=0))
    unknown = a.has(UNDEFINED).any(axis=0)
    return discrete(ranges.where(unknown, Range(0.0, last), places), places)


def staircase(f: Callable[[Array], Array], a: Enclosure) -> Enclosure:
    """An increasing step function that NumPy computes exactly, such as floor."""
    steps = a.tight().range.map(f)
    return derived(steps, None, a).flag(steps.lo != steps.hi, JUMP)


def remainder(a: Enclosure, b: Enclosure) -> Enclosure:
    """The remainder of a / b, with the sign of a."""
    result = a - staircase(np.trunc, a / b) * b
    size = b.range.magnitude
    limits = Range(np.where(a.range.lo < 0, -size, 0.0), np.where(a.range.hi > 0, size, 0.0))
    result = Enclosure(ranges.intersect(result.range, limits), result.form, result.flags)
    return result.flag(np.isinf(a.range.magnitude), UNDEFINED)


def as_integer(a: Enclosure, dtype: np.dtype) -> Enclosure:
    """Whole numbers as `dtype` holds them: anything at all where they may not fit."""
    limits = np.iinfo(dtype)
    anything = Range(float(limits.min), float(limits.max))
    largest = min(anything.hi, 2.0**53)
    fits = (a.range.lo >= anything.lo) & (a.range.hi <= largest)
    whole = Range(np.ceil(a.range.lo), np.floor(a.range.hi))
    return discrete(ranges.where(fits, whole, anything), anything, a)
