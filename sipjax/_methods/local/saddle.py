"""A stationary point may be a saddle. Before it is accepted, steps away from it are tried."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._run import xp
from ..exchange.model import Model
from .curvature import free_directions
from .elastic import Elastic

_LENGTHS = np.repeat([0.5, 0.05, 0.005], 2) * np.tile([1, -1], 3)
"""In units, both ways, since a constraint that only touches may block one."""

_FLAT_TRIES = 4
"""Where no curvature shows, as in a product of three zeros, only so many of them are tried."""

_ROUNDING = 1e-7
"""Negative curvature counts past this share of the largest, or of the objective's rate."""

_WEAK = 1e-4
"""A constraint whose force is a smaller share of the rate may be left."""

_STIFFNESS = 1e-3
"""In rates. With less curvature, higher terms may prevail. A probe is drawn to its aim by this."""


class Probe(NamedTuple):
    """`tries` counts those made since the last descent. If `is_wanted`, the next is aimed at z =
    `aim` with this `stiffness`. `is_taken` says that the proposed step is one.
    """

    tries: Array
    aim: Array
    stiffness: Array
    is_wanted: Array
    is_taken: Array


def no_probe(size: int) -> Probe:
    no = xp.array(False)
    return Probe(xp.int32(0), xp.zeros(size), xp.zeros(()), no, no)


def drawn_to(probe: Probe, elastic: Elastic) -> Elastic:
    """A probe also minimizes its distance from the aim, within the same linearized constraints."""
    hessian = elastic.hessian + probe.stiffness * np.eye(len(probe.aim))
    parts = hessian, -hessian @ probe.aim, xp.max(xp.abs(probe.aim))
    hessian, tilt, radius = xp.select(
        probe.is_taken, parts, (elastic.hessian, elastic.tilt, elastic.control.radius)
    )
    return elastic._replace(
        hessian=hessian, tilt=tilt, control=elastic.control._replace(radius=radius)
    )


def aimed(probe: Probe, model: Model, multipliers: Array) -> Probe:
    """Along a mixture of the free directions of negative curvature, or else of no curvature."""
    matrix, size = model.hessian, len(probe.aim)
    scale = xp.maximum(xp.max(xp.abs(matrix)), model.rate)
    forces = multipliers * model.rows.norms
    along = free_directions(model.rows, xp.where(forces > _WEAK * model.rate, forces, 0.0))
    along = model.scaling.along(along)
    values, vectors = xp.eigh(along @ matrix @ along.T / scale + np.eye(size) - along @ along.T)
    is_bent = values[0] < -_ROUNDING
    weights = xp.where(
        is_bent, xp.maximum(values / values[0], 0.0), values * scale < _STIFFNESS * model.rate
    )
    # Fixed numbers with no pattern, new for each length, so that no symmetry survives.
    tries = xp.minimum(probe.tries, len(_LENGTHS) - 1)
    mixture = np.random.default_rng(0).normal(size=(len(_LENGTHS) // 2, size))
    way = vectors @ (weights * (xp.asarray(mixture)[tries // 2] @ vectors))
    length = xp.max(xp.abs(way))
    return probe._replace(
        aim=xp.where(length > 0, xp.asarray(_LENGTHS)[tries] * way / length, 0.0),
        stiffness=xp.maximum(-values[0] * scale, _STIFFNESS * model.rate),
        is_wanted=(length > 0) & (probe.tries < xp.where(is_bent, len(_LENGTHS), _FLAT_TRIES)),
    )
