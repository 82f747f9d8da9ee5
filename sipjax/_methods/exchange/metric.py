"""Coordinates in which the problem is well scaled, whatever units and basis it came in.

A step is `basis @ z`. The basis keeps the equalities, makes the cuts' slopes roughly orthonormal,
and measures z in units of the objective.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.flat import Flat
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
        return jnp.zeros((0, flat.size))
    return jax.jacfwd(flat.residual)(jnp.zeros(flat.size))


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
    rows, equalities = jnp.concatenate([cuts.slope, gradient[None]]), equality_rows(flat)
    fixed = flat.lower == flat.upper if flat.outline.may_fix_variables else np.zeros(x.size, bool)
    rows, equalities = jnp.where(fixed, 0.0, rows), jnp.where(fixed, 0.0, equalities)
    relative = _equilibrate(plan, jnp.concatenate([rows, equalities]), cuts.tag)
    scales, reach = _units(x, relative, rows[-1], hessian, size)

    stack = _unit_rows(rows * scales) * np.sqrt(x.size / len(rows))
    pinch = jnp.where(fixed, 0.0, pinch) * scales / size
    stack = jnp.concatenate([stack, pinch[None] / (1 + pinch @ pinch) ** 0.2])
    if hessian is not None:
        stack = jnp.concatenate([stack, convex_root(hessian, scales) / jnp.sqrt(size)])
    restore, pinned = jnp.zeros((x.size, 0)), jnp.diag(jnp.asarray(fixed, float))
    if len(equalities):
        scaled = equalities * scales
        lengths = jnp.linalg.norm(scaled, axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1.0)
        pseudo_inverse = jnp.linalg.pinv(scaled / lengths[:, None], rtol=_NULL) / lengths
        restore = jnp.where(fixed, 0.0, scales)[:, None] * pseudo_inverse
        pinned += pseudo_inverse @ scaled
    is_pinned = len(equalities) > 0 or flat.outline.may_fix_variables
    if is_pinned:
        stack = jnp.concatenate([stack - stack @ pinned, pinned])

    singular, axes = _singular_axes(stack)
    top = jnp.where(singular[0] > 0, singular[0], 1.0)
    singular = jnp.where(singular > _NULL * top, jnp.maximum(singular, top / _MAX_STRETCH), top)
    basis, idle = axes.T / singular, pinned
    if is_pinned:
        basis = jnp.where(fixed[:, None], 0.0, basis - pinned @ basis)
        idle = axes @ pinned @ axes.T
    unit = jnp.maximum(jnp.linalg.norm((rows[-1] * scales) @ basis), size)
    inverse = unit * singular[:, None] * axes / scales
    return Metric(
        scales[:, None] * basis / unit, inverse, restore, idle, scales, reach, 1 / (unit * singular)
    )


def convex_root(hessian: Array, scales: Array) -> Array:
    """R with R.T @ R equal to the Hessian in units of `scales`, less any negative curvature."""
    values, vectors = jnp.linalg.eigh(scales[:, None] * hessian * scales)
    return (vectors * jnp.sqrt(jnp.where(values > 1e-15 * values[-1], values, 0.0))).T


def _units(
    x: Array, relative: Array, gradient: Array, hessian: Array | None, size: Array
) -> tuple[Array, Array]:
    """Stretch the `relative` scales until a unit step changes the objective by `size`."""
    is_seen = relative > 0
    rate = jnp.linalg.norm(gradient * relative)
    if hessian is not None:
        curvature = jnp.abs(jnp.diag(hessian))
        flattest = jnp.min(jnp.where(is_seen & (curvature > 0), curvature * relative**2, jnp.inf))
        rate += jnp.sqrt(size * jnp.where(flattest < jnp.inf, flattest, 0.0))
    fallback = 1 + jnp.max(jnp.where(is_seen, jnp.abs(x) / relative, 0.0))
    stretch = jnp.where(rate > 1e-100, size / rate, fallback)
    linear = jnp.where(is_seen, relative * stretch, 1 + jnp.abs(x))
    if hessian is None:
        return linear, linear
    width = jnp.sqrt(size / curvature)
    scales = jnp.where(is_seen | (curvature == 0), jnp.minimum(linear, width), width)
    # Curvature may be huge only beside a kink, so it never shrinks the reach below one.
    return scales, jnp.maximum(scales, jnp.minimum(linear, 1.0))


def _unit_rows(rows: Array) -> Array:
    squares = jnp.sum(rows * rows, axis=1, keepdims=True)
    return rows * jnp.where(squares > 0, lax.rsqrt(squares), 0.0)


def _singular_axes(stack: Array) -> tuple[Array, Array]:
    """The singular values and right singular vectors.

    LAPACK shares a tall matrix among threads in pieces so small that a busy machine makes it a
    thousand times slower. Two rounds of shifted Cholesky QR make it square by products alone.
    """
    count, size = stack.shape
    if count * size > 8000:
        triangle = identity = jnp.eye(size)
        for _ in range(2):
            gram = stack.T @ stack
            shift = 1e-15 * jnp.trace(gram) + 1e-200
            lower = lax.linalg.cholesky(gram + shift * identity, symmetrize_input=False)
            stack = (
                stack @ lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True).T
            )
            triangle = lower.T @ triangle
        stack = triangle
    _, singular, axes = jnp.linalg.svd(stack, full_matrices=False)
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
        grouped = jnp.where(np.arange(len(varies))[:, None] == tags, 1.0, 0.0) @ squares[:count]
        squares = jnp.concatenate([grouped, squares[count:]])
    else:
        varies = jnp.asarray(varies)[tags.astype(int)]
    in_row, in_column = jnp.sum(squares > 0, axis=1), jnp.sum(squares > 0, axis=0)
    lengths = jnp.sum(squares, axis=1)

    def balance(_: int, weights: tuple[Array, Array]) -> tuple[Array, Array]:
        totals = jnp.sum(weights[0][:, None] * squares, axis=0)
        columns = jnp.where(totals > 1e-100, in_column / totals, 0.0)
        totals = jnp.sum(squares * columns, axis=1)
        totals = jnp.where(totals > 0, totals, lengths)
        return jnp.where(totals > 1e-200, in_row / totals, 0.0), columns

    varies = jnp.pad(varies, (0, len(squares) - len(varies)))
    first = jnp.where(varies & (lengths > 1e-200), 1 / lengths, 0.0)
    return jnp.sqrt(lax.fori_loop(0, 4, balance, (first, jnp.zeros(rows.shape[1])))[1])
