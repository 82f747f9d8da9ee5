"""Pieces for a function whose solution lies at the tip of a cone in x, as of a norm at 0.

A method leaves its cuts so close to such a tip that their slopes and curvature are mostly rounding.
Any pieces from all around it hold x in the same way, so new ones are sampled, as in gradient
sampling. A *contact* is one function at one t, and may have several pieces.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._methods.solution import Solution
from .._model.flat import Family, Flat
from .._model.lifting import without_terms
from .._oracle.evaluation import Peaks, peak_values, value_at
from .branches import on_own_pieces, toward_origins
from .peak import Piece

_RADIUS, _ASIDE = 1e-5, 1e-7
"""The distance of the samples, in units. The curvature at x is taken the second share of that
away, since autodiff may find none at the very tip."""

_ROUND, _STRAIGHT = 1e-2, 0.3
"""Around a tip, curvature turns the slope about as much as the pieces differ, and beside an edge
less than the first share of that. Along a ray from a tip it turns less than the second share.
In a smooth function it turns more, however sharply that curves, as x log x does near 0."""

_TOUCHING = 10.0
"""In gaps. If g at x is higher above a tip or a cut, the method has told them apart."""

_FAINTEST = 1e-3
"""Pieces that differ by less than this share of the most do so because the cone's axis curves."""

_MOST_DEALS = 6
"""Each gives all spare slots to the contacts that are short, so few are needed."""

_PASSES, _MOST_FACTOR = 6, 1e3
"""Of the search for units. Each leaves a third of their logarithm's error, within this factor."""


class Held(NamedTuple):
    """One family's pieces and their multipliers. The `units` of x are finite if it has a tip.

    `mixing` takes out of the pieces' heights what would hold x along a cone's axis.
    """

    piece: Piece
    weights: Array
    is_at_tip: Array
    units: Array | float = np.inf
    mixing: Any = None


class _Deal(NamedTuple):
    """Which of the method's pieces each slot repeats, and with what weight."""

    sources: Array
    weights: Array


def around_tips(
    flat: Flat, family: Family, solution: Solution, piece: Piece, weights: Array
) -> Held:
    """With new pieces for each contact at a tip. Their weights keep only their sum.

    A cone needs one piece more than it has dimensions, which only its samples show. So the slots
    are dealt again for as long as one contact may lack what another can spare.
    """
    count = len(weights)
    units = _units(flat, family, solution, Peaks(*piece[:3], weights))

    def again(old: tuple[Held, _Deal, Array]) -> tuple[Held, _Deal, Array]:
        _, (sources, weights), left = old
        dealt = Piece._make(field[sources] for field in piece)
        places = jnp.column_stack([dealt.member, dealt.component, dealt.point.reshape(count, -1)])
        is_same = jnp.all(places[:, None] == places, axis=2)
        held = _sampled(flat, family, solution, dealt, weights, units, is_same)
        is_at_tip = held.is_at_tip
        needed = jnp.round(is_same @ jnp.diag(held.mixing))
        is_short = is_at_tip & (needed == jnp.sum(is_same, axis=1))
        # One slot past what is needed shows that no more are.
        is_spare = jnp.where(is_at_tip, jnp.sum(jnp.tril(is_same, -1), 1) > needed, weights == 0)
        takers = jnp.argsort(~is_short)[jnp.cumsum(is_spare) % jnp.maximum(jnp.sum(is_short), 1)]
        kept = jnp.where(is_at_tip, (is_same @ weights) / (is_same @ (1.0 - is_spare)), weights)
        deal = _Deal(jnp.where(is_spare, sources[takers], sources), jnp.where(is_spare, 0.0, kept))
        return held, deal, jnp.where(jnp.any(is_short) & jnp.any(is_spare), left - 1, 0)

    held = Held(piece, weights, jnp.zeros(count, bool), units, jnp.eye(count))
    first = held, _Deal(jnp.arange(count), weights), jnp.array(_MOST_DEALS)
    return lax.while_loop(lambda last: last[2] > 0, again, first)[0]


