"""The active points and multipliers of a finished run, from which the derivatives follow.

The last iterate stays away from the constraints, and the weights of its lower bound are good to
about sqrt(tol). One SQP step on the locally reduced problem (Hettich and Kortanek, SIAM Review 35,
1993, section 7) squares those errors, and decides which constraints bind.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from ..._model.contacts import Touches
from ..._model.structure import Shape
from ..._qp.interface import QP, QPSolution
from ..._qp.interior import solve_interior
from ..solution import Pieces, Solution
from .bound import Bound
from .boxes import square_root
from .cuts import NO_FAMILY, Cuts, Reading, is_wall, join
from .descent import Work
from .sampler import Sampler
from .space import Space
from .survey import Scales

_DIFFERENCE = 1e-2
"""The step of a difference quotient, as a share of a box's axis or of the way to an origin."""
_RIDGE = 1e-9
"""Holds the step back along a line of solutions. The objective changes by about 1 over the box."""
_QP_TOL = 1e-12
_SAME_BRANCH = 0.1
"""Slopes of one smooth branch, carried to one point, differ by less than this share of the
correction that carried them."""
_STATIONARY = 1e-3
"""After the step, the weighted slopes must cancel to this share of their size."""
_RANK_TOL = 1e-8
_OFF_KINK = 1e-7
"""Far above rounding error, and far below what `tol` resolves, as a share of each variable."""
_LEAST_SCALE = 1e-4
"""In the whitening, a direction that no function depends on counts this much."""


class _Active(NamedTuple):
    y: np.ndarray
    cuts: Cuts
    weights: np.ndarray


def read_solution(
    work: Work, space: Space, reading: Reading, bound: Bound, axes: np.ndarray | None
) -> Solution:
    """`axes` are those of a box that fits the constraints at `reading`, if there is one."""
    sampler, used = work.sampler, bound.significant()
    active = _Active(reading.y, bound.cuts.take(used), bound.weights[used])
    scales = work.surveyor.measure(reading)
    if axes is not None and (better := _newton_step(sampler, reading, active, axes, bound.value)):
        active = _balanced(better, space.directions(scales.variables))
    active = _thinned(active, _slots(sampler))
    _, cuts, weights = active = active._replace(cuts=_off_kinks(sampler, active.cuts, scales))
    pull = weights @ cuts.slopes[:, :-1]
    on_bounds = (weights * (cuts.sites[:, 0] == NO_FAMILY)) @ cuts.slopes[:, :-1]
    on_equalities = space.multipliers(pull)
    on_bounds = np.where(space.free, on_bounds, -pull - on_equalities @ space.matrix)
    return _solution(
        sampler,
        reading,
        active,
        on_bounds,
        on_equalities,
        _whitening(work, reading, active, scales),
        reading.fun - bound.value,
    )


def no_solution(sampler: Sampler, space: Space, reading: Reading) -> Solution:
    """Arrays of the right shapes for a failed run, whose derivatives are NaN."""
    idle, size = _Active(reading.y, reading.cuts.take(slice(0)), np.zeros(0)), sampler.size
    multipliers = np.zeros(size), np.zeros(len(space.matrix))
    return _solution(sampler, reading, idle, *multipliers, np.eye(size), 0.0)


def _solution(
    sampler: Sampler,
    reading: Reading,
    active: _Active,
    on_bounds: Any,
    on_equalities: Any,
    whitening: Any,
    gap: float,
) -> Solution:
    count = len(sampler.families) - (sampler.flat.objective.program.shape <= Shape.AFFINE)
    pieces = tuple(_pieces(sampler, index, active, reading) for index in range(count))
    # With a finite scale the rules would move each origin toward x, and perhaps to another branch.
    x, scale = cast(Any, (active.y[:-1], np.array(np.inf)))
    sizes = np.array([max(abs(reading.fun), 1.0), gap])
    return Solution(x, pieces, on_bounds, on_equalities, whitening, scale, *sizes)


