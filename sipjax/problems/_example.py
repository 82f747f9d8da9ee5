"""A test problem with its start and its answer."""

import dataclasses
import numbers

import numpy as np

import sipjax as sip


@dataclasses.dataclass(frozen=True)
class Example:
    """`x0` is the thesis's start where it gives one. `value` is None where none is known."""

    name: str
    problem: sip.Problem
    x0: np.ndarray
    value: float | None


def check_size(name: str, value: int, least: int, most: float = np.inf) -> None:
    if not isinstance(value, numbers.Integral) or not least <= value <= most:
        limits = f"at least {least}" if most == np.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {limits}, not {value!r}.")
