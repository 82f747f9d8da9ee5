"""What `minimax` returns."""

import dataclasses
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
from jax import Array

import sipjax as sip

from .._record import STATIC, Record
from ._alternation import Extremes
from ._chebyshev import ChebyshevBasis, at_each
from ._drawing import draw_errors
from ._geometry import crowded, is_unbounded
from ._quotient import Quotient
from ._zeros import Zeros

_FAITHFUL = 0.01
"""A NumPy form that adds more than this share to the error comes with a warning."""


class Approximation(Record):
    """A polynomial, or a sum over a basis. Call it with one t or an array of them.

    Attributes:
        coefficients: Those of `basis`, or else of the Chebyshev polynomials on the domain's
            bounding box, by total degree from the lowest.
        error: The largest weighted error.
        result: The outcome of the solve.
    """

    coefficients: Array
    error: Array
    result: sip.Result = dataclasses.field(repr=False)
    _function: Any = dataclasses.field(repr=False)
    _residual: Any = dataclasses.field(repr=False)
    _domain: Any = dataclasses.field(repr=False)
    _chebyshev: ChebyshevBasis | None = dataclasses.field(repr=False)
    _label: str = dataclasses.field(repr=False, metadata=STATIC)

    def __call__(self, t: Any) -> Array:
        return at_each(self._function, t, self._domain.shape)

    def to_numpy(self) -> np.polynomial.Chebyshev:
        """For powers of t, go on with `.convert(kind=numpy.polynomial.Polynomial)`."""
        if self._chebyshev is None or self._domain.shape:
            raise TypeError(
                "Only the default basis in a scalar t has a numpy.polynomial form. "
                "Use .coefficients."
            )
        return self._chebyshev.to_numpy(self.coefficients)

    def plot(self, ax: Any = None) -> Any:
        """Draw the weighted error between its limits, and mark where it reaches them."""
        active = self.result.active[0]
        return draw_errors(self._domain, self._residual, self.error, active, self._label, ax)


class RationalApproximation(Record):
    """A rational function with no pole on its interval. Call it with one t or an array of them.

    Attributes:
        error: The largest weighted error.
        result: The outcome of the last solve, which searched for that error.
    """

    error: Array
    result: sip.Result = dataclasses.field(repr=False)
    _quotient: Quotient = dataclasses.field(repr=False)
    _extremes: Extremes = dataclasses.field(repr=False)
    _zeros: Zeros = dataclasses.field(repr=False)
    _residual: Any = dataclasses.field(repr=False)
    _weight: Any = dataclasses.field(repr=False, metadata=STATIC)
    _domain: Any = dataclasses.field(repr=False)
    _label: str = dataclasses.field(repr=False, metadata=STATIC)

    def __call__(self, t: Any) -> Array:
        return at_each(lambda t: self._zeros.factor(t) * self._quotient(t), t, ())

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the numerator and of the denominator, in powers of t from the lowest."""
        p, q = self._series(np.polynomial.Polynomial.identity())
        return p.coef, q.coef

    def to_numpy(self) -> tuple[Any, Any]:
        """The numerator and the denominator, which is positive, as `numpy.polynomial` series.

        They are in powers of the distance from the point where the denominator is least, or in
        Chebyshev polynomials if those lose less to rounding.
        """
        least, domain = float(self._quotient.q_basis.nodes[0]), self._domain
        variables: list[Any] = [np.polynomial.Polynomial.identity([least - 1, least + 1])]
        if not is_unbounded(domain):
            variables.append(np.polynomial.Chebyshev.identity([domain.lo, domain.hi]))
        forms = list(map(self._series, variables))
        t = crowded(self._quotient.breaks(domain))
        exact = np.divide(*self._quotient.parts(t))
        weight = np.abs(at_each(self._weight, t, ()))
        with np.errstate(all="ignore"):
            factor = self._zeros.factor(t) + 0 * t
            clear = np.abs(factor) > _FAITHFUL * np.median(np.abs(factor))
            losses = [
                np.nanmax((weight * np.abs(p(t) / q(t) / factor - exact))[clear]) for p, q in forms
            ]
        if min(losses) > max(_FAITHFUL * self.error, 1e-12 * np.nanmax(weight * np.abs(exact))):
            warnings.warn(
                f"As two polynomials, rounding adds up to {min(losses):.2g} to the error of "
                f"{self.error:.2g}. Call the approximation itself, which keeps its accuracy.",
                stacklevel=2,
            )
        return forms[np.argmin(losses)]

    def plot(self, ax: Any = None) -> Any:
        """Draw the weighted error between its limits, and mark where it reaches them."""
        points, errors = self._extremes
        reaches = np.abs(errors) >= (1 - _FAITHFUL) * float(self.error)
        active = SimpleNamespace(points=points, multipliers=reaches, components=0 * reaches)
        return draw_errors(self._domain, self._residual, self.error, active, self._label, ax)

    def _series(self, t: Any) -> tuple[Any, Any]:
        p, q = self._quotient.parts(t)
        least = float(self._quotient.parts(self._quotient.q_basis.nodes[0])[1])
        return p * self._zeros.factor(t) / least, q / least
