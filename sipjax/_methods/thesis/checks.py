"""Test what the methods take on trust: convexity, and that the search saw every peak."""

import numpy as np

from ..._model.status import Reason
from ..._model.structure import Shape
from .cuts import NO_FAMILY, Cuts, Halt, Reading, is_wall, join
from .sampler import Sampler, find_nonfinite
from .survey import Scales

_LENGTHS = np.array([1.0, -1.0, 0.1, -0.1, 1e-3, -1e-3])


class MissedPeak(Exception):
    """A closer look showed that y is not strictly feasible."""

    def __init__(self, y: np.ndarray) -> None:
        super().__init__()
        self.y = y


def check_below(
    sampler: Sampler,
    cuts: Cuts,
    y: np.ndarray,
    scales: Scales,
    reason: Reason = Reason.CUT_ABOVE_FUNCTION,
) -> None:
    """No tangent plane of a convex function lies above it. `cuts` are seen from y."""
    cuts = cuts.take(sampler.has_shape(cuts, Shape.PIECEWISE_AFFINE))
    true = sampler.at(cuts.sites, y)
    # The allowance covers single precision, and cancellation inside the function.
    terms = np.abs(cuts.slopes) @ (np.abs(y) + 1e-3 * scales.variables)
    terms += np.abs(true.slopes) @ np.abs(y)
    size = np.abs(cuts.values) + np.abs(true.values) + terms + 1e-6 * scales.spans[cuts.terms]
    above = cuts.values > true.values + 1e-6 * size
    if above.any():
        raise Halt(reason, cuts.take(above))


def check_curvature(
    sampler: Sampler, reading: Reading, hessian: np.ndarray, frame: np.ndarray, scales: Scales
) -> None:
    """Rounding can fake a negative eigenvalue, so the values along it have the last word."""
    if hessian.any() and frame.size:
        rates, axes = np.linalg.eigh(frame.T @ hessian @ frame)
        if rates[0] < -1e-9 * rates[-1]:
            _check_line(sampler, reading, frame @ axes[:, 0], scales, Reason.NEGATIVE_CURVATURE)


def check_around(sampler: Sampler, reading: Reading, frame: np.ndarray, scales: Scales) -> None:
    """A concave kink or a plateau has no curvature, and shows only from some way off."""
    if sampler.has_shape(reading.cuts, Shape.PIECEWISE_AFFINE).any():
        to_zero = np.linalg.lstsq(frame, -reading.y)[0]
        for turn in [*np.random.default_rng(0).normal(size=(3, frame.shape[1])), to_zero]:
            _check_line(sampler, reading, frame @ turn, scales, Reason.CUT_ABOVE_FUNCTION)


def _check_line(
    sampler: Sampler, reading: Reading, direction: np.ndarray, scales: Scales, reason: Reason
) -> None:
    for length in _LENGTHS:
        y = sampler.inside_bounds(reading.y + length * direction)
        check_below(sampler, reading.cuts.moved(y - reading.y), y, scales, reason)


def look_closer(sampler: Sampler, reading: Reading, suspects: Cuts) -> Reading:
    """Search the fine grid, and the sites of `suspects`. What was missed is watched from now on."""
    fine = sampler.read(reading.y, fine=True)
    sites = suspects.sites[is_wall(suspects) & (suspects.sites[:, 0] != NO_FAMILY)]
    known = sampler.at(np.concatenate([sites, sampler.watched]), reading.y)
    margins = 1e-3 * np.abs(fine.slacks[known.terms]) + 4 * known.rounding(reading.y)
    higher = known.values > margins - fine.slacks[known.terms]
    if higher.any():
        sampler.watch(known.sites[higher])
        fine = Reading.of(reading.y, join(fine.cuts, known.take(higher)))
    if halt := find_nonfinite(fine.cuts):
        raise halt
    if np.any(fine.slacks < reading.slacks - 1e-2 * np.abs(reading.slacks)):
        sampler.fine = True
    return fine
