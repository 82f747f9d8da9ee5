"""Two-band orthogonal filter banks with the largest coding gain (Abbe 2001, Chapter 9)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip


def product_filter(a: Array, frequency: Array) -> Array:
    """The lowpass filter's squared gain at `frequency`, in cycles a sample."""
    odd = 2 * np.arange(len(a)) + 1
    return 1 + 2 * a @ jnp.cos(2 * np.pi * odd * frequency)


def bank_problem(r: Array) -> sip.Problem:
    """Maximize the lowpass band's variance, given the 2n first autocorrelations `r`."""
    nonnegative = sip.ForAll(
        sip.Interval(0, 0.5), lambda a, w: -product_filter(a, w), name="product filter >= 0"
    )
    return sip.Problem(lambda a: -r[0] - 2 * a @ r[1::2], [nonnegative])
