"""The loops of Algorithms 4.2, 4.12 and 5.2, with the restarts of Remark 4.10.

The barrier method is the proximal method with one step for each mu and no proximal term.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._model.status import Reason
from .cuts import Halt
from .descent import Descent
from .merit import Merit
from .options import Proximal

_EPSILON_OVER_MU = 0.05
_PROX_OVER_MU = 0.01
"""As in the first steps of Examples 7.4 and 7.5."""
_MAX_BOXES = 2_000
_MAX_CUBES = 20_000
_MAX_PROVED_CUBES = 300
_MAX_RESTARTS = 8
_PATIENCE = 20


class Stage(NamedTuple):
    """One barrier problem is solved. `is_last` if mu is lowered next."""

    mu: float
    is_last: bool


class Path:
    """The parameters of the current step. `after_box` may raise to end the run."""

    def __init__(self, descent: Descent, after_box: Callable[[], None]) -> None:
        self.descent, self.after_box = descent, after_box
        self.options = options = descent.options
        center, scales = descent.center, descent.scales
        self.terms = max(descent.sampler.terms, 1)
        self.constraints = max(len(descent.sampler.owners), 1)
        self.mu = self.largest_mu = options.mu or max(self._first_mu(), options.mu_min or 0.0)
        self.epsilon = options.epsilon or _EPSILON_OVER_MU * self.constraints * self.mu
        self.delta = options.delta or self.mu
        self.epsilon_factor = options.epsilon_factor or 0.75 * options.mu_factor
        self.first_fun = center.fun
        bounded = options.max_radius is None
        self.ceilings = 2 * scales.spans[:-1] if bounded else np.full(center.tops.size, np.inf)
        self.prox, self.metric = 0.0, np.ones(center.y.size)
        if isinstance(options, Proximal):
            self.prox = options.prox or _PROX_OVER_MU * self.mu
            self.metric = self.metric if options.prox else scales.variables**-2.0

    def stages(self) -> Iterator[Stage]:
        """Runs without end; the caller decides when mu is small enough."""
        descent, last_ratio = self.descent, np.inf
        while True:
            anchor = descent.center.y
            for _ in range(_MAX_RESTARTS):
                radius = self._minimize(anchor)
                ratio = self.epsilon / radius
                if ratio < 0.99 * last_ratio or self.epsilon <= self._least_epsilon():
                    break
                self._tighten(min(0.5, 0.9 * last_ratio / ratio))
                descent.work.restarts += 1
            is_last = not self._takes_another_step(descent.center.y - anchor)
            yield Stage(self.mu, is_last)
            if is_last:
                last_ratio = ratio
                self._advance()

    def loosen_prox(self) -> None:
        """A weight that was not given has no claim to be right."""
        if isinstance(self.options, Proximal) and self.options.prox is None:
            self.prox /= 10

    def _minimize(self, anchor: np.ndarray) -> float:
        """The loop in k. Returns the radius of the largest ball in the last box."""
        descent, options = self.descent, self.options
        merit, start = self._merit(anchor), descent.center.fun
        descent.radius = np.inf
        for k in range(1, (_MAX_CUBES if descent.uses_cubes else _MAX_BOXES) + 1):
            if k == _MAX_PROVED_CUBES and options.max_radius is None:
                descent.proved = None
            accuracy = max(self.epsilon, self._least_epsilon())
            move = descent.step(merit, accuracy, options.q**k * self.delta)
            self.after_box()
            fun = descent.center.fun
            fall = (start - fun) / (self.terms * self.mu)
            is_crawling = k % _PATIENCE == 0 and fall > 10 and not descent.uses_cubes
            if options.mu is None and (fall > 50 or is_crawling):
                self._raise_mu(fall / 5)
                merit, start = self._merit(anchor), fun
            elif move.is_complete and move.decrease <= accuracy / 2:
                # (d): by (2.5) a minimizer is within l * mu of the optimum, so no higher than this.
                is_low = fun <= self.first_fun + (self.terms + 1) * self.mu
                if is_low or self.prox or self.epsilon <= self._least_epsilon():
                    return float(np.linalg.svd(move.box.axes, compute_uv=False)[-1]) + 1e-300
                self.epsilon /= 2
        raise Halt(Reason.MAX_BOXES)

    def _merit(self, anchor: np.ndarray) -> Merit:
        return Merit(self.mu, self.ceilings, self.prox * self.metric, anchor)

    def _first_mu(self) -> float:
        """The objective's range over the first box, shared among the constraints."""
        center = self.descent.center
        spread = np.abs(center.cuts.slopes[0] @ self.descent.fitted_box().axes).sum()
        return max(float(spread) / self.constraints, 1e-10 * abs(center.fun)) or 1e-10

    def _raise_mu(self, factor: float) -> None:
        """The objective fell much further than mu allows for, so the path was joined too late."""
        self.mu, self.epsilon = factor * self.mu, factor * self.epsilon
        self.delta *= factor
        spans = self.descent.work.surveyor.measure(self.descent.center).spans
        self.ceilings = np.maximum(self.ceilings, 2 * spans[:-1])
        self.largest_mu = max(self.largest_mu, self.mu)

    def _least_epsilon(self) -> float:
        """Below this, a difference of two values is rounding error."""
        center = self.descent.center
        noise = center.cuts.rounding(center.y)
        return max(
            4 * (noise[0] + self.mu * np.sum(noise[center.tops] / center.slacks)), 1e-7 * self.mu
        )

    def _tighten(self, factor: float) -> None:
        self.epsilon, self.delta = factor * self.epsilon, factor * self.delta

    def _takes_another_step(self, step: np.ndarray) -> bool:
        options = self.options
        if not isinstance(options, Proximal):
            return False
        sigma = options.sigma or np.sqrt(4 * self.terms * self.mu / self.prox)
        limit = sigma(self.mu, self.prox) if callable(sigma) else sigma
        is_long = np.sqrt(self.metric @ step**2) > limit
        if is_long:
            self.loosen_prox()
        return bool(is_long and options.multi_step)

    def _advance(self) -> None:
        options = self.options
        self.mu *= options.mu_factor
        self.epsilon *= self.epsilon_factor
        self.delta *= options.delta_factor or self.epsilon_factor
        if isinstance(options, Proximal):
            self.prox = max(options.prox_factor * self.prox, options.prox_min or 0.0)
