"""The path of Vasicek's model that stays closest to daily prices (Abbe 2001, Chapter 8)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from .._record import Record
from .._run import evaluate
from ._checks import finite_vector, is_known, solved
from ._drawing import get_axes, legend_above


class VasicekPath(Record):
    """A path of Vasicek's model. Call it with times in [0, 1].

    Attributes:
        r0: Its value at time 0.
        w: The disturbance on each day.
        error: Its largest distance from a day's price.
        result: The outcome of the solve.
    """

    r0: Array
    w: Array
    error: Array
    result: sip.Result = dataclasses.field(repr=False)
    _prices: Array = dataclasses.field(repr=False)
    _model: Array = dataclasses.field(repr=False)

    def __call__(self, t: Any) -> Array:
        def at(t: Array, r0: Array, w: Array, model: Array) -> Array:
            day = jnp.clip(jnp.floor(t * w.size), 0, w.size - 1).astype(int)
            return daily_path(r0, w, t * w.size - day, model[0], model[1], model[2], day)

        t = np.asarray(t, float) if is_known(t) else jnp.asarray(t, float)
        return evaluate(at, t, self.r0, self.w, self._model)

    def plot(self, ax: Any = None) -> Any:
        """Draw the path over the prices."""
        ax, edges = get_axes(ax), np.linspace(0, 1, self.w.size + 1)
        t = np.linspace(0, 1, 8 * self.w.size + 1)
        ax.stairs(self._prices, edges, baseline=None, color="0.4", label="price")
        ax.plot(t, self(t), label="path")
        ax.set(xlabel="time", ylabel="price")
        legend_above(ax, f"largest error {self.error:.4g}")
        return ax


def vasicek(
    prices: Any,
    *,
    alpha: Any,
    beta: Any,
    sigma: Any,
    w_bounds: Any,
    r0_bounds: Any,
    method: Any = "exchange",
    tol: float | None = None,
) -> VasicekPath:
    """Follow `prices` with a solution of r' = beta r + alpha + sigma w, r(0) = r0, on [0, 1].

    Each price holds for an equal share of [0, 1], as does each value of the disturbance w.
    `w_bounds` and `r0_bounds` are (lower, upper). `method` and `tol` are those of `solve`.

    Returns:
        A callable with `.error`, `.r0`, `.w` and `.plot()`.

    Example:
        >>> import sipjax as sip
        >>> path = sip.apps.vasicek(**sip.problems.dax_data(1))
        >>> print(f"{path.error:.2f}")
        15.30
    """
    prices = finite_vector(prices, "prices")
    model = finite_vector([alpha, beta, sigma], "(alpha, beta, sigma)")
    for name, pair in (("w_bounds", w_bounds), ("r0_bounds", r0_bounds)):
        is_pair = hasattr(pair, "__len__") and len(pair) == 2
        if not is_pair or (is_known(pair) and np.greater(*np.array(pair, float))):
            raise ValueError(f"{name} must be (lower, upper) with lower <= upper, not {pair!r}.")

    # One constraint with an entry for each day compiles as fast for a year as for a week.
    def distance(x: dict[str, Array], fraction: Array) -> Array:
        return jnp.abs(prices - daily_path(x["r0"], x["w"], fraction, *model)) - x["error"]

    lower, upper = ({"r0": r0_bounds[i], "w": w_bounds[i], "error": None} for i in (0, 1))
    every_day = sip.ForAll(sip.Interval(0, 1), distance)
    problem = sip.Problem(lambda x: x["error"], [every_day], bounds=(lower, upper))
    x0 = {"r0": prices[0], "w": np.zeros(prices.size), "error": 0.0}
    # The path is monotone within a day, so a few grid points show every peak.
    method = sip.Exchange(grid_points=4) if method == "exchange" else method
    result = solved(sip.solve(problem, x0, method=method, tol=tol))
    return VasicekPath(result.x["r0"], result.x["w"], result.fun, result, prices, model)


def daily_path(
    r0: Array, w: Array, fraction: Array, alpha: Any, beta: Any, sigma: Any, day: Any = ...
) -> Array:
    """The solution of r' = beta r + alpha + sigma w, a `fraction` into each day or `day`."""
    length = 1 / len(w)
    drift = alpha + sigma * w

    def growth(time: Any) -> Array:
        """The integral of exp(beta s) from 0 to `time`."""
        return jnp.where(beta == 0, time, jnp.expm1(beta * time) / jnp.where(beta == 0, 1, beta))

    starts = length * np.arange(len(w))
    discounted = drift * growth(length) * jnp.exp(-beta * (starts + length))
    at_dawn = jnp.exp(beta * starts) * (r0 + jnp.cumsum(discounted) - discounted)
    return at_dawn[day] * jnp.exp(beta * length * fraction) + drift[day] * growth(length * fraction)
