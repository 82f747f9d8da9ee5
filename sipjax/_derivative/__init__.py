"""Derivatives of a solution, from its optimality conditions."""

from .implicit import Answer, active_set_of, minimizer, minimum

__all__ = ["Answer", "active_set_of", "minimizer", "minimum"]
