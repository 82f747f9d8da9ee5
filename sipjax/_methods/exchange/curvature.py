"""The weights of the current peaks, and the Hessian of the Lagrangian that they make."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.structure import Shape
from ..._oracle import peak_values
from .cuts import EMPTY, Cuts
from .plan import Part, Plan


def distances_to_peaks(peaks: Cuts, pool: Cuts) -> Array:
    """Squared distances in t from each cut to each peak of its function, and inf to the others."""
    distances = jnp.sum((pool.point[:, None] - peaks.point) ** 2, axis=2)
    return jnp.where((pool.tag[:, None] == peaks.tag) & (peaks.tag != EMPTY), distances, jnp.inf)


def peak_weights(peaks: Cuts, pool: Cuts, multipliers: Array) -> Array:
    """Hand each cut's multiplier to the nearest peak of the same function."""
    distances = distances_to_peaks(peaks, pool)
    nearest = (distances == jnp.min(distances, axis=1, keepdims=True)) & (distances < jnp.inf)
    return jnp.sum(jnp.where(nearest, multipliers[:, None], 0.0), axis=0)


def lagrangian_hessian(plan: Plan, x: Array, peaks: Cuts, weights: Array) -> Array:
    """The Hessian in x with the peaks held still; zero where it is not finite."""

    def of_part(part: Part) -> Array:
        own = jnp.ones(1) if part.first_tag == plan.objective_tag else weights[part.slots]
        # Slots of no weight repeat the heaviest, so that their infinities cannot spoil the sum.
        chosen = jnp.where(own > 0, jnp.arange(own.size), jnp.argmax(own))
        where = peaks[part.slots][chosen].peaks(part)
        hessian = jax.hessian(lambda x: own @ peak_values(part.family, x, where))(x)
        return jnp.where(jnp.abs(hessian) < 1e50, hessian, 0.0)

    curved = (part for part in plan.parts if part.family.program.shape == Shape.CURVED)
    return sum(map(of_part, curved), jnp.zeros((x.size, x.size)))
