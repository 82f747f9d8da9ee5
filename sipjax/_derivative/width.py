"""The scale on which a peak should be sampled, which may be far below that of its set.

Near a peak, g falls like a power of the distance: the second for a smooth one, the first at a
kink, less at a cusp. The peak's width is the distance at which that stops being so.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.sets import Box, Interval, Region, Unbounded

NEAR, FAR = 1e-7, 1e-4
"""In widths. Slopes that differ as much across the near distance as the far one mark a kink."""

_SHARES = 4.0 ** np.arange(-44, 1)
"""Of the set's size. The least is a rounding error of a peak 1e-11 as wide."""
_BEND = 0.3
"""How far the logarithm of g's fall may bend from one share to the next, under a power law."""
_CLEARANCE = 64
"""Within this multiple of the error in the peak's place, no power law shows."""
_RESOLUTION = _CLEARANCE * np.finfo(float).eps
"""Below this, the coordinates of a Ball or a Simplex round too much to show where a step went."""
_VISIBLE = 1e-12
"""A fall of g that is a smaller share of its terms may be rounding."""


def find_zoom(g: Callable[[Array], Array], region: Region, t: Array, size: Array) -> Array:
    """The width of the peak at t along each axis, as a share of the set's.

    `size` is that of the terms of g. A Ball or a Simplex has one width for all axes.
    """
    is_box = isinstance(region, Box | Interval)
    steps = np.array([-1.0, 1.0])[:, None, None, None] * _SHARES[:, None, None] * np.eye(t.size)
    points, is_inside = jax.vmap(_mover(region, t))(steps.reshape(-1, t.size))
    values, slopes = jax.vmap(jax.value_and_grad(g))(points)
    shape, shares = steps.shape[:3], _SHARES[:, None]
    ways = (points - t).reshape(*shape, -1)
    falls = -jnp.sum(slopes.reshape(ways.shape) * ways, axis=-1)
    drops = jnp.abs(values - g(t)).reshape(shape)
    counts = is_inside.reshape(shape) & jnp.any(ways != 0, axis=-1)

    def first(flags: Array, otherwise: float) -> Array:
        least = jnp.min(jnp.where(flags, shares, np.inf), axis=0)
        return jnp.where(least < np.inf, least, otherwise)

    # The search left t this far from the true peak, where g begins to fall on both sides.
    # Any set but a box rounds each point off its face, where the slope may be steep.
    steepness = jnp.linalg.norm(slopes.reshape(ways.shape), axis=-1)
    noise = 0.0 if is_box else _RESOLUTION * steepness * jnp.linalg.norm(t)
    is_bracket = jnp.all((falls > noise) | ~counts, axis=0) & jnp.any(counts, axis=0)
    error = first(is_bracket, _SHARES[0])
    bends = jnp.log(falls[:, 2:] / falls[:, 1:-1] * (falls[:, :-2] / falls[:, 1:-1]))
    breaks = counts[:, 2:] & (drops[:, 2:] > _VISIBLE * size) & ~(jnp.abs(bends) < _BEND)
    breaks = jnp.pad(jnp.any(breaks, axis=0), [(1, 1), (0, 0)]) & (shares >= _CLEARANCE * error)
    width = first(breaks, 1.0)
    # A pure power has no width, but its samples should lie no lower than g is large.
    zoom = jnp.minimum(width, first(jnp.any(counts & (drops > size), axis=0), 1.0))
    # The near samples must reach across a kink, while the far ones stay on the peak.
    zoom = jnp.clip(jnp.minimum(2 * error / NEAR, 0.1 * width / FAR), zoom, 1.0)
    return zoom if is_box else jnp.min(zoom, keepdims=True)


def zoomed(region: Region, t: Array, zoom: Array) -> tuple[Region, Array | float]:
    """The part of a set to sample, and the peak's width in the coordinates of that part.

    A Box or an Interval is cut down, since its own coordinates would round a narrow peak away.
    """
    if not isinstance(region, Box | Interval):
        return region, zoom
    reach = zoom.reshape(t.shape) * jax.lax.stop_gradient(_spans(region, t))
    lo = jnp.where(region.lo >= t - reach, region.lo, t - reach)
    hi = jnp.where(region.hi <= t + reach, region.hi, t + reach)
    return (Box if t.ndim else Interval)(lo, hi), 1.0


def _spans(region: Box | Interval, t: Array) -> Array:
    return region._extent(t) if isinstance(region, Unbounded) else region.hi - region.lo


def _mover(region: Region, t: Array) -> Callable[[Array], tuple[Array, Array]]:
    """From a step, in shares of the set's size, to a point and whether it was in the set."""
    if isinstance(region, Box | Interval):

        def along_axes(step: Array) -> tuple[Array, Array]:
            moved = t + step.reshape(t.shape) * _spans(region, t)
            inside = jnp.clip(moved, region.lo, region.hi)
            return inside, jnp.all(inside == moved)

        return along_axes
    center = region._locate(t)
    outward = region._outward(center)

    def along_face(step: Array) -> tuple[Array, Array]:
        """A way that leaves the face, or bends at another, would show a width that g has not."""
        moved = region._slide(center, step, outward)
        inside = region._project(moved)
        is_resolved = jnp.max(jnp.abs(region._face(center, outward) @ step)) > _RESOLUTION
        return region._place(inside), is_resolved & (jnp.max(jnp.abs(inside - moved)) < _RESOLUTION)

    return along_face
