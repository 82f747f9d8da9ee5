"""Read from a jaxpr how it depends on x, what it costs, and whether it holds a mistake."""

import enum
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from .._run import jaxprs
from .._run.jaxprs import Body, Equation


class Shape(enum.IntEnum):
    """The simplest class that a function of x provably belongs to."""

    CONSTANT = 0
    AFFINE = 1
    POLYHEDRAL = 2  # piecewise affine and convex
    PIECEWISE_AFFINE = 3
    CURVED = 4


MOVES = {
    *("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split"),
    *("squeeze", "stack", "tile", "transpose", "unstack"),
}
_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "real", "imag", "conj", "fft"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min"}
_INCREASING = {"add", "reduce_sum", "max", "reduce_max", "select_n", "convert_element_type"}
# The operands that steer these operations; they are linear in the others.
_STEERED = {
    "div": slice(1, 2),
    "select_n": slice(0, 1),
    "polynomial": slice(0, 1),
    "gather": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
}


_TURNS_OF_A_WHILE_LOOP = 100
"""A guess, since the jaxpr does not tell."""

_ENTRIES_PER_CALLBACK = 1_000
"""The least that a call into Python costs."""


def shape_in_x(body: Body) -> Shape:
    """x is the first input."""
    inputs = [Shape.AFFINE] + [Shape.CONSTANT] * (len(body.inputs) - 1)
    return max(_propagate(body, inputs), default=Shape.CONSTANT)


def has_kinks(body: Body) -> bool:
    """A root may be a norm."""
    return any(
        eqn.primitive.name in _KINKS | {"sqrt", "pow"} or any(map(has_kinks, jaxprs.bodies(eqn)))
        for eqn in body.equations
    )


def cost(body: Body) -> int:
    """About how many entries one evaluation reads."""
    total = 0
    for eqn in body.equations:
        turns = _TURNS_OF_A_WHILE_LOOP if eqn.primitive.name == "while" else 1
        total += eqn.params.get("length", turns) * sum(map(cost, jaxprs.bodies(eqn)))
        total += _ENTRIES_PER_CALLBACK * jaxprs.calls_python(eqn)
        total += max((math.prod(getattr(v.aval, "shape", ())) for v in eqn.invars), default=1)
    return total


def computes_in_low_precision(body: Body) -> bool:
    for eqn in body.equations:
        inner = list(jaxprs.bodies(eqn))
        if any(map(computes_in_low_precision, inner)):
            return True
        only_moves = eqn.primitive.name in MOVES | {"gather", "dynamic_slice"}
        if not inner and not only_moves and any(map(_is_narrow_float, eqn.outvars)):
            return True
    return False


def index_out_of_range(body: Body) -> tuple[int, int] | None:
    """A constant index and the length of an axis that it misses. JAX would clamp it in silence."""
    indices = {}
    for eqn in body.equations:
        if eqn.primitive.name == "lt" and all(map(jaxprs.is_literal, eqn.invars)):
            indices[eqn.outvars[0]] = eqn.invars[0].val
        operands: list[Any] = [None if jaxprs.is_literal(v) else v for v in eqn.invars]
        if eqn.primitive.name == "select_n" and operands[0] in indices:
            indices[eqn.outvars[0]] = indices[operands[0]]
        if eqn.primitive.name == "dynamic_slice" and operands[0] is not None:
            for start, length in zip(operands[1:], operands[0].aval.shape, strict=True):
                if not -length <= indices.get(start, 0) < length:
                    return int(indices[start]), length
    return None


def _is_narrow_float(var: Any) -> bool:
    dtype = getattr(var.aval, "dtype", bool)
    return jnp.issubdtype(dtype, jnp.inexact) and jnp.finfo(dtype).bits < 64


def _propagate(body: Body, inputs: Sequence[Shape]) -> list[Shape]:
    known = dict(zip(body.inputs, inputs, strict=True))

    def read(var: Any) -> Shape:
        return Shape.CONSTANT if jaxprs.is_literal(var) else known.get(var, Shape.CONSTANT)

    for eqn in body.equations:
        operands = [read(var) for var in eqn.invars]
        if any(operands):
            known.update(zip(eqn.outvars, output_shapes(eqn, operands), strict=True))
    return [read(var) for var in body.outputs]


def output_shapes(eqn: Equation, operands: list[Shape]) -> list[Shape]:
    if (called := jaxprs.callee(eqn)) is not None:
        return _propagate(called, operands)
    if eqn.primitive.name == "scan":
        first, count = jaxprs.scan_sizes(eqn)
        carry = slice(first, first + count)
        while True:
            outputs = _propagate(Body.of(eqn.params["jaxpr"]), operands)
            widened = list(map(max, operands[carry], outputs))
            if widened == operands[carry]:
                return widened + outputs[count:]
            operands[carry] = widened
    return [_output(eqn, operands)] * len(eqn.outvars)


def _output(eqn: Equation, operands: list[Shape]) -> Shape:
    name = eqn.primitive.name
    first: Any = eqn.invars[0].aval
    is_linear = (
        name in MOVES | _SUMS
        or (name in _PRODUCTS and not all(operands))
        or (name in _STEERED and not any(operands[_STEERED[name]]))
        or (name == "convert_element_type" and jnp.issubdtype(eqn.params["new_dtype"], jnp.inexact))
    )
    keeps_convexity = (
        name in MOVES | _INCREASING
        or max(operands) <= Shape.AFFINE
        or (name == "sub" and operands[1] <= Shape.AFFINE)
    )
    if is_linear:
        return max(*operands, Shape.AFFINE if keeps_convexity else Shape.PIECEWISE_AFFINE)
    if name in _KINKS and jnp.issubdtype(first.dtype, jnp.floating):
        is_convex = keeps_convexity and name in {"abs", "max", "reduce_max"}
        return max(*operands, Shape.POLYHEDRAL if is_convex else Shape.PIECEWISE_AFFINE)
    return Shape.CURVED
