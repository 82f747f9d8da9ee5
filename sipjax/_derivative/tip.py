"""Pieces for a function whose solution lies at the tip of a cone in x, as of a norm at 0.

A method leaves its cuts so close to such a tip that their slopes and curvature are mostly rounding.
Any pieces from all around it hold x in the same way, so new ones are sampled, as in gradient
sampling. A *contact* is one function at one t, and may have several pieces.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.flat import Family, Flat
from .._oracle.evaluation import value_at
from .peak import Piece

_CONE = 1e-2, 10.0
"""Around a tip, curvature turns the slope about as much as the pieces differ. Beside an edge it
does far less, and where g is smooth the pieces agree."""

_AT_TIP = 0.1
"""If the method's own pieces differ by less than this share of that, x is only near the tip."""

_FAINTEST = 1e-3
"""Pieces that differ by less than this share of it do so because the cone's axis is curved."""


class Held(NamedTuple):
    """One family's pieces and their multipliers.

    `mixing` takes out of their heights what would hold x along a cone's axis.
    """

    piece: Piece
    weights: Array
    has_tip: Array | bool = False
    mixing: Array | None = None


def around_tips(
    flat: Flat, family: Family, x: Array, piece: Piece, weights: Array, steps: Array
) -> Held:
    """`steps` are a sample's distance along each variable.

    The weights at a tip keep only their sum.
    """
    count = len(weights)
    drawn = np.random.default_rng(0).normal(size=(2, count, x.size))
    offsets, across = drawn / np.linalg.norm(drawn, axis=2, keepdims=True) * steps
    offsets = jnp.where((x + offsets < flat.lower) | (x + offsets > flat.upper), -offsets, offsets)
    offsets = jnp.clip(offsets, flat.lower - x, flat.upper - x)

    def slope_and_turn(member: Array, component: Array, t: Array, at: Array, way: Array) -> Array:
        slope = jax.grad(lambda x: value_at(family, x, member, component, t))
        return jnp.stack(jax.jvp(slope, (x + at,), (way,))) * steps

    (own, _), (sampled, back), (_, turns) = jax.vmap(
        jax.vmap(slope_and_turn, out_axes=1), (None, None, None, 0, 0)
    )(*piece[:3], jnp.stack([piece.offset, offsets, offsets]), jnp.stack([across, offsets, across]))

    places = jnp.column_stack([piece.member, piece.component, piece.point.reshape(count, -1)])
    is_same = jnp.all(places[:, None] == places, axis=2)
    mean, weighted = (w / jnp.sum(w, axis=1, keepdims=True) for w in (is_same, is_same * weights))
    apart = (np.eye(count) - mean) @ (sampled - back)
    spread, turn = _size(mean, apart), _size(mean, turns)
    is_at_tip = (turn > _CONE[0] * spread) & (turn < _CONE[1] * spread)
    is_at_tip &= _size(weighted, own - weighted @ own) > _AT_TIP * spread

    def mixing() -> Array:
        shares = jnp.where(is_at_tip[:, None], apart / spread[:, None], 0.0)
        values, vectors = jnp.linalg.eigh(mean * (shares @ shares.T))
        kept = mean + (vectors * (values > _FAINTEST**2)) @ vectors.T
        return jnp.where(is_at_tip[:, None], kept, np.eye(count))

    return Held(
        piece._replace(offset=jnp.where(is_at_tip[:, None], offsets, piece.offset)),
        jnp.where(is_at_tip, mean @ weights, weights),
        jnp.any(is_at_tip),
        lax.cond(jnp.any(is_at_tip), mixing, lambda: jnp.eye(count)),
    )


def _size(mean: Array, rows: Array) -> Array:
    """The root mean square over each piece's contact."""
    return jnp.sqrt(mean @ jnp.sum(rows**2, axis=1))
