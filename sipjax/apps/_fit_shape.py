"""Least-squares polynomials that keep a shape between the data points too."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from .._run import evaluate
from ._chebyshev import ChebyshevBasis, expand
from ._checks import check_size, finite_vector, solved
from ._drawing import get_axes

# Each shape keeps one derivative on one side of zero.
_SHAPES = {
    "positive": (0, 1),
    "increasing": (1, 1),
    "decreasing": (1, -1),
    "convex": (2, 1),
    "concave": (2, -1),
}


class ShapedFit(eqx.Module):
    """Call it with one x or an array. `error` is the sum of squared residuals.

    `coefficients` are those of the Chebyshev polynomials on the range of the data.
    """

    coefficients: Array
    error: Array
    result: sip.Result = eqx.field(repr=False)
    _basis: ChebyshevBasis = eqx.field(repr=False)
    _data: tuple[Array, Array] = eqx.field(repr=False)

    def __call__(self, x: Any) -> Array:
        return expand(self._basis, self.coefficients, x, ())

    def to_numpy(self) -> np.polynomial.Chebyshev:
        return self._basis.to_numpy(self.coefficients)

    def plot(self, ax: Any = None) -> Any:
        """Draw the fit through the data."""
        ax, x = get_axes(ax), np.linspace(self._basis.lo, self._basis.hi, 500)
        ax.plot(*self._data, "o", color="0.4", label="data")
        ax.plot(x, self(x), label="fit")
        ax.set(xlabel="x", ylabel="y", title=f"sum of squares {self.error:.6g}")
        ax.legend()
        return ax


def fit_shape(x: Any, y: Any, degree: int, *, shape: str | Sequence[str]) -> ShapedFit:
    """Fit a polynomial that has `shape` everywhere from the smallest x to the largest.

    `shape` is one or more of "positive", "increasing", "decreasing", "convex" and "concave".
    """
    x, y = finite_vector(x, "x"), finite_vector(y, "y")
    if x.size != y.size:
        raise ValueError(f"x has {x.size} entries and y has {y.size}. Give one y for each x.")
    check_size("degree", degree, 0)
    names = list(shape) if np.iterable(shape) and not isinstance(shape, str) else [shape]
    if not names or not all(isinstance(name, str) and name in _SHAPES for name in names):
        raise ValueError(f"shape must be one or more of {', '.join(_SHAPES)}; not {shape!r}.")

    basis, standard = ChebyshevBasis(x.min(), x.max(), degree), ChebyshevBasis(-1.0, 1.0, degree)
    design = evaluate(jax.vmap(basis), x)

    def keep(name: str) -> sip.ForAll:
        order, sign = _SHAPES[name]
        derivative = np.polynomial.chebyshev.chebder(np.eye(degree + 1), order)
        derivative = sign * np.pad(derivative, [(0, order), (0, 0)])
        return sip.ForAll(
            sip.Interval(-1, 1), lambda c, u: -standard(u) @ derivative @ c, name=name
        )

    constraints = [keep(name) for name in dict.fromkeys(names) if _SHAPES[name][0] <= degree]
    problem = sip.Problem(lambda c: jnp.sum((design @ c - y) ** 2), constraints)
    tol = evaluate(lambda y: jnp.clip(1e-10 * (y @ y), 1e-100, 1e-9), y)
    result = solved(sip.solve(problem, np.zeros(degree + 1), tol=tol))
    return ShapedFit(result.x, result.fun, result, basis, (x, y))
