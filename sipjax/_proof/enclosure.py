"""What is known of one traced array over a batch of boxes, and arithmetic on that.

Every NumPy array here has the traced array's shape followed by two more axes. The first holds
the terms of a form, or has length 1. The second runs over the boxes, or has length 1 where the
boxes do not differ.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import ranges
from .functions import RECIPROCAL, Function
from .ranges import HUGE, Array, Range
from .slope import extend

UNDEFINED = 1
"""The value may be NaN somewhere in the box. Its range and form then mean nothing."""
JUMP = 2
"""The value depends on a choice that may go both ways in the box."""

Form = Any
"""A Taylor model, a Slope or a Growth. They have the same methods, and are never mixed."""


class Unsupported(Exception):
    """The function does something that has no enclosure here. The text says what."""


@dataclasses.dataclass(frozen=True)
class Enclosure:
    """A range, a form that says how the value moves within each box, and warning flags.

    Integers and booleans are ranges of floats. They and constants have no form.
    """

    range: Range
    form: Form = None
    flags: Array = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.range.lo.shape[:-2]

    @property
    def is_finite(self) -> Array:
        """Where the form shows that the value is finite, even if its range is unbounded."""
        return getattr(self.form, "is_finite", np.False_)

    def has(self, flag: int) -> Array:
        return np.zeros(self.range.lo.shape, bool) if self.flags is None else self.flags & flag > 0

    def flag(self, mask: Array, flag: int) -> "Enclosure":
        if not np.any(mask):
            return self
        flags = np.where(mask, flag, 0) | np.zeros(self.range.lo.shape, int)
        return Enclosure(self.range, self.form, flags if self.flags is None else flags | self.flags)

    def map(self, move: Callable[[Array], Array]) -> "Enclosure":
        """Rearrange the entries."""
        form = self.form and self.form.rebuild([move(array) for array in self.form.arrays])
        return Enclosure(
            self.range.map(move), form, None if self.flags is None else move(self.flags)
        )

    def reshape(self, shape: Sequence[int]) -> "Enclosure":
        return self.map(lambda array: array.reshape((*shape, *array.shape[-2:])))

    def broadcast(self, shape: Sequence[int]) -> "Enclosure":
        return self.map(lambda array: np.broadcast_to(array, (*shape, *array.shape[-2:])))

    def transpose(self, axes: Sequence[int]) -> "Enclosure":
        return self.map(lambda array: array.transpose((*axes, -2, -1)))

    def __getitem__(self, index: Any) -> "Enclosure":
        return self.map(lambda array: array[index])

    def tight(self) -> "Enclosure":
        """The same, with the narrowest range that the form allows."""
        if self.form is None:
            return self
        value, form = self.form.tighten(self.range)
        return Enclosure(value, form, self.flags)

    def __neg__(self) -> "Enclosure":
        return Enclosure(ranges.negate(self.range), self.form and self.form.negate(), self.flags)

    def __add__(self, other: "Enclosure") -> "Enclosure":
        a, b = self.range, other.range
        left, right = forms(self, other)
        total = derived(ranges.add(a, b), left and left.add(right), self, other)
        if _is_bounded(total.range):
            return total
        opposed = ((a.hi == np.inf) & (b.lo == -np.inf)) | ((a.lo == -np.inf) & (b.hi == np.inf))
        return total.flag(opposed & ~total.is_finite, UNDEFINED)

    def __sub__(self, other: "Enclosure") -> "Enclosure":
        return self + -other

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        a, b = self.range, other.range
        left, right = forms(self, other)
        value = ranges.square(a) if self is other else ranges.multiply(a, b)
        product = derived(value, left and left.multiply(a, right, b), self, other)
        if self is other or (_is_bounded(a) and _is_bounded(b)):
            return product
        clash = (np.isinf(a.magnitude) & b.contains(0)) | (np.isinf(b.magnitude) & a.contains(0))
        return product.flag(clash & ~product.is_finite, UNDEFINED)

    def __truediv__(self, other: "Enclosure") -> "Enclosure":
        other = other.tight()
        a, b = self.range, other.range
        left, right = forms(self, other.apply(RECIPROCAL))
        form = left and left.multiply(a, right, RECIPROCAL.image(b))
        quotient = derived(ranges.divide(a, b), form, self, other)
        clash = np.isinf(a.magnitude) & np.isinf(b.magnitude) & ~quotient.is_finite
        return quotient.flag(clash | b.contains(0), UNDEFINED)

    def apply(self, function: Function) -> "Enclosure":
        argument = self.tight()
        value, (first, last) = argument.range, function.domain
        outside = (value.lo < first) | (value.hi > last)
        if first == -HUGE:
            outside = outside & ~argument.is_finite
        if outside.any():
            value = value.clip(first, last)
        form = argument.form and argument.form.compose(function, value)
        return Enclosure(function.image(value), form, self.flags).flag(outside, UNDEFINED).tight()

    def sum(self) -> "Enclosure":
        """The sum over the leading axis."""
        if self.shape[0] == 0:
            return constant(np.zeros(self.shape[1:]))
        total = fold(Enclosure.__add__, self.without_form())
        return _with_form(total, self.form and self.form.sum(), self)

    def dot(self, other: "Enclosure") -> "Enclosure":
        """The product, summed over the leading axis."""
        a = self.without_form()
        total = (a * (a if self is other else other.without_form())).sum()
        left, right = forms(self, other)
        form = left and left.dot(a.range, right, other.range)
        return _with_form(total, form, self, other)

    def without_form(self) -> "Enclosure":
        return Enclosure(self.range, None, self.flags)


def constant(value: Any) -> Enclosure:
    given = np.asarray(value)[..., None, None]
    exact = given.astype(float)
    if given.dtype.kind in "iu" and np.any(np.abs(exact) >= 2.0**53):
        inexact = np.abs(exact) >= 2.0**53
        wide = Range(ranges.down(exact), ranges.up(exact))
        return Enclosure(ranges.where(inexact, wide, ranges.point(exact)))
    if np.isfinite(exact).all():
        return Enclosure(ranges.point(exact))
    ends = Range(np.minimum(exact, HUGE), np.maximum(exact, -HUGE))
    return Enclosure(ranges.entire_where(np.isnan(exact), ends)).flag(np.isnan(exact), UNDEFINED)


def derived(value: Range, form: Form, *sources: Enclosure) -> Enclosure:
    """A result that inherits the flags of its sources."""
    flags = [source.flags for source in sources if source.flags is not None]
    if not flags:
        return Enclosure(value, form)
    return Enclosure(
        value, form, functools.reduce(np.bitwise_or, flags, np.zeros_like(value.lo, int))
    )


def _with_form(total: Enclosure, form: Form, *terms: Enclosure) -> Enclosure:
    """A sum that was taken without forms. If its own shows it finite, no infinities clashed."""
    result = Enclosure(total.range, form, total.flags)
    if total.flags is None or not np.any(result.is_finite):
        return result
    is_sound = result.is_finite
    for term in terms:
        is_sound = is_sound & ~term.has(UNDEFINED).any(axis=0)
    return Enclosure(total.range, form, np.where(is_sound, total.flags & ~UNDEFINED, total.flags))


def forms(*values: Enclosure) -> list[Form]:
    """A form for each value, or None for each if all are without."""
    model = next((value.form for value in values if value.form is not None), None)
    return [value.form or (model and model.constant(value.range)) for value in values]


def combine(values: Sequence[Enclosure], join: Callable[[list[Array]], Array]) -> Enclosure:
    """Build an array from the entries of several, which `join` picks without changing them."""

    def joined(arrays: Sequence[Array]) -> Array:
        length, boxes = (max(array.shape[axis] for array in arrays) for axis in (-2, -1))
        longer = [extend(array, length) for array in arrays]
        return join([np.broadcast_to(array, (*array.shape[:-1], boxes)) for array in longer])

    value = Range(joined([v.range.lo for v in values]), joined([v.range.hi for v in values]))
    each = forms(*values)
    form = each[0] and each[0].rebuild([joined([f.arrays[k] for f in each]) for k in range(2)])
    if all(v.flags is None for v in values):
        return Enclosure(value, form)
    flags = [np.zeros(v.range.lo.shape, int) if v.flags is None else v.flags for v in values]
    return Enclosure(value, form, joined(flags))


def concatenate(values: Sequence[Enclosure], axis: int = 0) -> Enclosure:
    return combine(values, lambda arrays: np.concatenate(arrays, axis))


def stack(values: Sequence[Enclosure], axis: int = 0) -> Enclosure:
    return combine(values, lambda arrays: np.stack(arrays, axis))


def pick(mask: Array, a: Enclosure, b: Enclosure) -> Enclosure:
    """Take a where the NumPy `mask` holds, and b elsewhere."""
    shape = np.broadcast_shapes(mask.shape[:-2], a.shape, b.shape)
    if a.shape == shape and mask.all():
        return a
    if b.shape == shape and not mask.any():
        return b
    return combine([a, b], lambda arrays: np.where(mask, arrays[0], arrays[1]))


def fold(operation: Callable[[Enclosure, Enclosure], Enclosure], value: Enclosure) -> Enclosure:
    """Reduce the leading axis by halves."""
    left_over = []
    while (count := value.shape[0]) > 1:
        if count % 2:
            left_over.append(value[count - 1])
        value = operation(value[: count // 2], value[count // 2 : count - count % 2])
    return functools.reduce(operation, left_over, value[0])


def _is_bounded(value: Range) -> bool:
    return bool(value.lo.min(initial=0) > -np.inf and value.hi.max(initial=0) < np.inf)
