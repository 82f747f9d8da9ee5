"""A filter's frequency response as a linear function of its free coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._bands import Curve
from ._checks import is_known

_STOPBAND_SLOPE = 1e-4
"""As in SciPy, a differentiator's error is relative in the bands whose slope is at least this."""

_LEAST_FREQUENCY = 1e-20
"""Here a sum of sines over f is its limit at 0, to rounding. It is faster than a sum of sincs."""


class Response(NamedTuple):
    """With the delay taken out, it is a sum of waves over each tap's distance from that delay.

    A symmetry pairs the taps, and makes the waves cosines or sines.
    """

    numtaps: int
    type: str
    delay: Any

    @property
    def distances(self) -> Any:
        if self.delay is not None:
            return np.arange(float(self.numtaps)) - self.delay
        count = (self.numtaps + (self.type == "bandpass")) // 2
        return ((self.numtaps - 1) / 2 - np.arange(count))[::-1]

    @property
    def reach(self) -> Any:
        """The largest size of each wave."""
        distances = self.distances
        return 2 * np.pi * distances if self.type == "differentiator" else np.ones(distances.size)

    def miss(self, desired: Curve) -> Callable[[Array, Array], Array]:
        """The size of the error of coefficients c at one frequency f."""
        distances, gain, peak = self.distances, desired.function, desired.peak
        if self.delay is not None:

            def in_the_plane(c: Array, f: Array) -> Array:  # Real arithmetic is the faster.
                angles, wanted = 2 * np.pi * distances * f, gain(f)
                along, across = c @ jnp.cos(angles) - wanted.real, c @ jnp.sin(angles) + wanted.imag
                return jnp.sqrt(along**2 + across**2)

            return in_the_plane
        if self.type == "differentiator":
            # As a number it leaves the bands one family, which a flag would split.
            relative = np.float64(1) * (peak >= _STOPBAND_SLOPE)

            def of_slope(c: Array, f: Array) -> Array:
                f = jnp.maximum(f, _LEAST_FREQUENCY)
                slope = c @ jnp.sin(2 * np.pi * distances * f) / f
                return jnp.abs(jnp.maximum(relative, f) * (slope - gain(f)))

            return of_slope
        wave = jnp.cos if self.type == "bandpass" else jnp.sin
        return lambda c, f: jnp.abs(c @ wave(2 * np.pi * distances * f) - gain(f))

    def rows(self, desired: Curve, f: Any) -> tuple[Any, Any]:
        """The error itself at an array of frequencies, as `matrix @ c - target`."""
        distances, target = self.distances, desired.at(f)
        xp: Any = np if is_known(distances, target, f) else jnp
        angles = 2 * np.pi * distances * f[:, None]
        if self.delay is not None:
            return xp.exp(-1j * angles), target
        if self.type == "differentiator":
            scale = xp.where(desired.peak >= _STOPBAND_SLOPE, 1.0, f)
            return scale[:, None] * self.reach * xp.sinc(angles / np.pi), scale * target
        return (xp.cos if self.type == "bandpass" else xp.sin)(angles), target

    def taps(self, c: Any) -> Any:
        if self.delay is not None:
            return c
        xp: Any = np if is_known(c) else jnp
        half, is_odd = c * np.where(self.distances == 0, 1.0, 0.5), self.numtaps % 2
        if self.type == "bandpass":
            return xp.concatenate([half[::-1], half[is_odd:]])
        return xp.concatenate([half[::-1], np.zeros(is_odd), -half])
