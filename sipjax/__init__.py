"""Semi-infinite programming in JAX."""

import importlib as _importlib
import os as _os
import types as _types

import jax as _jax

from ._methods.exchange import Exchange
from ._methods.local import Local
from ._methods.thesis import Barrier, Proximal
from ._model.certificate import Certificate
from ._model.problem import Equality, ForAll, Inequality, Problem
from ._model.result import Result
from ._model.sets import Ball, Box, Interval, Points, Simplex, Union
from ._model.status import Status
from ._proof import certify
from ._solve import solve
from ._sweep import sweep

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

__all__ = [
    "Ball",
    "Barrier",
    "Box",
    "Certificate",
    "Equality",
    "Exchange",
    "ForAll",
    "Inequality",
    "Interval",
    "Local",
    "Points",
    "Problem",
    "Proximal",
    "Result",
    "Simplex",
    "Status",
    "Union",
    "certify",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> _types.ModuleType:
    """Load the subpackages that are built on the names above when they are first used."""
    if name not in ("apps", "plot", "problems"):
        raise AttributeError(f"module 'sipjax' has no attribute {name!r}")
    return _importlib.import_module(f"{__name__}.{name}")
