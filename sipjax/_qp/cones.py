"""The algebra of second-order cones, after Vandenberghe's notes on the CVXOPT cone solvers.

A vector (u, z) along the last axis is in the cone if u >= |z|. Without z, that is u >= 0.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._run import xp


def dot(a: Array, b: Array) -> Array:
    return xp.sum(a * b, axis=-1, keepdims=True)


def identity(like: Array) -> np.ndarray:
    return np.eye(1, like.shape[-1])[0]


def mirrored(a: Array) -> Array:
    """(u, -z)."""
    return a * (2 * identity(a) - 1)


def determinant(a: Array) -> Array:
    length = xp.sqrt(dot(a[..., 1:], a[..., 1:]))
    return (a[..., :1] - length) * (a[..., :1] + length)


def product(a: Array, b: Array) -> Array:
    """The Jordan product, under which slacks and multipliers are complementary."""
    if a.shape[-1] == 1:
        return a * b
    return xp.concatenate([dot(a, b), a[..., :1] * b[..., 1:] + b[..., :1] * a[..., 1:]], axis=-1)


def quotient(a: Array, b: Array) -> Array:
    """The c with product(b, c) = a."""
    if a.shape[-1] == 1:
        return a / b
    head = dot(mirrored(b), a) / determinant(b)
    return xp.concatenate([head, (a[..., 1:] - head * b[..., 1:]) / b[..., :1]], axis=-1)


def blocking(a: Array, step: Array) -> Array:
    """The inverse of the longest multiple of `step` that keeps every `a` in its cone."""
    if a.shape[-1] == 1:
        return xp.max(-step / a)
    size = xp.sqrt(determinant(a))
    turned = _boost(mirrored(a) / size, step) / size
    return xp.max(xp.sqrt(dot(turned[..., 1:], turned[..., 1:])) - turned[..., :1], initial=0.0)


class Scaling(NamedTuple):
    """Nesterov and Todd's W, with W @ multiplier = inverse(W) @ slack. `w` has determinant 1."""

    size: Array
    w: Array

    @classmethod
    def of(cls, slack: Array, multiplier: Array) -> "Scaling":
        if slack.shape[-1] == 1:
            return cls(xp.sqrt(slack / multiplier), xp.ones_like(slack))
        a, b = xp.sqrt(determinant(slack)), xp.sqrt(determinant(multiplier))
        slack, multiplier = slack / a, multiplier / b
        w = (slack + mirrored(multiplier)) / xp.sqrt(2 + 2 * dot(slack, multiplier))
        return cls(xp.sqrt(a / b), w)

    def times(self, a: Array) -> Array:
        return self.size * _boost(self.w, a)

    def divide(self, a: Array) -> Array:
        return _boost(mirrored(self.w), a) / self.size


def _boost(w: Array, a: Array) -> Array:
    """The symmetric map of the cone onto itself that takes its axis to `w`."""
    if a.shape[-1] == 1:
        return a
    head = dot(w, a)
    tail = a[..., 1:] + (head + a[..., :1]) / (1 + w[..., :1]) * w[..., 1:]
    return xp.concatenate([head, tail], axis=-1)
