"""Maximize g(x, .) over an index set: scan a grid, then climb every peak."""

from .evaluation import Peaks, peak_values, tangents
from .grid import Grid, plan_grid
from .search import search

__all__ = ["Grid", "Peaks", "peak_values", "plan_grid", "search", "tangents"]
