"""The one cache of programs, translations and compiled code, bounded in bytes."""

import collections
import threading
from collections.abc import Hashable
from typing import Any

MAX_BYTES = 2**28
"""Room for about a dozen compiled solvers, or some hundreds of problems that ran at once."""

BYTES_PER_EQUATION = 2**11
"""JAX does not tell the size of a jaxpr. This is a measured mean, rounded up."""

BYTES_PER_COMPILED_EQUATION = 2**14
"""Twice the measured mean, as memory is not what runs out first. A compiled solver takes some 2,400
of the 65,530 memory maps that Linux allows a process, and XLA aborts when there are none left."""


class Cache:
    """Past `max_bytes`, the entries that were used longest ago go."""

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes, self.bytes = max_bytes, 0
        self._entries: collections.OrderedDict[Hashable, tuple[Any, int]]
        self._entries = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            entry = self._entries.get(key)
            if entry is None:
                return None
            self._entries.move_to_end(key)
            return entry[0]

    def put(self, key: Hashable, value: Any, size: int) -> None:
        """The newest entry always stays, since it is in use."""
        with self._lock:
            self.bytes += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size
            while self.bytes > self.max_bytes and len(self._entries) > 1:
                self.bytes -= self._entries.popitem(last=False)[1][1]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self.bytes = 0


CACHE = Cache(MAX_BYTES)
