"""One solve by the barrier or the proximal method, from any start to a verdict."""

from collections.abc import Callable

import numpy as np

from ..._model.flat import Flat
from ..._model.result import Result
from ..._model.status import OBJECTIVE, Reason
from ..._oracle import Peaks
from ..._oracle.deletion import Thinned
from ..solution import Solution
from .active_set import no_solution, read_solution
from .algorithms import Stage, stages
from .bound import Bound, lower_bound
from .checks import MissedPeak, check_around, check_below, look_closer
from .cuts import Halt, Reading, join
from .descent import Descent, Work
from .options import Barrier, Proximal
from .outcome import Entry, assemble, violation
from .parts import choose_parts
from .sampler import Sampler, find_nonfinite
from .searches import check_sets
from .space import enter
from .start import find_interior, relax, restore
from .subproblems import Subproblems
from .survey import Surveyor

_DEFAULT_MAX_STEPS = 200
_MAX_ATTEMPTS = 10
_FAR = 1e13
"""Iterates that outgrow their scale by this factor while the objective falls are unbounded."""

Report = Callable[[int, float, float], None]


def solve_thesis(
    flat: Flat,
    x0: np.ndarray,
    method: Barrier | Proximal,
    *,
    tol: float,
    max_steps: int | None,
    certify: bool,
    report: Report,
    seeds: tuple[Peaks | None, ...] | None = None,
    needs_solution: bool = False,
) -> tuple[Result, Solution | None]:
    """`report(step, fun, gap)` is called after every box. `seeds` are places to keep searching."""
    # Far trial points overflow, and such values are caught where they are read.
    with np.errstate(all="ignore"):
        run = _Run(flat, np.asarray(x0), method, tol, max_steps or _DEFAULT_MAX_STEPS, report)
        for index, peaks in enumerate(seeds or ()):
            if peaks is not None:
                member, component, points, values = map(np.asarray, peaks)
                table = np.column_stack([member, component, points.reshape(len(values), -1)])
                run.sampler.watch(run.sampler.sites(index, table[values > -np.inf]))
        try:
            halt = Halt(run.solve(certify))
        except Halt as raised:
            halt = raised
        except np.linalg.LinAlgError:
            halt = Halt(Reason.ROUNDING)
        shares = [grid.share for grid in run.grids]
        reading = restore(run.work, run.y)
        if halt.reason == Reason.SOLVED and (worst := violation(run.sampler, reading.slacks)) > 0:
            is_excused = run.y[-1] != 0 and worst <= tol
            halt = Halt(Reason.SOLVED_WITHOUT_INTERIOR if is_excused else Reason.NO_PROGRESS)
        result = assemble(run.work, run.space, reading, halt, run.bound, run.history, shares)
        if not needs_solution:
            return result, None
        if run.bound is None or halt.reason >= Reason.INFEASIBLE:
            return result, no_solution(run.sampler, run.space, reading)
        return result, read_solution(run.work, run.space, reading, run.bound, run.axes)


class _InteriorFound(Exception):
    """The relaxed problem led to a strictly feasible point after all."""


