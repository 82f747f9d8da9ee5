"""The exchange method for problems that are not convex in x."""

from .options import Local

__all__ = ["Local"]
