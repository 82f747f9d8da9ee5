"""All that is compiled for a problem: its peaks, tangent planes and curvature."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _compile
from ..._model.flat import Family, Flat
from ..._oracle import Grid, Peaks, plan_grid, search
from ..._oracle.grid import point_at
from ..._oracle.search import value_at


def compiled(*static: str) -> Callable[..., Any]:
    return functools.partial(_compile.jit, static_argnames=static)


def member_grid(family: Family, variables: int) -> Grid:
    """Each member is searched by itself, since each barrier term needs its own maximum."""
    whole, members = plan_grid(family, variables), len(family.owners)
    entries = family.program.size * (whole.fine if whole.dimension == 0 else whole.keep)
    keep = min(whole.keep, entries, max(6, 2 * whole.keep // members))
    return dataclasses.replace(whole, keep=keep)


def _rows(*columns: Array) -> Array:
    """One table, because every array costs a transfer."""
    return jnp.concatenate([c.reshape(len(c), -1).astype(float) for c in columns], axis=1)


@compiled()
def peaks(
    flat: Flat, x: Array, fine: Array, seeds: tuple[Peaks | None, ...]
) -> tuple[Array, tuple[Array, ...]]:
    """The objective's value and slope, and rows (member, component, t, value, slope)."""

    def of_member(family: Family, grid: Grid, member: Array, seeds: Peaks | None) -> Array:
        single = Family.of([family.member(member)], (0,))
        found = search(single, x, grid, fine=fine, seeds=seeds)
        slopes = jax.vmap(jax.grad(functools.partial(value_at, single)), (None, 0, 0, 0))
        return _rows(found.member + member, *found[1:], slopes(x, *found[:3]))

    def of_family(family: Family, seeds: Peaks | None) -> Array:
        one = functools.partial(of_member, family, member_grid(family, flat.size))
        if len(family.owners) == 1:
            return one(jnp.int32(0), jax.tree.map(lambda field: field[0], seeds))
        return jnp.concatenate(jax.vmap(one)(jnp.arange(len(family.owners)), seeds))

    value, slope = jax.value_and_grad(flat.fun)(x)
    return jnp.append(value, slope), tuple(map(of_family, flat.families, seeds))


def _unpack(family: Family, site: Array) -> tuple[Array, Array, Array]:
    member, component = site[:2].astype(np.int32)
    return member, component, site[2:].reshape(family.example_set.shape)


@compiled()
def tangents(family: Family, xs: Array, sites: Array, shifts: Array) -> Array:
    """Rows as in `peaks`, each with its own x. `shifts` moves t, in its set's coordinates."""

    def one(x: Array, site: Array, shift: Array) -> Array:
        member, component, t = _unpack(family, site)
        region: Any = family.member(member)[1]
        if hasattr(region, "_place"):
            shifted = region._place(region._project(region._locate(t) + shift))
            t = jnp.where(jnp.any(shift != 0), shifted, t)
        value, slope = jax.value_and_grad(value_at, 1)(family, x, member, component, t)
        return jnp.concatenate([site[:2], t.ravel(), value[None], slope])

    return jax.vmap(one)(xs, sites, shifts)


@compiled()
def curvature(family: Family, x: Array, sites: Array, weights: Array) -> Array:
    """The Hessian in x of a weighted sum over sites."""

    def total(x: Array) -> Array:
        return weights @ jax.vmap(lambda site: value_at(family, x, *_unpack(family, site)))(sites)

    return jax.hessian(total)(x)


@compiled("grid")
def grid_points(family: Family, grid: Grid, members: Array, indices: Array) -> Array:
    def one(member: Array, index: Array) -> Array:
        return point_at(family.member(member)[1], grid, index, jnp.int32(grid.coarse)).ravel()

    return jax.vmap(one)(members, indices)


@compiled()
def equalities(flat: Flat, x: Array) -> tuple[Array, Array]:
    return flat.residual(x), jax.jacfwd(flat.residual)(x)
