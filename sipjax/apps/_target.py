"""What `minimax` is asked to approximate, once its arguments have been read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._run import evaluate


class Target(NamedTuple):
    """JAX can trace `f` and `weight`. `compile` is for `solve`, and `advice` ends an error."""

    f: Callable[[Array], Any]
    weight: Callable[[Array], Any]
    domain: Any
    tol: Any
    compile: bool | None
    advice: str

    def both(self, t: Any) -> Array:
        """A row for f, and one for the size of the weight."""

        def at(t: Array) -> Array:
            return jnp.hstack([self.f(t), jnp.abs(self.weight(t))])

        return evaluate(jax.vmap(at, out_axes=1), t)

    def sample(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(self.both(t))
