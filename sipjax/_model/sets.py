"""The sets that t runs over."""

import abc
import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from .._record import STATIC, Record
from .._run import is_traced, staged, xp
from .inputs import Floats, as_count, as_finite, as_floats
from .limits import MAX_GRID_POINTS, MAX_SET_DIMENSION

_EPS = float(np.finfo(float).eps)
_ON_EDGE = 1e-11
_EVEN_FOLDS = 16
"""An unbounded interval's grid keeps its density over about this many factors of e."""


class IndexSet(Record, abc.ABC):
    """The base of all index sets."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one t."""


class Region(IndexSet):
    """A convex set, seen as the image t = _place(s) of a fixed set of unit size.

    Searching in s makes every method blind to the units of t, and holding s fixed gives the
    derivative with respect to the set's limits. The last axis of s holds its coordinates.
    All methods but `_between` take any leading axes, in the limits too.
    """

    @property
    def _dimension(self) -> int:
        """The number of directions in which t is free to move."""
        return int(np.prod(self.shape, dtype=int))

    @abc.abstractmethod
    def _place(self, s: Array) -> Array:
        """The point t with coordinates s; inside the set even after rounding."""

    @property
    @abc.abstractmethod
    def _stretch(self) -> Any:
        """The derivative of each entry of t in its coordinate, if the set is bounded."""

    @abc.abstractmethod
    def _locate(self, t: Array) -> Array:
        """The inverse of `_place`."""

    @abc.abstractmethod
    def _from_cube(self, u: Array) -> Array:
        """Map the unit cube continuously onto the coordinates, boundary to boundary."""

    @abc.abstractmethod
    def _to_cube(self, s: Array) -> Array:
        """The inverse of that."""

    @abc.abstractmethod
    def _project(self, s: Array) -> Array:
        """The nearest coordinates of a point of the set."""

    @abc.abstractmethod
    def _face(self, s: Array, slope: Array) -> Array:
        """The projector onto the directions in which a climb along `slope` is not blocked."""

    @abc.abstractmethod
    def _support(self, slope: Array) -> Array:
        """The coordinates of a point at which slope @ t is largest."""

    def _outward(self, s: Array) -> Array:
        """A slope that is blocked by every face on which s lies."""
        return s

    def _slide(self, s: Array, step: Array, slope: Array) -> Array:
        """Move smoothly by `step` within the face that `_face` describes."""
        return s + xp.matvec(self._face(s, slope), step)

    def _fall(self, s: Array, slope: Array) -> Array:
        """The curvature with which a plane of this `slope` falls along that slide."""
        return xp.zeros(s.shape[:-1])

    def _between(self, a: Array, b: Array, share: Array) -> Array:
        """A way from a to b that stays on any boundary that both lie on."""
        return a + share * (b - a)

    def _is_valid(self) -> Array:
        """The check that traced limits escape when the set is made."""
        return xp.array(True)


