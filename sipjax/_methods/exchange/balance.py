"""The sizes of the variables relative to each other, as the slopes show them.

`squares` holds the squared slopes: of the cuts, then the objective, then equalities and norms.
A column's scale is a square too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._model.lifting import has_lifted_norms
from ..._qp.interface import HUGE
from ..._run import xp
from .cuts import Cuts, function_totals
from .plan import Part, Plan

_BALANCING_PASSES, _PASSES_WITH_NORMS = 3, 24
"""Norms may link their variables in a chain, along which a scale moves one link in each pass."""

MISFIT = 30.0
"""A unit that is off by less stays. In x[k + 1] = 2 x[k] + u[k], it would double at each link."""

_UNEVEN = np.array([1e6, 1e16])
"""A root mean square may mislead if rows of one function differ by more, in the units that it gives
or in the user's. Short of that, logarithms are the worse guide, as they follow vanishing tails."""

_TRACE = 1e-10
"""So small a share of a function's slope may be the rounding error of a zero, or a far tail. It
counts as 0 if it would make the other rows as uneven. Else the variable came in such units."""


class Balance(NamedTuple):
    """`relative` units are 0 for a variable with no slope.

    `is_defined` marks the variables that others define, and `least` is how far each of them must
    move to meet its violated rows alone.
    """

    relative: Array
    is_defined: Array
    least: Array


class Forces(NamedTuple):
    """For each cut: its multiplier in the last step, and whether any cut of its function bound.

    For each variable: the `longest` unit that the forces on it allow.
    If the solve `lacks_bound`, a faint slope may be why, and then it is a true one.
    """

    multipliers: Array
    is_binding: Array
    longest: Array | float = np.inf
    lacks_bound: Array | bool = False


def relative_units(plan: Plan, x: Array, squares: Array, cuts: Cuts, forces: Forces) -> Balance:
    firsts = np.array([part.first_tag for part in plan.parts])
    is_own = xp.sum(cuts.tag[:, None] >= firsts, axis=1)[:, None] == 1 + np.arange(len(firsts))

    def of(squares: Array) -> Balance:
        columns = _equilibrate(plan, squares, is_own)
        if not plan.may_define_variables:
            return Balance(xp.sqrt(columns), xp.zeros(len(columns), bool), xp.zeros(len(columns)))
        return _define(plan, squares, is_own, cuts, forces, columns)

    if len(plan.parts) == 1 and not (plan.flat.equalities or len(plan.bound_slopes)):
        return of(
            squares
        )  # However faintly the one function sees a variable, nothing else holds it.
    clear = xp.where(_is_trace(squares * (1 + xp.abs(x)) ** 2, is_own), 0.0, squares)

    def attempt(last: tuple[Array, Balance]) -> tuple[Array, Balance]:
        turn, old = last
        new = of(xp.where(turn == 0, squares, clear))
        is_taken = xp.update_if(turn > 0, lambda: _is_far_more_even(clear, new, old), turn == 0)
        return turn + 1, xp.select(is_taken, new, old)

    turns, zeros = (
        xp.where(forces.lacks_bound, 1, 1 + xp.any(clear < squares)),
        xp.zeros(squares.shape[1]),
    )
    first = xp.int32(0), Balance(zeros, zeros > 0, zeros)
    return xp.while_loop(lambda last: last[0] < turns, attempt, first)[1]


def _is_trace(squares: Array, is_own: Array) -> Array:
    """Whether each entry's whole function sees its variable far less than other rows do."""
    shares, own = squares * _ratios(1.0, xp.sum(squares, axis=1))[:, None], is_own.astype(float)
    in_function = xp.concatenate([own @ (own.T @ shares[: len(own)]), shares[len(own) :]])
    return in_function < _TRACE**2 * xp.sum(shares, axis=0)


def _is_far_more_even(squares: Array, new: Balance, old: Balance) -> Array:
    values = _unevenness(squares, xp.stack([new.relative, old.relative], axis=1) ** 2)
    return values[0] - np.log(_TRACE) < values[1]


