"""Climb peaks on a set of several dimensions, in the set's own coordinates.

Projected Newton steps settle a smooth peak, and follow a ridge to one. Where they do not, the peak
is on a kink or a cusp, and the ellipsoid method takes over.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.ladder import finite
from .._run import xp
from .ellipsoid import climb_kinks
from .evaluation import Peaks
from .ridge import onto_crest, stride_along
from .terrain import Climb, heights, local_models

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
_CREEP, _LEAP = 4.0, 10.0
"""A step creeps if one along its ridge, of up to the second many radii, promises the first many
times its gain."""


def climb_regions(
    family: Family,
    x: Array,
    starts: Peaks,
    cell: Array | float,
    tol: Array,
    is_relieved: Callable[[Array], Array] | None = None,
) -> Peaks:
    """Climb from each start to within `tol` of its peak, which is mostly a `cell` away at most.

    A climb is dropped on its way once it `is_relieved` at its coordinates by another.
    """
    cell, regions = xp.asarray(cell, float), family.sets(starts.member)
    s = regions._locate(starts.points)
    value = xp.where(starts.values > -np.inf, heights(family, x, starts, s), -np.inf)
    radius = xp.full(len(s), xp.minimum(cell, _FIRST_RADIUS))

    def step(old: Climb) -> Climb:
        new = _where(_goes_on(old), _step(family, x, starts, old, tol), old)
        if is_relieved is None:
            return new
        is_gone = ~new.settled & is_relieved(new.s)
        value = xp.where(is_gone, -np.inf, new.value)
        return new._replace(value=value, settled=new.settled | is_gone)

    first = Climb(s, value, radius, ~xp.isfinite(value), xp.zeros(len(s), np.int32))
    climbs = xp.while_loop(lambda climbs: xp.any(_goes_on(climbs)), step, first)
    climbs = xp.update_if(
        ~xp.all(climbs.settled),
        lambda: climb_kinks(family, x, starts, climbs, cell, tol),
        climbs,
    )
    return starts._replace(points=regions._place(climbs.s), values=climbs.value)


def _where(flags: Array, new: Climb, old: Climb) -> Climb:
    return Climb._make(xp.where(flags, a.T, b.T).T for a, b in zip(new, old, strict=True))


def _goes_on(climb: Climb) -> Array:
    has_time = climb.rounds < _ROUNDS + _ROUNDS_PER_COORDINATE * climb.s.shape[-1]
    return ~climb.settled & has_time & (climb.radius > _KINK_RADIUS)


def _step(family: Family, x: Array, peaks: Peaks, old: Climb, tol: Array) -> Climb:
    """Of a trust-region method whose straight steps cross no valley, even to higher ground.

    What lies beyond one may be above the climb's present height, and still below its own summit.
    """
    slope, axes, rates, sharpness, _ = model = local_models(family, x, peaks, old.s)
    (count, dimension), radius = old.s.shape, old.radius[:, None]
    regions = family.sets(peaks.member)
    speed = xp.linalg.norm(rates, axis=1, keepdims=True) + 1e-300
    moves = rates / xp.maximum(sharpness, speed / radius)
    # At a saddle only curvature shows the way up, along the first of the sorted axes.
    escape = xp.maximum(-sharpness[:, :1], 0.0) * radius
    is_escape = (escape > speed) & (np.arange(dimension) == 0)
    moves = xp.where(is_escape, xp.where(rates < 0, -radius, radius), moves)
    rays = finite(xp.matvec(axes, xp.stack([moves, radius * rates / speed])))
    steps = (_STEP_FRACTIONS[:, None, None] * rays[:, None]).reshape(-1, count, dimension)
    trials = regions._project(old.s + steps)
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
    # On a face, the curvature of an entropy is huge, and says nothing of what lies inside.
    is_held = regions._face(old.s, slope) == regions._face(old.s, regions._outward(old.s))
    settled &= xp.all(is_held, axis=(1, 2)) | ((speed * radius)[:, 0] <= slack)
    # So near the top, values no longer tell points apart, but the Newton step still does.
    newton = len(_STEP_FRACTIONS) - 1
    is_polished = settled & (values[newton] >= old.value - slack)
    best = xp.argmax(xp.where(values == np.inf, np.inf, gains), axis=0)
    pick = xp.where(is_polished & (xp.max(values, axis=0) < np.inf), newton, best), np.arange(count)
    moved = is_polished | (gains[pick] > 0) | (values[pick] == np.inf)
    s = xp.where(moved[:, None], trials[pick], old.s)
    value = xp.where(moved, xp.maximum(values[pick], old.value), old.value)

    stride, is_across = stride_along(model, moves, xp.minimum(_LEAP * radius, _FIRST_RADIUS))
    creeps = _goes_on(old) & ~settled & xp.any(is_across, axis=1)
    creeps &= xp.sum(slope * stride, axis=1) > _CREEP * (value - old.value)

    def along_ridge() -> tuple[Array, Array]:
        far = onto_crest(family, x, peaks, old.s + stride, is_across & creeps[:, None], slack)
        height, least = heights(family, x, peaks, far), xp.sum(slope * (far - old.s), axis=1)
        is_better = creeps & (height > value) & (height - old.value >= _LEAST_SHARE * least)
        return xp.where(is_better[:, None], far, s), xp.where(is_better, height, value)

    s, value = xp.update_if(xp.any(creeps), along_ridge, (s, value))
    length = xp.linalg.norm(s - old.s, axis=1)
    radius = xp.clip(_GROWTH * length, old.radius / _SHRINKAGE, dimension**0.5)
    return Climb(s, value, radius, settled | ~xp.isfinite(value), old.rounds + 1)
