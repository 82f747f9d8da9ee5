"""`xp` while a solver is traced: `jax.numpy`, and these."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import reductions
from .products import Products

_WORD = 32
_MOST_PAIRS = 2**16
"""Comparing this many pairs in one vectorized pass beats a loop of bisections."""

_FEWEST_LEFT_OUT = 24
"""Leaving fewer rows out of a linear system saves less than finding them costs."""

stop_gradient = lax.stop_gradient
rsqrt = lax.rsqrt
eigh = jnp.linalg.eigh


def __getattr__(name: str) -> Any:
    return getattr(reductions if name in reductions.__all__ else jnp, name)


def _typed_like(new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    state = _typed_like(state, state)
    return lax.while_loop(goes_on, lambda old: _typed_like(step(old), old), state)


def update_if(flag: Array, change: Callable[[], Any], old: Any) -> Any:
    """`change()` if `flag` holds, and otherwise `old`, without calling it."""
    old = _typed_like(old, old)
    return lax.cond(flag, lambda: _typed_like(change(), old), lambda: old)


def either(flag: Array | bool, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """`first()` if `flag` holds, and otherwise `second()`."""
    if isinstance(flag, bool):
        return first() if flag else second()
    return lax.cond(flag, first, second)


def for_each(function: Callable[..., Any], *rows: Any) -> Any:
    """As `jax.vmap`, for a function on `xp`."""
    if len(rows[0]) == 1:
        return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], rows)))
    return jax.vmap(function)(*rows)


def taking_turns(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, `vmap` of the result gives each member only its own steps, one after another.

    In lockstep every member would take both sides of each branch, and the slowest one's steps.
    """
    if jax.default_backend() != "cpu":
        return function
    return jax.custom_batching.sequential_vmap(jax.jit(function))


def by_blocks(function: Callable[[Array], Any], *matrices: Array) -> Any:
    """Of the stacked matrices, for a function that treats each row alone."""
    return function(jnp.concatenate(matrices))


def where_rows(flags: Array, matrix: Array, other: Array) -> Array:
    """With `other`, which is one row, in place of those not flagged. It may be `matrix` itself."""
    return jnp.where(flags[:, None], matrix, other)


def take_rows(first: Array, second: Array, rows: Array) -> Array:
    """Of the stacked matrices."""
    return jnp.concatenate([first, second])[rows]


def rows_at(array: Any, rows: Array) -> Array:
    """`array[rows]`, where none is negative. For one row, that is several times slower to trace."""
    if jnp.ndim(rows):
        return jnp.asarray(array)[rows]
    return lax.dynamic_index_in_dim(array, rows, keepdims=False, allow_negative_indices=False)


