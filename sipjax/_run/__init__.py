"""Two ways to run one source: at once on NumPy, or compiled by XLA."""

from .jaxprs import is_traced
from .namespace import xp
from .pieces import evaluate, portable, running, staged

__all__ = ["evaluate", "is_traced", "portable", "running", "staged", "xp"]
