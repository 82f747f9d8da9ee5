"""A strictly feasible point from any start (Section 6.2): minimize c subject to g <= c."""

import contextlib
from collections.abc import Callable

import numpy as np

from ..._model.status import OBJECTIVE, Reason
from .algorithms import stages
from .bound import lower_bound
from .checks import MissedPeak, check_around
from .cuts import Halt, Reading
from .descent import Descent, Work
from .options import STANDARD_MU_MIN, Barrier, Proximal
from .parts import choose_parts
from .space import Space
from .survey import Scales

_RESOLUTION = 1e-11
"""A slack below this share of a constraint's size does not count as interior."""
_MAX_STEPS = 100
_MAX_ROUNDS = 30
_TARGET = -1.0
"""The c_0 of (6.10), for which any negative number will do."""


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
    center = sampler.read(np.append(reading.y[:-1], c))
    return Descent(work, options, center, _directions(space, scales), scales)


def restore(work: Work, y: np.ndarray) -> Reading:
    """End the relaxation, and read the problem as it was stated."""
    work.sampler.gain[:], work.sampler.tilt[:], work.sampler.target = 1.0, 0.0, None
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
    if options.as_published and np.any(reading.slacks[:count] <= 0):
        reading = _start_as_published(work, options, space, reading, visit)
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


def _start_as_published(
    work: Work,
    options: Barrier | Proximal,
    space: Space,
    reading: Reading,
    visit: Callable[[np.ndarray], None],
) -> Reading:
    """Algorithm 5.2 on (6.11). If it finds no point, the caller must find out why."""
    sampler, count = work.sampler, len(work.sampler.owners)
    scales = work.surveyor.measure(reading)
    sampler.tilt[:count], sampler.gain[OBJECTIVE], sampler.target = -1.0, 0.0, _TARGET
    kept = "kappa", "qp", "max_radius", "lipschitz_x", "lipschitz_t", "grid_spacing"
    settings = Proximal(
        as_published=True, mu=1.0, **{name: getattr(options, name) for name in kept}
    )
    # A slack as large as the violation lets the first cubes be large too.
    center = sampler.read(np.append(reading.y[:-1], 1 - 2 * np.min(reading.slacks[:count])))
    descent = Descent(work, settings, center, _directions(space, scales), scales)
    parts = choose_parts(descent)

    def after_box() -> None:
        visit(y := descent.center.y)
        if np.all((descent.center.slacks - 2 * parts.search.errors)[:count] > y[-1]):
            raise _Found

    with contextlib.suppress(_Found, MissedPeak, Halt):
        for stage in stages(descent, parts, after_box):
            # By (2.5), no later step can bring c below 0 if this one is that far above.
            is_hopeless = descent.center.fun - _TARGET**2 > 2 * parts.schedule.terms * stage.mu
            if is_hopeless or stage.mu < STANDARD_MU_MIN:
                break
    return restore(work, descent.center.y)


def _directions(space: Space, scales: Scales) -> np.ndarray:
    """Those of x, and c."""
    return np.column_stack([space.directions(scales.variables), np.eye(scales.variables.size)[-1]])


def _minimize_violation(descent: Descent, visit: Callable[[np.ndarray], None]) -> None:
    tilt = descent.sampler.tilt[:-1]

    def after_box() -> None:
        center = descent.center
        visit(center.y)
        slacks = np.where(tilt < 0, center.slacks + tilt * center.y[-1], np.inf)
        if is_interior(center, slacks / 2, descent.scales):
            raise _Found

    parts = choose_parts(descent)
    schedule = parts.schedule
    try:
        for _, stage in zip(range(_MAX_STEPS), stages(descent, parts, after_box), strict=False):
            c = descent.center.fun
            if c > 2 * schedule.constraints * stage.mu:
                if lower_bound(descent, c / 2).value > _RESOLUTION:
                    check_around(
                        descent.sampler, descent.center, descent.directions, descent.scales
                    )
                    raise Halt(Reason.INFEASIBLE)
                schedule.loosen_prox()
            if schedule.constraints * stage.mu < _RESOLUTION:
                return
    except Halt as halt:
        if halt.reason not in (Reason.ROUNDING, Reason.MAX_BOXES):
            raise
