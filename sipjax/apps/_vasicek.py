"""The path of Vasicek's model that stays closest to daily prices (Abbe 2001, Chapter 8)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def daily_path(r0: Array, w: Array, fraction: Array, alpha: Any, beta: Any, sigma: Any) -> Array:
    """The solution of r' = beta r + alpha + sigma w on [0, 1], that `fraction` into each day."""
    day = 1 / len(w)
    drift = alpha + sigma * w

    def growth(time: Any) -> Array:
        """The integral of exp(beta s) from 0 to `time`."""
        return jnp.where(beta == 0, time, jnp.expm1(beta * time) / jnp.where(beta == 0, 1, beta))

    starts = day * np.arange(len(w))
    discounted = drift * growth(day) * jnp.exp(-beta * (starts + day))
    at_dawn = jnp.exp(beta * starts) * (r0 + jnp.cumsum(discounted) - discounted)
    return at_dawn * jnp.exp(beta * day * fraction) + drift * growth(day * fraction)
