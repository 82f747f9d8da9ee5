"""Step control: a trust region on an exact penalty function, with null steps as in bundle methods.

The merit of a point is its objective plus the penalty times its violation.
"""

from typing import Any, NamedTuple

from jax import Array

from ..._run import xp
from .cuts import ROUNDING

MEMORY = 3
"""A good Newton step often raises the merit, so it need only beat the worst of so many centers."""

SMALLEST_SCALE = 1e-6
"""An objective that is small throughout is solved to `tol` of its own size, down to this."""

ROUNDING_SHARE = 0.1
"""Rounding error may take up this share of a gap."""

LAST_GAIN = 3.0
"""In targets: with less than this left to gain, the next step is likely the last."""

MAX_FORCE = 1e8
"""Multipliers past this come from rows that contradict each other, and their size means nothing."""

MAX_MARGIN = 1e-6
"""In units. However little a margin would cost, it should not take the room of a thin set."""

NOISE_MARGIN = 2.0
"""Constraints are tightened by at least this many rounding errors."""

ZERO_NOISES = 2 * NOISE_MARGIN
"""A constraint within this many rounding errors of 0 may be 0."""

NEAR = 10.0
"""In units. A longer step must earn its place: it may be following a level stretch."""

FORESEEN = 10.0
"""Far up an exponential every cut is near. So a slope is trusted only up to this many times the
center's, when a value is turned into a distance. The same goes for a change of slope."""

RESCALE_EVERY = 8
"""Steps. Most solves end sooner, and in the others x may have gone far from its first units."""

FREEDOM = 1e6
"""Free steps go this many times as far. They keep the first units, or rounding would win."""

_GOOD, _WIDEN, _NARROW = 0.3, 10.0, 0.25
"""The share of the predicted reduction that widens the trust region, and the factors for it."""

_WAY_BACK = 100.0
"""In distances to the farthest cut: how far it may be to a point that meets them all."""

_REMOTE = 10.0
"""A null step's cut says little of the center if it misses it by this many predicted reductions."""

_MARGIN_COST = 0.3
"""The share of the target that goes to making the answer strictly feasible. The margin is priced
by the last step's multipliers, and this leaves room for them to triple."""

_UNDAMPED_STEPS = 3
"""In a thin set, a wide margin raises the multipliers that price it, and the two swing back and
forth. So after the steps of a quick solve, it widens only half of the way, in logarithms."""

_CRAMPED_STEPS, _TIGHTEN = 3, 1e-2
"""The margin is tightened each time that no point has room for it, and after so many in a row it
is 0. Accuracy and curvature are tightened alike each time that a lower bound falls short."""

_JAMMED_STEPS = 9
"""A row whose variables are 0 shows no noise, though others may cancel in it. After so many steps
without room, all rows give way by a unit's rounding. Beside a pinch that costs its root."""

MOST_TIGHTENED = 3
"""Accuracy is tightened this often at most, which brings it down to rounding."""

_TRIES = MOST_TIGHTENED + 2
"""After so many bounds the tightening starts over. With no curvature the center could not move."""


class Forecast(NamedTuple):
    """What a subproblem expects of its step, of this `length`.

    The cuts predict that the objective makes this `change`, and curvature adds `curving`. The
    multipliers price the center's violation at `excess`, which is negative if it has slack.
    `force` is their sum, for rows and an objective of slope one. `rounding` is what rounding error
    costs the objective, and `hidden` the part of that from inside g.
    Newton's steps leave about `remainder` to gain at their end.
    `is_cramped` says that no step had room for the margin, `is_stuck` that a constraint is 0
    whatever the step, and `is_settled` that the step hardly changes the slopes.
    """

    change: Array
    curving: Array
    excess: Array
    force: Array
    length: Array
    rounding: Array
    hidden: Array
    remainder: Array
    is_newton: Array
    is_settled: Array
    is_cramped: Array
    is_stuck: Array
    is_contradictory: Array
    is_unopposed: Array


class Control(NamedTuple):
    """A step of length `radius` costs the `expected` reduction, and a longer one is cut short.

    It aims `margin` inside each constraint. `target` is the gap to reach, on an objective of this
    `scale`, and `accuracy` is that of peaks and QPs. `damping` is the weight of the curvature in
    x. `lags` counts the lower bounds that fell short in a row. `is_free` is the last outcome's.
    """

    radius: Array
    expected: Array
    damping: Array
    margin: Array
    scale: Array
    target: Array
    accuracy: Array
    cramped_steps: Array
    lags: Array
    is_lagging: Array
    is_free: Array


class Outcome(NamedTuple):
    """Of a trial step: the predicted and the actual reduction of the merit, and what follows.

    `is_free` says that the solution lies far off, and that steps toward it may be of any length.
    """

    predicted: Array
    actual: Array
    is_serious: Array
    is_descent: Array
    radius: Array
    is_free: Any = False


def price(force: Array) -> Array:
    """What it costs an objective of slope one to tighten every constraint by one unit."""
    return xp.clip(force, 1.0, MAX_FORCE)


def give_way(control: Control, noise: Array) -> Array:
    """In units, for rows that have no margin."""
    return NOISE_MARGIN * noise + ROUNDING * (control.cramped_steps >= _JAMMED_STEPS)


