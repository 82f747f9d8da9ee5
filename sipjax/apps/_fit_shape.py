"""Least-squares polynomials and splines that keep a shape between the data points too."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from .._record import STATIC, Record
from .._run import evaluate
from ._chebyshev import ChebyshevBasis, at_each
from ._checks import check_size, finite_vector, is_known, solved
from ._drawing import get_axes, legend_above
from ._spline import Pieces, b_spline

# Each shape keeps one derivative on one side of zero.
_SHAPES = {
    "positive": (0, 1),
    "increasing": (1, 1),
    "decreasing": (1, -1),
    "convex": (2, 1),
    "concave": (2, -1),
}
_MOST_KNOTS = 1_000
_BEYOND = 0.1
"""An unbounded domain is drawn to this share of the data's range beyond it."""


class ShapedFit(Record):
    """A polynomial or a spline. Call it with one x or an array.

    Attributes:
        coefficients: Those of the Chebyshev polynomials on the range of the data, or with
            `knots` those of the B-splines.
        error: The weighted sum of squared residuals.
        result: The outcome of the solve.
    """

    coefficients: Array
    error: Array
    result: sip.Result = dataclasses.field(repr=False)
    _pieces: Pieces = dataclasses.field(repr=False)
    _data: tuple[Array, Array] = dataclasses.field(repr=False)
    _domain: tuple[Any, Any] = dataclasses.field(repr=False)
    _shapes: tuple[str, ...] = dataclasses.field(repr=False, metadata=STATIC)
    _is_spline: bool = dataclasses.field(repr=False, metadata=STATIC)

    def __call__(self, x: Any) -> Array:
        pieces = self._pieces
        return at_each(lambda x: pieces.at(jnp.matmul(pieces.table, self.coefficients), x), x, ())

    def to_numpy(self) -> np.polynomial.Chebyshev:
        """For powers of x, go on with `.convert(kind=numpy.polynomial.Polynomial)`."""
        breaks, table = np.asarray(self._pieces.breaks), np.asarray(self._pieces.table)
        if len(table) > 1:
            raise TypeError("A spline has no numpy.polynomial form. Use .to_scipy().")
        basis = ChebyshevBasis(breaks[0], breaks[1], self._pieces.degree)
        return basis.to_numpy(table[0] @ np.asarray(self.coefficients))

    def to_scipy(self) -> Any:
        """The same function as a `scipy.interpolate.BSpline`."""
        breaks, degree = np.asarray(self._pieces.breaks), self._pieces.degree
        if self._is_spline:
            return b_spline(breaks, np.array(self.coefficients), degree)
        series: Any = self.to_numpy()
        table = Pieces.spline(series.domain, degree).table[0]
        return b_spline(series.domain, np.linalg.solve(table, series.coef), degree)

    def plot(self, ax: Any = None) -> Any:
        """Draw the fit through the data, with its knots and the range where its shape holds."""
        ax, data = get_axes(ax), np.asarray(self._data[0])
        beyond = np.array([data.min(), data.max()]) + _BEYOND * np.ptp(data) * np.array([-1, 1])
        lo, hi = np.where(np.isfinite(self._domain), self._domain, beyond)
        x, knots = (
            np.linspace(min(lo, data.min()), max(hi, data.max()), 1000),
            self._pieces.breaks[1:-1],
        )
        ax.plot(*self._data, "o", color="0.4", markersize=4, label="data")
        ax.plot(x, self(x), label="fit")
        if len(knots):
            ax.plot(knots, self(knots), "C1|", markersize=12, markeredgewidth=1.5, label="knots")
        ax.axvspan(lo, hi, color="0.92", zorder=0, label=", ".join(self._shapes))
        ax.set(xlabel="x", ylabel="y")
        legend_above(ax, f"sum of squares {self.error:.6g}")
        return ax


def fit_shape(
    x: Any,
    y: Any,
    degree: int,
    *,
    shape: str | Sequence[str],
    knots: Any = None,
    weights: Any = None,
    domain: Any = None,
) -> ShapedFit:
    """Fit a polynomial or a spline by least squares, so that it has `shape` at every point.

    Args:
        x: The positions of the data, in any order.
        y: The values there.
        degree: That of the polynomial, or of each piece of the spline.
        shape: One or more of "positive", "increasing", "decreasing", "convex" and "concave".
            None of them is strict.
        knots: For a spline, its interior knots. A count puts them at quantiles of x.
        weights: What each squared residual is multiplied by.
        domain: `(lo, hi)`, where the shape holds. It may be wider or narrower than the default,
            which is the range of x, and it may be unbounded.

    Returns:
        A callable with `.error`, `.coefficients`, `.to_numpy()`, `.to_scipy()` and `.plot()`.

    Example:
        >>> import sipjax as sip
        >>> curve = sip.apps.fit_shape([0, 1, 2, 3], [0, 2, 1, 3], 1, shape="increasing", knots=2)
        >>> curve.to_scipy()([0, 1, 2, 3]).round(3) + 0
        array([0. , 1.5, 1.5, 3. ])
    """
    x, y = finite_vector(x, "x"), finite_vector(y, "y")
    if x.size != y.size:
        raise ValueError(f"x has {x.size} entries and y has {y.size}. Give one y for each x.")
    check_size("degree", degree, 0)
    names, weights = _read_shapes(shape), _read_weights(weights, x.size)
    lo, hi = (x.min(), x.max()) if domain is None else _read_domain(domain)
    if knots is None:
        pieces = Pieces.polynomial(x.min(), x.max(), degree)
    else:
        pieces = Pieces.spline(_breaks(knots, x, lo, hi), degree)

    design = evaluate(jax.vmap(functools.partial(pieces.at, pieces.table)), x)
    spans = _spans(pieces, lo, hi) if domain is not None or knots is not None else {0: (-1.0, 1.0)}
    constraints = [each for name in names for each in _keep(name, pieces, spans)]
    problem = sip.Problem(lambda c: weights @ (design @ c - y) ** 2, constraints)
    tol = evaluate(lambda y, w: jnp.clip(1e-10 * (w @ y**2), 1e-100, 1e-9), y, weights)
    result = sip.solve(problem, np.zeros(design.shape[1]), tol=tol)
    solved(result, "Lower the degree" + (", or use fewer knots." if knots is not None else "."))
    return ShapedFit(
        result.x, result.fun, result, pieces, (x, y), (lo, hi), names, knots is not None
    )


