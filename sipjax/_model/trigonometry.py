"""Sine and cosine from arithmetic alone.

On a CPU, XLA calls the C library for each float64 sine, which is most of the cost of a filter
design. These vectorize. They are within two units in the last place for |x| < 1e6, and beyond
that within the error of rounding x itself.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# pi / 2 in three parts. The first two have 33 bits, so their multiples are exact.
_QUARTER_TURN = (
    float.fromhex("0x1.921fb544p+0"),
    float.fromhex("0x1.0b4611a6p-34"),
    float.fromhex("0x1.3198a2e037073p-69"),
)

_TAYLOR: list[Any] = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1)]
"""The sine's coefficients of x^21 down to x^3. At pi / 2 the next term is 1e-18."""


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
    """Every quarter of the wave is the sine's about 0, or its negative, so one series serves."""
    halves = x * (1 / math.pi) + quarter_turns / 2
    halves = jax.lax.round(halves, jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x
    for part in _QUARTER_TURN:
        rest -= (2 * halves - quarter_turns) * part
    square, series = rest * rest, _TAYLOR[0]
    for coefficient in _TAYLOR[1:]:
        series = series * square + coefficient
    # A crest may round past 1, where an arccosine would be NaN.
    wave = jax.lax.clamp(-1.0, rest + rest * square * series, 1.0)
    return jnp.where(halves == 2 * jnp.floor(halves / 2), wave, -wave)
