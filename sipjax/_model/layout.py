"""Between the user's pytree x and one flat real vector."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._run import is_traced
from .inputs import Floats, PyTree, as_finite, is_number_list
from .limits import MAX_VARIABLES


@dataclasses.dataclass(frozen=True)
class Layout:
    """A leaf whose position is in `complex_leaves` is stored as its real, then imaginary parts."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    complex_leaves: tuple[int, ...] = ()

    @functools.cached_property
    def size(self) -> int:
        sizes = list(map(math.prod, self.shapes))
        return sum(sizes) + sum(sizes[position] for position in self.complex_leaves)

    def ravel(self, x: PyTree) -> Floats:
        parts = []
        for position, leaf in enumerate(jax.tree.leaves(x)):
            parts += [leaf.real, leaf.imag] if position in self.complex_leaves else [leaf]
        return _concatenate(parts)

    def unravel(self, x: Floats) -> PyTree:
        """Leading axes of `x` become those of each leaf."""
        leaves, stop = [], 0
        for position, shape in enumerate(self.shapes):
            start, stop = stop, stop + math.prod(shape)
            leaf = x[..., start:stop]
            if position in self.complex_leaves:
                start, stop = stop, stop + math.prod(shape)
                leaf = leaf + 1j * x[..., start:stop]
            leaves.append(leaf.reshape(x.shape[:-1] + shape))
        return jax.tree.unflatten(self.treedef, leaves)

    def broadcast(self, bound: PyTree, absent: float, name: str) -> Floats:
        """Flatten a bound given for all of x, for its leaves, or for any subtrees between."""
        if bound is None:
            return np.full(self.size, absent)
        if isinstance(bound, tuple) and jax.tree_util.treedef_is_leaf(self.treedef):
            bound = _concatenate([absent if item is None else item for item in bound])
        template = self.unravel(np.zeros(self.size))
        pairs: list[tuple[Floats, list[np.ndarray]]] = []
        try:
            jax.tree.map(
                lambda value, part: pairs.append((value, jax.tree.leaves(part))),
                bound,
                template,
                is_leaf=lambda node: node is None,
            )
            filled = [_spread(value, zeros, absent) for value, part in pairs for zeros in part]
        except (ValueError, TypeError):
            raise ValueError(
                f"{name} has shape {jax.tree.map(np.shape, bound)}, but x has shape "
                f"{jax.tree.map(np.shape, template)}. Give bounds as (lower, upper), each a "
                "scalar or shaped like x."
            ) from None
        for value, part in pairs:
            is_for_complex = value is not None and part and all(map(np.iscomplexobj, part))
            if is_for_complex and (is_traced(value) or np.any(value != absent)):
                raise ValueError(
                    f"{name} is given for a complex leaf of x, and complex numbers have no order. "
                    "Give None there, and put an Inequality on its abs, real or imag."
                )
        return _concatenate(filled)


def ravel(x: PyTree, name: str) -> tuple[Floats, Layout]:
    leaves, treedef = jax.tree.flatten(x, is_leaf=is_number_list)
    arrays = [as_finite(leaf, name, may_be_complex=True) for leaf in leaves]
    complex_leaves = tuple(i for i, array in enumerate(arrays) if array.dtype.kind == "c")
    layout = Layout(treedef, tuple(array.shape for array in arrays), complex_leaves)
    if not 0 < layout.size <= MAX_VARIABLES:
        entries = "real and imaginary parts" if complex_leaves else "entries"
        raise ValueError(
            f"{name} has {layout.size:,} {entries}. sipjax's methods are dense, and take between "
            f"1 and {MAX_VARIABLES:,} variables."
        )
    return layout.ravel(arrays), layout


def _spread(value: Floats, zeros: np.ndarray, absent: float) -> Floats:
    """A bound on one leaf. A complex leaf has none."""
    if np.broadcast_shapes(np.shape(value), zeros.shape) != zeros.shape:
        raise ValueError
    if np.iscomplexobj(zeros):
        return np.full(2 * zeros.size, absent)
    return (absent if value is None else value) + zeros


def _concatenate(arrays: list[Floats]) -> Floats:
    xp: Any = jnp if is_traced(arrays) else np
    return xp.concatenate([xp.ravel(array) for array in arrays])
