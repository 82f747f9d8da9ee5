"""Published test problems. TFI2, TFI3, KSIP and OET1 carry their CUTEst names."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from ._example import Example

Statement = tuple[sip.Problem, int, float]
"""A problem, its number of variables and its optimal value."""

LITERATURE: dict[str, Callable[[], Example]] = {}


def _published(state: Callable[[], Statement]) -> Callable[[], Statement]:
    name = state.__name__.strip("_").replace("_", "-")

    def build() -> Example:
        problem, size, value = state()
        return Example(name, problem, np.zeros(size), value)

    LITERATURE[name] = build
    return state


def _above(objective: Callable, floor: Callable) -> sip.Problem:
    """The polynomial with coefficients x, lowest first, stays above `floor` on [0, 1]."""
    gap = sip.ForAll(sip.Interval(0, 1), lambda x, t: floor(t) - jnp.polyval(x[::-1], t))
    return sip.Problem(objective, [gap])


def minimax(target: Callable, fit: Callable, domain: Any) -> sip.Problem:
    error = sip.ForAll(domain, lambda x, t: jnp.abs(target(t) - fit(x[:-1], t)) - x[-1])
    return sip.Problem(lambda x: x[-1], [error])


def _quadratic(c: Array, t: Array) -> Array:
    """In the order 1, t1, t2, ..., t1^2, t1 t2, ..."""
    factors = [1.0, *t]
    terms = [a * b for i, a in enumerate(factors) for b in factors[i:]]
    return c @ jnp.array(terms)


@_published
def _tfi2() -> Statement:
    return _above(lambda x: x[0] + x[1] / 2 + x[2] / 3, jnp.tan), 3, 0.6490420933


@_published
def _tfi3() -> Statement:
    return _above(lambda x: jnp.sum(jnp.exp(x)), lambda t: 1 / (1 + t**2)), 3, 4.3011837812


@_published
def _ksip() -> Statement:
    j = np.arange(1.0, 21)
    return _above(lambda x: jnp.sum(x**2 / (2 * j) + x / j), jnp.sin), 20, 0.575797928


@_published
def _oet1() -> Statement:
    problem = minimax(jnp.square, lambda c, t: c[0] * t + c[1] * jnp.exp(t), sip.Interval(0, 2))
    return problem, 3, 0.538245318


@_published
def _exp() -> Statement:
    return minimax(jnp.exp, jnp.polyval, sip.Interval(0, 1)), 7, 1.1295698e-6


@_published
def _abs() -> Statement:
    return minimax(jnp.abs, jnp.polyval, sip.Interval(-1, 1)), 12, 0.027845118554


@_published
def _delsarte() -> Statement:
    """The linear programming bound on the kissing number in eight dimensions."""

    def g(x: Array, t: Array) -> Array:
        gegenbauer = [jnp.ones_like(t), t]
        for k in range(1, 6):
            gegenbauer.append(((2 * k + 6) * t * gegenbauer[k] - k * gegenbauer[k - 1]) / (k + 6))
        return 1 + x @ jnp.array(gegenbauer[1:])

    constraint = sip.ForAll(sip.Interval(-1, 0.5), g)
    return sip.Problem(lambda x: 1 + jnp.sum(x), [constraint], bounds=(0, None)), 6, 240.0


@_published
def _watson8() -> Statement:
    integrals = np.array([1, 1 / 2, 1 / 2, 1 / 3, 1 / 4, 1 / 3])
    above = sip.ForAll(sip.Box([0, 0], [1, 1]), lambda x, t: jnp.exp(t @ t) - _quadratic(x, t))
    return sip.Problem(functools.partial(jnp.dot, integrals), [above]), 6, 2.435643488


@_published
def _surface() -> Statement:
    def target(t: Array) -> Array:
        return jnp.log(t[0] + t[1]) * jnp.sin(t[0])

    return minimax(target, _quadratic, sip.Box([0, 1], [1, 2.5])), 7, 0.0280631505


@_published
def _volume() -> Statement:
    def target(t: Array) -> Array:
        return jnp.cos(t[2]) * (1 + t[0]) ** t[1]

    return minimax(target, _quadratic, sip.Box([0, 1, 0], [1, 2, 1])), 11, 0.1525045661


@_published
def _sine() -> Statement:
    def g(x: Array, t: Array) -> Array:
        return 5 * jnp.sin(np.pi * jnp.sqrt(t)) * x[0] ** 2 / (1 + t**2) - x[1]

    problem = sip.Problem(
        lambda x: (x[0] - 2) ** 2 + (x[1] - 0.2) ** 2,
        [sip.ForAll(sip.Interval(0, 1), g)],
        bounds=([-1, 0], [1, 0.2]),
    )
    return problem, 2, 3.221175039


@_published
def _enclosing_circle() -> Statement:
    def outside(x: Array, t: Array) -> Array:
        curve = [4.5 * wave(t) - wave(4.5 * t) for wave in (jnp.cos, jnp.sin)]
        return jnp.linalg.norm(x[:2] - jnp.array(curve)) - x[2]

    return sip.Problem(lambda x: x[2], [sip.ForAll(sip.Interval(0, 4 * np.pi), outside)]), 3, 5.5
