"""Algorithms 4.2, 4.12 and 5.2, to be read beside the thesis.

Whatever the thesis leaves to be selected is the job of one of the `Parts`. The algorithms run
without end, and their caller decides when mu is small enough.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._model.status import Reason
from .cuts import Halt
from .descent import Descent
from .options import Proximal
from .parts import Parts


class Stage(NamedTuple):
    """One barrier problem is solved. `is_last` if mu is lowered next."""

    mu: float
    is_last: bool


def stages(descent: Descent, parts: Parts, after_box: Callable[[], None]) -> Iterator[Stage]:
    """The steps of the method that the options name. `after_box` may raise to end the run."""
    method = proximal_method if isinstance(descent.options, Proximal) else barrier_method
    return method(descent, parts, after_box)


def barrier_method(
    descent: Descent, parts: Parts, after_box: Callable[[], None]
) -> Iterator[Stage]:
    """Algorithms 4.2 and 4.12."""
    schedule, first_fun = parts.schedule, descent.center.fun
    while True:  # The loop in i
        schedule.pose(descent.center.y)
        radius = _loop_in_k(descent, parts, after_box, first_fun)
        if schedule.restart(radius):  # Remark 4.10
            continue
        yield Stage(schedule.mu, True)
        schedule.advance()


def proximal_method(
    descent: Descent, parts: Parts, after_box: Callable[[], None]
) -> Iterator[Stage]:
    """Algorithm 5.2, whose step (d) does not look at the objective."""
    schedule, anchor = parts.schedule, descent.center.y
    while True:  # The loops in i and j
        schedule.pose(anchor)  # (5.2)
        radius = _loop_in_k(descent, parts, after_box, np.inf)
        if schedule.restart(radius):  # Remark 4.10
            continue
        is_last = not schedule.takes_another_step(descent.center.y - anchor, radius)
        yield Stage(schedule.mu, is_last)
        anchor = descent.center.y
        if is_last:
            schedule.advance()


def _loop_in_k(
    descent: Descent, parts: Parts, after_box: Callable[[], None], first_fun: float
) -> float:
    """Steps (a) to (d), which the three algorithms share. Returns the last box's radius."""
    schedule, boxes, search, box_solver = parts
    for k in range(1, boxes.max_boxes + 1):
        # (a)
        box = boxes.choose(descent, schedule.merit, k)
        # (b)
        before = descent.center = search.focus(descent.center, box, schedule.log_error(k))
        # (c)
        epsilon = schedule.accuracy()
        move = box_solver.minimize(descent, search, schedule.merit, box, epsilon / 2)
        after_box()
        # (d)
        if schedule.revise(k, boxes.are_cubes) or move.decrease > epsilon / 2:
            continue
        if move.is_complete:
            end = box_solver.end_of_step(before, descent.center)
            # By (2.5) a minimizer is within l * mu of the optimum, so no higher than this.
            if end.fun <= first_fun + (schedule.terms + 1) * schedule.mu or not schedule.halve():
                descent.go_to(end)
                return box.inner_radius
    raise Halt(Reason.MAX_BOXES)
