"""The Lagrangian of the constraints that bind, whose gradient is the optimality system."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._methods.solution import Pieces, Solution
from .._model.flat import NO_INDEX, Family, Flat
from .._model.sets import Region
from .._model.status import OBJECTIVE
from .._model.structure import Shape
from .._run import is_traced
from .peak import Motion, Piece, find_motion, height, moves
from .tip import Held, around_tips

_LEAST_PULL = 1e-6
"""Rows that pull less along some direction would magnify the error in x into their multipliers."""

_REST = 1e-2
"""Slopes count as cancelled if less than this share of their weighted lengths is left."""


class Unknowns(NamedTuple):
    """`level` is the objective's value if cuts describe it, and idle if it is affine."""

    x: Array
    level: Array
    multipliers: Array


class ActiveSet(NamedTuple):
    """`binds` has an entry for each piece, then each equality row, then each bounded variable.

    The columns of `basis` are well-scaled steps in x.
    """

    pieces: tuple[Held, ...]
    motions: tuple[Motion | None, ...]
    at_upper: Array
    binds: Array
    basis: Array


def find_active_set(flat: Flat, solution: Solution) -> tuple[ActiveSet, Unknowns]:
    x, families = solution.x, _families(flat, solution)
    held = [_hold(flat, *pair, solution) for pair in zip(families, solution.pieces, strict=True)]
    motions = tuple(
        jax.vmap(functools.partial(find_motion, family, x))(own.piece) if moves(family) else None
        for family, own in zip(families, held, strict=True)
    )
    bounded = _bounded(flat)
    on_bounds = solution.bound_multipliers[bounded]
    binds = [own.weights > 0 for own in held]
    binds += [jnp.ones(len(solution.equality_multipliers), bool)]
    binds += [(on_bounds != 0) | (flat.lower[bounded] == flat.upper[bounded])]
    # A tip's huge curvature hides all other from the whitening.
    units = functools.reduce(jnp.minimum, (own.units for own in held), jnp.full(x.size, np.inf))
    has_tip = jnp.any(units < np.inf)
    units = jnp.where(has_tip, units, 1 / jnp.linalg.norm(solution.whitening, axis=0))
    basis = jnp.where(has_tip, jnp.diag(units), _basis(solution.whitening))
    active = ActiveSet(tuple(held), motions, on_bounds > 0, jnp.concatenate(binds), basis)
    multipliers = [*(own.weights for own in held), solution.equality_multipliers, 0 * on_bounds]
    unknowns = Unknowns(x, jnp.zeros(()), jnp.concatenate(multipliers))
    return active, _balanced(flat, active, units, unknowns)


def _hold(flat: Flat, family: Family, cuts: Pieces, solution: Solution) -> Held:
    (touches, origins), x = cuts, solution.x
    weights, rows = lax.top_k(touches.multipliers, min(len(origins), 2 * x.size + 4))
    # Padding repeats the pieces that bind, where g is known to be well behaved.
    rows = rows[np.arange(len(rows)) % jnp.maximum(jnp.sum(weights > 0), 1)]
    offsets = origins[rows] - x
    piece = Piece(touches.member[rows], touches.component[rows], touches.points[rows], offsets)
    if family.program.shape != Shape.CURVED:
        return Held(piece, weights, jnp.zeros(len(weights), bool))
    return around_tips(flat, family, solution, piece, weights)


def _basis(whitening: Array) -> Array:
    lengths = jnp.linalg.norm(whitening, axis=0)
    left, singular, right = jnp.linalg.svd(whitening / lengths, full_matrices=False)
    return (right.T / singular) @ left.T / lengths[:, None]


