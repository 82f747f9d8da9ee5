"""Find the points of an interval where the equalities hold g at 0, and the rows that this implies.

At such a pinch, g(x, .) is highest for every feasible x. So its first derivative in t that is not
0 must be negative, and inside the interval an odd one must be 0. Cuts beside the pinch say the same
with half of the digits. This is a step of facial reduction (Borwein and Wolkowicz).

A row holds the slope and then the value of a tangent plane at x.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.flat import Family, Flat
from .._model.inputs import Floats
from .._model.program import Traced
from .._model.sets import Interval
from .._model.structure import Shape
from .._oracle import Peaks, plan_grid, tangents
from .._oracle.grid import node
from .._run import staged, xp
from .exchange.cuts import CANCELLATION
from .exchange.scaling import equality_rows

_NUDGE = 1e-60
"""It moves only a t of 0, where `vander` has no finite derivative."""

_STEPS, _MISMATCHES = 10.0 ** np.arange(-7, 0.1, 0.5), (1e-6, 1e-4, 1e-3, 1e-2)
"""Autodiff cannot see a kink or a `where` in t. So over one of these shares of a cell, g must
change as its derivative says, as closely as a difference of that order can show."""

_CLOSING = 0.2
"""Toward a pinch, each Gauss-Newton step leaves less than this share of the distance."""


class Place(NamedTuple):
    """A t of one function, in a `cell` of this width.

    `side` leads from an end into the interval, and is 0 inside it.
    """

    family: int
    member: int
    component: int
    t: float
    cell: float
    side: int


class Frame(NamedTuple):
    """Rows are taken at `x`, and compared in these `units`. Bounds hold the `fixed` variables."""

    x: Floats
    units: Floats
    fixed: np.ndarray


class Pinch(NamedTuple):
    """The derivatives of the orders `zeros` must be 0, and that of `order`, if any, negative."""

    place: Place
    frame: Frame
    zeros: tuple[int, ...]
    order: int | None


def find_pinches(flat: Flat, x: Floats) -> list[Pinch]:
    """`x` meets the equalities. All numbers must be known.

    Where g is curved in x, a tangent plane would stand for only a part of what is implied.
    """
    found = [
        _pinch(flat, frame, place)
        for index, family in enumerate(flat.families)
        if isinstance(family.example_set, Interval) and family.program.shape < Shape.CURVED
        for member, component in np.ndindex(len(family.owners), family.program.size)
        for frame, place in _candidates(flat, x, index, member, component)
    ]
    return [pinch for pinch in found if pinch.zeros or pinch.order]


def implied_rows(flat: Flat, pinches: Sequence[Pinch]) -> tuple[list[Array], list[Array]]:
    """Those that must be 0, and those that must not be positive. They follow the data of `flat`."""
    zeros, signs = [], []
    for place, frame, orders, last in pinches:
        function, interval = flat.families[place.family].member(place.member)
        t = {1: interval.lo, 0: place.t, -1: interval.hi}[place.side]
        if not place.side:
            # These steps change no digit, but give t its derivatives up to the third.
            for _ in range(2):
                t = _closer(function, place.component, frame, _held(flat, frame), t)[0]
        zeros += [_term(function, place, frame, t, order) for order in orders]
        signs += [_term(function, place, frame, t, last)] if last else []
    return zeros, signs


def _candidates(
    flat: Flat, x: Floats, index: int, member: int, component: int
) -> Iterator[tuple[Frame, Place]]:
    """The places at which one function's row is a combination of the equalities'."""
    family = flat.families[index]
    (function, interval), count = family.member(member), plan_grid(family, flat.size).coarse
    points = interval._place(node(xp.arange(count), xp.int32(count))[:, None])
    rows = _rows_at(family, member, component, x, points)
    frame = Frame(x, np.ones(flat.size + 1), np.flatnonzero(flat.lower == flat.upper))
    held = _held(flat, frame)
    sizes = np.nanmean(np.abs(rows), axis=0)
    sizes[-1] += sizes[:-1] @ np.abs(x)
    sizes = np.where(sizes > 0, sizes, np.max(np.abs(held), axis=0, initial=0.0))
    frame = frame._replace(units=1 / np.where(sizes > 0, sizes, 1.0))
    distances, cells = _distances(frame, held, rows), np.gradient(points)

    for side, is_open in zip((1, -1), interval._is_open, strict=True):
        if distances[::side][0] <= CANCELLATION and not is_open:
            # Nodes crowd toward an end, so this many of their cells make an ordinary one.
            t, inner = points[::side][[0, math.isqrt(count)]]
            yield frame, Place(index, member, component, t, abs(inner - t), side)
    is_least = (distances[1:-1] < distances[:-2]) & (distances[1:-1] <= distances[2:])
    for start in 1 + np.flatnonzero(is_least):
        t, before = points[start], np.inf
        while points[start - 1] < t < points[start + 1]:
            closer, distance = _closer(function, component, frame, held, t)
            if distance <= CANCELLATION:
                yield frame, Place(index, member, component, closer, cells[start], 0)
            if not CANCELLATION < distance < _CLOSING * before:
                break
            t, before = closer, distance


def _pinch(flat: Flat, frame: Frame, place: Place) -> Pinch:
    family, held = flat.families[place.family], _held(flat, frame)
    zeros: tuple[int, ...] = ()
    function, sides = family.function(place.member), [place.side] if place.side else [1, -1]
    size = np.linalg.norm(_term(function, place, frame, place.t, 0) * frame.units)
    steps = np.outer(sides, _STEPS)
    points = place.t + steps.ravel() * place.cell
    beside = _rows_at(family, place.member, place.component, frame.x, points)
    for order, mismatch in enumerate(_MISMATCHES, start=1):
        term = _term(function, place, frame, place.t, order)
        left = _rest(frame, held, term)
        if np.linalg.norm(left) <= CANCELLATION * size:
            continue
        changes = _rest(frame, held, beside).reshape(*steps.shape, -1)
        errors = changes / ((steps * sides[0]) ** order)[..., None] - left
        is_close = np.linalg.norm(errors, axis=2) < mismatch * np.linalg.norm(left)
        if not is_close.any(axis=1).all():
            break
        if place.side or order % 2 == 0:
            return Pinch(place, frame, zeros, order)
        held, zeros = np.vstack([held, term]), (*zeros, order)
    return Pinch(place, frame, zeros, None)


def _rows_at(family: Family, member: int, component: int, x: Floats, points: Floats) -> Floats:
    members, components = (xp.full(len(points), i, np.int32) for i in (member, component))
    peaks = Peaks(members, components, xp.asarray(points), xp.zeros(len(points)))
    values, slopes = tangents(family, x, peaks)
    return np.column_stack([slopes, values])


def _term(function: Traced, place: Place, frame: Frame, t: Array | float, order: int) -> Array:
    """Of the row's Taylor series, one cell into the interval."""
    side = place.side or 1
    row = _derivative(function, place.component, frame.x, t + side * _NUDGE, order=order)
    return row * ((side * place.cell) ** order / math.factorial(order))


