"""The function that one step minimizes: objective, logarithmic barrier and proximal term."""

from typing import NamedTuple

import numpy as np

from .cuts import Reading
from .level import Planes
from .survey import Survey


class Merit(NamedTuple):
    """f(y) - mu * sum(log(min(slacks, ceilings))) + sum(prox * (y - anchor)**2) / 2.

    A finite ceiling ends the reward for slack, so that the minimum exists even where the
    solution set is unbounded. It is the plain barrier of the constraint max(g, -ceiling) <= 0.
    """

    mu: float
    ceilings: np.ndarray
    prox: np.ndarray
    anchor: np.ndarray

    def planes(self, reading: Reading, center: Reading) -> Planes:
        """Planes below the function at `reading`, the subgradient (4.8) first.

        Each further one puts a lower peak in place of its term's highest. Values are relative
        to the function's value at `center`, which keeps their digits.
        """
        cuts, tops = reading.cuts, reading.tops
        terms, slacks = cuts.terms[1:], -cuts.values[1:]
        ceilings = self.ceilings[terms]
        before = np.minimum(center.slacks, self.ceilings)[terms]
        logs = -self.mu * np.log(np.minimum(slacks, ceilings) / before)
        slopes = np.where(slacks < ceilings, self.mu / slacks, 0.0)[:, None] * cuts.slopes[1:]

        top, pull = tops - 1, self.prox * (reading.y - self.anchor)
        spring = (pull + self.prox * (center.y - self.anchor)) @ (reading.y - center.y) / 2
        value = reading.fun - center.fun + logs[top].sum() + spring
        slope = cuts.slopes[0] + slopes[top].sum(axis=0) + pull

        drops = logs - logs[top[terms]]
        others = np.argsort(-drops)
        others = others[others != top[terms[others]]]
        turns = slopes[others] - slopes[top[terms[others]]]
        return Planes(np.append(value, value + drops[others]), np.vstack([slope, slope + turns]))

    def newton_point(self, center: Reading, survey: Survey, axes: np.ndarray) -> np.ndarray:
        """Where a quadratic model puts the minimum on the box, in the box's coordinates.

        It is the bundle method's first trial. Where the function is smooth, no QP follows.
        """
        free = center.slacks < self.ceilings
        normals = center.cuts.slopes[center.tops[free]] @ axes / center.slacks[free, None]
        curvature = survey.objective_hessian + self.mu * survey.bending + np.diag(self.prox)
        hessian = axes.T @ curvature @ axes + self.mu * normals.T @ normals
        slope = self.planes(center, center).slopes[0] @ axes
        ridge = 1e-6 * (self.mu + np.abs(slope).max()) * np.eye(slope.size)
        z = np.linalg.lstsq(hessian + ridge, -slope)[0]
        return z / max(np.abs(z).max(), 1.0)
