"""A user's function as a fixed program and the numbers that it runs on.

Functions that differ only in their numbers share one Program. They then share compiled code,
and within a problem they are evaluated together.
"""

import dataclasses
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from .evaluation import evaluate
from .fingerprint import Identity, array_key
from .structure import shape_in_x

_PROGRAMS: "weakref.WeakValueDictionary[Hashable, Program]" = weakref.WeakValueDictionary()


class Program:
    """A jaxpr from (x, t, *args) to one vector. Its constants are the arrays, then the scalars."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        output: Any = jaxpr.outvars[0].aval
        self.jaxpr = jaxpr
        self.size: int = output.size
        self.shape = shape_in_x(jaxpr)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of the flat x and one t that returns a vector."""

    program: Program = dataclasses.field(metadata={"static": True})
    arrays: tuple[Any, ...]
    scalars: Any
    args: tuple[Any, ...]

    def __call__(self, x: Any, t: Any = None) -> Array:
        t = np.zeros(0) if t is None else t
        return evaluate(self.program.jaxpr, self.constants, [x, t, *self.args])[0]

    @property
    def constants(self) -> list[Any]:
        """The values of `program.jaxpr.constvars`."""
        return [*self.arrays, *(self.scalars[i] for i in range(len(self.scalars)))]


def separate(closed: core.ClosedJaxpr) -> Traced:
    """Lift the numbers out of a trace. The caller fills in `args`."""
    scalars: list[Any] = []
    lifted: list[core.Var] = []

    def lift(atom: Any) -> Any:
        kind = atom.aval.shape, atom.aval.dtype
        if not isinstance(atom, core.Literal) or kind != ((), np.float64):
            return atom
        scalars.append(atom.val)
        lifted.append(core.Var(atom.aval))
        return lifted[-1]

    # A literal exponent stays, so that the compiler can turn the power into something cheaper.
    eqns = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in closed.jaxpr.eqns
    ]
    jaxpr = closed.jaxpr.replace(constvars=[*closed.jaxpr.constvars, *lifted], eqns=eqns)
    key = _jaxpr_key(jaxpr)
    program = _PROGRAMS.get(key) or _PROGRAMS.setdefault(key, Program(jaxpr))
    arrays = tuple(c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts)
    return Traced(program, arrays, np.array(scalars, dtype=np.float64), ())


def _jaxpr_key(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return array_key(atom.val)
        return numbers.setdefault(atom, len(numbers)), atom.aval.str_short()

    inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    body = tuple(
        (eqn.primitive, *map(name, [*eqn.invars, *eqn.outvars]), _parameters_key(eqn))
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))


def _parameters_key(eqn: core.JaxprEqn) -> Hashable:
    parameters = dict(eqn.params)
    if eqn.primitive.name == "custom_jvp_call":
        # Each trace wraps the rule anew. Where it is written, with the primal, identifies it.
        parameters["jvp_jaxpr_fun"] = parameters["jvp_jaxpr_fun"].debug_info.func_src_info
    return _key(sorted(parameters.items()))


def _key(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _jaxpr_key(value.jaxpr), *map(_key, value.consts)
    if isinstance(value, core.Jaxpr):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    try:
        hash(value)
    except TypeError:
        return array_key(value) if isinstance(value, np.ndarray) else Identity(value)
    return value
