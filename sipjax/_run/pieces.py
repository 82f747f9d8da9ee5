"""Functions that start at once, and are compiled when their counted work has paid for it.

Renting until the rent paid equals the price, and then buying, costs at most twice as much as the
better choice would have.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from types import ModuleType
from typing import Any

import jax
import numpy as np

from . import jaxprs, on_jax, on_numpy
from .cache import BYTES_PER_COMPILED_EQUATION, BYTES_PER_EQUATION, CACHE
from .meter import METER
from .namespace import is_on_jax, using
from .translate import MutableArrayError, Translation, as_host

_PRICE_PER_OPERATION = 2_400
_PRICE_PER_PROGRAM = 20_000
"""Tracing and compiling take about as long as this much work. benchmarks/repeats.py checks it."""

_PRICE_PER_STAGED_OPERATION = 700
"""A jaxpr is counted whole. A portable piece's count omits operators and branches not taken."""

_WORK_PER_CALL = 30
"""What a call still costs once it is compiled."""

_BUFFER = 256
"""Entries. NumPy copies shorter rows of a strided matrix into a buffer, which doubles the time."""


class _Context(threading.local):
    """Within an outer piece, `local_work` holds the work of the inner ones in this call.

    That starts from `carried_work`, if there is any.
    """

    compile: bool | None = None
    is_translating = False
    local_work: dict["Account", float] | None = None
    carried_work: dict["Account", float] | None = None
    spent: dict["Account", float] | None = None


_context = _Context()


@contextlib.contextmanager
def _set(**values: Any) -> Iterator[None]:
    previous = {name: getattr(_context, name) for name in values}
    vars(_context).update(values)
    try:
        yield
    finally:
        vars(_context).update(previous)


@contextlib.contextmanager
def running(compile: bool | None) -> Iterator[None]:
    """Within this, `xp` is NumPy and pieces return NumPy arrays. `compile` is as in `solve`."""
    with _set(compile=compile), using(on_numpy), jaxprs.untraced(), np.errstate(all="ignore"):
        np.setbufsize(_BUFFER)  # errstate puts it back.
        yield


def as_one_call() -> contextlib.AbstractContextManager[None]:
    """Within this, the work of an inner piece adds up over all the outer pieces that call it."""
    return _set(carried_work={})


def is_translating() -> bool:
    """Whether the trace in progress is to run on NumPy."""
    return _context.is_translating


@contextlib.contextmanager
def _tracing(*, is_translating: bool) -> Iterator[None]:
    counts = METER.work, METER.size
    try:
        with using(on_jax), _set(is_translating=is_translating):
            yield
    finally:
        METER.work, METER.size = counts


@dataclasses.dataclass(eq=False)
class Account:
    """One function for one set of shapes and static values."""

    key: Hashable
    function: Callable[..., Any]
    treedef: Any
    work: float = 0.0
    size: int = 0
    translation: tuple[Translation, Any] | None = None
    is_compiled: bool = False

    @property
    def price(self) -> float:
        each = _PRICE_PER_OPERATION if self.translation is None else _PRICE_PER_STAGED_OPERATION
        return _PRICE_PER_PROGRAM + each * self.size

    def flat_function(self, *leaves: Any) -> Any:
        return self.function(*jax.tree.unflatten(self.treedef, leaves))

    @functools.cached_property
    def jitted(self) -> Callable[..., Any]:
        def traced(*leaves: Any) -> Any:
            with _tracing(is_translating=False):
                before = METER.size
                results = self.flat_function(*leaves)
                size = max(self.size, METER.size - before)
            self.remember(BYTES_PER_COMPILED_EQUATION * size)
            return results

        traced.__name__ = getattr(self.function, "func", self.function).__name__
        return jax.jit(traced)

    def remember(self, size: int) -> None:
        CACHE.put(self.key, self, BYTES_PER_EQUATION + size)


