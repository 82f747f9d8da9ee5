"""Functions that are affine in t, or in each entry a maximum of such terms."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._run import is_traced, jaxprs
from .._run.jaxprs import Body, Equation
from .structure import MOVES, Shape, output_shapes

_MAX_TERMS = 4_096
"""A sum of maxima multiplies their terms. Past this many, a search is the cheaper way."""

_SUMS = {"add", "add_any", "sub"}
_SELECTIONS = MOVES | {"select_n", "gather", "dynamic_slice", "convert_element_type"}
_NOT_NEGATIVE = {"abs", "exp", "logistic", "rsqrt", "sqrt", "square"}
_SENSES = {"max": 1, "reduce_max": 1, "abs": 1, "min": -1, "reduce_min": -1}


class _Kind(NamedTuple):
    """The largest (`sense` 1) or least (-1) of `terms` affine terms. One term has sense 0.

    A value that does not depend on t has no terms, and `sense` is its sign, or 0 if unknown.
    """

    terms: int
    sense: int


class _NotAffineError(Exception):
    pass


def count_terms(body: Body) -> int | None:
    """How many affine terms each entry is the maximum of, if that shows. t is the second input."""
    inputs = [_Kind(int(place == 1), 0) for place in range(len(body.inputs))]
    try:
        kind = _kinds(body, inputs)[0]
    except _NotAffineError:
        return None
    return None if kind.terms > 1 and kind.sense < 0 else max(kind.terms, 1)


def affine_terms(function: Callable[[Array], Array], t: Array) -> Array:
    """The terms of a function that `count_terms` accepts, along a new leading axis.

    Whatever the signs of its factors, each entry of the function equals one of its terms.
    """
    (result,) = _split(Body.of(jax.make_jaxpr(function)(t)), [_Terms(t[None])])
    return _stacked(result)


def _kinds(body: Body, inputs: Sequence[_Kind]) -> list[_Kind]:
    known = {var: _sign(value) for var, value in body.constants.items()}
    known.update(zip(body.inputs, inputs, strict=True))

    def read(atom: Any) -> _Kind:
        return _sign(atom.val) if jaxprs.is_literal(atom) else known[atom]

    for eqn in body.needed():
        operands, called = list(map(read, eqn.invars)), jaxprs.callee(eqn)
        if called is None:
            known.update(dict.fromkeys(eqn.outvars, _kind(eqn, operands)))
        else:
            known.update(zip(eqn.outvars, _kinds(called, operands), strict=True))
    return list(map(read, body.outputs))


def _sign(value: Any) -> _Kind:
    dtype = getattr(value, "dtype", np.dtype(float))
    if is_traced(value) or not hasattr(value, "real") or getattr(dtype, "kind", "c") not in "biuf":
        return _Kind(0, 0)
    array = np.asarray(value)
    return _Kind(0, 1 if np.all(array >= 0) else -1 if np.all(array <= 0) else 0)


def _kind(eqn: Equation, operands: list[_Kind]) -> _Kind:
    name, counts = eqn.primitive.name, [kind.terms for kind in operands]
    if not any(counts):
        return _Kind(0, _sign_of_result(name, [kind.sense for kind in operands]))
    shape = max(output_shapes(eqn, [Shape(min(count, 1)) for count in counts]))
    if shape <= Shape.AFFINE and max(counts) == 1:
        return _Kind(1, 0)
    senses = [kind.sense if kind.terms else 0 for kind in operands]
    if shape == Shape.CURVED:
        raise _NotAffineError
    if name in _SENSES:
        terms = _terms_of_kink(eqn, counts)
        senses += [_SENSES[name], *(-sense for sense in senses if name == "abs")]
    elif name in _SUMS or name == "neg":
        terms = math.prod(max(count, 1) for count in counts)
        senses[-1] *= -1 if name in ("sub", "neg") else 1
    elif name in ("mul", "div"):
        terms, senses = max(counts), [operands[0].sense * operands[1].sense]
    elif name in _SELECTIONS:
        terms = max(counts)
    else:
        raise _NotAffineError
    if len(set(senses) - {0}) != 1 or terms > _MAX_TERMS:
        raise _NotAffineError
    return _Kind(terms, max(senses, key=abs) if terms > 1 else 0)


def _terms_of_kink(eqn: Equation, counts: list[int]) -> int:
    if eqn.primitive.name == "abs":
        return 2
    if "axes" in eqn.params:
        return counts[0] * math.prod(eqn.invars[0].aval.shape[k] for k in eqn.params["axes"])
    return sum(max(count, 1) for count in counts)


def _sign_of_result(name: str, signs: list[int]) -> int:
    if name in _NOT_NEGATIVE:
        return 1
    if name in ("mul", "div", "neg"):
        return math.prod(signs) * (-1 if name == "neg" else 1)
    keeps_sign = name in MOVES | {"add", "reduce_sum", "convert_element_type"}
    return signs[0] if keeps_sign and len(set(signs)) == 1 else 0


class _Terms(NamedTuple):
    """A value that depends on t. Each entry equals one of those along the leading axis."""

    stack: Array


def _stacked(value: Any, rank: int = 0) -> Array:
    """With at least `rank` axes after the leading one, since a scalar may meet an array."""
    stack = value.stack if isinstance(value, _Terms) else jnp.asarray(value)[None]
    return stack.reshape(stack.shape + (1,) * (rank + 1 - stack.ndim))


def _split(body: Body, inputs: Sequence[Any]) -> list[Any]:
    values = body.constants | dict(zip(body.inputs, inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if jaxprs.is_literal(atom) else values[atom]

    for eqn in body.needed():
        operands, called = list(map(read, eqn.invars)), jaxprs.callee(eqn)
        if not any(isinstance(operand, _Terms) for operand in operands):
            results = jaxprs.bind(eqn, *operands)
        elif called is not None:
            results = _split(called, operands)
        else:
            results = list(map(_Terms, _apply(eqn, operands)))
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, body.outputs))


def _apply(eqn: Equation, operands: list[Any]) -> list[Array]:
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    if name == "abs":
        return [jnp.concatenate([operands[0].stack, -operands[0].stack])]
    if name in ("reduce_max", "reduce_min"):
        axes = [1 + axis for axis in eqn.params["axes"]]
        return [jnp.moveaxis(operands[0].stack, axes, range(len(axes))).reshape(-1, *shape)]
    if name in _SENSES:
        stacks = (_stacked(operand, len(shape)) for operand in operands)
        return [jnp.concatenate([jnp.broadcast_to(s, (len(s), *shape)) for s in stacks])]
    if name in _SUMS:
        a, b = (_stacked(operand, len(shape)) for operand in operands)
        pairs = a[:, None] - b if name == "sub" else a[:, None] + b
        return [pairs.reshape(-1, *shape)]
    # An operand with fewer terms than another repeats its own.
    count = max(len(operand.stack) for operand in operands if isinstance(operand, _Terms))
    axes = [0 if isinstance(operand, _Terms) else None for operand in operands]
    aligned = [_repeated(o.stack, count) if isinstance(o, _Terms) else o for o in operands]
    return jax.vmap(functools.partial(jaxprs.bind, eqn), axes)(*aligned)


def _repeated(stack: Array, count: int) -> Array:
    return stack if len(stack) == count else stack[np.arange(count) % len(stack)]
