"""Operations that move entries about, at positions that may depend on t."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from . import branches
from .enclosure import JUMP, Enclosure, Unsupported, concatenate, constant, fold, pick
from .ranges import Array, Range

_MOST_CANDIDATES = 4
"""An entry that may come from more places than this is enclosed by the whole array."""

Binary = Callable[[Enclosure, Enclosure], Enclosure]


def flat(value: Enclosure) -> Enclosure:
    return value.reshape((math.prod(value.shape),))


def rearrange(move: Callable[..., Any], *operands: Enclosure) -> Enclosure:
    """Follow any pure rearrangement by running it on the numbers of the entries."""
    starts = np.cumsum([0, *(math.prod(operand.shape) for operand in operands)])
    numbers = [
        np.arange(start, stop).reshape(operand.shape)
        for operand, start, stop in zip(operands, starts, starts[1:], strict=False)
    ]
    return concatenate([flat(operand) for operand in operands])[np.asarray(move(*numbers))]


def known(indices: Enclosure) -> np.ndarray:
    lo, hi = indices.range
    if lo.shape[-1] > 1 or np.any(lo != hi):
        raise Unsupported("an update of an array at a position that depends on t")
    return lo[..., 0, 0].astype(int)


def take(values: Enclosure, positions: Array) -> Enclosure:
    """Entries of a vector, at positions with the two trailing axes of an enclosure."""
    if positions.shape[-1] == 1:
        return values[positions[..., 0, 0]]
    *shape, _, boxes = positions.shape
    column = positions.reshape(math.prod(shape), 1, boxes)
    return values.map(lambda array: np.take_along_axis(array, column, 0)).reshape(shape)


def _look_up(
    operand: Enclosure, offsets: Array, starts: dict[int, Range], sizes: Sequence[int]
) -> Enclosure:
    """Entries at flat `offsets` from a window whose corner lies in `starts` along some axes."""
    values, strides = flat(operand), _strides(operand.shape)
    base, count, spans = offsets, np.ones((1, 1), int), {}
    for axis, start in starts.items():
        first, last = (end.astype(int) for end in start.clip(0, operand.shape[axis] - sizes[axis]))
        base = base + first * strides[axis]
        spans[axis] = last - first + 1
        count = count * spans[axis]

    result = take(values, base)
    is_wide = count > _MOST_CANDIDATES
    for candidate in range(1, count.max(initial=1, where=~is_wide)):
        position, digits = base, np.minimum(candidate, count - 1)
        for axis, span in spans.items():
            position, digits = position + digits % span * strides[axis], digits // span
        result = pick(candidate < count, branches.hull(result, take(values, position)), result)
    if is_wide.any():
        result = pick(is_wide, fold(branches.hull, values).broadcast(result.shape), result)
    return result.flag(count > 1, JUMP)


def dynamic_slice(operand: Enclosure, *starts: Enclosure, slice_sizes: Sequence[int]) -> Enclosure:
    offsets = np.tensordot(_strides(operand.shape), np.indices(slice_sizes), 1).astype(int)
    corner = {axis: start.range for axis, start in enumerate(starts)}
    return _look_up(operand, offsets[..., None, None], corner, slice_sizes)


def gather(operand: Enclosure, indices: Enclosure, shape: Sequence[int], params: dict) -> Enclosure:
    """`lax.gather`, whose result has this `shape`."""
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    dropped = {*numbers.collapsed_slice_dims, *numbers.operand_batching_dims}
    window_axes = [axis for axis in range(len(sizes)) if axis not in dropped]
    batch_axes = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    # Each pair is an axis of the operand and the axis of the result that walks along it.
    walks = [
        *zip(window_axes, numbers.offset_dims, strict=True),
        *zip(
            numbers.operand_batching_dims,
            (batch_axes[axis] for axis in numbers.start_indices_batching_dims),
            strict=True,
        ),
    ]
    grid, strides = np.indices(shape, sparse=True), _strides(operand.shape)
    offsets = sum((strides[axis] * grid[along] for axis, along in walks), np.zeros(shape, int))

    spread = indices.range.map(lambda end: np.expand_dims(end, numbers.offset_dims))
    starts = {
        axis: Range(spread.lo[..., k, :, :], spread.hi[..., k, :, :])
        for k, axis in enumerate(numbers.start_index_map)
    }
    result = _look_up(operand, offsets[..., None, None], starts, sizes)
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return result
    for axis, start in starts.items():
        last = operand.shape[axis] - sizes[axis]
        always, never = (start.hi < 0) | (start.lo > last), (start.lo >= 0) & (start.hi <= last)
        if not never.all():
            outside = Enclosure(Range(always * 1.0, 1.0 - never))
            result = branches.select(outside, result, constant(params["fill_value"]))
    return result


def dynamic_update_slice(operand: Enclosure, update: Enclosure, *starts: Enclosure) -> Enclosure:
    def move(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        corner = np.clip([known(s) for s in starts], 0, np.subtract(whole.shape, part.shape))
        whole[tuple(map(slice, corner, corner + part.shape))] = part
        return whole

    return rearrange(move, operand, update)


def scatter(
    operation: Binary | None, operand: Enclosure, at: Enclosure, updates: Enclosure, params: dict
) -> Enclosure:
    """`.at[].set`, or with an `operation` one of `.at[].add` and its like."""
    indices, numbers, mode = known(at), params["dimension_numbers"], params["mode"]
    if operation is None:
        return rearrange(
            lambda a, b: lax.scatter(a, indices, b, numbers, mode=mode), operand, updates
        )

    # The transpose of a scatter fetches, for each update, the number of the entry that it lands on.
    def add(values: Any) -> Any:
        return lax.scatter_add(np.zeros(operand.shape), indices, values, numbers, mode=mode)

    result, pending = flat(operand), flat(updates)
    labels = np.arange(1.0, result.shape[0] + 1).reshape(operand.shape)
    targets = np.ravel(jax.vjp(add, np.zeros(updates.shape))[1](labels)[0]).astype(int) - 1
    while (waiting := np.flatnonzero(targets >= 0)).size:
        hit, first = np.unique(targets[waiting], return_index=True)
        source = np.arange(result.shape[0])
        source[hit] = len(source) + np.arange(len(hit))
        result = concatenate([result, operation(result[hit], pending[waiting[first]])])[source]
        targets[waiting[first]] = -1
    return result.reshape(operand.shape)


def _strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
