"""The steps of a solve that goes on after it has stalled."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._model.result import History, Result


def steps_left(result: Result) -> int:
    return len(result.history._fun) - int(result.stats.steps)


def followed_by(first: Result, second: Result) -> Result:
    """`first`, with the history and the work of both."""
    stats = jax.tree.map(lambda a, b: np.asarray(a + b, a.dtype), first.stats, second.stats)
    histories = first.history, second.history
    series: list[Any] = []
    for name in "fun", "max_violation":
        both = np.concatenate([getattr(history, name) for history in histories])
        series.append(np.append(both, np.full(len(first.history._fun) - len(both), np.nan)))
    return dataclasses.replace(first, history=History(stats.steps, *series), stats=stats)
