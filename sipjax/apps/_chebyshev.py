"""Chebyshev polynomials on a box, the default basis of the models."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._record import STATIC, Record
from .._run import evaluate, is_traced


class ChebyshevBasis(Record):
    """The products of total degree at most `degree`, lowest total first, on the box [lo, hi]."""

    lo: Any
    hi: Any
    degree: int = dataclasses.field(metadata=STATIC)

    def __call__(self, t: Array) -> Array:
        width = self.hi - self.lo
        u = (2 * t - (self.lo + self.hi)) / jnp.where(width > 0, width, 1.0)

        def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], 2 * u * pair[1] - pair[0]), pair[0]

        table = lax.scan(recur, (jnp.ones_like(u), u), length=self.degree + 1, unroll=4)[1]
        if u.ndim == 0:
            return table
        table = table.reshape(self.degree + 1, u.size)
        return jnp.prod(table[self.powers, np.arange(u.size)], axis=1)

    def table(self, points: np.ndarray) -> np.ndarray:
        """The same at each of `points`, in NumPy."""
        width = self.hi - self.lo
        u = (2 * points - (self.lo + self.hi)) / np.where(width > 0, width, 1.0)
        table = np.polynomial.chebyshev.chebvander(u.reshape(len(u), -1), self.degree)
        return np.prod(table[:, np.arange(table.shape[1]), self.powers], axis=2)

    @property
    def powers(self) -> np.ndarray:
        """Each function's degree in each coordinate."""
        axes = range(np.size(self.lo))
        return np.array(
            [
                [chosen.count(axis) for axis in axes]
                for total in range(self.degree + 1)
                for chosen in itertools.combinations_with_replacement(axes, total)
            ]
        )

    def to_numpy(self, coefficients: Any) -> np.polynomial.Chebyshev:
        lo, hi = float(self.lo), float(self.hi)
        return np.polynomial.Chebyshev(
            np.array(coefficients), (lo, hi) if lo < hi else (lo - 0.5, lo + 0.5)
        )


def at_each(function: Any, t: Any, t_shape: tuple[int, ...]) -> Array:
    """A scalar function of one t, at one t or any array of them."""
    t = jnp.asarray(t, float) if is_traced(t) else np.asarray(t, float)
    if t_shape and t.shape[-len(t_shape) :] != t_shape:
        raise ValueError(f"t has shape {t.shape}, but its last axes must be {t_shape}.")

    def at(t: Array) -> Array:
        values = jax.vmap(function)(t.reshape(-1, *t_shape))
        return values.reshape(t.shape[: t.ndim - len(t_shape)])

    return evaluate(at, t)
