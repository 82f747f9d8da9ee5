"""The exchange method for problems that are not convex in x."""

from .branches import smoothed
from .driver import solve_local
from .options import Local

__all__ = ["Local", "smoothed", "solve_local"]