def _newton_step(
    sampler: Sampler, reading: Reading, old: _Active, axes: np.ndarray, least: float
) -> _Active | None:
    """None if the functions do not confirm it, as where a constraint binds on a whole interval."""
    cuts, weights = _branches(sampler, reading, old)
    gap = max(reading.fun - least, reading.cuts.rounding(reading.y)[0]) + 1e-300
    hessian = axes.T @ sampler.curvature(cuts, weights, reading.y) @ axes
    hessian += _bending_by_peaks(
        sampler, cuts.take(weights > 0), weights[weights > 0], reading, axes
    )
    cuts = join(cuts, reading.cuts.take(reading.cuts.sites[:, 0] == NO_FAMILY))
    step, weights = _solve_model(cuts, reading.fun, hessian, axes, gap)
    y = sampler.inside_bounds(reading.y + step)
    after, cuts, weights = sampler.read(y, fine=True), cuts.take(weights > 0), weights[weights > 0]
    violations = np.append(np.maximum(-after.slacks, 0.0), 0.0)
    cost = weights @ violations[cuts.terms]
    is_feasible = np.all(violations[:-1] <= np.abs(reading.slacks)) and cost <= 0.1 * gap
    if not (is_feasible and least - gap <= after.fun <= reading.fun + 0.1 * gap):
        return None
    # Peaks move with x. On a plateau they jump instead, and the slopes would no longer cancel.
    followed = cuts._replace(sites=_on_peaks(sampler, cuts.sites, after))
    cuts, followed = (_seen_from(sampler, choice, y) for choice in (cuts, followed))
    cuts = min(followed, cuts, key=lambda choice: np.abs(weights @ choice.slopes @ axes).sum())
    slopes = cuts.slopes @ axes
    is_stationary = (
        np.abs(weights @ slopes).sum()
        <= _STATIONARY * (weights @ np.abs(slopes)).sum() + _STATIONARY * gap
    )
    return _Active(y, cuts, weights) if is_stationary else None


def _balanced(active: _Active, directions: np.ndarray) -> _Active:
    """Fit the weights to the slopes at the new point, which rids them of the Hessian's error."""
    _, cuts, weights = active
    columns = np.vstack([(cuts.slopes @ directions).T, ~is_wall(cuts)]) * weights
    columns[:-1] /= np.max(weights @ np.abs(cuts.slopes) @ np.abs(directions), initial=1e-300)
    misfit = np.eye(len(columns))[-1] - columns.sum(axis=1)
    weights = weights * (1 + np.linalg.lstsq(columns, misfit, rcond=_RANK_TOL)[0])
    if not np.all(weights > 0):
        return active
    return active._replace(weights=weights / weights[~is_wall(cuts)].sum())


def _thinned(active: _Active, count: int) -> _Active:
    """At most `count` cuts, with the same weighted slope (Caratheodory)."""
    y, cuts, weights = active
    while weights.size > count:
        light = np.argsort(weights)[: y.size + 1]
        columns = np.vstack([cuts.slopes[light, :-1].T, ~is_wall(cuts)[light]]) * weights[light]
        columns /= np.abs(columns).max(axis=1, keepdims=True) + 1e-300
        change = np.linalg.svd(columns)[2][-1]
        weights = weights.copy()
        weights[light] *= 1 - change / change[np.argmax(np.abs(change))]
        cuts, weights = cuts.take(weights > 0), weights[weights > 0]
    return _Active(y, cuts, weights)


def _slots(sampler: Sampler) -> int:
    """As many pieces of a family as the derivative rules take."""
    return 2 * sampler.size + 4


def _seen_from(sampler: Sampler, cuts: Cuts, y: np.ndarray) -> Cuts:
    """With the slopes that their branches have at y."""
    evaluated, slopes = cuts.sites[:, 0] != NO_FAMILY, cuts.slopes.copy()
    slopes[evaluated] = _carried(sampler, cuts.take(evaluated), y)[0]
    return cuts._replace(slopes=slopes)


