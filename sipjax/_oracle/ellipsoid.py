"""Climb a kink or a cusp by the ellipsoid method, which needs only the direction of a slope."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.flat import Family
from .._model.sets import Region
from .._run import staged
from .evaluation import Peaks, nan_as_inf
from .terrain import Climb, Height, inward, terrain

_MAX_RESTARTS = 8
_OFF_CENTER = 1e-3
"""Of the radius. The start may be a point with no slope, on which the first cut would fail."""


@staged
def climb_kinks(
    family: Family, x: Array, starts: Peaks, climbs: Climb, cell: Array, tol: Array
) -> Climb:
    return jax.vmap(lambda p, c: _climb_kinked(*terrain(family, x, p), c, cell, tol))(
        starts, climbs
    )


def _climb_kinked(height: Height, region: Region, start: Climb, cell: Array, tol: Array) -> Climb:
    """Go on from where Newton's steps did not settle."""

    def restart(old: Climb) -> Climb:
        s, value = _ellipsoid(height, region, old, tol)
        distance = jnp.linalg.norm(s - old.s)
        gained = value > old.value + tol
        # A slope can mislead near a cusp, so one fruitless run is followed by a tighter one.
        radius = jnp.where(gained, jnp.minimum(4 * distance, 4 * cell), old.radius / 100)
        settled = (~gained & (old.rounds > 0)) | ~jnp.isfinite(value)
        return Climb(s, value, radius, settled, old.rounds + 1)

    first = start._replace(radius=4 * cell, rounds=jnp.int32(0))
    return lax.while_loop(lambda c: ~c.settled & (c.rounds < _MAX_RESTARTS), restart, first)


class _Ellipsoid(NamedTuple):
    """The points center + shape @ z with |z| <= 1, and the best point seen."""

    center: Array
    shape: Array
    s: Array
    value: Array
    done: Array
    cuts: Array


def _ellipsoid(height: Height, region: Region, start: Climb, tol: Array) -> tuple[Array, Array]:
    d = max(region._dimension, 2)
    stretch, squeeze = d / np.sqrt(d * d - 1), 1 - np.sqrt((d - 1) / (d + 1))

    def cut(old: _Ellipsoid) -> _Ellipsoid:
        s = region._project(old.center)
        value, slope = jax.value_and_grad(height)(s)
        value = nan_as_inf(value)
        inside = jnp.linalg.norm(s - old.center) <= 1e-15
        keep_side = jnp.where(inside, slope, s - old.center) @ old.shape
        reach = jnp.linalg.norm(keep_side)
        done = ~(reach > jnp.where(inside, tol, 0.0)) | ~jnp.isfinite(reach + value)
        direction = jnp.where(done, 0.0, keep_side / reach)
        move = old.shape @ direction
        return _Ellipsoid(
            old.center + move / (d + 1),
            stretch * (old.shape - squeeze * jnp.outer(move, direction)),
            jnp.where(value > old.value, s, old.s),
            jnp.maximum(value, old.value),
            done | (jnp.linalg.norm(move) < 1e-17),
            old.cuts + 1,
        )

    middle = region._from_cube(jnp.full(region._dimension, 0.5))
    shape = start.radius * region._face(middle, jnp.zeros_like(middle))
    center = inward(region, start.s, _OFF_CENTER * start.radius)
    first = _Ellipsoid(center, shape, start.s, start.value, start.settled, jnp.int32(0))
    last = lax.while_loop(lambda e: ~e.done & (e.cuts < min(80 * d * d, 20_000)), cut, first)
    return last.s, last.value
