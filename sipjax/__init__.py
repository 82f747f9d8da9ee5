"""Semi-infinite programming in JAX."""

import importlib as _importlib
import os as _os
import typing as _typing

import jax as _jax

from ._methods.exchange import Exchange
from ._methods.local import Local
from ._methods.thesis import Barrier, Proximal
from ._model.certificate import Certificate
from ._model.problem import Equality, ForAll, Inequality, Problem
from ._model.result import Result
from ._model.sets import Ball, Box, Interval, Points, Simplex, Union
from ._model.status import Status
from ._solve import solve
from ._sweep import sweep

if _typing.TYPE_CHECKING:
    from ._proof import certify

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


_SUBPACKAGES = "apps", "plot", "problems"


def __getattr__(name: str) -> _typing.Any:
    """What a plain solve can do without is loaded when it is first used."""
    if name == "certify":
        return _importlib.import_module(f"{__name__}._proof").certify
    if name not in _SUBPACKAGES:
        raise AttributeError(f"module 'sipjax' has no attribute {name!r}")
    return _importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
