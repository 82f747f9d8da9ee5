"""Trace the user's functions, and explain what stops that."""

import dataclasses
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._run import is_traced
from .._run.cache import BYTES_PER_EQUATION, CACHE
from .._run.jaxprs import Body, fresh_jaxpr
from .fingerprint import fingerprint
from .inputs import PyTree, as_data, is_array
from .layout import Layout
from .problem import Function
from .program import Traced, separate

NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Request(NamedTuple):
    """A function to trace. `t_shape` is None if it takes no t."""

    function: Function
    t_shape: tuple[int, ...] | None
    role: Literal["objective", "constraint", "equality"]
    label: str


def trace_all(
    requests: Sequence[Request], layout: Layout, args: PyTree, *, may_reuse: bool
) -> list[Traced]:
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For one parameter p, write args=(p,).")
    leaves, treedef = jax.tree.flatten(as_data(tuple(args), "args"))
    try:
        return _trace_each(requests, layout, leaves, treedef, (float, int, complex), may_reuse)
    except (TypeError, ValueError):
        # A Python integer may be a size, and a flag may steer an `if`; such values are fixed.
        if not any(isinstance(leaf, int) for leaf in leaves):
            raise
    return _trace_each(requests, layout, leaves, treedef, (float, complex), may_reuse)


def _trace_each(
    requests: Sequence[Request],
    layout: Layout,
    leaves: list[Any],
    treedef: Any,
    number_types: tuple[type, ...],
    may_reuse: bool,
) -> list[Traced]:
    varies = [isinstance(leaf, number_types) or is_array(leaf) for leaf in leaves]
    fixed = [None if flag else leaf for leaf, flag in zip(leaves, varies, strict=True)]
    values = tuple(
        np.asarray(leaf) if isinstance(leaf, number_types) else leaf
        for leaf, flag in zip(leaves, varies, strict=True)
        if flag
    )
    signature = tuple(jax.ShapeDtypeStruct(value.shape, value.dtype) for value in values)

    def rebuild(traced_values: Sequence[Any]) -> PyTree:
        remaining = iter(traced_values)
        merged = [next(remaining) if flag else v for v, flag in zip(fixed, varies, strict=True)]
        return jax.tree.unflatten(treedef, merged)

    reads = [[request[:3] for request in requests], fixed]
    found = fingerprint(reads, [layout.treedef, treedef]) if may_reuse else None
    key = found and (found[0], layout.shapes, layout.complex_leaves, signature)
    traces = CACHE.get(key)
    if traces is None:
        traces = _trace_distinct(requests, layout, rebuild, signature)
        if found and not is_traced(traces):
            held = sum(leaf.nbytes for leaf in jax.tree.leaves(traces))
            CACHE.put(key, traces, found[1] + held + BYTES_PER_EQUATION * len(traces))
    return [dataclasses.replace(trace, args=values) for trace in traces] if values else traces


def _trace_distinct(requests: Sequence[Request], *context: Any) -> list[Traced]:
    by_function: dict[Hashable, Traced] = {}
    traces = []
    for request in requests:
        function: Any = request.function
        is_wrapper = isinstance(function, jax.tree_util.Partial) and not (
            function.args or function.keywords
        )
        identity = id(function.func if is_wrapper else function), request.t_shape, request.role
        if identity not in by_function:
            by_function[identity] = _trace(request, *context)
        traces.append(by_function[identity])
    return traces


def _trace(request: Request, layout: Layout, rebuild: Function, signature: tuple) -> Traced:
    is_complex = False

    def flat_function(x: jax.Array, t: jax.Array, *values: jax.Array) -> jax.Array:
        nonlocal is_complex
        points = () if request.t_shape is None else (t,)
        vector = _as_vector(_call(request, layout.unravel(x), *points, *rebuild(values)), request)
        is_complex = jnp.iscomplexobj(vector)
        return jnp.concatenate([vector.real, vector.imag]) if is_complex else vector

    x = jax.ShapeDtypeStruct((layout.size,), np.float64)
    t = jax.ShapeDtypeStruct((0,) if request.t_shape is None else request.t_shape, np.float64)
    closed = fresh_jaxpr(flat_function, x, t, *signature)[0]
    traced = separate(Body.of(closed), has_vector_t=len(request.t_shape or ()) == 1)
    if missed := traced.program.missed_index:
        raise ValueError(
            f"{request.label} takes index {missed[0]} of an axis of length {missed[1]}. "
            "Check the index, and that x0 has an entry for every variable."
        )
    if traced.program.is_low_precision:
        warnings.warn(
            f"{request.label} computes in float32 or less, which is good to 7 digits at most, "
            "so the solve may stall. Remove the cast, or make its arrays float64.",
            stacklevel=7,
        )
    return dataclasses.replace(traced, is_complex=is_complex)


def _call(request: Request, *arguments: Any) -> Any:
    try:
        return request.function(*arguments)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{request.label} uses a Python `if`, `and`, `or`, `min` or `max` on x, t or args, "
            "which JAX cannot trace. Use jnp.where, jnp.minimum or jnp.maximum."
        ) from error
    except NEEDS_A_VALUE as error:
        raise TypeError(
            f"{request.label} passes x, t or args to numpy, math or other code that JAX cannot "
            "trace. Write it with jax.numpy (jnp), and make any table that it indexes a jnp array."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError) as error:
        form = "(x, *args)" if request.t_shape is None else "(x, t, *args)"
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"{request.label} failed when called as {form} with shapes "
            f"{jax.tree.map(np.shape, arguments)}: {error}. Check its signature, x0 and args."
        ) from error


def _is_numeric(leaf: Any) -> bool:
    is_number = isinstance(leaf, int | float | complex)
    return is_number or is_array(leaf) or hasattr(leaf, "__jax_array__")


def _as_vector(output: Any, request: Request) -> jax.Array:
    leaves = jax.tree.leaves(output)
    if not leaves or not all(map(_is_numeric, leaves)):
        raise TypeError(f"{request.label} returned {output!r}. Return a number or an array.")
    arrays = [jnp.ravel(jnp.asarray(leaf)) for leaf in leaves]
    if any(array.dtype == bool for array in arrays):
        raise TypeError(f"{request.label} returned a comparison. For a <= b, return a - b.")
    is_complex = any(map(jnp.iscomplexobj, arrays))
    if is_complex and request.role != "equality":
        raise TypeError(f"{request.label} returned complex values. Take jnp.abs or jnp.real.")
    vector = jnp.concatenate(arrays).astype(complex if is_complex else float)
    if request.role == "objective" and vector.size != 1:
        raise ValueError(
            f"{request.label} returned {vector.size} values. Return one scalar, such as their sum."
        )
    if vector.size == 0:
        raise ValueError(f"{request.label} returned an empty array. Leave the constraint out.")
    return vector
