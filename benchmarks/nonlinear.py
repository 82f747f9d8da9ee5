"""Nonlinear problems: sipjax beside SciPy's SLSQP in an exchange loop, with exact derivatives."""

import numpy as np

from sipjax import problems

from .compare import Contest, summarize
from .rivals import Nonlinear, slsqp_exchange


def above(floor, size):
    def rows(x, t):
        return -np.vander(t, size, increasing=True)

    return [(lambda x, t: floor(t) + rows(x, t) @ x, rows)]


def tfi3():
    return Nonlinear(lambda x: (np.exp(x).sum(), np.exp(x)), above(lambda t: 1 / (1 + t**2), 3), 3)


def ksip():
    j = np.arange(1, 21)
    return Nonlinear(lambda x: (np.sum((x / 2 + 1) * x / j), (x + 1) / j), above(np.sin, 20), 20)


def sine():
    def wave(t):
        return 5 * np.sin(np.pi * np.sqrt(t)) / (1 + t**2)

    pair = (
        lambda x, t: wave(t) * x[0] ** 2 - x[1],
        lambda x, t: np.c_[2 * wave(t) * x[0], -np.ones_like(t)],
    )
    goal = np.array([2, 0.2])
    return Nonlinear(
        lambda x: ((x - goal) @ (x - goal), 2 * (x - goal)), [pair], 2, bounds=[(-1, 1), (0, 0.2)]
    )


def example_7_2(n):
    weights = np.arange(3, n + 1) / np.arange(4, n + 2)

    def tents(t):
        offset = t - np.sqrt(0.5)
        return 1 - np.abs(offset), 1 - np.where(offset < 0, np.sqrt(0.5), np.sqrt(2)) * abs(offset)

    pair = (
        lambda x, t: x[:2] @ tents(t) + weights @ x[2:] ** 2 - 1,
        lambda x, t: np.column_stack([*tents(t), np.tile(2 * weights * x[2:], (len(t), 1))]),
    )
    return Nonlinear(lambda x: (-x.sum(), -np.ones(n)), [pair], n)


def example_7_5(n, kappa):
    frequencies, cost = np.pi * np.arange(kappa + 1, n + 1), -1.0 * (np.arange(n) >= kappa)

    def pair(nu):
        center = np.sqrt(2) / (nu + 2)

        def waves(t):
            return np.cos(np.outer(t - center, frequencies)) ** 2

        return (
            lambda x, t: waves(t) @ x[kappa:] ** 2 - np.abs(t - center) * x[nu] - 1,
            lambda x, t: np.c_[
                -np.outer(abs(t - center), np.eye(kappa)[nu]), 2 * waves(t) * x[kappa:]
            ],
        )

    return Nonlinear(lambda x: (cost @ x, cost), [pair(nu) for nu in range(kappa)], n)


def main():
    cases = {"tfi3": tfi3(), "ksip": ksip(), "sine": sine(), "7.2-8": example_7_2(8)}
    cases |= {"7.2-15": example_7_2(15), "7.5-12-2": example_7_5(12, 2)}
    Contest.begin()
    ratios = [
        Contest(problems.get(name)).against_loop("SLSQP loop", slsqp_exchange, model, (5, 20, 80))
        for name, model in cases.items()
    ]
    summarize("the SLSQP loop", ratios)


if __name__ == "__main__":
    main()
