"""Derivatives of a solution, from its optimality conditions."""

from .implicit import minimizer, minimum

__all__ = ["minimizer", "minimum"]
