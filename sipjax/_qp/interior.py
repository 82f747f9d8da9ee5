"""A dense primal-dual interior-point method with Mehrotra's predictor and corrector.

It solves a softened program: row i may exceed its limit by `softness * multiplier[i]`. That
program always has a solution, so contradictory rows show as huge multipliers, which are their
Farkas certificate, and the normal equations stay bounded as the slacks vanish.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._run import xp
from .interface import HUGE, QP, QPSolution

_MAX_ITERATIONS = 60

_TO_BOUNDARY = 0.99, 0.9999
"""The least and the most of the way to the boundary that a step goes."""

_SECOND_ORDER = 2.0
"""The predictor's second-order term is trusted this many times as far as the predictor got."""

_NEARLY_LINEAR = 1e-3
"""Of the gap. With less curvature along a step, its primal and dual parts get their own lengths.
With more, that would leave a dual residual."""

_SHORT, _OUTWEIGHED, _REGROWTH = 0.1, 4.0, 1e5
"""A start must be as large as the solution, or the steps jam (Kojima, Megiddo and Mizuno). That
shows in two steps this short, while the multipliers price the residual at this many gaps. They then
start again this many times larger, since they are quick to shrink and slow to grow."""

_WIDEST_PULLING_GAP = 1e6
"""The gap grows with the multipliers. A pull that grew with it would make them grow again, and keep
those of contradictory rows from cancelling. So it stops at this gap, or at the first jam's."""

_HELD_BACK = 0.3
"""If the pull's work along x is this share of the value, it is what ended the step, and not the
rows. The gap does not show that, since the pull is as strong as the gap before."""

_REINFLATION = 30.0
"""After a failed factorization the diagonal is raised this many times more."""

_EPS = float(np.finfo(float).eps)


class _Iterate(NamedTuple):
    """The primal residual is at most `outside`, and the dual one is `remaining` times the first.

    Raising the diagonal by the share `inflation` keeps the factorization alive. `length` is the
    share of the last step that was taken.
    """

    x: Array
    slacks: Array
    multipliers: Array
    remaining: Array
    outside: Array
    inflation: Array
    pulling_gap: Array
    length: Array
    iterations: Array
    is_open: Array


