"""The model examples of Abbe 2001, Chapter 7."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from ..apps._checks import check_size
from ._example import Example


def example_7_1(n: int) -> Example:
    """Approximate an extension of t^n on [-1, 2] by lower powers. x is (x_0, ..., x_n).

    Example:
        >>> import sipjax as sip
        >>> example = sip.problems.example_7_1(3)
        >>> print(f"{sip.solve(example.problem, example.x0).fun:.5f}")
        0.25000
    """
    check_size("n", n, 1)
    return _approximation(f"7.1-{n}", n, n, lambda x, t: jnp.polyval(x[::-1], t))


def example_7_2(n: int) -> Example:
    """A quadratic constraint with a kink in t, whose solution set changes form with n.

    Example:
        >>> import sipjax as sip
        >>> example = sip.problems.example_7_2(5)
        >>> print(f"{sip.solve(example.problem, example.x0).fun:.5f}")
        -1.94583
    """
    check_size("n", n, 3)
    i = np.arange(3, n + 1)

    def g(x: Array, t: Array) -> Array:
        offset = t - math.sqrt(0.5)
        steep = jnp.where(offset < 0, math.sqrt(0.5), math.sqrt(2))
        tents = (1 - jnp.abs(offset)) * x[0] + (1 - steep * jnp.abs(offset)) * x[1]
        return tents + (i / (i + 1)) @ x[2:] ** 2 - 1

    q, c = float(np.sum((i + 1) / (4 * i))), (4 + math.sqrt(2)) / 3
    value = -1 - q if q <= 1 else -2 * math.sqrt(q) if q <= c**2 else -c - q / c
    problem = sip.Problem(lambda x: -jnp.sum(x), [sip.ForAll(sip.Interval(0, 1), g)])
    return Example(f"7.2-{n}", problem, np.zeros(n), value)


def example_7_3() -> Example:
    """Two variables, with a ray of solutions.

    Example:
        >>> import sipjax as sip
        >>> example = sip.problems.example_7_3()
        >>> print(f"{sip.solve(example.problem, example.x0).fun:.5f}")
        0.00000
    """
    fan = sip.ForAll(sip.Interval(0, 1), lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1)
    return Example(
        "7.3", sip.Problem(lambda x: (x[0] - x[1]) ** 2, [fan]), np.array([-5.0, 0]), 0.0
    )


def example_7_4(n: int, k: int) -> Example:
    """Example 7.1 with the dependent basis function t^k + t^(k+1), so a line of solutions.

    Example:
        >>> import sipjax as sip
        >>> example = sip.problems.example_7_4(3, 1)
        >>> print(f"{sip.solve(example.problem, example.x0).fun:.5f}")
        0.25000
    """
    check_size("n", n, 3)
    check_size("k", k, 1, n - 2)

    def approximation(x: Array, t: Array) -> Array:
        return jnp.polyval(x[:n][::-1], t) + x[n] * (t**k + t ** (k + 1))

    return _approximation(f"7.4-{n}-{k}", n, n + 1, approximation)


def example_7_5(n: int, kappa: int) -> Example:
    """`kappa` oscillating quadratic constraints, with an unbounded solution set.

    Example:
        >>> import sipjax as sip
        >>> example = sip.problems.example_7_5(5, 1)
        >>> print(f"{sip.solve(example.problem, example.x0).fun:.5f}")
        -2.00000
    """
    check_size("n", n, 2)
    check_size("kappa", kappa, 1, n - 1)
    frequencies = np.pi * np.arange(kappa + 1, n + 1)

    def constraint(nu: int) -> sip.ForAll:
        own, center = np.eye(n)[nu - 1], math.sqrt(2) / (nu + 1)

        def g(x: Array, t: Array) -> Array:
            waves = jnp.cos(frequencies * (t - center)) ** 2
            return waves @ x[kappa:] ** 2 - jnp.abs(t - center) * (own @ x) - 1

        return sip.ForAll(sip.Interval(0, 1), g)

    problem = sip.Problem(lambda x: -jnp.sum(x[kappa:]), map(constraint, range(1, kappa + 1)))
    return Example(f"7.5-{n}-{kappa}", problem, np.zeros(n), -math.sqrt(n - kappa))


def _approximation(
    name: str, n: int, size: int, approximation: Callable[[Array, Array], Array]
) -> Example:
    monic = np.polynomial.chebyshev.cheb2poly(np.eye(n + 1)[n])[::-1] * 2.0 ** (1 - n)
    best = -monic[1:]

    def error(x: Array, t: Array) -> Array:
        target = jnp.where(t <= 1, t**n, jnp.maximum(1, jnp.polyval(best, t)))
        return jnp.abs(target - approximation(x[:-1], t)) - x[-1]

    problem = sip.Problem(lambda x: x[-1], [sip.ForAll(sip.Interval(-1, 2), error)])
    x0 = np.append(np.zeros(size), math.ceil(np.polyval(monic, 2) + 1))
    return Example(name, problem, x0, 2.0 ** (1 - n))