class Piece:
    """Positional arguments are trees of arrays, and keyword arguments are static.

    Outside `running`, a piece is its function, and becomes part of the caller's trace.
    """

    def __init__(self, function: Callable[..., Any], module: ModuleType) -> None:
        self.function, self._module = function, module
        functools.update_wrapper(self, function)

    def __call__(self, *args: Any, **static: Any) -> Any:
        if is_on_jax():
            return self.function(*args, **static)
        results, is_compiled = self._run(args, static)
        return jax.tree.map(as_host, results) if is_compiled else results

    def as_it_comes(self, *args: Any, **static: Any) -> Any:
        """Within `running`, with the results of compiled code left as JAX arrays."""
        return self._run(args, static)[0]

    def jitted(self, *args: Any, **static: Any) -> Any:
        """As one call in the caller's trace, which JAX then need not trace again."""
        account, leaves = self._account(args, static)
        return account.jitted(*leaves)

    def _account(self, args: tuple, static: dict[str, Any]) -> tuple[Account, list[Any]]:
        leaves, treedef = jax.tree.flatten(args)
        leaves = [leaf if hasattr(leaf, "shape") else np.asarray(leaf) for leaf in leaves]
        key = self, treedef, *static.items(), *[(leaf.shape, leaf.dtype) for leaf in leaves]
        account = CACHE.get(key)
        if account is None:
            account = Account(key, functools.partial(self.function, **static), treedef)
            account.remember(0)
        return account, leaves

    def _run(self, args: tuple, static: dict[str, Any]) -> tuple[Any, bool]:
        account, leaves = self._account(args, static)
        wanted, outer = _context.compile, _context.local_work
        if wanted is None:
            # Across calls, an inner piece's work pays for the outer one, which includes it.
            paid = account.work if outer is None else outer.get(account, 0.0)
            wanted = account.is_compiled or paid >= account.price
        if not wanted:
            with contextlib.suppress(MutableArrayError):
                return self._run_at_once(account, list(map(as_host, leaves)), outer), False
        account.is_compiled = True
        METER.size += account.size
        return account.jitted(*leaves), True

    def _run_at_once(self, account: Account, leaves: list[Any], outer: Any) -> Any:
        work, size = METER.work, METER.size
        if outer is None:
            _context.local_work = {} if _context.carried_work is None else _context.carried_work
        try:
            if self._module is on_numpy:
                results = account.flat_function(*leaves)
            else:
                if account.translation is None:
                    account.translation = _translate(account, leaves)
                    account.remember(account.translation[0].bytes)
                translation, treedef = account.translation
                results = jax.tree.unflatten(treedef, translation(*leaves))
                METER.size += translation.size
        finally:
            _context.local_work = outer
        work = max(METER.work - work - _WORK_PER_CALL, 0.0)
        account.size = max(account.size, METER.size - size)
        ledger = _context.spent if outer is None else outer
        if ledger is not None:
            ledger[account] = ledger.get(account, 0.0) + work
        if outer is None:
            account.work += work
        else:
            # Compiling this piece will save what lies past its price, so that buys nothing else.
            METER.work -= min(work, max(outer[account] - account.price, 0.0))
        return results


def _translate(account: Account, leaves: list[Any]) -> tuple[Translation, Any]:
    types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    with _tracing(is_translating=True):
        # JAX keeps a trace for as long as its function lives, so this one is thrown away.
        closed, shapes = jax.make_jaxpr(lambda *a: account.flat_function(*a), return_shape=True)(
            *types
        )
    translation = Translation(jaxprs.Body.of(closed))
    return translation, jax.tree.structure(shapes)


def to_device(tree: Any) -> Any:
    if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.device_put(jax.tree.map(np.asarray, tree))


def portable(function: Callable[..., Any]) -> Piece:
    """For a function written on `xp`. At once, NumPy runs it as it stands."""
    return Piece(function, on_numpy)


def staged(function: Callable[..., Any]) -> Piece:
    """For a function written in JAX. At once, it is traced and its jaxpr runs on NumPy."""
    return Piece(function, on_jax)


def evaluate(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` as JAX arrays. Outside a transformation, nothing is compiled or kept."""
    if jaxprs.is_top_level():
        with running(False), contextlib.suppress(MutableArrayError):
            leaves, treedef = jax.tree.flatten(args)
            leaves = list(map(as_host, leaves))
            translation, results = _translate(Account(None, function, treedef), leaves)
            return to_device(jax.tree.unflatten(results, translation(*leaves)))
    return function(*args)


def is_worth_compiling(trial: Callable[[], Any], repeats: int) -> bool:
    """Run `trial`, and tell whether `repeats` more like it would pay for compiling."""
    spent: dict[Account, float] = {}
    with _set(spent=spent):
        trial()
    expected = sum(account.work + repeats * work for account, work in spent.items())
    return expected >= sum(account.price for account in spent)
