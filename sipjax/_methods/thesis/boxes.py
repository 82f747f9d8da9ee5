"""Boxes inside the feasible set (Lemma 6.1), with constants estimated by autodiff.

Lemma 6.1 is applied at each sampled t by itself, with that t's slack and slope. This is where
Remark 6.8 leads: a t that is far from active does not limit the box, however steep g is there.
"""

from typing import NamedTuple

import numpy as np

from .cuts import Cuts, Reading, is_wall, join
from .survey import Survey

_GROWTH = 4.0
SAFETY = 0.9
"""The share of each slack that a box may use up, as in (7.2)."""


class Box(NamedTuple):
    """The points center + radius * frame @ z with |z| <= 1 in the maximum norm.

    `least_slacks` is 1 / C_S of Lemma 6.4 for each term, if the box was chosen with it.
    """

    frame: np.ndarray
    radius: float
    least_slacks: np.ndarray | None = None

    @property
    def axes(self) -> np.ndarray:
        return self.radius * self.frame

    @property
    def extent(self) -> float:
        """The radius of the smallest cube around it."""
        return float(np.abs(self.axes).sum(axis=1).max())

    @property
    def inner_radius(self) -> float:
        """That of the largest ball in it."""
        return float(np.linalg.svd(self.axes, compute_uv=False)[-1]) + 1e-300


def relative_slopes(walls: Cuts) -> np.ndarray:
    """A step d uses up the share `relative_slopes @ d` of each slack."""
    inside = walls.values < 0
    return walls.slopes[inside] / -walls.values[inside, None]


def safe_radius(rows: np.ndarray, bending: np.ndarray, frame: np.ndarray) -> float:
    """The largest r at which slope and curvature together use up SAFETY of some slack."""
    slope = np.max(np.abs(rows @ frame).sum(axis=1), initial=0.0)
    turned = np.abs(frame.T @ bending @ frame)
    curve = min(turned.sum(), len(turned) * np.trace(turned))
    return float(2 * SAFETY / (slope + np.sqrt(slope**2 + 2 * SAFETY * curve) + 1e-300))


def square_root(hessian: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Rows R on the frame's coordinates such that |R z| <= 1 implies z' hessian z <= 1."""
    turned = frame.T @ hessian @ frame
    if not turned.any():
        return turned[:0]
    sizes = np.sqrt(np.abs(np.diag(turned))) + 1e-150
    rates, axes = np.linalg.eigh(turned / sizes / sizes[:, None])
    bent = rates > 1e-13 * rates[-1]
    return np.sqrt(bent.sum() * rates[bent])[:, None] * axes.T[bent] * sizes


def fit_frame(rows: np.ndarray) -> np.ndarray:
    """Axes M with |rows @ M| <= 1.2 entrywise, and unit vectors in as many rows as columns.

    Those rows become the faces of the box, so it follows the nearest walls whatever the units
    of x and however ill-conditioned the basis. Gauss-Jordan steps on the largest entry find them.
    """
    count, size = rows.shape
    table = np.concatenate([rows, np.eye(size)])
    waiting = np.ones(size, bool)
    for _ in range(3 * size):
        sizes = np.abs(table[:count])
        if waiting.any():
            sizes *= waiting
        row, column = divmod(int(np.argmax(sizes)), size)
        if sizes[row, column] <= (0.0 if waiting.any() else 1.2):
            break
        pivot = table[:, column] / table[row, column]
        table -= np.outer(pivot, table[row])
        table[:, column], waiting[column] = pivot, False
    return table[count:]


def fitted_box(
    center: Reading,
    survey: Survey,
    lessons: Cuts,
    directions: np.ndarray,
    sizes: np.ndarray,
    pace: float,
) -> Box:
    """A box as large as the walls allow, and at most a few times the variables' `sizes`.

    Across it the objective strays from its tangent plane by about `pace` or less, which keeps
    the bundle method's subproblems well scaled. `lessons` are cuts from earlier points.
    """
    rows = relative_slopes(join(survey.walls, lessons.take(is_wall(lessons))))
    past = lessons.take(~is_wall(lessons))
    errors = np.abs(center.fun - past.values) + pace
    kinks = (past.slopes - center.cuts.slopes[0]) / errors[:, None]
    limits = np.diag(1 / (_GROWTH * np.maximum(sizes, np.abs(center.y))))
    faces = [
        np.concatenate([rows, kinks, limits]) @ directions,
        square_root(survey.bending, directions),
        square_root(survey.objective_hessian / pace, directions),
    ]
    frame = directions @ fit_frame(np.concatenate(faces))
    return Box(frame, min(1.0, safe_radius(rows, survey.bending, frame)))
