"""Solve the cone program, check its answer on the problem itself, and report it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.contacts import Contacts, Touches
from ..._model.flat import Family, Flat, input_fault
from ..._model.result import History, Result, Stats
from ..._model.status import Reason, Verdict
from ..._model.structure import Shape
from ..._oracle import plan_grid, search, tangents
from ..._qp import cones
from ..._qp.conic import Iterate, solve_conic
from ..._run import portable, staged, xp
from ..solution import Pieces, Solution
from .model import Model, make_model, points_of_rows

_MAX_STEPS = 60
"""About 15 are usual. More mean a problem that is infeasible, unbounded or badly scaled."""
_REACH = 100.0
"""A slope that the multipliers leave is charged over this many times the size of x."""
_ROUNDING = 64 * float(np.finfo(float).eps)
_PROBES = np.array([-100.0, -1.0, 0.03, 3.0])
"""In sizes of x: where a curved objective must agree with its quadratic model."""
_MISFIT = 1e-10
_TOKEN = 1e-12
"""The share of a row's multiplier that marks a point as binding, and adds nothing."""


class _Duals(NamedTuple):
    """For each row of a family: the multiplier, and the worst case as an offset within its set.

    At a kink the norm is zero, and the offset is strictly inside.
    """

    weights: Array
    binds: Array
    offsets: Array
    is_kink: Array


@portable
def solve_counterpart(
    flat: Flat, x0: Array, tol: Array, *, max_steps: int, keeps_solution: bool
) -> tuple[Result, Solution | None, Array]:
    """The result and what its derivatives need, which both mean nothing unless the flag is set."""
    start = xp.clip(x0, flat.lower, flat.upper)
    model = make_model(flat, start)
    rate = model.objective_scale
    last = solve_conic(
        model.qp, lambda fun: tol * xp.maximum(1 / rate, xp.abs(fun)), min(max_steps, _MAX_STEPS)
    )
    x = xp.clip(start + model.units * last.x, flat.lower, flat.upper)
    duals = [_read_duals(model, last, index) for index in range(len(flat.families))]
    on_equalities = last.on_equalities * rate / model.equality_scales

    fun, lower, is_sound = _bound(flat, model, x, duals, on_equalities)
    peaks = [search(family, x, plan_grid(family, x.size)) for family in flat.families]
    violation = xp.max(xp.concatenate([found.values for found in peaks]))
    is_solved = is_sound & (violation <= 0) & (fun - lower <= tol * xp.maximum(1.0, xp.abs(fun)))
    is_solved &= input_fault(flat, x0)[0] == Reason.RUNNING

    touches = [_touches(*pair, x.size) for pair in zip(flat.families, duals, strict=True)]
    width = max(int(np.prod(family.example_set.shape)) for family in flat.families)
    violations = last.history[:, 1] * xp.max(xp.concatenate(model.row_scales))
    unused = 0, max_steps - len(violations)
    series = rate * last.history[:, 0], violations
    history = (xp.pad(each, unused, constant_values=np.nan) for each in series)
    result = Result(
        x=flat.outline.layout.unravel(x),
        fun=fun,
        max_violation=violation,
        lower_bound=xp.minimum(lower, fun),
        history=History(last.steps, *history),
        stats=Stats(last.steps, xp.int32(1), last.steps, xp.int32(1)),
        _verdict=Verdict.of(Reason.SOLVED, flat.families[0].owners[0], np.zeros(0), width),
        _contacts=Contacts.of(flat, touches, on_equalities),
        _labels=flat.outline.labels,
    )
    solution = _solution(flat, model, last, x, duals, touches) if keeps_solution else None
    return result, solution, is_solved


def either(flag: Array, chosen: Any, other: Any) -> Any:
    """One of two outcomes, whose lists of points may differ in length."""

    def pick(a: Array, b: Array) -> Array:
        if xp.ndim(a):
            length = max(len(a), len(b))
            a, b = (xp.pad(v, [(0, length - len(v))] + [(0, 0)] * (v.ndim - 1)) for v in (a, b))
        return xp.where(flag, a, b).astype(xp.result_type(b))

    return jax.tree.map(pick, chosen, other)


def _read_duals(model: Model, last: Iterate, index: int) -> _Duals:
    """Of a slack and its multiplier, the smaller one is on its way to zero."""
    weights, slacks = last.multipliers.rows[index][:, 0], last.slacks.rows[index][:, 0]
    head, tail = xp.split(last.multipliers.norms[index], [1], axis=-1)
    is_kink = head - xp.sqrt(cones.dot(tail, tail)) > last.slacks.norms[index][..., :1]
    scaled = weights * model.objective_scale / model.row_scales[index]
    return _Duals(scaled, weights > slacks, -tail / head, is_kink)


