"""The best uniform approximation of a function."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

import sipjax as sip

from .._run import evaluate
from ._approximation import Approximation, RationalApproximation
from ._black_box import BlackBox, traceable
from ._chebyshev import ChebyshevBasis
from ._checks import check_size, is_known
from ._geometry import SET_TYPES, bounding_box, crowded, few_points, is_unbounded, pieces
from ._newton import NewtonBasis
from ._rational import best_rational
from ._ripple import RELATIVE_TOL, ROUNDING, minimize_ripple
from ._target import Target
from ._zeros import NO_ZEROS, Zeros, find_zeros

Function = Callable[[Array], Any]

_DOUBTFUL, _MATCHED = 0.01, 1e-9
"""An error warns if it is uncertain by these shares of itself and of weight * f."""
_UNEVEN = 1e3
"""A weight that spans more than this factor gets a basis of its own."""


class _Solution(NamedTuple):
    """`coefficients` are those of the basis that was solved in, which the user may not know."""

    coefficients: Array
    error: Array
    result: sip.Result
    function: Function
    residual: Function

    def approximation(
        self, shown: Array, target: Target, chebyshev: Any, label: str
    ) -> Approximation:
        _, error, result, function, residual = self
        return Approximation(
            shown, error, result, function, residual, target.domain, chebyshev, label
        )


def minimax(
    f: Function,
    domain: Any,
    degree: int | tuple[int, int] | None = None,
    *,
    basis: Function | Sequence[Function] | None = None,
    weight: Function | None = None,
    relative: bool = False,
    tol: float | None = None,
) -> Approximation | RationalApproximation:
    """Minimize the largest `abs(weight(t) * (f(t) - p(t)))` over `domain`.

    `f`, `weight` and `basis` are written for one t. They may be any Python code, such as NumPy,
    SciPy or `math`, but the result is differentiable only through code that JAX can trace.

    Args:
        f: The function. If it or the basis is complex, so are the coefficients.
        domain: `(lo, hi)` or an index set.
        degree: p is a polynomial of this total degree. For a pair `(m, n)`, it is a rational
            function of that type with no pole on the interval, which may then be unbounded.
        basis: Instead of `degree`: a function from t to a vector, or a list of functions of t.
        weight: A function of t.
        relative: Divide the error by `f(t)`. Where f has a simple zero, p then vanishes too.
        tol: The relative accuracy of `.error`. The default is 1e-8.

    Returns:
        A callable with `.error`, `.coefficients`, `.to_numpy()` and `.plot()`.

    Example:
        >>> import numpy as np
        >>> import sipjax as sip
        >>> fit = sip.apps.minimax(np.log, (1, 2), 6, relative=True)
        >>> print(f"{fit.error:.4e} {fit(1.0):.1f} {fit(1.5):.4f}")
        8.4018e-06 0.0 0.4055
    """
    domain = _as_set(domain)
    if (degree is None) == (basis is None):
        raise TypeError("minimax needs either degree or basis, and not both.")
    if relative not in (True, False):
        raise TypeError(f"relative must be True or False, not {relative!r}.")
    tol = RELATIVE_TOL if tol is None else tol
    if is_known(tol) and not (np.ndim(tol) == 0 and np.isrealobj(tol) and _is_share(tol)):
        raise ValueError(f"tol must be a number between 0 and 1, such as 1e-8, not {tol!r}.")
    given = [traceable(f, "f", domain)]
    given += [] if weight is None else [traceable(weight, "weight", domain)]
    f, weight = given[0], _one if weight is None else given[1]
    functions = [] if basis is None else _basis_functions(basis, domain)
    # Compiled code would only call back into Python.
    has_callbacks = any(isinstance(each, BlackBox) for each in given + functions)
    advice = _advice(has_weight=len(given) > 1 and not relative, has_basis=basis is not None)
    label = "relative error" if relative else "weighted error" if len(given) > 1 else "error"

    zeros = find_zeros(f, domain) if relative else NO_ZEROS
    if relative:
        f = zeros.divide(f)
        weight = functools.partial(_over, weight, f)
    target = Target(f, weight, domain, tol, False if has_callbacks else None, advice)
    if basis is not None:
        return _over_basis(target, functions, zeros, label)
    if not isinstance(degree, tuple | list) and not getattr(degree, "ndim", 0):
        return _polynomial(target, degree, zeros, label)
    return _rational(target, degree, zeros, label)


def _polynomial(target: Target, degree: Any, zeros: Zeros, label: str) -> Approximation:
    check_size("degree", degree, 0)
    if is_known(target.domain) and any(map(is_unbounded, pieces(target.domain))):
        raise ValueError(
            "A polynomial grows without limit on an unbounded interval. Give the type (m, n) of "
            "a rational function as the degree, or a basis."
        )
    chebyshev = ChebyshevBasis(*bounding_box(target.domain), degree)
    adapted = None if target.weight is _one else _adapted_basis(target, degree, zeros)
    features: Any = chebyshev if adapted is None else adapted
    solution = _solve(target, features, zeros)
    own = solution.coefficients
    if adapted is not None:
        t = np.polynomial.Chebyshev.identity(chebyshev.to_numpy(np.zeros(1)).domain)
        series = adapted.combine(np.asarray(own), t) * zeros.factor(t)
        own = jax.device_put(np.pad(series.coef, (0, degree + 1 - series.coef.size)))
    return solution.approximation(own, target, chebyshev, label)


def _adapted_basis(target: Target, degree: int, zeros: Zeros) -> NewtonBasis | None:
    """Where the weight is huge, Chebyshev polynomials must cancel to below their rounding."""
    parts = pieces(target.domain)
    if not is_known(parts) or target.domain.shape:
        return None
    lines = [part for part in parts if isinstance(part, sip.Interval)]
    t = np.concatenate(
        [crowded([part.lo, part.hi]) for part in lines]
        + [part.array for part in parts if isinstance(part, sip.Points)]
    )
    values = target.both(t)
    if not is_known(values):
        return None
    weights = np.nan_to_num(np.abs(np.asarray(values)[-1]), posinf=0.0)
    if not zeros.places.size and weights.max() <= _UNEVEN * np.quantile(weights, 0.25):
        return None
    return NewtonBasis.fitted(t, weights, _free_degree(degree, zeros))


def _over_basis(target: Target, functions: list[Any], zeros: Zeros, label: str) -> Approximation:
    def features(t: Array) -> Array:
        return 1.0 * jnp.concatenate([jnp.ravel(jnp.asarray(each(t))) for each in functions])

    if not zeros.places.size:
        solution = _solve(target, Partial(features), zeros)
        return solution.approximation(solution.coefficients, target, None, label)
    span = _vanishing(features, zeros)
    solution = _solve(target, Partial(zeros.divide(lambda t: features(t) @ span)), zeros)
    shown = jax.device_put(span @ np.asarray(solution.coefficients))
    return solution.approximation(shown, target, None, label)


def _vanishing(features: Function, zeros: Zeros) -> np.ndarray:
    """Columns that span the combinations which vanish at every zero."""
    nearby = zeros.places + zeros.spacings * zeros.offsets[:, -1]
    values = evaluate(jax.vmap(features), np.append(zeros.places, nearby))
    if not is_known(values):
        raise TypeError("With relative=True and a zero of f, the basis may not be traced.")
    sizes = np.abs(np.asarray(values)).max(axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    _, singular, right = np.linalg.svd(np.asarray(values)[: nearby.size] / sizes)
    rank = np.count_nonzero(singular > np.sqrt(ROUNDING))
    if rank == sizes.size:
        raise ValueError(
            f"f has zeros at {zeros.places}, and no combination of the basis vanishes at all of "
            "them, so the relative error is at least 1. Add functions to the basis."
        )
    return right[rank:].conj().T / sizes[:, None]


def _solve(target: Target, features: Any, zeros: Zeros) -> _Solution:
    f, weight = target.f, target.weight
    terms, value = jax.eval_shape(lambda t: (features(t), f(t)), np.zeros(target.domain.shape))
    size, is_complex = terms.size, "c" in (terms.dtype.kind, value.dtype.kind)

    def coefficients_in(x: Array) -> Array:
        return x[:size] + 1j * x[size : 2 * size] if is_complex else x[:size]

    def residual(coefficients: Array, t: Array) -> Array:
        return weight(t) * (f(t) - coefficients @ features(t))

    def term_size(x: Array, points: Array) -> Array:
        def at(t: Array) -> Array:
            return jnp.abs(weight(t)) * (jnp.abs(coefficients_in(x)) @ jnp.abs(features(t)))

        return jnp.max(jax.vmap(at)(points))

    within = sip.ForAll(
        target.domain,
        lambda x, t: jnp.abs(residual(coefficients_in(x), t)) - x[-1],
        name="error in f, basis or weight",
    )
    options = {"tol": target.tol, "compile": target.compile, "advice": target.advice}
    sample = functools.partial(few_points, target.domain)
    result = minimize_ripple([within], size * (1 + is_complex), term_size, sample=sample, **options)
    own, error = evaluate(lambda r: (coefficients_in(r.x), r.fun + r.max_violation), result)
    if is_known(result):
        _warn_of_rounding(target, float(error), float(result.lower_bound))
    function = Partial(_combination, own, features, zeros)
    return _Solution(own, error, result, function, Partial(residual, own))


def _warn_of_rounding(target: Target, error: float, lower_bound: float) -> None:
    """Terms that cancel can hide the least error, although f is not matched to rounding."""
    doubt = error - lower_bound
    if doubt <= max(target.tol, _DOUBTFUL) * error:
        return
    values = target.sample(few_points(target.domain))
    if doubt > _MATCHED * np.nanmax(np.abs(values[0] * values[-1])):
        warnings.warn(
            f"Rounding in the terms that cancel hides the least error, which may be as low as "
            f"{max(lower_bound, 0):.3g} where this one is {error:.3g}. Scale the basis so that "
            "its terms cancel less, or use relative=True if the weight is 1 / f.",
            stacklevel=5,
        )


def _combination(coefficients: Array, features: Any, zeros: Zeros, t: Array) -> Array:
    return zeros.factor(t) * (coefficients @ features(t))


def _rational(target: Target, pair: Any, zeros: Zeros, label: str) -> RationalApproximation:
    if np.shape(pair) != (2,):
        raise ValueError(f"degree must be an integer, or a pair (m, n) of them, not {pair!r}.")
    check_size("The numerator's degree m", pair[0], 0)
    check_size("The denominator's degree n", pair[1], 0)
    domain, f, weight = target.domain, target.f, target.weight
    if not isinstance(domain, sip.Interval) or (is_known(domain) and domain.lo == domain.hi):
        raise ValueError("A rational approximation needs one interval of t, with lo < hi.")
    quotient, extremes, error, result = best_rational(target, _free_degree(pair[0], zeros), pair[1])
    residual = Partial(lambda quotient, t: weight(t) * (f(t) - quotient(t)), quotient)
    fields = result, quotient, extremes, zeros, residual, weight, domain, label
    return RationalApproximation(jax.device_put(np.float64(error)), *fields)


def _free_degree(degree: int, zeros: Zeros) -> int:
    if degree < zeros.places.size:
        raise ValueError(
            f"f has zeros at {zeros.places}, and the approximation must vanish at each. Give a "
            f"degree of at least {zeros.places.size}."
        )
    return degree - zeros.places.size


def _advice(*, has_weight: bool, has_basis: bool) -> str:
    ways = ["Pass a larger tol"]
    ways += ["use relative=True if the weight is 1 / f"] * has_weight
    ways += ["use a basis that is nearer to orthogonal" if has_basis else "lower the degree"]
    return ", or ".join(ways) + "."


def _as_set(domain: Any) -> Any:
    if isinstance(domain, SET_TYPES):
        return domain
    if not hasattr(domain, "__len__") or len(domain) != 2:
        raise TypeError(f"domain must be (lo, hi) or an index set, not {domain!r}.")
    return (sip.Box if np.ndim(domain[0]) or np.ndim(domain[1]) else sip.Interval)(*domain)


def _basis_functions(basis: Any, domain: Any) -> list[Function]:
    functions = list(basis) if np.iterable(basis) and not callable(basis) else [basis]
    if not functions or not all(map(callable, functions)):
        raise TypeError("basis must be a function from t to a vector, or a list of functions of t.")
    return [traceable(each, "basis", domain) for each in functions]


def _is_share(value: Any) -> bool:
    return not isinstance(value, str) and 0 < value < 1


def _one(t: Array) -> float:
    return 1.0


def _over(weight: Function, f: Function, t: Array) -> Array:
    return weight(t) / f(t)
