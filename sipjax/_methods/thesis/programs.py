"""The pieces that evaluate a problem: its peaks, tangent planes and curvature."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _oracle
from ..._model.flat import Family, Flat
from ..._model.program import Traced
from ..._oracle import Grid, Peaks, plan_grid, search
from ..._oracle.evaluation import value_at
from ..._oracle.grid import points_at
from ..._run import portable, staged, xp


def member_grid(family: Family, variables: int) -> Grid:
    """Each member is searched by itself, since each barrier term needs its own maximum."""
    whole, members = plan_grid(family, variables), len(family.owners)
    entries = family.program.size * (whole.fine if whole.dimension == 0 else whole.keep)
    keep = min(whole.keep, entries, max(6, 2 * whole.keep // members))
    return dataclasses.replace(whole, keep=keep)


def _rows(*columns: Array) -> Array:
    """One table, because every array costs a transfer."""
    return xp.concatenate([c.reshape(len(c), -1).astype(float) for c in columns], axis=1)


@portable
def peaks(
    flat: Flat, x: Array, fine: Array, seeds: tuple[Peaks | None, ...]
) -> tuple[Array, tuple[Array, ...]]:
    """The objective's value and slope, and rows (member, component, t, value, slope)."""

    def of_family(family: Family, seeds: Peaks | None) -> Array:
        grid = member_grid(family, flat.size)

        def of_member(member: Array, seeds: Peaks | None) -> Array:
            single = Family.of([family.member(member)], (0,))
            found = search(single, x, grid, fine=fine, seeds=seeds)
            slopes = _oracle.tangents(single, x, found)[1]
            return _rows(found.member + member, *found[1:], slopes)

        return xp.concatenate(xp.for_each(of_member, np.arange(len(family.owners)), seeds))

    return _objective(flat.objective, x), tuple(map(of_family, flat.families, seeds))


@staged
def _objective(function: Traced, x: Array) -> Array:
    return jnp.append(*jax.value_and_grad(lambda x: function(x)[0])(x))


def _unpack(family: Family, site: Array) -> tuple[Array, Array, Array]:
    member, component = site[:2].astype(np.int32)
    return member, component, site[2:].reshape(family.example_set.shape)


@staged
def tangents(family: Family, xs: Array, sites: Array, shifts: Array) -> Array:
    """Rows as in `peaks`, each with its own x. `shifts` moves t, in its set's coordinates."""

    def one(x: Array, site: Array, shift: Array) -> Array:
        member, component, t = _unpack(family, site)
        region: Any = family.sets(member)
        if hasattr(region, "_place"):
            shifted = region._place(region._project(region._locate(t) + shift))
            t = jnp.where(jnp.any(shift != 0), shifted, t)
        value, slope = jax.value_and_grad(value_at, 1)(family, x, member, component, t)
        return jnp.concatenate([site[:2], t.ravel(), value[None], slope])

    return jax.vmap(one)(xs, sites, shifts)


@staged
def curvature(family: Family, x: Array, sites: Array, weights: Array) -> Array:
    """The Hessian in x of a weighted sum over sites."""

    def total(x: Array) -> Array:
        return weights @ jax.vmap(lambda site: value_at(family, x, *_unpack(family, site)))(sites)

    return jax.hessian(total)(x)


def grid_points(family: Family, grid: Grid, members: Any, indices: Any) -> Array:
    points = points_at(family, grid, members, indices, xp.int32(grid.coarse))
    return points.reshape(len(indices), -1)


@staged
def equalities(flat: Flat, x: Array) -> tuple[Array, Array]:
    return flat.residual(x), jax.jacfwd(flat.residual)(x)
