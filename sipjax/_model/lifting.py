"""Give each term of a sum of `abs` and `max` a variable of its own, above all its branches.

A sum of k such terms has 2^k pieces, which cuts would have to find one at a time.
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
    """

    function: Traced
    start: Any
    program: Summary = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})
    summed: tuple[kinks.Kink, ...] = dataclasses.field(metadata={"static": True})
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
    terms = lax.dynamic_slice_in_dim(x, lifted.start, sum(kink.size for kink in lifted.summed))
    if lifted.gives_excess:
        excess = _substitute(lifted, x, _any_t(lifted), terms, others)[1]
        return jnp.concatenate([each.ravel() for each in excess])
    value = _substitute(lifted, x, t, terms, others)[0]
    # A term with a negative weight would fall without limit, so such a function stays as it was.
    weights = jax.jacrev(lambda terms: _substitute(lifted, x, t, terms)[0])(terms)
    return jnp.where(jnp.all(weights >= 0, axis=1), value, lifted.function(x[: lifted.size], t))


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


def _any_t(lifted: Lifted) -> Array:
    return jnp.zeros(lifted.function.program.inputs[1].shape)


def _objective(flat: Flat) -> Family:
    return Family.of([(flat.objective, NO_INDEX)], (OBJECTIVE,))


def _summed(family: Family, smooth: bool) -> tuple[kinks.Kink, ...]:
    function = family.member(0)[0]
    found = kinks.kinks_of(function)
    if not smooth:
        return found.summed
    if family.owners == (OBJECTIVE,):
        return found.smooth_summed or (_WHOLE,) * bool(found.smooth)
    return found.smooth_summed if kinks.is_sum(found.smooth_summed, function) else ()


def lift(flat: Flat, *, smooth: bool = False) -> Flat:
    """The same problem, with more variables after its own and more families after its own.

    With `smooth`, the branches need not be affine, and the objective keeps no kink.
    """
    families, size, total = [*flat.families, _objective(flat)], flat.size, flat.size
    limit = min(size + max(_MOST_PER_VARIABLE * size, smooth * _MOST_IF_SMOOTH), MAX_VARIABLES)
    plans = []
    for family in families:
        summed = _summed(family, smooth)
        starts = total + sum(k.size for k in summed) * np.arange(len(family.owners) + 1)
        plans.append((summed if starts[-1] <= limit else (), starts[:-1]))
        total = int(starts[-1]) if starts[-1] <= limit else total
    # A closed form over several terms in t needs the function as it was written.
    if total == size or any((family.program.terms or 1) > 1 for family in families):
        return flat

    def wrap(family: Family, summed: Any, starts: np.ndarray, gives_excess: bool) -> Family:
        program = family.program
        # Nothing is proved of a function that may have stayed as it was.
        shape = max(program.shape, Shape.PIECEWISE_AFFINE) if summed else program.shape
        summary, sets = Summary(program.size, shape, program.cost, program.terms), family.shared[1]
        varying_sets = family.varying[1]
        if gives_excess:
            rows = sum(kink.size * kink.branches for kink in summed)
            shape = program.shape if smooth else Shape.AFFINE
            summary, sets = Summary(rows, shape, program.cost), NO_INDEX
            varying_sets = jax.tree.map(lambda _: None, NO_INDEX)
        static = summary, size, summed, gives_excess
        shared, varying = (starts[0], None) if len(starts) == 1 else (None, starts)
        same: Any = Lifted(family.shared[0], shared, *static)
        stacked: Any = Lifted(family.varying[0], varying, *static)
        return Family((same, sets), (stacked, varying_sets), family.owners)

    pairs = list(zip(families, plans, strict=True))
    *own, objective = (wrap(family, *plan, False) for family, plan in pairs)
    added = [wrap(family, *plan, True) for family, plan in pairs if plan[0]]
    equalities: Any = tuple(
        Lifted(h, None, Summary(h.program.size, h.program.shape, 0), size, ())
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


@staged
def _with_terms(flat: Flat, x: Array) -> Array:
    def terms(lifted: Any) -> Array:
        zeros = jnp.zeros(sum(kink.size for kink in lifted.summed))
        branches = _substitute(lifted, x, _any_t(lifted), zeros)[1]
        return jnp.concatenate([jnp.max(each, axis=0) for each in branches])

    added = [family for family in flat.families if family.shared[0].gives_excess]  # type: ignore[attr-defined]
    found = [
        jax.vmap(lambda m, f=f: terms(f.member(m)[0]))(np.arange(len(f.owners))) for f in added
    ]
    return jnp.concatenate([x, *(each.ravel() for each in found)])
