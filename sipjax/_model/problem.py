"""A problem as its user states it."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from .._record import STATIC, Record
from .inputs import PyTree, as_floats, is_number_list
from .sets import IndexSet, check_index_set, has_subnormal_limit

Function = Callable[..., Any]


class ForAll(Record):
    """The constraint `g(x, t, *args) <= 0` for every `t` in `index_set`.

    `g` is written for one `t` and returns a real scalar or array. It must be convex in `x`, unless
    the method is "local", and may be nonsmooth in `x` and in `t`. `name` appears in messages.

    Example:
        >>> import jax.numpy as jnp
        >>> import sipjax as sip
        >>> above_sine = sip.ForAll(sip.Interval(0, 3), lambda x, t: jnp.sin(t) - x)
        >>> result = sip.solve(sip.Problem(lambda x: x, [above_sine]), 0.0)
        >>> print(f"{result.x:.4f} at t = {result.active[0].points[0]:.4f}")
        1.0000 at t = 1.5708
    """

    index_set: IndexSet
    g: Function
    name: str | None = dataclasses.field(metadata=STATIC)

    def __init__(self, index_set: IndexSet, g: Function, *, name: str | None = None) -> None:
        check_index_set(index_set, "ForAll's first argument, index_set,")
        self.index_set, self.g, self.name = index_set, _as_pytree(g, "ForAll's g"), name


class Inequality(Record):
    """The constraint `g(x, *args) <= 0`, with `g` convex and scalar or array-valued.

    Example:
        >>> import sipjax as sip
        >>> disc = sip.Inequality(lambda x: x @ x - 2)
        >>> print(f"{sip.solve(sip.Problem(sum, [disc]), [0.0, 0.0]).fun:.4f}")
        -2.0000
    """

    g: Function
    name: str | None = dataclasses.field(metadata=STATIC)

    def __init__(self, g: Function, *, name: str | None = None) -> None:
        self.g, self.name = _as_pytree(g, "Inequality's g"), name


class Equality(Record):
    """The constraint `h(x, *args) == 0`, with `h` affine unless the method is "local".

    `h` may be complex, and its rows may repeat.

    Example:
        >>> import sipjax as sip
        >>> line = sip.Equality(lambda x: x[0] + x[1] - 2)
        >>> print(f"{sip.solve(sip.Problem(lambda x: x @ x, [line]), [0.0, 0.0]).fun:.4f}")
        2.0000
    """

    h: Function
    name: str | None = dataclasses.field(metadata=STATIC)

    def __init__(self, h: Function, *, name: str | None = None) -> None:
        self.h, self.name = _as_pytree(h, "Equality's h"), name


Constraint = ForAll | Inequality | Equality


class Problem(Record):
    """Minimize `objective(x, *args)` subject to `constraints` and `bounds`.

    Problems, constraints and sets are immutable pytrees, with their arguments as attributes.
    Limits, bounds and the values that functions close over may be traced.

    Args:
        objective: A real scalar function, convex in `x` unless the method is "local".
        constraints: Any number of `ForAll`, `Inequality` and `Equality`.
        bounds: `(lower, upper)`, each None, a scalar, or shaped like `x` or a prefix of its tree.
            None and infinities mean no bound, and equal bounds fix a variable. They apply to the
            real leaves of `x` only.

    Example:
        >>> import jax.numpy as jnp
        >>> import sipjax as sip
        >>> below_exp = sip.ForAll(sip.Interval(0, 1), lambda x, t: x[0] + x[1] * t - jnp.exp(t))
        >>> problem = sip.Problem(lambda x: -x[0] - x[1], [below_exp], bounds=(None, [None, 1]))
        >>> print(f"{sip.solve(problem, [0.0, 0.0]).fun:.4f}")
        -2.0000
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
