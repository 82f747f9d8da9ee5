"""Step control: whether a trial point becomes the center, and how bold the next step may be.

All lengths are in the metric, whose unit is the objective's. The merit of a point is its
objective plus a penalty times its distance from the farthest violated cut.
"""

from typing import NamedTuple

from jax import Array

from ..._run import xp

MAX_PINCHES = 3
"""The margin shrinks each time that no point has room for it. After this many in a row it is
0, unless a center has been well inside every constraint."""


class Forecast(NamedTuple):
    """What the last subproblem expects of its step.

    `gain` is the fall in merit that the cuts predict. The curvature terms would take `stiffness`
    of it back, and the leash `tension`. `force` is the sum of the constraints' multipliers, and
    `rounding` what rounding error costs the objective. `is_pinched` says that no step had room
    for the margin, and `is_stuck` that a constraint is 0 whatever the step.
    """

    gain: Array
    violation: Array
    force: Array
    penalty: Array
    rounding: Array
    length: Array
    stiffness: Array
    tension: Array
    is_pinched: Array
    is_stuck: Array


class Judgement(NamedTuple):
    """A serious step moves the center; a null step only adds its cuts."""

    is_finite: Array
    is_serious: Array
    is_descent: Array
    actual: Array
    predicted: Array


class Controls(NamedTuple):
    """`radius` is the inverse weight of the proximal term, and `damping` that of the curvature.

    Where the cuts barely change, an interior method drifts far in x, and rounding grows with x.
    So moving x by `leash` of its units costs a gain of the expected size.

    The step aims `margin` inside each cut, and a `fraction` of it is tried. `scale` is the natural
    size of the objective, `target` the gap to reach, and `expected` a guess at the next length.
    The subproblem is solved to `accuracy`.
    """

    radius: Array
    leash: Array
    damping: Array
    margin: Array
    fraction: Array
    scale: Array
    target: Array
    expected: Array
    accuracy: Array
    first_extent: Array
    pinches: Array
    has_room: Array
    has_no_interior: Array
    null_steps: Array
    debt: Array


def penalty(force: Array, is_curved: bool) -> Array:
    """Far from a curved constraint, its cut is at half the distance or less."""
    return xp.maximum(1.5 * force, 2.0 if is_curved else 1.0)


def care(gain: Array, target: Array) -> Array:
    """Once only the lower bound lags, noise in the cuts' slopes is what holds it back."""
    return xp.clip(xp.abs(gain) / target, 1e-5, 1.0)


def judge(
    controls: Controls,
    forecast: Forecast,
    fall: Array,
    violation: Array,
    rounding: Array,
    *,
    is_finite: Array,
    started: Array,
    is_curved: bool,
) -> Judgement:
    """`fall` is how much lower f is at the trial point; the next two are that point's own."""
    predicted = controls.fraction * forecast.gain
    actual = fall + forecast.penalty * (forecast.violation - violation)
    # A good Newton step often raises the merit, so a step may climb and leave a debt.
    # It may climb far if the functions are piecewise affine, since their cuts are exact anywhere.
    allowed = xp.where(controls.debt > 0.1 * controls.target, 1e-3, -1.0 if is_curved else -30.0)
    is_descent = is_finite & (actual > controls.debt + controls.target + 10 * forecast.rounding)
    # A point so far out that rounding nears the target is worth it only for a real gain.
    is_clean = (rounding < 0.02 * controls.target + 2 * forecast.rounding) | (
        predicted > 100 * rounding
    )
    is_fair = is_clean & (actual >= allowed * predicted - 0.1 * controls.target)
    is_serious = is_descent | (is_finite & (~started | is_fair))
    return Judgement(is_finite, is_serious, is_descent, actual, predicted)


