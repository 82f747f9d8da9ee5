"""Where the constraints bind: stored by family, and shown by constraint."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._record import STATIC, Record
from .._run import is_traced, staged
from .flat import Family, Flat
from .sets import Unbounded


class Active(NamedTuple):
    """Where one constraint binds. Binding points come first, and padding has multiplier zero.

    An Inequality or Equality has one multiplier for each entry of its function, and points with no
    coordinates. A complex Equality has complex multipliers m, which add `real(conj(m) @ h)` to the
    Lagrangian.

    Attributes:
        points: The values of t.
        multipliers: The Lagrange multiplier at each. It may be inf at a pinch.
        components: The entry of g that binds at each.
    """

    points: Array
    multipliers: Array
    components: Array


class Touches(NamedTuple):
    """Weighted points of one family. Points with multiplier zero are padding."""

    member: Array
    component: Array
    points: Array
    multipliers: Array


class _Group(Record):
    touches: Touches
    owners: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    plain_size: int | None = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, family: Family, touches: Touches) -> "_Group":
        if isinstance(family.example_set, Unbounded):
            touches = touches._replace(multipliers=touches.multipliers * _weights(family, touches))
        is_plain = family.example_set.shape == (0,)
        return cls(touches, family.owners, family.program.size if is_plain else None)


class Contacts(Record):
    groups: tuple[_Group, ...]
    equality_multipliers: Array
    equalities: tuple[tuple[int, int, bool], ...] = dataclasses.field(metadata=STATIC)
    """For each: its position among the constraints, its real rows, and whether it is complex."""

    @classmethod
    def of(cls, flat: Flat, touches: Sequence[Touches], equality_multipliers: Array) -> "Contacts":
        """`equality_multipliers` has one entry for each row of `flat.residual`."""
        owned = zip(flat.outline.equality_owners, flat.equalities, strict=True)
        return cls(
            tuple(map(_Group.of, flat.families, touches)),
            equality_multipliers,
            tuple((owner, h.program.size, h.is_complex) for owner, h in owned),
        )

    def by_constraint(self, count: int) -> tuple[Active, ...]:
        xp: Any = jnp if is_traced(self) else np
        axis = self.equality_multipliers.ndim - 1
        parts: list[list[Active]] = [[] for _ in range(count)]
        start, on_rows = 0, xp.asarray(self.equality_multipliers)
        for owner, size, is_complex in self.equalities:
            rows = on_rows[..., start : start + size]
            if is_complex:
                rows = rows[..., : size // 2] + 1j * rows[..., size // 2 :]
            parts[owner].append(_plain(xp, rows))
            start += size
        for group in self.groups:
            touches = Touches(*map(xp.asarray, group.touches))
            owners = xp.asarray(group.owners)[touches.member]
            for owner in set(group.owners):
                weights = xp.where(owners == owner, touches.multipliers, 0.0)
                if group.plain_size is None:
                    parts[owner].append(Active(touches.points, weights, touches.component))
                else:
                    hits = touches.component[..., None] == xp.arange(group.plain_size)
                    parts[owner].append(_plain(xp, xp.sum(hits * weights[..., None], axis=-2)))
        return tuple(_join(xp, part, axis) for part in parts)


@staged
def _weights(family: Family, touches: Touches) -> Array:
    """A method's multipliers belong to the damped function, and the user's to g."""

    def weight(member: Array, component: Array, t: Array) -> Array:
        damping: Any = family.function(member).damping
        return damping(t)[component]

    return jax.vmap(weight)(*touches[:3])


def _plain(xp: Any, multipliers: Array) -> Active:
    components = xp.broadcast_to(xp.arange(multipliers.shape[-1]), multipliers.shape)
    return Active(xp.zeros((*multipliers.shape, 0)), xp.asarray(multipliers), components)


def _join(xp: Any, parts: list[Active], axis: int) -> Active:
    """Sort by the first coordinate of t. Padding repeats the first point, where it cannot go."""
    points, weights, components = (
        xp.concatenate(field, axis) for field in zip(*parts, strict=True)
    )
    if points.size == 0:
        return Active(points, weights, components)
    first = points.reshape(*weights.shape, -1)[..., 0]
    order = xp.argsort(xp.where(weights > 0, first, xp.inf), axis=axis, stable=True)
    if xp is np and axis == 0:
        order = order[: max(1, np.count_nonzero(weights > 0))]
    weights = xp.take_along_axis(weights, order, axis)
    order = xp.where(weights > 0, order, order[..., :1])
    spread = order.reshape(order.shape + (1,) * (points.ndim - order.ndim))
    return Active(
        xp.take_along_axis(points, spread, axis),
        weights,
        xp.take_along_axis(components, order, axis),
    )
