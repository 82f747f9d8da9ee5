"""Polynomials in a basis that stays well conditioned under a weight of any range."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._record import Record


class NewtonBasis(Record):
    """N[0] = 1 / scales[0], and N[j + 1] = N[j] (t - nodes[j]) / scales[j + 1].

    The nodes are weighted Leja points: weight * abs(N[j]) is largest, and one, at nodes[j].
    """

    nodes: Any
    scales: Any

    @classmethod
    def fitted(cls, points: np.ndarray, weight: np.ndarray, degree: int) -> "NewtonBasis":
        nodes, scales, heights = [], [], np.abs(weight)
        for _ in range(degree + 1):
            top = np.argmax(heights)
            nodes.append(points[top])
            scales.append(heights[top] or 1.0)
            heights = heights / scales[-1] * np.abs(points - nodes[-1])
        return cls(np.array(nodes), np.array(scales))

    @property
    def degree(self) -> int:
        return self.nodes.shape[-1] - 1

    def __call__(self, t: Array, stretch: Any = None) -> Array:
        """With a `stretch` that grows as t does, N / stretch**degree, which cannot overflow."""
        factors = jnp.append(1.0, (t - self.nodes[:-1]) / (1.0 if stretch is None else stretch))
        values = lax.scan(lambda a, b: (a * b, a * b), 1.0, factors / self.scales)[1]
        if stretch is None:
            return values
        return values * stretch ** np.arange(-self.degree, 1.0)

    def combine(self, coefficients: Any, t: Any) -> Any:
        """`coefficients @ N(t)` by Horner's rule, for a NumPy array or polynomial series t."""
        total = 0 * t
        for c, node, scale in list(zip(coefficients, self.nodes, self.scales, strict=True))[::-1]:
            total = (total * (t - float(node)) + c) / float(scale)
        return total

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of the polynomial with these values at the nodes."""
        from scipy.linalg import solve_triangular  # Loaded late, as SciPy is slow to import.

        return solve_triangular(self.table(self.nodes), values, lower=True, check_finite=False)

    def table(self, t: np.ndarray) -> np.ndarray:
        """N at each t, in NumPy."""
        factors = np.column_stack([np.ones(t.size), t[:, None] - self.nodes[:-1]])
        return np.cumprod(factors / self.scales, axis=1)