def _unevenness(squares: Array, choices: Array) -> Array:
    """What Sinkhorn's iteration minimizes: the log of mean square over geometric mean."""
    is_entry = _ones(squares > 0)
    logs = [xp.log(xp.where(v > 0, v, 1.0)) for v in (squares @ choices, choices)]
    return xp.sum(is_entry, axis=1) @ logs[0] - xp.sum(is_entry, axis=0) @ logs[1]


def _varies(plan: Plan) -> np.ndarray:
    return np.array([part.varies_over_t for part in plan.parts])


def _ones(flags: Array) -> Array:
    return xp.where(flags, 1.0, 0.0)


def _ratios(above: Array | float, below: Array) -> Array:
    return xp.where(below > 1 / HUGE**2, above / below, 0.0)


def _equilibrate(plan: Plan, squares: Array, is_own: Array) -> Array:
    """Column scales that, with row scales, bring the nonzero entries to mean square one."""
    is_entry, count = _ones(squares > 0), len(is_own)
    in_row, in_column = xp.sum(is_entry, axis=1), xp.sum(is_entry, axis=0)

    def balance(columns: Array) -> Array:
        # A variable that no scaled row has yet reached starts from the units that it came in.
        sums = _ratios(in_row, squares @ columns) @ squares
        return _ratios(in_column, xp.where(sums > 0, sums, as_given))

    # That iteration is slow from a bad start. Root mean squares over t settle raw powers at once.
    as_given, varies = _ratios(in_row, xp.sum(squares, axis=1)) @ squares, _varies(plan)
    in_t = (is_own & varies).astype(float)
    sums = in_t.T @ squares[:count]
    totals = xp.sum(sums, axis=1)
    if np.count_nonzero(varies) > 1:
        # The totals are ruled by the variables in small units, which a function may lack.
        totals = sums @ _geometric_scales(sums)
    passes = _PASSES_WITH_NORMS if has_lifted_norms(plan.flat) else _BALANCING_PASSES
    start = _ratios(in_column, _ratios(1.0, totals) @ sums)
    columns = _passes(balance, start, passes)

    def from_logarithms() -> Array:
        other = _passes(balance, _geometric_scales(squares), passes)
        new, old = _unevenness(squares, xp.stack([other, columns], axis=1))
        return xp.where(new < old, other, columns)

    lengths = squares[:count] @ xp.stack([start, xp.ones(len(start))], axis=1)
    shares = (in_t @ _ratios(1.0, in_t.T @ lengths)) * lengths
    return xp.update_if(xp.any((shares > 0) & (shares * _UNEVEN**2 < 1)), from_logarithms, columns)


def _is_primary(plan: Plan, squares: Array, is_own: Array) -> Array:
    """The variables whose scales many rows settle: those of the constraints over t, if any are.

    An epigraph's variable is none: the objective's only one, or the one that a constraint has more
    than another. A single flat row would satisfy Sinkhorn's iteration, and make its unit tiny.
    """
    is_core = np.array([part.first_tag != plan.objective_tag for part in plan.parts])
    if any(is_core & _varies(plan)):
        is_core &= _varies(plan)
    has = _ones((is_own & is_core).astype(float).T @ squares[: len(is_own)] > 0)
    is_added = xp.any(has * (_ones(has @ (1 - has).T == 1) @ (1 - has)) > 0, axis=0)
    if plan.objective_tag is None:
        in_objective = squares[len(is_own)] > 0
        is_added |= in_objective & (xp.sum(in_objective) == 1)
    return xp.any(has > 0, axis=0) & ~is_added