def select(flag: Array, chosen: Any, other: Any) -> Any:
    """One of two trees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, other)


def once(tree: Any) -> Any:
    """The same numbers and flags, stored. XLA would work them out anew wherever they are used."""
    # It repeats any chain of cheap operations, and drops barriers before that. It keeps a division.
    one = lax.optimization_barrier(jnp.ones(()))
    return jax.tree.map(lambda a: (jnp.asarray(a, float) / one).astype(a.dtype), tree)


def divide_whole(numbers: Array, divisor: Any) -> tuple[Array, Array]:
    """Quotient and remainder of integers that are not negative."""
    # Integer division does not vectorize. The half keeps rounding from crossing a whole number.
    inverse = 1 / jnp.asarray(divisor, float)
    quotient = ((jnp.asarray(numbers, float) + 0.5) * inverse).astype(numbers.dtype)
    return quotient, numbers - quotient * jnp.asarray(divisor, numbers.dtype)


def window(array: Array, start: Array, length: int, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, length, axis, allow_negative_indices=False)


def with_window(array: Array, start: Array, values: Array, axis: int) -> Array:
    """`array` may be overwritten, so the caller must own it and use only what is returned."""
    return lax.dynamic_update_slice_in_dim(array, values, start, axis, allow_negative_indices=False)


def find(marks: Array) -> tuple[Array, Callable[[Array], Array]]:
    """How many of a vector's marks are set, and where the nth is. Past the last, that is anywhere.

    They are counted a word at a time, since XLA is slow to sum along a long vector.
    """
    bits = np.arange(_WORD, dtype=np.uint32)
    rows = jnp.pad(marks, (0, -len(marks) % _WORD)).reshape(-1, _WORD)
    words = jnp.sum(rows.astype(np.uint32) << bits, axis=1, dtype=np.uint32)
    ends = jnp.cumsum(jnp.bitwise_count(words), dtype=np.int32)

    def nth(wanted: Array) -> Array:
        method = "compare_all" if len(ends) * len(wanted) < _MOST_PAIRS else "scan"
        word = jnp.searchsorted(ends[:-1], wanted, side="right", method=method)
        later = jnp.bitwise_count(words[word][:, None] >> bits[1:])
        bit = jnp.sum(later >= (ends[word] - wanted)[:, None], axis=1, dtype=np.int32)
        return _WORD * word + bit

    return ends[-1], nth


def diag(array: Array) -> Array:
    """Of a vector or a square matrix. `jnp.diag` gathers, in kernels of its own."""
    if array.ndim == 1:
        return jnp.diag(array)
    return lax.slice(jnp.ravel(array), (0,), (array.size,), (len(array) + 1,))


def plus_diagonal(matrix: Array, entries: Array) -> Array:
    """`entries` may be one number for all."""
    return matrix + jnp.eye(len(matrix)) * entries


def weighted_gram(rows: Array, weights: Array) -> Array:
    """rows.T @ diag(weights) @ rows, for weights that are not negative."""
    # XLA would fold the transpose into the product, and take two to eight times as long.
    return lax.optimization_barrier(rows.T * weights) @ rows


def products(rows: Array) -> Products:
    return Products.plain(rows, weighted_gram)


def cholesky(matrix: Array) -> Array:
    """The lower factor, or NaN if there is none."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_lower(lower: Array, right: Array, *, transposed: bool = False) -> Array:
    return lax.linalg.triangular_solve(
        lower, right, left_side=True, lower=True, transpose_a=transposed
    )


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, singular, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, singular, right


def solve_factored(lower: Array, right: Array) -> Array:
    """With the matrix whose Cholesky factor is `lower`."""
    return solve_lower(lower, solve_lower(lower, right), transposed=True)


def solve(matrix: Array, right: Array) -> Array:
    """Not finite if the matrix is singular."""
    # Eliminating in both at once spares the loop that turns pivots into a permutation.
    size = len(matrix)
    upper = lax.linalg.lu(jnp.concatenate([matrix, right.reshape(size, -1)], axis=1))[0]
    found = lax.linalg.triangular_solve(upper[:, :size], upper[:, size:], left_side=True)
    return found.reshape(right.shape)


def solve_saddle(corner: Array, rows: Array, diagonal: Array, right: Array) -> Array:
    """With the matrix [[corner, rows.T], [rows, diag(diagonal)]]. Rows of zeros may be left out."""
    size, half = len(corner), len(rows) // 2

    def with_all(rows: Array = rows, diagonal: Array = diagonal, right: Array = right) -> Array:
        return solve(jnp.block([[corner, rows.T], [rows, jnp.diag(diagonal)]]), right)

    if half < max(size, _FEWEST_LEFT_OUT):
        return with_all()
    is_used, used = reductions.top_k(jnp.any(rows != 0, axis=1), half + 1)

    def with_half() -> Array:
        places = jnp.concatenate([np.arange(size, dtype=used.dtype), size + used])
        found = jnp.concatenate([right[:size], right[size:] / diagonal])
        return found.at[places].set(with_all(rows[used], diagonal[used], right[places]))

    return lax.cond(is_used[-1], with_all, with_half)


def scatter(size: int, places: Array, values: Array) -> Array:
    """Zeros, but for `values` at `places`, summed where those repeat."""
    return jnp.zeros(size).at[places].add(values, wrap_negative_indices=False)
