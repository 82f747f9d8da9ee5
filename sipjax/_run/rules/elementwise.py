"""Operations on one entry at a time."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

Function = Callable[..., Any]


def _for_kinds(kinds: str, function: Function) -> Callable[[Any], Function | None]:
    """For operands of one type. `kinds` has NumPy's letters for the types that are covered."""

    def rule(eqn: Any) -> Function | None:
        dtype, *others = {atom.aval.dtype for atom in eqn.invars}
        is_plain = not others and eqn.params.get("out_dtype") is None
        return function if is_plain and dtype.kind in kinds else None

    return rule


def _divide(eqn: Any) -> Function | None:
    def truncated(a: Any, b: Any) -> Any:
        return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)

    return operator.truediv if eqn.outvars[0].aval.dtype.kind in "fc" else truncated


def _remainder(eqn: Any) -> Function:
    if eqn.outvars[0].aval.dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _power(eqn: Any) -> Function | None:
    dtype = eqn.outvars[0].aval.dtype
    return functools.partial(np.power, dtype=dtype) if dtype.kind == "f" else None


def _integer_power(eqn: Any) -> Function:
    exponent = eqn.params["y"]

    def power(a: Any, exponent: int) -> Any:
        if exponent <= 1:
            return a if exponent else np.ones_like(a)
        rest = power(a * a, exponent // 2)
        return a * rest if exponent % 2 else rest

    return (lambda a: 1 / power(a, -exponent)) if exponent < 0 else lambda a: power(a, exponent)


def _polynomial(t: Any, *coefficients: Any) -> Any:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * t + coefficient
    return value if len(coefficients) > 1 else np.broadcast_arrays(value, t)[0]


def round_half_away(a: Any) -> Any:
    whole = np.trunc(a)
    return np.where(np.abs(a - whole) >= 0.5, whole + np.sign(a), whole)


def _round(eqn: Any) -> Function:
    to_even = eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return np.rint if to_even else round_half_away


def _convert(eqn: Any) -> Function | None:
    old, new = eqn.invars[0].aval.dtype, eqn.outvars[0].aval.dtype
    if old.kind == "c" and new.kind != "c":
        return None
    if old.kind != "f" or new.kind not in "iu":
        return lambda a: a.astype(new, copy=False)
    least, most = (new.type(limit) for limit in (np.iinfo(new).min, np.iinfo(new).max))

    def saturated(a: Any) -> Any:
        inside = np.where((a > least) & (a < most), a, 0).astype(new)
        return np.where(a >= most, most, np.where(a <= least, least, inside))

    return saturated


def _select(eqn: Any) -> Function:
    if len(eqn.invars) == 3 and eqn.invars[0].aval.dtype.kind == "b":
        return lambda flag, if_false, if_true: np.where(flag, if_true, if_false)

    def choose(which: Any, first: Any, *others: Any) -> Any:
        for position, case in enumerate(others, 1):
            first = np.where(which >= position, case, first)
        return first

    return choose


def _in_total_order(compare: Function) -> Function:
    def rank(a: Any) -> Any:
        if a.dtype.kind != "f":
            return a
        bits = np.asarray(a).view(f"i{a.dtype.itemsize}")
        return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return lambda a, b: compare(rank(a), rank(b))


def _complex(real: Any, imaginary: Any) -> Any:
    value = np.empty(np.broadcast(real, imaginary).shape, complex)
    value.real, value.imag = real, imaginary
    return value


_BY_KINDS: dict[str, Any] = {
    "biufc": {"eq": operator.eq, "ne": operator.ne},
    "iufc": {
        "add": operator.add,
        "add_any": operator.add,
        "sub": operator.sub,
        "mul": operator.mul,
        "neg": operator.neg,
        "abs": np.abs,
        "square": lambda a: a * a,
        "polynomial": _polynomial,
    },
    "biuf": {
        "lt": operator.lt,
        "le": operator.le,
        "gt": operator.gt,
        "ge": operator.ge,
        "lt_to": _in_total_order(operator.lt),
        "le_to": _in_total_order(operator.le),
        "max": np.maximum,
        "min": np.minimum,
    },
    "biu": {"and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.invert},
    "iuf": {"sign": np.sign, "clamp": lambda lo, a, hi: np.minimum(np.maximum(a, lo), hi)},
    "fc": {"exp": np.exp, "conj": lambda a: np.conj(a).astype(complex)},
    "c": {"real": np.real, "imag": np.imag},
    "f": {
        **{
            name: getattr(np, name)
            for names in (
                ("sqrt", "cbrt", "exp2", "expm1", "log", "log1p", "log2", "floor", "ceil"),
                ("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
                ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
            )
            for name in names
        },
        "rsqrt": lambda a: 1 / np.sqrt(a),
        "logistic": lambda a: 1 / (1 + np.exp(-a)),
        "one_minus_square": lambda a: (1 - a) * (1 + a),
        "is_finite": np.isfinite,
        "complex": _complex,
    },
}

RULES: dict[str, Callable[[Any], Any]] = {
    **{
        name: _for_kinds(kinds, function)
        for kinds, functions in _BY_KINDS.items()
        for name, function in functions.items()
    },
    "div": _divide,
    "rem": _remainder,
    "pow": _power,
    "integer_pow": _integer_power,
    "round": _round,
    "convert_element_type": _convert,
    "select_n": _select,
}
