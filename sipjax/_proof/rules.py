"""The enclosure of each JAX primitive on real, integer and boolean arrays."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from .._run import translate
from .._run.rules.elementwise import round_half_away
from . import branches, elementary, indexing
from .branches import ZERO, at_most, equal, less, maximum, minimum, negation, staircase
from .enclosure import Enclosure, Unsupported, concatenate, constant, fold, stack
from .indexing import Binary

Rule = Callable[..., Any]
"""Takes the equation, then an enclosure of each operand."""


def _plain(function: Callable[..., Enclosure]) -> Rule:
    return lambda eqn, *operands: function(*operands)


def _logical(function: Callable[..., Enclosure]) -> Rule:
    def rule(eqn: Any, *operands: Enclosure) -> Enclosure:
        if eqn.outvars[0].aval.dtype != bool:
            raise Unsupported(f"the operation '{eqn.primitive.name}' on integers")
        return function(*operands)

    return rule


def _differs(a: Enclosure, b: Enclosure) -> Enclosure:
    return negation(equal(a, b))


def _convert(eqn: Any, a: Enclosure) -> Enclosure:
    if eqn.params["new_dtype"] == bool:  # noqa: E721
        return _differs(a, ZERO)
    return staircase(np.trunc, a) if np.dtype(eqn.params["new_dtype"]).kind in "iu" else a


def _divide(eqn: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    return a / b if eqn.outvars[0].aval.dtype.kind == "f" else staircase(np.trunc, a / b)


def _polynomial(eqn: Any, t: Enclosure, *coefficients: Enclosure) -> Enclosure:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * t + coefficient
    return value.broadcast(eqn.outvars[0].aval.shape)


def _round(eqn: Any, a: Enclosure) -> Enclosure:
    to_even = eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return staircase(np.round if to_even else round_half_away, a)


def _to_front(a: Enclosure, axes: Sequence[int]) -> Enclosure:
    """Merge `axes` into one leading axis."""
    others = [axis for axis in range(len(a.shape)) if axis not in axes]
    merged = math.prod(a.shape[axis] for axis in axes)
    return a.transpose([*axes, *others]).reshape([merged, *(a.shape[axis] for axis in others)])


def _reduction(operation: Binary, if_empty: float) -> Rule:
    def rule(eqn: Any, a: Enclosure) -> Enclosure:
        a = _to_front(a, eqn.params["axes"])
        return fold(operation, a) if a.shape[0] else constant(np.full(a.shape[1:], if_empty))

    return rule


def _cumulation(operation: Binary) -> Rule:
    def rule(eqn: Any, a: Enclosure) -> Enclosure:
        axis, step = eqn.params["axis"], -1 if eqn.params["reverse"] else 1
        a, shift = _to_front(a, [axis])[::step], 1
        while shift < a.shape[0]:
            a, shift = concatenate([a[:shift], operation(a[:-shift], a[shift:])]), 2 * shift
        return a[::step].map(lambda array: np.moveaxis(array, 0, axis))

    return rule


def dot(eqn: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    (a_summed, b_summed), (a_batch, b_batch) = eqn.params["dimension_numbers"]

    def ordered(value: Enclosure, summed: Sequence[int], batch: Sequence[int]) -> Enclosure:
        free = [axis for axis in range(len(value.shape)) if axis not in (*summed, *batch)]
        return _to_front(value.transpose([*summed, *batch, *free]), range(len(summed)))

    left, right = ordered(a, a_summed, a_batch), ordered(b, b_summed, b_batch)
    shared = 1 + len(a_batch)
    a_free, b_free = left.shape[shared:], right.shape[shared:]
    if a is b and not a_free and (a_summed, a_batch) == (b_summed, b_batch):
        return left.dot(left)
    left = left.reshape(left.shape + (1,) * len(b_free))
    return left.dot(right.reshape(right.shape[:shared] + (1,) * len(a_free) + b_free))


def _convolve(eqn: Any, signal: Enclosure, kernel: Enclosure) -> Enclosure:
    """The case that `jnp.convolve`, `jnp.correlate` and `jnp.polymul` come to."""
    params = eqn.params
    steps = params["window_strides"], params["lhs_dilation"], params["rhs_dilation"]
    is_plain = set(steps) == {(1,)} and set(params["dimension_numbers"]) == {(0, 1, 2)}
    if not (is_plain and signal.shape[:2] == kernel.shape[:2] == (1, 1)):
        raise Unsupported("a convolution with several axes, channels or strides")
    length, taps = signal.shape[2], np.arange(kernel.shape[2])[:, None]
    places = taps + np.arange(eqn.outvars[0].aval.shape[2]) - params["padding"][0][0]
    padded = concatenate([signal[0, 0], ZERO[None]])
    windows = padded[np.where((places >= 0) & (places < length), places, length)]
    return windows.dot(kernel[0, 0][taps])[None, None]


def _broadcast(eqn: Any, a: Enclosure) -> Enclosure:
    shape, placed = eqn.params["shape"], list(eqn.params["broadcast_dimensions"])
    sizes = dict(zip(placed, a.shape, strict=True))
    a = a.transpose(np.argsort(placed).tolist())
    return a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]).broadcast(shape)


def _reshape(eqn: Any, a: Enclosure) -> Enclosure:
    if eqn.params.get("dimensions") is not None:
        a = a.transpose(eqn.params["dimensions"])
    return a.reshape(eqn.outvars[0].aval.shape)


def _slice(eqn: Any, a: Enclosure) -> Enclosure:
    starts, stops = eqn.params["start_indices"], eqn.params["limit_indices"]
    return a[tuple(map(slice, starts, stops, eqn.params["strides"] or [1] * len(starts)))]


def _split(eqn: Any, a: Enclosure) -> list[Enclosure]:
    ends, before = np.cumsum([0, *eqn.params["sizes"]]), (slice(None),) * eqn.params["axis"]
    return [a[(*before, piece)] for piece in map(slice, ends[:-1], ends[1:])]


def _unstack(eqn: Any, a: Enclosure) -> list[Enclosure]:
    a = _to_front(a, [eqn.params["axis"]])
    return [a[index] for index in range(a.shape[0])]


def _rearrangement(eqn: Any, *operands: Enclosure) -> Enclosure:
    return indexing.rearrange(lambda *numbers: translate.apply(eqn, *numbers)[0], *operands)


def _scatter(operation: Binary | None) -> Rule:
    def rule(eqn: Any, a: Enclosure, at: Enclosure, updates: Enclosure) -> Enclosure:
        if operation is None and eqn.params["update_jaxpr"] is not None:
            raise Unsupported("the operation '.at[].apply'")
        return indexing.scatter(operation, a, at, updates, eqn.params)

    return rule


LINEAR: dict[str, Rule] = {
    "add": _plain(operator.add),
    "add_any": _plain(operator.add),
    "sub": _plain(operator.sub),
    "neg": _plain(operator.neg),
    "reduce_sum": lambda eqn, a: _to_front(a, eqn.params["axes"]).sum(),
    "cumsum": _cumulation(operator.add),
    "select_n": _plain(branches.select),
    **dict.fromkeys(["copy", "copy_p", "name", "stop_gradient"], _plain(lambda a: a)),
    **dict.fromkeys(["device_put", "optimization_barrier"], lambda eqn, *values: list(values)),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda eqn, a: a.reshape(eqn.outvars[0].aval.shape),
    "transpose": lambda eqn, a: a.transpose(eqn.params["permutation"]),
    "rev": lambda eqn, a: a.map(lambda array: np.flip(array, eqn.params["dimensions"])),
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "stack": lambda eqn, *values: stack(values, eqn.params["axis"]),
    "concatenate": lambda eqn, *values: concatenate(values, eqn.params["dimension"]),
    "pad": _rearrangement,
    "tile": _rearrangement,
    "dynamic_slice": lambda eqn, *values: indexing.dynamic_slice(*values, **eqn.params),
    "dynamic_update_slice": _plain(indexing.dynamic_update_slice),
    "scatter": _scatter(None),
    "scatter-add": _scatter(operator.add),
    "scatter-sub": _scatter(operator.sub),
}
"""These act on the real and imaginary parts of a complex array separately."""

RULES: dict[str, Rule] = {
    **LINEAR,
    **{name: _plain(function) for name, function in elementary.UNARY.items()},
    "mul": _plain(operator.mul),
    "polynomial": _polynomial,
    "div": _divide,
    "rem": _plain(branches.remainder),
    "dot_general": dot,
    "conv_general_dilated": _convolve,
    "pow": _plain(elementary.general_power),
    "integer_pow": lambda eqn, a: elementary.integer_power(a, np.full((1, 1), eqn.params["y"])),
    "atan2": _plain(elementary.atan2),
    "abs": _plain(branches.absolute),
    "max": _plain(maximum),
    "min": _plain(minimum),
    "clamp": lambda eqn, lo, a, hi: minimum(maximum(a, lo), hi),
    "floor": lambda eqn, a: staircase(np.floor, a),
    "ceil": lambda eqn, a: staircase(np.ceil, a),
    "sign": lambda eqn, a: staircase(np.sign, a),
    "round": _round,
    "convert_element_type": _convert,
    "lt": _plain(less),
    "le": _plain(at_most),
    "gt": lambda eqn, a, b: less(b, a),
    "ge": lambda eqn, a, b: at_most(b, a),
    "eq": _plain(equal),
    "ne": _plain(_differs),
    "lt_to": lambda eqn, a, b: branches.in_total_order(less, a, b),
    "le_to": lambda eqn, a, b: branches.in_total_order(at_most, a, b),
    "is_finite": _plain(branches.is_finite),
    "and": _logical(minimum),
    "or": _logical(maximum),
    "xor": _logical(_differs),
    "not": _logical(negation),
    "reduce_and": lambda eqn, a: _logical(lambda b: _reduction(minimum, 1)(eqn, b))(eqn, a),
    "reduce_or": lambda eqn, a: _logical(lambda b: _reduction(maximum, 0)(eqn, b))(eqn, a),
    "reduce_prod": _reduction(operator.mul, 1),
    "reduce_max": _reduction(maximum, -np.inf),
    "reduce_min": _reduction(minimum, np.inf),
    "argmax": lambda eqn, a: branches.argmax(_to_front(a, eqn.params["axes"])),
    "argmin": lambda eqn, a: branches.argmax(-_to_front(a, eqn.params["axes"])),
    "cumprod": _cumulation(operator.mul),
    "cummax": _cumulation(maximum),
    "cummin": _cumulation(minimum),
    "gather": lambda eqn, a, at: indexing.gather(a, at, eqn.outvars[0].aval.shape, eqn.params),
    "scatter-mul": _scatter(operator.mul),
    "scatter-max": _scatter(maximum),
    "scatter-min": _scatter(minimum),
}
