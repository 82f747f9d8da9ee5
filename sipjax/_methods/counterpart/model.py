"""Read the cone program off a problem, in scaled steps from its start."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.flat import Family, Flat
from ..._model.lifting import lift
from ..._model.sets import Ball, Box, Points, Simplex
from ..._model.structure import Shape
from ..._model.terms import affine_terms
from ..._oracle import Peaks
from ..._oracle.grid import MAX_LATTICE_DIMENSION
from ..._qp.conic import ConicQP, Rows
from ..._run import staged, xp

_MOST_ENTRIES = 2**25
"""Of all the program's matrices, which are dense."""
_BALANCING_ROUNDS = 6
_NO_BOUND = 1e8
"""In units. An answer that rests on such a bound fails its check."""


class Model(NamedTuple):
    """The program's variables are steps of `units`, and the rest is divided by the other scales."""

    qp: ConicQP
    units: Array
    objective_scale: Array
    row_scales: tuple[Array, ...]
    equality_scales: Array


def has_counterpart(flat: Flat) -> bool:
    """Few coordinates make few kinks, and the exchange method does as well there."""
    return (
        flat.objective.program.shape in (Shape.CONSTANT, Shape.AFFINE, Shape.CURVED)
        and all(map(_is_conic, flat.families))
        and any(map(_has_many_coordinates, flat.families))
        and flat.size * sum(map(_count_rows, flat.families)) <= _MOST_ENTRIES
        and lift(flat) is flat
    )


def _is_conic(family: Family) -> bool:
    program = family.program
    if family.has_closed_form:
        return program.shape <= (Shape.AFFINE if program.terms == 1 else Shape.POLYHEDRAL)
    return isinstance(family.example_set, Points) and program.shape <= Shape.AFFINE


def _has_many_coordinates(family: Family) -> bool:
    return family.has_closed_form and family.example_set._dimension > MAX_LATTICE_DIMENSION


def _count_rows(family: Family) -> int:
    index_set, functions = family.example_set, len(family.owners) * family.program.size
    if isinstance(index_set, Points):
        return functions * len(index_set.array)
    return functions * (family.program.terms or 1) * index_set.shape[0]


def make_model(flat: Flat, x0: Array) -> Model:
    (value, slope, hessian), blocks, (residuals, equalities) = _expand(flat, x0)
    squares = [
        r.slopes**2 + (r.factors.swapaxes(1, 2) ** 2 @ xp.sum(r.matrices**2, axis=2))[:, 0]
        for r in blocks
    ]
    at_start = [r.values**2 + xp.sum(r.offsets**2, axis=(1, 2)) for r in blocks]
    constants = xp.concatenate([*at_start, residuals**2, xp.zeros(1)])
    entries = xp.concatenate([*squares, equalities**2, slope[None] ** 2])
    units = xp.maximum(_balance(xp.column_stack([entries, constants])), xp.abs(x0))
    units = xp.where(flat.lower < flat.upper, xp.minimum(units, flat.upper - flat.lower), units)

    def lengths_of(squares: Array) -> Array:
        total = squares @ units**2
        return xp.where(total > 0, xp.sqrt(total), 1.0)

    scaled, row_scales = [], list(map(lengths_of, squares))
    for rows, scales in zip(blocks, row_scales, strict=True):
        fields = rows.values, rows.slopes * units, rows.offsets, rows.factors
        scaled.append(Rows._make([*((f.T / scales).T for f in fields), rows.matrices * units]))
    rate = lengths_of((slope**2 + (xp.diag(hessian) * units) ** 2) / x0.size)
    lengths = lengths_of(equalities**2)
    slope, hessian, equalities = slope * units, units[:, None] * hessian * units, equalities * units
    qp = ConicQP(
        constant=value / rate,
        linear=slope / rate,
        hessian=hessian / rate,
        blocks=tuple(scaled),
        lower=xp.maximum((flat.lower - x0) / units, -_NO_BOUND),
        upper=xp.minimum((flat.upper - x0) / units, _NO_BOUND),
        equalities=equalities / lengths[:, None],
        residuals=residuals / lengths,
    )
    return Model(qp, units, rate, tuple(row_scales), lengths)


