"""Step control: whether a trial point becomes the center, and how bold the next step may be.

All lengths are in the metric, whose unit is the objective's. The merit of a point is its
objective plus a penalty times its distance from the farthest violated cut.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

MAX_PINCHES = 3
"""The margin shrinks each time that no point has room for it. After this many times it is 0."""
T = dict(qp=1e-3, reach=1e-2, rel=1e-3, mar=0.5, up=3.0, upc=0.0, exp=0.1, r0=1e3, guess=1.0, sup=1e-7, pen=1.5, grow=30.0, rc=10.0, fl=0.1, stiff=0.9)


class Forecast(NamedTuple):
    """What the last subproblem expects of its step.

    `gain` is the fall in merit that the cuts predict, and `stiffness` the part of it that the
    curvature terms would take back. `force` is the sum of the constraints' multipliers.
    """

    gain: Array
    violation: Array
    force: Array
    length: Array
    stiffness: Array
    is_pinched: Array


class Judgement(NamedTuple):
    """A serious step moves the center; a null step only adds its cuts."""

    is_finite: Array
    is_serious: Array
    is_descent: Array
    actual: Array
    predicted: Array


class Controls(NamedTuple):
    """`radius` is the inverse weight of the proximal term, and `damping` that of the curvature.

    The step aims `margin` inside each cut, and a `fraction` of it is tried. `scale` is the natural
    size of the objective, `target` the gap to reach, and `expected` a guess at the next length.
    """

    radius: Array
    damping: Array
    margin: Array
    fraction: Array
    scale: Array
    target: Array
    expected: Array
    first_extent: Array
    pinches: Array
    null_steps: Array
    went_uphill: Array


def penalty(force: Array) -> Array:
    return jnp.maximum(T["pen"] * force, 1.0)


def judge(
    controls: Controls,
    forecast: Forecast,
    fall: Array,
    violation: Array,
    *,
    is_finite: Array,
    started: Array,
    is_curved: bool,
) -> Judgement:
    """`fall` is how much lower the objective is at the trial point, and `violation` is its own."""
    predicted = controls.fraction * forecast.gain
    actual = fall + penalty(forecast.force) * (forecast.violation - violation)
    # Cuts of piecewise affine functions are exact anywhere, so a step may climb once on the way.
    allowed = jnp.where(controls.went_uphill, 1e-3, -T["upc" if is_curved else "up"])
    is_serious = is_finite & (~started | (actual >= allowed * predicted - 0.1 * controls.target))
    is_descent = is_serious & (actual > controls.target)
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
    started: Array,
    is_idle: Array,
    is_curved: bool,
) -> Controls:
    """`worst_distance` is the signed distance from the center to its most violated cut."""
    _, serious, descent, actual, predicted = judgement
    size = jnp.maximum(1.0, jnp.abs(fun))
    room = jnp.where(worst_distance > 0, worst_distance, jnp.minimum(-worst_distance, 1e3 * size))
    first_extent = jnp.where(started, old.first_extent, jnp.where(room > 0, room, size))
    extent = jnp.maximum(first_extent, x_length)
    # An objective that is small throughout is solved to `tol` of its own size, if that can be done.
    scale = jnp.maximum(jnp.abs(fun), jnp.clip(extent, 1e-6, 1.0))
    target = 0.5 * tol * scale

    # A margin m costs the objective m * force, and makes the answer strictly feasible.
    pinches = old.pinches + (started & forecast.is_pinched)
    margin = jnp.minimum(T["mar"] * target / jnp.clip(forecast.force, 1.0, 1e6), 1e-6 * extent)
    margin = jnp.where(pinches < MAX_PINCHES, margin * 0.01**pinches, 0.0)

    null_steps = jnp.where(serious, 0, old.null_steps + 1)
    overshot = (actual < -2 * predicted) & (null_steps > 1) & (predicted > target)
    # The radius at which the proximal term alone would have given a step of this length.
    felt = forecast.length**2 / predicted
    shrunk = jnp.clip(10 * felt, old.radius / 1e3, old.radius / 3)
    grown = old.radius * jnp.where(actual > 0.3 * predicted, T["grow"], 3.0)
    radius = jnp.where(serious, grown, jnp.where(overshot, shrunk, old.radius))
    radius = jnp.clip(radius, 1e-6 * scale, 1e8 * jnp.maximum(extent, scale))

    # Beside a kink, curvature overstates the function. It then blocks steps, or the lower bound.
    too_stiff = (actual > T["stiff"] * predicted) & (forecast.stiffness > 0.5 * predicted)
    factor = jnp.where(descent, jnp.where(too_stiff, 0.25, 10.0), 1.0)
    factor = jnp.where(is_idle & ~descent & (predicted < 10 * target), 0.01, factor)
    return Controls(
        radius=jnp.where(started, radius, T["rc" if is_curved else "r0"] * extent),
        damping=jnp.where(started, jnp.clip(factor * old.damping, 1e-16, 1.0), 1.0),
        margin=margin,
        fraction=jnp.where(judgement.is_finite | ~started, 1.0, old.fraction / 4),
        scale=scale,
        target=target,
        expected=jnp.where(
            started, jnp.where(serious, 1, 3) * T["exp"] * jnp.abs(predicted) + target, extent
        ),
        first_extent=first_extent,
        pinches=pinches,
        null_steps=null_steps,
        went_uphill=jnp.where(serious, started & (actual < -0.1 * target), old.went_uphill),
    )
