"""Prove a point feasible, or say what stands in the way."""

from typing import Any, NamedTuple

import numpy as np

from .._model.certificate import Certificate
from .._model.flat import Flat, flatten
from .._model.inputs import PyTree, as_count
from .._model.problem import Problem
from .._run import is_traced, running
from .enclosure import Unsupported
from .search import Finding, search

DEFAULT_BOXES = 2_000_000
MAX_BOXES = 1_000_000_000


class _Failure(NamedTuple):
    violation: float
    """Zero if the question is open."""
    message: str
    constraint: int | None = None
    witness: Any = None


def certify(
    problem: Problem, x: PyTree, *, args: PyTree = (), max_boxes: int = DEFAULT_BOXES
) -> Certificate:
    """Prove that `x` satisfies every bound, and every inequality on the whole of its set.

    The proof evaluates each function in interval arithmetic, so it cannot miss a narrow peak.
    Equalities are not checked. It runs on the host, outside `jit`, `vmap` and `grad`.

    Args:
        problem: The problem whose constraints to check.
        x: The point, of any shape that the problem's functions take.
        args: Further arguments of those functions.
        max_boxes: The most boxes to examine over all index sets, up to 1,000,000,000.

    Returns:
        A `Certificate`. If it is not `proved`, its message says whether `x` is infeasible, or
        what kept the question open.

    Example:
        >>> import sipjax as sip
        >>> hump = sip.ForAll(sip.Interval(0, 1), lambda x, t: t * (1 - t) - x)
        >>> sip.certify(sip.Problem(lambda x: x, [hump]), 0.26).proved
        True
    """
    max_boxes = as_count(max_boxes, "max_boxes", 1, MAX_BOXES)
    return prove(*flatten(problem, x, args, name="x", for_proof=True), max_boxes=max_boxes)


def prove(flat: Flat, x: Any, *, max_boxes: int = DEFAULT_BOXES) -> Certificate:
    """`certify` on a flat problem. Of several violations it reports the largest."""
    if is_traced((flat, x)):
        raise TypeError(
            "A proof needs known numbers, so it cannot run under jax.jit, vmap or grad. "
            "Call sipjax.certify on the result, outside the transformation."
        )
    x = np.asarray(x, float)
    with running(False):
        upper, failures = _check_bounds(flat, x)
        budget = max_boxes
        for family in flat.families:
            for index, owner in enumerate(family.owners):
                function, index_set = family.member(index)
                label = flat.outline.labels[owner]
                try:
                    found = search(function, x, index_set, budget)
                except Unsupported as error:
                    text = f"Not proved: {label} uses {error}, which the proof does not cover."
                    upper = np.inf
                    failures.append(_Failure(0.0, f"{text} Rewrite that part.", owner))
                    continue
                upper, budget = max(upper, found.upper), budget - found.boxes
                if not found.upper <= 0 or found.witness is not None:
                    failures.append(_explain(found, label, owner, max_boxes))
    if not failures:
        message = f"Proved: every inequality holds on all of its set, and none exceeds {upper:.3g}."
        return Certificate(True, upper, None, message)
    worst = max(failures, key=lambda failure: failure.violation)
    return Certificate(False, upper, worst.witness, worst.message, worst.constraint)


def _check_bounds(flat: Flat, x: np.ndarray) -> tuple[float, list[_Failure]]:
    """Bounds count toward `upper_bound` only when violated, as x may sit exactly on one."""
    lower, upper = np.asarray(flat.lower), np.asarray(flat.upper)
    excess = np.where(np.isfinite(x), np.maximum(lower - x, x - upper), np.inf)
    if np.all(excess <= 0):
        return -np.inf, []
    entry = int(np.argmax(excess))
    message = (
        f"Violated: entry {entry} of x is {x[entry]}, outside its bounds "
        f"[{lower[entry]}, {upper[entry]}]."
    )
    return float(np.nextafter(excess[entry], np.inf)), [_Failure(excess[entry], message)]


def _explain(found: Finding, label: str, owner: int, max_boxes: int) -> _Failure:
    if found.witness is not None:
        is_finite = np.isfinite(found.value)
        value = f"{found.value:.3g}" if is_finite else "not finite"
        message = f"Violated: {label} is {value}{_place('at', found.witness)}."
        witness = found.witness[()] if found.witness.size else None
        return _Failure(found.value if is_finite else np.inf, message, owner, witness)
    if found.open_tail is not None:
        reason = (
            f"{label} could not be bounded as t goes to {found.open_tail}, and no violation was "
            "found. Cancel its leading terms by hand, or give the interval a finite limit"
        )
    elif found.doubt is None:
        reason = (
            f"the budget of max_boxes={max_boxes:,} ran out on {label}, with its bound at "
            f"{found.upper:.3g}. Raise max_boxes, or move x further inside the feasible set"
        )
    elif np.isfinite(found.upper):
        reason = (
            f"the bound on {label} stays at {found.upper:.3g}{_place('near', found.doubt)}, where "
            "rounding error hides its sign. Move x a little further inside the feasible set, or "
            "rewrite a 0/0 or a cancellation there"
        )
    else:
        reason = (
            f"{label} could not be shown to be finite{_place('near', found.doubt)}. Keep its "
            "roots, logarithms and divisors inside their domains, as in sqrt(maximum(u, 0))"
        )
    return _Failure(0.0, f"Not proved: {reason}.", owner)


def _place(preposition: str, t: np.ndarray) -> str:
    return f" {preposition} t = {t.tolist()}" if t.size else ""
