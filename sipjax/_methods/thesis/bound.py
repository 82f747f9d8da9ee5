"""A lower bound on the optimal value that does not trust the barrier to have been minimized.

Weights on tangent planes of the objective and the constraints bound the optimum by weak duality
once their slopes cancel. A linear program finds the weights, and a correction cancels the slopes
to rounding level. What is left is charged over REACH times the size of each variable.
"""

from typing import NamedTuple

import numpy as np

from ..._model.structure import Shape
from .checks import check_below
from .cuts import EPS, Cuts, is_wall, join
from .descent import Descent

REACH = 1e6
_TRACE = 1e-7
_MAX_PROBES = 8192


class Bound(NamedTuple):
    """`weights` on the objective's cuts sum to one, and the others are multipliers."""

    value: float
    cuts: Cuts
    weights: np.ndarray

    def significant(self) -> np.ndarray:
        """Which cuts bear weight. An interior-point solver leaves a trace of it on every one."""
        forces, walls = self.weights * np.abs(self.cuts.slopes).sum(axis=1), is_wall(self.cuts)
        return np.where(walls, forces > _TRACE * np.max(forces, initial=0.0), self.weights > _TRACE)


def lower_bound(descent: Descent, gap: float, *known: Cuts) -> Bound:
    """Add cuts to those `known` until the bound is within `gap` of the value, or cannot be."""
    sampler, center, axes = descent.sampler, descent.center, descent.fitted_box().axes
    size = axes.shape[1]
    slots = 16 * descent.work.solver.width
    pool = join(center.cuts.take(slice(1)), descent.survey().walls, descent.lessons, descent.recent)
    pool = _finite(join(pool, *known, _probes(descent, axes)))
    best = Bound(-np.inf, pool.take(slice(0)), np.zeros(0))
    point, carrying, trust = np.zeros(size + 1), np.zeros(1, int), 2.0
    for _ in range(20 + 4 * size):
        # Minimize eta over (z, eta), where the objective is center.fun + gap * eta.
        rows = np.column_stack([pool.slopes @ axes, np.where(is_wall(pool), 0.0, -gap)])
        limits = np.where(is_wall(pool), 0.0, center.fun) - pool.values
        norms = np.linalg.norm(rows, axis=1) + 1e-300
        room = np.clip(limits - rows @ point, -1e200 * norms, 1e200 * norms) / norms
        room[carrying] = -np.inf
        chosen = np.argsort(room)[:slots]
        linear = np.eye(size + 1)[-1]
        point, weights = descent.work.solver.by_interior(
            1e-6, linear, rows[chosen], limits[chosen], point, slots
        )
        descent.work.solver.lps += 1
        carrying = np.append(chosen[np.argsort(-weights * norms[chosen])[: slots // 4]], 0)
        found = _dual_bound(descent, pool.take(chosen), gap * weights, gap)
        best = max(best, found, key=lambda bound: bound.value)
        if center.fun - best.value <= gap:
            break
        if np.any(np.delete(rows @ point - limits - 1e-6 * norms, chosen) > 0):
            continue
        length = np.max(np.abs(point[:-1]))
        step = axes @ point[:-1] * (trust / max(length, trust))
        reading = sampler.read(sampler.inside_bounds(center.y + step))
        if np.all(reading.slacks >= 0) and reading.fun < center.fun - gap:
            break
        pool = join(pool, _finite(reading.cuts).moved(center.y - reading.y))
        trust *= 3 if length > trust else 1
    check_below(sampler, pool, center.y, descent.scales)
    return best


def _finite(cuts: Cuts) -> Cuts:
    return cuts.take(np.isfinite(cuts.values) & np.isfinite(cuts.slopes).all(axis=1))


def _probes(descent: Descent, axes: np.ndarray) -> Cuts:
    """Tangents of the curved functions on each face of the box, which hem the optimum in."""
    center, sampler = descent.center, descent.sampler
    cuts, steps = center.cuts, np.concatenate([axes.T, -axes.T])
    depth = np.where(is_wall(cuts), -cuts.values / np.append(center.slacks, 1.0)[cuts.terms], 0.0)
    near = np.flatnonzero(sampler.has_shape(cuts, Shape.CURVED) & (depth < 10))
    near = near[np.argsort(depth[near])][: max(_MAX_PROBES // len(steps), 2)]
    ys = sampler.inside_bounds(center.y + np.tile(steps, (near.size, 1)))
    found = sampler.at(np.repeat(cuts.sites[near], len(steps), axis=0), ys)
    is_finite = np.isfinite(found.values + found.slopes.sum(axis=1))
    return found.take(is_finite).moved(center.y - ys[is_finite])


def _dual_bound(descent: Descent, cuts: Cuts, weights: np.ndarray, gap: float) -> Bound:
    """Correct each weight in proportion to its size, so that few turn negative."""
    y, directions, own = descent.center.y, descent.directions, ~is_wall(cuts)
    reach = REACH * np.max(np.maximum(np.abs(y) / descent.scales.variables, 1.0))
    slopes, sizes = cuts.slopes @ directions, np.abs(cuts.slopes) @ np.abs(directions)
    heights = cuts.values - 4 * cuts.rounding(y) - np.where(own, descent.center.fun, 0.0)
    best = Bound(-np.inf, cuts, 0 * weights)
    for _ in range(8):
        if not weights[own].sum() > 0:
            break
        weights = weights / weights[own].sum()
        residual = weights @ slopes
        charge = reach * np.maximum(np.abs(residual) - 32 * EPS * (weights @ sizes), 0.0).sum()
        value = descent.center.fun + weights @ heights - charge
        if charge <= gap and value > best.value:
            best = Bound(float(value), cuts, weights)
        if charge <= 1e-3 * gap:
            break
        freedom = np.sqrt(
            weights * gap / (np.abs(heights) + 1e-9 * sizes.sum(axis=1) + gap * own + 1e-300)
        )
        system = np.block(
            [
                [slopes.T * freedom, np.eye(residual.size) * 1e-3 * gap / reach],
                [own * freedom, 0 * residual],
            ]
        )
        norms = np.linalg.norm(system, axis=1)
        change = np.linalg.lstsq(system / norms[:, None], np.append(-residual, 0.0) / norms, 1e-15)
        weights = np.maximum(weights + freedom * change[0][: weights.size], 0.0)
    return best
