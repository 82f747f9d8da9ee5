"""What the iteration carries from one step to the next."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._oracle import Peaks
from ..._oracle.curvature import no_bends
from ..._run import xp
from .cancellation import Usual, with_cancellation
from .control import MEMORY, Control, Forecast
from .cuts import EMPTY, Cuts, Site, blank, start_cuts
from .plan import Plan
from .point import Fault, Point
from .pool import Duals
from .rows import KeptRows
from .scaling import Scaling
from .stopping import Best, Progress
from .subproblem import Proposal


class Rules(NamedTuple):
    """The parts of the method that rest on convexity, which the local method replaces.

    `step.py` and `driver.py` show what each is given and returns.
    """

    restate: Callable[..., Any]
    begin: Callable[..., Any]
    judge: Callable[..., Any]
    renew: Callable[..., Any]
    scale: Callable[..., Any]
    propose: Callable[..., Any]
    conclude: Callable[..., Any]
    report: Callable[..., Any]


class Task(NamedTuple):
    """`seeds` are points, for each part, that every search starts from beside its grid."""

    plan: Plan
    x0: Array
    tol: Array
    seeds: Sequence[Peaks | None]
    rules: Rules


class State(NamedTuple):
    """`memory` has the objective and the violation of the last centers, the present one first.

    The objective has this `slope` there, and changes by about `rate` over one unit. `weights` are
    the multipliers of the peaks. `started` says that a center with finite values has been found.
    Cuts far below the `usual` size have their rounding measured.
    `own` is whatever else the rules carry.
    """

    center: Point
    slope: Array
    rate: Array
    pool: Cuts
    weights: Array
    scaling: Scaling
    usual: Usual
    proposal: Proposal
    control: Control
    memory: Array
    progress: Progress
    best: Best
    fault: Fault
    started: Array
    reason: Array
    steps: Array
    qps: Array
    qp_iterations: Array
    history: Array
    kept: KeptRows | None = None
    own: Any = None


def _zeros(kind: Any, **given: Any) -> Any:
    """Flags are named is_..., and all else is a number."""
    return kind(
        **{f: xp.zeros((), bool if f[:3] == "is_" else float) for f in kind._fields} | given
    )


def first_state(task: Task, max_steps: int, reason: Array) -> State:
    """But for the pool, these are placeholders of the right shapes, as `started` is false."""
    plan, x0, size = task.plan, task.x0, task.x0.size
    pool, no, zero, nan = start_cuts(plan, x0), xp.array(False), xp.int32(0), xp.array(np.nan)
    bends = tuple(no_bends(part.family, part.grid, size) for part in plan.parts)
    rows = xp.zeros(plan.new_cuts + plan.old_cuts + len(plan.bound_slopes))
    slots = xp.zeros(plan.new_cuts)
    site = Site(tag=xp.array(float(EMPTY)), point=xp.zeros(plan.width))
    scaling = Scaling(1 + xp.abs(x0), xp.zeros(plan.functions))
    usual = Usual.none(plan, scaling.units)
    pool, usual = with_cancellation(plan, pool, plan.start_spans, scaling.units, 1.0, usual)
    if plan.flat.has_equalities:
        count = sum(h.program.size for h in plan.flat.equalities)
        scaling = scaling._replace(tangent=xp.eye(size), restore=xp.zeros((size, count)))
    return State(
        center=Point(x0, nan, blank(plan.new_cuts, pool), slots, bends, no, slots),
        slope=xp.zeros(size),
        rate=xp.zeros(()),
        pool=pool,
        weights=slots,
        scaling=scaling,
        usual=usual,
        proposal=Proposal(
            move=xp.zeros(size),
            duals=Duals(multipliers=rows, firmness=rows + 1),
            forecast=_zeros(Forecast),
            hessian=xp.zeros((size, size)),
            iterations=zero,
        ),
        control=_zeros(Control, margin=nan),
        memory=xp.zeros((MEMORY, 2)),
        progress=_zeros(Progress, lower=xp.array(-np.inf), record=xp.array(np.inf)),
        best=Best(x0, nan, nan, nan, error=xp.array(np.inf), site=site, is_verified=no),
        fault=Fault(reason=xp.asarray(reason, int), site=site),
        started=no,
        reason=xp.asarray(reason, int),
        steps=zero,
        qps=zero,
        qp_iterations=zero,
        history=xp.full((max_steps, 2), np.nan),
    )