def _balanced(flat: Flat, active: ActiveSet, units: Array, old: Unknowns) -> Unknowns:
    """With the least change in the multipliers that makes the pieces' slopes cancel.

    The method's own leave the slope that curvature took up, which at a tip is as large as any.
    If the result is no set of multipliers, as when a kink lacks a piece, only samples are changed.
    """

    def rows(z: Array) -> Array:
        x, level = old.x + units * z[:-1], old.level + z[-1]
        return jnp.append(constraints(flat, active, x, level), _objective(flat, active, x, level))

    slopes = jax.jacfwd(rows)(jnp.zeros(len(units) + 1))
    left = jnp.append(old.multipliers, 1.0) @ slopes
    norms = jnp.linalg.norm(slopes[:-1], axis=1)
    is_sample = jnp.concatenate([own.is_at_tip for own in active.pieces])
    pieces = len(is_sample)

    def changed(may_change: Array) -> Array:
        scales = jnp.where(may_change & (norms > 0), 1 / norms, 0.0)
        change = left @ jnp.linalg.pinv(scales[:, None] * slopes[:-1], rtol=_LEAST_PULL)
        return old.multipliers - scales * change

    masks = jnp.stack([np.ones(len(norms), bool), jnp.pad(is_sample, (0, len(norms) - pieces))])
    every, sampled = jax.vmap(changed)(masks)
    rest = jnp.linalg.norm(jnp.append(every, 1.0) @ slopes)
    # Samples need not enclose the slope, and nor need the points of a region where g is level in t.
    on_region = [isinstance(family.example_set, Region) for family in _families(flat, active)]
    is_free = is_sample | np.repeat(on_region, [len(own.weights) for own in active.pieces])
    is_valid = jnp.all(is_free | (every[:pieces] >= 0))
    is_valid &= rest <= _REST * jnp.abs(old.multipliers) @ norms
    return old._replace(multipliers=jnp.where(is_valid, every, sampled))


def constraints(flat: Flat, active: ActiveSet, x: Array, level: Array) -> Array:
    """The rows that stay at their value as the data changes; 0 for those that do not bind."""
    rows: list[Array] = []
    start, (x, off_bounds) = 0, _pinned(flat, active, x)
    for family, held, motion in zip(_families(flat, active), *active[:2], strict=True):
        # An idle family may sit where its derivatives are infinite, and must not pass them on.
        in_use = active.binds[start]
        family, at = _frozen_unless(in_use, (family, x))
        heights = jax.vmap(lambda p, m, f=family, at=at: height(f, at, p, m))(held.piece, motion)
        heights = heights if held.mixing is None else held.mixing @ heights
        rows.append(heights if len(rows) < len(flat.families) else heights - level)
        start += len(heights)
    return jnp.where(active.binds, jnp.concatenate([*rows, flat.residual(x), off_bounds]), 0.0)


def _pinned(flat: Flat, active: ActiveSet, x: Array) -> tuple[Array, Array]:
    """x as the functions see it, and how far each bounded variable is off its bound.

    One that a bound holds follows that, so the bound needs no multiplier. If the other rows saw the
    variable itself, a huge unit could make them pass for copies of the bound's.
    """
    if not len(bounded := _bounded(flat)):
        return x, x[:0]
    limits = jnp.where(active.at_upper, flat.upper[bounded], flat.lower[bounded])
    limits = jnp.where(jnp.isfinite(limits), limits, 0.0)
    own, is_held = x[bounded], active.binds[-len(bounded) :]
    held = lax.stop_gradient(own) + (limits - lax.stop_gradient(limits))
    return jnp.asarray(x).at[bounded].set(jnp.where(is_held, held, own)), own - limits


def lagrangian(flat: Flat, active: ActiveSet, unknowns: Unknowns) -> Array:
    x, level, multipliers = unknowns
    return _objective(flat, active, x, level) + multipliers @ constraints(flat, active, x, level)


def _objective(flat: Flat, active: ActiveSet, x: Array, level: Array) -> Array:
    is_cut = len(active.pieces) > len(flat.families)
    return level if is_cut else flat.fun(_pinned(flat, active, x)[0])


def _families(flat: Flat, holder: Solution | ActiveSet) -> list[Family]:
    objective = Family.of([(flat.objective, NO_INDEX)], (OBJECTIVE,))
    return [*flat.families, objective][: len(holder.pieces)]


def _bounded(flat: Flat) -> np.ndarray:
    return np.union1d(flat.outline.bounded_below, flat.outline.bounded_above).astype(int)


def _frozen_unless(flag: Array, tree: tuple[Family, Array]) -> tuple[Family, Array]:
    def freeze(leaf: Array) -> Array:
        is_traced_float = is_traced(leaf) and leaf.dtype == jnp.float64
        return jnp.where(flag, leaf, lax.stop_gradient(leaf)) if is_traced_float else leaf

    return jax.tree.map(freeze, tree)
