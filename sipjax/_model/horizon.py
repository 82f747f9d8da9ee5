"""Make an unbounded interval one that a grid can cover, from the scales on which g changes.

The grid ends at a horizon, past which g has settled or floats fail. Where g grows or decays like a
power of t, it is divided by that power, so that infinity is a point like any other. Neither is
trusted: `_oracle.confirm` looks past the horizon at the answer.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._run import is_traced, running, staged
from .._run.jaxprs import is_staging
from .inputs import Floats
from .ladder import RUNGS_PER_BLOCK, finite, ladder, last_of
from .program import Damping, Traced
from .sets import Interval, Unbounded

_FARTHEST = 1e50
_STEEPEST = 64
"""Growth by a higher power than this is exponential, and leaves nothing to find beyond."""
_FAINTEST = 1e-250
_SETTLED, _NEGLIGIBLE = 1e-11, 1e-20
"""g has settled within this share of its limit, or that share of its largest value."""
_LEEWAY = 1e6
"""Powers of t have no scale of their own, so at the answer they may settle this much later."""
_FIRST_CHANGE = 1e-4
"""The grid is even until g has changed by this share, and logarithmic from there."""
_NEAR_PROBE, _FAR_PROBE = 0.1, 1e6
"""Terms of g may vanish at x0, so it is sampled at these relative distances from there."""


def fit_horizon(
    function: Traced, interval: Interval, x0: Floats, lower: Floats, upper: Floats
) -> tuple[Traced, Unbounded]:
    given = function, interval, x0, lower, upper
    known = lax.stop_gradient(given) if is_traced(given) else given
    if is_traced(known) or is_staging():
        *lengths, damping = _fit(*known)
    else:
        with running(False):
            *lengths, damping = _fit(*known)
    return dataclasses.replace(function, damping=damping), Unbounded(interval, *lengths)


@staged
def _fit(
    function: Traced, interval: Interval, x0: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array, Damping]:
    """Results for the two directions have the one toward -inf first."""
    rng = np.random.default_rng(0)
    way = rng.uniform(0.5, 1, x0.size) * rng.choice([-1, 1], x0.size)
    x0 = jnp.clip(x0, lower, upper)
    way = jnp.where((x0 == lower) | ((way > 0) & (x0 < upper)), 1, -1) * np.abs(way)
    way *= jnp.where(x0 == 0, 1.0, jnp.abs(x0))
    near, far = (
        x0 + jnp.clip(share * way, (lower - x0) / 2, (upper - x0) / 2)
        for share in (_NEAR_PROBE, _FAR_PROBE)
    )
    start, is_open = interval._anchor, np.array(interval._is_open)
    directions = np.array([-1.0, 1.0])[is_open]
    sides = jax.vmap(lambda way: _fit_side(function, near, far, start, way))(jnp.array(directions))
    unit, horizons, knees, powers = (field[np.array([0, -1])] for field in sides)
    knee = jnp.max(jnp.where(powers > 0, knees, 0.0))
    return jnp.min(unit), jnp.where(is_open, horizons, 0.0), knee, Damping(start, knees, powers)


def _fit_side(function: Traced, x: Array, far: Array, start: Array, direction: Array) -> Any:
    rungs = ladder(function, x, start, direction)
    ends, blocks = rungs.distances[:, -1], np.arange(len(rungs.distances))
    values, scale = finite(rungs.values), jnp.maximum(jnp.abs(start), 1.0)

    # The envelope of each entry in logarithms, and the last block that is of use.
    log_sizes = jnp.log(jnp.maximum(jnp.max(jnp.abs(values), axis=1), _FAINTEST))
    places = RUNGS_PER_BLOCK * blocks[:, None] + jnp.argmax(jnp.abs(values), axis=1)
    log_places = jnp.log(rungs.distances).ravel()[places]
    earlier = np.maximum(blocks - 2, 0)
    rates = (log_sizes - log_sizes[earlier]) / jnp.maximum(log_places - log_places[earlier], 1e-3)
    is_usable = rungs.is_sound & (ends <= _FARTHEST * scale) & jnp.all(rates <= _STEEPEST, axis=1)
    last = last_of(is_usable)
    is_within = (blocks <= last)[:, None]

    # The power that each entry ends with, and the knee from which it follows that power.
    halves = jnp.round(2 * rates[last]) / 2
    powers = jnp.where((jnp.abs(rates[last] - halves) < 0.02) | (halves == 0), halves, rates[last])
    has_power = (log_sizes[last] > np.log(_FAINTEST)) & (powers >= -_STEEPEST)
    powers = jnp.where(has_power, powers, 0.0)
    misfit = log_sizes - log_sizes[last] - powers * (log_places - log_places[last])
    departs = is_within & (jnp.abs(misfit) > np.log(2))
    knees = jnp.where(jnp.any(departs, axis=0), ends[last_of(departs)], scale)

    weights = (1 + (rungs.distances[..., None] / knees) ** 2) ** (-powers / 2)
    others = jax.vmap(lambda t: function.as_written(far, t)[0])(rungs.points.ravel())
    both = jnp.concatenate([values * weights, others.reshape(values.shape) * weights], axis=-1)
    both = finite(jnp.where(is_within[..., None], both, 0.0))
    limits = both[last, -1]
    still = _SETTLED * jnp.abs(limits) + _NEGLIGIBLE * jnp.max(jnp.abs(both), axis=(0, 1))
    changes = jnp.any(jnp.abs(both - limits) > still, axis=(1, 2))
    changes |= ~jnp.all(jnp.isfinite(rungs.values), axis=(1, 2))
    changes &= blocks <= last
    horizon = jnp.where(jnp.any(changes), ends[jnp.minimum(last_of(changes) + 1, last)], scale)
    horizon = jnp.where(jnp.any(powers > 0), jnp.minimum(_LEEWAY * horizon, ends[last]), horizon)

    change = jnp.where(is_within, jnp.max(jnp.abs(values - values[0, 0]), axis=1), 0.0)
    visible = _FIRST_CHANGE * jnp.minimum(jnp.abs(values[0, 0]), jnp.max(change, axis=0))
    unit = jnp.min(jnp.where(change > visible, rungs.distances[:, :1], horizon))
    return unit, horizon, knees, powers
