"""Turn what users pass into float64 arrays, or say why that cannot be done."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._run import is_traced

PyTree = Any
Floats = Any
"""A float64 NumPy array where the value is known, and a JAX tracer where it is not."""


def require_x64() -> None:
    if not jax.enable_x64.value:
        raise ValueError(
            "sipjax needs JAX's 64-bit mode, which is off. Unset JAX_ENABLE_X64 or set it to 1, "
            'or call jax.config.update("jax_enable_x64", True) before creating any array.'
        )


def as_floats(value: Any, name: str, *, may_be_complex: bool = False) -> Floats:
    """Copy known values into NumPy, so that stating a problem starts no JAX backend."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if may_be_complex and array.dtype.kind == "c":
            return array.astype(np.complex128)
        if value is None or array.dtype.kind in "cSUMm":
            raise TypeError
        return array.astype(np.float64)
    except (TypeError, ValueError):
        number = "number" if may_be_complex else "real number"
        raise TypeError(
            f"{name} must be a {number} or a rectangular array of {number}s, "
            f"not {_abridged(value)}."
        ) from None


def as_finite(value: Any, name: str, *, may_be_complex: bool = False) -> Floats:
    array = as_floats(value, name, may_be_complex=may_be_complex)
    if not is_traced(array) and not np.isfinite(array).all():
        position = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        where = f" at index {position[0] if array.ndim == 1 else position}" if position else ""
        raise ValueError(f"{name} holds {array[position]}{where}. Give finite values.")
    return array


def as_count(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {_abridged(value)}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be between {least:,} and {most:,}, not {value}.")
    return int(value)


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | jax.Array)


def is_number_list(value: Any) -> bool:
    """Such a list is one array, although JAX would take it for a tree of scalars."""
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(_is_scalar(item) or is_number_list(item) for item in value)
    )


def as_data(tree: PyTree, name: str) -> PyTree:
    """Convert parameters. Integer arrays stay integer, because they may serve as indices."""

    def widen(leaf: Any) -> Any:
        return as_floats(leaf, name, may_be_complex=True)

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            is_wide = leaf.dtype in (np.float64, np.complex128)
            return leaf if is_wide or not jnp.issubdtype(leaf.dtype, jnp.inexact) else widen(leaf)
        if is_number_list(leaf) or isinstance(leaf, float):
            return widen(leaf)
        if hasattr(leaf, "__array__"):
            array = np.asarray(leaf)
            return widen(array) if array.dtype.kind in "fcO" else array
        return leaf

    return jax.tree.map(convert, tree, is_leaf=is_number_list)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def _abridged(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
