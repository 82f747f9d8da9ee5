"""Checks on a model's input and outcome. Under `jit` there are no values, so they pass."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

import sipjax as sip

from .._run import is_traced


def is_known(*values: Any) -> bool:
    return not is_traced(values)


def finite_vector(values: Any, name: str) -> Any:
    """A float64 vector; in NumPy if its values are known."""
    try:
        vector = np.asarray(values, float) if is_known(values) else jnp.asarray(values, float)
    except (TypeError, ValueError):
        for position, value in enumerate(values if np.iterable(values) else ()):
            if not isinstance(value, numbers.Real):
                raise ValueError(f"{name}[{position}] is {value!r}. Give a number.") from None
        raise TypeError(f"{name} must be a sequence of numbers, not {values!r}.") from None
    if np.ma.is_masked(values):
        vector = np.where(np.ma.getmaskarray(values), np.nan, vector)
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(
            f"{name} must have one axis and an entry or more, not shape {vector.shape}."
        )
    if is_known(vector) and not np.isfinite(vector).all():
        position = int(np.argmin(np.isfinite(vector)))
        raise ValueError(
            f"{name}[{position}] is missing or not finite ({vector[position]}). Fill it or drop it."
        )
    return vector


def check_size(name: str, value: Any, least: int, most: float = np.inf) -> None:
    if not isinstance(value, numbers.Integral) or not least <= value <= most:  # type: ignore[operator]
        limits = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {limits}, not {value!r}.")


def solved(result: sip.Result, advice: str | None = None) -> sip.Result:
    """A message gives a cause, and then advice on `solve`. A model's own advice replaces that."""
    if not is_known(result.success) or result.success:
        return result
    message = result.message
    if advice is not None:
        if result.status == sip.Status.NONFINITE:
            advice = "Check that each function is defined there."
        elif "unbounded interval" in message:
            advice = "Give the interval a finite limit, such as one period."
        message = f"{message.split('. ')[0]}. {advice}"
    raise RuntimeError(f"{result.status}: {message}")
