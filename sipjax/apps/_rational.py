"""The best rational approximation, by differential correction.

Given p0 / q0 with error E, and a level L below E, each step solves the linear problem

    minimize d  subject to  abs(w (f q - p)) - L q <= d E q0  on the whole interval.

If d < 0, then q is positive and p / q has an error below L. If not, nothing reaches L. With L = E
this is the algorithm of Cheney and Loeb, which converges quadratically in the end, but can rest
for dozens of steps at the best function of a lower type. Bisection on L passes those by.

The answer is not trusted to these steps. By de la Vallee Poussin's theorem, no function of the type
has an error below the level that enough alternating extremes reach, and that level must be E.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from ._alternation import Extremes
from ._checks import is_known, solved
from ._geometry import crowded, few_points
from ._quotient import Quotient, attainable_type, rebased, zero
from ._rational_start import near_best
from ._ripple import ROUNDING
from ._target import Target

_MOST_STEPS, _MOST_IDLE = 100, 10
"""In all, and in a row without a gain."""
_STEPS_OF_A_SOLVE = 40
"""A solve takes about six. One that takes more is lost in rounding, and its point may do."""
_SOLVE_SHARE = 0.25
"""Each problem is solved to this share of the accuracy that is wanted of E."""
_DEEPEST = 16
"""No level is below E by more than this factor, so that q stays within reach of q0's basis."""
_NARROW = 2
"""Within this factor of a lower bound, the level is E."""
_SLOW = 0.25
"""If such a step closes less than this share of the distance to the bound, the next one bisects."""
_AT_REST = 1e-4
"""If it gains less than this share of E, the answer may be degenerate."""
_NOISY = 10
"""An error within this factor of the rounding error may be reached by a lower type too."""
_TAIL = np.array([10, 300, 1e4, 1e6])
"""The ends of the pieces of a tail, in units of the distance that the nodes span."""
_INFINITY = 1e50
"""Stands for the end of a tail, where even a slow decay like t**-0.25 is over."""
_NAME = "error in f or weight"


class Fit(NamedTuple):
    """`result` is that of the search for the largest error, once that has been made."""

    quotient: Quotient
    extremes: Extremes
    error: float
    result: Any = None

    def bound(self, m: int, n: int) -> float:
        """No function of type (m, n) has a smaller error.

        Its difference from this one would change sign more often than its numerator can.
        """
        own = self.quotient
        degree = max(m + own.q_basis.degree, n + own.p_basis.degree) if np.any(own.p) else m
        return self.extremes.level(degree + 2)


def best_rational(target: Target, m: int, n: int) -> Fit:
    values = target.both(few_points(target.domain)) if is_known(target.domain) else target.domain
    if not is_known(values, target.tol):
        raise TypeError(
            "A rational approximation takes a number of solves that depends on f, so it cannot "
            "run under jax.grad, jit or vmap."
        )
    if np.iscomplexobj(values) or len(values) != 2:
        raise TypeError("For a rational approximation, f and weight must return one real number.")
    m, n = attainable_type(target, m, n)
    t = crowded([target.domain.lo, target.domain.hi])
    with np.errstate(all="ignore"):
        sizes = np.abs(np.prod(target.sample(t), axis=0))
    if not np.isfinite(sizes).all():  # The solver tells a fault from an overflow along a tail.
        _verified(target, _measured(target, zero(target, m, n)))
    return _correct(target, m, n, ROUNDING * sizes[np.isfinite(sizes)].max())


def _start(target: Target, m: int, n: int, floor: float) -> Fit:
    """Least squares may spend a spare degree on a pole or on rounding, so lower types are tried."""
    fit, stride = _measured(target, zero(target, m, n)), _stride(target)
    if fit.error - fit.bound(m, n) <= max(target.tol * fit.error, floor):
        return fit
    for defect in range(0, min(m, n) + 1, stride):
        found = near_best(target, m - defect, n - defect)
        if found is None:
            continue
        trial = _measured(target, found)
        if trial.error < max(fit.error, floor):
            fit = trial
        if trial.error > _NOISY * floor:
            break
    return fit


def _stride(target: Target) -> int:
    """On the whole line, q has no real root, so its degree is even."""
    return 2 if np.isinf([target.domain.lo, target.domain.hi]).all() else 1