class _Run:
    """`y` is the latest iterate, and `bound` the best lower bound so far.

    `axes` are those of a box around the point that the bound confirmed.
    """

    def __init__(
        self,
        flat: Flat,
        x0: np.ndarray,
        method: Barrier | Proximal,
        tol: float,
        max_steps: int,
        report: Report,
    ) -> None:
        self.method, self.tol, self.max_steps, self.report = method, tol, max_steps, report
        self.space, x = enter(flat, x0)
        self.y, self.sampler = np.append(x, 0.0), Sampler(flat, self.space.free)
        self.work = Work(self.sampler, Surveyor(self.sampler), Subproblems(method.qp, flat.size))
        check_sets(self.sampler, method)
        self.grids: list[Thinned] = []
        self.grid_caution = 1.0
        self.history: list[Entry] = []
        self.bound: Bound | None = None
        self.axes: np.ndarray | None = None

    def solve(self, certify: bool) -> Reason:
        self._check_equalities()
        for _ in range(_MAX_ATTEMPTS):
            try:
                return self._attempt(certify)
            except _InteriorFound:
                continue
            except MissedPeak as missed:
                self.y, self.sampler.fine = missed.y, True
                self.work.restarts += 1
                self.grid_caution *= 4
        return Reason.NO_PROGRESS

    def _check_equalities(self) -> None:
        flat, misfit = self.sampler.flat, self.space.misfit(self.y[:-1])
        if not np.all(misfit <= 1e-10):
            rows = [h.program.size for h in flat.equalities]
            owner = int(np.repeat(flat.outline.equality_owners, rows)[np.argmax(misfit)])
            if not np.isfinite(misfit).all():
                raise Halt(Reason.NONFINITE_VALUE, owner)
            unbounded = self.space._replace(free=self.sampler.lower < self.sampler.upper)
            x = self.y[:-1] + unbounded.correction(self.y[:-1], np.ones(flat.size))
            agree = np.all(unbounded.misfit(x) <= 1e-10)
            raise Halt(Reason.INFEASIBLE if agree else Reason.INCONSISTENT_EQUALITIES, owner)

    def _attempt(self, certify: bool) -> Reason:
        work, method = self.work, self.method
        reading = restore(work, self.y)
        if halt := find_nonfinite(reading.cuts.take(slice(1, None))):
            raise halt
        reading, has_interior = find_interior(work, method, self.space, reading, self._visit)
        self.y = reading.y
        if halt := find_nonfinite(reading.cuts):
            raise halt
        scales = work.surveyor.measure(reading)
        if not has_interior:
            settings = type(method)(kappa=method.kappa, qp=method.qp)
            descent = relax(work, settings, self.space, reading, 10 * scales.spans[OBJECTIVE])
            return self._follow(descent, certify=False)
        directions = self.space.directions(scales.variables)
        if not directions.size:
            self.bound = Bound(reading.fun, reading.cuts.take(slice(1)), np.ones(1))
            return Reason.SOLVED
        return self._follow(Descent(work, method, reading, directions, scales), certify)

    def _visit(self, y: np.ndarray) -> None:
        self.y = y
        self.report(len(self.history), np.nan, np.inf)

    def _follow(self, descent: Descent, certify: bool) -> Reason:
        """Lower mu until a lower bound confirms the value."""
        sampler, start, mu_min = self.sampler, descent.center, descent.options.mu_min
        check_around(sampler, start, descent.directions, descent.scales)
        parts = choose_parts(descent, certify=certify, caution=self.grid_caution)
        schedule, self.grids, failures = parts.schedule, parts.search.grids, 0

        def after_box() -> None:
            self.y, fun = descent.center.y, descent.center.fun
            self.report(len(self.history), fun, schedule.constraints * schedule.mu)
            if self.y[-1] < -1e-9:
                raise _InteriorFound
            if self.y[-1] > 100:
                self._raise_penalty(descent)
                schedule.pose(schedule.merit.anchor)
            elif np.max(np.abs(self.y) / descent.scales.variables) > _FAR and fun < start.fun:
                if not self.y[-1]:
                    self._verify(descent)
                raise Halt(Reason.UNBOUNDED)

        try:
            for stage in stages(descent, parts, after_box):
                reading = self._record(descent, stage)
                if stage.is_last and schedule.is_due(self.history[-1].fun, self.tol):
                    if self._confirm(descent, reading):
                        return Reason.SOLVED
                    failures += 1
                    schedule.loosen_prox()
                    if mu_min is not None or failures == schedule.max_failed_bounds:
                        return Reason.SCHEDULE_ENDED if mu_min else self._stalled(descent)
                if len(self.history) >= self.max_steps:
                    return Reason.SOLVED if self._confirm(descent, reading) else Reason.MAX_STEPS
                if sampler.tilt[OBJECTIVE] * self.y[-1] > 4 * schedule.constraints * stage.mu:
                    self._raise_penalty(descent)
                if stage.is_last:
                    self.grids.clear()
        except Halt as halt:
            if halt.reason in (Reason.ROUNDING, Reason.MAX_BOXES, Reason.GRID_EXHAUSTED):
                reading = self._record(descent, Stage(schedule.mu, True))
                if self._confirm(descent, reading):
                    return Reason.SOLVED
            raise
        raise AssertionError("The stages do not end.")

    def _verify(self, descent: Descent) -> Reading:
        reading = look_closer(self.sampler, descent.center, descent.lessons)
        if not np.all(reading.slacks > 0):
            raise MissedPeak(reading.y)
        if self.sampler.fine and not descent.options.grid_spacing:
            descent.center = reading
        return reading

    def _record(self, descent: Descent, stage: Stage) -> Reading:
        reading, tilt = self._verify(descent), self.sampler.tilt
        check_below(self.sampler, join(descent.lessons, descent.recent), reading.y, descent.scales)
        self.y, c = reading.y, reading.y[-1]
        worst = violation(self.sampler, reading.slacks + tilt[:-1] * c)
        self.history.append(Entry(reading.fun - tilt[-1] * c, worst, reading.y[:-1], stage.mu))
        return reading

    def _confirm(self, descent: Descent, reading: Reading) -> bool:
        """Whether the latest entry of the history keeps the promise."""
        fun, worst = self.history[-1][:2]
        gap = self.tol * max(1.0, abs(fun))
        # A relaxed point may lie below the optimum, by about the penalty that it pays.
        if worst > self.tol or abs(reading.fun - fun) > gap / 4:
            return False
        # A pure grid misses each peak a little, and then the slopes may not cancel.
        peaks = [reading.cuts] if descent.options.grid_spacing else []
        bound = lower_bound(descent, gap, *peaks)
        if self.bound is None or bound.value >= min(self.bound.value, reading.fun - gap):
            self.bound = bound
        if not max(fun, reading.fun) - bound.value <= gap:
            return False
        check_around(self.sampler, reading, descent.directions, descent.scales)
        self.axes = descent.fitted_box().axes
        self.axes[-1] = 0.0
        return True

    def _raise_penalty(self, descent: Descent) -> None:
        self.sampler.tilt[OBJECTIVE] *= 10
        descent.forget()

    def _stalled(self, descent: Descent) -> Reason:
        if self.y[-1]:
            return Reason.NO_INTERIOR
        center = descent.center
        is_noise = center.slacks < 1e3 * center.cuts.rounding(center.y)[center.tops]
        return Reason.ROUNDING if is_noise.any() else Reason.NO_PROGRESS
