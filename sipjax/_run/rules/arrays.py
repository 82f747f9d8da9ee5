"""Operations that make, rearrange, reduce or sort arrays."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import on_numpy
from ..meter import ENTRIES_PER_OPERATION, METER
from .fusion import Fused, Source

Function = Callable[..., Any]

_LARGEST_FILLED = 2**11
"""Up to this many entries, filling an array is quicker than making a view."""


def _same(eqn: Any) -> Function:
    return (lambda *values: values) if eqn.primitive.multiple_results else lambda a: a


def _broadcast(eqn: Any) -> Function:
    result = eqn.outvars[0].aval
    sizes = dict(zip(eqn.params["broadcast_dimensions"], eqn.invars[0].aval.shape, strict=True))
    order = sorted(range(len(sizes)), key=eqn.params["broadcast_dimensions"].__getitem__)
    shape = tuple(sizes.get(axis, 1) for axis in range(result.ndim))
    aligned: Function = operator.methodcaller("reshape", shape)
    if order != sorted(order):
        aligned = functools.partial(_rearranged, order, shape)

    def filled(a: Any) -> Any:
        whole = np.empty(result.shape, result.dtype)
        whole[...] = aligned(a) if order else a
        return whole

    if shape == result.shape:
        return aligned
    if result.size <= _LARGEST_FILLED:
        return filled
    return lambda a: np.broadcast_to(aligned(a), result.shape)


def _reshape(eqn: Any) -> Function:
    shape, order = eqn.outvars[0].aval.shape, eqn.params["dimensions"]
    if order is None or eqn.primitive.name == "squeeze":
        return operator.methodcaller("reshape", shape)
    return functools.partial(_rearranged, order, shape)


def _rearranged(order: Any, shape: tuple[int, ...], a: Any) -> Any:
    return a.transpose(order).reshape(shape)


def _unstack(eqn: Any) -> Function:
    axis = eqn.params["axis"]
    order = axis, *(other for other in range(eqn.invars[0].aval.ndim) if other != axis)
    return lambda a: list(a.transpose(order))


def _slice(eqn: Any) -> Function:
    starts, stops = eqn.params["start_indices"], eqn.params["limit_indices"]
    index = tuple(map(slice, starts, stops, eqn.params["strides"] or [1] * len(starts)))
    return operator.itemgetter(index)


def _split(eqn: Any) -> Function:
    before = (slice(None),) * eqn.params["axis"]
    ends = itertools.pairwise([0, *itertools.accumulate(eqn.params["sizes"])])
    indices = [(*before, slice(*pair)) for pair in ends]
    return lambda a: [a[index] for index in indices]


def _layout(eqn: Any) -> tuple[list[int], tuple[slice, ...], tuple[slice, ...]]:
    """A pad's shape before any cropping, and where its operand and its result lie in that."""
    shape, inside, kept = [], [], []
    config = eqn.params["padding_config"]
    for (before, after, between), size in zip(config, eqn.outvars[0].aval.shape, strict=True):
        shape.append(size - min(before, 0) - min(after, 0))
        inside.append(slice(max(before, 0), shape[-1] - max(after, 0), between + 1))
        kept.append(slice(-min(before, 0), shape[-1] + min(after, 0)))
    return shape, tuple(inside), tuple(kept)


def fuse(eqn: Any, operands: list[str], source: Source) -> Fused | None:
    """For a sum of two pads that tile it, as is the slope of a function of `x[:-1]` and `x[-1]`."""
    made = [source(name) for name in operands] if eqn.primitive.name == "add_any" else []
    pads = [each for each in made if each and each[0].primitive.name == "pad"]
    result, layouts = eqn.outvars[0].aval, [_layout(pad) for pad, _ in pads]
    places = [inside for shape, inside, _ in layouts if tuple(shape) == result.shape]
    if len(places) != 2:
        return None
    first, second = places
    is_apart = any(
        a.stop <= b.start or b.stop <= a.start for a, b in zip(first, second, strict=True)
    )
    if not is_apart or sum(pad.invars[0].aval.size for pad, _ in pads) != result.size:
        return None

    def tiled(a: Any, around_a: Any, b: Any, around_b: Any) -> Any:
        METER.work += result.size / ENTRIES_PER_OPERATION
        whole = np.empty(result.shape, result.dtype)
        np.add(a, around_b, out=whole[first])
        np.add(around_a, b, out=whole[second])
        return whole

    return Fused(tiled, [*pads[0][1], *pads[1][1]])


