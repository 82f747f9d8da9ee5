"""Run a function with a relative error in the result of every operation that rounds."""

import functools
import math
import operator
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import replacements
from .._model.structure import MOVES
from .._run import jaxprs

SAMPLE_AXIS = "samples of rounding"
"""Of the `vmap` in which a Disturbance runs. Its first sample must be exact."""

TABLE_SIZE = 2048
"""Each result takes up to half of these factors. A longer one repeats them."""

_EXACT = MOVES | {"neg", "max", "min", "select_n", "gather", "dynamic_slice", "real", "imag"}
_EXACT |= {"convert_element_type", "iota", "floor", "ceil", "round", "sign", "stop_gradient"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}


class _Call(NamedTuple):
    trace: Any
    operands: Sequence[Any]
    result: Array
    factors: Array


class Disturbance:
    """An `apply` for one run of a program, which draws its factors from a `table`.

    What is worked out twice rounds alike, as the weight in w(t) * p(t) - w(t) * f(t) does. So an
    operation is compared with the first of its kind, which has the same operations behind it.
    """

    def __init__(self, table: Array) -> None:
        self._table, self._rng = table, np.random.default_rng(0)
        self._kinds: dict[Hashable, int] = {}
        self._made: dict[int, tuple[int, Any]] = {}  # A value is kept, or its id could be reused.
        self._firsts: dict[int, _Call] = {}

    def __call__(self, eqn: jaxprs.Equation, *operands: Any) -> list[Any]:
        name = eqn.primitive.name
        sources = [(self._made.get(id(v), [None])[0], np.shape(v)) for v in operands]
        # A loop might never end, and a callback may refuse a disturbed argument.
        if name in _COMPARISONS or _calls_python(eqn):
            operands = tuple(map(_undisturbed, operands))
        elif name == "pow":  # A negative base needs its exponent whole.
            operands = operands[0], _undisturbed(operands[1])
        results: list[Any] = []
        for value in replacements.apply(eqn, *operands):
            key = name, len(results), np.shape(value), *sources
            kind = self._kinds.setdefault(key, len(self._kinds))
            if name not in _EXACT and _is_double(value):
                value = value * self._factors(kind, operands, value)
            self._made[id(value)] = kind, value
            results.append(value)
        return results

    def _factors(self, kind: int, operands: Sequence[Any], result: Array) -> Array:
        start, most = int(self._rng.integers(TABLE_SIZE // 2)), TABLE_SIZE // 2
        own = jnp.resize(self._table[start:][: min(math.prod(result.shape), most)], result.shape)
        call = _Call(jaxprs.current_trace(), operands, result, own)
        first = self._firsts.setdefault(kind, call)
        if first is call or first.trace != call.trace:
            return own
        pairs = zip([result, *operands], [first.result, *first.operands], strict=True)
        alike = [a == b for a, b in pairs if np.shape(a) in ((), result.shape)]
        return jnp.where(functools.reduce(operator.and_, alike), first.factors, own)


def _undisturbed(value: Any) -> Any:
    """As the first sample has it, but with the derivative of this one."""
    if not _is_double(value):
        return value
    fixed = lax.stop_gradient(value)
    return lax.all_gather(fixed, SAMPLE_AXIS)[0] + (value - fixed)


def _is_double(value: Any) -> bool:
    return getattr(value, "dtype", None) in (np.dtype(float), np.dtype(complex))


def _calls_python(eqn: jaxprs.Equation) -> bool:
    inner = (each for body in jaxprs.bodies(eqn) for each in body.equations)
    return jaxprs.calls_python(eqn) or any(map(_calls_python, inner))
