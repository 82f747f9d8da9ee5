"""Turn a jaxpr into a Python function of NumPy calls.

An equation that has no rule is compiled by itself and run by JAX, so every program can be run.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from . import jaxprs
from .cache import BYTES_PER_EQUATION
from .jaxprs import Body, Equation
from .meter import ENTRIES_PER_OPERATION, METER, PASSES_PER_WAVE
from .rules import RULES, arrays, harmonics, has_plain_types

Function = Callable[..., Any]

_OPERATIONS_PER_JAX_CALL = 20

_LARGEST_FOLDED = 2**12
"""A larger constant is computed on each call, so that a translation stays small."""


class MutableArrayError(Exception):
    """The program holds state that only JAX can keep, so it must be compiled whole."""


class Translation:
    """Call it with NumPy arrays of the jaxpr's types. It returns a tuple of them."""

    def __init__(self, body: Body) -> None:
        writer = _Writer()
        inputs = [writer.new_name() for _ in body.inputs]
        self._function = writer.finish(inputs, writer.inline(body, inputs))
        self.size, self._work = writer.size, writer.work
        constants = sum(getattr(value, "nbytes", 0) for value in writer.scope.values())
        self.bytes = BYTES_PER_EQUATION * self.size + constants

    def __call__(self, *operands: Any) -> tuple[Any, ...]:
        METER.work += self._work
        return self._function(*operands)


def apply(eqn: Equation, *operands: Any) -> list[Any]:
    """The results of one equation, for a caller that walks a jaxpr itself."""
    function = _rule(eqn)
    if function is None:
        return list(map(as_host, jaxprs.bind(eqn, *operands)))
    results = function(*operands)
    return list(map(np.asarray, results if eqn.primitive.multiple_results else [results]))


def as_host(value: Any) -> Any:
    """In NumPy, but for a random key."""
    if type(value) is np.ndarray:
        return value
    is_plain = isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype)
    return np.asarray(value) if is_plain else value


def _rule(eqn: Equation) -> Function | None:
    rule = RULES.get(eqn.primitive.name)
    return rule(eqn) if rule is not None and has_plain_types(eqn) else None


class _Line(NamedTuple):
    """A line that `is_pure` is dropped if nothing reads its results."""

    results: list[str]
    function: str
    operands: list[str]
    is_multiple: bool
    is_pure: bool
    work: float


class _Writer:
    """Collects one function's lines. `scope` holds the constants and rules that they name.

    Derivatives repeat a fifth of their operations, so `known` names each value that is written.
    `sources` has the equation and the operands behind each name.
    """

    def __init__(self) -> None:
        self.scope: dict[str, Any] = {}
        self.lines: list[_Line] = []
        self.sources: dict[str, tuple[Equation, list[str]]] = {}
        self.known: dict[Hashable, list[str]] = {}
        self.count, self.size, self.work = 0, 0, 0.0

    def new_name(self) -> str:
        self.count += 1
        return f"v{self.count}"

    def constant(self, value: Any) -> str:
        self.scope[name := self.new_name()] = value
        return name

    def inline(self, body: Body, inputs: Sequence[str]) -> list[str]:
        names = dict(zip(body.inputs, inputs, strict=True))
        for variable, value in body.constants.items():
            _refuse_mutable([variable])
            # A copy, since the array's owner may change it.
            names[variable] = self.constant(as_host(value).copy())

        def name(atom: Any) -> str:
            if not jaxprs.is_literal(atom):
                return names[atom]
            value = np.array(atom.val, atom.aval.dtype)
            key = value.dtype, value.shape, value.tobytes()
            return self._once(key, lambda: [self.constant(value[()])])[0]

        for eqn in body.needed(prints=True):
            operands, called = list(map(name, eqn.invars)), jaxprs.callee(eqn)
            if called is not None:
                results = self.inline(called, operands)
            elif eqn.primitive.name in RULES:
                key = eqn.primitive, *operands, *eqn.params.items()
                results = self._once(key, functools.partial(self._write, eqn, operands))
            else:
                results = self._write(eqn, operands)
            names.update(zip(eqn.outvars, results, strict=True))
        return list(map(name, body.outputs))

    def _once(self, key: Hashable, write: Callable[[], list[str]]) -> list[str]:
        if (names := self.known.get(key)) is None:
            names = self.known[key] = write()
        return names

    def _write(self, eqn: Equation, operands: list[str]) -> list[str]:
        _refuse_mutable(eqn.outvars)
        entries = sum(math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)
        function, is_multiple = _rule(eqn), eqn.primitive.multiple_results
        if function and entries <= _LARGEST_FOLDED and all(o in self.scope for o in operands):
            results = function(*(self.scope[operand] for operand in operands))
            return list(map(self.constant, results if is_multiple else [results]))
        self.size += 1
        passes = PASSES_PER_WAVE if eqn.primitive.name in ("sin", "cos") else 1
        work, is_pure = 1 + passes * entries / ENTRIES_PER_OPERATION, function is not None
        results = [self.new_name() for _ in eqn.outvars]
        self.sources.update(dict.fromkeys(results, (eqn, operands)))
        given = eqn, operands, self.sources.get
        if is_pure and (fused := harmonics.fuse(*given) or arrays.fuse(*given)):
            (function, operands), work = fused, 1
        if function is None and eqn.primitive.name in _CONTROL:
            parts = _CONTROL[eqn.primitive.name](eqn)
            function, self.size = parts[0], self.size + sum(part.size for part in parts[1:])
        if function is None:
            function, is_multiple, work = _on_jax(eqn), True, work + _OPERATIONS_PER_JAX_CALL
        name = self.constant(function)
        self.lines.append(_Line(results, name, operands, is_multiple, is_pure, work))
        return results

    def finish(self, inputs: list[str], outputs: list[str]) -> Function:
        """Each value is dropped after its last use, so that memory is reused while it is cached."""
        source, alive = [f" return ({_listed(outputs)})"], {*outputs, *self.scope}
        for results, function, operands, is_multiple, is_pure, work in reversed(self.lines):
            if is_pure and alive.isdisjoint(results):
                continue
            self.work += work
            if dead := sorted(set(operands) - alive):
                source.append(f" del {', '.join(dead)}")
                alive.update(dead)
            target = f"({_listed(results)})" if is_multiple else results[0]
            source.append(f" {target} = {function}({_listed(operands)})")
        source.append(f"def run({_listed(inputs)}):")
        exec("\n".join(reversed(source)), self.scope)
        return self.scope["run"]


