"""Give each term of a sum of `abs`, `max` and norms a variable of its own, above all its branches.

A sum of k such terms has 2^k pieces, which cuts would have to find one at a time.
The same goes for the branches of one long `max`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._run import staged, xp
from . import kinks
from .flat import NO_INDEX, Family, Flat
from .layout import Layout
from .limits import MAX_VARIABLES
from .program import Traced
from .status import OBJECTIVE
from .structure import Shape

_MOST_PER_VARIABLE = 10
"""With more terms than this for each variable, the larger dense steps cost more than they save."""

_CURVED_PER_VARIABLE, _SPARE_CURVED = 2, 32
"""The same for norms. Few of a longer sum's can be 0, and the others are smooth."""

_FAR_OUT = 1e50
"""So far along an axis, a norm's offset is lost in rounding, and its square is still a float."""

_MOST_IF_SMOOTH = 200
"""Cuts are slower still to find the pieces of a function that is not convex, so it gets as many."""


_WHOLE = kinks.Kink(position=-1, size=1, branches=1, sense=1)
"""The function itself as a term."""


class Summary(NamedTuple):
    """What the methods read of a Program."""

    size: int
    shape: Shape
    cost: int
    terms: int | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lifted:
    """`function` of the first `size` entries of x. Its terms are the entries from `start` on.

    With `gives_excess`, the result is how far each branch is above its term's variable.
    The weights of the terms, and of the kinks `beside` them, are read at the point `anchor`.
    """

    function: Traced
    start: Any
    anchor: Any
    program: Summary = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})
    summed: tuple[kinks.Kink, ...] = dataclasses.field(metadata={"static": True})
    beside: tuple[kinks.Kink, ...] = dataclasses.field(metadata={"static": True})
    gives_excess: bool = dataclasses.field(default=False, metadata={"static": True})

    def __call__(self, x: Any, t: Any = None) -> Array:
        return _evaluate(self, x, np.zeros(0) if t is None else t)


def _as_written(position: int, branches: Array) -> None:
    return None


def _substitute(
    lifted: Lifted, x: Array, t: Array, terms: Array, others: kinks.Replace = _as_written
) -> tuple[Array, list[Array]]:
    """The function with these values for its terms, and the branches of each."""
    ends = np.cumsum([kink.size for kink in lifted.summed])
    pieces = dict(zip((k.position for k in lifted.summed), jnp.split(terms, ends), strict=False))
    found = []

    def replace(position: int, branches: Array) -> Array | None:
        if position not in pieces:
            return others(position, branches)
        found.append(branches.reshape(len(branches), -1) - pieces[position])
        return pieces[position].reshape(branches.shape[1:])

    value = kinks.evaluate(lifted.function, x[: lifted.size], t, replace)
    return (terms, [value[None] - terms]) if lifted.summed == (_WHOLE,) else (value, found)


@staged
def _evaluate(lifted: Lifted, x: Array, t: Array) -> Array:
    if not lifted.summed:
        return lifted.function(x[: lifted.size], t)
    return with_kinks(lifted, x, t, _as_written)


def with_kinks(lifted: Lifted | Traced, x: Array, t: Array, others: kinks.Replace) -> Array:
    """In JAX. `others` may replace the kinks that have no variables, as in `kinks.evaluate`."""
    if isinstance(lifted, Traced):
        return kinks.evaluate(lifted, x, t, others)
    if not lifted.summed:
        return kinks.evaluate(lifted.function, x[: lifted.size], t, others)
    terms = lax.dynamic_slice_in_dim(x, lifted.start, _count(lifted.summed))
    if lifted.gives_excess:
        excess = _substitute(lifted, x, _any_t(lifted), terms, others)[1]
        return jnp.concatenate([each.ravel() for each in excess])
    value = _substitute(lifted, x, t, terms, others)[0]
    return jnp.where(_has_negative_weight(lifted, t), lifted.function(x[: lifted.size], t), value)


