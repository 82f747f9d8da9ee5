"""`xp` is `jax.numpy` while a solver is traced, and `numpy` while it runs at once.

It also has the functions of `on_jax` or `on_numpy`, which stand for `jax.lax`. Code on `xp` must
keep every index in range, since only JAX clamps one.
"""

import contextlib
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from . import on_jax
from .meter import METER


class _Current(threading.local):
    module: ModuleType = on_jax


_current = _Current()


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        METER.work += 1
        METER.size += 1
        return getattr(_current.module, name)


xp: Any = _Namespace()


def is_on_jax() -> bool:
    return _current.module is on_jax


@contextlib.contextmanager
def using(module: ModuleType) -> Iterator[None]:
    previous, _current.module = _current.module, module
    try:
        yield
    finally:
        _current.module = previous
