"""Where to look next, and how closely."""

import numpy as np

from ..._oracle.grid import MAX_LATTICE_DIMENSION
from ..._run import xp
from .control import care
from .probe import Probe, probe
from .state import State, Task

START_SHIFTS = np.array([0, 1e-6, 1e-2, 1, -1e-2, -1, 1e2, -1e2])
"""Where to look for a point of the functions' domain if x0 is not one."""


def probe_next(task: Task, old: State) -> Probe:
    plan, flat, x0 = task.plan, task.plan.flat, task.x0
    shifts = np.outer(START_SHIFTS, np.random.default_rng(0).uniform(0.5, 1, x0.size))
    shift = xp.asarray(shifts)[xp.minimum(old.steps, len(shifts) - 1)]
    start = x0 + xp.clip(shift, (flat.lower - x0) / 2, (flat.upper - x0) / 2)
    x = xp.where(old.started, old.center.x + old.controls.fraction * old.step.move, start)

    # A peak need only be found to a small part of the margin, in its function's own units.
    peaks = old.pool[: plan.new_cuts]
    norms = xp.sqrt(xp.sum((peaks.slope @ old.metric.basis) ** 2, axis=1))
    share = 0.02 * care(old.forecast.gain, old.controls.target)
    noise = peaks.noise(old.center.x)
    tols = xp.maximum(share * old.controls.margin * norms, 0.5 * noise)
    tols = xp.where(tols > 0, tols, xp.inf)
    by_part = xp.stack([xp.min(tols[part.slots]) for part in plan.parts])
    # A sample of a high-dimensional set is too sparse to find the same peaks twice.
    seeds = [
        peaks[part.slots].peaks(part)
        if seed is None and part.grid.dimension > MAX_LATTICE_DIMENSION
        else seed
        for part, seed in zip(plan.parts, task.seeds, strict=True)
    ]
    by_part = xp.where(by_part < xp.inf, by_part, xp.nan)
    noises = xp.stack([xp.max(noise[part.slots]) for part in plan.parts])
    return probe(plan, xp.clip(x, flat.lower, flat.upper), old.wants_fine, by_part, noises, seeds)
