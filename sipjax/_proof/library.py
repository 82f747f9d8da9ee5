"""Functions of `jax.numpy` that are enclosed whole.

Each guards a division or bisects a table. Step by step that is sound, but it makes a continuous
function look as if it jumped.
"""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import branches, ranges
from .elementary import PI, near
from .enclosure import Enclosure, constant, derived, fold, pick
from .functions import SIN, SQRT, Function
from .indexing import take
from .ranges import Range

_SINC_TERMS = 14
_SINC_TAIL = Range(-1e-19, 1e-19)
"""Holds derivatives 0 to 7 of the rest of the series of sin(u) / u, for |u| <= 1."""
_MOST_SEGMENTS = 3
_NARROWEST_SEGMENT = 1e-30
"""`jnp.interp` treats a shorter one as a step."""

_recognised: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()


def enclose_whole(eqn: Any, operands: Sequence[Any]) -> Enclosure | None:
    """The result of a `jit` equation, if it is one of these functions in a case covered here."""
    candidates = _CANDIDATES.get(eqn.params["name"]) if eqn.primitive.name == "jit" else None
    if candidates is None:
        return None
    closed = eqn.params["jaxpr"]
    if closed.jaxpr not in _recognised:
        matches = (rule for function, rule in candidates if _is_call_of(function, closed))
        _recognised[closed.jaxpr] = next(matches, None)
    rule = _recognised[closed.jaxpr]
    return rule and rule(*operands)


def _is_call_of(function: Callable[..., Any], closed: Any) -> bool:
    """Compare the programs, since a user's function may have the same name."""
    avals = closed.in_avals
    dtypes = [aval.dtype for aval in (*avals, *closed.out_avals)]
    if closed.consts or not all(dtype == np.float64 or dtype.kind == "i" for dtype in dtypes):
        return False
    inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    try:
        eqns = jax.make_jaxpr(function)(*inputs).eqns
    except (TypeError, ValueError):
        return False
    return len(eqns) == 1 and str(eqns[0].params.get("jaxpr")) == str(closed)


def _enclosed(value: Any) -> Enclosure:
    return value if isinstance(value, Enclosure) else constant(value)


def _sinc(t: Enclosure) -> Enclosure:
    u = (PI * t).tight()
    is_small = u.range.magnitude <= 1
    result = u.apply(SIN) / u
    if is_small.any():
        u_squared, series = u * u, branches.ZERO
        for k in reversed(range(_SINC_TERMS)):
            series = near(1 / math.factorial(2 * k + 1)) - u_squared * series
        tail = _SINC_TAIL.map(lambda end: np.full(u.range.lo.shape, end))
        rest = u.apply(Function(lambda _: tail, lambda _, order: [tail] * (order + 1)))
        result = pick(is_small, series + rest, result)
    return Enclosure(ranges.intersect(result.range, Range(-1.0, 1.0)), result.form, result.flags)


def _hypot(a: Any, b: Any) -> Enclosure:
    a, b = _enclosed(a), _enclosed(b)
    return (a * a + b * b).apply(SQRT)


def _gaps(knots: Any) -> np.ndarray:
    """The steps between the knots of a table; NaN if they are not data."""
    return np.full(1, np.nan) if isinstance(knots, Enclosure) else np.diff(knots.astype(float))


def _search_sorted(knots: Any, t: Any, side: Any) -> Enclosure:
    t = _enclosed(t).tight()
    if not np.all(_gaps(knots) >= 0) or not np.all(np.abs(knots) < 2.0**53):
        return _count_below(_enclosed(knots), t, side)
    counts = t.range.map(lambda end: np.searchsorted(knots, end, side).astype(float))
    return branches.discrete(counts, Range(0.0, float(len(knots))), t)


def _count_below(knots: Enclosure, t: Enclosure, side: str) -> Enclosure:
    """For a table that moves. Unless it is in order, a bisection may end anywhere."""
    is_sorted = branches.at_most(knots[:-1], knots[1:]).range.lo.all(axis=0)
    column = knots.reshape(knots.shape + (1,) * len(t.shape))
    compare = branches.less if side == "left" else branches.at_most
    counts = compare(column, t).range.map(lambda end: end.sum(axis=0))
    anywhere = Range(0.0, float(knots.shape[0]))
    return branches.discrete(ranges.where(is_sorted, counts, anywhere), anywhere, t)


def _interp(t: Any, knots: Any, heights: Any, left: Any = None, right: Any = None) -> Any:
    gaps = _gaps(knots)
    if not (gaps.size and np.all((gaps > _NARROWEST_SEGMENT) & (gaps < np.inf))):
        return None
    t, knots = _enclosed(t), knots.astype(float)
    result = _broken_line(t, knots, heights)
    if left is not None:
        result = branches.select(branches.less(t, constant(knots[0])), result, _enclosed(left))
    if right is not None:
        result = branches.select(branches.less(constant(knots[-1]), t), result, _enclosed(right))
    return result


def _broken_line(t: Enclosure, knots: np.ndarray, heights: Any) -> Enclosure:
    xs, ys = constant(knots), _enclosed(heights)
    slopes = (ys[1:] - ys[:-1]) / (xs[1:] - xs[:-1])
    t = branches.minimum(branches.maximum(t, xs[0]), xs[-1])
    first, last = (
        np.clip(np.searchsorted(knots, end, "right"), 1, len(knots) - 1) for end in t.range
    )

    def segment(index: Any) -> Enclosure:
        start = np.minimum(index, last) - 1
        return take(ys, start) + take(slopes, start) * (t - take(xs, start))

    result, count = segment(first), last - first + 1
    for step in range(1, min(count.max(), _MOST_SEGMENTS)):
        result = pick(step < count, branches.hull(result, segment(first + step)), result)
    if np.any(is_wide := count > _MOST_SEGMENTS):
        # Any line of the table, through a point within the box.
        any_slope, any_height = fold(branches.hull, slopes), fold(branches.hull, ys)
        line = any_height + any_slope * (t - Enclosure(t.range))
        result = pick(
            is_wide, derived(any_height.broadcast(t.shape).range, line.form, line), result
        )
    return result


def _with_right(interp: Callable[..., Any]) -> Callable[..., Any]:
    return lambda t, knots, heights, right: interp(t, knots, heights, right=right)


_CANDIDATES: dict[str, list[tuple[Callable[..., Any], Callable[..., Enclosure | None]]]] = {
    "sinc": [(jnp.sinc, _sinc)],
    "hypot": [(jnp.hypot, _hypot)],
    "_interp": [(jnp.interp, _interp), (_with_right(jnp.interp), _with_right(_interp))],
    "searchsorted": [
        (
            functools.partial(jnp.searchsorted, side=side, method=method),
            functools.partial(_search_sorted, side=side),
        )
        for method in ("scan", "scan_unrolled", "sort", "compare_all")
        for side in ("left", "right")
    ],
}
