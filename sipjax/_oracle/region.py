"""Climb peaks on a set of several dimensions, in the set's own coordinates.

Projected Newton steps settle a smooth peak. Where they do not, the peak is on a kink or a cusp,
and the ellipsoid method takes over: it needs only the direction of a slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.flat import Family
from .._model.sets import Region
from .._run import staged, xp
from .._run.namespace import is_on_jax
from .evaluation import Peaks, in_one_block, nan_as_inf, value_at

Height = Callable[[Array], Array]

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
_BLOCK, _CHEAP = 64, 2_000
"""Tracing a Hessian is much of a first call. So where one reads no more entries than the second,
fewer points than the first are repeated up to that, and all callers share one trace."""


class LocalModel(NamedTuple):
    """A quadratic model along the free directions, which are the columns of `axes`."""

    slope: Array
    axes: Array
    rates: Array
    sharpness: Array


def local_models(family: Family, x: Array, peaks: Peaks, s: Array) -> LocalModel:
    """Of each peak's function at the coordinates `s`."""
    if is_on_jax() or len(s) > _BLOCK or s.shape[1] * family.program.cost > _CHEAP:
        return _local_models(family, x, peaks, s)
    return in_one_block(lambda *rows: _local_models(family, x, *rows), _BLOCK, peaks, s)


@staged
def _local_models(family: Family, x: Array, peaks: Peaks, s: Array) -> LocalModel:
    def model(peak: Peaks, s: Array) -> LocalModel:
        height, region = terrain(family, x, peak)
        slope = jax.grad(height)(s)
        along_face = jax.grad(lambda step: height(region._slide(s, step, slope)))
        hessian = jax.jacfwd(along_face)(jnp.zeros_like(s))
        sharpness, axes = jnp.linalg.eigh(-jnp.where(jnp.isfinite(hessian), hessian, 0.0))
        return LocalModel(slope, axes, (region._face(s, slope) @ slope) @ axes, sharpness)

    return jax.vmap(model)(peaks, s)


@staged
def locate(family: Family, members: Array, points: Array) -> Array:
    """Each point's coordinates in its member's set."""
    return jax.vmap(lambda member, t: family.member(member)[1]._locate(t))(members, points)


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
    cell = xp.asarray(cell, float)

    def step(old: Climb) -> Climb:
        return _step_all(family, x, starts, old, local_models(family, x, starts, old.s), tol)

    # Inside `vmap`, JAX would trace the loop's body three times.
    first = _set_out(family, x, starts, cell)
    climbs = xp.while_loop(lambda climbs: xp.any(_goes_on(climbs)), step, first)
    climbs = xp.update_if(
        ~xp.all(climbs.settled),
        lambda: _climb_all_kinked(family, x, starts, climbs, cell, tol),
        climbs,
    )
    return starts._replace(points=family.sets(starts.member)._place(climbs.s), values=climbs.value)


def terrain(family: Family, x: Array, peak: Peaks) -> tuple[Height, Region]:
    """One peak's function in its set's coordinates, and that set."""
    region = family.member(peak.member)[1]
    return lambda s: value_at(family, x, peak.member, peak.component, region._place(s)), region


@staged
def _set_out(family: Family, x: Array, starts: Peaks, cell: Array) -> Climb:
    def set_out(start: Peaks) -> Climb:
        height, region = terrain(family, x, start)
        s, radius = region._locate(start.points), jnp.minimum(cell, _FIRST_RADIUS)
        value = jnp.where(start.values > -np.inf, nan_as_inf(height(s)), -jnp.inf)
        return Climb(s, value, radius, ~jnp.isfinite(value), jnp.int32(0))

    return jax.vmap(set_out)(starts)


def _goes_on(climb: Climb) -> Array:
    has_time = climb.rounds < _ROUNDS + _ROUNDS_PER_COORDINATE * climb.s.shape[-1]
    return ~climb.settled & has_time & (climb.radius > _KINK_RADIUS)


@staged
def _step_all(
    family: Family, x: Array, starts: Peaks, climbs: Climb, models: LocalModel, tol: Array
) -> Climb:
    def step(start: Peaks, old: Climb, model: LocalModel) -> Climb:
        return xp.select(_goes_on(old), _step(*terrain(family, x, start), old, model, tol), old)

    return jax.vmap(step)(starts, climbs, models)


@staged
def _climb_all_kinked(
    family: Family, x: Array, starts: Peaks, climbs: Climb, cell: Array, tol: Array
) -> Climb:
    return jax.vmap(lambda p, c: _climb_kinked(*terrain(family, x, p), c, cell, tol))(
        starts, climbs
    )


def _step(height: Height, region: Region, old: Climb, model: LocalModel, tol: Array) -> Climb:
    """Of a trust-region method that never crosses a valley, even to higher ground.

    What lies beyond one may be above the climb's present height, and still below its own summit.
    """
    speed = jnp.linalg.norm(model.rates) + 1e-300
    moves = model.rates / jnp.maximum(model.sharpness, speed / old.radius)
    # At a saddle only curvature shows the way up, along the first of the sorted axes.
    escape = jnp.maximum(-model.sharpness[0], 0.0) * old.radius
    is_escape = (escape > speed) & (np.arange(moves.size) == 0)
    moves = jnp.where(is_escape, jnp.where(model.rates < 0, -old.radius, old.radius), moves)
    rays = jnp.stack([moves, old.radius * model.rates / speed]) @ model.axes.T
    steps = _STEP_FRACTIONS[:, None] * jnp.where(jnp.isfinite(rays), rays, 0.0)[:, None]
    trials = jax.vmap(region._project)(old.s + steps.reshape(-1, moves.size))
    values = nan_as_inf(jax.vmap(height)(trials))

    slack = tol + _ROUNDING * jnp.abs(old.value)
    left = jnp.sum(model.rates**2 / jnp.maximum(model.sharpness, speed)) + escape * old.radius
    gains, linear = values - old.value, (trials - old.s) @ model.slope
    # Once the model promises nothing, a gain that its slope does not explain is another hill.
    is_fair = (gains >= _LEAST_SHARE * linear) & ((left > slack) | (gains <= linear))
    earlier = jnp.pad(gains.reshape(2, -1)[:, :-1], [(0, 0), (1, 0)])
    falls = ~is_fair.reshape(2, -1) | (gains.reshape(2, -1) <= earlier)
    gains = jnp.where(jnp.cumsum(falls, axis=1).ravel() == 0, gains, 0.0)
    settled = (left <= slack) & (jnp.max(gains) <= slack)
    # So near the top, values no longer tell points apart, but the Newton step still does.
    newton = len(_STEP_FRACTIONS) - 1
    is_polished = settled & (values[newton] >= old.value - slack)
    pick = jnp.where(is_polished, newton, jnp.argmax(gains))
    pick = jnp.where(jnp.max(values) == np.inf, jnp.argmax(values), pick)
    moved = is_polished | (gains[pick] > 0) | (values[pick] == np.inf)
    s = jnp.where(moved, trials[pick], old.s)
    value = jnp.where(moved, jnp.maximum(values[pick], old.value), old.value)
    radius = jnp.clip(_GROWTH * jnp.linalg.norm(s - old.s), old.radius / _SHRINKAGE, s.size**0.5)
    return Climb(s, value, radius, settled | ~jnp.isfinite(value), old.rounds + 1)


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
