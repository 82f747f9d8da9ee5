"""`xp` while a solver runs at once: `numpy`, and the functions that `on_jax` describes.

Like JAX's, the factorizations return NaN where NumPy's raise. SciPy's are left alone: it is slow
to import, and its matrix library's threads fight NumPy's.
"""

import builtins
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .meter import METER
from .products import products as products
from .products import weighted_gram as weighted_gram

_BLOCK_ENTRIES = 2**16
"""A few blocks of this size stay in a core's cache."""

_SMALL_TRIANGLE = 64
"""Up to this size, all the general solves of a run cost less than importing SciPy's triangular."""


divide_whole = np.divmod


def __getattr__(name: str) -> Any:
    return globals().setdefault(name, getattr(np, name))


def stop_gradient(tree: Any) -> Any:
    return tree


def once(tree: Any) -> Any:
    return tree


def matvec(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]  # NumPy has this only from 2.2 on.


def rsqrt(array: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(array)


def clip(array: np.ndarray, lo: Any, hi: Any) -> np.ndarray:
    return np.minimum(np.maximum(array, lo), hi)  # A third of the time of np.clip.


def _reduction(operation: np.ufunc) -> Callable[..., Any]:
    """NumPy's functions of these names spend most of a small call on finding this method."""
    reduce: Any = operation.reduce
    return lambda array, axis=None, **options: reduce(array, axis, **options)


max, min, sum = map(_reduction, (np.maximum, np.minimum, np.add))
any, all = map(_reduction, (np.logical_or, np.logical_and))


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    before = largest = METER.size
    while goes_on(state):
        state = step(state)
        largest, METER.size = METER.size if METER.size > largest else largest, before
    METER.size = largest
    return state


def update_if(flag: Any, change: Callable[[], Any], old: Any) -> Any:
    return change() if flag else old


def either(flag: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    return first() if flag else second()


def for_each(function: Callable[..., Any], *rows: Any) -> Any:
    def append(done: list[Any]) -> list[Any]:
        return [*done, function(*jax.tree.map(lambda a: a[len(done)], rows))]

    results = while_loop(lambda done: len(done) < len(rows[0]), append, [])
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def taking_turns(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def by_blocks(function: Callable[[np.ndarray], Any], *matrices: np.ndarray) -> Any:
    count, length = builtins.sum(map(len, matrices)), -(-_BLOCK_ENTRIES // matrices[0].shape[1])
    if count <= 2 * length:
        return function(np.concatenate(matrices))
    blocks = [m[i : i + length] for m in matrices for i in range(0, len(m), length)]
    first, treedef = jax.tree.flatten(function(blocks[0]))
    results = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in first]
    start, counts = 0, (METER.work, METER.size)
    for block in blocks:
        leaves = jax.tree.leaves(function(block)) if start else first
        for result, leaf in zip(results, leaves, strict=True):
            result[start : start + len(block)] = leaf
        start += len(block)
    METER.work, METER.size = counts
    return jax.tree.unflatten(treedef, results)


def where_rows(flags: np.ndarray, matrix: np.ndarray, other: np.ndarray) -> np.ndarray:
    if not flags.all():
        matrix = matrix.copy()
        matrix[~flags] = other
    return matrix


def take_rows(first: np.ndarray, second: np.ndarray, rows: np.ndarray) -> np.ndarray:
    result, is_second = first.take(rows, axis=0, mode="clip"), rows >= len(first)
    result[is_second] = second[rows[is_second] - len(first)]
    return result


def rows_at(array: Any, rows: np.ndarray) -> np.ndarray:
    return np.asarray(array)[rows]


def select(flag: Any, chosen: Any, other: Any) -> Any:
    return chosen if flag else other


def window(array: np.ndarray, start: Any, length: int, axis: int) -> np.ndarray:
    return array[(slice(None),) * axis + (slice(start, start + length),)]


def with_window(array: np.ndarray, start: Any, values: np.ndarray, axis: int) -> np.ndarray:
    array = array if array.flags.writeable else array.copy()
    window(array, start, values.shape[axis], axis)[...] = values
    return array


def find(marks: np.ndarray) -> tuple[int, Callable[[np.ndarray], np.ndarray]]:
    places = np.append(np.flatnonzero(marks), len(marks) - 1)
    return len(places) - 1, lambda wanted: places.take(wanted, mode="clip")


def top_k(array: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis. NaN is the highest, and of equal entries the first comes first."""
    flipped = np.argsort(array[..., ::-1], kind="stable")[..., ::-1][..., :count]
    order = (array.shape[-1] - 1 - flipped).astype(np.int32)
    return np.take_along_axis(array, order, -1), order


def least_in_rows(matrix: Any) -> tuple[Any, Any]:
    return np.argmin(matrix, axis=1), np.min(matrix, axis=1)


def plus_diagonal(matrix: np.ndarray, entries: np.ndarray) -> np.ndarray:
    total = matrix.copy()
    total.reshape(-1)[:: len(matrix) + 1] += entries
    return total


def cholesky(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        if matrix.ndim > 2:
            return np.stack(list(map(cholesky, matrix)))
        return np.tril(np.full_like(matrix, np.nan))


def solve_lower(lower: np.ndarray, right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    if len(lower) <= _SMALL_TRIANGLE:
        # Elimination has nothing to do on an upper triangle, so it is back substitution.
        return solve(lower.T, right) if transposed else solve(lower[::-1, ::-1], right[::-1])[::-1]
    from scipy.linalg import solve_triangular

    try:
        return solve_triangular(lower, right, trans=int(transposed), lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.full_like(right, np.nan)


def solve_factored(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    return solve_lower(lower, solve_lower(lower, right), transposed=True)


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full_like(right, np.nan)


def solve_saddle(
    corner: np.ndarray, rows: np.ndarray, diagonal: np.ndarray, right: np.ndarray
) -> np.ndarray:
    size, used = len(corner), np.flatnonzero(rows.any(axis=1))
    places, rows = np.concatenate([np.arange(size), size + used]), rows[used]
    system = np.zeros((len(places), len(places)))
    system[:size, :size], system[size:, :size], system[:size, size:] = corner, rows, rows.T
    np.fill_diagonal(system[size:, size:], diagonal[used])
    found = np.concatenate([right[:size], right[size:] / diagonal])
    found[places] = solve(system, right[places])
    return found


def scatter(size: int, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(places, values, size)


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    return _where_finite(np.linalg.eigh, (matrix + matrix.swapaxes(-1, -2)) / 2)


def svd(matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    return _where_finite(lambda a: np.linalg.svd(a, full_matrices=False), matrix)


def _where_finite(factorize: Callable[..., Any], matrix: np.ndarray) -> tuple[np.ndarray, ...]:
    is_finite = np.isfinite(matrix).all(axis=(-2, -1))
    if is_finite.all():
        try:
            return tuple(factorize(matrix))
        except np.linalg.LinAlgError:
            is_finite = ~is_finite
    factors = tuple(factorize(np.where(is_finite[..., None, None], matrix, 0.0)))
    for factor in factors:
        factor[~is_finite] = np.nan
    return factors
