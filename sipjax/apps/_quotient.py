"""Rational functions, in bases that follow their poles."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._record import STATIC, Record
from ._geometry import crowded, is_unbounded
from ._newton import NewtonBasis
from ._target import Target

_FAR = np.array([1e12, 1e14])
"""The growth of a function is read between these distances along an unbounded interval."""


class Quotient(Record):
    """p / q, each given by its coefficients in a basis of its own."""

    p: Any
    q: Any
    p_basis: NewtonBasis
    q_basis: NewtonBasis
    is_unbounded: bool = dataclasses.field(metadata=STATIC)

    def __call__(self, t: Array) -> Array:
        above, below = self.terms(t)
        return (self.p @ above) / (self.q @ below)

    def terms(self, t: Array) -> tuple[Array, Array]:
        """The two bases at t, up to a positive factor that they share."""
        if not self.is_unbounded:
            return self.p_basis(t), self.q_basis(t)
        stretch = jnp.sqrt(1 + t**2)
        excess = self.p_basis.degree - self.q_basis.degree
        return self.p_basis(t, stretch) * stretch**excess, self.q_basis(t, stretch)

    def parts(self, t: Any) -> tuple[Any, Any]:
        """p and q, for a NumPy array or polynomial series t."""
        return self.p_basis.combine(self.p, t), self.q_basis.combine(self.q, t)

    def breaks(self, domain: Any) -> np.ndarray:
        """The nodes crowd where the poles do, and so do the extremes of the error."""
        nodes = np.asarray(self.q_basis.nodes)
        return np.sort([domain.lo, *nodes[: len(nodes) - self.is_unbounded], domain.hi])


def rebased(target: Target, old: Quotient, m: int, n: int) -> Quotient:
    """The same function as one of type (m, n), in bases whose terms over q are at most one."""
    t, missing = crowded(old.breaks(target.domain)), n - old.q_basis.degree
    common = zero(target, 0, missing) if missing else None

    def parts(t: np.ndarray) -> tuple[np.ndarray, ...]:
        factor = 1.0 if common is None else common.parts(t)[1]
        return tuple(factor * part for part in old.parts(t))

    return _fitted(target, t, parts, m, n)


def _fitted(target: Target, t: np.ndarray, parts: Callable, m: int, n: int) -> Quotient:
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(1 / parts(t)[1], posinf=0.0)
        weights = np.nan_to_num(sizes * target.sample(t)[1], posinf=0.0)
    p_basis, q_basis = NewtonBasis.fitted(t, weights, m), NewtonBasis.fitted(t, sizes, n)
    p = p_basis.interpolate(parts(p_basis.nodes)[0])
    q = q_basis.interpolate(parts(q_basis.nodes)[1])
    return Quotient(p, q, p_basis, q_basis, is_unbounded(target.domain))


def zero(target: Target, m: int, n: int) -> Quotient:
    """Zero, over a q that grows like t**n from the distance at which f has half its change."""
    lo, hi = float(target.domain.lo), float(target.domain.hi)
    t = crowded([lo, hi])
    if np.isfinite(hi - lo):
        return _fitted(target, t, lambda t: (0 * t, 1 + 0 * t), m, n)
    anchor = lo if np.isfinite(lo) else hi if np.isfinite(hi) else 0.0
    t = t[np.argsort(np.abs(t - anchor))]
    values = target.sample(t)[0]
    change = np.nan_to_num(np.abs(values - values[0]))
    half = min(change.max() / 2, abs(values[0]) or np.inf)
    unit = abs(t[np.argmax(change >= half)] - anchor) or 1.0

    def parts(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = (t - anchor) / unit
        return 0 * t, (np.hypot(1, u) if np.isinf([lo, hi]).all() else 1 + np.abs(u)) ** n

    return _fitted(target, t, parts, m, n)


def attainable_type(target: Target, m: int, n: int) -> tuple[int, int]:
    """Toward infinity the weighted error must stay bounded, which can lower either degree."""
    sides = np.array([-1.0, 1.0])[np.isinf([target.domain.lo, target.domain.hi])]
    if not sides.size:
        return m, n
    t = np.outer(sides, _FAR)
    with np.errstate(all="ignore"):
        f, weight = (np.abs(values).reshape(t.shape) for values in target.sample(t.ravel()))
        f_power, weight_power = (
            np.nan_to_num(np.log(v[:, 1] / v[:, 0]) / np.log(_FAR[1] / _FAR[0]), nan=-np.inf).max()
            for v in (f, weight)
        )
    f_power, weight_power = np.round([f_power, weight_power], 2)
    if f_power + weight_power > 0 or not np.isfinite(weight).all():
        raise ValueError(
            "weight * f, or the weight itself, grows without limit on the unbounded interval. "
            "Give a weight that keeps both finite, or a finite interval."
        )
    if f_power + weight_power == 0:  # p / q must keep up with f, or the error there is all of f.
        n = min(n, max(0, m - int(np.ceil(f_power))))
    n -= n % 2 * (sides.size == 2)  # A q of odd degree has a real root.
    most = np.floor(n - weight_power)
    if most < 0:
        raise ValueError(
            f"The weight grows like t**{weight_power:g}, so the denominator needs at least that "
            "degree. Raise n, or give a finite interval."
        )
    return int(min(m, most)), n
