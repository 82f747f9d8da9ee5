"""A problem as its user states it."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .inputs import PyTree, as_floats, is_number_list
from .sets import IndexSet, check_index_set, has_subnormal_limit

Function = Callable[..., Any]


class ForAll(eqx.Module):
    """The constraint `g(x, t, *args) <= 0` for every `t` in `index_set`.

    `g` is written for one `t` and returns a scalar or an array. It must be convex in `x`, and
    may be nonsmooth in `x` and in `t`. `name` appears in messages.
    """

    index_set: IndexSet
    g: Function
    name: str | None = eqx.field(static=True)

    def __init__(self, index_set: IndexSet, g: Function, *, name: str | None = None) -> None:
        check_index_set(index_set, "ForAll's first argument, index_set,")
        self.index_set, self.g, self.name = index_set, _as_pytree(g, "ForAll's g"), name


class Inequality(eqx.Module):
    """The constraint `g(x, *args) <= 0`, with `g` convex and scalar or array-valued."""

    g: Function
    name: str | None = eqx.field(static=True)

    def __init__(self, g: Function, *, name: str | None = None) -> None:
        self.g, self.name = _as_pytree(g, "Inequality's g"), name


class Equality(eqx.Module):
    """The constraint `h(x, *args) == 0`, with `h` affine. Rows may repeat."""

    h: Function
    name: str | None = eqx.field(static=True)

    def __init__(self, h: Function, *, name: str | None = None) -> None:
        self.h, self.name = _as_pytree(h, "Equality's h"), name


Constraint = ForAll | Inequality | Equality


class Problem(eqx.Module):
    """Minimize the convex `objective(x, *args)` subject to `constraints` and `bounds`.

    `bounds` is `(lower, upper)`, each a scalar or shaped like `x`. `None` and infinities mean no
    bound, and equal bounds fix a variable.
    """

    objective: Function
    constraints: tuple[Constraint, ...]
    bounds: tuple[PyTree, PyTree]

    def __init__(
        self,
        objective: Function,
        constraints: Iterable[Constraint] | Constraint,
        *,
        bounds: tuple[PyTree, PyTree] | None = None,
    ) -> None:
        self.objective = _as_pytree(objective, "The objective")
        self.constraints = (
            tuple(constraints) if isinstance(constraints, Iterable) else (constraints,)
        )
        for position, constraint in enumerate(self.constraints):
            if not isinstance(constraint, Constraint):
                raise TypeError(
                    f"constraints[{position}] is a {type(constraint).__name__}. "
                    "Wrap each function in ForAll, Inequality or Equality."
                )
        if bounds is None:
            bounds = (None, None)
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(
                "bounds must be the pair (lower, upper), each None, a scalar or shaped like x."
            )
        self.bounds = (
            _as_bound(bounds[0], -np.inf, "lower"),
            _as_bound(bounds[1], np.inf, "upper"),
        )


def label(position: int, constraint: Constraint) -> str:
    """How messages refer to a constraint."""
    function: Any = constraint.h if isinstance(constraint, Equality) else constraint.g
    name = constraint.name or getattr(getattr(function, "func", function), "__name__", "<lambda>")
    text = f"constraint {position}" + ("" if name == "<lambda>" else f" ({name!r})")
    if isinstance(constraint, ForAll) and has_subnormal_limit(constraint.index_set):
        return f"{text} (whose set has a subnormal limit, which compiled code reads as 0)"
    return text


def _as_pytree(function: Any, name: str) -> Function:
    """Make a plain function static data, so that a Problem can pass through `jax.jit`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not a {type(function).__name__}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def _as_bound(bound: PyTree, absent: float, side: str) -> PyTree:
    def convert(leaf: Any) -> Any:
        if isinstance(leaf, list):
            leaf = [absent if item is None else item for item in leaf]
        return None if leaf is None else as_floats(leaf, f"The {side} bound")

    def is_leaf(node: Any) -> bool:
        return isinstance(node, list) and is_number_list([0 if v is None else v for v in node])

    return jax.tree.map(convert, bound, is_leaf=is_leaf)
