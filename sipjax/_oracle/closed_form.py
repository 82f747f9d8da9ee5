"""Peaks and their curvature where g is affine in t, or a maximum of such terms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.terms import affine_terms
from .._run import staged, xp
from .evaluation import Peaks, nan_as_inf, peak_values, value_at

_SPAN = 1e-3
"""The angle over which a sphere is taken for a parabola."""


def highest_terms(family: Family, x: Array, keep: int) -> Peaks:
    """The maximizers of the `keep` terms that reach the highest."""
    heights, points = _maximize_terms(family, x)
    _, size, terms = heights.shape
    chosen = xp.top_k(nan_as_inf(heights).ravel(), keep)[1]
    member, component = xp.divide_whole(xp.divide_whole(chosen, terms)[0], size)
    peaks = Peaks(member, component, points.reshape(heights.size, -1)[chosen], xp.zeros(keep))
    return peaks._replace(values=nan_as_inf(peak_values(family, x, peaks)))


@staged
def _maximize_terms(family: Family, x: Array) -> tuple[Array, Array]:
    """The axes are member, entry and term."""

    def of_member(member: Array) -> tuple[Array, Array]:
        g, region = family.member(member)

        def terms(t: Array) -> tuple[Array, Array]:
            if g.program.terms == 1:
                return (g(x, t)[:, None],) * 2
            return (affine_terms(functools.partial(g, x), t).T,) * 2

        middle = region._place(region._from_cube(np.full(region._dimension, 0.5)))
        is_wide = g.program.size * (g.program.terms or 1) <= middle.size
        slopes, values = (jax.jacrev if is_wide else jax.jacfwd)(terms, has_aux=True)(middle)
        points = region._place(region._support(jnp.where(jnp.isfinite(slopes), slopes, 0.0)))
        return values + jnp.sum(slopes * (points - middle), axis=-1), points

    return jax.vmap(of_member)(jnp.arange(len(family.owners)))


@staged
def bends_on_ball(family: Family, x: Array, peaks: Peaks) -> tuple[Array, Array, Array]:
    """Factors, spans and tracks. With slope a in t, g falls by r |a| angle^2 / 2."""

    def bend(member: Array, component: Array, t: Array) -> tuple[Array, Array, Array]:
        ball = family.sets(member)

        def slope_in_t(x: Array) -> tuple[Array, Array]:
            return (ball.radius * jax.grad(value_at, 4)(family, x, member, component, t),) * 2

        mixed, slope = jax.jacfwd(slope_in_t, has_aux=True)(x)
        s, sharpness = ball._locate(t), jnp.linalg.norm(slope)
        # Where another term lies above the one that chose t, it is no peak of g.
        is_peak = (s @ slope > (1 - _SPAN**2) * sharpness) & (sharpness < np.inf)
        is_tangent = is_peak & (np.arange(s.size) > 0)
        root = jnp.where(is_tangent, jnp.sqrt(sharpness), 0.0)
        weights = jnp.where(is_tangent, 1 / root, 0.0)[:, None]
        # The reflection that takes s to the first axis takes the other axes to its tangents.
        v = s + jnp.where(s[0] < 0, -1.0, 1.0) * (np.arange(s.size) == 0)
        mirror = (2 / (v @ v)) * v[:, None]
        factors, tracks = mixed - mirror * (v @ mixed), jnp.eye(s.size) - mirror * v
        return jnp.where(is_peak, weights * factors, 0.0), _SPAN * root, weights * tracks

    return jax.vmap(bend)(*peaks[:3])
