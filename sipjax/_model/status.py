"""How a solve ended, and the words for it."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._run import xp


class Status(enum.IntEnum):
    """How a solve ended. Compare with `==`, which also works on batches and under `jit`.

    Example:
        >>> import sipjax as sip
        >>> above = sip.ForAll(sip.Interval(0, 1), lambda x, t: t * (1 - t) - x)
        >>> result = sip.solve(sip.Problem(lambda x: x, [above], bounds=(0, 0.2)), 0.0)
        >>> result.status == sip.Status.INFEASIBLE
        True
    """

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    NONCONVEX = 3
    NONFINITE = 4
    STALLED = 5
    MAX_STEPS = 6
    LOCALLY_SOLVED = 7
    LOCALLY_INFEASIBLE = 8

    def __str__(self) -> str:
        return self.name


def is_success(status: Any) -> Any:
    """For a Status, or an array of them."""
    return (status == Status.SOLVED) | (status == Status.LOCALLY_SOLVED)


class Reason(enum.IntEnum):
    """The cause behind a status: the tens digit is the status."""

    RUNNING = -1
    SOLVED = 0
    SOLVED_WITHOUT_INTERIOR = 1
    SOLVED_WITHOUT_MULTIPLIERS = 2
    INFEASIBLE = 10
    INCONSISTENT_EQUALITIES = 11
    EMPTY_BOUNDS = 12
    UNBOUNDED = 20
    NEGATIVE_CURVATURE = 30
    CUT_ABOVE_FUNCTION = 31
    NONFINITE_VALUE = 40
    NONFINITE_SLOPE = 41
    INVALID_SET = 42
    NONFINITE_START = 43
    ROUNDING = 50
    NO_PROGRESS = 51
    NO_INTERIOR = 52
    INTERRUPTED = 53
    NO_FEASIBLE_POINT = 54
    NO_BOUND = 55
    UNSETTLED_PEAK = 56
    OPEN_TAIL = 57
    GRID_EXHAUSTED = 58
    NOT_STATIONARY = 59
    MAX_STEPS = 60
    SCHEDULE_ENDED = 68
    MAX_BOXES = 69
    LOCALLY_SOLVED = 70
    LOCALLY_SOLVED_WITHOUT_INTERIOR = 71
    LOCALLY_INFEASIBLE = 80


OBJECTIVE = -1
"""Stands for the objective where a constraint's position is expected."""

_IF_NOT_CONVEX = (
    "Check its sign. If it is convex only in part, as 1 / x is, keep x there with bounds. "
    'Otherwise use method="local" for a local solution.'
)

