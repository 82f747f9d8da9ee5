"""Build the grids' matrices once, for all the calls of compiled code or the members of a sweep.

A matrix is whatever g works out from t and fixed numbers alone, such as the values of a basis.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from .._model.flat import Family, Flat
from .._model.hoisting import hoisted
from .._model.program import Traced
from .grid import Grid, plan_grid, values_on


def build_matrices(flat: Flat, is_fixed: Flat, grid_points: int | None) -> Callable[[Flat], Flat]:
    """A function that gives them to any problem that shares the numbers which `is_fixed` marks."""
    scans = [
        _scans(family, plan_grid(family, flat.size, grid_points), marks.numbers)
        for family, marks in zip(flat.families, is_fixed.families, strict=True)
    ]

    def with_matrices(flat: Flat) -> Flat:
        pairs = zip(flat.families, scans, strict=True)
        families = tuple(dataclasses.replace(family, scans=own) for family, own in pairs)
        return dataclasses.replace(flat, families=families)

    return with_matrices


def _scans(family: Family, grid: Grid, is_fixed: list[bool]) -> dict[int, Traced]:
    if not grid.is_searched or family.program.calls_python:
        return {}
    treedef = jax.tree.structure(family)

    def values(count: int, x: Array, *numbers: Array) -> Array:
        indices = np.arange(grid.size(count), dtype=np.int32)
        return values_on(jax.tree.unflatten(treedef, numbers), x, grid, indices, count)

    inputs = family.program.inputs[0], *family.numbers
    found = {
        count: hoisted(functools.partial(values, count), inputs, [False, *is_fixed])
        for count in {grid.coarse, grid.fine}
    }
    return {count: own for count, own in found.items() if own is not None}
