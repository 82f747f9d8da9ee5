"""A key for all that a function reads, where each thing is of a kind known to be safe.

The safe kinds are numbers, strings, arrays, the built-in containers, pure library functions, and
Python functions that reach nothing else. Anything that is not listed here gives no key, and the
function is then traced again.
"""

import builtins
import dis
import functools
import math
import types
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._run import is_traced
from .recipe import Identity, digest

_MOST_VALUES = 2_000
_LARGEST_ARRAY = 2**20
"""Past this many values, or bytes in one array, tracing is as quick as making the key."""

_SCALARS = (type(None), type(...), bool, int, float, complex, str, bytes, range)
_CONTAINERS = (tuple, list, dict, type(None))
_PURE_MODULES = (jnp, jnp.linalg, jnp.fft, jax.lax, jax.nn, math)
_IMPURE_NAMES = {"load", "fromfile", "get_printoptions"}
_PURE_NAMES = {
    builtins: "abs bool complex enumerate float int len list map max min range reversed sum "
    "tuple zip",
    np: "arange array asarray concatenate diag eye float64 full linspace ones outer stack zeros",
    jax: "grad hessian jacfwd jacrev vmap",
}
_PURE = {id(getattr(module, n)) for module, names in _PURE_NAMES.items() for n in names.split()}
_ARRAY_ATTRIBUTES = (
    "T add append astype at conj cumsum dot dtype flatten imag max mean min ndim prod ravel real "
    "reshape set shape size sum"
)
_ATTRIBUTES = frozenset(_ARRAY_ATTRIBUTES.split())
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")

Path = tuple[str, ...]


class _UnsafeError(Exception):
    pass


def fingerprint(value: Any, treedefs: list[Any]) -> tuple[Hashable, int] | None:
    """The key, and the bytes that it keeps alive. Functions get arguments of these `treedefs`."""
    walk = _Walk()
    try:
        return (walk.visit(value), *map(walk.visit_tree, treedefs)), walk.bytes
    except (_UnsafeError, RecursionError):
        return None


class _Walk:
    def __init__(self) -> None:
        self.seen: dict[int, int] = {}
        self.count = self.bytes = 0

    def visit_tree(self, treedef: Any) -> Hashable:
        kind, keys = treedef.node_data() or (tuple, None)
        if kind not in _CONTAINERS:
            raise _UnsafeError
        return (
            treedef.node_data() and kind,
            self.visit(keys),
            *map(self.visit_tree, treedef.children()),
        )

    def visit(self, value: Any) -> Hashable:
        kind: Any = type(value)
        self.count += 1
        if self.count > _MOST_VALUES:
            raise _UnsafeError
        if kind in _SCALARS:
            return kind, repr(value)
        if kind is np.ndarray or isinstance(value, np.number | np.bool_):
            if value.dtype.kind not in "biufc" or value.nbytes > _LARGEST_ARRAY:
                raise _UnsafeError
            return kind, digest(value)
        if kind in (tuple, list):
            return kind, *map(self.visit, value)
        if kind is dict:
            return kind, *map(self.visit, value.items())
        if kind in (functools.partial, jax.tree_util.Partial):
            return kind, *map(self.visit, (value.func, value.args, value.keywords))
        if isinstance(value, jax.Array) and not is_traced(value):
            self.bytes += value.nbytes
            return Identity(value)
        if _is_pure_library_function(value):
            return Identity(value)
        if kind is types.FunctionType and not vars(value):
            return self._visit_function(value)
        raise _UnsafeError

    def _visit_function(self, function: types.FunctionType) -> Hashable:
        if id(function) in self.seen:
            return self.seen[id(function)]
        self.seen[id(function)] = len(self.seen)
        code = function.__code__
        global_paths, free_paths = _paths(code, code.co_freevars)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        try:
            read = [_follow(cells[name].cell_contents, rest) for name, *rest in free_paths]
            for name, *rest in global_paths:
                scope = function.__globals__ if name in function.__globals__ else vars(builtins)
                read.append(_follow(scope[name], rest))
        except (KeyError, ValueError):
            raise _UnsafeError from None
        return Identity(code), self.visit([function.__defaults__, function.__kwdefaults__, *read])


def _is_pure_library_function(value: Any) -> bool:
    name = getattr(value, "__name__", None) if callable(value) else None
    if not isinstance(name, str) or name in _IMPURE_NAMES:
        return False
    if id(value) in _PURE or (isinstance(value, np.ufunc) and vars(np).get(name) is value):
        return True
    return any(vars(module).get(name) is value for module in _PURE_MODULES)


def _follow(value: Any, attributes: list[str]) -> Any:
    """A module is safe only as the way to one of its names."""
    while attributes and type(value) is types.ModuleType:
        value, attributes = vars(value)[attributes[0]], attributes[1:]
    if not _ATTRIBUTES.issuperset(attributes):
        raise _UnsafeError
    return value


@functools.lru_cache(maxsize=1024)
def _paths(code: types.CodeType, outer: tuple[str, ...]) -> tuple[list[Path], list[Path]]:
    """The globals, and the variables of `outer`, that code loads, each with its attributes."""
    found: tuple[list[Any], list[Any]] = [], []
    path: list[str] | None = None
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if operation in _ATTRIBUTE_LOADS and path and not instruction.is_jump_target:
            path.append(name)
        elif operation == "LOAD_GLOBAL" or (operation == "LOAD_DEREF" and name in outer):
            found[operation == "LOAD_DEREF"].append(path := [name])
        else:
            path = None
            is_harmless = operation in _ATTRIBUTE_LOADS and name in _ATTRIBUTES
            if instruction.opcode in dis.hasname and not is_harmless:
                raise _UnsafeError
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            visible = tuple(name for name in outer if name in inner.co_freevars)
            for own, more in zip(found, _paths(inner, visible), strict=True):
                own.extend(more)
    return sorted(set(map(tuple, found[0]))), sorted(set(map(tuple, found[1])))
