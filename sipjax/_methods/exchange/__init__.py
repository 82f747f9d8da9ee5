"""The default method: a fully traced multi-cut bundle method with second-order terms."""

from .finish import Solution, solve_exchange
from .options import Exchange

__all__ = ["Exchange", "Solution", "solve_exchange"]
