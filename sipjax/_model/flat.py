"""The form of a problem that the methods work on: vectors, traced functions and families."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._run import is_traced, running, staged, xp
from .horizon import fit_horizon
from .inputs import Floats, PyTree, require_x64
from .layout import Layout, ravel
from .limits import MAX_SEARCHED_DIMENSION
from .problem import Equality, ForAll, Problem, label
from .program import Program, Traced
from .sets import Interval, Points, Region, pieces
from .status import OBJECTIVE, Reason
from .structure import Shape
from .tracing import Request, trace_all

NO_INDEX = Points(np.zeros((1, 0)))
"""The set of a plain Inequality: one point with no coordinates."""

_LEAST_TABLE = 32
"""Members share equal arrays of this size. Smaller ones may be equal by chance, and a change in
what is shared takes a new trace."""

Member = tuple[Traced, Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Family:
    """Inequalities with one program and one kind of set, compiled once however many they are.

    Each piece of a Union is a member of its own. `owners` holds each member's position in the
    user's list of constraints. Data that differs between members is stacked in `varying`.
    By a grid's count, `scans` may have a quicker way from x and the `numbers` to the values there.
    """

    shared: Member
    varying: Member
    owners: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    scans: dict[int, Traced] = dataclasses.field(default_factory=dict)

    @property
    def numbers(self) -> list[Any]:
        return jax.tree.leaves((self.shared, self.varying))

    def member(self, index: Array | int) -> Member:
        """The function and the set (a Region or Points) of one member."""
        return self.function(index), self.sets(index)

    def function(self, index: Array | int) -> Traced:
        return _pick(*self._leaves[0], index) if len(self.owners) > 1 else self.shared[0]

    def sets(self, members: Array | int) -> Any:
        """One set whose limits have the leading axes of `members`, where they differ."""
        return _pick(*self._leaves[1], members) if len(self.owners) > 1 else self.shared[1]

    @functools.cached_property
    def _leaves(self) -> list[tuple[Any, list[Any], list[Any]]]:
        """For the function and for the set: the structure, the shared leaves and the stacks."""
        found = []
        for shared, varying in zip(self.shared, self.varying, strict=True):
            leaves, treedef = jax.tree.flatten(shared, is_leaf=_is_none)
            found.append((treedef, leaves, jax.tree.leaves(varying, is_leaf=_is_none)))
        return found

    @property
    def program(self) -> Program:
        return self.shared[0].program

    @property
    def has_closed_form(self) -> bool:
        """Whether the maximum over each set needs no search."""
        return self.program.terms is not None and isinstance(self.example_set, Region)

    @functools.cached_property
    def example_set(self) -> Any:
        """A set with the type and shapes of every member's, and no meaningful values."""

        def blank(shared: Any, stack: Any) -> np.ndarray:
            return np.broadcast_to(0.0, shared.shape if stack is None else stack.shape[1:])

        return jax.tree.map(blank, self.shared[1], self.varying[1], is_leaf=_is_none)

    @classmethod
    def of(cls, members: Sequence[Member], owners: tuple[int, ...]) -> "Family":
        treedef: Any = jax.tree.structure(members[0])
        if len(members) == 1:
            return cls(members[0], jax.tree.unflatten(treedef, [None] * treedef.num_leaves), owners)
        columns = list(zip(*map(jax.tree.leaves, members), strict=True))
        differs = [not all(_is_same(item, c[0]) for item in c) for c in columns]
        shared = [None if flag else c[0] for c, flag in zip(columns, differs, strict=True)]
        varying = [_stack(c) if flag else None for c, flag in zip(columns, differs, strict=True)]
        return cls(
            jax.tree.unflatten(treedef, shared), jax.tree.unflatten(treedef, varying), owners
        )


