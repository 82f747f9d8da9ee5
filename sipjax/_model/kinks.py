"""The `abs`, `max` and norms in a function, and the function with some of them replaced."""

import dataclasses
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._run import jaxprs
from .._run.jaxprs import Body, Equation
from . import replacements
from .norms import find_norms
from .program import Program, Traced
from .structure import Shape, output_shapes

_OTHER_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sign", "sort", "top_k"}
_OTHER_KINKS |= {"lt", "le", "gt", "ge", "argmax", "argmin", "cummax", "cummin"}
_SENSES = {"abs": 1, "max": 1, "reduce_max": 1, "relu": 1, "min": -1, "reduce_min": -1}


class Kink(NamedTuple):
    """The equation at `position` takes the largest of `branches` terms, `size` times.

    With `sense` -1 it takes the least. A norm is its own single branch. The branches have this
    `shape` in x.
    """

    position: int
    size: int
    branches: int
    sense: int
    shape: Shape = Shape.CURVED


class Kinks(NamedTuple):
    """What a program's jaxpr shows. `body` takes its numbers too, as inputs after `args`.

    `convex` lists the norms, and the `abs` and `max` of provably convex terms. The function is
    linear in the results of those in `summed`, but for a floor. They do not depend on t, and it
    may be affine in them and x. If `only` is a kink, the function is affine but for that one.
    `smooth` lists the `abs`, `max` and `min` of any terms, and `smooth_summed` those of them that
    would be summed.
    """

    body: Body | None = None
    only: Kink | None = None
    convex: tuple[Kink, ...] = ()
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
    body, positions = kinks.body, {kink.position for kink in kinks.smooth + kinks.convex}
    assert body is not None

    def apply(position: int, eqn: Equation, *operands: Any) -> list[Any]:
        result = replace(position, _branches(eqn, operands)) if position in positions else None
        return replacements.apply(eqn, *operands) if result is None else [result]

    result = body.run(x, t, *function.args, function.scalars, *function.arrays, apply=apply)[0]
    return result if function.damping is None else result * function.damping(t)


def _name(eqn: Equation) -> str:
    return jaxprs.library_function(eqn) or eqn.primitive.name


def _branches(eqn: Equation, operands: Sequence[Any]) -> Array:
    name, shape, first = _name(eqn), eqn.outvars[0].aval.shape, operands[0]
    if name not in _SENSES or jnp.iscomplexobj(first):
        return replacements.apply(eqn, *operands)[0][None]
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
    norms, squares = find_norms(body, in_x)
    convexity = _shapes(body, body.inputs[:1], convex=norms | squares)
    convex, smooth, has_others = {}, {}, False
    for position, eqn in enumerate(body.equations):
        shape = max(map(in_x, eqn.invars), default=Shape.CONSTANT)
        if shape == Shape.CONSTANT:
            continue
        result, size = eqn.outvars[0], math.prod(eqn.outvars[0].aval.shape)
        is_real = all(atom.aval.dtype == np.float64 for atom in eqn.invars)
        if is_real and _name(eqn) in _SENSES:
            count = eqn.invars[0].aval.size // max(size, 1) if "axes" in eqn.params else 2
            smooth[result] = Kink(position, size, count, _SENSES[_name(eqn)], shape)
        if result in norms:
            convex[result] = Kink(position, size, 1, 1)
        elif result in smooth and convexity(result) == Shape.POLYHEDRAL:
            convex[result] = smooth[result]
        else:
            has_others |= eqn.primitive.name in _OTHER_KINKS

    def summed_among(kinks: dict[Any, Kink]) -> tuple[Kink, ...]:
        return tuple(
            kink
            for result, kink in kinks.items()
            if kink.sense > 0 and not in_t(result) and _enters_linearly(body, result, in_x)
        )

    rest = _shapes(body, [body.inputs[0], *convex])(body.outputs[0])
    # Taking convex terms out of a convex function leaves it convex, unless other kinks offset them.
    summed = () if has_others and rest > Shape.POLYHEDRAL else summed_among(convex)
    summed = tuple(_under_floor(body, kink, convex, in_x) for kink in summed)
    is_affine = rest <= Shape.AFFINE and all(k.shape == Shape.AFFINE for k in convex.values())
    return Kinks(
        body,
        only=next(iter(convex.values())) if is_affine and len(convex) == 1 else None,
        convex=tuple(convex.values()),
        summed=summed,
        is_affine_in_summed=is_affine and len(summed) == len(convex),
        smooth=tuple(smooth.values()),
        smooth_summed=summed_among(smooth),
    )


def _under_floor(
    body: Body, kink: Kink, convex: dict[Any, Kink], in_x: Callable[[Any], Shape]
) -> Kink:
    """The maximum that `kink` only raises to a constant, as `norm(u, inf)` does, or else itself."""
    eqn = body.equations[kink.position]
    inner = [atom for atom in eqn.invars if in_x(atom)]
    if _name(eqn) != "max" or len(inner) > 1 or convex.get(inner[0], kink).branches <= 2:
        return kink
    uses = [*body.outputs, *(atom for other in body.equations for atom in other.invars)]
    return convex[inner[0]] if sum(atom is inner[0] for atom in uses) == 1 else kink


def _shapes(body: Body, variables: Any, convex: Any = ()) -> Callable[[Any], Shape]:
    """How each value depends on these, which are taken to be independent.

    Those in `convex` pass for polyhedral, and so will whatever is provably convex.
    """
    known = dict.fromkeys(variables, Shape.AFFINE) | dict.fromkeys(convex, Shape.POLYHEDRAL)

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
