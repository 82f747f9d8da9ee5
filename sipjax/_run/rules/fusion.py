"""What a rule for several equations is given, and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

Source = Callable[[str], tuple[Any, list[str]] | None]
"""For a value's name: the equation that made it, and the names of its operands."""


class Fused(NamedTuple):
    """One call in place of several equations. It counts its own work."""

    function: Callable[..., Any]
    operands: list[str]
