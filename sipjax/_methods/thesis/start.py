"""A strictly feasible point from any start (Section 6.2): minimize c subject to g <= c."""

import contextlib
from collections.abc import Callable

import numpy as np

from ..._model.status import OBJECTIVE, Reason
from .bound import lower_bound
from .checks import check_around
from .cuts import Halt, Reading
from .descent import Descent, Work
from .options import Barrier, Proximal
from .path import Path
from .space import Space
from .survey import Scales

_RESOLUTION = 1e-11
"""A slack below this share of a constraint's size does not count as interior."""
_MAX_STEPS = 100
_MAX_ROUNDS = 30


class _Found(Exception):
    pass


def is_interior(reading: Reading, slacks: np.ndarray, scales: Scales) -> bool:
    noise = reading.cuts.rounding(reading.y)[reading.tops]
    return bool(np.all(slacks > np.maximum(16 * noise, _RESOLUTION * scales.sizes[:-1])))


def relax(
    work: Work, options: Barrier | Proximal, space: Space, reading: Reading, penalty: float | None
) -> Descent:
    """Let each constraint be exceeded by c times its size, and minimize f + penalty * c.

    Without a penalty, minimize c alone. The start has c so large that it is well inside.
    """
    sampler, count = work.sampler, len(work.sampler.owners)
    scales = work.surveyor.measure(reading)
    sampler.tilt[:count] = -scales.sizes[:count]
    sampler.gain[OBJECTIVE], sampler.tilt[OBJECTIVE] = (1.0, penalty) if penalty else (0.0, 1.0)
    c = max(np.max(-reading.slacks[:count] / scales.sizes[:count]), 0.0) + 0.5
    directions = np.column_stack([space.directions(scales.variables), np.eye(reading.y.size)[-1]])
    center = sampler.read(np.append(reading.y[:-1], c))
    return Descent(work, options, center, directions, scales)


def restore(work: Work, y: np.ndarray) -> Reading:
    """End the relaxation, and read the problem as it was stated."""
    work.sampler.gain[:], work.sampler.tilt[:] = 1.0, 0.0
    return work.sampler.read(np.append(y[:-1], 0.0), fine=True)


def find_interior(
    work: Work,
    options: Barrier | Proximal,
    space: Space,
    reading: Reading,
    visit: Callable[[np.ndarray], None],
) -> tuple[Reading, bool]:
    """The point reached, and whether it is strictly feasible. `visit` is told of each iterate."""
    count = len(work.sampler.owners)
    settings = Proximal(mu_factor=0.1, kappa=options.kappa, qp=options.qp)
    sizes, rounds = np.full(count, np.inf), 0
    while True:
        scales = work.surveyor.measure(reading)
        slacks = np.append(reading.slacks[:count], np.full(reading.tops.size - count, np.inf))
        if is_interior(reading, slacks, scales):
            return reading, True
        # From a far start the sizes are too large to resolve the interior, so they are taken anew.
        is_resolved = np.all(scales.sizes[:count] > 1e-3 * sizes) or np.all(slacks > -1e-14)
        if rounds == _MAX_ROUNDS or (rounds and is_resolved):
            return reading, False
        sizes, rounds = scales.sizes[:count], rounds + 1
        descent = relax(work, settings, space, reading, None)
        with contextlib.suppress(_Found):
            _minimize_violation(descent, visit)
        reading = restore(work, descent.center.y)


def _minimize_violation(descent: Descent, visit: Callable[[np.ndarray], None]) -> None:
    tilt = descent.sampler.tilt[:-1]

    def after_box() -> None:
        center = descent.center
        visit(center.y)
        slacks = np.where(tilt < 0, center.slacks + tilt * center.y[-1], np.inf)
        if is_interior(center, slacks / 2, descent.scales):
            raise _Found

    path = Path(descent, after_box)
    try:
        for _, stage in zip(range(_MAX_STEPS), path.stages(), strict=False):
            c = descent.center.fun
            if c > 2 * path.constraints * stage.mu:
                if lower_bound(descent, c / 2).value > _RESOLUTION:
                    check_around(
                        descent.sampler, descent.center, descent.directions, descent.scales
                    )
                    raise Halt(Reason.INFEASIBLE)
                path.loosen_prox()
            if path.constraints * stage.mu < _RESOLUTION:
                return
    except Halt as halt:
        if halt.reason not in (Reason.ROUNDING, Reason.MAX_BOXES):
            raise
