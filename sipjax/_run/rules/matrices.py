"""Products and factorizations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import on_numpy

Function = Callable[..., Any]


def _dot(eqn: Any) -> Function | None:
    result, shapes = eqn.outvars[0].aval, [atom.aval.shape for atom in eqn.invars]
    if any(atom.aval.dtype != result.dtype for atom in eqn.invars):
        return None
    layouts = []
    for side, shape in enumerate(shapes):
        summed, batch = (tuple(axes[side]) for axes in eqn.params["dimension_numbers"])
        free = tuple(axis for axis in range(len(shape)) if axis not in summed + batch)
        groups = (batch, summed, free) if side else (batch, free, summed)
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        layouts.append((sum(groups, ()), sizes))
    (left_order, left_sizes), (right_order, right_sizes) = layouts
    # With nothing to sum over, a matrix product is a slow way to an outer product.
    product: Function = np.multiply if left_sizes[2] == 1 else np.matmul

    def dot(a: Any, b: Any) -> Any:
        a, b = a.transpose(left_order), b.transpose(right_order)
        return product(a.reshape(left_sizes), b.reshape(right_sizes)).reshape(result.shape)

    return dot


def _if_real(rule: Callable[[Any], Function | None]) -> Callable[[Any], Function | None]:
    def checked(eqn: Any) -> Function | None:
        is_whole = eqn.params.get("subset_by_index") is None
        operands = [atom.aval for atom in eqn.invars]
        return (
            rule(eqn) if is_whole and all(a.dtype == float and a.size for a in operands) else None
        )

    return checked


def _eigh(eqn: Any) -> Function:
    def eigh(a: Any) -> tuple[Any, ...]:
        half = np.tril(a if eqn.params["lower"] else a.swapaxes(-1, -2))
        return on_numpy.eigh(half + np.tril(half, -1).swapaxes(-1, -2))[::-1]

    return eigh


def _svd(eqn: Any) -> Function | None:
    def svd(a: Any) -> tuple[Any, ...]:
        left, singular, right = on_numpy.svd(a)
        return (singular, left, right) if eqn.params["compute_uv"] else (singular,)

    return None if eqn.params["compute_uv"] and eqn.params["full_matrices"] else svd


def _triangular_solve(eqn: Any) -> Function | None:
    is_lower, on_left = eqn.params["lower"], eqn.params["left_side"]
    transposed = eqn.params["transpose_a"] ^ (not on_left) ^ (not is_lower)
    if eqn.invars[0].aval.ndim > 2:
        return None
    size, is_unit = eqn.invars[0].aval.shape[0], eqn.params["unit_diagonal"]
    is_read, rest = np.tri(size, k=-is_unit, dtype=bool), is_unit * np.eye(size)

    def solve(a: Any, b: Any) -> Any:
        lower = np.where(is_read, a if is_lower else a.T, rest)
        found = on_numpy.solve_lower(lower, b if on_left else b.T, transposed=transposed)
        return found if on_left else found.T

    return solve


def _permutation(pivots: np.ndarray, size: int) -> np.ndarray:
    order = list(range(size))
    for row, other in enumerate(pivots.tolist()):
        order[row], order[other] = order[other], order[row]
    return np.array(order, np.int32)


def _pivots_to_permutation(eqn: Any) -> Function | None:
    size, is_one = eqn.params["permutation_size"], eqn.invars[0].aval.ndim == 1
    return (lambda pivots: _permutation(pivots, size)) if is_one else None


def _lu(eqn: Any) -> Function | None:
    from scipy.linalg import lapack  # NumPy has no LU, and JAX would load this one too.

    def lu(a: Any) -> tuple[Any, ...]:
        factors, pivots, _ = lapack.dgetrf(a)
        return factors, pivots, _permutation(pivots, len(a))

    return lu if eqn.invars[0].aval.ndim == 2 else None


RULES: dict[str, Callable[[Any], Any]] = {
    "dot_general": _dot,
    "cholesky": _if_real(lambda eqn: on_numpy.cholesky),
    "eigh": _if_real(_eigh),
    "lu": _if_real(_lu),
    "lu_pivots_to_permutation": _pivots_to_permutation,
    "svd": _if_real(_svd),
    "triangular_solve": _if_real(_triangular_solve),
}