def _define(
    plan: Plan, squares: Array, is_own: Array, cuts: Cuts, forces: Forces, columns: Array
) -> Balance:
    """Scale each other variable to make up for one unit of those that define it, link by link.

    A row defines its one variable that is not yet known. When none is left to do so, a row
    defines several. Either way, the rows of functions that bind or are violated come first.
    """
    is_entry, order = _ones(squares > 0), np.arange(len(squares))
    in_row, is_cut = xp.sum(is_entry, axis=1), order < len(is_own)
    others = len(order) - len(cuts)

    def rows_of(is_chosen: Callable[[Part], bool]) -> Array:
        """Equalities and norms are always among them."""
        cuts = xp.any(is_own & np.array(list(map(is_chosen, plan.parts))), axis=1)
        return xp.concatenate([cuts, order[~is_cut] > len(is_own)])

    is_link = rows_of(lambda part: part.first_tag != plan.objective_tag) & (in_row > 1)
    # An old tangent of a curved function counts only as much as it holds the step back.
    is_straight = rows_of(lambda part: not part.is_curved)
    is_current = is_straight | (order < plan.new_cuts)
    pushes = xp.where(is_straight, 0.0, xp.pad(forces.multipliers, (0, others)))
    excess = xp.where(plan.is_objective(cuts.tag), 0.0, cuts.lowered)[: plan.new_cuts]
    excess = xp.pad(xp.fmax(excess, 0.0), (0, len(squares) - plan.new_cuts))
    # A function that neither binds nor is violated may be steeper or flatter by any factor.
    is_violated = function_totals(plan, cuts.tag, excess[: len(cuts)], cuts.tag) > 0
    matters = _ones(xp.concatenate([forces.is_binding | is_violated, np.ones(others, bool)]))

    def link(old: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, least, is_known, _ = old
        missing = is_entry @ _ones(~is_known)
        sizes = xp.sqrt(_ratios(squares @ xp.where(is_known, columns, 0.0), in_row - missing))
        is_sized = is_link & (sizes > 0) & (missing > 0)
        ranks = 2 * _ones(missing == 1) + matters
        defines = _ones(is_sized & (ranks == xp.max(ranks * is_sized)))
        weights = xp.stack([defines * is_current, defines * pushes])
        change = xp.max(_ratios((weights * sizes) @ is_entry, weights @ is_entry), axis=0)
        implied = _ratios(change**2, _ratios(defines @ squares, defines @ is_entry))
        # Until one of them matters, the geometric mean is the least wrong.
        implied = xp.update_if(
            xp.any(defines > 0) & (defines @ matters == 0),
            lambda: _geometric_mean(_ratios(sizes[:, None] ** 2, squares), weights[0]),
            implied,
        )
        is_new = ~is_known & (implied > 1 / HUGE**2) & (implied < HUGE**2)
        is_off = is_new & ((implied > MISFIT**2 * columns) | (columns > MISFIT**2 * implied))
        if plan.has_curved_constraints:
            needs = excess + xp.where(is_link, xp.sqrt(squares @ least**2), 0.0)
            least += _ones(is_new) * _ratios(needs @ xp.sqrt(squares), xp.sign(needs) @ squares)
        return xp.where(is_off, implied, columns), least, is_known | is_new, xp.any(is_new)

    is_primary = _is_primary(plan, squares, is_own)
    first = columns, xp.zeros(len(columns)), is_primary, xp.array(True)
    columns, least, is_known, _ = xp.while_loop(lambda last: last[-1], link, first)
    return Balance(xp.sqrt(columns), is_known & ~is_primary, least)


def _geometric_mean(entries: Array, weights: Array) -> Array:
    """Of those in each column that are not 0."""
    logs, counts = xp.log(xp.where(entries > 0, entries, 1.0)), weights @ _ones(entries > 0)
    return xp.where(counts > 0, xp.exp(_ratios(weights @ logs, counts)), 0.0)


def _geometric_scales(squares: Array) -> Array:
    """Curtis and Reid's column scales, which no weighting of the rows can change."""
    is_entry, logs = _ones(squares > 0), xp.log(xp.where(squares > 0, squares, 1.0))
    in_row, in_column = (xp.maximum(xp.sum(is_entry, axis=axis), 1.0) for axis in (1, 0))

    def center(shifts: Array) -> Array:
        means = (xp.sum(logs, axis=1) + is_entry @ shifts) / in_row
        return (means @ is_entry - xp.sum(logs, axis=0)) / in_column

    shifts = _passes(center, xp.zeros(len(in_column)))
    return xp.exp(shifts - xp.mean(shifts))


def _passes(
    improve: Callable[[Array], Array], start: Array, passes: int = _BALANCING_PASSES
) -> Array:
    return xp.while_loop(
        lambda last: last[0] < passes,
        lambda last: (last[0] + 1, improve(last[1])),
        (xp.int32(0), start),
    )[1]