def adapt(
    old: Controls,
    forecast: Forecast,
    judgement: Judgement,
    *,
    fun: Array,
    x_length: Array,
    worst_distance: Array,
    tol: Array,
    is_inside: Array,
    started: Array,
    idle_steps: Array,
    is_curved: bool,
) -> Controls:
    """`worst_distance` is the signed distance from the center to its most violated cut.

    `is_inside` says that the center is strictly feasible, and strictly within its bounds.
    """
    _, serious, descent, actual, predicted = judgement
    size = xp.maximum(1.0, xp.abs(fun))
    room = xp.where(worst_distance > 0, worst_distance, xp.minimum(-worst_distance, 1e3 * size))
    first_extent = xp.where(started, old.first_extent, xp.where(room > 0, room, size))
    extent = xp.maximum(first_extent, x_length)
    # An objective that is small throughout is solved to `tol` of its own size, if that can be done.
    scale = xp.maximum(xp.abs(fun), xp.clip(extent, 1e-6, 1.0))
    attainable = xp.where(started, 10 * forecast.rounding, 0.0)
    target = xp.clip(attainable, 0.5 * tol * scale, 0.5 * tol * size)

    # A margin m costs the objective m * force, and makes the answer strictly feasible.
    has_room = old.has_room | (is_inside & (worst_distance < -0.3 * old.margin) & (old.margin > 0))
    pinches = xp.where(started & (forecast.is_pinched | (old.margin == 0)), old.pinches + 1, 0)
    pinches = xp.minimum(pinches, MAX_PINCHES - has_room)
    margin = xp.minimum(0.6 * target / xp.clip(forecast.force, 1.0, 1e6), 1e-6 * extent)
    margin = xp.where(pinches < MAX_PINCHES, margin * 0.01**pinches, 0.0)

    null_steps = xp.where(serious, 0, old.null_steps + 1)
    overshot = (
        (actual < -2 * predicted) & (null_steps > (0 if is_curved else 1)) & (predicted > target)
    )
    # The radius at which the proximal term alone would have given a step of this length.
    felt = forecast.length**2 / predicted
    shrunk = xp.clip(10 * felt, old.radius / 1e3, old.radius / 3)
    grown = old.radius * xp.where(actual > 0.3 * predicted, 30.0, 3.0)
    radius = xp.where(serious, grown, xp.where(overshot, shrunk, old.radius))
    radius = xp.clip(radius, 1e-6 * scale, 1e8 * xp.maximum(extent, scale))

    # Beside a kink, curvature overstates the function. It then blocks steps, or the lower bound.
    too_stiff = (actual > 0.9 * predicted) & (forecast.stiffness > 0.5 * predicted)
    factor = xp.where(descent, xp.where(too_stiff, 0.25, 10.0), 1.0)
    factor = xp.where((idle_steps > 1) & ~descent & (predicted < 10 * target), 0.01, factor)
    # If taking it away did not help, it was real.
    damping = xp.where(started & (idle_steps % 16 != 15), factor * old.damping, 1.0)
    is_taut = (serious & (forecast.tension > 0.2 * xp.abs(predicted) + 0.01 * target)) | (
        idle_steps % 8 == 7
    )
    leash = xp.minimum(xp.where(is_taut, 30.0, 1.0) * old.leash, 1e60)
    debt = old.debt - xp.where(serious, actual, 0.0)
    return Controls(
        leash=xp.where(started, leash, 1e3),
        radius=xp.where(started, radius, (5.0 if is_curved else 1e3) * extent),
        damping=xp.clip(damping, 1e-16, 1.0),
        margin=margin,
        fraction=xp.where(judgement.is_finite | ~started, 1.0, old.fraction / 4),
        scale=scale,
        target=target,
        expected=xp.where(
            started, xp.where(serious, 0.03, 0.1) * xp.abs(predicted) + target, extent
        ),
        accuracy=1e-2 * target * care(predicted, target),
        first_extent=first_extent,
        pinches=pinches,
        has_room=has_room,
        has_no_interior=old.has_no_interior | (started & forecast.is_stuck) | (margin == 0),
        null_steps=null_steps,
        debt=xp.where(started, xp.clip(debt, 0.0, 30 * xp.abs(predicted)), 0.0),
    )
