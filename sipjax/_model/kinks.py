"""The `abs` and `max` in a function, and the function with some of them replaced."""

import dataclasses
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._run import jaxprs
from .._run.jaxprs import Body, Equation
from . import replacements
from .program import Program, Traced
from .structure import Shape, output_shapes

_OTHER_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sign", "sort", "top_k"}
_OTHER_KINKS |= {"lt", "le", "gt", "ge", "argmax", "argmin", "cummax", "cummin"}
_SENSES = {"abs": 1, "max": 1, "reduce_max": 1, "relu": 1, "min": -1, "reduce_min": -1}


class Kink(NamedTuple):
    """The equation at `position` takes the largest of `branches` terms, `size` times.

    With `sense` -1 it takes the least.
    """

    position: int
    size: int
    branches: int
    sense: int


class Kinks(NamedTuple):
    """What a program's jaxpr shows. `body` takes its numbers too, as inputs after `args`.

    If `only` is a kink, the function is affine but for that one. The function is linear in the
    results of those in `summed`, which do not depend on t, and may be affine in them and x.
    All these are of affine terms. `smooth` lists the kinks of any terms, and `smooth_summed` those
    of them that would be summed.
    """

    body: Body | None = None
    only: Kink | None = None
    summed: tuple[Kink, ...] = ()
    is_affine_in_summed: bool = False
    smooth: tuple[Kink, ...] = ()
    smooth_summed: tuple[Kink, ...] = ()


Replace = Callable[[int, Array], Array | None]

_known: "weakref.WeakKeyDictionary[Program, Kinks]" = weakref.WeakKeyDictionary()


def kinks_of(function: Traced) -> Kinks:
    """Only the types of the function's numbers matter."""
    program = function.program
    if program.shape <= Shape.AFFINE or not program.has_kinks:
        return Kinks()
    if program not in _known:
        _known[program] = _analyze(function)
    return _known[program]


def evaluate(function: Traced, x: Array, t: Array, replace: Replace) -> Array:
    """`replace(position, branches)` may give a kink's result. The branches lie along axis 0."""
    kinks = kinks_of(function)
    body, positions = kinks.body, {kink.position for kink in kinks.smooth}
    assert body is not None
    given = x, t, *function.args, function.scalars, *function.arrays
    values = body.constants | dict(zip(body.inputs, given, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if jaxprs.is_literal(atom) else values[atom]

    for position, eqn in enumerate(body.equations):
        operands = list(map(read, eqn.invars))
        result = replace(position, _branches(eqn, operands)) if position in positions else None
        results = replacements.apply(eqn, *operands) if result is None else [result]
        values.update(zip(eqn.outvars, results, strict=True))
    result = read(body.outputs[0])
    return result if function.damping is None else result * function.damping(t)


def _name(eqn: Equation) -> str:
    return jaxprs.library_function(eqn) or eqn.primitive.name


def _branches(eqn: Equation, operands: list[Any]) -> Array:
    name, shape, first = _name(eqn), eqn.outvars[0].aval.shape, operands[0]
    if name in ("reduce_max", "reduce_min"):
        axes = eqn.params["axes"]
        return jnp.moveaxis(first, axes, range(len(axes))).reshape(-1, *shape)
    second = operands[1] if name in ("max", "min") else -first if name == "abs" else 0.0
    return jnp.stack([jnp.broadcast_to(side, shape) for side in (first, second)])


def _analyze(function: Traced) -> Kinks:
    def whole(x: Array, t: Array, args: Any, scalars: Array, arrays: Any) -> list[Any]:
        numbers = {"args": args, "scalars": scalars, "arrays": arrays}
        return dataclasses.replace(function, **numbers).as_written(x, t)

    numbers = function.args, function.scalars, function.arrays
    with jaxprs.untraced():
        body = Body.of(jax.make_jaxpr(whole)(*function.program.inputs[:2], *numbers))
    body = body._replace(equations=body.needed())
    in_x, in_t = _shapes(body, body.inputs[:1]), _shapes(body, body.inputs[1:2])
    found, smooth, has_others = {}, {}, False
    for position, eqn in enumerate(body.equations):
        shape, result = max(map(in_x, eqn.invars), default=Shape.CONSTANT), eqn.outvars[0].aval
        is_real = all(atom.aval.dtype == np.float64 for atom in eqn.invars)
        sense = _SENSES.get(_name(eqn), 0) if is_real and shape > Shape.CONSTANT else 0
        if sense:
            size = math.prod(result.shape)
            count = eqn.invars[0].aval.size // max(size, 1) if "axes" in eqn.params else 2
            smooth[eqn.outvars[0]] = Kink(position, size, count, sense)
        if shape == Shape.AFFINE and sense > 0:
            found[eqn.outvars[0]] = smooth[eqn.outvars[0]]
        elif shape > Shape.CONSTANT:
            has_others |= eqn.primitive.name in _OTHER_KINKS

    (output,) = body.outputs
    rest = _shapes(body, [body.inputs[0], *found])(output)
    only = next(iter(found.values())) if len(found) == 1 and rest <= Shape.AFFINE else None
    linear = tuple(
        kink
        for variable, kink in smooth.items()
        if kink.sense > 0 and not in_t(variable) and _enters_linearly(body, variable, in_x)
    )
    kinks = Kinks(body, smooth=tuple(smooth.values()), smooth_summed=linear)
    # Taking convex terms out of a convex function leaves it convex, unless other kinks offset them.
    if has_others and rest > Shape.POLYHEDRAL:
        return kinks
    summed = tuple(kink for kink in found.values() if kink in linear)
    if not is_sum(summed, function):
        return kinks._replace(only=only)
    is_affine = rest <= Shape.AFFINE and len(summed) == len(found)
    return kinks._replace(only=only, summed=summed, is_affine_in_summed=is_affine)


def is_sum(kinks: tuple[Kink, ...], function: Traced) -> bool:
    """Whether an entry of the function has more than one of these terms."""
    return sum(kink.size for kink in kinks) > function.program.size


def _shapes(body: Body, variables: Any) -> Callable[[Any], Shape]:
    """How each value depends on these, which are taken to be independent."""
    known = dict.fromkeys(variables, Shape.AFFINE)

    def read(atom: Any) -> Shape:
        return Shape.CONSTANT if jaxprs.is_literal(atom) else known.get(atom, Shape.CONSTANT)

    for eqn in body.equations:
        operands = list(map(read, eqn.invars))
        if any(operands):
            for result, shape in zip(eqn.outvars, output_shapes(eqn, operands), strict=True):
                known.setdefault(result, shape)
    return read


def _enters_linearly(body: Body, variable: Any, in_x: Callable[[Any], Shape]) -> bool:
    """With a coefficient that does not depend on x."""
    in_variable = _shapes(body, [variable])
    for eqn in body.equations:
        operands = [min(in_x(atom), Shape.AFFINE) for atom in eqn.invars]
        if any(map(in_variable, eqn.invars)) and max(output_shapes(eqn, operands)) > Shape.AFFINE:
            return False
    return True
