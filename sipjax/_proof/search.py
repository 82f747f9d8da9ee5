"""Branch and bound: show that one constraint is nowhere positive on one set, or find where it is.

Boxes whose upper bound is at most a level are done with. The level is 0 until a point turns up
that rules out a proof. It then follows the highest point, so that the witness is near the worst.
"""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from .._model.program import Traced
from .._model.sets import Points, Region, Unbounded
from . import ranges
from .affine import bound_terms
from .domains import Domain, domain_of
from .enclosure import Enclosure, constant
from .evaluator import Evaluator
from .growth import bound_tail
from .splitting import can_split, children, fewest_halvings, grid
from .survey import Survey, merge, survey, upper_ends

_LARGEST_ROUND = 8192
_BOXES_AFTER_FAILURE = 20_000
_WITNESS_TOLERANCE = 1e-3
_STRETCHES = 2.0 ** np.arange(16, 400, 12)
"""Boxes resolve only a rounding error of their domain's limits, so a long one is cut at these."""
_MOST_BRANCHED = 12
"""Up to this dimension, branching takes over where rounding leaves a closed form undecided."""


@dataclasses.dataclass
class Finding:
    """The state of a search. `upper` is final once `search` returns."""

    upper: float = -np.inf
    boxes: int = 0
    witness: Any = None
    value: float = -np.inf
    """The constraint at the witness, as JAX computes it."""
    doubt: Any = None
    """A t near which the bound stays positive."""
    open_tail: float | None = None
    """The infinity toward which no bound was found."""


def search(function: Traced, x: np.ndarray, index_set: Region | Points, budget: int) -> Finding:
    """Enclose at most `budget` boxes. The members of Points are free."""
    searcher = _Search(function, x)
    if isinstance(index_set, Points):
        searcher.check_points(np.asarray(index_set.array))
        return searcher.found
    if isinstance(index_set, Unbounded):
        searcher.check_unbounded(index_set, budget)
        return searcher.found
    if function.program.terms is not None:
        searcher.check_terms(index_set)
        is_decided = searcher.found.upper <= 0 or searcher.found.witness is not None
        if is_decided or index_set.shape[0] > _MOST_BRANCHED:
            return searcher.found
        searcher.found = Finding()
    searcher.branch_and_bound(domain_of(index_set), budget)
    return searcher.found


