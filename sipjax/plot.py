"""Plots of a solve, on Matplotlib. Each draws on the given axes, or new ones, and returns them."""

from typing import Any

import numpy as np

import sipjax as sip

from .apps._drawing import draw_over_set, get_axes

__all__ = ["constraint", "history"]


def constraint(
    problem: sip.Problem,
    result: sip.Result,
    index: int = 0,
    *,
    args: tuple[Any, ...] = (),
    ax: Any = None,
) -> Any:
    """Draw `problem.constraints[index]` at the solution over its set, with its active points.

    Over two dimensions or more, the colour is the largest value at each (t[0], t[1]).

    Example:
        >>> import sipjax as sip
        >>> example = sip.problems.get("tfi2")
        >>> result = sip.solve(example.problem, example.x0)
        >>> sip.plot.constraint(example.problem, result).get_ylabel()
        'g(x, t)'
    """
    _require_one(result)
    choices = [i for i, each in enumerate(problem.constraints) if isinstance(each, sip.ForAll)]
    if index not in choices:
        raise ValueError(f"index must be the position of a ForAll, one of {choices}; not {index}.")
    chosen: Any = problem.constraints[index]
    active = result.active[index]
    ax = draw_over_set(
        chosen.index_set, lambda t: chosen.g(result.x, t, *args), active, "g(x, t)", ax
    )
    ax.set_title(chosen.name or f"constraint {index}", loc="left")
    return ax


def history(result: sip.Result, *, ax: Any = None) -> Any:
    """Draw how the objective's error and the violation fell. A step where one is 0 has no mark.

    Example:
        >>> import sipjax as sip
        >>> example = sip.problems.get("tfi2")
        >>> result = sip.solve(example.problem, example.x0)
        >>> sip.plot.history(result).get_title()
        'SOLVED'
    """
    _require_one(result)
    ax, past = get_axes(ax), result.history
    steps = np.arange(1, len(past.fun) + 1)
    has_bound = np.isfinite(result.lower_bound)
    reference, name = (result.lower_bound, "lower_bound") if has_bound else (result.fun, "last fun")
    series = {f"|fun - {name}|": np.abs(past.fun - reference), "violation": past.max_violation}
    if past.mu is not None:
        series["mu"] = past.mu
    for label, values in series.items():
        if np.any(values > 0):
            ax.semilogy(steps, np.where(values > 0, values, np.nan), "o-", label=label)
    ax.set(xlabel="step", title=str(result.status))
    ax.xaxis.get_major_locator().set_params(integer=True)
    if ax.lines:
        ax.legend()
    return ax


def _require_one(result: sip.Result) -> None:
    if not isinstance(result, sip.Result):
        raise TypeError(f"result must be a sipjax.Result, not a {type(result).__name__}.")
    if np.ndim(result.fun):
        raise ValueError(
            "result is a batch. Pick member i with jax.tree.map(lambda a: a[i], result)."
        )
