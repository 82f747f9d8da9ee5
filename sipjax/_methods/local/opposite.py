"""One look beyond the neighbourhood, where the start said little about which side to end on.

The objective's quadratic model has a stationary point, and takes the answer's value again as far
beyond it. A start on a ridge falls to either side by chance, and the other may leave more room.
"""

import numpy as np
from jax import Array

from ..._oracle.evaluation import hessian
from ..._run import xp
from ..exchange.cuts import EPS, join
from ..exchange.state import State, Task
from .merit import heights_at, violation_of

_SHARES = 2 + np.array([-1e-3, 1e-3])
"""Of the way to the stationary point. One is a little lower than the answer."""


def opposite_point(task: Task, state: State) -> tuple[Array, Array]:
    """The point, and whether it is lower than the center and meets the constraints that are cut.

    It counts only if the stationary point is nearer than the start, so a warm start stays put.
    """
    plan, center, scaling = task.plan, state.center, state.scaling
    part, flat = plan.parts[-1], plan.flat
    matrix = hessian(part.family, center.x, center.cuts[part.slots].peaks(part), xp.ones(1))
    matrix = scaling.slopes(scaling.slopes(matrix).T)
    ridge = EPS * state.rate * np.eye(flat.size)
    way = -scaling.along(xp.solve(matrix + ridge, scaling.slopes(state.slope)))
    is_near = xp.linalg.norm(way) < xp.linalg.norm((task.x0 - center.x) / scaling.units)
    share = xp.where(way @ matrix @ way > 0, *_SHARES)
    x = center.x + xp.where(is_near, share * way * scaling.units, 0.0)
    x = xp.clip(x, flat.lower, flat.upper)

    cuts, merit = join(center.cuts, state.pool), state.own.merit
    violation = violation_of(plan, merit.scales, cuts, heights_at(plan, cuts, x))
    return x, (violation <= task.tol) & (flat.fun(x) < center.fun - merit.noise)
