"""Between the user's pytree x and one flat vector."""

import dataclasses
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
    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, x: Floats) -> PyTree:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(x[start:stop].reshape(shape))
            start = stop
        return jax.tree.unflatten(self.treedef, leaves)

    def broadcast(self, bound: PyTree, absent: float, name: str) -> Floats:
        """Flatten a bound given for all of x, for its leaves, or for any subtrees between."""
        if bound is None:
            return np.full(self.size, absent)
        if isinstance(bound, tuple) and jax.tree_util.treedef_is_leaf(self.treedef):
            bound = _concatenate([absent if item is None else item for item in bound])
        template = self.unravel(np.zeros(self.size))
        try:
            filled = jax.tree.map(
                lambda value, part: _concatenate(
                    [_spread(absent if value is None else value, z) for z in jax.tree.leaves(part)]
                ),
                bound,
                template,
                is_leaf=lambda node: node is None,
            )
        except (ValueError, TypeError):
            raise ValueError(
                f"{name} has shape {jax.tree.map(np.shape, bound)}, but x has shape "
                f"{jax.tree.map(np.shape, template)}. Give bounds as (lower, upper), each a "
                "scalar or shaped like x."
            ) from None
        return _concatenate(jax.tree.leaves(filled))


def ravel(x: PyTree, name: str) -> tuple[Floats, Layout]:
    leaves, treedef = jax.tree.flatten(x, is_leaf=is_number_list)
    arrays = [as_finite(leaf, name) for leaf in leaves]
    layout = Layout(treedef, tuple(array.shape for array in arrays))
    if not 0 < layout.size <= MAX_VARIABLES:
        raise ValueError(
            f"{name} has {layout.size:,} entries. sipjax's methods are dense, and take between "
            f"1 and {MAX_VARIABLES:,} variables."
        )
    return _concatenate(arrays), layout


def _spread(value: Floats, zeros: np.ndarray) -> Floats:
    if np.broadcast_shapes(np.shape(value), zeros.shape) != zeros.shape:
        raise ValueError
    return value + zeros


def _concatenate(arrays: list[Floats]) -> Floats:
    xp: Any = jnp if is_traced(arrays) else np
    return xp.concatenate([xp.ravel(array) for array in arrays])
