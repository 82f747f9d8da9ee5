"""Gather the results of chunks, in any order, into one Result."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._model.certificate import Certificate
from .._model.result import Result
from .._model.status import OBJECTIVE, Reason, Verdict


class Collector:
    def __init__(self, count: int) -> None:
        self.finished = np.zeros(count, bool)
        self.leaves: list[np.ndarray] = []
        self.treedef: Any = None
        self.certificates: dict[int, Certificate] = {}

    def add(self, start: int, chunk: Result) -> int:
        """Returns the number of members in the chunk."""
        if chunk.certificate is not None:
            self.certificates[start] = chunk.certificate
            chunk = dataclasses.replace(chunk, certificate=None)
        leaves, self.treedef = jax.tree.flatten(chunk)
        if not self.leaves:
            self.leaves = [_unset((len(self.finished), *a.shape[1:]), a.dtype) for a in leaves]
        rows = slice(start, start + len(leaves[0]))
        for position, leaf in enumerate(leaves):
            self.leaves[position] = whole = _widened(self.leaves[position], leaf.shape)
            whole[rows, *map(slice, leaf.shape[1:])] = leaf
        self.finished[rows] = True
        return len(leaves[0])

    def result(self) -> Result | None:
        """Members that have not finished are STALLED, with NaN for their numbers."""
        if not self.leaves:
            return None
        result = jax.tree.unflatten(self.treedef, self.leaves)
        reason, constraint, point = result._verdict
        reason = np.where(self.finished, reason, Reason.INTERRUPTED)
        constraint = np.where(self.finished, constraint, OBJECTIVE)
        verdict = Verdict._make([reason, constraint, point])
        return dataclasses.replace(result, _verdict=verdict, certificate=self._certificate())

    def _certificate(self) -> Certificate | None:
        """`proved` and `upper_bound` are arrays, and the other fields tuples."""
        if not self.certificates:
            return None
        missing = Certificate(False, np.inf, None, "Not proved: this member was not solved.")
        each = [self.certificates.get(i, missing) for i in range(len(self.finished))]
        columns: Any = [[getattr(c, f.name) for c in each] for f in dataclasses.fields(Certificate)]
        fields: Any = [*map(np.array, columns[:2]), *map(tuple, columns[2:])]
        return Certificate(*fields)


def _unset(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)


def _widened(whole: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The thesis methods' histories differ in length, so the longest sets the width."""
    wanted = (len(whole), *map(max, whole.shape[1:], shape[1:]))
    if wanted == whole.shape:
        return whole
    wider = _unset(wanted, whole.dtype)
    wider[*map(slice, whole.shape)] = whole
    return wider
