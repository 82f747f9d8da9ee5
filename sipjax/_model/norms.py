"""Find the Euclidean norms of affine terms in a jaxpr, whose kinks no single operation shows."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._run import jaxprs
from .._run.jaxprs import Body, Equation
from .recipe import is_root
from .structure import MOVES, Shape

_SUMS = MOVES | {"add", "reduce_sum", "real"}


def find_norms(body: Body, in_x: Callable[[Any], Shape]) -> tuple[set[Any], set[Any]]:
    """The variables that are norms, and those that are sums of squares.

    A norm is the root of such a sum, a `hypot` or a complex `abs`. With a constant under it,
    a root is smooth and does not count.
    """
    norms, magnitudes, squares = set(), set(), set()
    conjugates: dict[Any, Any] = {}

    def is_term(atom: Any) -> bool:
        return in_x(atom) == Shape.AFFINE or (not jaxprs.is_literal(atom) and atom in magnitudes)

    def is_square(eqn: Equation) -> bool:
        name, first, last = eqn.primitive.name, eqn.invars[0], eqn.invars[-1]
        if name == "square" or (name == "integer_pow" and eqn.params["y"] == 2):
            return is_term(first) and not _is_complex(first)
        if name != "mul" and not _is_inner_product(eqn):
            return False
        if not (is_term(first) and is_term(last)):
            return False
        if _is_complex(first):
            return conjugates.get(first) is last or conjugates.get(last) is first
        return first is last

    for eqn in body.equations:
        if not any(map(in_x, eqn.invars)):
            continue
        name, first = jaxprs.library_function(eqn) or eqn.primitive.name, eqn.invars[0]
        is_summed = [not jaxprs.is_literal(atom) and atom in squares for atom in eqn.invars]
        is_weighted = any(is_summed) and not all(map(in_x, eqn.invars))
        if name == "conj":
            conjugates[eqn.outvars[0]] = first
        elif name in ("abs", "hypot") and all(map(is_term, eqn.invars)):
            magnitudes.update(eqn.outvars)
            if name == "hypot" or _is_complex(first):
                norms.update(eqn.outvars)
        elif (name == "sqrt" or is_root(eqn)) and is_summed[0]:
            magnitudes.update(eqn.outvars)
            norms.update(eqn.outvars)
        elif (
            is_square(eqn)
            or (name in _SUMS and all(is_summed))
            or (name in ("mul", "dot_general") and is_weighted)
            or (name == "div" and is_weighted and is_summed[0])
        ):
            squares.update(eqn.outvars)
    return norms, squares


def _is_complex(atom: Any) -> bool:
    return bool(jnp.issubdtype(atom.aval.dtype, jnp.complexfloating))


def _is_inner_product(eqn: Equation) -> bool:
    """Whether each entry of one operand meets only the same entry of the other."""
    if eqn.primitive.name != "dot_general":
        return False
    summed, batched = eqn.params["dimension_numbers"]
    left, right = ((*one, *other) for one, other in zip(summed, batched, strict=True))
    return left == right and len(left) == eqn.invars[0].aval.ndim
