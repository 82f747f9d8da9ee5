"""The default method: Newton's method on the active peaks, safeguarded by cutting planes."""

from .driver import solve_exchange
from .options import Exchange

__all__ = ["Exchange", "solve_exchange"]
