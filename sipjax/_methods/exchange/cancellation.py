"""Cuts whose terms cancel inside g, as in p(s) - p(t) where s is close to t.

Such a cut is far less exact than its slope suggests, and at worst it is rounding error alone.
Measuring that takes a trace, so it is done only for a cut that has all but vanished.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._oracle.rounding import is_measurable, plane_errors
from ..._run import xp
from .cuts import CANCELLATION, EMPTY, Cuts
from .plan import Part, Plan

_VANISHING, _SHRUNK = 1e-4, 0.03
"""Of the usual slope and value. A smaller cut may have lost as many digits. Forces magnify the
loss, so they raise the first share toward the second."""

_FAINT = 1e-6
"""A constraint may be rounding error at every t, so no slope is taken to be usually less."""

_AT_A_TIME = 16
"""Cuts. Each takes several evaluations of g, and a large problem may have thousands."""


class Usual(NamedTuple):
    """For each part: the largest mean slope, over these `lengths`, that its cuts have had.

    `sizes` has that, and beside it the same for the value.
    """

    sizes: Array
    lengths: Array

    @classmethod
    def none(cls, plan: Plan, lengths: Array) -> "Usual":
        return cls(xp.asarray(np.tile([_FAINT, 0.0], (len(plan.parts), 1))), lengths)

    def shares(self, plan: Plan, cuts: Cuts) -> Array:
        """Of the usual slope, for each cut."""
        counts = [1] + [part.functions for part in plan.parts]
        parts = xp.asarray(np.repeat([0, *range(len(plan.parts))], counts))
        usual = self.sizes[parts[(cuts.tag - EMPTY).astype(np.int32)], 0]
        return xp.abs(cuts.slope) @ self.lengths / usual


def with_cancellation(
    plan: Plan, cuts: Cuts, spans: Sequence[slice], units: Array, force: Array | float, usual: Usual
) -> tuple[Cuts, Usual]:
    """With their errors, and what is usual since. `spans` are the rows of each constraint."""
    is_own = np.zeros((len(plan.parts), len(cuts)))
    for row, span in zip(is_own, spans, strict=False):
        row[span] = 1
    own = xp.stack([xp.abs(cuts.slope) @ usual.lengths, xp.abs(cuts.value)], axis=1)
    sizes = xp.maximum(usual.sizes, is_own / np.maximum(is_own.sum(1, keepdims=True), 1) @ own)
    share = xp.clip(_VANISHING * force, _VANISHING, _SHRUNK)

    def measured(part: Part, span: slice, is_small: Array, cuts: Cuts) -> Cuts:
        table = _measured(part, cuts[span], units, is_small).table
        return Cuts(xp.with_window(cuts.table, span.start, table, 0), cuts.size)

    for index, (part, span) in enumerate(zip(plan.constraints, spans, strict=True)):
        if is_measurable(part.family):
            slope, value = share * sizes[index]
            is_small = (own[span, 0] < slope) & (own[span, 1] < slope + value)
            is_small &= cuts.tag[span] != EMPTY
            measure = functools.partial(measured, part, span, is_small, cuts)
            cuts = xp.update_if(xp.any(is_small), measure, cuts)
    return cuts, Usual(sizes, usual.lengths)


def _measured(part: Part, cuts: Cuts, units: Array, is_small: Array) -> Cuts:
    """A slope that may be rounding error alone becomes 0."""
    lengths = xp.abs(cuts.origin) + units
    size = xp.vecdot(xp.abs(cuts.slope), lengths)
    error = _errors(part, cuts, lengths, is_small)
    error = xp.where(error > CANCELLATION * size, error, 0.0)
    is_void = error > size
    cuts = cuts.plus(xp.zeros(len(cuts)), xp.where(is_void[:, None], -cuts.slope, 0.0))
    return cuts.with_errors(error + is_void * size, xp.where(error < size, error / size, 0.0))


def _errors(part: Part, cuts: Cuts, lengths: Array, is_wanted: Array) -> Array:
    count, nth = xp.find(is_wanted)

    def add(last: tuple[Array, Array]) -> tuple[Array, Array]:
        order = last[0] + xp.arange(_AT_A_TIME, dtype=np.int32)
        rows = xp.minimum(nth(order), len(cuts) - 1)
        own = cuts[rows]
        errors = plane_errors(part.family, own.origin, lengths[rows], own.peaks(part))
        totals = xp.where(order < count, errors @ np.ones(errors.shape[1]), 0.0)
        return last[0] + _AT_A_TIME, last[1] + xp.scatter(len(cuts), rows, totals)

    return xp.while_loop(lambda last: last[0] < count, add, (xp.int32(0), xp.zeros(len(cuts))))[1]
