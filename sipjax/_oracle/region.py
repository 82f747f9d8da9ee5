"""Climb peaks on a set of several dimensions, in the set's own coordinates.

Projected Newton steps settle a smooth peak. Where they do not, the peak is on a kink or a cusp,
and the ellipsoid method takes over: it needs only the direction of a slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.flat import Family
from .._model.ladder import finite
from .._model.sets import Region
from .._run import staged, xp
from .evaluation import Peaks, nan_as_inf
from .terrain import Height, heights, local_models, terrain

_STEP_FRACTIONS = np.array([0.125, 0.25, 0.5, 1.0])
"""A step goes as far along these as g keeps rising."""
_LEAST_SHARE = 0.05
"""Of the gain that the slope predicts, which a step must reach (Armijo's rule)."""
_FIRST_RADIUS = 1 / 16
_GROWTH, _SHRINKAGE = 3, 32
"""The next trust radius is a multiple of the step, or after a failure a part of the last radius."""
_KINK_RADIUS = 1e-10
"""A function that no quadratic fits over this distance has a kink."""
_ROUNDS, _ROUNDS_PER_COORDINATE = 40, 2
"""A flat top takes about 20 Newton steps, and the faces of a box may be met one at a time."""
_ROUNDING = 4 * float(np.finfo(float).eps)
_MAX_RESTARTS = 8


class Climb(NamedTuple):
    s: Array
    value: Array
    radius: Array
    settled: Array
    rounds: Array


def climb_regions(
    family: Family, x: Array, starts: Peaks, cell: Array | float, tol: Array
) -> Peaks:
    """Climb from each start to within `tol` of its peak, which is about a `cell` away at most."""
    cell, regions = xp.asarray(cell, float), family.sets(starts.member)
    s = regions._locate(starts.points)
    value = xp.where(starts.values > -np.inf, heights(family, x, starts, s), -np.inf)
    radius = xp.full(len(s), xp.minimum(cell, _FIRST_RADIUS))

    def step(old: Climb) -> Climb:
        return _where(_goes_on(old), _step(family, x, starts, old, tol), old)

    first = Climb(s, value, radius, ~xp.isfinite(value), xp.zeros(len(s), np.int32))
    climbs = xp.while_loop(lambda climbs: xp.any(_goes_on(climbs)), step, first)
    climbs = xp.update_if(
        ~xp.all(climbs.settled),
        lambda: _climb_all_kinked(family, x, starts, climbs, cell, tol),
        climbs,
    )
    return starts._replace(points=regions._place(climbs.s), values=climbs.value)


def _where(flags: Array, new: Climb, old: Climb) -> Climb:
    return Climb._make(xp.where(flags, a.T, b.T).T for a, b in zip(new, old, strict=True))


def _goes_on(climb: Climb) -> Array:
    has_time = climb.rounds < _ROUNDS + _ROUNDS_PER_COORDINATE * climb.s.shape[-1]
    return ~climb.settled & has_time & (climb.radius > _KINK_RADIUS)


def _step(family: Family, x: Array, peaks: Peaks, old: Climb, tol: Array) -> Climb:
    """Of a trust-region method that never crosses a valley, even to higher ground.

    What lies beyond one may be above the climb's present height, and still below its own summit.
    """
    slope, axes, rates, sharpness, _ = local_models(family, x, peaks, old.s)
    (count, dimension), radius = old.s.shape, old.radius[:, None]
    speed = xp.linalg.norm(rates, axis=1, keepdims=True) + 1e-300
    moves = rates / xp.maximum(sharpness, speed / radius)
    # At a saddle only curvature shows the way up, along the first of the sorted axes.
    escape = xp.maximum(-sharpness[:, :1], 0.0) * radius
    is_escape = (escape > speed) & (np.arange(dimension) == 0)
    moves = xp.where(is_escape, xp.where(rates < 0, -radius, radius), moves)
    rays = finite(xp.matvec(axes, xp.stack([moves, radius * rates / speed])))
    steps = (_STEP_FRACTIONS[:, None, None] * rays[:, None]).reshape(-1, count, dimension)
    trials = family.sets(peaks.member)._project(old.s + steps)
    values = heights(family, x, peaks, trials)

    slack = tol + _ROUNDING * xp.abs(old.value)
    left = xp.sum(rates**2 / xp.maximum(sharpness, speed), axis=1) + (escape * radius)[:, 0]
    gains, linear = values - old.value, xp.sum((trials - old.s) * slope, axis=2)
    # Once the model promises nothing, a gain that its slope does not explain is another hill.
    is_fair = (gains >= _LEAST_SHARE * linear) & ((left > slack) | (gains <= linear))
    by_ray = gains.reshape(len(rays), -1, count)
    earlier = xp.concatenate([xp.zeros_like(by_ray[:, :1]), by_ray[:, :-1]], axis=1)
    falls = ~is_fair.reshape(by_ray.shape) | (by_ray <= earlier)
    gains = xp.where(xp.cumsum(falls, axis=1).reshape(gains.shape) == 0, gains, 0.0)
    settled = (left <= slack) & (xp.max(gains, axis=0) <= slack)
    # So near the top, values no longer tell points apart, but the Newton step still does.
    newton = len(_STEP_FRACTIONS) - 1
    is_polished = settled & (values[newton] >= old.value - slack)
    best = xp.argmax(xp.where(values == np.inf, np.inf, gains), axis=0)
    pick = xp.where(is_polished & (xp.max(values, axis=0) < np.inf), newton, best), np.arange(count)
    moved = is_polished | (gains[pick] > 0) | (values[pick] == np.inf)
    s = xp.where(moved[:, None], trials[pick], old.s)
    value = xp.where(moved, xp.maximum(values[pick], old.value), old.value)
    length = xp.linalg.norm(s - old.s, axis=1)
    radius = xp.clip(_GROWTH * length, old.radius / _SHRINKAGE, dimension**0.5)
    return Climb(s, value, radius, settled | ~xp.isfinite(value), old.rounds + 1)


@staged
def _climb_all_kinked(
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
    first = _Ellipsoid(start.s, shape, start.s, start.value, start.settled, jnp.int32(0))
    last = lax.while_loop(lambda e: ~e.done & (e.cuts < min(80 * d * d, 20_000)), cut, first)
    return last.s, last.value
