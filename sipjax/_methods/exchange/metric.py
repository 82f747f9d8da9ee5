"""Coordinates in which the problem is well scaled, whatever units and basis it came in.

A step is `basis @ z`. The basis keeps the equalities, makes the cuts' slopes roughly orthonormal,
and measures z in units of the objective.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._model.flat import Flat
from ..._run import staged, xp
from .cuts import Cuts
from .plan import Plan

_NULL = 1e-13
"""A direction that changes the cuts less than this, relatively, changes nothing but rounding."""

_MAX_STRETCH = 1e7


class Metric(NamedTuple):
    """`inverse` takes a step to its z, and `-restore @ residual` steps onto the equalities.

    `idle` projects z onto the part that `basis` ignores. `scales` has a unit for each variable,
    and `reach` a range over which the lower bound must hold. A unit of z[j] moves x by
    `stretch[j]` of those units.
    """

    basis: Array
    inverse: Array
    restore: Array
    idle: Array
    scales: Array
    reach: Array
    stretch: Array


def equality_rows(flat: Flat) -> Array:
    if not flat.equalities:
        return xp.zeros((0, flat.size))
    return _jacobian(flat)


@staged
def _jacobian(flat: Flat) -> Array:
    return jax.jacfwd(flat.residual)(xp.zeros(flat.size))


@staged
def gradient(flat: Flat, x: Array) -> Array:
    return jax.grad(flat.fun)(x)


def make_metric(
    plan: Plan,
    x: Array,
    cuts: Cuts,
    gradient: Array,
    hessian: Array | None,
    pinch: Array,
    size: Array,
) -> Metric:
    """`size` is a change in the objective that counts as large.

    With no interior, two cuts close on each other until rounding makes them parallel. `pinch` is
    one of their slopes times its multiplier; short units along it open the angle again.
    """
    flat = plan.flat
    rows, equalities = xp.concatenate([cuts.slope, gradient[None]]), equality_rows(flat)
    fixed = flat.lower == flat.upper if flat.outline.may_fix_variables else np.zeros(x.size, bool)
    rows, equalities = xp.where(fixed, 0.0, rows), xp.where(fixed, 0.0, equalities)
    relative = _equilibrate(plan, xp.concatenate([rows, equalities]), cuts.tag)
    scales, reach = _units(x, relative, rows[-1], hessian, size)

    stack = _unit_rows(rows * scales) * np.sqrt(x.size / len(rows))
    pinch = xp.where(fixed, 0.0, pinch) * scales / size
    stack = xp.concatenate([stack, pinch[None] / (1 + pinch @ pinch) ** 0.2])
    if hessian is not None:
        stack = xp.concatenate([stack, convex_root(hessian, scales) / xp.sqrt(size)])
    restore, pinned = xp.zeros((x.size, 0)), xp.diag(xp.asarray(fixed, float))
    if len(equalities):
        scaled = equalities * scales
        lengths = xp.linalg.norm(scaled, axis=1)
        lengths = xp.where(lengths > 0, lengths, 1.0)
        pseudo_inverse = (
            xp.linalg.pinv(xp.nan_to_num(scaled / lengths[:, None]), rtol=_NULL) / lengths
        )
        restore = xp.where(fixed, 0.0, scales)[:, None] * pseudo_inverse
        pinned += pseudo_inverse @ scaled
    is_pinned = len(equalities) > 0 or flat.outline.may_fix_variables
    if is_pinned:
        stack = xp.concatenate([stack - stack @ pinned, pinned])

    singular, axes = _singular_axes(stack)
    top = xp.where(singular[0] > 0, singular[0], 1.0)
    singular = xp.where(singular > _NULL * top, xp.maximum(singular, top / _MAX_STRETCH), top)
    basis, idle = axes.T / singular, pinned
    if is_pinned:
        basis = xp.where(fixed[:, None], 0.0, basis - pinned @ basis)
        idle = axes @ pinned @ axes.T
    unit = xp.maximum(xp.linalg.norm((rows[-1] * scales) @ basis), size)
    inverse = unit * singular[:, None] * axes / scales
    return Metric(
        scales[:, None] * basis / unit, inverse, restore, idle, scales, reach, 1 / (unit * singular)
    )


def convex_root(hessian: Array, scales: Array) -> Array:
    """R with R.T @ R equal to the Hessian in units of `scales`, less any negative curvature."""
    values, vectors = xp.eigh(scales[:, None] * hessian * scales)
    return (vectors * xp.sqrt(xp.where(values > 1e-15 * values[-1], values, 0.0))).T


def _units(
    x: Array, relative: Array, gradient: Array, hessian: Array | None, size: Array
) -> tuple[Array, Array]:
    """Stretch the `relative` scales until a unit step changes the objective by `size`."""
    is_seen = relative > 0
    rate = xp.linalg.norm(gradient * relative)
    if hessian is not None:
        curvature = xp.abs(xp.diag(hessian))
        flattest = xp.min(xp.where(is_seen & (curvature > 0), curvature * relative**2, xp.inf))
        rate += xp.sqrt(size * xp.where(flattest < xp.inf, flattest, 0.0))
    fallback = 1 + xp.max(xp.where(is_seen, xp.abs(x) / relative, 0.0))
    stretch = xp.where(rate > 1e-100, size / rate, fallback)
    linear = xp.where(is_seen, relative * stretch, 1 + xp.abs(x))
    if hessian is None:
        return linear, linear
    width = xp.sqrt(size / curvature)
    scales = xp.where(is_seen | (curvature == 0), xp.minimum(linear, width), width)
    # Curvature may be huge only beside a kink, so it never shrinks the reach below one.
    return scales, xp.maximum(scales, xp.minimum(linear, 1.0))


def _unit_rows(rows: Array) -> Array:
    squares = xp.sum(rows * rows, axis=1, keepdims=True)
    return rows * xp.where(squares > 0, xp.rsqrt(squares), 0.0)


def _singular_axes(stack: Array) -> tuple[Array, Array]:
    """The singular values and right singular vectors.

    LAPACK shares a tall matrix among threads in pieces so small that a busy machine makes it a
    thousand times slower. Two rounds of shifted Cholesky QR make it square by products alone.
    """
    count, size = stack.shape
    if count * size > 8000:
        triangle = identity = xp.eye(size)
        for _ in range(2):
            gram = stack.T @ stack
            shift = 1e-15 * xp.trace(gram) + 1e-200
            lower = xp.cholesky(gram + shift * identity)
            stack = stack @ xp.solve_lower(lower, identity).T
            triangle = lower.T @ triangle
        stack = triangle
    _, singular, axes = xp.svd(stack)
    return singular, axes


def _equilibrate(plan: Plan, rows: Array, tags: Array) -> Array:
    """Column scales that, with row scales, bring the nonzero entries to mean square one.

    `rows` begins with cuts of these `tags`, and those of one function count as one row. The first
    pass sees only functions of t, which settles raw powers of t at once. A zero column gets 0.
    """
    squares, count = rows * rows, len(tags)
    varies: Any = np.concatenate(
        [np.full(part.functions, part.grid.fine > 1) for part in plan.parts]
    )
    if len(varies) < count:
        grouped = xp.where(np.arange(len(varies))[:, None] == tags, 1.0, 0.0) @ squares[:count]
        squares = xp.concatenate([grouped, squares[count:]])
    else:
        varies = xp.asarray(varies)[tags.astype(int)]
    in_row, in_column = xp.sum(squares > 0, axis=1), xp.sum(squares > 0, axis=0)
    lengths = xp.sum(squares, axis=1)

    def balance(weights: tuple[Array, Array]) -> tuple[Array, Array]:
        totals = xp.sum(weights[0][:, None] * squares, axis=0)
        columns = xp.where(totals > 1e-100, in_column / totals, 0.0)
        totals = xp.sum(squares * columns, axis=1)
        totals = xp.where(totals > 0, totals, lengths)
        return xp.where(totals > 1e-200, in_row / totals, 0.0), columns

    varies = xp.pad(varies, (0, len(squares) - len(varies)))
    first = xp.where(varies & (lengths > 1e-200), 1 / lengths, 0.0)
    return xp.sqrt(balance(balance(balance(balance((first, first)))))[1])
