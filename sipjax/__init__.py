"""Convex semi-infinite programming in JAX."""

import os as _os

import jax as _jax

from ._model.certificate import Certificate
from ._model.problem import Equality, ForAll, Inequality, Problem
from ._model.result import Result
from ._model.sets import Ball, Box, Interval, Points, Simplex, Union
from ._model.status import Status

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

__all__ = [
    "Ball",
    "Box",
    "Certificate",
    "Equality",
    "ForAll",
    "Inequality",
    "Interval",
    "Points",
    "Problem",
    "Result",
    "Simplex",
    "Status",
    "Union",
]