def _pad(eqn: Any) -> Function:
    """A negative width crops, as in the second derivative of a product."""
    shape, inside, kept = _layout(eqn)

    def pad(a: Any, filler: Any) -> Any:
        whole = np.full(shape, filler)
        whole[inside] = a
        return whole[kept]

    return pad


def _iota(eqn: Any) -> Function:
    result, axis = eqn.outvars[0].aval, eqn.params["dimension"]
    line = np.arange(result.shape[axis]).astype(result.dtype)
    return lambda: np.broadcast_to(line.reshape(-1, *[1] * (result.ndim - 1 - axis)), result.shape)


def _reduction(operation: np.ufunc, kinds: str) -> Callable[[Any], Function | None]:
    def rule(eqn: Any) -> Function | None:
        operand = eqn.invars[0].aval
        if operand.dtype.kind not in kinds or (operand.size == 0 and operation.identity is None):
            return None
        return functools.partial(operation.reduce, axis=eqn.params["axes"], dtype=operand.dtype)

    return rule


def _cumulation(operation: np.ufunc, kinds: str) -> Callable[[Any], Function | None]:
    def rule(eqn: Any) -> Function | None:
        axis, dtype = eqn.params["axis"], eqn.invars[0].aval.dtype
        order = (*[slice(None)] * axis, slice(None, None, -1 if eqn.params["reverse"] else 1))
        if dtype.kind not in kinds:
            return None
        return lambda a: operation.accumulate(a[order], axis, dtype)[order]

    return rule


def _position(eqn: Any) -> Function | None:
    name, (axis,), dtype = eqn.primitive.name, eqn.params["axes"], eqn.params["index_dtype"]
    if eqn.invars[0].aval.dtype.kind == "c":
        return None
    return lambda a: getattr(a, name)(axis).astype(dtype)


def _sort(eqn: Any) -> Function | None:
    axis, keys = eqn.params["dimension"], eqn.params["num_keys"]
    if any(atom.aval.dtype.kind == "c" for atom in eqn.invars[:keys]):
        return None

    def sort(*arrays: Any) -> list[Any]:
        order = np.lexsort(arrays[keys - 1 :: -1], axis)
        return [np.take_along_axis(array, order, axis) for array in arrays]

    return sort


def _top_k(eqn: Any) -> Function | None:
    is_last = eqn.params["axis"] == eqn.invars[0].aval.ndim - 1
    return (lambda a: on_numpy.top_k(a, eqn.params["k"])) if is_last else None


def _platform(eqn: Any) -> Function:
    """NumPy runs on the CPU, whatever JAX's own device is."""
    fits = [names is None or "cpu" in names for names in eqn.params["platforms"]]
    return lambda: np.int32(fits.index(True))


RULES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["copy", "stop_gradient", "device_put", "optimization_barrier"], _same),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda eqn: lambda a: a.transpose(eqn.params["permutation"]),
    "rev": lambda eqn: lambda a: np.flip(a, eqn.params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "stack": lambda eqn: lambda *arrays: np.stack(arrays, eqn.params["axis"]),
    "concatenate": lambda eqn: lambda *arrays: np.concatenate(arrays, eqn.params["dimension"]),
    "tile": lambda eqn: lambda a: np.tile(a, eqn.params["reps"]),
    "pad": _pad,
    "iota": _iota,
    "reduce_sum": _reduction(np.add, "iufc"),
    "reduce_prod": _reduction(np.multiply, "iufc"),
    "reduce_max": _reduction(np.maximum, "biuf"),
    "reduce_min": _reduction(np.minimum, "biuf"),
    "reduce_and": _reduction(np.logical_and, "b"),
    "reduce_or": _reduction(np.logical_or, "b"),
    "cumsum": _cumulation(np.add, "iufc"),
    "cumprod": _cumulation(np.multiply, "iufc"),
    "cummax": _cumulation(np.maximum, "iuf"),
    "cummin": _cumulation(np.minimum, "iuf"),
    "argmax": _position,
    "argmin": _position,
    "sort": _sort,
    "top_k": _top_k,
    "platform_index": _platform,
}
