"""Splines as polynomial pieces, each in the Chebyshev polynomials of its own span."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._record import Record
from ._chebyshev import ChebyshevBasis


class Pieces(Record):
    """`table[i] @ c` holds the Chebyshev coefficients between `breaks[i]` and `breaks[i + 1]`.

    The first and last pieces go on beyond their breaks.
    """

    breaks: Any
    table: Any

    @classmethod
    def polynomial(cls, lo: Any, hi: Any, degree: int) -> "Pieces":
        """c holds the Chebyshev coefficients themselves."""
        return cls(lo * np.array([1, 0]) + hi * np.array([0, 1]), np.eye(degree + 1)[None])

    @classmethod
    def spline(cls, breaks: np.ndarray, degree: int) -> "Pieces":
        """c holds the coefficients of the B-splines."""
        u = np.polynomial.chebyshev.chebpts1(degree + 1)
        points = breaks[:-1, None] + np.diff(breaks)[:, None] * (1 + u) / 2
        values = b_spline(breaks, np.eye(breaks.size - 1 + degree), degree)(points)
        return cls(breaks, np.linalg.solve(np.polynomial.chebyshev.chebvander(u, degree), values))

    @property
    def degree(self) -> int:
        return self.table.shape[-2] - 1

    def local(self, index: Any, x: Any) -> Any:
        """x on the scale that puts a piece's breaks at -1 and 1."""
        lo, hi = self.breaks[index], self.breaks[index + 1]
        return (2 * x - (lo + hi)) / (hi - lo + (hi == lo))

    def at(self, table: Any, x: Array) -> Array:
        """`table` is this one, for the basis at x, or this one times c, for the spline."""
        index = jnp.sum(x >= self.breaks[1:-1])
        on_device = Pieces(jnp.asarray(self.breaks), jnp.asarray(table))
        return (
            ChebyshevBasis(-1.0, 1.0, self.degree)(on_device.local(index, x))
            @ on_device.table[index]
        )

    def derivative(self, order: int) -> np.ndarray:
        """The table of a derivative in each piece's own scale."""
        return np.polynomial.chebyshev.chebder(np.asarray(self.table), order, axis=1)


def b_spline(breaks: np.ndarray, coefficients: np.ndarray, degree: int) -> Any:
    from scipy.interpolate import BSpline  # Loaded late, as SciPy is slow to import.

    return BSpline(np.pad(breaks, degree, mode="edge"), coefficients, degree)
