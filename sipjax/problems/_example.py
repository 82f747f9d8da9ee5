"""A test problem with its start and its answer."""

import dataclasses

import numpy as np

import sipjax as sip


@dataclasses.dataclass(frozen=True)
class Example:
    """`x0` is the thesis's start where it gives one. `value` is None where none is known."""

    name: str
    problem: sip.Problem
    x0: np.ndarray
    value: float | None
