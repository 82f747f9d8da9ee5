"""The subproblem, in a trust box and with one more variable by which every cut may be violated.

Linearized constraints can contradict each other where the constraints do not. At a `price` for
each unit of violation, there is always a step (Fletcher's method, in the maximum norm).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._qp.interface import HUGE, QP
from ..._run import xp
from ..exchange.control import Control
from ..exchange.model import Curvature, Model
from ..exchange.newton import solve_qp
from ..exchange.plan import Plan
from ..exchange.pool import BINDING, Duals
from ..exchange.subproblem import Proposal, pose, read
from .equalities import netted

_DAMPING_RADIUS = 3.0
"""In radii. The box limits the step, so the damping need only choose among equally good ones."""

_LEAST_SLOPE = 1e-3
"""A violated row counts as having this share of its value for a slope, so that it is not lost."""


class Elastic(NamedTuple):
    """`hessian` is semidefinite, and `tilt` is added to the objective's slope.

    Each row has its tag, and the scale of its violation, which is 0 if it must hold.
    `is_exact` marks the rows that get no margin.
    """

    model: Model
    control: Control
    hessian: Array
    tilt: Array
    tags: Array
    scales: Array
    is_exact: Array
    price: Array


def solve_elastic(plan: Plan, elastic: Elastic, guess: Duals, is_good: Array) -> Proposal:
    model, control, size = elastic.model, elastic.control, plan.flat.size
    rows, curvature = model.rows, Curvature.of(elastic.hessian)
    floor = xp.where(elastic.scales > 0, _LEAST_SLOPE * rows.values, 0.0)
    norms = xp.maximum(rows.norms, floor)
    shortened = rows.directions * xp.where(norms > 0, rows.norms / norms, 0.0)[:, None]
    # This QP may leave a violation, so none widens its trust region.
    floored = model._replace(
        rows=rows._replace(directions=shortened, norms=norms), violation=xp.zeros(())
    )
    posed = pose(
        plan, floored, curvature, control._replace(radius=_DAMPING_RADIUS * control.radius)
    )
    unwanted = xp.where(elastic.is_exact, posed.margins, 0.0)
    linear = posed.qp.linear + xp.pad(elastic.tilt / model.rate, (0, len(posed.qp.linear) - size))
    qp = posed.qp._replace(linear=linear, limits=posed.qp.limits + unwanted)
    posed = posed._replace(qp=qp, margins=posed.margins - unwanted)

    price = elastic.price / model.rate
    gives = xp.where(posed.norms > 0, elastic.scales / posed.norms, 0.0)
    lengths = xp.hypot(1.0, gives)
    whole, violation = _extended(qp, size, gives, lengths, price, control.radius)
    known = posed.scaled(guess.multipliers)
    # What the cuts do not pay of the price holds the violation at zero.
    rest = xp.maximum(price - known @ gives, 0.0)[None]
    extended = Duals(
        xp.concatenate([known * lengths, rest, np.zeros(2 * size)]),
        xp.concatenate([guess.firmness, BINDING * (rest > price / 1e3), np.zeros(2 * size)]),
    )
    found, is_newton = solve_qp(
        whole, Curvature.of(whole.hessian), model, control, extended, is_good, price
    )

    count, x = len(gives), found.x[:-1]
    multipliers = xp.where(posed.norms > 0, found.multipliers[:count] / lengths / posed.norms, 0.0)
    multipliers = netted(plan, elastic.tags, multipliers) * posed.norms
    x = xp.concatenate([xp.clip(x[:size], -control.radius, control.radius), x[size:]])
    allowed = qp.limits + gives * xp.maximum(violation + found.x[-1], 0.0)
    posed = posed._replace(qp=qp._replace(limits=allowed))
    found = found._replace(x=x, multipliers=multipliers)
    return read(plan, model, control, posed, found, curvature, is_newton)


def _extended(
    qp: QP, size: int, gives: Array, lengths: Array, price: Array, radius: Array
) -> tuple[QP, Array]:
    """The last variable is the change in the violation, which is also returned as it is now.

    After the given rows come one that keeps the violation positive, and then the box.
    """
    width = len(qp.linear) + 1
    violation = xp.maximum(xp.max(xp.where(gives > 0, -qp.limits / gives, 0.0)), 0.0)
    rows = xp.concatenate([qp.rows, -gives[:, None]], axis=1) / lengths[:, None]
    limits = xp.minimum((qp.limits + gives * violation) / lengths, HUGE)
    added = np.concatenate([-np.eye(width)[-1:], np.eye(size, width), -np.eye(size, width)])
    return QP(
        xp.pad(qp.hessian, (0, 1)),
        xp.append(qp.linear, price),
        xp.concatenate([rows, added]),
        xp.concatenate([limits, violation[None], xp.full(2 * size, radius)]),
    ), violation
