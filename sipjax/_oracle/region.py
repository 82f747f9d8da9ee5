"""Climb one peak on a set of several dimensions, in the set's own coordinates.

Projected Newton steps settle a smooth peak. Where they do not, the peak is on a kink or a cusp,
and the ellipsoid method takes over: it needs only the direction of a slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.sets import Region
from .evaluation import nan_as_inf

Height = Callable[[Array], Array]

_STEP_FRACTIONS = np.array([1.0, 0.25, 0.03])
_MAX_RESTARTS = 8


class LocalModel(NamedTuple):
    """A quadratic model along the free directions, which are the columns of `axes`."""

    slope: Array
    axes: Array
    rates: Array
    sharpness: Array


def local_model(height: Height, region: Region, s: Array) -> LocalModel:
    slope = jax.grad(height)(s)
    along_face = jax.grad(lambda step: height(region._slide(s, step, slope)))
    hessian = jax.jacfwd(along_face)(jnp.zeros_like(s))
    sharpness, axes = jnp.linalg.eigh(-jnp.where(jnp.isfinite(hessian), hessian, 0.0))
    return LocalModel(slope, axes, (region._face(s, slope) @ slope) @ axes, sharpness)


class Climb(NamedTuple):
    s: Array
    value: Array
    radius: Array
    settled: Array
    rounds: Array


def climb_smooth(
    height: Height, region: Region, start: Array, cell: Array, wanted: Array, tol: Array
) -> Climb:
    """Seek a local maximum near `start` to within `tol`. `cell` is the grid's width."""
    max_rounds = 10 + 3 * start.size

    def newton(old: Climb) -> Climb:
        model = local_model(height, region, old.s)
        speed = jnp.linalg.norm(model.rates) + 1e-300
        moves = model.rates / jnp.maximum(model.sharpness, speed / old.radius)
        uphill = old.radius * model.slope / (jnp.linalg.norm(model.slope) + 1e-300)
        steps = jnp.concatenate(
            [jnp.outer(_STEP_FRACTIONS, v) for v in (model.axes @ moves, uphill)]
        )
        trials = jax.vmap(region._project)(old.s + jnp.where(jnp.isfinite(steps), steps, 0.0))
        values = nan_as_inf(jax.vmap(height)(trials))
        gain = jnp.sum(model.rates**2 / jnp.maximum(model.sharpness, speed))
        # So near the top, values no longer tell points apart, but the Newton step still does.
        settled = (gain <= tol) & (values[0] >= old.value - tol)
        pick = jnp.where(settled, 0, jnp.argmax(values))
        moved = settled | (values[pick] > old.value)
        s, value = jnp.where(moved, trials[pick], old.s), jnp.maximum(values[pick], old.value)
        radius = jnp.where(moved, jnp.minimum(2 * old.radius, 1.0), old.radius / 100)
        return Climb(s, value, radius, settled | ~jnp.isfinite(value), old.rounds + 1)

    value = jnp.where(wanted, nan_as_inf(height(start)), -jnp.inf)
    first = Climb(start, value, cell, ~jnp.isfinite(value), jnp.int32(0))
    return lax.while_loop(
        lambda c: ~c.settled & (c.rounds < max_rounds) & (c.radius > 1e-6 * cell), newton, first
    )


def climb_kinked(height: Height, region: Region, start: Climb, cell: Array, tol: Array) -> Climb:
    """Go on from where `climb_smooth` did not settle."""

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
    first = _Ellipsoid(start.s, shape, start.s, start.value, start.settled, jnp.int32(0))
    last = lax.while_loop(lambda e: ~e.done & (e.cuts < min(80 * d * d, 20_000)), cut, first)
    return last.s, last.value
