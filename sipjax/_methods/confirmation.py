"""Withdraw a method's claim that a point is feasible, if the oracle's last tests dispute it."""

import dataclasses

import numpy as np
from jax import Array

from .._model.contacts import Touches
from .._model.flat import Flat
from .._model.result import Result
from .._model.status import Reason, Status, Verdict
from .._oracle import Peaks
from .._oracle.confirm import confirm, needs_confirming
from .._run import portable, xp

_CLAIM_FEASIBILITY = np.array([Status.SOLVED, Status.LOCALLY_SOLVED, Status.UNBOUNDED])


def confirmed(flat: Flat, result: Result) -> Result:
    if not any(map(needs_confirming, flat.families)):
        return result
    touches = [group.touches for group in result._contacts.groups]
    verdict = _confirm(flat, result.x, result.max_violation, touches, result._verdict)
    return dataclasses.replace(result, _verdict=verdict)


@portable
def _confirm(
    flat: Flat, tree: Array, violation: Array, touches: list[Touches], claim: Verdict
) -> Verdict:
    x = flat.outline.layout.ravel(tree)
    slack = xp.maximum(violation, 0.0)

    def disputed() -> Verdict:
        verdict = claim
        for family, points in zip(flat.families, touches, strict=True):
            if needs_confirming(family):
                doubt = confirm(family, x, _heaviest(points, x.size + 1), slack)
                doubt = Verdict.of(*doubt, claim.point.size)
                verdict = xp.select(doubt.reason == Reason.RUNNING, verdict, doubt)
        return verdict

    return xp.update_if(xp.any(claim.reason // 10 == _CLAIM_FEASIBILITY), disputed, claim)


def _heaviest(touches: Touches, count: int) -> Peaks:
    """No more than one point beyond the number of variables is needed to hold a solution."""
    weights, rows = xp.top_k(touches.multipliers, min(count, len(touches.multipliers)))
    return Peaks._make([*(field[rows] for field in touches[:3]), xp.where(weights > 0, 0, -np.inf)])
