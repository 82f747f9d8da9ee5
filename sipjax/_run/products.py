"""Products with a tall matrix, which a QP takes many times."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MANY_ENTRIES = 100_000
"""Past this, leaving rows out of a product saves more than finding them costs."""

_SAMPLED_COLUMNS = 16
"""Rows that are alike in size on these are compared in full."""

_MOST_UNLIKE = 8
"""Columns in which twins may fail to be opposite. Each takes a pass over the rows."""


class Products(NamedTuple):
    """`rows @ x`, `y @ rows`, and `weighted_gram(rows, weights)`."""

    right: Callable[[Any], Any]
    left: Callable[[Any], Any]
    gram: Callable[[Any], Any]

    @classmethod
    def plain(cls, rows: Any, gram: Callable[[Any, Any], Any]) -> "Products":
        return cls(lambda x: rows @ x, lambda y: y @ rows, functools.partial(gram, rows))


def weighted_gram(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """On NumPy, which sees the symmetry and does half the work."""

    def of_block(chosen: Any) -> np.ndarray:
        scaled = rows[chosen] * np.sqrt(weights[chosen])[:, None]
        return scaled.T @ scaled

    size = rows.shape[1]
    length = 3 * size + _MANY_ENTRIES // max(size, 1)
    if rows.size <= _MANY_ENTRIES or (len(rows) < length and weights.all()):
        return of_block(slice(None))
    used = np.flatnonzero(weights)
    blocks = map(of_block, np.array_split(used, 1 + len(used) // length))
    return functools.reduce(lambda total, new: np.add(total, new, out=total), blocks)


def products(rows: np.ndarray) -> Products:
    """On NumPy, with no arithmetic for a row of zeros, or for the second of twins.

    The two sides of a minimax problem's error are twins: opposite in all but a few columns.
    """
    if rows.size <= _MANY_ENTRIES:
        return Products.plain(rows, weighted_gram)
    first, second, unlike = _twins(rows)
    if not len(first) or len(unlike) > _MOST_UNLIKE:
        return Products.plain(rows, weighted_gram)

    # Row i is `signs[i] * base[places[i]]`, but for its entries in `columns`.
    signs, columns = rows.any(axis=1).astype(float), rows[:, unlike]
    signs[second] = -1.0
    base, places = rows[signs > 0], np.maximum(np.cumsum(signs > 0) - 1, 0)
    base[:, unlike], places[second] = 0.0, places[first]

    def right(x: np.ndarray) -> np.ndarray:
        return signs * (base @ x)[places] + columns @ x[unlike]

    def left(y: np.ndarray) -> np.ndarray:
        total = np.bincount(places, signs * y, len(base)) @ base
        total[unlike] = y @ columns
        return total

    def gram(weights: np.ndarray) -> np.ndarray:
        total = weighted_gram(base, np.bincount(places, signs**2 * weights, len(base)))
        for index, column in zip(unlike, columns.T, strict=True):
            total[index] = total[:, index] = left(weights * column)
        return total

    return Products(right, left, gram)


def _twins(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first and the second row of each pair, and the columns in which any are not opposite."""
    sample = rows[:, np.linspace(0, rows.shape[1] - 1, _SAMPLED_COLUMNS).astype(int)]
    keys = np.einsum("ij,ij->i", sample, sample)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    # Equal keys pair off from the first, so that no row is in two pairs.
    is_first = (np.arange(len(keys)) - np.searchsorted(keys, keys)) % 2 == 0
    places = np.flatnonzero((keys[:-1] == keys[1:]) & is_first[:-1] & (keys[1:] > 0))
    first, second = order[places], order[places + 1]
    sums = rows[first]
    sums += rows[second]
    differs = sums != 0
    is_twin = np.count_nonzero(differs, axis=1) <= _MOST_UNLIKE
    return first[is_twin], second[is_twin], np.flatnonzero(differs[is_twin].any(axis=0))
