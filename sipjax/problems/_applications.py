"""The two applications of Abbe 2001: DAX prices (Chapter 8) and filter banks (Chapter 9)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from ..apps._checks import check_size
from ..apps._filter_bank import bank_problem
from ..apps._processes import ar1_autocorrelation, ar2_autocorrelation, box_autocorrelation
from ..apps._vasicek import daily_path
from ._example import Example

# Opening prices from 4 January 1993 and from 5 March 1998 (the thesis's Table 8.1).
_PRICES = {
    1: """1533.06 1547.99 1560.27 1546.33 1540.56 1526.66 1527.33 1529.61 1521.03 1542.91
          1559.83 1576.13 1586.94 1577.62 1587.95 1582.21 1566.83 1570.96 1561.02 1571.28
          1582.35 1587.20 1595.08 1605.07 1635.67 1643.83 1642.32 1649.79 1651.22 1655.13""",
    2: """4642.79 4686.24 4775.83 4807.92 4855.22 4822.78 4863.44 4891.85 4932.42 4936.17
          4923.51 4993.53 5017.48 5014.62 5058.54 5093.52 5041.84 5069.98 5070.81 5093.52
          5163.11 5203.58 5256.69 5276.79 5282.94 5270.35 5378.91 5379.99 5362.26 5266.34""",
}
_AUTOCORRELATIONS: dict[str, Any] = {
    "ar1": ar1_autocorrelation,
    "ar2": ar2_autocorrelation,
    "box": box_autocorrelation,
}
_BANK_VALUES = {
    "ar1": {4: -1.9657967209, 10: -1.9670968055, 14: -1.9672248061},
    "ar2": {4: -1.9689786533, 10: -1.9782910782, 14: -1.9791562731},
    "box": {4: -1.9458056457, 10: -1.9946997729, 14: -1.9987040927},
}


def dax_data(period: int) -> dict[str, Any]:
    """The arguments of `sipjax.apps.vasicek` for period 1 or 2.

    Example:
        >>> import sipjax as sip
        >>> len(sip.problems.dax_data(1)["prices"])
        30
    """
    check_size("period", period, 1, 2)
    return {
        "prices": np.array(_PRICES[period].split(), dtype=float),
        "alpha": 0.0154,
        "beta": -0.1779,
        "sigma": 0.02,
        "w_bounds": (-1e5, 1e5) if period == 1 else (-1e6, 1e6),
        "r0_bounds": (1000, 2000) if period == 1 else (4000, 6000),
    }


def dax(period: int) -> Example:
    """Follow 30 daily prices, with a constraint for each day. x is (r0, w_1, ..., w_30, error).

    Example:
        >>> import sipjax as sip
        >>> example = sip.problems.dax(1)
        >>> len(example.problem.constraints), example.x0.shape
        (30, (32,))
    """
    data = dax_data(period)
    days = len(data["prices"])
    model = data["alpha"], data["beta"], data["sigma"]

    def constraint(day: int) -> sip.ForAll:
        today, price, dawn = np.eye(days)[day], float(data["prices"][day]), day / days

        def error(x: Array, t: Array) -> Array:
            path = daily_path(x[0], x[1:-1], (t - dawn) * days, *model)
            return jnp.abs(price - today @ path) - x[-1]

        return sip.ForAll(sip.Interval(dawn, (day + 1) / days), error, name=f"day {day + 1}")

    lower, upper = (
        np.r_[data["r0_bounds"][side], np.full(days, data["w_bounds"][side]), none]
        for side, none in enumerate((-np.inf, np.inf))
    )
    problem = sip.Problem(lambda x: x[-1], map(constraint, range(days)), bounds=(lower, upper))
    r0, w, error = (1600, 0, 3000) if period == 1 else (5000, 30_000, 5000)
    x0 = np.r_[r0, np.full(days, w), error].astype(float)
    return Example(f"dax{period}", problem, x0, 15.30 if period == 1 else 54.28)


def bank(process: str, n: int) -> Example:
    """The product filter of length-2n filters for the process "ar1", "ar2" or "box".

    Example:
        >>> import sipjax as sip
        >>> example = sip.problems.bank("ar1", 4)
        >>> print(f"{sip.solve(example.problem, example.x0).fun:.5f}")
        -1.96580
    """
    if process not in _AUTOCORRELATIONS:
        raise ValueError(f'process must be "ar1", "ar2" or "box", not {process!r}.')
    check_size("n", n, 1)
    problem = bank_problem(_AUTOCORRELATIONS[process](2 * n))
    return Example(f"bank-{process}-{n}", problem, np.zeros(n), _BANK_VALUES[process].get(n))
