"""A primal-dual interior-point method for a QP whose rows may each add a sum of norms.

Each norm gets a variable u above it, in a second-order cone. Those variables are eliminated from
every Newton system, which therefore has the size of x however many norms there are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._run import xp
from . import cones

_TO_BOUNDARY = 0.99
_SHORT_STEP = 0.25
"""After a predictor that is shorter than this, its second-order term is no guide."""
_MARGIN_SHARE = 0.1
"""Rows are tightened by as much as costs the objective this share of the tolerance."""
_GAP_SHARE = 1e-2
"""The last steps are the quickest, and they settle which rows bind."""
_REFINEMENTS = 2
"""Last steps that hold the gap, and remove what rounding has left in the other conditions."""
_EPS = float(np.finfo(float).eps)


class Rows(NamedTuple):
    """values + slopes @ x + the sum over j of |offsets[j] + factors[j] * matrices[j] @ x| <= 0.

    Each field has a leading axis of rows. That of `matrices` has length one if all rows share them.
    """

    values: Array
    slopes: Array
    offsets: Array
    factors: Array
    matrices: Array

    @property
    def stacked(self) -> Array:
        return self.matrices.reshape(-1, self.slopes.shape[1])

    def pooled(self, weights: Array) -> Array:
        """From a weight for each offset to one for each row of `stacked`."""
        return (xp.sum(weights, axis=0) if len(self.matrices) == 1 else weights).ravel()

    def inner(self, x: Array) -> Array:
        return self.factors * (self.stacked @ x).reshape(self.matrices.shape[:-1])

    def outer(self, weights: Array) -> Array:
        """The transpose of `inner`."""
        return self.pooled(self.factors * weights) @ self.stacked


class ConicQP(NamedTuple):
    """Minimize `constant + linear @ x + x @ hessian @ x / 2`, with data of order one.

    Beside the rows, `lower <= x <= upper`, both finite, and `equalities @ x + residuals == 0`.
    """

    constant: Array
    linear: Array
    hessian: Array
    blocks: tuple[Rows, ...]
    lower: Array
    upper: Array
    equalities: Array
    residuals: Array

    def objective(self, x: Array) -> Array:
        return self.constant + x @ (self.linear + self.hessian @ x / 2)


class Parts(NamedTuple):
    """A vector in each cone: of the lower and upper bounds, of the rows, and of their norms."""

    bounds: Array
    rows: tuple[Array, ...]
    norms: tuple[Array, ...]


class Iterate(NamedTuple):
    """`remaining` is the share of the first residuals that is left."""

    x: Array
    u: tuple[Array, ...]
    on_equalities: Array
    slacks: Parts
    multipliers: Parts
    remaining: Array
    steps: Array
    history: Array


def _each(function: Callable[..., Any], *parts: Any) -> Parts:
    bounds, rows, norms = zip(*parts, strict=True)
    return Parts(function(*bounds), tuple(map(function, *rows)), tuple(map(function, *norms)))


def _listed(parts: Parts) -> list[Array]:
    return [parts.bounds, *parts.rows, *parts.norms]


def solve_conic(qp: ConicQP, tolerance: Callable[[Array], Array], max_steps: int) -> Iterate:
    """`tolerance` gives the error allowed in the objective, from its value.

    `history` holds the objective and the largest row after each step.
    """
    first = _start(qp, max_steps)
    count = sum(part.size // part.shape[-1] for part in _listed(first.slacks))

    def gap(it: Iterate) -> Array:
        return sum(map(xp.vdot, _listed(it.slacks), _listed(it.multipliers)))

    def step(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        old, refinements = state
        allowed, force = tolerance(qp.objective(old.x)), sum(map(xp.sum, old.multipliers.rows))
        is_close = (gap(old) + old.remaining * count <= _GAP_SHARE * allowed) | (refinements > 0)
        margin = _MARGIN_SHARE * allowed / xp.maximum(force, 1.0)
        new = _step(qp, old, gap(old) / count, margin, is_close)
        record = xp.stack([qp.objective(new.x), _violation(qp, new.x)])[None]
        new = new._replace(history=xp.with_window(xp.array(old.history), old.steps, record, 0))
        return xp.select(xp.isfinite(gap(new)), (new, refinements + is_close), (old, _REFINEMENTS))

    def is_open(state: tuple[Iterate, Array]) -> Array:
        return (state[1] < _REFINEMENTS) & (state[0].steps < max_steps)

    return xp.while_loop(is_open, step, (first, xp.int32(0)))[0]


def _lengths(z: Array) -> Array:
    return xp.sqrt(cones.dot(z, z))


def _violation(qp: ConicQP, x: Array) -> Array:
    def largest(rows: Rows) -> Array:
        norms = xp.sum(_lengths(rows.offsets + rows.inner(x)), axis=(1, 2))
        return xp.max(rows.values + rows.slopes @ x + norms)

    return xp.max(xp.stack(list(map(largest, qp.blocks))))


def _start(qp: ConicQP, max_steps: int) -> Iterate:
    """At x = 0, with the norms of each row sharing one unit of slack, and multipliers of one."""
    x = xp.zeros(len(qp.linear))
    u = tuple(_lengths(rows.offsets) + 1 / max(rows.offsets.shape[1], 1) for rows in qp.blocks)
    slacks = _slacks(qp, x, u, 0.0)
    slacks = slacks._replace(
        bounds=xp.maximum(slacks.bounds, 1.0), rows=tuple(xp.abs(s) + 1 for s in slacks.rows)
    )
    multipliers = _each(lambda s: cones.identity(s) + xp.zeros_like(s), slacks)
    multipliers = multipliers._replace(bounds=1 / slacks.bounds)
    history, on_equalities = xp.full((max_steps, 2), np.nan), xp.zeros(len(qp.residuals))
    return Iterate(x, u, on_equalities, slacks, multipliers, xp.ones(()), xp.int32(0), history)


def _change(qp: ConicQP, x: Array, u: tuple[Array, ...]) -> Parts:
    """The linear part of the map from the variables to the slacks."""
    pairs = list(zip(qp.blocks, u, strict=True))
    return Parts(
        xp.stack([x, -x])[..., None],
        tuple(-(rows.slopes @ x)[:, None] - xp.sum(own, axis=1) for rows, own in pairs),
        tuple(xp.concatenate([own, rows.inner(x)], axis=-1) for rows, own in pairs),
    )


def _slacks(qp: ConicQP, x: Array, u: tuple[Array, ...], margin: Array | float) -> Parts:
    at_zero = Parts(
        xp.stack([-qp.lower, qp.upper])[..., None],
        tuple(-rows.values[:, None] - margin for rows in qp.blocks),
        tuple(xp.concatenate([0 * v, r.offsets], -1) for r, v in zip(qp.blocks, u, strict=True)),
    )
    return _each(xp.add, at_zero, _change(qp, x, u))


def _step(
    qp: ConicQP, old: Iterate, mean_gap: Array, margin: Array, only_refines: Array
) -> Iterate:
    """Mehrotra's predictor and corrector, with slacks and multipliers scaled to one point."""
    scalings = _each(cones.Scaling.of, old.slacks, old.multipliers)
    point = _each(cones.Scaling.times, scalings, old.multipliers)
    misfit = _each(xp.subtract, _slacks(qp, old.x, old.u, margin), old.slacks)
    scaled_misfit = _each(cones.Scaling.divide, scalings, misfit)
    slope = qp.linear + qp.hessian @ old.x + old.on_equalities @ qp.equalities
    solve = _factor(qp, scalings)

    def newton(total: Parts) -> tuple[Any, Parts, Parts, Parts, Array]:
        """The step in which the scaled slacks and multipliers together change by `total`."""
        pull = _each(
            lambda w, y, a, b: y + w.divide(a - b), scalings, old.multipliers, total, scaled_misfit
        )
        move = solve(pull, slope, qp.equalities @ old.x + qp.residuals)
        change = _each(xp.add, _change(qp, *move[:2]), misfit)
        ds = _each(cones.Scaling.divide, scalings, change)
        dy = _each(xp.subtract, total, ds)
        limits = _each(lambda p, a, b: cones.blocking(p, xp.stack([a, b])), point, ds, dy)
        return move, change, ds, dy, xp.max(xp.stack(_listed(limits)))

    def corrected() -> Parts:
        *_, ds, dy, blocking = newton(_each(xp.negative, point))
        length = 1 / xp.maximum(blocking, 1.0)
        target, trust = (1 - length) ** 3 * mean_gap, xp.minimum(length / _SHORT_STEP, 1.0)

        def total(p: Array, a: Array, b: Array) -> Array:
            return cones.quotient(target * cones.identity(p) - trust * cones.product(a, b), p) - p

        return _each(total, point, ds, dy)

    total = xp.update_if(~only_refines, corrected, _each(xp.zeros_like, point))
    move, change, _, dy, blocking = newton(total)
    length = 1 / xp.maximum(blocking / _TO_BOUNDARY, 1.0)
    changes = *move, change, _each(cones.Scaling.divide, scalings, dy)
    moved = jax.tree.map(lambda a, b: a + length * b, old[:5], changes)
    return Iterate._make([*moved, old.remaining * (1 - length), old.steps + 1, old.history])