def _off_kinks(sampler: Sampler, cuts: Cuts, scales: Scales) -> Cuts:
    """Rounding picks the branch at an origin on a kink, so move it uphill on its own branch."""
    rows = np.flatnonzero(sampler.has_shape(cuts, Shape.POLYHEDRAL))
    slopes = cuts.slopes[rows] * np.append(scales.variables[:-1], 0.0)
    sizes = np.abs(slopes).sum(axis=1, keepdims=True) + 1e-300
    ys = sampler.inside_bounds(
        _as_y(cuts.origins[rows]) + _OFF_KINK * scales.variables * slopes / sizes
    )
    found = sampler.at(cuts.sites[rows], ys).slopes * scales.variables
    is_same = np.abs(found - slopes).sum(axis=1) <= _SAME_BRANCH * sizes[:, 0]
    origins = cuts.origins.copy()
    origins[rows[is_same]] = ys[is_same, :-1]
    return cuts._replace(origins=origins)


def _as_y(xs: np.ndarray) -> np.ndarray:
    return np.pad(xs, ((0, 0), (0, 1)))


def _branches(sampler: Sampler, reading: Reading, old: _Active) -> tuple[Cuts, np.ndarray]:
    """One plane at the reading for each peak, and for each other branch of a kink in x there."""
    own, kept = (cuts.sites[:, 0] != NO_FAMILY for cuts in (reading.cuts, old.cuts))
    others = old.cuts.take(kept)
    others = others._replace(sites=_on_peaks(sampler, others.sites, reading))
    cuts = join(reading.cuts.take(own), others)
    weights = np.append(np.zeros(own.sum()), old.weights[kept])
    slopes, at_origins = _carried(sampler, cuts, reading.y)
    steps = reading.y[:-1] - cuts.origins
    values = at_origins.values + np.sum((slopes + at_origins.slopes)[:, :-1] * steps, axis=1) / 2
    noise = _SAME_BRANCH * np.abs(slopes - at_origins.slopes) + 1e-9 * np.abs(slopes)
    sites, is_new = np.nan_to_num(cuts.sites), np.ones(len(values), bool)
    for row in range(own.sum(), len(values)):
        apart = np.sum(np.abs(slopes - slopes[row]) - noise - noise[row], axis=1)
        same = (is_new & (apart <= 0) & np.all(sites == sites[row], axis=1))[:row]
        if same.any():
            weights[np.argmax(same)] += weights[row]
            is_new[row] = False
    return cuts._replace(values=values, slopes=slopes).take(is_new), weights[is_new]


def _carried(sampler: Sampler, cuts: Cuts, y: np.ndarray) -> tuple[np.ndarray, Cuts]:
    """The slope at y of the smooth branch that holds at each origin, and the cut at that origin."""
    origins = _as_y(cuts.origins)
    at_origins = sampler.at(cuts.sites, origins)
    nearer = sampler.at(cuts.sites, origins + _DIFFERENCE**2 * (y - origins))
    change = (nearer.slopes - at_origins.slopes) / _DIFFERENCE**2
    is_curved = sampler.has_shape(cuts, Shape.CURVED)[:, None]
    # A change as large as the slope itself is a kink on the way, not curvature.
    is_smooth = np.abs(change).sum(axis=1) * _DIFFERENCE <= np.abs(at_origins.slopes).sum(axis=1)
    return at_origins.slopes + np.where(is_curved & is_smooth[:, None], change, 0.0), at_origins


