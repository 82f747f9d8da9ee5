"""Find the pinches on intervals, and the rows that they imply."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._model.flat import Flat
from ..._model.inputs import Floats
from ..._model.sets import Interval
from ..._oracle import plan_grid, tangents
from ..._oracle.grid import node
from ..._run import xp
from ..exchange.cuts import CANCELLATION
from ..exchange.plan import count_sides
from .planes import (
    Curve,
    Frame,
    Place,
    closer,
    held_rows,
    rest_of,
    rounding_at,
    row_at,
    row_errors,
    taylor_term,
)

_STEPS, _MISMATCHES = 10.0 ** np.arange(-7, 0.1, 0.5), (1e-6, 1e-4, 1e-3, 1e-2)
"""Autodiff cannot see a kink or a `where` in t. So over one of these shares of a cell, g must
change as its derivative says, as closely as a difference of that order can show."""

_CLOSING = 0.2
"""Toward a pinch, each Gauss-Newton step leaves less than this share of the distance."""

_DIP = 0.6
"""The node that is nearest to a root has a third of its farther neighbour's distance at most, or a
little more where the cells are uneven."""

_SAMPLES = 16
"""Rows enough to show that a column is rounding error."""


class Pinch(NamedTuple):
    """The derivatives of the orders `zeros` must be 0, and that of `order`, if any, negative."""

    place: Place
    frame: Frame
    zeros: tuple[int, ...]
    order: int | None


def find_pinches(flat: Flat, x: Floats) -> list[Pinch]:
    """`x` meets the equalities. All numbers must be known."""
    curves = [
        Curve(index, *own)
        for index, family in enumerate(flat.families)
        for own in np.ndindex(len(family.owners), family.program.size)
    ]
    ends, found = [], []
    for curve in curves:
        if isinstance(flat.families[curve.family].example_set, Interval):
            points, rows, frame = _scan(flat, curve, x)
            ends += [(place, frame) for place in _ends(flat, curve, points)]
            inside = _inside(flat, curve, frame, points, rows)
            found += [_pinch(flat, place, frame, ()) for place in inside]

    if not ends:
        return _telling(found)
    plain = [curve for curve in curves if flat.families[curve.family].example_set.shape == (0,)]
    others = [taylor_term(flat, place, x, 0) for place, _ in ends]
    others += [row_at(flat, curve, x, np.zeros(0)) for curve in plain]
    every = np.vstack([*others, _bound_rows(flat, x)])
    for (place, frame), row in zip(ends, every, strict=False):
        held = held_rows(flat, frame)
        if _distances(frame, held, row) <= rounding_at(flat, place, frame):
            found.append(_pinch(flat, place, frame, ()))
        elif _is_opposed(frame, held, row, every):
            found.append(_pinch(flat, place, frame, (0,)))
    return _telling(found)


def _telling(pinches: list[Pinch]) -> list[Pinch]:
    return [pinch for pinch in pinches if pinch.order or any(pinch.zeros)]


def implied_rows(flat: Flat, pinches: Sequence[Pinch]) -> tuple[list[Array], list[Array], list]:
    """Those that must be 0, those that must not be positive, and the t of the latter.

    They follow the data of `flat`.
    """
    zeros, signs, points = [], [], []
    for place, frame, orders, last in pinches:
        if place.inward:
            interval = flat.families[place.curve.family].sets(place.curve.member)
            place = place._replace(t=interval.lo if place.inward > 0 else interval.hi)
        else:
            # These steps change no digit, but give t its derivatives up to the third.
            for _ in range(2):
                place = closer(flat, place, frame, held_rows(flat, frame))
        zeros += [taylor_term(flat, place, frame.x, order) for order in orders]
        signs += [taylor_term(flat, place, frame.x, last)] if last else []
        points += [xp.asarray(place.t)] if last else []
    return zeros, signs, points


def _scan(flat: Flat, curve: Curve, x: Floats) -> tuple[Floats, Floats, Frame]:
    """The nodes of the coarse grid, the rows there, and units that even out their columns."""
    family = flat.families[curve.family]
    count = plan_grid(family, flat.size).coarse
    points = family.sets(curve.member)._place(node(xp.arange(count), xp.int32(count))[:, None])
    values, slopes = tangents(family, x, curve.at(points))
    rows = np.column_stack([slopes, values])
    frame = Frame(x, np.ones(flat.size + 1), np.flatnonzero(flat.lower == flat.upper))
    sizes = np.mean(np.where(np.isfinite(rows), np.abs(rows), 0.0), axis=0)
    sizes[-1] += sizes[:-1] @ np.abs(x)
    # A column may be rounding error alone. Its size is then that of the terms that cancel.
    errors = np.mean(row_errors(flat, curve, frame, points[:: count // _SAMPLES + 1]), axis=0)
    sizes = np.where(errors > sizes, errors / CANCELLATION, sizes)
    sizes = np.where(sizes > 0, sizes, np.max(np.abs(held_rows(flat, frame)), axis=0, initial=0.0))
    return points, rows, frame._replace(units=1 / np.where(sizes > 0, sizes, 1.0))


def _ends(flat: Flat, curve: Curve, points: Floats) -> Iterator[Place]:
    family = flat.families[curve.family]
    for inward, is_open in zip((1, -1), family.example_set._is_open, strict=True):
        # Nodes crowd toward an end, so this many of their cells make an ordinary one.
        t, inner = points[::inward][np.array([0, math.isqrt(len(points))])]
        branches = [] if is_open else [0, 1] if count_sides(family) == 2 else [None]
        for branch in branches:
            yield Place(curve._replace(branch=branch), t, abs(inner - t), inward)


def _inside(flat: Flat, curve: Curve, frame: Frame, points: Floats, rows: Any) -> Iterator[Place]:
    """The places between the ends at which the row is a combination of the equalities', or 0."""
    held = held_rows(flat, frame)
    distances, cells = _distances(frame, held, rows), np.gradient(points)
    is_least = (distances[1:-1] < distances[:-2]) & (distances[1:-1] <= distances[2:])
    is_least &= distances[1:-1] < _DIP * np.maximum(distances[:-2], distances[2:])
    for start in 1 + np.flatnonzero(is_least):
        for order in 1, 0:  # Beside a double root, the row is 0 over half of the digits of t.
            near = Place(curve, points[start], cells[start], 0, order)
            if place := _root(flat, near, frame, held, points[start - 1], points[start + 1]):
                yield place
                break