def _listed(names: Sequence[str]) -> str:
    return "".join(f"{name}, " for name in names)


def _refuse_mutable(variables: Sequence[Any]) -> None:
    if any(hasattr(variable.aval, "inner_aval") for variable in variables):
        raise MutableArrayError


def _on_jax(eqn: Equation) -> Function:
    compiled = jax.jit(functools.partial(jaxprs.bind, eqn))
    return lambda *operands: tuple(map(as_host, compiled(*operands)))


def _cond(eqn: Equation) -> tuple[Any, ...]:
    branches = list(map(Translation, jaxprs.bodies(eqn)))
    return lambda which, *operands: branches[int(which)](*operands), *branches


def _while(eqn: Equation) -> tuple[Any, ...]:
    test, step = (Translation(Body.of(eqn.params[name])) for name in ("cond_jaxpr", "body_jaxpr"))
    split = eqn.params["cond_nconsts"]
    end = split + eqn.params["body_nconsts"]

    def loop(*operands: Any) -> Sequence[Any]:
        for_test, for_step, state = operands[:split], operands[split:end], operands[end:]
        while (goes_on := test(*for_test, *state)[0]).any():
            new = step(*for_step, *state)
            # Under vmap each member stops by itself.
            state = (
                new if goes_on.all() else tuple(map(functools.partial(_pick, goes_on), new, state))
            )
        return state

    return loop, test, step


def _pick(flags: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.where(flags.reshape(flags.shape + (1,) * (new.ndim - flags.ndim)), new, old)


def _scan(eqn: Equation) -> tuple[Any, ...]:
    step, (fixed, carried) = Translation(Body.of(eqn.params["jaxpr"])), jaxprs.scan_sizes(eqn)
    order = range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]

    def loop(*operands: Any) -> Sequence[Any]:
        state, scanned = operands[fixed : fixed + carried], operands[fixed + carried :]
        stacks = [np.empty(var.aval.shape, var.aval.dtype) for var in eqn.outvars[carried:]]
        for index in order:
            results = step(*operands[:fixed], *state, *[array[index] for array in scanned])
            state = results[:carried]
            for stack, row in zip(stacks, results[carried:], strict=True):
                stack[index] = row
        return (*state, *stacks)

    return loop, step


def _linear_solve(eqn: Equation) -> tuple[Any, ...]:
    solve, lengths = Translation(Body.of(eqn.params["jaxprs"].solve)), eqn.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    own = slice(start, start + lengths.solve)
    return lambda *operands: solve(*operands[own], *operands[sum(lengths) :]), solve


def _if_plain(translate: Function) -> Function:
    """A loop that carries random keys goes to JAX whole."""
    return lambda eqn: translate(eqn) if has_plain_types(eqn) else (None,)


_CONTROL: dict[str, Function] = {
    "cond": _cond,
    "while": _if_plain(_while),
    "scan": _if_plain(_scan),
    "custom_linear_solve": _linear_solve,
}
"""Each gives the function that runs an equation, and then the translations of its bodies."""
