"""Better versions of a few operations.

A norm gets a subgradient at zero, where JAX's gradient is NaN, and compiled sines get faster.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._run import jaxprs
from .._run.pieces import is_translating
from . import trigonometry
from .recipe import is_root

_TINY = 1e-250
_WAVES = {"sin": trigonometry.sin, "cos": trigonometry.cos}


@jax.custom_jvp
def _root(u: Array) -> Array:
    return jnp.sqrt(u)


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # A huge finite slope times a norm's inner slope of zero is zero, which is a subgradient.
    # Any other root of zero keeps a slope so large that the methods take it for infinite.
    (u,), (du,) = primals, tangents
    return _root(u), du * (0.5 / jnp.sqrt(jnp.where(u == 0, _TINY, u)))


def apply(eqn: jaxprs.Equation, *operands: Any) -> list[Any]:
    name = eqn.primitive.name
    replacement = _root if name == "sqrt" or is_root(eqn) else None
    if name in _WAVES and not is_translating():
        replacement = _WAVES[name]
    if replacement is None or eqn.invars[0].aval.dtype != jnp.float64:
        return jaxprs.bind(eqn, *operands)
    return [replacement(operands[0])]
