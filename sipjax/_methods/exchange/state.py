"""What the iteration carries from one step to the next."""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from ..._oracle import Peaks
from ..._run import xp
from .control import Controls, Forecast
from .cuts import EMPTY, Cuts, Site, blank, join
from .metric import Metric, equality_rows
from .plan import Plan
from .probe import Bends, Point
from .rows import bound_rows
from .stopping import Progress
from .subproblem import Step


class Best(NamedTuple):
    """The least infeasible center so far, and among feasible ones the lowest."""

    x: Array
    fun: Array
    violation: Array
    error: Array
    site: Site


class State(NamedTuple):
    """`started` says that a center with finite values has been found."""

    center: Point
    pool: Cuts
    metric: Metric
    step: Step
    forecast: Forecast
    controls: Controls
    progress: Progress
    best: Best
    culprit: Site
    started: Array
    wants_fine: Array
    fine_searches: Array
    reason: Array
    steps: Array
    qp_iterations: Array
    history: Array


class Task(NamedTuple):
    plan: Plan
    x0: Array
    tol: Array
    samples: Cuts
    seeds: Sequence[Peaks | None]


def first_state(task: Task, max_steps: int, reason: Array) -> State:
    """Placeholders of the right shapes: the first step replaces them all, as `started` is false."""
    plan, size = task.plan, task.x0.size
    one, no, zero = xp.ones((), float), xp.array(False), xp.int32(0)
    rows = xp.zeros(plan.new_cuts + plan.old_cuts + len(bound_rows(plan)[0]))
    bends = Bends(
        xp.zeros((plan.new_cuts, plan.width, size)), xp.zeros((plan.new_cuts, plan.width))
    )
    site, eye, ones = Site(EMPTY * one, xp.zeros(plan.width)), xp.eye(size), xp.ones(size)
    return State(
        center=Point(task.x0, one, no, bends),
        pool=join(blank(plan.new_cuts, task.samples), task.samples),
        metric=Metric(
            eye, eye, xp.zeros(equality_rows(plan.flat).shape[::-1]), 0 * eye, ones, ones, ones
        ),
        step=Step(0 * ones, rows, rows, rows),
        forecast=Forecast._make([one] * 8 + [no, no]),
        controls=Controls._make([one] * 10 + [zero, no, no, zero, one]),
        progress=Progress(-xp.inf * one, one, one, zero, one),
        best=Best(task.x0, xp.nan * one, xp.nan * one, xp.inf * one, site),
        culprit=site,
        started=no,
        wants_fine=no,
        fine_searches=zero,
        reason=xp.asarray(reason, float),
        steps=zero,
        qp_iterations=zero,
        history=xp.full((max_steps, 2), xp.nan),
    )
