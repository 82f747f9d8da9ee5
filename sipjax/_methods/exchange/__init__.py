"""The default method: a fully traced multi-cut bundle method with second-order terms."""

from .driver import solve_exchange
from .options import Exchange

__all__ = ["Exchange", "solve_exchange"]
