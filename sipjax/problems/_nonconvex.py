"""Published problems that are not convex in x. TFI1, OET2 and OET4 carry their CUTEst names."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from ._example import Example
from ._literature import minimax

NONCONVEX: dict[str, Callable[[], Example]] = {}


def _from(start: Sequence[float], value: float) -> Callable[[Callable[[], sip.Problem]], None]:
    """`value` is the local optimum from `start`, confirmed by an exchange loop around SLSQP."""

    def register(state: Callable[[], sip.Problem]) -> None:
        name = state.__name__.strip("_").replace("_", "-")
        NONCONVEX[name] = lambda: Example(name, state(), np.array(start, float), value, False)

    return register


def _on_unit_interval(objective: Callable, g: Callable) -> sip.Problem:
    return sip.Problem(objective, [sip.ForAll(sip.Interval(0, 1), g)])


@_from([-1, -1], 0.1944660113)
def _watson_2() -> sip.Problem:
    return _on_unit_interval(
        lambda x: x[0] ** 2 / 3 + x[0] / 2 + x[1] ** 2,
        lambda x, t: (1 - x[0] ** 2 * t**2) ** 2 - x[0] * t**2 - x[1] ** 2 + x[1],
    )


@_from([1, 1, 1], 5.3346872801)
def _tfi1() -> sip.Problem:
    return _on_unit_interval(
        lambda x: x @ x,
        lambda x, t: x[0] + x[1] * jnp.exp(x[2] * t) + jnp.exp(2 * t) - 2 * jnp.sin(4 * t),
    )


@_from([1, 2], 97.1588524377)
def _watson_6() -> sip.Problem:
    def objective(x: Array) -> Array:
        u, v = x
        return (u - 2 * v + 5 * v**2 - v**3 - 13) ** 2 + (u - 14 * v + v**2 + v**3 - 29) ** 2

    return _on_unit_interval(
        objective, lambda x, t: x[0] ** 2 + 2 * x[1] * t**2 + jnp.exp(x[0] + x[1]) - jnp.exp(t)
    )


@_from([0.8, 0.9], 2.2)
def _coope_watson_14() -> sip.Problem:
    return _on_unit_interval(
        lambda x: 1.21 * jnp.exp(x[0]) + jnp.exp(x[1]), lambda x, t: t - jnp.exp(x[0] + x[1])
    )


@_from([0, 0, 0], 0.0871596451)
def _oet2() -> sip.Problem:
    return minimax(
        lambda t: 1 / (1 + t), lambda x, t: x[0] * jnp.exp(x[1] * t), sip.Interval(-0.5, 0.5)
    )


@_from([0, 0, 0, 0], 0.0042954653)
def _oet4() -> sip.Problem:
    return minimax(jnp.exp, lambda x, t: (x[0] + x[1] * t) / (1 + x[2] * t), sip.Interval(0, 1))


@_from([1], 8.0)
def _mitsos_dp() -> sip.Problem:
    def g(x: Array, t: Array) -> Array:
        return t**2 / (1 + jnp.exp(-40 * (x[0] - t))) + x[0] - t - 2

    return sip.Problem(lambda x: 10 - x[0], [sip.ForAll(sip.Interval(2, 6), g)], bounds=(0, 6))


@_from([1, 1, 1, 1], -4.0870864072)
def _price_s4() -> sip.Problem:
    def g(x: Array, t: Array) -> Array:
        phases = jnp.array([x[0] + x[3], x[1] + x[2], x[0], x[1]])
        return 2 * x @ x - 14 + jnp.sum(jnp.sin(np.array([1, 1, 1, 2]) * t - phases))

    return sip.Problem(lambda x: x[:-1] @ x[1:], [sip.ForAll(sip.Box([0] * 4, [2] * 4), g)])