def _on_peaks(sampler: Sampler, sites: np.ndarray, reading: Reading) -> np.ndarray:
    """Move each site to the nearest peak of its function, unless its set is finite."""
    peaks, moved = reading.cuts.sites, sites.copy()
    for row, site in enumerate(sites):
        same = peaks[np.all(peaks[:, :3] == site[:3], axis=1)]
        if len(same) and site[0] != NO_FAMILY and sampler.grids[int(site[0])].dimension:
            moved[row] = same[np.argmin(np.nansum((same - site) ** 2, axis=1))]
    return moved


def _bending_by_peaks(
    sampler: Sampler, cuts: Cuts, weights: np.ndarray, reading: Reading, axes: np.ndarray
) -> np.ndarray:
    """The curvature g_xt (-g_tt)^-1 g_tx that moving peaks add, by differences along the axes."""
    origins = _as_y(cuts.origins)

    def slope(peaks: Reading) -> np.ndarray:
        return weights @ sampler.at(_on_peaks(sampler, cuts.sites, peaks), origins).slopes @ axes

    ys = sampler.inside_bounds(reading.y + _DIFFERENCE * axes.T)
    return (
        np.array([slope(sampler.read(y, fine=True)) for y in ys]) - slope(reading)
    ) / _DIFFERENCE


def _solve_model(
    cuts: Cuts, fun: float, hessian: np.ndarray, axes: np.ndarray, gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Minimize eta + z' hessian z / 2, where the objective's planes are at most fun + gap * eta."""
    size = axes.shape[1]
    rates, turns = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / (2 * gap))
    convex = np.pad((turns * np.maximum(rates, _RIDGE)) @ turns.T, (0, 1))
    rows = np.column_stack([cuts.slopes @ axes, np.where(is_wall(cuts), 0.0, -gap)])
    limits = np.where(is_wall(cuts), 0.0, fun) - cuts.values
    norms = np.maximum(np.linalg.norm(rows, axis=1), np.abs(limits)) + 1e-300
    qp: Any = QP._make((convex, np.eye(size + 1)[-1], rows / norms[:, None], limits / norms))
    start = QPSolution._make((np.zeros(size + 1), np.zeros(len(rows)), 0))
    point, multipliers = map(np.asarray, solve_interior(qp, start, _QP_TOL)[:2])
    # An interior method leaves each slack constraint a trace of a multiplier.
    binds = multipliers > np.maximum(qp.limits - qp.rows @ point, math.sqrt(_QP_TOL))
    return axes @ point[:-1], np.where(binds, gap * multipliers / norms, 0.0)


def _pieces(sampler: Sampler, index: int, active: _Active, reading: Reading) -> Pieces:
    """A peak with no weight pads them, so that solves share their programs."""
    mine, peaks = active.cuts.sites[:, 0] == index, reading.cuts.sites[:, 0] == index
    cuts = join(active.cuts.take(mine), reading.cuts.take(np.flatnonzero(peaks)[:1]))
    weights, slots = np.append(active.weights[mine], 0.0), _slots(sampler)
    rows = np.append(np.argsort(-weights), np.full(slots, -1))[:slots]
    shape, sites = sampler.shapes[index], cuts.sites[rows]
    points = sites[:, 3 : 3 + math.prod(shape)].reshape(slots, *shape)
    touches = Touches._make((*sites[:, 1:3].astype(np.int32).T, points, weights[rows]))
    return Pieces._make((touches, cuts.origins[rows]))


def _whitening(work: Work, reading: Reading, active: _Active, scales: Scales) -> np.ndarray:
    """A matrix under which a step of length 1 changes the functions by about their size."""
    walls = work.surveyor.walls(reading)
    hessian = work.sampler.curvature(active.cuts, active.weights, reading.y)[:-1, :-1]
    rows = [
        walls.slopes[:, :-1] / scales.spans[walls.terms, None] / math.sqrt(len(walls.terms) + 1),
        square_root(hessian / scales.spans[-1], np.eye(len(hessian))),
        np.diag(_LEAST_SCALE / scales.variables[:-1]),
    ]
    return np.linalg.qr(np.nan_to_num(np.concatenate(rows))).R