def distances_outside(control: Control, values: Array, noise: Array, norms: Array) -> Array:
    """In units, from where the steps aim."""
    allowed = xp.where(control.margin == 0, give_way(control, noise / norms), -control.margin)
    return values / norms - allowed


def penalty(forecast: Forecast, state: Any, violation: Array) -> Array:
    """Twice the least that is exact and makes the step a descent (Nocedal and Wright, 18.3)."""
    rise = xp.where(violation > 0, (forecast.change + forecast.curving) / violation, 0.0)
    least = state.rate
    if state.scaling.tangent is not None:
        # Most of the objective's slope may be a price that the equalities make constant.
        along = xp.linalg.norm(state.scaling.slopes(state.slope))
        least = xp.where(along > 0, along, least)
    return xp.maximum(2 * xp.maximum(forecast.force * state.rate, rise), least)


def resistance(control: Control, violation: Array) -> Array:
    """The curvature by which the trust region enters a QP, as in Levenberg and Marquardt's method.

    It must not resist the way back to the constraints, which every QP goes in full. That would
    raise the multipliers, with them the penalty and the expected reduction, and so itself.
    """
    return control.expected / xp.maximum(control.radius, _WAY_BACK * violation) ** 2


def next_radius(
    outcome: Outcome, length: Array, cut_error: Array, is_worse: Array, is_aimless: Array
) -> Array:
    """A null step that `is_worse` than the center leaves no more room than it took.

    Cuts alone would jump about, as in Kelley's method. It leaves less only if its cuts will not
    mend the model (Kiwiel). So does a step that went far and was not good, or one that lost
    feasibility and `is_aimless`, with nothing to gain.
    """
    is_good = outcome.is_serious & (outcome.actual >= _GOOD * outcome.predicted)
    is_remote = ~outcome.is_serious & ~(cut_error < _REMOTE * xp.abs(outcome.predicted))
    widened = xp.where(is_good, xp.maximum(outcome.radius, _WIDEN * length), outcome.radius)
    held = xp.where(~outcome.is_serious & is_worse, xp.minimum(outcome.radius, length), widened)
    is_wild = (outcome.is_serious & is_worse & is_aimless) | (~is_good & (length > NEAR))
    return xp.where(is_remote | is_wild, xp.minimum(_NARROW * length, xp.sqrt(NEAR * length)), held)


def after_bound(
    old: Control, forecast: Forecast, goal: Array, is_short: Array, is_ready: Array, is_idle: Array
) -> Control:
    """Whether the next step is a try at a better bound, as this one `is_short` of the `goal`.

    Tries begin if the center `is_ready` but for that. They rule out Newton's steps, so they must
    run out even if feasibility is lost, and go on while the solve `is_idle`.
    """
    # Once the bound is there, only feasibility is missing, and that needs the curvature back.
    # Nor can any bound close a gap that the whole curvature still leaves to gain.
    is_open = (old.damping == 1) & (-forecast.change > goal)
    lags = xp.where(is_short & ~is_open, old.lags, 0)
    return old._replace(lags=lags, is_lagging=is_ready | ((lags > 0) & is_idle))


def adapt(old: Control, forecast: Forecast, outcome: Outcome, state: Any, tol: Array) -> Control:
    """`forecast` is that of the step which led to `state`."""
    size = xp.abs(state.center.fun)
    scale = xp.maximum(size, xp.clip(state.progress.first_rate, SMALLEST_SCALE, 1.0))
    attainable = forecast.rounding / ROUNDING_SHARE
    target = xp.clip(attainable, tol * scale / 2, tol * xp.maximum(size, 1.0) / 2)

    cramped = xp.where(forecast.is_cramped | (old.margin == 0), old.cramped_steps + 1, 0)
    # Ill-conditioned rows have huge multipliers too, but a point well inside shows there is room.
    has_room = state.best.violation < -NOISE_MARGIN * state.best.noise
    cramped = xp.minimum(cramped, xp.where(has_room, _CRAMPED_STEPS - 1, _JAMMED_STEPS))
    margin = xp.minimum(_MARGIN_COST * target / (state.rate * price(forecast.force)), MAX_MARGIN)
    is_damped = (state.steps >= _UNDAMPED_STEPS) & (old.margin > 0) & (old.margin < margin)
    margin = xp.where(is_damped, xp.sqrt(margin * old.margin), margin)

    # A bound falls short if peaks are too rough, or the region too narrow. Or else, beside a kink,
    # curvature overstates the function and blocks the step.
    lags = xp.where(outcome.is_descent, 0, (old.lags + old.is_lagging) % _TRIES)
    return Control(
        radius=xp.where(old.is_lagging, xp.maximum(_WIDEN * outcome.radius, 1.0), outcome.radius),
        expected=xp.where(state.started, xp.abs(outcome.predicted), state.rate) + target,
        damping=_TIGHTEN ** xp.maximum(lags - 1, 0),
        margin=xp.where(cramped < _CRAMPED_STEPS, margin * _TIGHTEN**cramped, 0.0),
        scale=scale,
        target=target,
        accuracy=target * _TIGHTEN ** (1 + xp.minimum(lags, MOST_TIGHTENED)),
        cramped_steps=cramped,
        lags=lags,
        is_lagging=xp.array(False),
        is_free=xp.asarray(outcome.is_free),
    )
