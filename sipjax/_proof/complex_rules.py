"""Complex arrays, as pairs of real enclosures."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .branches import ONE, ZERO
from .enclosure import Enclosure, Unsupported, constant
from .functions import COS, EXP, SIN, SQRT
from .rules import LINEAR, Rule, dot


@dataclasses.dataclass(frozen=True)
class Complex:
    real: Enclosure
    imag: Enclosure

    def __getitem__(self, index: Any) -> "Complex":
        return Complex(self.real[index], self.imag[index])


def enclose(value: Any) -> Any:
    """An Enclosure or a Complex, given either of these or known numbers."""
    if isinstance(value, Enclosure | Complex):
        return value
    if np.iscomplexobj(value):
        return Complex(constant(np.real(value)), constant(np.imag(value)))
    return constant(value)


def by_parts(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply a function to the real parts and to the imaginary parts; other operands are indices."""
    if not any(isinstance(operand, Complex) for operand in operands):
        return function(*operands)
    real = function(*(z.real if isinstance(z, Complex) else z for z in operands))
    imag = function(*(z.imag if isinstance(z, Complex) else z for z in operands))
    return list(map(Complex, real, imag)) if isinstance(real, list) else Complex(real, imag)


def apply_complex(eqn: Any, operands: Sequence[Any]) -> Any:
    name = eqn.primitive.name
    if name in LINEAR:
        return by_parts(functools.partial(LINEAR[name], eqn), *operands)
    if name not in _RULES:
        raise Unsupported(f"the operation '{name}' on complex numbers")
    return _RULES[name](eqn, *operands)


def _as_complex(z: Any) -> Complex:
    return z if isinstance(z, Complex) else Complex(z, ZERO.broadcast(z.shape))


def _product(a: Any, b: Any, times: Callable[..., Enclosure] = operator.mul) -> Complex:
    a, b = _as_complex(a), _as_complex(b)
    return Complex(
        times(a.real, b.real) - times(a.imag, b.imag), times(a.real, b.imag) + times(a.imag, b.real)
    )


def _squared_modulus(z: Complex) -> Enclosure:
    return z.real * z.real + z.imag * z.imag


def _quotient(a: Any, b: Complex) -> Complex:
    return by_parts(operator.truediv, _product(a, Complex(b.real, -b.imag)), _squared_modulus(b))


def _exp(eqn: Any, z: Complex) -> Complex:
    return by_parts(operator.mul, Complex(z.imag.apply(COS), z.imag.apply(SIN)), z.real.apply(EXP))


def _power(z: Complex, exponent: int) -> Complex:
    if exponent < 0:
        return _quotient(ONE, _power(z, -exponent))
    if exponent < 2:
        return z if exponent else _as_complex(ONE.broadcast(z.real.shape))
    half = _power(z, exponent // 2)
    return _product(_product(half, half), z) if exponent % 2 else _product(half, half)


def _polynomial(eqn: Any, z: Any, *coefficients: Any) -> Complex:
    """Horner's rule. The constant coefficient comes first."""
    value = _as_complex(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = by_parts(operator.add, _product(value, z), _as_complex(coefficient))
    return by_parts(lambda part: part.broadcast(eqn.outvars[0].aval.shape), value)


def _convert(eqn: Any, z: Any) -> Any:
    kind = np.dtype(eqn.params["new_dtype"]).kind
    if kind not in "cf":
        raise Unsupported("a cast of complex numbers to integers or booleans")
    return _as_complex(z) if kind == "c" else z.real


_RULES: dict[str, Rule] = {
    "complex": lambda eqn, real, imag: Complex(
        *(part.broadcast(eqn.outvars[0].aval.shape) for part in (real, imag))
    ),
    "convert_element_type": _convert,
    "real": lambda eqn, z: z.real,
    "imag": lambda eqn, z: z.imag,
    "conj": lambda eqn, z: Complex(_as_complex(z).real, -_as_complex(z).imag),
    "abs": lambda eqn, z: _squared_modulus(z).apply(SQRT),
    "mul": lambda eqn, a, b: _product(a, b),
    "div": lambda eqn, a, b: _quotient(a, b),
    "dot_general": lambda eqn, a, b: _product(a, b, functools.partial(dot, eqn)),
    "square": lambda eqn, z: _power(z, 2),
    "integer_pow": lambda eqn, z: _power(z, eqn.params["y"]),
    "exp": _exp,
    "polynomial": _polynomial,
}
