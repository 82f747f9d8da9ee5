"""Choose the axes along which to cut boxes, and cut them.

A batch of boxes is a pair of corner arrays of shape (dimension, boxes).
"""

import numpy as np

from .domains import Domain
from .evaluator import Evaluator
from .ranges import Array
from .survey import Survey, survey


def grid(domain: Domain, count: int) -> tuple[Array, Array]:
    """At most `count` boxes that cover the set."""
    halvings = _share_halvings(1.0 * (domain.hi > domain.lo), int(np.log2(count)))
    lo, hi, _ = _split(domain, domain.lo, domain.hi, halvings, np.zeros(halvings.shape, bool))
    return lo, hi


def fewest_halvings(domain: Domain) -> int:
    return min(len(domain.lo) + 2, 4)


def can_split(boxes: Survey, domain: Domain) -> Array:
    """For each axis of each box. A box that holds a jump may shrink until it is one float."""
    return boxes.hi - boxes.lo > np.where(boxes.may_jump, 0.0, domain.resolution)


def children(g: Evaluator, domain: Domain, parents: Survey) -> tuple[Array, Array, Array]:
    """The corners of the parts that meet the set, and the parent of each."""
    lo, hi = parents.lo, parents.hi
    total = max(fewest_halvings(domain), int(np.log2(g.round_size / lo.shape[1])))
    halvings = _share_halvings(_scores(g, domain, parents), total)
    return _split(domain, lo, hi, halvings, (hi - lo <= domain.resolution) & parents.may_jump)


def _scores(g: Evaluator, domain: Domain, boxes: Survey) -> Array:
    """How much of the spread of each enclosure is due to each axis."""
    is_open = can_split(boxes, domain)
    if len(is_open) == 1:
        return 1.0 * is_open
    width = np.where(is_open, np.maximum((boxes.hi - boxes.lo) / (domain.hi - domain.lo), 1e-20), 0)
    width /= width.max(axis=0)
    error, own = _error(boxes), np.zeros(width.shape)
    is_rough = ~(error < boxes.variation.max(axis=0) / 4)
    if is_rough.any():
        own[:, is_rough] = _errors_along_axes(g, domain, boxes.subset(is_rough))
    own = np.where(is_open, own, 0.0)
    # What no axis causes alone, as at a slanted kink, is shared out by width.
    scores = boxes.variation + own + np.maximum(error - own.sum(axis=0), 0.0) * width
    scores = np.where(is_open, scores, 0.0)
    is_informed = np.isfinite(scores).all(axis=0) & scores.any(axis=0)
    return np.where(np.isinf(own).any(axis=0), np.isinf(own), np.where(is_informed, scores, width))


def _error(boxes: Survey) -> Array:
    return np.where(np.isfinite(boxes.upper + boxes.remainder), boxes.remainder, np.inf)


def _errors_along_axes(g: Evaluator, domain: Domain, boxes: Survey) -> Array:
    """The model's error on the line through each box's middle along each axis."""
    dimension, middle = len(boxes.lo), np.clip(0.5 * boxes.lo + 0.5 * boxes.hi, boxes.lo, boxes.hi)
    is_along = np.eye(dimension, dtype=bool)[..., None]
    lo, hi = (
        np.where(is_along, end[:, None], middle[:, None]).reshape(dimension, -1)
        for end in (boxes.lo, boxes.hi)
    )
    return _error(survey(g, Domain(domain.lo, domain.hi), lo, hi)).reshape(dimension, -1)


def _share_halvings(scores: Array, total: int) -> Array:
    """Deal out `total` halvings in each box, each to the axis whose score is then highest."""
    if len(scores) == 1:
        return np.where(scores > 0, total, 0)
    halvings, boxes = np.zeros(scores.shape, int), np.arange(scores.shape[1])
    for _ in range(total):
        axes = (scores / 2.0**halvings).argmax(axis=0)
        halvings[axes, boxes] += scores[axes, boxes] > 0
    return halvings


def _split(
    domain: Domain, lo: Array, hi: Array, halvings: Array, by_floats: Array
) -> tuple[Array, Array, Array]:
    counts = 2 ** halvings.sum(axis=0)
    parents = np.repeat(np.arange(len(counts)), counts)
    numbers = np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
    parts, shifts = 2 ** halvings[:, parents], (np.cumsum(halvings, axis=0) - halvings)[:, parents]
    cut = lo[:, parents], hi[:, parents], (numbers >> shifts) % parts, parts
    lo, hi = _equal_parts(*cut)
    if by_floats.any():
        lo, hi = np.where(by_floats[:, parents], _runs_of_floats(*cut), (lo, hi))
    kept = np.all(lo <= hi, axis=0) & domain.meets(lo, hi)
    return lo[:, kept], hi[:, kept], parents[kept]


def _equal_parts(lo: Array, hi: Array, places: Array, parts: Array) -> tuple[Array, Array]:
    def edge(place: Array) -> Array:
        # Neighbours compute their common edge alike, and edges never decrease: there is no gap.
        half_step = (0.5 * hi - 0.5 * lo) * (place / parts)
        return np.where(place == parts, hi, np.minimum(lo + half_step + half_step, hi))

    return edge(places), edge(places + 1)


def _runs_of_floats(lo: Array, hi: Array, places: Array, parts: Array) -> tuple[Array, Array]:
    """Share out the floats, so that a jump can fall between two parts. Some may be empty."""
    first, last = _rank(lo), _rank(hi)
    step = last // parts - first // parts + 1
    start = first + places * step
    stop = np.where(places == parts - 1, last, np.minimum(start + step - 1, last))
    return _unrank(start), _unrank(stop)


def _rank(t: Array) -> Array:
    """Number the floats in order."""
    return np.where(t < 0, -1, 1) * np.abs(t).view(np.int64)


def _unrank(rank: Array) -> Array:
    return np.where(rank < 0, -1.0, 1.0) * np.abs(rank).view(float)
