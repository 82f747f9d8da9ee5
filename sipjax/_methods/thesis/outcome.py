"""From the end of a run to a Result."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._model.contacts import Contacts, Touches
from ..._model.result import History, Result, Stats
from ..._model.status import OBJECTIVE, Reason, Verdict
from .bound import Bound
from .cuts import NO_FAMILY, Halt, Reading
from .descent import Work
from .sampler import Sampler
from .space import Space


class Entry(NamedTuple):
    fun: float
    max_violation: float
    x: np.ndarray
    mu: float


def violation(sampler: Sampler, slacks: np.ndarray) -> float:
    """The largest value of an inequality. Bounds always hold, and do not count."""
    return float(np.max(-slacks[: len(sampler.owners)], initial=-np.inf))


def assemble(
    work: Work,
    space: Space,
    reading: Reading,
    halt: Halt,
    bound: Bound | None,
    history: list[Entry],
    shares: list[float],
) -> Result:
    sampler, solver = work.sampler, work.solver
    flat, worst = sampler.flat, violation(sampler, reading.slacks)
    # A status that voids the premises voids the bound too.
    if bound is None or Reason.INFEASIBLE <= halt.reason < Reason.ROUNDING:
        bound = Bound(-np.inf, reading.cuts.take(slice(0)), np.zeros(0))
    counts = len(history), solver.qps, solver.iterations, sampler.evaluations
    ratio = np.mean(shares) if shares else np.nan
    stats = Stats._make((*counts, solver.lps, work.boxes, work.restarts, ratio, solver.unfinished))
    touches = [_touches(sampler, index, reading, bound) for index in range(len(flat.families))]
    on_equalities: Any = space.multipliers((bound.weights @ bound.cuts.slopes)[:-1])
    fields: Any = (
        flat.outline.layout.unravel(reading.y[:-1]),
        reading.fun,
        worst,
        min(bound.value, reading.fun),
        _history(sampler, history),
        stats,
        _verdict(sampler, reading, halt),
        Contacts.of(flat, touches, on_equalities),
        flat.outline.labels,
    )
    return Result(*fields)


def _history(sampler: Sampler, entries: list[Entry]) -> History:
    layout = sampler.flat.outline.layout
    xs = np.reshape([entry.x for entry in entries], (len(entries), layout.size))
    columns: Any = np.reshape([(e.fun, e.max_violation, e.mu) for e in entries], (-1, 3)).T
    length: Any = len(entries)
    return History(length, columns[0], columns[1], layout.unravel(xs), columns[2])


def _verdict(sampler: Sampler, reading: Reading, halt: Halt) -> Verdict:
    """Unless a function was named, blame the constraint with the highest value."""
    culprit, point = halt.culprit, np.full(sampler.width, np.nan)
    if not isinstance(culprit, int):
        if culprit is None or culprit.sites[0, 0] == NO_FAMILY:
            tops = reading.tops[: len(sampler.owners)]
            culprit = reading.cuts.take(np.append(tops[np.argsort(reading.slacks[: tops.size])], 0))
        term, point = culprit.terms[0], culprit.sites[0, 3:]
        culprit = OBJECTIVE if term == OBJECTIVE else sampler.owners[term]
    fields: Any = int(halt.reason), culprit, point
    return Verdict(*fields)


def _touches(sampler: Sampler, index: int, reading: Reading, bound: Bound) -> Touches:
    """Give each peak the multipliers of the cuts nearest to it."""
    shape = sampler.shapes[index]
    slots = len(sampler.families[index].owners) * sampler.grids[index].keep
    end = 3 + math.prod(shape)
    peaks = reading.cuts.sites[reading.cuts.sites[:, 0] == index, 1:end]
    cuts, multipliers = bound.cuts, np.zeros(slots)
    for row in np.flatnonzero((cuts.sites[:, 0] == index) & bound.significant()):
        site = cuts.sites[row, 1:end]
        same = np.all(peaks[:, :2] == site[:2], axis=1)
        distances = np.where(same, np.abs(peaks - site).sum(axis=1), np.inf)
        if same.any():
            multipliers[np.argmin(distances)] += bound.weights[row]
    table = np.resize(peaks, (slots, end - 1))
    fields: Any = *table[:, :2].astype(np.int32).T, table[:, 2:].reshape(slots, *shape), multipliers
    return Touches(*fields)