class _Search:
    def __init__(self, function: Traced, x: Any) -> None:
        self.function, self.x = dataclasses.replace(function, damping=None), x
        self.g = Evaluator(function.body(), constant(x))
        self.found = Finding()
        self.level = 0.0

    def check_points(self, points: np.ndarray) -> None:
        columns = points.reshape(len(points), math.prod(self.g.t_shape)).T
        for part in self.g.batches(len(points), 0):
            t = columns[:, part]
            upper = upper_ends(self.g(Enclosure(ranges.point(t[:, None])))).max(axis=(0, 1))
            self._settle(upper)
            self._try_as_witnesses(t, np.broadcast_to(upper, t.shape[1]), 16)

    def check_terms(self, region: Region) -> None:
        upper, points = bound_terms(self.function, self.x, region)
        self._settle(upper)
        self._try_as_witnesses(points, upper, 16)

    def check_unbounded(self, interval: Unbounded, budget: int) -> None:
        """Bound each tail as a whole, and branch on what lies before it, stretch by stretch."""
        anchor, edges = float(interval._anchor), []
        for direction, is_open, horizon in zip(
            (-1, 1), interval._is_open, interval.horizons, strict=True
        ):
            if not is_open:
                continue
            tail = bound_tail(self.g, direction, direction * anchor)
            if tail is None:
                # No proof is left to find, but a witness may be.
                self.found.open_tail = direction * np.inf
                tail = direction * anchor + float(horizon), np.inf
            self._settle(np.array(tail[1]))
            inner = anchor + direction * float(interval.unit) * _STRETCHES
            edges += [*inner[direction * inner < tail[0]], direction * tail[0]]
        for lo, hi in itertools.pairwise(np.unique([anchor, *edges])):
            self.branch_and_bound(Domain(np.full((1, 1), lo), np.full((1, 1), hi)), budget)

    def branch_and_bound(self, domain: Domain, budget: int) -> None:
        found = self.found
        lo, hi = grid(domain, self.g.round_size)
        if found.boxes + lo.shape[1] > budget:
            found.upper = np.inf
            return
        found.boxes += lo.shape[1]
        stack = [survey(self.g, domain, lo, hi)]
        while found.value < np.inf and (parents := self._next_parents(stack, domain)):
            lo, hi, origins = children(self.g, domain, parents)
            if found.boxes + len(origins) > budget:
                stack.append(parents)
                break
            found.boxes += len(origins)
            stack.append(self._refine(domain, parents, lo, hi, origins))
            if found.doubt is not None:
                budget = min(budget, found.boxes + _BOXES_AFTER_FAILURE)
        for waiting in stack:
            self._settle(waiting.upper)

    def _refine(self, domain: Domain, parents: Survey, lo: Any, hi: Any, origins: Any) -> Survey:
        """Survey the parts of `parents` and their peaks; return the parts worth splitting again."""
        peaks, count = domain.move_inside(parents.peak), len(origins)
        both = survey(self.g, domain, np.hstack([lo, peaks]), np.hstack([hi, peaks]))
        boxes, points = both.subset(slice(count)), both.subset(slice(count, None))
        self._raise_level(points)
        boxes = boxes._replace(upper=np.minimum(boxes.upper, parents.upper[origins]))
        is_spent = _is_all_rounding(boxes, points.remainder[origins])
        is_spent |= ~can_split(boxes, domain).any(axis=0)
        self._give_up_on(boxes.subset(is_spent & (boxes.upper > self.level)), domain)
        self._settle(boxes.upper[is_spent])
        return boxes.subset(~is_spent)

    def _next_parents(self, stack: list[Survey], domain: Domain) -> Survey | None:
        """The highest of the newest boxes. Going deep first keeps the stack short."""
        room = _LARGEST_ROUND >> fewest_halvings(domain)
        gathered: list[Survey] = []
        while stack and sum(len(boxes.upper) for boxes in gathered) < room:
            boxes = stack.pop()
            is_open = boxes.upper > self.level
            self._settle(boxes.upper[~is_open])
            gathered.append(boxes.subset(is_open))
        boxes = merge(gathered)
        order = np.argsort(-boxes.upper)
        if len(order) > room:
            stack.append(boxes.subset(order[room:]))
        return boxes.subset(order[:room]) if len(order) else None

    def _settle(self, upper: np.ndarray) -> None:
        self.found.upper = max(self.found.upper, float(upper.max(initial=-np.inf)))

    def _raise_level(self, points: Survey) -> None:
        self._try_as_witnesses(points.lo, points.upper, 4)
        is_known = np.isfinite(points.upper) & (points.upper > 0)
        reached = points.upper * (1 + _WITNESS_TOLERANCE) + 4 * (points.upper - points.lower)
        if self.found.witness is None:
            # Short of a witness, pass over nothing that might be one.
            reached = np.where(points.lower > 0, 0.0, points.upper)
        self.level = max(self.level, reached.max(initial=0.0, where=is_known))

    def _give_up_on(self, boxes: Survey, domain: Domain) -> None:
        if len(boxes.upper):
            worst = boxes.subset(np.argsort(-boxes.upper)[:2])
            origin = np.clip(0.0, worst.lo, worst.hi)
            points = domain.move_inside(np.hstack([worst.peak, worst.lo, worst.hi, origin]))
            self._try_as_witnesses(points, np.tile(worst.upper, 4), 8)

    def _try_as_witnesses(self, points: np.ndarray, upper: np.ndarray, count: int) -> None:
        """Ask the real function at the `count` most suspect of these points of the set."""
        found = self.found
        for index in np.argsort(-upper, kind="stable")[:count]:
            if upper[index] <= max(0.0, found.value) or not found.value < np.inf:
                return
            t = points[:, index].reshape(self.g.t_shape)
            values = np.asarray(self.function(self.x, t))
            value = np.max(np.where(values == -np.inf, np.inf, values))
            if not value <= max(0.0, found.value):
                found.witness, found.value = t, float(value)
            if found.doubt is None:
                found.doubt = t


def _is_all_rounding(boxes: Survey, rounding: np.ndarray) -> np.ndarray:
    spread = boxes.remainder + boxes.variation.sum(axis=0)
    return (spread <= 1.5 * rounding) & np.isfinite(rounding + boxes.upper) & ~boxes.may_jump
