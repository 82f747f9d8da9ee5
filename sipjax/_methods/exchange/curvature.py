"""The weights of the current peaks, and the Hessian of the Lagrangian that they make."""

from jax import Array

from ..._model.structure import Shape
from ..._oracle.evaluation import hessian
from ..._run import xp
from .cuts import EMPTY, Cuts
from .plan import Part, Plan


def distances_to_peaks(peaks: Cuts, pool: Cuts) -> Array:
    """Squared distances in t from each cut to each peak of its function, and inf to the others."""
    distances = xp.sum((pool.point[:, None] - peaks.point) ** 2, axis=2)
    return xp.where((pool.tag[:, None] == peaks.tag) & (peaks.tag != EMPTY), distances, xp.inf)


def peak_weights(peaks: Cuts, pool: Cuts, multipliers: Array) -> Array:
    """Hand each cut's multiplier to the nearest peak of the same function."""
    distances = distances_to_peaks(peaks, pool)
    nearest = (distances == xp.min(distances, axis=1, keepdims=True)) & (distances < xp.inf)
    return xp.sum(xp.where(nearest, multipliers[:, None], 0.0), axis=0)


def lagrangian_hessian(plan: Plan, x: Array, peaks: Cuts, weights: Array) -> Array:
    """The Hessian in x with the peaks held still; zero where it is not finite."""

    def of_part(part: Part) -> Array:
        own = xp.ones(1) if part.first_tag == plan.objective_tag else weights[part.slots]
        # Slots of no weight repeat the heaviest, so that their infinities cannot spoil the sum.
        chosen = xp.where(own > 0, xp.arange(own.size), xp.argmax(own))
        where = peaks[part.slots][chosen].peaks(part)
        matrix = hessian(part.family, x, where, own)
        return xp.where(xp.abs(matrix) < 1e50, matrix, 0.0)

    curved = (part for part in plan.parts if part.family.program.shape == Shape.CURVED)
    return sum(map(of_part, curved), xp.zeros((x.size, x.size)))