@dataclasses.dataclass(frozen=True)
class Outline:
    """What is known of a problem before any number is.

    `bounded_below` and `bounded_above` list the variables that may have a finite bound.
    If it `has_pinches_stated`, exact rows do the work of the cuts beside a t where g is held at 0.
    """

    layout: Layout
    labels: tuple[str, ...]
    equality_owners: tuple[int, ...]
    bounded_below: tuple[int, ...]
    bounded_above: tuple[int, ...]
    may_fix_variables: bool
    has_pinches_stated: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flat:
    objective: Traced
    families: tuple[Family, ...]
    equalities: tuple[Traced, ...]
    lower: Floats
    upper: Floats
    outline: Outline = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.outline.layout.size

    @property
    def has_equalities(self) -> bool:
        """A variable that its bounds may fix counts as one."""
        return bool(self.equalities) or self.outline.may_fix_variables

    def fun(self, x: Array) -> Array:
        return self.objective(x)[0]

    def residual(self, x: Array) -> Array:
        """The rows of all equalities, in order."""
        return xp.concatenate([xp.zeros(0), *(h(x) for h in self.equalities)])


def flatten(
    problem: Problem,
    x: PyTree,
    args: PyTree,
    name: str = "x0",
    *,
    for_proof: bool = False,
    is_convex: bool = False,
) -> tuple[Flat, Floats]:
    """Check a problem, and return its flat form with the flat `x`, which messages call `name`.

    A proof never relies on an earlier trace. If the problem `is_convex`, equalities are affine.
    """
    require_x64()
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a sipjax.Problem, not a {type(problem).__name__}.")
    x, layout = ravel(x, name)
    labels = tuple(label(*item) for item in enumerate(problem.constraints))
    requests = [Request(problem.objective, None, "objective", "The objective")]
    for constraint, text in zip(problem.constraints, labels, strict=True):
        function = constraint.h if isinstance(constraint, Equality) else constraint.g
        t_shape = constraint.index_set.shape if isinstance(constraint, ForAll) else None
        role: Any = "equality" if isinstance(constraint, Equality) else "constraint"
        requests.append(Request(function, t_shape, role, text))
    objective, *traces = trace_all(requests, layout, args, may_reuse=not for_proof)

    lower = layout.broadcast(problem.bounds[0], -np.inf, "The lower bound")
    upper = layout.broadcast(problem.bounds[1], np.inf, "The upper bound")
    known = not is_traced((lower, upper))
    if known:
        _check_bounds(lower, upper)

    equalities: dict[int, Traced] = {}
    members: list[tuple[Member, int]] = []
    for owner, (constraint, traced) in enumerate(zip(problem.constraints, traces, strict=True)):
        if isinstance(constraint, Equality):
            if is_convex:
                _check_affine(traced, x.size, labels[owner])
            equalities[owner] = traced
            continue
        for piece in pieces(constraint.index_set) if isinstance(constraint, ForAll) else [NO_INDEX]:
            _check_dimension(traced, piece, labels[owner])
            member: Member = traced, piece
            if isinstance(piece, Interval) and any(piece._is_open):
                member = fit_horizon(traced, piece, x, lower, upper)
            members.append((member, owner))

    below, above = _maybe_finite(lower), _maybe_finite(upper)
    may_fix = bool(np.any(lower == upper)) if known else bool(set(below) & set(above))
    outline = Outline(layout, labels, tuple(equalities), below, above, may_fix)
    return Flat(objective, group(members), tuple(equalities.values()), lower, upper, outline), x


def group(members: Iterable[tuple[Member, int]]) -> tuple[Family, ...]:
    """The families of these members, each of which comes with its owner."""
    groups: dict[Hashable, list[tuple[Member, int]]] = {}
    for (function, piece), owner in members:
        size = piece.shape if isinstance(piece, Region) else piece.array.shape
        key = function.program, jax.tree.structure(piece), size
        groups.setdefault(key, []).append(((function, piece), owner))
    return tuple(Family.of(*zip(*own, strict=True)) for own in groups.values())


