"""The default method: a fully traced multi-cut bundle method with second-order terms."""

from .driver import solve_exchange
from .options import Exchange
from .solution import Solution

__all__ = ["Exchange", "Solution", "solve_exchange"]