def _has_negative_weight(lifted: Lifted, t: Array) -> Array:
    """For each entry, which must then stay as it was written.

    Such a term would fall without limit. Such a kink beside the terms may offset one of them, as in
    max(u, 0) + log1p(exp(-abs(u))), and would leave the rest concave.
    """

    def value(terms: Array, rises: dict[int, Array]) -> Array:
        def raised(position: int, branches: Array) -> Array | None:
            if position not in rises:
                return None
            return jnp.max(branches, axis=0) + rises[position].reshape(branches.shape[1:])

        return _substitute(lifted, lifted.anchor, t, terms, raised)[0]

    zeros = jnp.zeros(_count(lifted.summed)), {k.position: jnp.zeros(k.size) for k in lifted.beside}
    weights = jnp.concatenate(jax.tree.leaves(jax.jacrev(value, (0, 1))(*zeros)), axis=1)
    return jnp.any(weights < 0, axis=1)


def _count(terms: tuple[kinks.Kink, ...]) -> int:
    return sum(kink.size for kink in terms)


def unlifted(function: Any) -> Traced | None:
    """The user's function, if `function` differs from it only in taking a longer x."""
    if isinstance(function, Lifted):
        return None if function.summed else function.function
    return function if isinstance(function, Traced) else None


def is_affine(function: Any) -> bool:
    """Whether it is, or lifting has made it so unless a weight is negative."""
    if isinstance(function, Lifted) and function.summed and not function.gives_excess:
        return kinks.kinks_of(function.function).is_affine_in_summed
    return function.program.shape <= Shape.AFFINE


def without_terms(function: Any, x: Array) -> Array | None:
    """The point at which an excess of norms and affine terms is those alone, or else None."""
    if not _gives_excess(function):
        return None
    if any(kink.branches > 1 and kink.shape > Shape.AFFINE for kink in function.summed):
        return None
    return xp.where(np.arange(x.size) < function.size, x, 0.0)


def _any_t(lifted: Lifted) -> Array:
    return jnp.zeros(lifted.function.program.inputs[1].shape)


def _objective(flat: Flat) -> Family:
    return Family.of([(flat.objective, NO_INDEX)], (OBJECTIVE,))


def _choices(family: Family, size: int, smooth: bool) -> list[tuple[kinks.Kink, ...]]:
    """The sets of terms that are worth lifting, the best first."""
    found = kinks.kinks_of(family.function(0))

    def is_sum(terms: tuple[kinks.Kink, ...]) -> bool:
        return _count(terms) > family.program.size

    def has_many_pieces(terms: tuple[kinks.Kink, ...]) -> bool:
        return is_sum(terms) or any(kink.branches > 2 for kink in terms)

    if smooth and family.owners == (OBJECTIVE,):
        return [found.smooth_summed or (_WHOLE,) * bool(found.smooth)]
    if smooth:
        return [found.smooth_summed] * is_sum(found.smooth_summed)
    affine = tuple(kink for kink in found.summed if kink.shape == Shape.AFFINE)
    others = tuple(kink for kink in found.summed if kink not in affine)
    curved = tuple(kink for kink in others if kink.shape == Shape.CURVED)
    is_few = _count(curved) * len(family.owners) <= _CURVED_PER_VARIABLE * size + _SPARE_CURVED
    lifts_all = has_many_pieces(others) and is_few
    return [found.summed] * lifts_all + [affine] * has_many_pieces(affine)


