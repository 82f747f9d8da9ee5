"""Tangent planes in x and their derivatives in t. A row holds a plane's slope, then its value."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model import kinks
from ..._model.flat import Flat
from ..._model.inputs import Floats
from ..._model.program import Traced
from ..._oracle import Peaks
from ..._oracle.rounding import plane_errors
from ..._run import staged, xp
from ..exchange.cuts import CANCELLATION, ROUNDING
from ..exchange.scaling import equality_rows

_NUDGE = 1e-60
"""It moves only a t of 0, where `vander` has no finite derivative."""

_MOST_ERRORS = 2.0
"""To miss a pinch costs a solve, and a few samples may understate an error by this factor."""


class Curve(NamedTuple):
    """One function of t. Where g is affine but for one `abs`, this may be a `branch` of it."""

    family: int
    member: int
    component: int
    branch: int | None = None

    def at(self, points: Floats) -> Peaks:
        member, component = (xp.full(len(points), i, np.int32) for i in self[1:3])
        return Peaks(member, component, xp.asarray(points), xp.zeros(len(points)))


class Place(NamedTuple):
    """A t, in a `cell` of this width. `inward` leads from an end into the interval, or is 0.

    Inside, the rows' derivative of this `order` has a simple root there.
    """

    curve: Curve
    t: float
    cell: float
    inward: int
    order: int = 0

    @property
    def inside(self) -> Any:
        return self.t + (self.inward or 1) * _NUDGE

    def weight(self, order: int) -> float:
        """Of a derivative, in the Taylor series for one cell into the interval."""
        return ((self.inward or 1) * self.cell) ** order / math.factorial(order)


class Frame(NamedTuple):
    """Rows are taken at `x`, and compared in these `units`. Bounds hold the `fixed` variables."""

    x: Floats
    units: Floats
    fixed: np.ndarray


def row_at(flat: Flat, curve: Curve, x: Floats, t: Floats | float, order: int = 0) -> Array:
    """NaN if g has no such derivative in t, as when it calls back into Python."""
    function = flat.families[curve.family].function(curve.member)
    try:
        return _derivative(function, curve.component, x, t, order=order, branch=curve.branch)
    except (ValueError, TypeError, NotImplementedError):
        if not order:
            raise
        return xp.full(flat.size + 1, np.nan)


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

    return _in_t(row, t, order)


def _in_t(function: Callable[[Array], Array], t: Array, order: int) -> Array:
    for _ in range(order):
        function = jax.jacfwd(function)
    return function(t)


def taylor_term(flat: Flat, place: Place, x: Floats, order: int) -> Array:
    """One cell into the interval."""
    return row_at(flat, place.curve, x, place.inside, order) * place.weight(order)


def taylor_value(function: Traced, place: Place, x: Array, order: int) -> Array:
    """In JAX: the same term of g itself, of which `taylor_term` is the tangent plane."""
    term = _in_t(lambda t: function(x, t)[place.curve.component], place.inside, order)
    return term * place.weight(order)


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
    orders = place.order, place.order + 1
    left, turn = (rest_of(frame, held, taylor_term(flat, place, frame.x, k)) for k in orders)
    return place._replace(t=place.t - place.cell * (left @ turn) / (turn @ turn) / orders[1])


def rounding_at(flat: Flat, place: Place, frame: Frame) -> float:
    """In units: what rounding may leave of a row that is 0, or of one of its Taylor terms."""
    orders = 0, place.order + 1
    size, turn = (
        np.linalg.norm(taylor_term(flat, place, frame.x, k) * frame.units) for k in orders
    )
    errors = row_errors(flat, place.curve, frame, np.array([place.t]))[0] * frame.units
    return CANCELLATION * size + ROUNDING * abs(place.t) / place.cell * turn + np.sum(errors)


def row_errors(flat: Flat, curve: Curve, frame: Frame, points: Floats) -> Any:
    """The most that cancellation inside g leaves in each entry of the rows at these points."""
    lengths = frame.units / frame.units[-1]
    errors = plane_errors(flat.families[curve.family], frame.x, lengths[:-1], curve.at(points))
    return _MOST_ERRORS * errors / lengths
