"""What a method hands to the derivative rules."""

from typing import Any, NamedTuple

from jax import Array

from .._model.contacts import Touches


class Pieces(NamedTuple):
    """The cuts of one family that hold a solution in place, each moved onto its peak.

    Where g has a kink in x, `origins` tell the smooth pieces that meet there apart.
    """

    touches: Touches
    origins: Array


class Solution(NamedTuple):
    """What the derivatives need. `x` is the answer after one more Newton step.

    `pieces` has an entry for each family, and one more if the objective is not affine. A bound's
    multiplier is positive for an upper bound. `whitening @ dx` is well scaled. The objective
    has about this `size`, and was minimized to within `gap`.
    """

    x: Array
    pieces: tuple[Pieces, ...]
    bound_multipliers: Array
    equality_multipliers: Array
    whitening: Any
    scale: Array
    size: Any
    gap: Any
