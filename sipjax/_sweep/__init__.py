"""Solve one problem for each of many parameter values."""

from .driver import sweep

__all__ = ["sweep"]
