"""Where to evaluate a curved function so that it is the smooth piece that a cut was made on."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._methods.solution import Solution

_BRANCH_DISTANCE = 1e-5
"""How far toward a cut's origin a curved function is evaluated, relative to the natural length."""

_JUMP, _LEAST_JUMP = 3.0, 1e-6
"""A slope has jumped if it changed by this many times what the curvature at either end explains,
and by this share of itself, which rounding does not reach."""

_MISFIT = 0.3
"""Two slopes of one smooth piece differ, at x, by less than this share of the turn on the way."""

_VIEWS = 6
"""Slopes are compared along so many random directions, since all pairs would fill the memory."""


def toward_origins(solution: Solution, offsets: Array) -> Array:
    """A short way along each offset from x to a cut's origin."""
    lengths = jnp.linalg.norm(offsets @ solution.whitening.T, axis=1, keepdims=True)
    return offsets * jnp.minimum(1.0, _BRANCH_DISTANCE * solution.scale / lengths)


def on_own_pieces(
    offsets: Array, slopes_and_turns: Array, is_same: Array, is_tight: Array
) -> Array:
    """`offsets` has the short ways, then the whole ones. `is_same` says which share a contact.

    Each has its slope, and the turn that the curvature there gives along it. An origin may lie as
    near a kink as x does, and then the short way can end on the wrong side. A cut that is not
    tight at x has a trace of weight alone, and its piece does not meet there.
    """
    (near, near_turn), (far, far_turn) = slopes_and_turns
    short, whole = jnp.max(jnp.abs(offsets), axis=2)
    turn = jnp.maximum(_length(near_turn) * whole / short, _length(far_turn))
    has_jumped = _length(far - near) > _JUMP * turn + _LEAST_JUMP * _length(near)
    has_jumped = (has_jumped & is_tight)[:, None]
    chosen = jnp.where(has_jumped, slopes_and_turns[1], slopes_and_turns[0])
    return _merged(jnp.where(has_jumped, offsets[1], offsets[0]), chosen, is_same)


def _merged(offsets: Array, slopes_and_turns: Array, is_same: Array) -> Array:
    """Put all cuts of one smooth piece at the nearest, or they would pass for a kink."""
    views = np.random.default_rng(0).normal(size=(offsets.shape[1], _VIEWS))
    slopes, turns = slopes_and_turns @ views
    misfits = _length((slopes - turns)[:, None] - (slopes - turns))
    is_copy = is_same & (misfits < _MISFIT * _length(turns)[:, None])
    nearest = jnp.argmin(jnp.where(is_copy, _length(turns), np.inf), axis=1)
    return jnp.where(jnp.any(is_copy, axis=1, keepdims=True), offsets[nearest], offsets)


def _length(rows: Array) -> Array:
    return jnp.linalg.norm(rows, axis=-1)
