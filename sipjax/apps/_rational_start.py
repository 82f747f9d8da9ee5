"""A rational function near the best, from least squares on samples.

Differential correction moves the poles only a little in each step, and this moves them cheaply.
Each fit minimizes w (f q - p) / q0, as Sanathanan and Koerner do, under Lawson's weights, which
grow where the error is large. Nothing here is sure to converge, so the best fit seen is kept.
"""

import numpy as np

from ._geometry import crowded
from ._newton import NewtonBasis
from ._quotient import Quotient, zero
from ._target import Target

_ROUNDS, _FITS = 3, 16
"""Each round samples afresh around the poles. Lawson's weights enter after half of its fits."""
_SAMPLES = 1500


def near_best(target: Target, m: int, n: int) -> Quotient | None:
    """None if every fit has a pole among the samples."""
    current, best = zero(target, m, n), None
    for _ in range(_ROUNDS):
        t = crowded(current.breaks(target.domain))
        t = np.append(t[: -1 : max(1, t.size // max(_SAMPLES, 20 * (m + n)))], t[-1])
        f, weight = target.sample(t)
        with np.errstate(all="ignore"):
            is_sound = np.isfinite(f * weight * current.parts(t)[1] * t**m)
            t, f, weight = t[is_sound], f[is_sound], weight[is_sound]
            least = np.inf if best is None else _largest(best, t, f, weight)
            emphasis = np.ones(t.size)
            for count in range(_FITS):
                if (found := _fit(current, t, f, weight, np.sqrt(emphasis))) is None:
                    return best
                current = found
                if (error := _largest(current, t, f, weight)) < least:
                    best, least = current, error
                if 2 * count >= _FITS:
                    emphasis *= weight * np.abs(f - np.divide(*current.parts(t)))
                    emphasis /= emphasis.max()
    return best


def _largest(quotient: Quotient, t: np.ndarray, f: np.ndarray, weight: np.ndarray) -> float:
    p, q = quotient.parts(t)
    return np.max(weight * np.abs(f - p / q)) if np.all(q > 0) else np.inf


def _fit(
    last: Quotient, t: np.ndarray, f: np.ndarray, weight: np.ndarray, rows: np.ndarray
) -> Quotient | None:
    """The least residual for which q / q0 has norm one is a singular vector."""
    sizes = 1 / np.abs(last.parts(t)[1])
    p_basis = NewtonBasis.fitted(t, weight * sizes, last.p_basis.degree)
    q_basis = NewtonBasis.fitted(t, sizes, last.q_basis.degree)
    above = (rows * weight * sizes)[:, None] * p_basis.table(t)
    below = (rows * sizes)[:, None] * q_basis.table(t)
    if not (np.isfinite(above).all() and np.isfinite(below).all()):
        return None
    (p_span, p_factor), (q_span, q_factor) = np.linalg.qr(above), np.linalg.qr(below)
    wanted = (weight * f)[:, None] * q_span
    reached = p_span.T @ wanted
    b = np.linalg.svd(wanted - p_span @ reached, full_matrices=False)[2][-1]
    b = b * np.sign(np.sum(q_span @ b))
    p, q = np.linalg.lstsq(p_factor, reached @ b)[0], np.linalg.lstsq(q_factor, b)[0]
    return Quotient(p, q, p_basis, q_basis, last.is_unbounded)
