"""NumPy functions for JAX's primitives.

A rule takes an equation, and returns a function of its operands, or None for a case that it leaves
to JAX. tests/test_rules.py checks each against JAX.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import arrays, elementwise, indexing, matrices

RULES: dict[str, Callable[[Any], Any]] = (
    elementwise.RULES | arrays.RULES | indexing.RULES | matrices.RULES
)

_PLAIN_TYPES = frozenset(map(np.dtype, "?bhilqBHILQfdD"))


def has_plain_types(eqn: Any) -> bool:
    """Random keys, tokens and half precision are for JAX alone."""
    atoms = *eqn.invars, *eqn.outvars
    return all(getattr(atom.aval, "dtype", None) in _PLAIN_TYPES for atom in atoms)