_MESSAGES = {
    Reason.SOLVED: "Solved: the point is feasible and within tol of the lower bound.",
    Reason.SOLVED_WITHOUT_INTERIOR: (
        "Solved. No strictly feasible point was found, so {who} may be violated by up to tol{at}."
    ),
    Reason.SOLVED_WITHOUT_MULTIPLIERS: (
        "Solved. No strictly feasible point was found, so {who} may be violated by up to tol{at}. "
        "The multipliers are huge, so that may put fun more than tol below the optimum."
    ),
    Reason.INFEASIBLE: (
        "The constraints contradict each other. At the returned x, {who} is the most violated{at}. "
        "Relax it, or one that opposes it, or widen the bounds."
    ),
    Reason.INCONSISTENT_EQUALITIES: (
        "The equalities contradict each other or a fixed variable: {who} cannot be met. "
        "Check its right-hand side."
    ),
    Reason.EMPTY_BOUNDS: "A lower bound is above its upper bound, or is NaN. Check the bounds.",
    Reason.UNBOUNDED: (
        "The objective falls without limit over feasible points. Add bounds or the missing "
        "constraint, and check the objective's sign."
    ),
    Reason.NEGATIVE_CURVATURE: (
        "Not convex: {who} has negative curvature in x{at}. " + _IF_NOT_CONVEX
    ),
    Reason.CUT_ABOVE_FUNCTION: (
        "Not convex: {who} falls below one of its tangent planes in x{at}. " + _IF_NOT_CONVEX
    ),
    Reason.NONFINITE_VALUE: (
        "The value of {who} is NaN or infinite{at}. Check its data, keep t where it is defined, "
        "and keep x there with bounds and x0."
    ),
    Reason.NONFINITE_SLOPE: (
        "The gradient in x of {who} is NaN or infinite{at}. Look for a sqrt, log or division in "
        "the unused branch of a jnp.where, and give that branch a safe argument."
    ),
    Reason.INVALID_SET: (
        "The index set of {who} has lo > hi, a negative radius or a traced limit that is not "
        "finite. Check the values that its limits are computed from."
    ),
    Reason.NONFINITE_START: "x0 holds NaN or infinity. Give finite values.",
    Reason.ROUNDING: (
        "Rounding error in {who}{at} is too large to reach tol. Loosen tol, or reduce the "
        "cancellation: center t, use an orthogonal basis such as Chebyshev polynomials, or factor "
        "out a zero that it has there for every feasible x."
    ),
    Reason.NO_PROGRESS: (
        "Progress stopped before tol was reached; the tightest is {who}{at}. Compare fun with "
        "lower_bound and loosen tol, or add bounds if the optimum may not be attained."
    ),
    Reason.NO_FEASIBLE_POINT: (
        "Progress stopped before a feasible point was found: {who} is still violated{at}. To see "
        "whether there is one, add a variable s, subtract it from each g, and minimize it."
    ),
    Reason.NO_BOUND: (
        "x is feasible, but no lower bound was found; the tightest is {who}{at}. Add bounds if "
        "the optimum may not be attained, and remove variables that nearly repeat others."
    ),
    Reason.NO_INTERIOR: (
        "This method needs a strictly feasible point, and {who} leaves no room for one{at}. "
        'Use method="exchange".'
    ),
    Reason.UNSETTLED_PEAK: (
        "The search did not reach the top of a peak: {who} is violated uphill of an active "
        "point{at}. Smooth its kinks in t, or use certify=True."
    ),
    Reason.OPEN_TAIL: (
        "The supremum of {who} on its unbounded interval could not be established: it is positive, "
        "still rising or oscillating too fast{at}. Solve again from the returned x, loosen tol, "
        "or give the interval a finite limit, such as one period."
    ),
    Reason.GRID_EXHAUSTED: (
        "The pure grid would need too many points to keep {who} feasible{at}. Loosen tol, or "
        "leave out grid_spacing so that peaks are refined instead."
    ),
    Reason.SCHEDULE_ENDED: (
        "mu reached mu_min before fun came within tol of a lower bound. Lower mu_min or epsilon, "
        "or loosen tol."
    ),
    Reason.MAX_BOXES: (
        "The limit on boxes in one step was reached; the tightest is {who}{at}. Leave out "
        "max_radius and lipschitz_x so that boxes fit the problem, or solve again from the "
        "returned x."
    ),
    Reason.LOCALLY_SOLVED: (
        "Locally solved: the point is feasible and stationary to tol. Another start may do better."
    ),
    Reason.LOCALLY_SOLVED_WITHOUT_INTERIOR: (
        "Locally solved. No strictly feasible point was found nearby, so {who} may be violated by "
        "up to tol{at}."
    ),
    Reason.LOCALLY_INFEASIBLE: (
        "No small step reduces the violation: {who} is the most violated{at}. Try another start, "
        "or method=Local(starts=...), or relax the constraints."
    ),
    Reason.NOT_STATIONARY: (
        "x is feasible, but progress stopped before it was stationary; the tightest is {who}{at}. "
        "Loosen tol, or add bounds if the optimum may not be attained."
    ),
    Reason.INTERRUPTED: "The sweep was interrupted before this member was solved.",
    Reason.MAX_STEPS: (
        "The step limit was reached; the tightest is {who}{at}. Raise max_steps, or solve again "
        "from the returned x."
    ),
}


class Verdict(NamedTuple):
    """A Reason, the constraint it concerns, and the flattened t there, padded with NaN."""

    reason: Array
    constraint: Array
    point: Array

    @classmethod
    def of(cls, reason: Any, constraint: Any, point: Any, width: int) -> "Verdict":
        point = xp.ravel(xp.asarray(point, dtype=float))
        padded = xp.concatenate([point, xp.full(width - point.size, xp.nan)])
        return cls(xp.asarray(reason, dtype=int), xp.asarray(constraint, dtype=int), padded)


def describe(verdict: Verdict, labels: tuple[str, ...]) -> str:
    position = int(verdict.constraint)
    who = "the objective" if position == OBJECTIVE else labels[position]
    values = [f"{value:.9g}" for value in np.asarray(verdict.point) if not np.isnan(value)]
    t = values[0] if len(values) == 1 else f"({', '.join(values)})"
    return _MESSAGES[Reason(int(verdict.reason))].format(
        who=who, at=f" at t = {t}" if values else ""
    )
