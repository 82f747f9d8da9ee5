"""An equality as two inequalities, h <= 0 and -h <= 0.

They are then linearized, made elastic and corrected like every other row.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._model.flat import NO_INDEX, Family, Flat
from ..._model.lifting import Summary
from ..._run import xp
from ..exchange.plan import Plan


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _BothSides:
    equalities: tuple[Any, ...]
    program: Summary = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Any, t: Any = None) -> Array:
        residual = xp.concatenate([h(x) for h in self.equalities])
        return xp.concatenate([residual, -residual])


def paired(flat: Flat) -> Flat:
    """With one more family in place of all the equalities."""
    if not flat.equalities:
        return flat
    programs = [h.program for h in flat.equalities]
    size, cost = 2 * sum(p.size for p in programs), sum(p.cost for p in programs)
    both: Any = _BothSides(flat.equalities, Summary(size, max(p.shape for p in programs), cost))
    family = Family.of([(both, NO_INDEX)], flat.outline.equality_owners[:1])
    return dataclasses.replace(flat, families=(*flat.families, family), equalities=())


def _tags(plan: Plan) -> np.ndarray:
    """A row for each side."""
    for part in plan.parts:
        if isinstance(part.family.shared[0], _BothSides):
            return part.first_tag + np.arange(part.functions).reshape(2, -1)
    return np.zeros((2, 0), int)


def is_equality(plan: Plan, tags: Array) -> Array:
    known = _tags(plan)
    return (tags >= known[0, 0]) & (tags <= known[1, -1]) if known.size else tags != tags


def signed_multipliers(plan: Plan, tags: Array, multipliers: Array) -> Array:
    """One for each equality, from those of rows with these `tags`."""
    plus, minus = (multipliers @ (tags[:, None] == side) for side in _tags(plan))
    return plus - minus


def netted(plan: Plan, tags: Array, multipliers: Array) -> Array:
    """An interior method presses on both sides of an equality. Only the difference counts."""
    known = _tags(plan)
    if not known.size:
        return multipliers
    hits = tags[:, None] == known.ravel()
    totals = (multipliers @ hits).reshape(2, -1)
    cancelled = xp.where(totals > 0, xp.min(totals, axis=0) / totals, 0.0)
    return multipliers * (1 - hits @ cancelled.ravel())
