"""Sine and cosine from arithmetic alone.

On a CPU, XLA calls the C library for each float64 sine, which is most of the cost of a filter
design. These vectorize. They are within two units in the last place for |x| < 1e6, and beyond
that within the error of rounding x itself.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

# pi / 2 in three parts. The first two have 33 bits, so their multiples are exact.
_QUARTER_TURN = (
    float.fromhex("0x1.921fb544p+0"),
    float.fromhex("0x1.0b4611a6p-34"),
    float.fromhex("0x1.3198a2e037073p-69"),
)


@jax.custom_jvp
def sin(x: Array) -> Array:
    return _shifted_sine(x, 0)


@jax.custom_jvp
def cos(x: Array) -> Array:
    return _shifted_sine(x, 1)


sin.defjvps(lambda dx, _, x: dx * cos(x))
cos.defjvps(lambda dx, _, x: -dx * sin(x))


@functools.partial(jax.jit, static_argnums=1)
def _shifted_sine(x: Array, quarter_turns: int) -> Array:
    turns = jax.lax.round(x * (2 / math.pi), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x
    for part in _QUARTER_TURN:
        rest -= turns * part
    rest = jnp.clip(rest, -1.0, 1.0)
    turns += quarter_turns
    quadrant = turns - 4 * jnp.floor(turns / 4)
    square = rest * rest
    # Choosing between the coefficients would be less work, but XLA stores each choice as an array.
    wave = jnp.where(
        (quadrant == 1) | (quadrant == 3), 1 + _series(square, 0), rest + rest * _series(square, 1)
    )
    return jnp.where(quadrant < 2, wave, -wave)


def _series(square: Array, power: int) -> Array:
    """Taylor's series of cos x (power 0) or of sin x / x (power 1), without its leading 1."""
    total = jnp.zeros_like(square)
    for k in range(8, 0, -1):
        total = square * (total + (-1) ** k / math.factorial(2 * k + power))
    return total