def _spans(pieces: Pieces, lo: Any, hi: Any) -> dict[int, tuple[Any, Any]]:
    """The part of the domain in each piece that has one, on that piece's own scale."""
    if len(pieces.table) == 1:
        return {
            0: tuple(e if is_known(e) and np.isinf(e) else pieces.local(0, e) for e in (lo, hi))
        }
    ends = np.clip([-np.inf, *pieces.breaks[1:-1], np.inf], lo, hi)
    chosen = (
        np.flatnonzero(ends[:-1] < ends[1:]) if lo < hi else [np.sum(lo >= pieces.breaks[1:-1])]
    )
    return {i: (pieces.local(i, ends[i]), pieces.local(i, ends[i + 1])) for i in map(int, chosen)}


def _keep(name: str, pieces: Pieces, spans: dict[int, tuple[Any, Any]]) -> list[Any]:
    (order, sign), degree = _SHAPES[name], pieces.degree
    if order <= degree:
        standard = ChebyshevBasis(-1.0, 1.0, degree - order)

        def on_piece(table: np.ndarray, span: tuple[Any, Any]) -> sip.ForAll:
            return sip.ForAll(
                sip.Interval(*span), lambda c, u: -standard(u) @ (table @ c), name=name
            )

        tables = sign * pieces.derivative(order)
        return [on_piece(tables[i], span) for i, span in spans.items()]
    if len(spans) == 1:
        return []
    if order > degree + 1:
        raise ValueError(
            f"A spline of degree 0 has steps, so it cannot be {name}. Raise the degree."
        )
    # The derivative below is constant in each piece, so this one lies in its jumps.
    levels = pieces.derivative(degree)[:, 0] / np.diff(pieces.breaks)[:, None] ** degree
    jumps = sign * np.diff(levels[list(spans)], axis=0)
    jumps /= np.abs(jumps).max(axis=1, keepdims=True)
    return [sip.Inequality(lambda c: -jumps @ c, name=name)]


def _read_shapes(shape: Any) -> tuple[str, ...]:
    names = list(shape) if np.iterable(shape) and not isinstance(shape, str) else [shape]
    if not names or not all(isinstance(name, str) and name.lower() in _SHAPES for name in names):
        raise ValueError(f"shape must be one or more of {', '.join(_SHAPES)}; not {shape!r}.")
    return tuple(dict.fromkeys(name.lower() for name in names))


def _read_weights(weights: Any, count: int) -> Any:
    weights = np.ones(count) if weights is None else finite_vector(weights, "weights")
    if weights.size != count:
        raise ValueError(f"x has {count} entries and weights has {weights.size}. Give one each.")
    if is_known(weights) and (np.any(weights < 0) or not weights.any()):
        raise ValueError("weights must not be negative, and one or more must be positive.")
    return weights


def _read_domain(domain: Any) -> tuple[Any, Any]:
    if not isinstance(domain, sip.Interval):
        if not hasattr(domain, "__len__") or len(domain) != 2:
            raise TypeError(f"domain must be (lo, hi) or an Interval, not {domain!r}.")
        domain = sip.Interval(*domain)
    return domain.lo, domain.hi


def _breaks(knots: Any, x: Any, lo: Any, hi: Any) -> np.ndarray:
    """The knots, between the ends of the data and of a finite domain."""
    if not is_known(knots, x, lo, hi):
        raise TypeError("With knots, only y and weights may be traced by jax.grad, jit or vmap.")
    reach = np.append(x, [end for end in (lo, hi) if np.isfinite(end)])
    first, last = reach.min(), reach.max()
    if x.min() == x.max():
        raise ValueError("A spline needs two different values of x, or more.")
    if np.ndim(knots) == 0:
        check_size("knots, as a count,", knots, 0, _MOST_KNOTS)
        inner = np.quantile(np.unique(x), np.linspace(0, 1, knots + 2)[1:-1])
    else:
        inner = np.sort(finite_vector(knots, "knots")) if len(knots) else np.zeros(0)
        if np.any((inner < first) | (inner > last)) or np.any(np.diff(inner) == 0):
            raise ValueError(
                f"knots must be distinct and lie from {first:g} to {last:g}, but is {inner}."
            )
    return np.unique([first, *inner, last])
