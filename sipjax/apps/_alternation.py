"""The extremes of an error curve, and the lower bound that their alternating signs give."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._run import evaluate

_ZOOM = np.linspace(0, 1, 33)
_ROUNDS = 12
"""Each round narrows a bracket 16 times, so the last is as fine as floats, as a cusp needs."""
_MOST_REFINED = 256
"""An error that is all rounding has thousands of extremes. Only the highest are refined."""


class Extremes(NamedTuple):
    """One for each stretch on which the error keeps its sign, in order."""

    points: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, error: Callable[[Array], Array], t: np.ndarray) -> "Extremes":
        """`t` is increasing. Far along a tail, values that are not finite are passed over."""
        values = np.nan_to_num(np.asarray(evaluate(jax.vmap(error), t)), posinf=0.0, neginf=0.0)
        stretches = np.split(np.arange(t.size), np.flatnonzero(np.diff(values > 0)) + 1)
        tops = np.array([each[np.argmax(np.abs(values[each]))] for each in stretches])
        tops = np.sort(tops[np.argsort(-np.abs(values[tops]))[:_MOST_REFINED]])

        def climb(bracket: Array, sign: Array) -> tuple[Array, Array]:
            def zoom(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                lo, hi = state[0]
                points = jnp.clip(lo + (hi - lo) * _ZOOM, lo, hi)
                heights = jnp.nan_to_num(sign * jax.vmap(error)(points), posinf=0.0)
                top = jnp.argmax(heights)
                around = points[jnp.clip(top + np.array([-1, 1]), 0, _ZOOM.size - 1)]
                return around, points[top], heights[top]

            return lax.fori_loop(0, _ROUNDS, zoom, (bracket, bracket[0], 0.0))[1:]

        brackets, signs = t[np.clip(tops[:, None] + [-1, 1], 0, t.size - 1)], np.sign(values[tops])
        points, heights = map(np.asarray, evaluate(jax.vmap(climb), brackets, signs))
        is_higher = heights > np.abs(values[tops])
        return cls(
            np.where(is_higher, points, t[tops]), np.where(is_higher, signs * heights, values[tops])
        )

    @property
    def largest(self) -> float:
        return float(np.abs(self.errors).max())

    def count(self, level: float) -> int:
        """The most extremes of at least this size that alternate in sign."""
        signs = np.sign(self.errors[np.abs(self.errors) >= level])
        return min(signs.size, 1 + int(np.count_nonzero(np.diff(signs))))

    def level(self, count: int) -> float:
        """The largest size that `count` alternating extremes reach, or zero."""
        sizes = np.sort(np.abs(self.errors))[::-1]
        return float(next((size for size in sizes if self.count(size) >= count), 0.0))
