"""A test problem with its start and its answer."""

import dataclasses

import numpy as np

import sipjax as sip


@dataclasses.dataclass(frozen=True)
class Example:
    """`x0` is the source's start where it gives one. `value` is None where none is known.

    If the problem is not `convex`, `value` is the local optimum that is reached from `x0`.

    Example:
        >>> from sipjax import problems
        >>> example = problems.get("mitsos-dp")
        >>> example.value, example.convex
        (8.0, False)
    """

    name: str
    problem: sip.Problem
    x0: np.ndarray
    value: float | None
    convex: bool = True