def _sampled(
    flat: Flat,
    family: Family,
    solution: Solution,
    piece: Piece,
    weights: Array,
    units: Array,
    is_same: Array,
) -> Held:
    """`is_same` says which slots share a contact."""
    x, count = solution.x, len(weights)
    drawn = np.random.default_rng(0).normal(size=(2, count, x.size))
    offsets, across = drawn / np.linalg.norm(drawn, axis=2, keepdims=True) * _RADIUS * units
    # A contact's first two samples are opposite, or all might fall on one side of an edge.
    is_second = jnp.sum(jnp.tril(is_same, -1), axis=1, keepdims=True) == 1
    offsets = jnp.where(is_second, -offsets[jnp.argmax(is_same, axis=1)], offsets)
    offsets = jnp.where((x + offsets < flat.lower) | (x + offsets > flat.upper), -offsets, offsets)
    offsets = jnp.clip(offsets, flat.lower - x, flat.upper - x)

    def probe(member: Array, component: Array, t: Array, at: Array, way: Array) -> Any:
        """The slope and its turn along `way`, and the height of the tangent plane over x."""
        both = jax.value_and_grad(lambda x: value_at(family, x, member, component, t))
        (value, slope), (_, turn) = jax.jvp(both, (x + at,), (way,))
        return jnp.stack([slope, turn]) * _RADIUS * units, value - slope @ at

    own = jnp.stack([toward_origins(solution, piece.offset), piece.offset])
    ats = jnp.concatenate([jnp.stack([offsets, offsets, _ASIDE * offsets]), own])
    ways = jnp.concatenate([jnp.stack([offsets, across, across]), own])
    found, planes = jax.vmap(jax.vmap(probe, out_axes=(1, 0)), (None, None, None, 0, 0))(
        *piece[:3], ats, ways
    )
    (sampled, back), (_, turns), (_, turns_at_x) = found[:3]
    resolution = jnp.maximum(solution.gap, _ASIDE * _RADIUS * solution.size)
    totals = is_same @ weights
    is_tight = totals * (planes[-2] - planes[-1]) < _TOUCHING * resolution
    own = on_own_pieces(own, found[3:], is_same, is_tight)

    mean = is_same / jnp.sum(is_same, axis=1, keepdims=True)
    apart = (np.eye(count) - mean) @ (sampled - back)
    spread, turn = _size(mean, apart), _size(mean, turns)
    # A round cone's curvature is its slope squared over its height. A lifted norm is its height.
    height = jnp.where(turn > _ROUND * spread, spread**2 / _size(mean, turns_at_x), np.inf)
    if (bare := without_terms(family.shared[0], x)) is not None:
        height = peak_values(family, bare, Peaks(*piece[:3], weights))
    is_at_tip = (totals > 0) & (totals * height < _TOUCHING * resolution)
    is_at_tip &= _size(mean, back) < _STRAIGHT * spread

    def mixing() -> Array:
        shares = jnp.where(is_at_tip[:, None], apart / spread[:, None], 0.0)
        values, vectors = jnp.linalg.eigh(mean * (shares @ shares.T))
        kept = mean + (vectors * (values > _FAINTEST**2)) @ vectors.T
        return jnp.where(is_at_tip[:, None], kept, np.eye(count))

    return Held(
        piece._replace(offset=jnp.where(is_at_tip[:, None], offsets, own)),
        jnp.where(is_at_tip, mean @ weights, weights),
        is_at_tip,
        jnp.where(jnp.any(is_at_tip), units, np.inf),
        lax.cond(jnp.any(is_at_tip), mixing, lambda: jnp.eye(count)),
    )


def _units(flat: Flat, family: Family, solution: Solution, weighted: Peaks) -> Array:
    """For each variable, the step that changes the weighted functions by the objective's size.

    A method's own units come from its cuts, which near a tip show nothing of the axis.
    """
    x, first = solution.x, 1 + jnp.abs(solution.x)

    def improve(_: int, old: tuple[Array, Array]) -> tuple[Array, Array]:
        moves = jnp.concatenate([jnp.diag(old[0]), -jnp.diag(old[0]), np.zeros((1, x.size))])
        points = jnp.clip(x + moves, flat.lower, flat.upper)
        values = jax.vmap(lambda x: peak_values(family, x, weighted))(points)
        change = jnp.sum((jnp.abs(values[:-1] - values[-1]) @ weighted.values).reshape(2, -1), 0)
        # The change grows as the first or the second power of the step. NaN ends the domain.
        factor = jnp.fmax((solution.size / change) ** (2 / 3), 1 / _MOST_FACTOR)
        return old[0] * jnp.minimum(factor, _MOST_FACTOR), change

    units, change = lax.fori_loop(0, _PASSES, improve, (first, first))
    return jnp.where(change > solution.size / _MOST_FACTOR, units, first)


def _size(mean: Array, rows: Array) -> Array:
    """The root mean square over each piece's contact."""
    return jnp.sqrt(mean @ jnp.sum(rows**2, axis=1))
