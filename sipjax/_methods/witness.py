"""Solve, try to prove the answer feasible, and hand each violating t back to the method."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from .._model.certificate import Certificate
from .._model.flat import Family, Flat
from .._model.inputs import Floats
from .._model.layout import ravel
from .._model.result import Result
from .._model.sets import Interval, Region
from .._model.status import Reason, Status, Verdict
from .._oracle import Peaks, peak_values, plan_grid
from .._oracle.search import no_peaks
from .._proof import prove
from .._run import staged, xp

Seeds = tuple[Peaks | None, ...]
"""For each family, the points that every search climbs from beside its grid."""

_MAX_ROUNDS = 50
_WITHOUT_INTERIOR = (
    Reason.SOLVED_WITHOUT_INTERIOR,
    Reason.SOLVED_WITHOUT_MULTIPLIERS,
    Reason.LOCALLY_SOLVED_WITHOUT_INTERIOR,
)


def solve_until_proved(
    flat: Flat, x0: Floats, run: Callable[[Floats, Seeds], Result], tol: float
) -> Result:
    # No seeds at first: most answers are proved at once, by the program that is already compiled.
    seeds: Seeds = (None,) * len(flat.families)
    start = x0
    for _ in range(_MAX_ROUNDS):
        result = run(start, seeds)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.x)):
            return dataclasses.replace(result, certificate=_NO_POINT)
        x = ravel(result.x, "x")[0]
        certificate = prove(flat, x)
        result = dataclasses.replace(result, certificate=certificate)
        if certificate.witness is None or not (result.success or result.status == Status.UNBOUNDED):
            return result
        seeds, violation = _add_witness(flat, x, seeds, certificate)
        if int(result._verdict.reason) in _WITHOUT_INTERIOR and violation <= tol:
            return result
        start = x if result.success else x0
    width = result._verdict.point.size
    verdict = Verdict.of(Reason.NO_PROGRESS, certificate.constraint, certificate.witness, width)
    return dataclasses.replace(result, _verdict=verdict, max_violation=xp.asarray(violation))


_NO_POINT = Certificate(False, np.inf, None, "Not proved: the solve gave no finite point.")


def _add_witness(
    flat: Flat, x: Floats, seeds: Seeds, certificate: Certificate
) -> tuple[Seeds, float]:
    """The witness takes the place of the seed that is now the lowest. Also returns g there."""
    t, added, violation = np.asarray(certificate.witness, float), list(seeds), -np.inf
    for position, family in enumerate(flat.families):
        member = _nearest_member(family, certificate.constraint, t)
        if member is None:
            continue
        values = np.nan_to_num(family.function(member)(x, t), nan=np.inf, posinf=np.inf)
        old = seeds[position] or no_peaks(family, plan_grid(family, flat.size))
        slot = np.argmin(np.where(old.values > -np.inf, peak_values(family, x, old), -np.inf))
        new = (member, int(np.argmax(values)), t, 0.0)
        added[position] = Peaks._make(map(np.array, old))
        for field, value in zip(added[position] or (), new, strict=True):
            field[slot] = value
        violation = max(violation, float(np.max(values)))
    return tuple(added), violation


@staged
def _nearest_point(region: Region, t: Floats) -> Floats:
    if isinstance(region, Interval):
        return jax.numpy.clip(t, region.lo, region.hi)
    return region._place(region._locate(t))


def _nearest_member(family: Family, owner: int | None, t: np.ndarray) -> int | None:
    """The piece of the constraint's set that holds t. A finite set is searched whole anyway."""
    if not isinstance(family.example_set, Region):
        return None
    for member in np.flatnonzero(np.array(family.owners) == owner).tolist():
        nearest = _nearest_point(family.sets(member), t)
        if np.allclose(nearest, t, rtol=1e-12, atol=1e-12 * np.abs(t).max()):
            return member
    return None