class _Eliminated(NamedTuple):
    """In one block, u moves by `lean @ dz`, and gives by `give` under a unit force.

    The rows then have the slopes `slopes` and the stiffness `weights`.
    """

    lean: Array
    give: Array
    slopes: Array
    weights: Array
    matrix: Array


def _eliminate(rows: Rows, of_rows: cones.Scaling, of_norms: cones.Scaling) -> _Eliminated:
    size = rows.slopes.shape[1]
    head, tail, stiffness = of_norms.w[..., :1], of_norms.w[..., 1:], of_norms.size**-2
    stretch = 1 + 2 * cones.dot(tail, tail)
    lean, give = 2 * head * tail / stretch, 1 / (stiffness * stretch)
    weights = 1 / (of_rows.size**2 + xp.sum(give, axis=1))[:, 0]
    leaning = (rows.factors * lean).reshape(len(weights), 1, -1)
    slopes = rows.slopes + (leaning @ rows.matrices.reshape(len(rows.matrices), -1, size))[:, 0]
    matrix, stiffness = xp.weighted_gram(slopes, weights), stiffness * rows.factors**2
    # A norm resists every change in z, but along `tail` only by the share 1 / stretch.
    if tail.shape[-1] == 1:
        matrix += xp.weighted_gram(rows.stacked, rows.pooled(stiffness / stretch))
    elif tail.size:
        along = (tail[..., None, :] @ rows.matrices).reshape(-1, size)
        matrix += xp.weighted_gram(rows.stacked, rows.pooled(stiffness + 0 * tail))
        matrix -= xp.weighted_gram(along, (2 * stiffness / stretch).ravel())
    return _Eliminated(lean, give, slopes, weights, matrix)


