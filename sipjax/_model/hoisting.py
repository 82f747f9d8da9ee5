"""Do once the part of a function that depends only on numbers which stay fixed."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from .._run import evaluate, is_traced, jaxprs
from .._run.jaxprs import Body
from .program import Traced, separate
from .structure import cost

_MOST_STORED = 2**18
"""Entries. More would not stay in a processor's cache, and be as slow to read as to work out."""


def hoisted(
    function: Callable[..., Any], inputs: Sequence[Any], is_fixed: Sequence[bool]
) -> Traced | None:
    """`function`, for calls that repeat the fixed `inputs`. Of the others, only the types matter.

    None unless that spares most of its work. Numbers that are known are worked on at once.
    """
    with jaxprs.untraced():
        body = Body.of(jax.make_jaxpr(function)(*inputs))
    given = zip(body.inputs, inputs, is_fixed, strict=True)
    fixed = {name: value for name, value in body.constants.items() if not is_traced(value)}
    fixed |= {name: value for name, value, stays in given if stays}
    early, late, ready = body.divided(fixed)
    read = jaxprs.variables([*(atom for eqn in late for atom in eqn.invars), *body.outputs])
    stored = [name for name in dict.fromkeys(read) if name in ready and name not in fixed]
    first, rest = Body({}, list(fixed), early, stored), body._replace(equations=late)
    if cost(first) <= cost(rest) or sum(name.aval.size for name in stored) > _MOST_STORED:
        return None
    numbers = list(fixed.values())
    if is_traced(numbers):
        values = first.run(*numbers)
    else:
        with jaxprs.untraced():
            values = evaluate(first.run, *numbers)
    constants = body.constants | dict(zip(stored, values, strict=True))
    return separate(rest._replace(constants=constants))
