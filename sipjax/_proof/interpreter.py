"""Run a jaxpr on enclosures.

A value that depends on neither x nor t is data. It stays a plain array.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._run import jaxprs, translate
from .._run.jaxprs import Body
from .._run.translate import as_host
from . import branches
from .complex_rules import Complex, apply_complex, by_parts, enclose
from .enclosure import Enclosure, Unsupported, stack
from .library import enclose_whole
from .rules import RULES

MAX_LOOP_STEPS = 100_000

Values = dict[Any, Any]


def read(values: Values, atom: Any) -> Any:
    return np.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]


def run(eqns: Sequence[Any], values: Values) -> None:
    """Add the results of these equations to `values`."""
    for eqn in eqns:
        results = _apply(eqn, [read(values, atom) for atom in eqn.invars])
        values.update(zip(eqn.outvars, results, strict=True))


def call(body: Body, operands: Sequence[Any]) -> list[Any]:
    values = constants(body) | dict(zip(body.inputs, operands, strict=True))
    run(body.needed(), values)
    return [read(values, atom) for atom in body.outputs]


def constants(body: Body) -> Values:
    return {variable: as_host(value) for variable, value in body.constants.items()}


def _is_data(value: Any) -> bool:
    return not isinstance(value, Enclosure | Complex)


def _apply(eqn: Any, operands: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    if (called := jaxprs.callee(eqn)) is not None:
        whole = None if all(map(_is_data, operands)) else enclose_whole(eqn, operands)
        return call(called, operands) if whole is None else [whole]
    if name.endswith("_ref"):
        raise Unsupported("a mutable array")
    if all(map(_is_data, operands)):
        return translate.apply(eqn, *operands)
    if name in _CONTROL:
        return _CONTROL[name](eqn, operands)

    if name not in RULES and name not in ("complex", "real", "imag", "conj"):
        raise Unsupported(f"the operation '{name}'")
    dtypes = [var.aval.dtype for var in eqn.outvars]
    for dtype in dtypes:
        if getattr(dtype, "kind", "key") not in "biu" and dtype not in (np.float64, np.complex128):
            raise Unsupported(f"arithmetic in {dtype.name}")
    enclosures = list(map(enclose, operands))
    if any(atom.aval.dtype.kind == "c" for atom in (*eqn.invars, *eqn.outvars)):
        results = apply_complex(eqn, enclosures)
    else:
        results = RULES[name](eqn, *enclosures)
    return [
        branches.as_integer(result, dtype) if dtype.kind in "iu" else _as_truth(result, dtype)
        for result, dtype in zip(
            results if eqn.primitive.multiple_results else [results], dtypes, strict=True
        )
    ]


def _as_truth(result: Any, dtype: np.dtype) -> Any:
    """A sum of booleans stops at true."""
    if dtype.kind != "b" or result.range.hi.max(initial=0) <= 1:
        return result
    return branches.less(branches.ZERO, result)


def _select(which: Enclosure, cases: Sequence[Sequence[Any]]) -> list[Any]:
    """Choose among lists of results."""
    return [
        by_parts(branches.select, which, *map(enclose, options))
        for options in zip(*cases, strict=True)
    ]


def _cond(eqn: Any, operands: list[Any]) -> list[Any]:
    functions = list(jaxprs.bodies(eqn))
    if eqn.params.get("branches_platforms") is not None and not _is_data(operands[0]):
        raise Unsupported("code that depends on the platform")
    which = enclose(operands[0])
    lo, hi = which.range.clip(0, len(functions) - 1)
    first, last = int(lo.min()), int(hi.max())
    cases = [call(function, operands[1:]) for function in functions[first : last + 1]]
    return cases[0] if first == last else _select(which - enclose(first), cases)


def _scan(eqn: Any, operands: list[Any]) -> list[Any]:
    length, step = eqn.params["length"], -1 if eqn.params["reverse"] else 1
    if length > MAX_LOOP_STEPS:
        raise Unsupported(f"a loop of more than {MAX_LOOP_STEPS:,} steps")
    body, sizes = Body.of(eqn.params["jaxpr"]), jaxprs.scan_sizes(eqn)
    fixed, rest = _split(operands, sizes[0])
    carry, scanned = _split(rest, sizes[1])
    rows = []
    for index in range(length)[::step]:
        results = call(body, [*fixed, *carry, *(item[index] for item in scanned)])
        carry, row = _split(results, len(carry))
        rows.append(row)
    if length == 0:
        return [*carry, *(np.zeros(v.aval.shape, v.aval.dtype) for v in eqn.outvars[len(carry) :])]
    return [*carry, *map(_stack, zip(*rows[::step], strict=True))]


def _stack(items: Sequence[Any]) -> Any:
    if all(map(_is_data, items)):
        return np.stack(items)
    return by_parts(lambda *parts: stack(parts), *map(enclose, items))


def _while(eqn: Any, operands: list[Any]) -> list[Any]:
    for_test, rest = _split(operands, eqn.params["cond_nconsts"])
    for_body, carry = _split(rest, eqn.params["body_nconsts"])
    for _ in range(MAX_LOOP_STEPS):
        goes_on = enclose(call(Body.of(eqn.params["cond_jaxpr"]), [*for_test, *carry])[0])
        if not goes_on.range.hi.any():
            return carry
        if not goes_on.range.lo.all():
            raise Unsupported("a while loop whose number of steps depends on t")
        carry = call(Body.of(eqn.params["body_jaxpr"]), [*for_body, *carry])
    raise Unsupported(f"a loop of more than {MAX_LOOP_STEPS:,} steps")


def _split(items: list[Any], count: int) -> tuple[list[Any], list[Any]]:
    return items[:count], items[count:]


_CONTROL: dict[str, Callable[[Any, list[Any]], list[Any]]] = {
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