def _bound(
    flat: Flat, model: Model, x: Array, duals: list[_Duals], on_equalities: Array
) -> tuple[Array, Array, Array]:
    """The objective, a bound by weak duality from true tangent planes, and whether that holds."""
    qp, size = model.qp, xp.abs(x) + model.units
    fun, slope, is_convex = _objective(flat, x, size)
    residuals = flat.residual(x)
    equalities = qp.equalities * model.equality_scales[:, None] / model.units
    value, terms = fun + on_equalities @ residuals, xp.abs(slope)
    slope, terms = slope + on_equalities @ equalities, terms + xp.abs(on_equalities @ equalities)
    for family, (weights, _, offsets, _) in zip(flat.families, duals, strict=True):
        rows = xp.arange(len(weights), dtype=np.int32)
        values, slopes = tangents(family, x, points_of_rows(family, rows, len(rows), offsets))
        value, slope = value + weights @ values, slope + weights @ slopes
        terms = terms + weights @ xp.abs(slopes)
    room = xp.minimum(xp.where(slope > 0, x - flat.lower, flat.upper - x), _REACH * size)
    lower = value - xp.maximum(xp.abs(slope) - _ROUNDING * terms, 0.0) @ room
    is_met = xp.all(xp.abs(residuals) <= _ROUNDING * xp.abs(equalities) @ size)
    return fun, lower - _ROUNDING * terms @ xp.abs(x), is_convex & is_met


@staged
def _objective(flat: Flat, x: Array, size: Array) -> tuple[Array, Array, Array]:
    """Its value and slope, and whether it is a convex quadratic."""
    fun, slope = jax.value_and_grad(flat.fun)(x)
    if flat.objective.program.shape <= Shape.AFFINE:
        return fun, slope, jnp.array(True)
    hessian = jax.hessian(flat.fun)(x)
    ways = _PROBES[:, None] * np.random.default_rng(0).normal(size=(_PROBES.size, x.size)) * size
    ways = jnp.clip(x + ways, flat.lower, flat.upper) - x
    linear, square = ways @ slope, jnp.sum(ways @ hessian * ways, axis=1) / 2
    misfits = jnp.abs(jax.vmap(flat.fun)(x + ways) - fun - linear - square)
    fits = jnp.all(misfits <= _MISFIT * (jnp.abs(fun) + jnp.abs(linear) + jnp.abs(square)))
    floor = _ROUNDING * x.size * jnp.abs(jnp.diag(hessian)) + np.finfo(float).tiny
    return fun, slope, fits & jnp.all(jnp.isfinite(jnp.linalg.cholesky(hessian + jnp.diag(floor))))


def _touches(family: Family, duals: _Duals, variables: int) -> Touches:
    count = len(duals.weights)
    weights, rows = xp.top_k(duals.weights * duals.binds, min(count, 2 * variables + 4))
    return Touches(*points_of_rows(family, rows, count, _snapped(duals)[rows])[:3], weights)


def _snapped(duals: _Duals) -> Array:
    lengths = xp.sqrt(cones.dot(duals.offsets, duals.offsets))
    return duals.offsets / xp.where(duals.is_kink | (lengths == 0), 1.0, lengths)


def _across_kinks(family: Family, duals: _Duals, variables: int) -> Touches:
    """A binding row's point, moved along each axis on which it is free. These hold x on a kink."""
    offsets, count = _snapped(duals), len(duals.weights)
    is_free = (duals.is_kink & duals.binds[:, None, None]) | xp.zeros(offsets.shape, bool)
    tokens = (_TOKEN * duals.weights[:, None, None] * is_free).ravel()
    weights, places = xp.top_k(tokens, min(tokens.size, 2 * variables + 4))
    rows, axes = xp.divide_whole(places, offsets[0].size)
    chosen = offsets[rows]
    is_moved = (axes[:, None] == np.arange(offsets[0].size)).reshape(chosen.shape)
    # Toward the middle and beyond, as far as the rest of a ball's offset leaves room.
    room = xp.sqrt(xp.maximum(1 - cones.dot(chosen, chosen) + chosen**2, 0.0))
    moved = xp.where(is_moved, xp.where(chosen > 0, -room, room) / 2, chosen)
    return Touches(*points_of_rows(family, rows, count, moved)[:3], weights)


def _solution(
    flat: Flat, model: Model, last: Iterate, x: Array, duals: list[_Duals], touches: list[Touches]
) -> Solution:
    groups = []
    for family, own, points in zip(flat.families, duals, touches, strict=True):
        extra = [_across_kinks(family, own, x.size)] if own.offsets.size else []
        groups.append(jax.tree.map(lambda *fields: xp.concatenate(fields), points, *extra))
    if flat.objective.program.shape > Shape.AFFINE:
        first = xp.zeros(1, np.int32)
        groups.append(Touches(first, first, xp.zeros((1, 0)), xp.ones(1)))
    pushes, slacks = last.multipliers.bounds[..., 0], last.slacks.bounds[..., 0]
    below, above = xp.where(pushes > slacks, pushes, 0.0) * model.objective_scale / model.units
    return Solution(
        x=x,
        pieces=tuple(Pieces(g, xp.broadcast_to(x, (len(g.member), x.size))) for g in groups),
        bound_multipliers=above - below,
        equality_multipliers=last.on_equalities * model.objective_scale / model.equality_scales,
        whitening=xp.diag(1 / model.units),
        scale=xp.ones(()),
        size=model.objective_scale,
        gap=xp.zeros(()),
    )
