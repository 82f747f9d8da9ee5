"""Proofs of feasibility: interval arithmetic on traced functions, and branch and bound."""

from .enclosure import Unsupported
from .lipschitz import LipschitzBounds, lipschitz_bounds
from .verdict import certify, prove

__all__ = ["LipschitzBounds", "Unsupported", "certify", "lipschitz_bounds", "prove"]