class _Brick(Region):
    lo: Floats
    hi: Floats

    def _check_order(self) -> None:
        if not is_traced(self) and np.any(self.lo > self.hi):
            raise ValueError(
                f"{type(self).__name__} has lo > hi: lo = {self.lo}, hi = {self.hi}. "
                "Give the smaller limit first."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lo.shape

    def _place(self, s: Array) -> Array:
        t = (1 - s) * self.lo + s * self.hi
        return _with_value(t, xp.clip(*xp.stop_gradient((t, self.lo, self.hi))))

    @property
    def _stretch(self) -> Any:
        return self.hi - self.lo

    def _locate(self, t: Array) -> Array:
        width = self._stretch
        return self._project((t - self.lo) / xp.where(width > 0, width, 1.0))

    def _from_cube(self, u: Array) -> Array:
        return u

    def _to_cube(self, s: Array) -> Array:
        return s

    def _project(self, s: Array) -> Array:
        return xp.clip(s, 0.0, 1.0)

    def _face(self, s: Array, slope: Array) -> Array:
        blocked = ((s <= _ON_EDGE) & (slope <= 0)) | ((s >= 1 - _ON_EDGE) & (slope >= 0))
        return _diagonal(xp.where(blocked | (self.lo == self.hi), 0.0, 1.0))

    def _outward(self, s: Array) -> Array:
        return s - 0.5

    def _support(self, slope: Array) -> Array:
        return (1 + xp.sign(slope)) / 2

    def _is_valid(self) -> Array:
        return (self.lo <= self.hi) & xp.isfinite(self.hi - self.lo)


class Interval(_Brick):
    """The finite scalars lo <= t <= hi, where `lo == hi` is allowed.

    `lo` may be -inf and `hi` inf, unless that limit is traced.

    Example:
        >>> import sipjax as sip
        >>> highest = sip.ForAll(sip.Interval(0, 2), lambda x, t: t * (1 - t) - x)
        >>> print(f"{sip.solve(sip.Problem(lambda x: x, [highest]), 0.0).fun:.4f}")
        0.2500
    """

    _is_open: tuple[bool, bool] = dataclasses.field(metadata=STATIC, repr=False)

    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo, self.hi = as_floats(lo, "Interval's lo"), as_floats(hi, "Interval's hi")
        if self.lo.ndim or self.hi.ndim:
            raise ValueError("Interval's lo and hi must be scalars. For a vector t, use Box.")
        self._is_open = _is_open(self.lo, -np.inf, "lo"), _is_open(self.hi, np.inf, "hi")
        self._check_order()

    @property
    def _anchor(self) -> Array:
        """The point from which an unbounded interval is measured."""
        return xp.zeros(()) if all(self._is_open) else self.hi if self._is_open[0] else self.lo

    def _extent(self, t: Array) -> Array:
        """The length of an interval whose even grid would be about as fine as this one's at t."""
        return xp.sqrt((t - self.lo) * (self.hi - t))

    def _place(self, s: Array) -> Array:
        return super()._place(s[..., 0])

    def _locate(self, t: Array) -> Array:
        return super()._locate(t)[..., None]


class Unbounded(Interval):
    """An Interval with an infinite limit, whose coordinates reach the `horizons` on either side.

    They are even within `unit` of the anchor, then logarithmic, and at last sparser still.
    From the distance `knee` on, g grows like a power of t. That is 0 if it never does.
    """

    unit: Floats
    horizons: Floats
    knee: Floats

    def __init__(self, interval: Interval, unit: Floats, horizons: Floats, knee: Floats) -> None:
        self.lo, self.hi, self._is_open = interval.lo, interval.hi, interval._is_open
        self.unit, self.horizons, self.knee = unit, horizons, knee

    def _level(self, offset: Array) -> Array:
        return xp.arcsinh(xp.arcsinh(offset / self.unit) / _EVEN_FOLDS)

    @property
    def _levels(self) -> tuple[Array, Array]:
        return self._level(-self.horizons[..., 0]), self._level(self.horizons[..., 1])

    def _place(self, s: Array) -> Array:
        first, last = self._levels
        level = (1 - s[..., 0]) * first + s[..., 0] * last
        return self._anchor + self.unit * xp.sinh(_EVEN_FOLDS * xp.sinh(level))

    def _locate(self, t: Array) -> Array:
        """Past a horizon, the coordinate is outside [0, 1]."""
        first, last = self._levels
        return ((self._level(t - self._anchor) - first) / (last - first))[..., None]

    def _extent(self, t: Array) -> Array:
        return _EVEN_FOLDS * xp.hypot(self.unit, t - self._anchor)

    def _is_valid(self) -> Array:
        return xp.isfinite(self._anchor)


class Box(_Brick):
    """The vectors lo <= t <= hi. One of the limits may be a scalar.

    Example:
        >>> import sipjax as sip
        >>> highest = sip.ForAll(sip.Box(0, [1, 2]), lambda x, t: t[0] + t[1] - x)
        >>> print(f"{sip.solve(sip.Problem(lambda x: x, [highest]), 0.0).fun:.4f}")
        3.0000
    """

    def __init__(self, lo: Any, hi: Any) -> None:
        lo, hi = as_finite(lo, "Box's lo"), as_finite(hi, "Box's hi")
        if lo.ndim and hi.ndim and lo.shape != hi.shape:
            raise ValueError(
                f"Box's lo has shape {lo.shape} and its hi {hi.shape}. Give vectors of one length."
            )
        zeros = np.zeros(lo.shape or hi.shape)
        _check_vector(zeros, "Box's lo and hi")
        self.lo, self.hi = lo + zeros, hi + zeros
        self._check_order()

    def _is_valid(self) -> Array:
        return xp.all(super()._is_valid(), axis=-1)


class Ball(Region):
    """The vectors within Euclidean distance `radius` of `center`.

    Example:
        >>> import sipjax as sip
        >>> highest = sip.ForAll(sip.Ball([0, 0], 1), lambda x, t: 3 * t[0] + 4 * t[1] - x)
        >>> print(f"{sip.solve(sip.Problem(lambda x: x, [highest]), 0.0).fun:.4f}")
        5.0000
    """

    center: Floats
    radius: Floats

    def __init__(self, center: Any, radius: Any) -> None:
        self.center = as_finite(center, "Ball's center")
        self.radius = as_finite(radius, "Ball's radius")
        _check_vector(self.center, "Ball's center")
        if self.radius.ndim or (not is_traced(self.radius) and self.radius < 0):
            raise ValueError(f"Ball's radius must be one number, 0 or more, not {radius}.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.center.shape

    def _place(self, s: Array) -> Array:
        return self.center + self._stretch * s

    @property
    def _stretch(self) -> Any:
        """The radius, less what rounding may add to a point's distance."""
        rounding = _EPS * (4 * self.radius + xp.sum(xp.abs(self.center), axis=-1))
        return _with_value(self.radius, xp.maximum(self.radius - rounding, 0.0))[..., None]

    def _locate(self, t: Array) -> Array:
        return self._project((t - self.center) / xp.where(self._stretch > 0, self._stretch, 1.0))

    def _from_cube(self, u: Array) -> Array:
        s = 2 * u - 1
        length = xp.maximum(xp.linalg.norm(s, axis=-1, keepdims=True), 1e-300)
        return s * xp.max(xp.abs(s), axis=-1, keepdims=True) / length

    def _to_cube(self, s: Array) -> Array:
        largest = xp.maximum(xp.max(xp.abs(s), axis=-1, keepdims=True), 1e-300)
        return (1 + s * xp.linalg.norm(s, axis=-1, keepdims=True) / largest) / 2

    def _project(self, s: Array) -> Array:
        return s / xp.sqrt(xp.maximum(_dot(s, s), 1.0))

    def _support(self, slope: Array) -> Array:
        largest = xp.max(xp.abs(slope), axis=-1, keepdims=True)
        scaled = slope / xp.where(largest > 0, largest, 1.0)
        return scaled / xp.sqrt(xp.maximum(xp.sum(scaled * scaled, axis=-1, keepdims=True), 1.0))

    def _is_blocked(self, s: Array, slope: Array) -> Array:
        return (_dot(s, s) >= 1 - 1e-8) & (_dot(s, slope) >= 0)

    def _face(self, s: Array, slope: Array) -> Array:
        return xp.eye(s.shape[-1]) - _outer(xp.where(self._is_blocked(s, slope), s, 0.0))

    def _slide(self, s: Array, step: Array, slope: Array) -> Array:
        moved = super()._slide(s, step, slope)
        return moved / xp.sqrt(xp.where(self._is_blocked(s, slope), _dot(moved, moved), 1.0))

    def _fall(self, s: Array, slope: Array) -> Array:
        return xp.where(self._is_blocked(s, slope), _dot(s, slope), 0.0)[..., 0]

    def _between(self, a: Array, b: Array, share: Array) -> Array:
        s = super()._between(a, b, share)
        is_arc = self._is_blocked(a, a) & self._is_blocked(b, b) & (a @ b > 0)
        return s / xp.sqrt(xp.where(is_arc, s @ s, 1.0))

    def _is_valid(self) -> Array:
        is_finite = xp.isfinite(self.radius) & xp.all(xp.isfinite(self.center), axis=-1)
        return (self.radius >= 0) & is_finite


class Simplex(Region):
    """The vectors of `dim` nonnegative entries that sum to one.

    Example:
        >>> import sipjax as sip
        >>> highest = sip.ForAll(sip.Simplex(3), lambda x, t: t[0] - t[1] + 2 * t[2] - x)
        >>> print(f"{sip.solve(sip.Problem(lambda x: x, [highest]), 0.0).fun:.4f}")
        2.0000
    """

    dim: int = dataclasses.field(metadata=STATIC)

    def __init__(self, dim: int) -> None:
        self.dim = as_count(dim, "Simplex's dim", 1, MAX_SET_DIMENSION)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.dim,)

    @property
    def _dimension(self) -> int:
        return self.dim - 1

    def _place(self, s: Array) -> Array:
        return _with_value(s, xp.clip(xp.stop_gradient(s), 0.0, 1.0))

    @property
    def _stretch(self) -> Any:
        return 1.0

    def _locate(self, t: Array) -> Array:
        return t

    def _from_cube(self, u: Array) -> Array:
        # Break a stick: entry k takes a share of what the earlier entries left.
        kept = (1 - u) ** (1 / np.arange(self.dim - 1, 0, -1))
        whole = np.ones((*u.shape[:-1], 1))
        left = xp.concatenate([whole, xp.cumprod(kept, axis=-1), 0 * whole], axis=-1)
        return left[..., :-1] - left[..., 1:]

    def _to_cube(self, s: Array) -> Array:
        left = s @ np.tri(self.dim)
        kept = left[..., 1:] / xp.maximum(left[..., :-1], 1e-300)
        return 1 - kept ** np.arange(self.dim - 1.0, 0, -1)

    def _project(self, s: Array) -> Array:
        # The second pass removes the rounding that a distant s leaves in the sum.
        projected = _onto_simplex(s.reshape(-1, self.dim)).reshape(s.shape)
        return projected / xp.sum(projected, axis=-1, keepdims=True)

    def _face(self, s: Array, slope: Array) -> Array:
        free = xp.where((s > _ON_EDGE) | (slope > _dot(s, slope)), 1.0, 0.0)
        return _diagonal(free) - _outer(free) / _dot(free, free)[..., None]

    def _support(self, slope: Array) -> Array:
        return xp.where(xp.argmax(slope, axis=-1, keepdims=True) == np.arange(self.dim), 1.0, 0.0)


class Points(IndexSet):
    """A finite set: t runs over the leading axis of `array`, as float64.

    Example:
        >>> import sipjax as sip
        >>> highest = sip.ForAll(sip.Points([1, -3, 2]), lambda x, t: t**2 - x)
        >>> print(f"{sip.solve(sip.Problem(lambda x: x, [highest]), 0.0).fun:.4f}")
        9.0000
    """

    array: Floats

    def __init__(self, array: Any) -> None:
        self.array = as_finite(array, "Points' array")
        if self.array.ndim == 0 or not 0 < len(self.array) <= MAX_GRID_POINTS:
            raise ValueError(
                f"Points' array has shape {self.array.shape}. Give between 1 and "
                f"{MAX_GRID_POINTS:,} points along its leading axis."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[1:]


class Union(IndexSet):
    """The points of any of `sets`, which all have the same shape of t.

    Example:
        >>> import sipjax as sip
        >>> apart = sip.Union(sip.Interval(-2, -1), sip.Interval(3, 4))
        >>> highest = sip.ForAll(apart, lambda x, t: -(t**2) - x)
        >>> print(f"{sip.solve(sip.Problem(lambda x: x, [highest]), 0.0).fun:.4f}")
        -1.0000
    """

    sets: tuple[Region | Points, ...]

    def __init__(self, *sets: IndexSet) -> None:
        if not sets:
            raise ValueError("Union needs at least one set.")
        for item in sets:
            check_index_set(item, "Each argument of Union")
        if len(shapes := {item.shape for item in sets}) > 1:
            raise ValueError(
                f"Union's sets have points of shapes {sorted(shapes)}. Give sets with one shape "
                "of t, or state a constraint for each."
            )
        self.sets = tuple(piece for item in sets for piece in pieces(item))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sets[0].shape


def pieces(index_set: Any) -> tuple[Region | Points, ...]:
    return index_set.sets if isinstance(index_set, Union) else (index_set,)


def check_index_set(value: Any, name: str) -> None:
    if not isinstance(value, IndexSet):
        raise TypeError(
            f"{name} must be an Interval, Box, Ball, Simplex, Points or Union, "
            f"not a {type(value).__name__}. For lo <= t <= hi, write Interval(lo, hi)."
        )


def _is_open(limit: Floats, infinity: float, name: str) -> bool:
    if is_traced(limit) or np.isfinite(limit):
        return False
    if limit != infinity:
        raise ValueError(f"Interval's {name} is {limit}. Give a finite value, or {infinity}.")
    return True


def has_subnormal_limit(index_set: IndexSet) -> bool:
    limits = [v for s in pieces(index_set) if isinstance(s, _Brick) for v in (s.lo, s.hi)]
    sizes = (np.abs(limit) for limit in limits if isinstance(limit, np.ndarray | np.generic))
    return any(((size > 0) & (size < np.finfo(float).tiny)).any() for size in sizes)


def _check_vector(array: Floats, name: str) -> None:
    if array.ndim != 1 or not 0 < array.size <= MAX_SET_DIMENSION:
        raise ValueError(
            f"{name} must have 1 to {MAX_SET_DIMENSION:,} entries along one axis, not shape "
            f"{array.shape}. For a scalar t, use Interval."
        )


@staged
def _onto_simplex(rows: Array) -> Array:
    from optax import projections  # Loaded late: it takes as long to import as sipjax does.

    return jax.vmap(projections.projection_simplex)(rows)


def _dot(left: Array, right: Array) -> Array:
    return xp.sum(left * right, axis=-1, keepdims=True)


def _outer(vector: Array) -> Array:
    return vector[..., None] * vector[..., None, :]


def _diagonal(entries: Array) -> Array:
    return entries[..., None] * np.eye(entries.shape[-1])


def _with_value(smooth: Array, value: Array) -> Array:
    """`value`, with the derivatives of `smooth`, from which it differs by rounding alone."""
    return xp.stop_gradient(value) + (smooth - xp.stop_gradient(smooth))
