"""The Lagrangian of the constraints that bind, whose gradient is the optimality system."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._methods.solution import Solution
from .._model.flat import NO_INDEX, Family, Flat
from .._model.status import OBJECTIVE
from .._model.structure import Shape
from .._run import is_traced
from .peak import Motion, Piece, find_motion, height, moves

_BRANCH_DISTANCE = 1e-5
"""How far toward a cut's origin a curved function is evaluated, relative to the natural length."""


class Unknowns(NamedTuple):
    """`level` is the objective's value if cuts describe it, and idle if it is affine."""

    x: Array
    level: Array
    multipliers: Array


class ActiveSet(NamedTuple):
    """`binds` has an entry for each piece, then each equality row, then each bounded variable."""

    pieces: tuple[Piece, ...]
    motions: tuple[Motion | None, ...]
    at_upper: Array
    binds: Array


def find_active_set(flat: Flat, solution: Solution) -> tuple[ActiveSet, Unknowns]:
    pieces, motions, multipliers = [], [], []
    x = solution.x
    for family, (touches, origins) in zip(_families(flat, solution), solution.pieces, strict=True):
        weights, rows = lax.top_k(touches.multipliers, min(len(origins), 2 * x.size + 4))
        # Padding repeats the heaviest piece, where g is known to be well behaved.
        rows = jnp.where(weights > 0, rows, rows[0])
        offsets = origins[rows] - x
        if family.program.shape == Shape.CURVED:
            lengths = jnp.linalg.norm(offsets @ solution.whitening.T, axis=1, keepdims=True)
            offsets *= jnp.minimum(1.0, _BRANCH_DISTANCE * solution.scale / lengths)
        piece = Piece(touches.member[rows], touches.component[rows], touches.points[rows], offsets)
        motion = None
        if moves(family):
            motion = jax.vmap(lambda piece, family=family: find_motion(family, x, piece))(piece)
        pieces.append(piece)
        motions.append(motion)
        multipliers.append(weights)
    bounded = _bounded(flat)
    on_bounds = solution.bound_multipliers[bounded]
    binds = [weights > 0 for weights in multipliers]
    binds += [jnp.ones(len(solution.equality_multipliers), bool)]
    binds += [(on_bounds != 0) | (flat.lower[bounded] == flat.upper[bounded])]
    active = ActiveSet(tuple(pieces), tuple(motions), on_bounds > 0, jnp.concatenate(binds))
    stacked = jnp.concatenate([*multipliers, solution.equality_multipliers, on_bounds])
    return active, Unknowns(x, jnp.zeros(()), stacked)


def constraints(flat: Flat, active: ActiveSet, x: Array, level: Array) -> Array:
    """The rows that stay at their value as the data changes; 0 for those that do not bind."""
    rows, start = [], 0
    for family, piece, motion in zip(_families(flat, active), *active[:2], strict=True):
        # An idle family may sit where its derivatives are infinite, and must not pass them on.
        in_use = active.binds[start]
        family, at = _frozen_unless(in_use, (family, x))
        heights = jax.vmap(lambda p, m, f=family, at=at: height(f, at, p, m))(piece, motion)
        rows.append(heights - level if family.owners == (OBJECTIVE,) else heights)
        start += len(heights)
    bounded = _bounded(flat)
    limits = jnp.where(active.at_upper, flat.upper[bounded], flat.lower[bounded])
    rows += [flat.residual(x), x[bounded] - jnp.where(jnp.isfinite(limits), limits, 0.0)]
    return jnp.where(active.binds, jnp.concatenate(rows), 0.0)


def lagrangian(flat: Flat, active: ActiveSet, unknowns: Unknowns) -> Array:
    x, level, multipliers = unknowns
    objective = level if len(active.pieces) > len(flat.families) else flat.fun(x)
    return objective + multipliers @ constraints(flat, active, x, level)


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