def _root(
    flat: Flat, place: Place, frame: Frame, held: Array, lo: float, hi: float
) -> Place | None:
    """Between `lo` and `hi`, if the steps close in on it as fast as they do on a simple one."""

    def distance(order: int) -> float:
        return _distances(frame, held, taylor_term(flat, place, frame.x, order))

    before = np.inf
    while lo < place.t < hi and (left := distance(place.order)) < _CLOSING * before:
        if left <= (error := rounding_at(flat, place, frame)):
            return closer(flat, place, frame, held) if distance(0) <= error else None
        place, before = closer(flat, place, frame, held), left
    return None


def _bound_rows(flat: Flat, x: Floats) -> Floats:
    slopes = np.vstack([-np.eye(flat.size), np.eye(flat.size)])
    values = np.append(flat.lower - x, x - flat.upper)
    return np.column_stack([slopes, values])[np.isfinite(values)]


def _distances(frame: Frame, held: Array, rows: Array) -> Any:
    """In units: how much of each row is left."""
    return np.linalg.norm(rest_of(frame, held, rows), axis=-1)


def _is_opposed(frame: Frame, held: Array, row: Array, others: Any) -> bool:
    """Whether a positive multiple of another row cancels it. Both must then be 0."""
    own, rest = rest_of(frame, held, row), rest_of(frame, held, others)
    multiples = -(rest @ own) / np.sum(rest**2, axis=1)
    left = np.linalg.norm(own + multiples[:, None] * rest, axis=1)
    is_met = left <= CANCELLATION * np.linalg.norm(row * frame.units)
    return bool(np.any(is_met & (multiples > 0)))


def _pinch(flat: Flat, place: Place, frame: Frame, zeros: tuple[int, ...]) -> Pinch:
    row, ways = taylor_term(flat, place, frame.x, 0), [place.inward] if place.inward else [1, -1]
    held: Any = np.vstack([held_rows(flat, frame), *[row] * len(zeros)])
    steps, error = np.outer(ways, _STEPS), rounding_at(flat, place, frame)
    points = place.t + steps.ravel() * place.cell
    beside = np.stack([row_at(flat, place.curve, frame.x, t) for t in points])
    for order, mismatch in enumerate(_MISMATCHES, start=1):
        term = taylor_term(flat, place, frame.x, order)
        left = rest_of(frame, held, term)
        if np.linalg.norm(left) <= error:
            continue
        changes = rest_of(frame, held, beside).reshape(*steps.shape, -1)
        errors = changes / ((steps * ways[0]) ** order)[..., None] - left
        is_close = np.linalg.norm(errors, axis=2) < mismatch * np.linalg.norm(left)
        if not is_close.any(axis=1).all():
            break
        if place.inward or order % 2 == 0:
            return Pinch(place, frame, zeros, order)
        held, zeros = np.vstack([held, term]), (*zeros, order)
    return Pinch(place, frame, zeros, None)
