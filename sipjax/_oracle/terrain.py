"""A family's functions in the coordinates of their sets, where those have several dimensions.

The last two axes of coordinates `s` are the peak and the coordinate. Only g and its derivatives are
staged, since tracing is most of a first call.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._model.flat import Family
from .._model.ladder import finite
from .._model.sets import Box, Region
from .._run import staged, xp
from .._run.namespace import is_on_jax
from .evaluation import Peaks, in_one_block, nan_as_inf, repeated, value_at, values_at

Height = Callable[[Array], Array]

MODELS_AT_A_TIME, _CHEAP = 64, 2_000
"""Where a Hessian reads no more entries than the second, fewer points than the first are repeated
up to that, and all callers share one trace."""

_NUDGE, _FEW_FLOATS = 1e-14, 1e-15
"""Of a coordinate, and of t: enough to change t, and too little to move a peak."""


class LocalModel(NamedTuple):
    """For each peak, a quadratic model along the free directions, the columns of `axes`.

    `mixed` may hold the derivatives of the slope in x, with a row for each coordinate.
    """

    slope: Array
    axes: Array
    rates: Array
    sharpness: Array
    mixed: Array | None


class Climb(NamedTuple):
    """At `s`, with this trust `radius`, after so many `rounds`."""

    s: Array
    value: Array
    radius: Array
    settled: Array
    rounds: Array


def terrain(family: Family, x: Array, peak: Peaks) -> tuple[Height, Region]:
    """One peak's function and its set, for use within a staged piece."""
    region = family.sets(peak.member)
    return lambda s: value_at(family, x, peak.member, peak.component, region._place(s)), region


def heights(family: Family, x: Array, peaks: Peaks, s: Array) -> Array:
    return nan_as_inf(values_at(family, x, _placed(family, peaks, s))).reshape(s.shape[:-1])


def slopes(family: Family, x: Array, peaks: Peaks, s: Array) -> Array:
    in_t = _slopes(family, x, _placed(family, peaks, s)).reshape(s.shape)
    return in_t * family.sets(peaks.member)._stretch


def local_models(
    family: Family,
    x: Array,
    peaks: Peaks,
    s: Array,
    *,
    push: Array | None = None,
    with_mixed: bool = False,
) -> LocalModel:
    """A direction is free unless the boundary blocks the slope, or the `push` if there is one."""
    regions = family.sets(peaks.member)
    placed = _placed(family, peaks, beside(family.example_set, regions, s))
    if is_on_jax() or len(s) > MODELS_AT_A_TIME or s.shape[1] * family.program.cost > _CHEAP:
        slope, hessian, mixed = _derivatives(family, x, placed, with_mixed=with_mixed)
    else:
        slope, hessian, mixed = in_one_block(
            lambda rows: _derivatives(family, x, rows, with_mixed=True), MODELS_AT_A_TIME, placed
        )
    stretch = xp.broadcast_to(regions._stretch, s.shape)
    slope = slope * stretch
    face = regions._face(s, slope if push is None else push)
    along = face * stretch[:, None]
    hessian = along @ hessian @ along.mT - regions._fall(s, slope)[:, None, None] * face
    sharpness, axes = xp.eigh(-finite(hessian))
    rates = xp.matvec(axes.mT, xp.matvec(face, slope))
    return LocalModel(slope, axes, rates, sharpness, along @ mixed if with_mixed else None)


def inward(region: Region, s: Array, share: Array | float) -> Array:
    """This share of the way to a point inside the set that lies on no plane of symmetry.

    `region` is one set. Any other of its kind and shape has the same coordinates.
    """
    inner = region._from_cube(xp.asarray(1 / np.sqrt(5 + np.arange(region._dimension))))
    return s + share * (inner - s)


def beside(region: Region, regions: Region, s: Array) -> Array:
    """Where to take the derivatives for points `s` of these `regions`, which are like `region`.

    Faces and lattices put climbs on the very points at which JAX's are NaN or false, as those of
    `vander` and `rel_entr` are at 0.
    """
    offsets = finite(xp.abs(regions._place(s)).reshape(s.shape) / regions._stretch)
    share = _NUDGE * xp.where(s == 0, 1.0, xp.abs(s)) + _FEW_FLOATS * offsets
    if not isinstance(region, Box):  # Only a Box has axes of different scales.
        share = xp.max(share, axis=-1, keepdims=True)
    return inward(region, s, xp.minimum(share, 1.0))


def _placed(family: Family, peaks: Peaks, s: Array) -> Peaks:
    return repeated(peaks, family.sets(peaks.member)._place(s.reshape(-1, *s.shape[-2:])))


@staged
def _slopes(family: Family, x: Array, peaks: Peaks) -> Array:
    return jax.vmap(lambda *peak: jax.grad(value_at, 4)(family, x, *peak))(*peaks[:3])


@staged
def _derivatives(
    family: Family, x: Array, peaks: Peaks, *, with_mixed: bool
) -> tuple[Array, Array, Array | None]:
    """The slope in t, and the derivatives in t of that and of the slope in x."""

    def at(member: Array, component: Array, t: Array) -> tuple[Array, Array, Array | None]:
        def gradients(t: Array) -> tuple[tuple[Array, ...], Array]:
            found = jax.grad(value_at, (4, 1)[: 1 + with_mixed])(family, x, member, component, t)
            return found, found[0]

        second, slope = jax.jacfwd(gradients, has_aux=True)(t)
        return slope, second[0], second[1].T if with_mixed else None

    return jax.vmap(at)(*peaks[:3])
