"""The zeros of a function of one variable, and the function with them divided out.

A relative error is finite only if the approximation shares each zero z. With f = (t - z) F and
p = (t - z) P, it is the error of P relative to F, which has no zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import sipjax as sip

from .._run import evaluate
from ._alternation import Extremes
from ._checks import is_known
from ._geometry import crowded, pieces, sample

Function = Callable[[Array], Any]

_HALVINGS = 80
"""From the spacing of the samples to neighbouring floats, unless the zero is very near t = 0."""
_AT_AN_END = 1e-15
"""A zero within rounding of an end counts, as pi does for sin on (0, np.pi)."""
_SECANT = 1e-7
"""The share of the length over which the slope at an end is taken."""
_DIPS = 8
"""The most low points of abs(f) that are looked into."""
_NODES = 8
_SPACINGS = 0.5 ** np.arange(5, 45)
"""A patch interpolates `_NODES` values, spaced by the best of these shares of the length."""
_SIMPLE = 1e-7
"""At a simple zero, the patch predicts the quotient to this share of its value or better."""


class Zeros(NamedTuple):
    """Within a spacing of each of `places`, a quotient is interpolated from its `offsets`.

    Taken directly it would be 0 / 0, or close to that and mostly rounding error.
    """

    places: np.ndarray
    spacings: np.ndarray
    offsets: np.ndarray

    def factor(self, t: Any) -> Any:
        """The product of t - z, for an array or a polynomial series t."""
        product = 1.0
        for place in self.places:
            product = product * (t - place)
        return product

    def divide(self, function: Function) -> Function:
        if not self.places.size:
            return function
        places, spacings = self.places, self.spacings
        nodes = places[:, None] + spacings[:, None] * self.offsets

        def direct(t: Array) -> Array:
            return function(t) / jnp.prod(t - places)

        values = np.asarray(evaluate(jax.vmap(jax.vmap(direct)), nodes))
        columns = values.reshape(*nodes.shape, -1)
        powers = np.linalg.solve(self.offsets[..., None] ** np.arange(_NODES)[::-1], columns)

        def quotient(t: Array) -> Array:
            offsets = (t - places) / spacings
            is_near = jnp.abs(offsets) < 1
            patches = jax.vmap(jnp.polyval)(powers, jnp.where(is_near, offsets, 0.0))
            patch = (is_near.astype(float) @ patches).reshape(values.shape[2:])
            return jnp.where(is_near.any(), patch, direct(jnp.where(is_near.any(), nodes[0, 0], t)))

        return quotient


NO_ZEROS = Zeros(np.zeros(0), np.zeros(0), np.zeros((0, _NODES)))


def find_zeros(f: Function, domain: Any) -> Zeros:
    """Those that a few thousand samples show. Under `jit` there are no samples, and none."""
    known = domain if is_known(domain) else lax.stop_gradient(domain)
    if not is_known(known):
        return NO_ZEROS
    found: dict[float, tuple] = {}
    for piece in pieces(known):
        is_line = isinstance(piece, sip.Interval) and piece.lo < piece.hi
        t = crowded([piece.lo, piece.hi]) if is_line else sample(piece)
        traced = evaluate(jax.vmap(f), t)
        values = traced if is_known(traced) else lax.stop_gradient(traced)
        if not is_known(values):
            return NO_ZEROS
        values = np.asarray(values).reshape(len(t))
        if not is_line or np.iscomplexobj(values):
            _refuse_zeros(t, values, is_connected=not isinstance(piece, sip.Points))
            continue
        found |= _on_interval(lambda t: lax.stop_gradient(f(t)).reshape(()), piece, t, values)
        if found and not is_known(traced, domain):
            raise TypeError(
                "With relative=True, the result is not differentiable where f has a zero. Divide "
                "the zero out of f, or call this outside jax.grad."
            )
    if not found:
        return NO_ZEROS
    return Zeros(np.array(list(found)), *map(np.array, zip(*found.values(), strict=True)))


def _refuse_zeros(t: np.ndarray, values: np.ndarray, is_connected: bool) -> None:
    changes_sign = is_connected and np.isrealobj(values) and values.min() < 0 < values.max()
    if changes_sign or not values.all():
        raise ValueError(
            f"f has a zero near t = {t[np.argmin(np.abs(values))]}, where its relative error has "
            "no meaning. Only a real f on intervals may have one. Give a weight instead."
        )


def _on_interval(f: Function, piece: Any, t: np.ndarray, values: np.ndarray) -> dict[float, tuple]:
    """For each zero, the spacing and the offsets of its patch."""
    lo, hi, signs = float(piece.lo), float(piece.hi), np.sign(values)
    if np.any(flat := (signs[1:] == 0) & (signs[:-1] == 0) & (np.diff(t) > 0)):
        lasts = np.append(flat[1:] & flat[:-1], False)
        if np.any(wide := lasts & (np.diff(t) > _SECANT * min(hi - lo, 1.0))):
            _refuse_multiple(t[np.argmax(wide)])
    _refuse_dips(f, t, values)
    crosses = np.flatnonzero(signs[1:] * signs[:-1] < 0)
    places = [*t[1:-1][signs[1:-1] == 0], *_bisect(f, t[crosses], t[crosses + 1])]
    length = hi - lo if np.isfinite(hi - lo) else 1.0
    ends = np.array([lo, hi])[np.isfinite([lo, hi])]
    steps = np.where(ends == lo, 1, -1) * _SECANT * length
    at_end, inside = np.asarray(evaluate(jax.vmap(f), np.append(ends, ends + steps))).reshape(2, -1)
    doubtful = set()
    for end, value, other, step in zip(ends, at_end, inside, steps, strict=True):
        rounding = _AT_AN_END * max(length, abs(end))
        if abs(value * step) <= rounding * abs(other - value):
            place = end - value * step / (other - value) if value else end
            # Rounding in f may have put copies of this zero just inside.
            places = [p for p in places if abs(p - place) > rounding] + [place]
            doubtful |= {place} if value else set()
    places = sorted(places)
    found = {}
    for i, place in enumerate(places):
        others = np.abs(np.delete(places, i) - place)
        reach = min(hi - lo, others.min(initial=max(length, abs(place))))
        *patch, mismatch = _best_patch(f, place, reach, lo, hi)
        if mismatch <= _SIMPLE:
            found[place] = tuple(patch)
        elif place not in doubtful:
            _refuse_multiple(place)
    return found


def _refuse_dips(f: Function, t: np.ndarray, values: np.ndarray) -> None:
    """f may touch zero between two samples, and not change sign."""
    sizes, around = np.abs(values), np.add.outer(range(1, t.size - 1), [-1, 0, 1])
    has_one_sign = np.abs(np.sign(values[around]).sum(axis=1)) == 3
    is_dip = sizes[around].max(axis=1) > 2 * sizes[1:-1]
    for triple in around[has_one_sign & is_dip & (np.argmin(sizes[around], axis=1) == 1)][:_DIPS]:
        top = Extremes.of(lambda t: 1 / jnp.abs(f(t)), t[triple])
        if top.largest * sizes[triple].max() > 1 / _SIMPLE:
            _refuse_multiple(top.points[0])


def _refuse_multiple(place: float) -> None:
    raise ValueError(
        f"f vanishes or changes sign at t = {place:.9g}, but has no simple zero there, so its "
        "relative error has no limit. Divide that factor out of f, or give a weight instead."
    )


def _bisect(f: Function, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    def halve(_: int, ends: Array) -> Array:
        middle = ends.mean()
        is_left = jnp.sign(f(middle)) == jnp.sign(f(ends[0]))
        return jnp.where(np.array([True, False]) == is_left, middle, ends)

    def root(ends: Array) -> Array:
        ends = lax.fori_loop(0, _HALVINGS, halve, ends)
        return ends[jnp.argmin(jnp.abs(jax.vmap(f)(ends)))]

    return np.asarray(evaluate(jax.vmap(root), np.c_[left, right])) if left.size else left


def _best_patch(f: Function, place: float, reach: float, lo: float, hi: float) -> tuple:
    """Too wide a patch misses the curve, and too narrow a one follows the rounding.

    Each is judged by how far it lies, at the zero, from the next narrower one.
    """
    spacings = reach * _SPACINGS
    half = np.arange(1.0, _NODES // 2 + 1)
    room = np.array([[place - lo], [hi - place]]) >= half[-1] * spacings
    one_sided = np.arange(1.0, _NODES + 1) * (1 if hi - place > place - lo else -1)
    offsets = np.where(room.all(axis=0)[:, None], np.append(-half, half), one_sided)
    nodes = place + spacings[:, None] * offsets
    with np.errstate(all="ignore"):
        quotients = np.asarray(evaluate(jax.vmap(jax.vmap(f)), nodes)) / (nodes - place)
        powers = offsets[..., None] ** np.arange(_NODES)
        slopes = np.linalg.solve(powers, quotients[..., None])[:, 0, 0]
        mismatch = np.nan_to_num(np.abs(np.diff(slopes) / slopes[1:]), nan=np.inf)
        # Agreement by chance is unlikely twice in a row, and a slope must show in its samples.
        mismatch = np.maximum(mismatch[1:], mismatch[:-1])
        mismatch[np.abs(slopes[:-2]) < np.abs(quotients[:-2]).max(axis=1) / 2] = np.inf
    best = np.argmax(mismatch <= max(2 * mismatch.min(), 1e2 * np.finfo(float).eps))
    return spacings[best], offsets[best], mismatch[best]
