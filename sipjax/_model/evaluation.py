"""Run a jaxpr with better versions of a few operations.

A norm gets a subgradient at zero, where JAX's gradient is NaN, and sines get faster.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from . import trigonometry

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


_REPLACEMENTS: dict[str, Callable[[Array], Array]] = {
    "sqrt": _root,
    "sin": trigonometry.sin,
    "cos": trigonometry.cos,
}


def evaluate(jaxpr: core.Jaxpr, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Array]:
    if not any(map(_is_changed, jaxpr.eqns)):
        return jax.core.eval_jaxpr(jaxpr, constants, *inputs)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if replacement := _replacement(eqn):
            outputs = [replacement(operands[0])]
        elif _is_changed(eqn):
            outputs = evaluate(eqn.params["jaxpr"].jaxpr, eqn.params["jaxpr"].consts, operands)
        else:
            outputs = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
            outputs = outputs if eqn.primitive.multiple_results else [outputs]
        known.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_changed(eqn: Any) -> bool:
    if eqn.primitive.name == "jit":
        return any(map(_is_changed, eqn.params["jaxpr"].eqns))
    return _replacement(eqn) is not None


def _replacement(eqn: Any) -> Callable[[Array], Array] | None:
    name = eqn.primitive.name
    if name == "pow" and isinstance(eqn.invars[1], core.Literal) and eqn.invars[1].val == 0.5:
        name = "sqrt"
    is_known = name in _REPLACEMENTS and eqn.invars[0].aval.dtype == jnp.float64
    return _REPLACEMENTS[name] if is_known else None
