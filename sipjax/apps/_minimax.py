"""The best uniform approximation of a function."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from .._run import evaluate
from ._chebyshev import ChebyshevBasis, expand
from ._checks import check_size
from ._drawing import draw_over_set
from ._geometry import SET_TYPES, bounding_box
from ._ripple import minimize_ripple

Function = Callable[[Array], Any]


class Approximation(eqx.Module):
    """Call it with one t or an array of them. `error` is the largest weighted error."""

    coefficients: Array
    error: Array
    result: sip.Result = eqx.field(repr=False)
    _basis: Any = eqx.field(repr=False)
    _domain: Any = eqx.field(repr=False)
    _residual: Any = eqx.field(repr=False, static=True)

    def __call__(self, t: Any) -> Array:
        return expand(self._basis, self.coefficients, t, self._domain.shape)

    def to_numpy(self) -> np.polynomial.Chebyshev:
        """For powers of t, go on with `.convert(kind=numpy.polynomial.Polynomial)`."""
        if not isinstance(self._basis, ChebyshevBasis) or self._domain.shape:
            raise TypeError(
                "Only the default basis in a scalar t has a numpy.polynomial form. "
                "Use .coefficients."
            )
        return self._basis.to_numpy(self.coefficients)

    def plot(self, ax: Any = None) -> Any:
        """Draw the weighted error, and mark where it is largest."""
        residual = jax.tree_util.Partial(self._residual, self.coefficients)
        ax = draw_over_set(self._domain, residual, self.result.active[0], "weighted error", ax)
        ax.set_title(f"largest error {self.error:.6g}")
        return ax


def minimax(
    f: Function,
    domain: Any,
    degree: int | None = None,
    *,
    basis: Function | Sequence[Function] | None = None,
    weight: Function | None = None,
) -> Approximation:
    """Minimize the largest `abs(weight(t) * (f(t) - p(t)))` over `domain`.

    Args:
        f: The function, written in JAX for one t.
        domain: `(lo, hi)` or an index set.
        degree: p is a polynomial of this total degree. Its coefficients are those of the
            Chebyshev polynomials on the domain's bounding box, lowest degree first.
        basis: Instead of `degree`: a function from t to a vector, or a list of functions of t.
        weight: A function of t. `lambda t: 1 / f(t)` gives the relative error.
    """
    domain = _as_set(domain)
    features = _as_basis(domain, degree, basis)
    for name, function in (("f", f), ("weight", weight or f)):
        if not callable(function):
            raise TypeError(f"{name} must be a function of t, not {function!r}.")

    def weighted(value: Array, t: Array) -> Array:
        return value if weight is None else weight(t) * value

    def residual(coefficients: Array, t: Array) -> Array:
        return weighted(f(t) - coefficients @ features(t), t)

    def term_size(coefficients: Array, points: Array) -> Array:
        def at(t: Array) -> Array:
            return jnp.abs(weighted(jnp.abs(coefficients) @ jnp.abs(features(t)), t))

        return jnp.max(jax.vmap(at)(points))

    within = sip.ForAll(
        domain,
        lambda x, t: jnp.abs(residual(x[:-1], t)) - x[-1],
        name="error in f, basis or weight",
    )
    size = jax.eval_shape(lambda t: features(t), np.zeros(domain.shape)).size
    result = minimize_ripple([within], size, term_size)
    coefficients, error = evaluate(lambda r: (r.x[:-1], r.fun + r.max_violation), result)
    return Approximation(coefficients, error, result, features, domain, residual)


def _as_set(domain: Any) -> Any:
    if isinstance(domain, SET_TYPES):
        return domain
    if not hasattr(domain, "__len__") or len(domain) != 2:
        raise TypeError(f"domain must be (lo, hi) or an index set, not {domain!r}.")
    return (sip.Box if np.ndim(domain[0]) or np.ndim(domain[1]) else sip.Interval)(*domain)


def _as_basis(domain: Any, degree: int | None, basis: Any) -> Any:
    if (degree is None) == (basis is None):
        raise TypeError("minimax needs either degree or basis, and not both.")
    if degree is not None:
        check_size("degree", degree, 0)
        return ChebyshevBasis(*bounding_box(domain), degree)
    functions = list(basis) if np.iterable(basis) else [basis]
    if not functions or not all(map(callable, functions)):
        raise TypeError("basis must be a function from t to a vector, or a list of functions of t.")

    def features(t: Array) -> Array:
        return jnp.concatenate([jnp.ravel(jnp.asarray(each(t), float)) for each in functions])

    return jax.tree_util.Partial(features)
