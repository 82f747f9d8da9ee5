"""Measure the rounding error of a tangent plane, by disturbing every operation that makes it.

This is La Porte and Vignes's perturbation method, with errors made large enough to be read.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.flat import Family
from .._model.ladder import MAGNIFICATION
from .._model.program import Traced
from .._model.structure import Shape
from .._run import staged, xp
from .disturbance import SAMPLE_AXIS, TABLE_SIZE, Disturbance
from .evaluation import Peaks

_DISTURBANCE = MAGNIFICATION * float(np.finfo(float).eps)

_SAMPLES = 4
"""Two terms may be disturbed alike by chance, but hardly this many times."""

_SAFETY = 2.0
"""A search favours the points at which rounding errs the most."""

_MOST_STRETCH = 0.1
"""An error that only stretches a plane changes no constraint, unless it might turn its sign."""

_NEARBY = 1e4
"""In roundings of x. An error that such a move explains leaves a true plane, of a point nearby.
Near the tip of a square it is far larger than the slope would suggest."""


def plane_errors(family: Family, origins: Any, lengths: Any, peaks: Peaks) -> Array:
    """For each peak, the errors of its slope over these `lengths`, and then that of its value.

    `origins` and `lengths` have one row, or one for each peak. The family must be measurable.
    """
    shape = len(peaks.values), origins.shape[-1]
    rows = (xp.broadcast_to(each, shape) for each in (origins, lengths))
    return _SAFETY * _errors(family, *rows, peaks)


def is_measurable(family: Family) -> bool:
    """Only the user's own inequalities are, and no rows that a method makes."""
    return _as_written(family.shared[0]) is not None


def _as_written(function: Any) -> Any:
    """The user's function. Lifting it or splitting its branches leaves its other terms alone."""
    if function is None or isinstance(function, Traced):
        return function
    is_added = getattr(function, "gives_excess", False)
    return None if is_added else _as_written(getattr(function, "function", None))


@staged
def _errors(family: Family, origins: Array, lengths: Array, peaks: Peaks) -> Array:
    """The samples are the exact one, the disturbed ones and their opposites, and those of x."""
    rng, moved = np.random.default_rng(0), _SAMPLES * (family.program.shape == Shape.CURVED)
    draws = _DISTURBANCE * rng.uniform(-1, 1, (_SAMPLES, TABLE_SIZE))
    tables = 1 + np.pad(np.concatenate([draws, -draws]), ((1, moved), (0, 0)))
    moves = _DISTURBANCE * rng.uniform(-1, 1, (moved, origins.shape[1]))

    def plane(table: Array, x: Array, lengths: Array, member: Array, *where: Array) -> Array:
        g, (component, t) = _as_written(family.function(member)), where

        def value(x: Array) -> Array:
            values = g.as_written(x[: g.program.inputs[0].size], t, apply=Disturbance(table))[0]
            values = values if g.damping is None else values * g.damping(t)
            return values[component % values.size]

        height, slope = jax.value_and_grad(value)(x)
        return jnp.append(slope * lengths, height)

    def planes_of(table: Array, factors: Array) -> Array:
        x = origins * factors if moved else origins
        return jax.vmap(functools.partial(plane, table))(x, lengths, *peaks[:3])

    # Without the barrier, each slice of the tables would be a constant of a compiled solve.
    samples = lax.optimization_barrier((tables, 1 + np.pad(moves, ((1 + 2 * _SAMPLES, 0), (0, 0)))))
    planes = jax.vmap(planes_of, axis_name=SAMPLE_AXIS)(*samples)
    exact, changes = planes[0], (planes[1:] - planes[0]) / MAGNIFICATION
    stretch = jnp.vecdot(changes, exact) / jnp.vecdot(exact, exact)
    changes -= jnp.where(jnp.abs(stretch) < _MOST_STRETCH, stretch, 0.0)[..., None] * exact
    first, opposite, of_x = jnp.split(jnp.abs(changes), [_SAMPLES, 2 * _SAMPLES])
    # A disturbance may cross a kink or leave a domain, but then its opposite does not.
    return jnp.maximum(_largest(jnp.fmin(first, opposite)) - _NEARBY * _largest(of_x), 0.0)


def _largest(samples: Array) -> Array:
    finite = jnp.where(samples < np.inf, samples, 0.0)
    return functools.reduce(jnp.maximum, finite, jnp.zeros(samples.shape[1:]))
