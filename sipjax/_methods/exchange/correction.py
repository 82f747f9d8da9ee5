"""The parts of one Newton correction to a lower bound: new weights, and cuts at new places."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._oracle.curvature import Bends, along_tracks, lost_to_rounding
from ..._qp.interface import HUGE
from ..._run import xp
from .control import FORESEEN, Control
from .cuts import EPS, Cuts, lengths_of, nearest_peaks, remade
from .model import Model
from .plan import Part, Plan

_LEEWAY, _MOST_LEEWAY = 0.1, 1e-3
"""A row with little weight may gain about as much as costs this share of the target, and pulls with
no more than the second share of the objective's slope."""

_MOST_INTERPOLATED = 0.01
"""Of a slope. That part comes from a difference in t, and where the slope vanishes it is all."""


class Shift(NamedTuple):
    """A step in z, and for each part how far each cut slides along each of its tracks."""

    step: Array
    slides: list[Array]


def leeway_of(model: Model, control: Control) -> Array:
    rows = model.rows
    is_used = (rows.is_constraint | rows.is_objective) & (rows.norms > 0)
    affordable = _LEEWAY * control.target / xp.abs(rows.values)
    return xp.where(is_used, xp.minimum(affordable, _MOST_LEEWAY * model.rate / rows.norms), 0.0)


def least_correction(
    hessian: Array, pulls: Array, residual: Array, is_heavy: np.ndarray, faint: Array
) -> tuple[Array, Array]:
    """The shortest step and changes with `hessian @ step + changes @ pulls = -residual`.

    A step lowers the cuts, and may carry them across a kink. A change costs about what a `faint`
    slope does, and combinations of rows that pull no harder are damped as by Tikhonov.
    Heavy rows stay out of the normal equations, which would square their condition.
    """
    order, heavy = np.argsort(~is_heavy, kind="stable"), np.count_nonzero(is_heavy)
    size, count, (held, light) = 1 + xp.max(hessian), len(hessian), xp.split(pulls[order], [heavy])
    corner = hessian / size + xp.weighted_gram(light, xp.any(light != 0, axis=1) / faint)
    corner = xp.plus_diagonal(corner, count * EPS * xp.diag(corner) + faint)
    diagonal = xp.full(heavy, -faint)
    found = xp.solve_saddle(corner, held, diagonal, xp.pad(-residual, (0, heavy)))
    changes = xp.concatenate([found[count:], light @ found[:count] / faint])
    changes = changes[np.argsort(order)]
    # Where nothing curves, a step changes no slope, and would only take the cuts far away.
    return xp.where(xp.diag(hessian) > EPS * size, found[:count] / size, 0.0), changes


def peaks_among(part: Part, cuts: Cuts) -> np.ndarray:
    return np.isin(np.arange(len(cuts)), np.r_[part.slots])


def nearest_bends(cuts: Cuts, weights: Array, peaks: Cuts, bends: Bends, control: Control) -> Bends:
    """A cut moves along t as the nearest peak of its function does."""
    nearest, apart = nearest_peaks(cuts, peaks)
    own = Bends._make(field[nearest] for field in bends)
    factors = own.factors * (apart < np.inf)[:, None, None]
    # A slide gives back the slope that a peak's curvature took up, so it is damped as that was.
    # One of length u costs the bound u^2 / 2 of its weight.
    spans = xp.fmin(control.damping * own.spans, xp.sqrt(control.target / weights)[:, None])
    return own._replace(factors=factors, spans=spans)


def moved_cuts(
    plan: Plan, cuts: Cuts, weights: Array, bends: list[Bends], shift: Shift, model: Model
) -> Cuts:
    """The cuts made anew, at their new places in x and t."""
    scaling = model.scaling
    step = scaling.units * scaling.along(shift.step)
    step = xp.where(step**2 < HUGE, step, 0.0)
    for part, own, slides in zip(plan.parts, bends, shift.slides, strict=True):
        origins = xp.clip(cuts.origin + part.is_curved * step, plan.flat.lower, plan.flat.upper)
        if own.factors.size:
            cuts = _slid(plan, part, cuts, origins, own, own.spans * slides, scaling.units)
        elif part.is_curved:
            # A cut stays if the step would carry it over a kink, and so turn it by far too much.
            new = remade(plan, part, cuts, origins, xp.array(True))
            turns = weights * lengths_of(scaling.slopes(new.slope - cuts.slope))
            is_smooth = turns <= FORESEEN * xp.linalg.norm(model.in_x @ shift.step)
            cuts = Cuts(xp.where(is_smooth[:, None], new.table, cuts.table), cuts.size)
    return cuts


def _slid(
    plan: Plan, part: Part, cuts: Cuts, origins: Array, bends: Bends, shifts: Array, units: Array
) -> Cuts:
    peaks = cuts.peaks(part)
    moved = along_tracks(part.family, peaks, bends, shifts)
    moves = part.is_curved | xp.any(bends.spans != 0, axis=1)
    # Slopes may cancel only between two floats t. There g is lower if the top is farther.
    lost = lost_to_rounding(part.family, peaks, moved, bends, shifts)
    lost = lost * peaks_among(part, cuts)[:, None]
    from_top = shifts - bends.offsets - xp.matvec(bends.factors, origins - cuts.origin)
    drops = xp.sum(xp.where(lost == 0, 0.0, xp.abs(lost * from_top) + lost**2), axis=1)
    cuts = remade(plan, part, cuts, origins, moves, moved)
    turns = xp.sum(lost[..., None] * bends.factors, axis=1)
    is_slight = xp.abs(turns) @ units < _MOST_INTERPOLATED * xp.abs(cuts.slope) @ units
    return cuts.plus(-drops, xp.where(is_slight[:, None], turns, 0.0))