@staged
def _derivative(function: Traced, component: Array, x: Array, t: Array, *, order: int) -> Array:
    def row(t: Array) -> Array:
        value, slope = jax.value_and_grad(lambda x: function(x, t)[component])(x)
        return jnp.append(slope, value)

    for _ in range(order):
        row = jax.jacfwd(row)
    return row(t)


@staged
def _held(flat: Flat, frame: Frame) -> Array:
    """The rows of the equalities and of the fixed variables."""
    slopes = jnp.vstack([equality_rows(flat), jnp.eye(flat.size)[frame.fixed]])
    values = jnp.append(flat.residual(frame.x), (frame.x - flat.lower)[frame.fixed])
    return jnp.column_stack([slopes, values])


@staged
def _rest(frame: Frame, held: Array, rows: Array) -> Array:
    """In units: what no combination of the `held` rows accounts for."""
    held, rows = held * frame.units, rows * frame.units
    lengths = jnp.linalg.norm(jax.lax.stop_gradient(held), axis=1, keepdims=True)
    held = held / jnp.where(lengths > 0, lengths, 1.0)
    inverse = jnp.linalg.pinv(held)
    for _ in range(2):  # The first pass errs by the rows' condition.
        rows = rows - rows @ inverse @ held
    return rows


def _distances(frame: Frame, held: Array, rows: Array) -> Floats:
    lengths = (
        np.linalg.norm(each, axis=1) for each in (_rest(frame, held, rows), rows * frame.units)
    )
    return np.divide(*lengths)


@staged
def _closer(
    function: Traced, component: Array, frame: Frame, held: Array, t: Array
) -> tuple[Array, Array]:
    """A Gauss-Newton step toward a pinch, and the share of the row that is left at `t`."""
    rows = jnp.stack(
        [_derivative(function, component, frame.x, t + _NUDGE, order=k) for k in (0, 1)]
    )
    left, turn = _rest(frame, held, rows)
    distance = jnp.linalg.norm(left) / jnp.linalg.norm(rows[0] * frame.units)
    return t - left @ turn / (turn @ turn), distance
