"""Tangent planes in x and their derivatives in t. A row holds a plane's slope, then its value."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model import kinks
from ..._model.flat import Flat
from ..._model.inputs import Floats
from ..._model.program import Traced
from ..._run import staged
from ..exchange.scaling import equality_rows

_NUDGE = 1e-60
"""It moves only a t of 0, where `vander` has no finite derivative."""


class Curve(NamedTuple):
    """One function of t. Where g is affine but for one `abs`, this may be a `branch` of it."""

    family: int
    member: int
    component: int
    branch: int | None = None


class Place(NamedTuple):
    """A t, in a `cell` of this width. `inward` leads from an end into the interval, or is 0."""

    curve: Curve
    t: float
    cell: float
    inward: int


class Frame(NamedTuple):
    """Rows are taken at `x`, and compared in these `units`. Bounds hold the `fixed` variables."""

    x: Floats
    units: Floats
    fixed: np.ndarray


def row_at(flat: Flat, curve: Curve, x: Floats, t: Floats | float, order: int = 0) -> Array:
    function = flat.families[curve.family].function(curve.member)
    return _derivative(function, curve.component, x, t, order=order, branch=curve.branch)


@staged
def _derivative(
    function: Traced, component: Array, x: Array, t: Array, *, order: int, branch: int | None
) -> Array:
    def g(x: Array, t: Array) -> Array:
        if branch is None:
            return function(x, t)[component]
        return kinks.evaluate(function, x, t, lambda _, two: two[branch])[component]

    def row(t: Array) -> Array:
        value, slope = jax.value_and_grad(g)(x, t)
        return jnp.append(slope, value)

    for _ in range(order):
        row = jax.jacfwd(row)
    return row(t)


def taylor_term(flat: Flat, place: Place, x: Floats, order: int) -> Array:
    """One cell into the interval."""
    way = place.inward or 1
    row = row_at(flat, place.curve, x, place.t + way * _NUDGE, order)
    return row * ((way * place.cell) ** order / math.factorial(order))


@staged
def held_rows(flat: Flat, frame: Frame) -> Array:
    """Those of the equalities and of the fixed variables."""
    slopes = jnp.vstack([equality_rows(flat), jnp.eye(flat.size)[frame.fixed]])
    values = jnp.append(flat.residual(frame.x), (frame.x - flat.lower)[frame.fixed])
    return jnp.column_stack([slopes, values])


@staged
def rest_of(frame: Frame, held: Array, rows: Array) -> Array:
    """In units: what no combination of the `held` rows accounts for."""
    held, rows = held * frame.units, rows * frame.units
    lengths = jnp.linalg.norm(lax.stop_gradient(held), axis=1, keepdims=True)
    held = held / jnp.where(lengths > 0, lengths, 1.0)
    inverse = jnp.linalg.pinv(held)
    for _ in range(2):  # The first pass errs by the rows' condition.
        rows = rows - rows @ inverse @ held
    return rows


def closer(flat: Flat, place: Place, frame: Frame, held: Array) -> Place:
    """A Gauss-Newton step toward the t at which the `held` rows account for the whole row."""
    left, turn = (rest_of(frame, held, taylor_term(flat, place, frame.x, k)) for k in (0, 1))
    return place._replace(t=place.t - place.cell * (left @ turn) / (turn @ turn))
