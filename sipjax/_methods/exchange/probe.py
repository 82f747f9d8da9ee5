"""Everything that the method learns about one trial point."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.sets import Interval
from ..._model.status import Reason
from ..._oracle import Peaks, search
from ..._oracle.region import local_model
from ..._oracle.search import repeated, value_at
from .cuts import EMPTY, EPS, HUGE, Cuts, Site, is_sound, join, make_cuts, tangents
from .plan import Part, Plan

_SPANS = np.array([1e-3, 3e-5, 1e-6])


class Bends(NamedTuple):
    """As x changes a smooth peak moves, which curves its height by g_xt (-g_tt)^-1 g_tx.

    For peak k that matrix is `factors[k].T @ factors[k]`. The peak stays where its curvature was
    measured for as long as `abs(factors @ step) <= spans`.
    """

    factors: Array
    spans: Array


class Point(NamedTuple):
    """`is_verified` says that the fine grids were searched at this `x`."""

    x: Array
    fun: Array
    is_verified: Array
    bends: Bends


class Probe(NamedTuple):
    """`cuts` has a cut at each peak. `fault` is RUNNING, or what is not finite at `culprit`."""

    point: Point
    cuts: Cuts
    fault: Array
    culprit: Site


def probe(
    plan: Plan, x: Array, fine: Array, tols: Array, noises: Array, seeds: Sequence[Peaks | None]
) -> Probe:
    """`tols`, `noises` and `seeds` have an entry for each part."""
    groups, bends, rough = [], [], jnp.where(fine, 1e-10, 1e-5)
    for part, tol, noise, seed in zip(plan.parts, tols, noises, seeds, strict=True):
        peaks = search(
            part.family,
            x,
            part.grid,
            fine=fine,
            tol=tol,
            relative_tol=rough,
            noise=noise,
            seeds=seed,
        )
        if isinstance(part.family.example_set, Interval):
            slopes, bend = _on_interval(part, x, peaks)
        else:
            slopes, bend = tangents(part, x, peaks)[1], _on_region(part, x, peaks)
        groups.append(make_cuts(plan, part, x, peaks, slopes))
        missing = (0, plan.width - part.freedom)
        factors = jnp.where(jnp.abs(bend.factors) < 1e50, bend.factors, 0.0)
        bends.append(
            Bends(
                jnp.pad(factors, [(0, 0), missing, (0, 0)]), jnp.pad(bend.spans, [(0, 0), missing])
            )
        )
    cuts, fun = join(*groups), plan.flat.fun(x)
    point = Point(x, fun, fine, jax.tree.map(lambda *parts: jnp.concatenate(parts), *bends))

    # A constraint that holds can do without its cut, so there a missing slope is no fault.
    sound = is_sound(cuts)
    needed = (cuts.value > 0) | ~plan.constraint_slots
    severity = jnp.where(cuts.value > HUGE, 2, jnp.where(needed & ~sound, 1, 0))
    worst = jnp.argmax(severity)
    fault = jnp.array([Reason.RUNNING, Reason.NONFINITE_SLOPE, Reason.NONFINITE_VALUE], float)
    culprit = Site(jnp.where(severity[worst] > 0, cuts.tag[worst], EMPTY), cuts.point[worst])
    level = jnp.where(jnp.abs(fun) < HUGE, severity[worst], 2)
    return Probe(point, cuts.only(sound), fault[level], culprit)


def _on_interval(part: Part, x: Array, peaks: Peaks) -> tuple[Array, Bends]:
    """Differences in t cost no more than derivatives, and make nothing of a kink or an end."""

    def stencil(member: Array, t: Array) -> Array:
        interval = part.family.member(member)[1]
        below, above = t - interval.lo, interval.hi - t
        spacing = jnp.minimum(
            jnp.sqrt(below * above) / (10 * part.grid.coarse), jnp.minimum(below, above)
        )
        return jnp.clip(t + np.array([-1.0, 0.0, 1.0, 0.5]) * spacing, interval.lo, interval.hi)

    points = jax.vmap(stencil, out_axes=1)(peaks.member, peaks.points)
    values, slopes = tangents(part, x, repeated(peaks, points))
    values, slopes = values.reshape(points.shape), slopes.reshape(*points.shape, x.size)
    drop = 2 * values[1] - values[0] - values[2]
    noise = 8 * EPS * (jnp.abs(slopes[1]) @ jnp.abs(x) + jnp.abs(values[1]))
    # Halfway out, a parabola has fallen by a quarter and a kink by half.
    misfit = jnp.abs(values[2] - values[0]) + 2 * jnp.abs(3 * values[1] + values[2] - 4 * values[3])
    is_smooth = (misfit < 0.3 * drop) & (drop > noise)
    weight = jnp.where(is_smooth, 0.5 / jnp.sqrt(drop), 0.0)
    factors = weight[:, None] * (slopes[2] - slopes[0])
    return slopes[1], Bends(factors[:, None], jnp.where(is_smooth, jnp.sqrt(drop), 0.0)[:, None])


def _on_region(part: Part, x: Array, peaks: Peaks) -> Bends:
    if not part.grid.dimension:
        return Bends(jnp.zeros((part.grid.keep, 0, x.size)), jnp.zeros((part.grid.keep, 0)))

    def bend(member: Array, component: Array, t: Array) -> Bends:
        region = part.family.member(member)[1]

        def height(s: Array, x: Array = x) -> Array:
            return value_at(part.family, x, member, component, region._place(s))

        s = region._locate(t)
        model = local_model(height, region, s)
        mixed = jax.jacfwd(lambda s: jax.grad(height, 1)(s, x))(s) @ region._face(s, model.slope)
        firm = model.sharpness > 1e-9 * jnp.max(jnp.abs(model.sharpness))
        is_smooth = firm & (jnp.abs(model.rates) <= 1e-4 * model.sharpness)
        root = jnp.where(is_smooth, jnp.sqrt(model.sharpness), 0.0)

        # The span ends where the set does, or where the peak stops being a parabola.
        def is_parabola(step: Array, drop: Array) -> Array:
            moved = region._project(region._slide(s, step, model.slope))
            return jnp.abs(height(s) - height(moved) - drop) <= 0.1 * drop

        lengths = s.size * np.outer(_SPANS, [-1, 1])[..., None]
        fits = jnp.vectorize(is_parabola, signature="(d),()->()")(
            lengths[..., None] * model.axes.T, lengths**2 * model.sharpness / 2
        )
        span = jnp.max(jnp.where(jnp.all(fits, axis=1), _SPANS[:, None], 0.0), axis=0)
        return Bends((mixed @ model.axes * jnp.where(is_smooth, 1 / root, 0.0)).T, span * root)

    return jax.vmap(bend)(*peaks[:3])
