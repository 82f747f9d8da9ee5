"""Draw the README's picture, and print its numbers: `python docs/picture.py`."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy.optimize import linprog

import sipjax as sip

DEGREE = 5
GRID, DENSE = np.linspace(0, 1, 9), np.linspace(0, 1, 4001)
MILLIONTHS = 1e6


def on_the_grid() -> np.ndarray:
    """The coefficients, then the bound. HiGHS's tolerances are absolute, so it works in 1e-6."""
    rows, ones = np.vander(GRID, DEGREE + 1), np.ones((GRID.size, 1))
    matrix = np.block([[rows, -ones], [-rows, -ones]])
    limits = MILLIONTHS * np.r_[np.exp(GRID), -np.exp(GRID)]
    return linprog(np.eye(DEGREE + 2)[-1], matrix, limits, bounds=(None, None)).x / MILLIONTHS


def for_every_t() -> np.ndarray:
    within = sip.ForAll(
        sip.Interval(0, 1), lambda x, t: jnp.abs(jnp.exp(t) - jnp.polyval(x[:-1], t)) - x[-1]
    )
    problem = sip.Problem(lambda x: x[-1], [within])
    return np.asarray(sip.solve(problem, np.zeros(DEGREE + 2), tol=1e-12).x)


def error(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    return MILLIONTHS * (np.exp(t) - np.polyval(x[:-1], t))


def main() -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.3), sharey=True, layout="constrained")
    answers = {f"On a grid of {GRID.size} points": on_the_grid(), "sipjax": for_every_t()}
    for ax, (name, x) in zip(axes, answers.items(), strict=True):
        curve, bound = error(x, DENSE), MILLIONTHS * x[-1]
        ax.axhspan(-bound, bound, color="#dcecdc", label="the bound that the answer claims")
        ax.plot(DENSE, curve, label="exp(t) - p(t), for the best quintic p")
        ax.fill_between(
            DENSE, curve, curve.clip(-bound, bound), color="C3", lw=0, label="violation"
        )
        title = f"{name}: claims {bound:.2f}, reaches {np.abs(curve).max():.2f}"
        ax.set(title=title, xlabel="t", xlim=(0, 1))
        print(title)
    gridded = next(iter(answers.values()))
    axes[0].plot(GRID, error(gridded, GRID), "ko", markersize=4, clip_on=False, label="grid points")
    axes[0].set_ylabel("error, in millionths")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(Path(__file__).with_name("picture.png"), dpi=130)


if __name__ == "__main__":
    main()
