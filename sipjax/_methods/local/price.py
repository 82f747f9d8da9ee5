"""What a violation costs: its price in the subproblem, and its penalty in the merit."""

from typing import NamedTuple

from jax import Array

from ..._run import xp
from ..exchange.control import MAX_MARGIN, ROUNDING_SHARE
from ..exchange.state import State
from ..exchange.subproblem import Proposal
from .elastic import Elastic
from .merit import Merit

_PAID = 0.9
"""If the cuts' multipliers come to this share of the price, the step leaves a violation."""

_RAISE = 10.0
"""The price moves by this factor, and falls until it is so many times the multipliers."""

_DECAY = 3.0
"""The penalty falls by this factor at most, since a merit that changes freely can cycle."""

_SLOW = 1e-2
"""A step that removes a smaller share of the violation is near the least that there is."""

_RESTORING, _HIGHEST = 1e5, 1e10
"""In sizes of the objective. Past the first price it hardly counts, at the second not at all."""

_CRAMPED_FORCE = 1e6
"""Without a strictly feasible point, multipliers grow past this."""


class Price(NamedTuple):
    """`is_paid` says that the last step chose to leave a violation.

    `is_restoring` says that only the violation has mattered since, and `is_highest` that the price
    can rise no more. `was_cramped` says that some step has found no room for the margin.
    """

    value: Array
    is_paid: Array
    is_restoring: Array
    is_highest: Array
    was_cramped: Array


def first_price() -> Price:
    no = xp.array(False)
    return Price(xp.zeros(()), no, no, no, no)


def size_of(state: State) -> Array:
    """Of the objective and its changes."""
    return xp.maximum(state.rate, state.control.scale)


def penalty_for(state: State, elastic: Elastic, step: Proposal, old: Merit, left: Array) -> Merit:
    """The merit by which to judge a step, whose linearized violation is `left`.

    The penalty is twice the least that is exact and makes the step a descent, as in the convex
    method. It falls only slowly, and need never exceed the price.
    """
    forecast, multipliers = step.forecast, step.duals.multipliers
    rows, target = elastic.model.rows, elastic.control.target
    cost, gain = forecast.change + forecast.curving, old.violation - left
    least = xp.maximum(
        multipliers @ elastic.scales, xp.where(gain > 0, (cost - target) / gain, 0.0)
    )
    floor = xp.maximum(state.rate, xp.minimum(state.control.scale, 1.0))
    penalty = xp.maximum(2 * least, xp.maximum(old.penalty / _DECAY, floor))
    penalty = xp.minimum(penalty, elastic.price)
    is_close = (rows.values + rows.noise > 0) | (multipliers > 0)
    blur = xp.max(xp.where(is_close & (elastic.scales > 0), rows.noise / elastic.scales, 0.0))
    noise = target + forecast.rounding / ROUNDING_SHARE + penalty * blur
    return old._replace(penalty=penalty, predicted=penalty * gain - cost, noise=noise)


def next_price(state: State, elastic: Elastic, step: Proposal, merit: Merit) -> tuple[Price, Array]:
    """It rises if the objective holds back the way to feasibility (Byrd, Nocedal and Waltz).

    Also returns whether the margin found no room.
    """
    price, size, forecast = elastic.price, size_of(state), step.forecast
    force = step.duals.multipliers @ elastic.scales
    is_paid, cost = force > _PAID * price, forecast.change + forecast.curving
    gain = merit.predicted + cost
    is_slow = gain < _SLOW * price * merit.violation
    factor = xp.where(is_slow, _RAISE**2, xp.where(gain < 2 * xp.abs(cost), _RAISE, 1.0))
    value = xp.where(is_paid, factor * price, xp.clip(_RAISE * force, price / _RAISE, price))
    is_blocked = is_paid & (merit.violation <= 2 * elastic.control.margin)
    is_cramped = is_blocked | ((forecast.force > _CRAMPED_FORCE) & (merit.violation < MAX_MARGIN))
    was_restoring = state.own.price.is_restoring
    new = Price(
        value=xp.minimum(value, _HIGHEST * size),
        is_paid=is_paid,
        is_restoring=is_paid & (was_restoring | (is_slow & (price > _RESTORING * size))),
        is_highest=is_paid & was_restoring & (price > _HIGHEST / _RAISE * size),
        was_cramped=state.own.price.was_cramped | is_cramped,
    )
    return new, is_cramped
