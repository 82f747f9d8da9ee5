"""Tell cheaply whether Python functions would still trace to the same program.

A notebook user changes a global and solves again. A cache keyed on the function object would
answer the old problem, so the key holds everything that the function can read.
"""

import functools
import hashlib
import sys
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

_STATELESS_PACKAGES = {"jax", "jaxlib", "numpy", "scipy", "equinox", "optax"}
_STATELESS_PACKAGES |= sys.stdlib_module_names
_MAX_OBJECTS = 100_000


class Identity:
    """Compares by identity, and keeps its object alive so that the id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


class _OpaqueError(Exception):
    pass


def fingerprint(value: Any) -> Hashable | None:
    """A key that changes whenever `value` or anything it reads does; None if that is unknown."""
    try:
        return _Walk().visit(value, ())
    except (_OpaqueError, RecursionError):
        return None


def array_key(array: Any) -> Hashable:
    array = np.asarray(array)
    return array.dtype.str, array.shape, hashlib.sha1(array.tobytes()).digest()


class _Walk:
    def __init__(self) -> None:
        self.seen: dict[Hashable, int] = {}
        self.count = 0

    def visit(self, value: Any, names: tuple[str, ...]) -> Hashable:
        """`names` are the attributes that the enclosing function might read from a module."""
        self.count += 1
        if self.count > _MAX_OBJECTS or isinstance(value, jax.core.Tracer):
            raise _OpaqueError
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
            return type(value).__name__, repr(value)
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            return array_key(value)
        if isinstance(value, jax.Array) or _is_stateless(value):
            return Identity(value)
        mark = Identity(value), names if isinstance(value, types.ModuleType) else ()
        if mark in self.seen:
            return self.seen[mark]
        self.seen[mark] = len(self.seen)
        if isinstance(value, types.FunctionType):
            names = _global_names(value.__code__)
        tag, parts = _parts(value, names)
        return tag, *(self.visit(part, names) for part in parts)


def _parts(value: Any, names: tuple[str, ...]) -> tuple[Hashable, list[Any]]:
    if isinstance(value, types.FunctionType):
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:
            raise _OpaqueError from None
        read = [value.__globals__.get(name) for name in names]
        return Identity(value.__code__), [value.__defaults__, value.__kwdefaults__, *cells, *read]
    if isinstance(value, types.ModuleType):
        return Identity(value), [vars(value).get(name) for name in names]
    if isinstance(value, types.MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords]
    if isinstance(value, tuple | list):
        return type(value), list(value)
    if type(value) is dict:
        return dict, [*value, *value.values()]
    raise _OpaqueError


def _is_stateless(value: Any) -> bool:
    """Library code, and jitted functions, whose traces JAX keeps whatever changes."""
    if isinstance(value, types.ModuleType):
        return value.__name__ == "sipjax" or _in_stateless_package(value.__name__)
    if isinstance(value, types.FunctionType | type):
        # A library's inner function may close over a user's.
        is_inner = "<locals>" in value.__qualname__
        return not is_inner and _in_stateless_package(value.__module__ or "")
    return isinstance(value, np.ufunc | jax.numpy.ufunc | range | np.dtype) or (
        callable(value) and hasattr(value, "lower") and hasattr(value, "trace")
    )


def _in_stateless_package(module: str) -> bool:
    return module.partition(".")[0] in _STATELESS_PACKAGES


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    inner = [_global_names(item) for item in code.co_consts if isinstance(item, types.CodeType)]
    return tuple(dict.fromkeys(sum(inner, code.co_names)))
