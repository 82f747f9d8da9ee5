"""A jaxpr without its numbers, in a form that can be compared, and run with other numbers."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._run import jaxprs
from .._run.jaxprs import Body, Equation

KEPT_WHOLE = frozenset({"sinc", "hypot", "_interp", "searchsorted"})
"""Functions of `jax.numpy` that the prover must be able to recognize."""

_RULE_DEPTH = 4
"""A Hessian of the solution takes fourth derivatives of the user's functions."""


class Unkeyed:
    """Carries a value through a key without taking part in its comparison."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unkeyed)

    def __repr__(self) -> str:
        return "_"


class Identity(Unkeyed):
    """Compares by identity, and keeps its object alive so that the id is not reused."""

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


class Atom(NamedTuple):
    """`place` indexes the values of `kind`: "local", "scalar" or "array". A "fixed" one is it."""

    kind: str
    place: Any
    fixed: Unkeyed | None = None


class Step(NamedTuple):
    """A call or a loop has `parts`. Any other step has the `equation` that it stands for."""

    name: str
    operands: tuple[Atom, ...]
    options: Any
    parts: tuple["Recipe", ...]
    equation: Unkeyed


class Recipe(NamedTuple):
    """The inputs, and then the results of each step, are numbered as locals."""

    inputs: tuple[Hashable, ...]
    steps: tuple[Step, ...]
    outputs: tuple[Atom, ...]


class Reader:
    """Reads a jaxpr, and collects the numbers that it lifts out.

    Numbers that cannot be lifted, such as those in a derivative rule, are part of the recipe.
    `embedded` lists the arrays among them, each with its digest. `calls_python` says that a
    callback was seen, in a derivative rule or elsewhere.
    """

    def __init__(self) -> None:
        self.scalars: list[Any] = []
        self.arrays: list[Any] = []
        self.embedded: list[tuple[Any, Hashable]] = []
        self.size, self.calls_python = 0, False
        self._open_rules: list[Hashable] = []

    def read(self, body: Body, *, lifts: bool = True) -> Recipe:
        atoms = {var: Atom("local", place) for place, var in enumerate(body.inputs)}
        count, steps = len(atoms), []
        for variable, value in body.constants.items():
            atoms[variable] = self._array(value) if lifts else self._fixed(value, None)

        def atom(source: Any, lifts: bool = lifts) -> Atom:
            if not jaxprs.is_literal(source):
                return atoms[source]
            if lifts and (source.aval.shape, source.aval.dtype) == ((), np.float64):
                self.scalars.append(source.val)
                return Atom("scalar", len(self.scalars) - 1)
            return self._fixed(source.val, source.aval.dtype)

        for eqn in body.equations:
            operands = tuple(atom(source, lifts and not is_root(eqn)) for source in eqn.invars)
            steps.append(self._step(eqn, operands, lifts))
            for variable in eqn.outvars:
                atoms[variable], count = Atom("local", count), count + 1
        self.size += len(steps)
        inputs = tuple(var.aval.str_short() for var in body.inputs)
        return Recipe(inputs, tuple(steps), tuple(map(atom, body.outputs)))

    def _array(self, value: Any) -> Atom:
        self.arrays.append(value)
        return Atom("array", (len(self.arrays) - 1, value.shape, value.dtype))

    def _fixed(self, value: Any, dtype: Any) -> Atom:
        if dtype is not None and np.ndim(value) == 0:
            return Atom("fixed", (dtype, np.asarray(value, dtype).tobytes()), Unkeyed(value))
        self.embedded.append((value, digest(value)))
        return Atom("fixed", self.embedded[-1][1], Unkeyed(value))

    def _step(self, eqn: Equation, operands: tuple[Atom, ...], lifts: bool) -> Step:
        name, params = eqn.primitive.name, eqn.params
        self.calls_python |= jaxprs.calls_python(eqn)
        options: Any = None
        if name == "jit" and params["name"] not in KEPT_WHOLE:
            options, parts = (), [params["jaxpr"]]
        elif name == "cond" and params.get("branches_platforms") is None:
            options, parts = (), params["branches"]
        elif name == "while":
            options = params["cond_nconsts"], params["body_nconsts"]
            parts = [params["cond_jaxpr"], params["body_jaxpr"]]
        elif name == "scan":
            options = *jaxprs.scan_sizes(eqn), params["length"], params["reverse"], params["unroll"]
            parts = [params["jaxpr"]]
        # Under vmap a loop's test is a vector, and lax.while_loop would refuse it.
        if options is not None and not (name == "while" and Body.of(parts[0]).outputs[0].aval.ndim):
            recipes = tuple(self.read(Body.of(part), lifts=lifts) for part in parts)
            return Step(name, operands, options, recipes, Unkeyed(None))
        if name in _DIFFERENTIATE:
            options = self._with_rule(eqn)
        else:
            options = eqn.primitive, *((key, self._key(value)) for key, value in params.items())
        return Step(name, operands, options, (), Unkeyed(eqn))

    def _key(self, value: Any) -> Hashable:
        if jaxprs.is_jaxpr(value):
            return self.read(Body.of(value), lifts=False)
        if isinstance(value, tuple | list):
            return tuple(map(self._key, value))
        if hasattr(value, "shape") and hasattr(value, "__array__") and not callable(value):
            return self._fixed(value, None)
        try:
            hash(value)
        except TypeError:
            return Identity(value)
        return value

    def _with_rule(self, eqn: Equation) -> Hashable:
        """A custom rule is Python code, so the only way to know it is to trace it."""
        primal = self._key(eqn.params["call_jaxpr"])
        # A rule usually calls its own function, and would be read without end.
        if primal in self._open_rules or len(self._open_rules) == _RULE_DEPTH:
            return primal
        self._open_rules.append(primal)
        try:
            return primal, self._key(_trace_rule(eqn))
        except Exception:  # A rule that fails is an error only where it is needed.
            return primal, Identity(eqn)
        finally:
            self._open_rules.pop()


def _trace_rule(eqn: Equation) -> Any:
    types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars]
    is_float = [jnp.issubdtype(each.dtype, jnp.inexact) for each in types]
    moving = [i for i in range(eqn.params["num_consts"], len(types)) if is_float[i]]

    def derivative(*operands: Any) -> Any:
        def function(*moved: Any) -> list[Any]:
            changed = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            results = jaxprs.bind(eqn, *changed.values())
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        return _DIFFERENTIATE[eqn.primitive.name](function, [operands[i] for i in moving])

    with jaxprs.untraced():
        return jax.make_jaxpr(derivative)(*types)


def _push_forward(function: Callable[..., Any], point: list[Any]) -> Any:
    return jax.jvp(function, point, point)


def _pull_back(function: Callable[..., Any], point: list[Any]) -> Any:
    results, pull = jax.vjp(function, *point)
    return results, pull(results)


_DIFFERENTIATE = {"custom_jvp_call": _push_forward, "custom_vjp_call": _pull_back}


def digest(array: Any) -> Hashable:
    if jaxprs.is_traced(array) or not isinstance(array.dtype, np.dtype):
        return Identity(array)
    array = np.asarray(array)
    return array.dtype.str, array.shape, hashlib.sha1(array.tobytes()).digest()


def is_root(eqn: Equation) -> bool:
    """A square root written as a power, whose exponent must stay in sight."""
    return eqn.primitive.name == "pow" and np.array_equal(getattr(eqn.invars[1], "val", 0), 0.5)


def follow(
    recipe: Recipe,
    inputs: Sequence[Any],
    scalars: Sequence[Any],
    arrays: Sequence[Any],
    apply: Callable[..., list[Any]],
) -> list[Any]:
    """Run a recipe in JAX. `apply(equation, *operands)` gives the results of a plain step."""
    values = list(inputs)

    def read(atom: Atom) -> Any:
        if atom.fixed is not None:
            return atom.fixed.value
        if atom.kind == "array":
            return arrays[atom.place[0]]
        return (values if atom.kind == "local" else scalars)[atom.place]

    def as_function(part: Recipe) -> Callable[..., list[Any]]:
        return lambda *operands: follow(part, operands, scalars, arrays, apply)

    for step in recipe.steps:
        operands = list(map(read, step.operands))
        if step.parts:
            values += _CONTROL[step.name](
                list(map(as_function, step.parts)), operands, *step.options
            )
        else:
            values += apply(step.equation.value, *operands)
    return list(map(read, recipe.outputs))


def _while(parts: list, operands: list, for_test: int, for_step: int) -> list[Any]:
    end = for_test + for_step
    return lax.while_loop(
        lambda state: parts[0](*operands[:for_test], *state)[0],
        lambda state: parts[1](*operands[for_test:end], *state),
        operands[end:],
    )


def _scan(parts: list, operands: list, fixed: int, carried: int, *options: Any) -> list[Any]:
    def step(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = parts[0](*operands[:fixed], *state, *row)
        return results[:carried], results[carried:]

    end = fixed + carried
    state, stacks = lax.scan(step, operands[fixed:end], operands[end:], *options)
    return state + stacks


_CONTROL: dict[str, Callable[..., list[Any]]] = {
    "jit": lambda parts, operands: parts[0](*operands),
    "cond": lambda parts, operands: lax.switch(operands[0], parts, *operands[1:]),
    "while": _while,
    "scan": _scan,
}