def _correct(target: Target, m: int, n: int, floor: float) -> Fit:
    """`floor` is the rounding error in weight * f."""

    def gap(fit: Fit) -> float:
        return max(target.tol * fit.error, floor)

    def is_best(fit: Fit) -> bool:
        return fit.error - fit.bound(m, n) <= gap(fit)

    fit, lower, is_slow, idle, defects = _start(target, m, n, floor), 0.0, False, 0, {0}
    for _ in range(_MOST_STEPS):
        if is_best(fit) and is_best(fit := _verified(target, fit, gap(fit))):
            return fit
        error, accuracy = fit.error, gap(fit)
        lower = max(lower, fit.bound(m, n), floor)
        bisects = is_slow or error > _NARROW * lower
        level = max(np.sqrt(error * lower), error / _DEEPEST) if bisects else error
        trial = _step(target, fit, (m, n), level, _SOLVE_SHARE * accuracy)
        if trial is not None and trial.error < error:
            fit = trial
        elif bisects:
            lower = level
        gain = error - fit.error
        # Without a gain, a step at the level E would only repeat itself.
        is_slow = (is_slow and gain == 0) if bisects else gain <= _SLOW * (error - lower)
        idle = idle + 1 if gain <= accuracy else 0
        if idle > _MOST_IDLE:
            break
        if bisects or gain > _AT_REST * error or is_best(fit):
            continue
        # A degenerate answer is one of lower type, times a common factor that hides its defect.
        defect = m + n + 2 - fit.extremes.count((1 - np.sqrt(_AT_REST)) * fit.error)
        defect += -defect % _stride(target)
        if defect not in defects and 0 < defect <= min(m, n):
            defects.add(defect)
            if is_best(simpler := _correct(target, m - defect, n - defect, floor)):
                return simpler
    bound = fit.bound(m, n)
    raise RuntimeError(
        f"STALLED: The error came down to {fit.error:.9g}, and the least possible is only known "
        f"to be above {bound:.9g}. Check that f has no jump or pole. {target.advice}"
    )


def _step(
    target: Target, fit: Fit, degrees: tuple[int, int], level: float, accuracy: float
) -> Fit | None:
    """A function whose error is below `level`, if one is found."""
    last = rebased(target, fit.quotient, *degrees)
    f, weight, size, error = target.f, target.weight, last.p.size, fit.error

    def excess(x: Array, t: Array) -> Array:
        above, below = last.terms(t)
        scale = error * (last.q @ below)
        p, q = x[:size] @ (above / scale), x[size:-1] @ (below / scale)
        return jnp.abs(weight(t) * (f(t) * q - p)) - level * q - x[-1]

    # The mean of q / q0 over the nodes is one, which rules out q = 0.
    table = last.q_basis.table(last.q_basis.nodes)
    mean = np.mean(table / (table @ last.q)[:, None], axis=0)
    constraints: list[Any] = [
        sip.ForAll(_finite_pieces(last.breaks(target.domain), fit.extremes), excess, name=_NAME),
        sip.Equality(lambda x: mean @ x[size:-1] - 1),
    ]
    result = sip.solve(
        sip.Problem(lambda x: x[-1], constraints),
        np.concatenate([last.p, last.q, [1 - level / error]]),
        tol=accuracy / error,
        max_steps=_STEPS_OF_A_SOLVE,
        compile=False,
    )
    if not float(result.fun) + float(result.max_violation) < 0:
        return None
    x = np.asarray(result.x)
    quotient = dataclasses.replace(last, p=x[:size], q=x[size:-1])
    return _measured(target, quotient, result.active[0].points)


def _measured(target: Target, quotient: Quotient, points: Any = ()) -> Fit:
    """From samples, which include the `points` where a solve found peaks."""
    breaks = quotient.breaks(target.domain)
    t = np.unique(np.r_[crowded(breaks), breaks.clip(-_INFINITY, _INFINITY), points])
    extremes = Extremes.of(lambda t: _error(target, quotient, t), t)
    return Fit(quotient, extremes, extremes.largest)


def _verified(target: Target, fit: Fit, accuracy: float | None = None) -> Fit:
    """With the error that the solver's own search finds, tails included.

    Only what is above the sampled error matters, and rounding makes countless peaks below it.
    """
    sampled = fit.error
    within = sip.ForAll(
        _pieces(fit.quotient.breaks(target.domain)),
        lambda s, t: jnp.maximum(jnp.abs(_error(target, fit.quotient, t)), sampled) - s,
        name=_NAME,
    )
    problem = sip.Problem(lambda s: s, [within])
    tol = accuracy / max(1.0, sampled) if accuracy else None
    result = solved(sip.solve(problem, sampled, tol=tol, compile=False), target.advice)
    highest = float(result.fun) + float(result.max_violation)
    return fit._replace(error=max(fit.error, highest), result=result)


def _error(target: Target, quotient: Quotient, t: Array) -> Array:
    return jnp.reshape(jnp.abs(target.weight(t)) * (target.f(t) - quotient(t)), ())


def _pieces(breaks: np.ndarray) -> sip.Union:
    """Each piece gets a grid of its own, so the search keeps up with the poles."""
    return sip.Union(*itertools.starmap(sip.Interval, itertools.pairwise(breaks)))


def _finite_pieces(breaks: np.ndarray, extremes: Extremes) -> sip.Union:
    """For a step, a tail is a few long pieces and one far point, which cost much less."""
    inner, ends = breaks[np.isfinite(breaks)], np.isinf(breaks[[0, -1]])
    if not ends.any():
        return _pieces(breaks)
    inner = inner if inner.size else np.zeros(1)
    distances = np.abs(extremes.points - inner[0])
    reach = _TAIL * max(np.ptp(inner), distances[distances > 0].min(initial=_INFINITY))
    before, after = (
        (inner[0] - reach[::-1]) if ends[0] else [],
        (inner[-1] + reach) if ends[1] else [],
    )
    far = [sip.Interval(t, t) for t in (inner[[0, -1]] + [-_INFINITY, _INFINITY])[ends]]
    return sip.Union(_pieces(np.concatenate([before, inner, after])), *far)