def input_fault(flat: Flat, x0: Floats) -> tuple[Array, Array]:
    """The Reason for an error that traced values escaped, or RUNNING, and its constraint."""
    reason, owner = xp.array(Reason.RUNNING), xp.array(OBJECTIVE)
    for family in flat.families:
        if isinstance(family.example_set, Region):
            members = xp.arange(len(family.owners))
            valid = xp.broadcast_to(family.sets(members)._is_valid(), members.shape)
            reason = xp.where(xp.all(valid), reason, Reason.INVALID_SET)
            owner = xp.where(xp.all(valid), owner, xp.array(family.owners)[xp.argmin(valid)])
    reason = xp.where(xp.all(flat.lower <= flat.upper), reason, Reason.EMPTY_BOUNDS)
    return xp.where(xp.all(xp.isfinite(x0)), reason, Reason.NONFINITE_START), owner


def _is_none(node: Any) -> bool:
    return node is None


def _pick(treedef: Any, shared: list[Any], stacks: list[Any], index: Array | int) -> Any:
    def pick(same: Any, stack: Any) -> Any:
        if stack is None:
            return same
        return stack[index] if isinstance(index, int) else xp.rows_at(stack, index)

    return jax.tree.unflatten(treedef, map(pick, shared, stacks))


def _is_same(a: Any, b: Any) -> bool:
    is_table = isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.size >= _LEAST_TABLE
    return a is b or (is_table and a.dtype == b.dtype and a.tobytes() == b.tobytes())


def _stack(column: Sequence[Any]) -> Floats:
    return jnp.stack(column) if is_traced(column) else np.stack(column)


def _maybe_finite(bound: Floats) -> tuple[int, ...]:
    if is_traced(bound):
        return tuple(range(bound.size))
    return tuple(np.flatnonzero(np.isfinite(bound)).tolist())


def _check_dimension(g: Traced, index_set: Region | Points, name: str) -> None:
    is_searched = isinstance(index_set, Region) and g.program.terms is None
    if is_searched and max(index_set.shape, default=1) > MAX_SEARCHED_DIMENSION:
        raise ValueError(
            f"{name} has a t of {index_set.shape[0]:,} coordinates. Past the limit of "
            f"{MAX_SEARCHED_DIMENSION}, g must be affine in t, or a maximum of such terms, and its "
            "operations do not show that. Write it with sums, products with what does not depend "
            "on t, abs and max, and keep any factor from args inside the abs or max."
        )


def _check_bounds(lower: np.ndarray, upper: np.ndarray) -> None:
    wrong = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
    if wrong.size:
        raise ValueError(
            f"bounds leave no value for entry {wrong[0]} of x: lower = {lower[wrong[0]]}, "
            f"upper = {upper[wrong[0]]}. Give (lower, upper) with lower <= upper, and None or "
            "an infinity for no bound."
        )


@staged
def _at_each(h: Traced, points: Array) -> Array:
    return jax.vmap(h)(points)


def _check_affine(h: Traced, size: int, name: str) -> None:
    """Where its operations do not prove h affine, test it along lines of several lengths."""
    if h.program.shape <= Shape.AFFINE:
        return
    rng = np.random.default_rng(0)
    ends = rng.normal(size=(2, 12, size)) * np.logspace(-3, 8, 12)[:, None]
    points = np.concatenate([*ends, 0.3 * ends[0] + 0.7 * ends[1]])
    if not is_traced(h):
        with running(False):
            a, b, between = np.split(_at_each(h, points), 3)
        scale = np.max(np.abs(a) + np.abs(b), axis=1, keepdims=True)
        if np.all(np.abs(0.3 * a + 0.7 * b - between) <= 1e-11 * scale):
            return
    raise ValueError(
        f"{name} is an Equality that is not affine in x, so the problem is not convex. "
        'Write it as A @ x - b, relax it to a convex Inequality, or use method="local".'
    )