def _factor(qp: ConicQP, scalings: Any) -> Callable[[Parts, Array, Array], Any]:
    """From the forces on the slacks, the slope and the equalities' residuals to the Newton step."""
    blocks = list(map(_eliminate, qp.blocks, scalings.rows, scalings.norms))
    normal = qp.hessian + xp.diag(xp.sum(scalings.bounds.size**-2, axis=(0, 2)))
    factor = _cholesky(sum((block.matrix for block in blocks), normal))
    if len(qp.residuals):
        spread = xp.solve_factored(factor, qp.equalities.T)
        schur = _cholesky(qp.equalities @ spread)

    def solve(pull: Parts, slope: Array, residuals: Array) -> Any:
        right, on_u = (pull.bounds[0] - pull.bounds[1])[:, 0] - slope, []
        for rows, block, on_rows, on_norms in zip(qp.blocks, blocks, *pull[1:], strict=True):
            on_u.append(on_norms[..., :1] - on_rows[:, None])
            right += rows.outer(on_norms[..., 1:] + block.lean * on_u[-1])
            right -= on_rows[:, 0] @ rows.slopes
            right -= (block.weights * xp.sum(block.give * on_u[-1], axis=(1, 2))) @ block.slopes
        dx, on_equalities = xp.solve_factored(factor, right), residuals
        if len(residuals):
            on_equalities = xp.solve_factored(schur, qp.equalities @ dx + residuals)
            dx -= spread @ on_equalities

        def follow(rows: Rows, block: _Eliminated, force: Array) -> Array:
            push = block.weights * (block.slopes @ dx + xp.sum(block.give * force, axis=(1, 2)))
            return block.give * (force - push[:, None, None]) + cones.dot(
                block.lean, rows.inner(dx)
            )

        return dx, tuple(map(follow, qp.blocks, blocks, on_u)), on_equalities

    return solve


def _cholesky(matrix: Array) -> Array:
    """Raising the diagonal by its rounding error lets rows repeat, and variables go unused."""
    diagonal = xp.diag(matrix)
    floor = 4 * len(matrix) ** 0.5 * _EPS * diagonal + (diagonal == 0)
    return xp.cholesky(matrix + xp.diag(floor))
