"""Run a jaxpr so that a norm has a subgradient at zero, where JAX's gradient is NaN."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

_TINY = 1e-250


@jax.custom_jvp
def _root(u: Array) -> Array:
    return jnp.sqrt(u)


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A huge finite slope times a norm's inner slope of zero is zero, which is a subgradient.
    # Any other root of zero keeps a slope so large that the methods take it for infinite.
    (u,), (du,) = primals, tangents
    return _root(u), du * (0.5 / jnp.sqrt(jnp.where(u == 0, _TINY, u)))


def evaluate(jaxpr: core.Jaxpr, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Array]:
    if not any(map(_holds_root, jaxpr.eqns)):
        return jax.core.eval_jaxpr(jaxpr, constants, *inputs)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if not _holds_root(eqn):
            outputs = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
            outputs = outputs if eqn.primitive.multiple_results else [outputs]
        elif eqn.primitive.name == "jit":
            outputs = evaluate(eqn.params["jaxpr"].jaxpr, eqn.params["jaxpr"].consts, operands)
        else:
            outputs = [_root(operands[0])]
        known.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _holds_root(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "jit":
        return any(map(_holds_root, eqn.params["jaxpr"].eqns))
    if name == "pow":
        exponent = eqn.invars[1]
        is_root = isinstance(exponent, core.Literal) and exponent.val == 0.5
    else:
        is_root = name == "sqrt"
    return bool(is_root) and eqn.invars[0].aval.dtype == jnp.float64
