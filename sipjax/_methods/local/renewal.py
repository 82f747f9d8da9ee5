"""Without convexity a cut holds only near its origin, so each is made again at the center."""

from jax import Array

from ..._run import xp
from ..exchange.cuts import EMPTY, ROUNDING, Cuts, join, remade
from ..exchange.point import Point
from ..exchange.rows import Rows
from ..exchange.state import State, Task

_SHARP = 5.0
"""A slope that turns faster than this many times its size in a unit has crossed a kink."""

_STEEPEST = 1e3
"""A slope that is so many times that at the center was taken beside a pole."""


def renew(task: Task, old: State, center: Point, leaving: Cuts) -> tuple[Cuts, Cuts]:
    """The pool and the cuts that are about to enter it, at the same t and the center's x."""
    plan, cuts = task.plan, join(old.pool, leaving)
    fresh, everywhere = cuts, xp.ones(len(cuts), bool)
    for part in plan.parts:
        fresh = remade(plan, part, fresh, center.x, everywhere)
    is_made = xp.all(fresh.origin == center.x, axis=1) & (fresh.tag != EMPTY)
    is_kept = is_made & old.started & _lies_across_kink(old, center.x, cuts, fresh)
    cuts = Cuts(xp.where(is_kept[:, None], cuts.table, fresh.only(is_made).table), cuts.size)
    return cuts[: len(old.pool)], cuts[len(old.pool) :]


def lowered(rows: Rows, cuts: Cuts, x: Array, units: Array) -> Rows:
    """A cut that was kept falls with the square of its distance, as in Mifflin's bundle method.

    It then lies below its function, and only one made close by can hold a solution in place.
    """
    way = xp.pad(xp.max(xp.abs(cuts.origin - x) / units, axis=1), (0, len(rows.values) - len(cuts)))
    return rows._replace(values=rows.values - 2 * rows.norms * way**2)


def _lies_across_kink(old: State, x: Array, cuts: Cuts, fresh: Cuts) -> Array:
    """Such a cut is all that shows the other side, as at the tip of a norm or in a `where`.

    It stays while it is near and lies below its function at x, as it would if g were convex.
    """
    units = old.scaling.units
    way = xp.max(xp.abs(cuts.origin - x) / units, axis=1)
    size, new_size, turn = (
        xp.linalg.norm(old.scaling.slopes(slope), axis=1)
        for slope in (cuts.slope, fresh.slope, cuts.slope - fresh.slope)
    )
    gap = fresh.value - cuts.at(x, units)
    is_moderate = (size < _STEEPEST * new_size) | (new_size == 0)
    return (
        is_moderate
        & (turn > (_SHARP * way + ROUNDING) * xp.maximum(size, new_size))
        & (gap >= -size * way**2)
    )
