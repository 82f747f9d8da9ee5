"""Derivatives of a solution, from its optimality conditions."""

from .implicit import attach_derivatives

__all__ = ["attach_derivatives"]
