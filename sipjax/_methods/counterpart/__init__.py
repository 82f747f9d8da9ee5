"""Solve a robust linear or quadratic program as the one cone program that it is.

Over a Box, the maximum has a kink in x for each coordinate, which cuts would find one at a time.
The answer is checked on the problem itself, and if it fails, the exchange method takes over.
"""

from .driver import either, solve_counterpart
from .model import has_counterpart

__all__ = ["either", "has_counterpart", "solve_counterpart"]