def solve_interior(
    qp: QP,
    start: QPSolution,
    tol: Array | float,
    *,
    scale: Array | float = 1.0,
    row_scales: Array | float = 1.0,
    prior: Array | float = 1.0,
    relative_tol: Array | float = 0.0,
    allowance: Array | float = np.inf,
    softness: Array | float = 1e-13,
    metric: Array | None = None,
    anchor: Array | float = 0.0,
    reach: Array | float = 0.0,
) -> QPSolution:
    """Reduce the duality gap to `tol`, and the excess of each softened row to `allowance`.

    Of the start, only the multipliers are used. `scale` is a guess at the distance from x = 0 to
    the solution, `row_scales` at each row's slack in those units, and `prior` at the chance that a
    row binds. With `relative_tol`, it is enough that the residuals shrink to that share, and that
    the gap is that share of the value and small enough to tell which rows bind. With `metric`, an
    unbounded set of solutions does not draw x much further than 1 from `anchor`.
    The gap includes what the multipliers' error could cost over the distance `reach`.
    """
    hessian, linear, rows, limits = qp
    count, size = rows.shape
    slacks = xp.maximum(limits, 0.0) + scale * row_scales
    multipliers = (start.multipliers + prior * size**-0.5) * scale / slacks
    excess = xp.maximum(-limits, 0.0)
    violation, is_used = xp.max(excess), xp.any(rows != 0, axis=1) & (limits < HUGE)
    shares, times = is_used / xp.maximum(xp.sum(is_used), 1), xp.products(rows)

    def step(old: _Iterate) -> _Iterate:
        x, s, y = old[:3]
        gap, curvature, slope = xp.vdot(s, y), hessian, hessian @ x + linear
        if metric is not None:
            # As from a barrier term gap * log(1 + |x|^2), which outweighs the push of all rows.
            pull = metric @ (x - anchor)
            strength = 2 * xp.minimum(gap, old.pulling_gap) / (1 + (x - anchor) @ pull)
            curvature, slope = hessian + strength * metric, slope + strength * pull
        primal = times.right(x) + s - limits - softness * y
        damping = 1 / (s + softness * y)
        normal = curvature + times.gram(is_used * y * damping)
        factor = xp.cholesky(xp.plus_diagonal(normal, old.inflation * xp.diag(normal)))

        def newton(change: Array) -> tuple[Array, Array, Array]:
            """The step that changes s * y by `change`, and removes the residuals."""
            push = damping * (y * primal + change)
            dx = xp.solve_factored(factor, -slope - times.left(y + push))
            moved = times.right(dx)
            dy = push + y * damping * moved
            return dx, softness * dy - primal - moved, dy

        _, ds, dy = newton(-s * y)
        length = 1 / xp.max(xp.maximum(-ds / s, -dy / y), initial=1.0)
        centering = (1 - length) ** 2 * xp.sqrt(1 - length)
        second_order = xp.minimum(1.0, _SECOND_ORDER * length) * ds * dy
        dx, ds, dy = newton(centering * gap / count - s * y - second_order)
        # These are the inverses of the longest primal and dual lengths.
        blocking = xp.stack([xp.max(-ds / s), xp.max(-dy / y)])
        is_linear = xp.vdot(dx, hessian @ dx) <= _NEARLY_LINEAR * gap
        most = xp.clip(1 - centering, *_TO_BOUNDARY)
        lengths = most / xp.maximum(xp.where(is_linear, blocking, xp.maximum(*blocking)), most)
        moved = x + lengths[0] * dx, s + lengths[0] * ds, y + lengths[1] * dy
        length = xp.minimum(*lengths)
        new = _Iterate(*moved, old.remaining * (1 - length), old.outside * (1 - length), *old[5:])
        failed = old._replace(inflation=_REINFLATION * old.inflation)
        work = 0.0 if metric is None else strength * ((new.x - anchor) @ metric @ (new.x - anchor))
        return judge(xp.select(xp.isfinite(blocking[0] + blocking[1]), new, failed), length, work)

    def judge(it: _Iterate, length: Array, work: Array | float) -> _Iterate:
        """Whether to go on, and from where, after a step of this `length` and the pull's `work`."""
        distance, gap = scale + xp.sqrt(it.x @ it.x), xp.vdot(it.slacks, it.multipliers)
        force, typical_slack = xp.sum(it.multipliers), xp.exp(xp.vdot(shares, xp.log(it.slacks)))
        value = xp.minimum(
            xp.abs(linear @ it.x) + xp.minimum(xp.vdot(it.multipliers, excess), violation),
            force * typical_slack,
        )
        is_open = gap + it.remaining * (distance + reach) > xp.maximum(tol, relative_tol * value)
        is_open |= work > xp.maximum(tol, _HELD_BACK * value)
        is_open |= (it.outside > allowance) | (it.remaining > xp.maximum(tol, relative_tol))
        is_open &= (it.iterations + 1 < _MAX_ITERATIONS) & (it.inflation < 1)
        is_jammed = is_open & (xp.maximum(length, it.length) < _SHORT)
        is_jammed &= it.outside * force > _OUTWEIGHED * gap
        room, push = xp.select(is_jammed, (distance + violation, _REGROWTH * force), (0.0, 0.0))
        return it._replace(
            slacks=it.slacks + room,
            multipliers=it.multipliers + push / count * room / (it.slacks + room),
            remaining=it.remaining + push,
            outside=it.outside + room,
            pulling_gap=xp.where(is_jammed, xp.minimum(it.pulling_gap, gap), it.pulling_gap),
            length=length,
            iterations=it.iterations + 1,
            is_open=is_open,
        )

    first = _Iterate(
        x=xp.zeros(size),
        slacks=slacks,
        multipliers=multipliers,
        remaining=xp.ones(()),
        outside=xp.max(scale * row_scales + excess),
        inflation=xp.array(_EPS * np.sqrt(size + count)),
        pulling_gap=xp.array(_WIDEST_PULLING_GAP),
        length=xp.ones(()),
        iterations=xp.int32(0),
        is_open=xp.array(True),
    )
    last = xp.while_loop(lambda it: it.is_open, step, first)
    return QPSolution(last.x, last.multipliers, last.iterations)