def lift(flat: Flat, *, smooth: bool = False) -> Flat:
    """The same problem, with more variables after its own and more families after its own.

    With `smooth`, the branches need not be affine, and the objective keeps no kink.
    """
    families, size, total = [*flat.families, _objective(flat)], flat.size, flat.size
    limit = min(size + max(_MOST_PER_VARIABLE * size, smooth * _MOST_IF_SMOOTH), MAX_VARIABLES)
    plans = []
    for family in families:
        room = (limit - total) / len(family.owners)
        summed = next(
            (terms for terms in _choices(family, size, smooth) if _count(terms) <= room), ()
        )
        plans.append((summed, total + _count(summed) * np.arange(len(family.owners))))
        total += _count(summed) * len(family.owners)
    # A closed form over several terms in t needs the function as it was written.
    if total == size or any((family.program.terms or 1) > 1 for family in families):
        return flat
    anchor = xp.clip(xp.zeros(size), flat.lower, flat.upper)

    def wrap(family: Family, summed: Any, starts: np.ndarray, gives_excess: bool) -> Family:
        program = family.program
        # Nothing is proved of a function that may have stayed as it was.
        shape = max(program.shape, Shape.PIECEWISE_AFFINE) if summed else program.shape
        summary, sets = Summary(program.size, shape, program.cost, program.terms), family.shared[1]
        varying_sets = family.varying[1]
        if gives_excess:
            rows = sum(kink.size * kink.branches for kink in summed)
            shape = program.shape if smooth else max(kink.shape for kink in summed)
            summary, sets = Summary(rows, shape, program.cost), NO_INDEX
            varying_sets = jax.tree.map(lambda _: None, NO_INDEX)
        convex = () if smooth else kinks.kinks_of(family.function(0)).convex
        static = summary, size, summed, tuple(k for k in convex if k not in summed), gives_excess
        shared, varying = (starts[0], None) if len(starts) == 1 else (None, starts)
        same: Any = Lifted(family.shared[0], shared, anchor, *static)
        stacked: Any = Lifted(family.varying[0], varying, None, *static)
        return Family((same, sets), (stacked, varying_sets), family.owners)

    pairs = list(zip(families, plans, strict=True))
    *own, objective = (wrap(family, *plan, False) for family, plan in pairs)
    added = [wrap(family, *plan, True) for family, plan in pairs if plan[0]]
    equalities: Any = tuple(
        Lifted(h, None, None, Summary(h.program.size, h.program.shape, 0), size, (), ())
        for h in flat.equalities
    )
    free, layout = np.full(total - size, np.inf), Layout(jax.tree.structure(0), ((total,),))
    return Flat(
        objective.shared[0],
        (*own, *added),
        equalities,
        xp.concatenate([flat.lower, -free]),
        xp.concatenate([flat.upper, free]),
        dataclasses.replace(flat.outline, layout=layout),
    )


def lift_point(lifted: Flat, x: Array) -> Array:
    """x, and then the value of each term there."""
    return x if lifted.size == x.size else _with_terms(lifted, x)


def _gives_excess(function: Any) -> bool:
    return isinstance(function, Lifted) and function.gives_excess


def _added(flat: Flat) -> list[Any]:
    """The families that hold each term's variable above its branches."""
    return [family for family in flat.families if _gives_excess(family.shared[0])]


def _is_norm(flat: Flat) -> np.ndarray:
    """For each variable that stands for a term."""
    marks: list[bool] = []
    for family in _added(flat):
        for kink in family.shared[0].summed * len(family.owners):
            marks += [kink.branches == 1 and kink != _WHOLE] * kink.size
    return np.array(marks, bool)


def has_lifted_norms(flat: Flat) -> bool:
    return bool(_is_norm(flat).any())


@staged
def steepest_slopes(flat: Flat) -> Array:
    """A row for each lifted norm: the most that its excess can rise along each variable.

    That is its slope far out. The slope at a point shows one direction alone, and at the tip none.
    """
    is_norm = _is_norm(flat)
    size = flat.size - len(is_norm)
    points = _FAR_OUT * jnp.eye(size + 1, size)
    norms = jax.vmap(lambda x: _with_terms(flat, x)[size:][is_norm], out_axes=1)(points)
    return jnp.hstack([(norms[:, :-1] - norms[:, -1:]) / _FAR_OUT, np.eye(len(is_norm))[is_norm]])


@staged
def _with_terms(flat: Flat, x: Array) -> Array:
    def terms(lifted: Any) -> Array:
        zeros = jnp.zeros(_count(lifted.summed))
        branches = _substitute(lifted, x, _any_t(lifted), zeros)[1]
        return jnp.concatenate([jnp.max(each, axis=0) for each in branches])

    added = _added(flat)
    found = [jax.vmap(lambda m, f=f: terms(f.function(m)))(np.arange(len(f.owners))) for f in added]
    return jnp.concatenate([x, *(each.ravel() for each in found)])
