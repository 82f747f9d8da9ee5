"""Reading and writing windows of an array at computed positions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

Function = Callable[..., Any]

_DROP = lax.GatherScatterMode.FILL_OR_DROP


def _window(starts: Sequence[Any], sizes: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    """JAX moves a window that sticks out back inside."""
    firsts = [max(min(int(s), n - k), 0) for s, k, n in zip(starts, sizes, shape, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(eqn: Any) -> Function:
    sizes = eqn.params["slice_sizes"]
    return lambda a, *starts: a[_window(starts, sizes, a.shape)]


def _dynamic_update(eqn: Any) -> Function:
    def update(a: Any, values: Any, *starts: Any) -> Any:
        a = np.array(a)
        a[_window(starts, values.shape, a.shape)] = values
        return a

    return update


class _Windows:
    """Where each entry of an array of windows lies in the flattened operand.

    `window_axes` are the axes of that array that run along a window, and the others number the
    windows. The remaining arguments are XLA's, from a gather or a scatter.
    """

    def __init__(
        self,
        eqn: Any,
        shape: tuple[int, ...],
        window_axes: Sequence[int],
        collapsed: Sequence[int],
        self_indexed: Sequence[int],
        index_batch: Sequence[int],
    ) -> None:
        operand, numbers = eqn.invars[0].aval.shape, eqn.params["dimension_numbers"]
        strides = np.array([math.prod(operand[axis + 1 :]) for axis in range(len(operand))], int)
        batch = numbers.operand_batching_dims
        along = [axis for axis in range(len(operand)) if axis not in (*collapsed, *batch)]
        counting = [axis for axis in range(len(shape)) if axis not in window_axes]
        pairs = [*zip(along, window_axes, strict=True)]
        sizes = {axis: shape[place] for axis, place in pairs}
        pairs += [(axis, counting[place]) for axis, place in zip(batch, index_batch, strict=True)]
        lines = np.indices(shape, sparse=True)
        self._offsets = [strides[axis] * lines[place] for axis, place in pairs]
        self._strides = strides[list(self_indexed)]
        self._last = np.array([operand[axis] - sizes.get(axis, 1) for axis in self_indexed], int)
        self._aligned = tuple(1 if axis in window_axes else n for axis, n in enumerate(shape))

    def places(self, indices: Any) -> Any:
        inside = np.minimum(np.maximum(indices.astype(int), 0), self._last)
        return sum(self._offsets, (inside @ self._strides).reshape(self._aligned))

    def fits(self, indices: Any) -> Any:
        return ((indices >= 0) & (indices <= self._last)).all(axis=-1).reshape(self._aligned)


def _takes_rows(eqn: Any) -> bool:
    """Whether a gather is `a[indices]`, which is how a family finds its members' numbers."""
    numbers, (operand, indices) = eqn.params["dimension_numbers"], eqn.invars
    is_whole = tuple(eqn.params["slice_sizes"]) == (1, *operand.aval.shape[1:])
    is_in_order = all(axis >= indices.aval.ndim - 1 for axis in numbers.offset_dims)
    is_plain = tuple(numbers.start_index_map) == (0,) and not numbers.operand_batching_dims
    return is_whole and is_in_order and is_plain


def _gather(eqn: Any) -> Function | None:
    numbers, result = eqn.params["dimension_numbers"], eqn.outvars[0].aval
    if 0 in (result.size, eqn.invars[0].aval.size):
        return None
    if eqn.params["mode"] != _DROP and _takes_rows(eqn):
        return lambda a, at: a.take(at.astype(int), axis=0, mode="clip").reshape(result.shape)
    windows = _Windows(
        eqn,
        result.shape,
        numbers.offset_dims,
        numbers.collapsed_slice_dims,
        numbers.start_index_map,
        numbers.start_indices_batching_dims,
    )
    if eqn.params["mode"] != _DROP:
        return lambda a, indices: a.take(windows.places(indices))
    filler = np.array(eqn.params["fill_value"], result.dtype)
    return lambda a, at: np.where(windows.fits(at), a.take(windows.places(at)), filler)


def _scatter(operation: np.ufunc | None) -> Callable[[Any], Function | None]:
    def rule(eqn: Any) -> Function | None:
        numbers, (operand, _, updates) = eqn.params["dimension_numbers"], eqn.invars
        is_applied = operation is None and eqn.params["update_jaxpr"] is not None
        is_unordered = operation in (np.maximum, np.minimum) and operand.aval.dtype.kind == "c"
        if is_applied or is_unordered or 0 in (operand.aval.size, updates.aval.size):
            return None
        windows = _Windows(
            eqn,
            updates.aval.shape,
            numbers.update_window_dims,
            numbers.inserted_window_dims,
            numbers.scatter_dims_to_operand_dims,
            numbers.scatter_indices_batching_dims,
        )
        clips = eqn.params["mode"] == lax.GatherScatterMode.CLIP

        def scatter(a: Any, indices: Any, values: Any) -> Any:
            flat, places, values = a.flatten(), windows.places(indices), np.asarray(values)
            if not clips and not (fits := windows.fits(indices)).all():
                fits = np.broadcast_to(fits, values.shape)
                places, values = np.asarray(places)[fits], values[fits]
            if operation is None:
                flat[places] = values
            else:
                operation.at(flat, np.ravel(places), values.ravel())
            return flat.reshape(a.shape)

        return scatter

    return rule


RULES: dict[str, Callable[[Any], Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter(np.add),
    "scatter-mul": _scatter(np.multiply),
    "scatter-max": _scatter(np.maximum),
    "scatter-min": _scatter(np.minimum),
}
