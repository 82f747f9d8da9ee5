"""Sines and cosines of evenly spaced frequencies, as in a Fourier or Chebyshev series.

Wave j * B + b is the product of the phasors of j * B and of b, and each of those is a product of
phasors at powers of two. So n waves take about log2(n) tangents, and their weighted sum is one
matrix product. The error is that of rounding the angles, as it is for waves taken one by one.
"""

import functools
import math
import operator
from typing import Any

import numpy as np

from ..meter import ENTRIES_PER_OPERATION, METER, PASSES_PER_WAVE
from .fusion import Fused, Source

_LEAST_WAVES, _LEAST_ENTRIES = 32, 2**13
"""With fewer at a point, or in all, waves taken one by one are as quick."""

_UNEVEN = 4 * float(np.finfo(float).eps)
"""Frequencies that were rounded twice are this far from evenly spaced, relatively."""

_COMPILED_PASSES = 3
"""Compiled code takes the waves one by one, each in the time of this many sums."""


def fuse(eqn: Any, operands: list[str], source: Source) -> Fused | None:
    """For a wave of `frequencies * t` along the last axis, or its product with a vector."""
    if eqn.primitive.name in ("sin", "cos"):
        return _fuse_waves(eqn, operands[0], source, [])
    if eqn.primitive.name != "dot_general" or eqn.outvars[0].aval.dtype != float:
        return None
    summed, batch = eqn.params["dimension_numbers"]
    for side in (0, 1):
        waves, weights = eqn.invars[side].aval, eqn.invars[1 - side].aval
        is_sum = weights.ndim == 1 and tuple(summed[side]) == (waves.ndim - 1,) and not batch[0]
        made = source(operands[side])
        if is_sum and weights.dtype == float and made and made[0].primitive.name in ("sin", "cos"):
            return _fuse_waves(made[0], made[1][0], source, [operands[1 - side]])
    return None


def _fuse_waves(eqn: Any, angles: str, source: Source, weights: list[str]) -> Fused | None:
    result = eqn.outvars[0].aval
    if result.dtype != float or result.size < _LEAST_ENTRIES or result.shape[-1] < _LEAST_WAVES:
        return None
    along: list[str] = []
    across: list[str] = []

    def factorize(name: str, shape: tuple[int, ...]) -> None:
        made = source(name)
        if shape == result.shape and made and _is_product(made[0]):
            for factor, atom in zip(made[1], made[0].invars, strict=True):
                factorize(factor, atom.aval.shape)
        else:
            (along if shape[-1:] == result.shape[-1:] else across).append(name)

    factorize(angles, result.shape)
    if len(along) != 1 or not across:
        return None
    function = functools.partial(_waves, eqn.primitive.name, result.shape, bool(weights))
    return Fused(function, [*weights, *along, *across])


def _is_product(eqn: Any) -> bool:
    return eqn.primitive.name == "mul" and all(atom.aval.dtype == float for atom in eqn.invars)


def _waves(name: str, shape: tuple[int, ...], is_summed: bool, *operands: Any) -> np.ndarray:
    frequencies, *factors = operands[is_summed:]
    t, count = functools.reduce(operator.mul, factors), shape[-1]
    first = frequencies[..., :1]
    spacing = (frequencies[..., -1:] - first) / (count - 1)
    # Terms that cancel would make a low frequency as rough as the highest.
    errors = np.abs(first + spacing * np.arange(count) - frequencies)
    is_even = (errors <= _UNEVEN * np.abs(frequencies)).all() and (first * spacing >= 0).all()
    passes = -_COMPILED_PASSES * is_summed if is_even else PASSES_PER_WAVE
    METER.work += passes * math.prod(shape) / ENTRIES_PER_OPERATION
    if not is_even:
        waves = getattr(np, name)(frequencies * t)
        return waves @ operands[0] if is_summed else waves

    low, high = _tables((first * t).ravel(), (spacing * t).ravel(), count)
    if name == "sin":
        high *= -1j
    if is_summed:
        weights = np.zeros((len(high), len(low)))
        weights.flat[:count] = operands[0]
        high *= (weights @ low.view(float)).view(complex)
        return np.add.reduce(high.real).reshape(shape[:-1])
    left, right = (np.ascontiguousarray(a.T)[..., None].view(float) for a in (high, low.conj()))
    return (left @ right.swapaxes(1, 2)).reshape(*shape[:-1], -1)[..., :count]


def _tables(first: np.ndarray, spacing: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The phasors of `b * spacing` for b < B, and of `first + j * B * spacing`, a row for each."""
    bits = (count - 1).bit_length()
    half = -(-bits // 2)
    phasors = _phasors(np.concatenate([first[None], np.outer(2.0 ** np.arange(bits), spacing)]))
    low = _products(1.0, phasors[1 : 1 + half], 2**half)
    return low, _products(phasors[0], phasors[1 + half :], -(-count // 2**half))


def _phasors(angles: np.ndarray) -> np.ndarray:
    """NumPy's tangent vectorizes where its sine and cosine do not, and one gives both."""
    tangents = np.tan(angles / 2)
    squares, phasors = tangents * tangents, np.empty(angles.shape, complex)
    np.divide(1 - squares, 1 + squares, out=phasors.real)
    np.divide(2 * tangents, 1 + squares, out=phasors.imag)
    return phasors


def _products(start: Any, factors: np.ndarray, count: int) -> np.ndarray:
    """Row k is `start` times the factors at the bits of k."""
    rows = np.empty((count, factors.shape[1]), complex)
    rows[0] = start
    for bit, factor in enumerate(factors):
        new = rows[2**bit : 2 ** (bit + 1)]
        np.multiply(rows[: len(new)], factor, out=new)
    return rows
