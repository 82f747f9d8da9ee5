"""Restate `abs`, `max` and `min` of smooth terms as smooth functions.

A cut can be made again at a new x only if it names a smooth piece. So the terms of a sum get
variables of their own, and each choice of branches at the other kinks gets an entry of its own.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.flat import Family, Flat
from ..._model.kinks import Kink, kinks_of
from ..._model.lifting import Lifted, Summary, lift, with_kinks
from ..._model.structure import Shape
from ..._run import staged

_MOST_CHOICES = 32
"""Each is searched over t. Kinks beyond these are left to the cuts that `renewal` keeps."""

_OWN = -1
"""The choice of the branch that the function itself takes."""

_NUDGE = 1e-6
"""A branch that ties with the function's own is lowered by this share, to see if g falls too."""


class _Split(NamedTuple):
    """The entries of a kink choose their branches one by one, or else all take the same."""

    kink: Kink
    digits: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Branched:
    """`function` once for each choice of branches. The largest of the copies is the function."""

    function: Any
    program: Summary = dataclasses.field(metadata={"static": True})
    splits: tuple[_Split, ...] = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Any, t: Any = None) -> Array:
        return _evaluate(self, x, np.zeros(0) if t is None else t)


def smoothed(flat: Flat) -> Flat:
    return branched(lift(flat, smooth=True))


def branched(flat: Flat) -> Flat:
    return dataclasses.replace(flat, families=tuple(map(_branched, flat.families)))


def _branched(family: Family) -> Family:
    function: Any = family.function(0)
    written, lifted = (
        (function.function, function.summed) if isinstance(function, Lifted) else (function, ())
    )
    kinks, program = kinks_of(written), family.program
    splits = _plan_splits([kink for kink in kinks.smooth if kink not in lifted], program.size)
    # A closed form reads the function's own operations.
    if not splits or family.has_closed_form:
        return family
    shape = Shape.CURVED if program.shape == Shape.CURVED else Shape.PIECEWISE_AFFINE
    count = _count(splits)
    summary = Summary(count * program.size, shape, count * program.cost)
    shared: Any = Branched(family.shared[0], summary, splits)
    varying: Any = Branched(family.varying[0], summary, splits)
    return Family((shared, family.shared[1]), (varying, family.varying[1]), family.owners)


def _plan_splits(kinks: list[Kink], entries: int) -> tuple[_Split, ...]:
    """A kink with no more entries than the function is taken to act entry by entry."""
    whole = tuple(_Split(kink, kink.size if kink.size > entries else 1) for kink in kinks)
    if _count(whole) <= _MOST_CHOICES:
        return whole
    splits: tuple[_Split, ...] = ()
    for kink in reversed(kinks):  # The outermost come first.
        if _count(more := (*splits, _Split(kink, 1))) <= _MOST_CHOICES:
            splits = more
    return splits


def _count(splits: tuple[_Split, ...]) -> int:
    return math.prod(kink.branches**digits for kink, digits in splits)


@staged
def _evaluate(function: Branched, x: Array, t: Array) -> Array:
    """A choice that would raise g, as under a negative weight, gives g itself."""
    radices = [kink.branches for kink, digits in function.splits for _ in range(digits)]
    choices = jnp.array([*itertools.product(*map(range, radices)), [_OWN] * len(radices)])
    each = jax.vmap(_on_branches, (None, None, None, 0, None))
    tested = each(*lax.stop_gradient((function, x, t)), choices, _NUDGE)
    # A NaN on a branch that is not used would still spoil the gradient.
    is_finite = jnp.all(jnp.isfinite(tested), axis=1, keepdims=True)
    is_valid = (tested[:-1] <= tested[-1]) & is_finite[:-1]
    # If no choice is the function's own, the nearest stands for it.
    is_nearest = np.arange(len(is_valid))[:, None] == jnp.argmax(tested[:-1], axis=0)
    is_valid &= ~is_nearest | (tested[:-1] == tested[-1])
    values = each(function, x, t, jnp.where(is_finite, choices, _OWN), 0.0)
    return jnp.where(is_valid, values[:-1], values[-1]).ravel()


def _on_branches(function: Branched, x: Array, t: Array, choice: Array, nudge: float) -> Array:
    ends = np.cumsum([digits for _, digits in function.splits])
    parts = zip(function.splits, jnp.split(choice, ends), strict=False)
    chosen = {kink.position: (kink.sense, digits) for (kink, _), digits in parts}

    def replace(position: int, branches: Array) -> Array | None:
        if position not in chosen:
            return None
        (sense, digits), table = chosen[position], branches.reshape(len(branches), -1)
        own = jnp.argmax(sense * table, axis=0)
        taken = jnp.where(digits == _OWN, own, digits)
        value = jnp.sum(jnp.where(np.arange(len(table))[:, None] == taken, table, 0.0), axis=0)
        if nudge:
            value -= jnp.where(taken == own, 0.0, sense * nudge * (1 + jnp.abs(value)))
        return value.reshape(branches.shape[1:])

    return with_kinks(function.function, x, t, replace)
