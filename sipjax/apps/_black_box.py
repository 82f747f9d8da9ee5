"""Functions that JAX cannot trace, such as NumPy, SciPy or `math` code, as callbacks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._chebyshev import ChebyshevBasis
from ._checks import is_known
from ._geometry import bounding_box, few_points

Function = Callable[[Array], Any]

_SPACING = 1e-3
"""Of the stencil, as a share of the set's size: there a quartic's error is about the rounding's."""
_CLEARANCE = 16
"""Near an end, where a function may be singular, the spacing is its distance over this."""
_FINEST = 1e-9
"""No spacing is less than this share of the usual one, or of t."""


def traceable(function: Any, name: str, index_set: Any) -> Function:
    """`function` itself if JAX can trace it, and otherwise a BlackBox that calls it."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}.")
    try:
        jax.eval_shape(lambda t: function(t), np.zeros(index_set.shape))
    except Exception:  # If the function is simply wrong, it fails again on numbers.
        return BlackBox.of(function, name, index_set)
    return function


@dataclasses.dataclass(frozen=True, eq=False)
class _OnHost:
    """Evaluates at points along any leading axes. Equal callbacks let a program be reused."""

    function: Any
    t_shape: tuple[int, ...]
    like: jax.ShapeDtypeStruct
    takes_arrays: bool

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: Any) -> bool:
        is_same = isinstance(other, _OnHost) and other.function is self.function
        return is_same and vars(other) == vars(self)

    def __call__(self, t: Any) -> np.ndarray:
        points = np.array(t).reshape(-1, *self.t_shape)
        with np.errstate(all="ignore"):
            values = self.function(points) if self.takes_arrays else list(map(self._at, points))
        batch = t.shape[: t.ndim - len(self.t_shape)]
        return np.asarray(values, self.like.dtype).reshape(batch + self.like.shape)

    def _at(self, point: Any) -> np.ndarray:
        """Where `math` raises, NumPy gives NaN, and the solver then names the place."""
        try:
            return np.asarray(self.function(point), self.like.dtype)
        except (ArithmeticError, ValueError):
            return np.full(self.like.shape, np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    """Values are the function's own. Slopes in t, which only guide a search, are interpolated."""

    host: _OnHost
    lo: np.ndarray
    hi: np.ndarray

    @classmethod
    def of(cls, function: Any, name: str, index_set: Any) -> "BlackBox":
        refusal = TypeError(
            f"{name} is code that JAX cannot trace, so the result is not differentiable through "
            f"it, and neither its parameters nor its domain may be traced. Write {name} with "
            "jax.numpy, or call this outside jax.grad, jit and vmap."
        )
        if not is_known(index_set):
            raise refusal
        try:
            with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
                host = _probe(function, few_points(index_set))
        except jax.errors.JAXTypeError as error:
            raise refusal from error
        return cls(host, *map(np.asarray, bounding_box(index_set)))

    def __call__(self, t: Array) -> Array:
        def slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            return values(*primals), jax.jvp(self._interpolant(*primals), primals, tangents)[1]

        values = jax.custom_jvp(lambda t: self._sample(t))
        values.defjvp(slope)
        return values(t)

    def _sample(self, t: Array) -> Array:
        return jax.pure_callback(self.host, self.host.like, t, vmap_method="expand_dims")

    def _interpolant(self, t: Array) -> Function:
        """The polynomial through a small lattice of points near t, within the bounding box."""
        t, width = lax.stop_gradient(t), self.hi - self.lo
        degree = 4 if t.size <= 2 else 2  # A quartic in more coordinates takes too many points.
        usual = _SPACING * jnp.where(np.isfinite(width), width, 1 + jnp.abs(t))
        room = jnp.minimum(t - self.lo, self.hi - t)
        close = jnp.maximum(room / _CLEARANCE, _FINEST * (usual + jnp.abs(t)))
        spacing = jnp.where(room > 0, jnp.minimum(usual, close), usual)
        corner = jnp.clip(t - degree / 2 * spacing, self.lo, self.hi - degree * spacing)

        basis = ChebyshevBasis(np.zeros(t.shape), np.full(t.shape, float(degree)), degree)
        lattice = basis.powers.reshape(-1, *t.shape).astype(float)
        points = jnp.clip(corner + spacing * lattice, self.lo, self.hi)
        samples = jax.vmap(self._sample)(points)
        rises = jnp.nan_to_num(samples - samples[0], posinf=0.0, neginf=0.0)
        weights = jnp.tensordot(np.linalg.inv(basis.table(lattice)), rises, 1)
        unit = jnp.where(spacing > 0, spacing, 1.0)
        return lambda t: jnp.tensordot(basis((t - corner) / unit), weights, 1)


def _probe(function: Any, points: np.ndarray) -> _OnHost:
    """Find what a function returns, and whether one call can take many scalar points."""
    values, failure = [], None
    for point in points:
        try:
            values.append(_as_numbers(function(point)))
        except jax.errors.JAXTypeError:
            raise
        except Exception as error:
            failure = error
    try:
        together = _as_numbers(function(points.copy())) if points.ndim == 1 else None
    except Exception:
        together = None
    if together is not None and together.shape != points.shape:
        together = None
    if not values and together is None:
        assert failure is not None
        raise failure
    each = np.array(values or together)
    like = jax.ShapeDtypeStruct(each.shape[1:], each.dtype)
    host = _OnHost(function, points.shape[1:], like, together is not None and not like.shape)
    if values and host.takes_arrays:
        in_turn = dataclasses.replace(host, takes_arrays=False)
        return host if np.allclose(host(points), in_turn(points), 1e-12, 0, True) else in_turn
    return host


def _as_numbers(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError("The function returned None. Return a number.")
    return np.asarray(value, complex if np.iscomplexobj(np.asarray(value)) else float)