def _balance(squares: Array) -> Array:
    """Units in which the nonzero entries of each row are alike, and like its last, the constant."""
    is_used, scales = squares > 0, xp.ones(squares.shape[1])
    in_rows, in_columns = xp.sum(is_used, axis=1), xp.sum(is_used, axis=0)
    for _ in range(_BALANCING_ROUNDS):
        weights = xp.where(in_rows > 0, in_rows / (squares @ scales), 0.0)
        scales = xp.where(in_columns > 0, in_columns / (weights @ squares), 1.0)
    return xp.sqrt(scales[:-1] / scales[-1])


@staged
def _expand(flat: Flat, x: Array) -> Any:
    hessian = jnp.zeros((x.size, x.size))
    if flat.objective.program.shape > Shape.AFFINE:
        hessian = jax.hessian(flat.fun)(x)
    blocks = [_rows(family, x) for family in flat.families]
    equalities = flat.residual(x), jax.jacfwd(flat.residual)(x)
    return (*jax.value_and_grad(flat.fun)(x), hessian), blocks, equalities


def _rows(family: Family, x: Array) -> Rows:
    """The rows run over members, then entries, and then terms, corners or points."""

    def at(member: Array, x: Array) -> tuple[Array, Array]:
        """The rows' values at the middle of the set, and the slopes in t that are under norms."""
        g, index_set = family.member(member)

        def terms(t: Array) -> tuple[Array, Array]:
            if g.program.terms == 1:
                return (g(x, t),) * 2
            return (affine_terms(functools.partial(g, x), t).T.ravel(),) * 2

        if isinstance(index_set, Points):
            values = jax.vmap(g, (None, 0), 1)(x, index_set.array).ravel()
            return values, jnp.zeros((values.size, 0, 1))
        middle = index_set._place(index_set._from_cube(np.full(index_set._dimension, 0.5)))
        is_wide = g.program.size * (g.program.terms or 1) <= middle.size
        slopes, values = (jax.jacrev if is_wide else jax.jacfwd)(terms, has_aux=True)(middle)
        if isinstance(index_set, Simplex):
            corners = (values - slopes @ middle)[:, None] + slopes
            return corners.ravel(), jnp.zeros((corners.size, 0, 1))
        return values, jnp.expand_dims(slopes, 1 if isinstance(index_set, Ball) else 2)

    def of_member(member: Array) -> Rows:
        (slopes, matrices), (values, offsets) = jax.jacfwd(
            lambda x: (at(member, x),) * 2, has_aux=True
        )(x)
        index_set, factors = family.sets(member), jnp.ones((*offsets.shape[:2], 1))
        if isinstance(index_set, Box):
            factors *= (index_set.hi - index_set.lo)[:, None] / 2
        if isinstance(index_set, Ball):
            factors *= index_set.radius
        return Rows(values, slopes, factors * offsets, factors, matrices)

    members = jnp.arange(len(family.owners))
    if family.program.size == family.program.terms == 1 and isinstance(
        family.example_set, Box | Ball
    ):
        # vmap refuses these axes unless the members share their matrix, as those of t @ x do.
        with contextlib.suppress(ValueError):
            axes: Any = Rows._make([0, 0, 0, 0, None])
            *own, matrices = jax.vmap(of_member, out_axes=axes)(members)
            return Rows._make([*(field[:, 0] for field in own), matrices])
    return Rows._make(map(jnp.concatenate, jax.vmap(of_member)(members)))


def points_of_rows(family: Family, rows: Array, count: int, offsets: Array) -> Peaks:
    """Where these of a family's `count` rows lie, given offsets within the unit ball or cube."""
    each = count // (len(family.owners) * family.program.size)
    function, place = xp.divide_whole(rows, each)
    member, component = xp.divide_whole(function, family.program.size)
    index_set = family.example_set
    if isinstance(index_set, Points):
        stack = family.varying[1].array
        points = xp.asarray(family.shared[1].array if stack is None else stack)
        points = points[place] if stack is None else points[member, place]
    elif isinstance(index_set, Simplex):
        points = xp.where((place % index_set.dim)[:, None] == np.arange(index_set.dim), 1.0, 0.0)
    else:
        s = offsets.reshape(len(rows), -1)
        points = family.sets(member)._place(s if isinstance(index_set, Ball) else (1 + s) / 2)
    return Peaks(member, component, points, xp.zeros(len(rows)))
