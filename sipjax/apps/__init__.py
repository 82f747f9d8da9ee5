"""Ready-made models. Each call states one problem, solves it, and returns a small object.

Outside `jax.jit` a failed solve raises RuntimeError. Inside, read `.result.success`.
"""

from ._filter_bank import filter_bank
from ._fir import fir
from ._fit_shape import fit_shape
from ._minimax import minimax
from ._processes import (
    ar1_autocorrelation,
    ar2_autocorrelation,
    box_autocorrelation,
    estimate_autocorrelation,
)
from ._vasicek import vasicek

__all__ = [
    "ar1_autocorrelation",
    "ar2_autocorrelation",
    "box_autocorrelation",
    "estimate_autocorrelation",
    "filter_bank",
    "fir",
    "fit_shape",
    "minimax",
    "vasicek",
]
