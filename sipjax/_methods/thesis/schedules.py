"""The parameters mu, epsilon, delta, s and sigma, from one step to the next."""

import math

import numpy as np

from ..._model.status import Reason
from .cuts import Halt
from .descent import Descent
from .merit import Merit
from .options import STANDARD_MU_MIN, Proximal

_DECREASE = 0.99
"""From step to step epsilon / radius must fall by this factor, as in Example 7.1."""
_EPSILON_FACTOR_OVER_MU_FACTOR = 0.75
"""As in Table 7.1. The radius falls like mu, so epsilon must fall faster."""
_EPSILON_OVER_MU = 0.05
_PROX_OVER_MU = 0.01
"""As in the first steps of Examples 7.4 and 7.5."""
_LEAST_EPSILON_OVER_MU = 1e-7
"""More accuracy would not show in a value that is about mu above the optimum."""
_MAX_RESTARTS = 7
_PATIENCE = 20
_CRAWLING, _PLUNGING = 10, 50
"""Falls of the objective in one step, in units of l mu, that show mu to be too small: the first
if it took a multiple of _PATIENCE boxes. From a point on the central path it is about 5."""


class Schedule:
    """Geometric sequences and the restarts of Remark 4.10, as in Chapter 7."""

    merit: Merit
    max_failed_bounds = 2
    """Each further step takes more cubes and a finer grid."""

    def __init__(self, descent: Descent) -> None:
        self.descent = descent
        self.options = options = descent.options
        self.terms = max(descent.sampler.terms, 1)
        self.constraints = max(len(descent.sampler.owners), 1)
        self.mu = self.largest_mu = options.mu or max(self._first_mu(), options.mu_min or 0.0)
        self.epsilon = options.epsilon or _EPSILON_OVER_MU * self.constraints * self.mu
        self.delta = options.delta or self.mu
        self.epsilon_factor = (
            options.epsilon_factor or _EPSILON_FACTOR_OVER_MU_FACTOR * options.mu_factor
        )
        self.delta_factor = options.delta_factor or self.epsilon_factor
        self.prox = 0.0
        if isinstance(options, Proximal):
            self.prox = options.prox or _PROX_OVER_MU * self.mu
        self.ceilings = np.full(descent.sampler.terms, np.inf)
        self.metric = np.ones(descent.center.y.size)
        self._ratio = self.last_ratio = np.inf

    def pose(self, anchor: np.ndarray) -> None:
        """Define the function that the next step minimizes."""
        self.merit = Merit(self.mu, self.ceilings, self.prox * self.metric, anchor)

    def accuracy(self) -> float:
        if self.epsilon < self._rounding():
            raise Halt(Reason.ROUNDING)
        return self.epsilon

    def log_error(self, k: int) -> float:
        """beta / mu by (4.14): how far each logarithm may be off in box k."""
        return self.options.q**k * self.delta / self.mu

    def revise(self, k: int, on_cubes: bool) -> bool:
        """Whether the function was replaced after box k."""
        return False

    def halve(self) -> bool:
        """Halve epsilon, as step (d) asks, and tell whether that was possible."""
        self.epsilon /= 2
        return True

    def restart(self, radius: float) -> bool:
        """Whether the step goes on, with more accuracy, because epsilon / radius did not fall."""
        self._ratio = self.epsilon / radius
        if self._ratio < _DECREASE * self.last_ratio or (factor := self._restart_factor()) == 1:
            return False
        self._tighten(factor)
        self.descent.work.restarts += 1
        return True

    def takes_another_step(self, step: np.ndarray, radius: float) -> bool:
        assert isinstance(self.options, Proximal)
        is_long = np.sqrt(self.metric @ step**2) > self._sigma(self.options, radius)
        if is_long:
            self.loosen_prox()
        return bool(is_long and self.options.multi_step)

    def loosen_prox(self) -> None:
        """A weight that was not given has no claim to be right."""
        if isinstance(self.options, Proximal) and self.options.prox is None:
            self.prox /= 10

    def advance(self) -> None:
        options, self.last_ratio = self.options, self._ratio
        self.mu *= options.mu_factor
        self.epsilon *= self.epsilon_factor
        self.delta *= self.delta_factor
        if isinstance(options, Proximal):
            assert options.prox_factor is not None
            self.prox = max(options.prox_factor * self.prox, options.prox_min or 0.0)

    def is_due(self, fun: float, tol: float) -> bool:
        """Whether the run should end here, if a lower bound confirms `fun`."""
        if self.options.mu_min is not None:
            return self._is_last_above(self.options.mu_min)
        return self._is_small(fun, tol)

    def _is_last_above(self, mu_min: float) -> bool:
        return self.mu * self.options.mu_factor < mu_min * (1 - 1e-9)

    def _is_small(self, fun: float, tol: float) -> bool:
        is_accurate = self.constraints * self.mu <= tol * max(1.0, abs(fun))
        return is_accurate and self._is_last_above(STANDARD_MU_MIN)

    def _restart_factor(self) -> float:
        return 0.5

    def _tighten(self, factor: float) -> None:
        """The regularized runs also apply epsilon's own factor, as Table 7.12 shows."""
        self.epsilon *= factor * (self.epsilon_factor if self.prox else 1.0)
        self.delta *= factor

    def _sigma(self, options: Proximal, radius: float) -> float:
        mu, s = self.mu, self.prox
        if options.tau is not None:
            # The least alpha of (5.18), and the least sigma of (5.21).
            error = 2 * (self.epsilon + (2 * self.delta if options.grid_spacing else 0.0)) / s
            alpha = max(math.sqrt(error), error / radius)
            barrier = 2 * mu / s * (2 * abs(math.log(mu)) + math.log(options.tau))
            return math.sqrt(barrier + 4 * options.tau * alpha) + alpha
        if options.sigma is None:
            return self._default_sigma()
        return options.sigma(mu, s) if callable(options.sigma) else options.sigma

    def _default_sigma(self) -> float:
        """The one-step procedure of Remark 5.9, which needs no constants."""
        return math.inf

    def _first_mu(self) -> float:
        """The objective's range over the first box, shared among the constraints."""
        center = self.descent.center
        spread = np.abs(center.cuts.slopes[0] @ self.descent.fitted_box().axes).sum()
        return max(float(spread) / self.constraints, 1e-10 * abs(center.fun)) or 1e-10

    def _rounding(self) -> float:
        """Below this, a difference of two values is rounding error."""
        center = self.descent.center
        noise = center.cuts.rounding(center.y)
        return 4 * (noise[0] + self.mu * np.sum(noise[center.tops] / center.slacks))


class TunedSchedule(Schedule):
    """Takes its units from the problem, corrects a first mu that is too small, and ends at tol."""

    max_failed_bounds = 10

    def __init__(self, descent: Descent) -> None:
        super().__init__(descent)
        if self.options.max_radius is None:
            self.ceilings = 2 * descent.scales.spans[:-1]
        if isinstance(self.options, Proximal) and self.options.prox is None:
            self.metric = descent.scales.variables**-2.0
        self._restarts, self._posed_fun = 0, descent.center.fun

    def pose(self, anchor: np.ndarray) -> None:
        super().pose(anchor)
        self._posed_fun = self.descent.center.fun

    def accuracy(self) -> float:
        return max(self.epsilon, self._rounding(), _LEAST_EPSILON_OVER_MU * self.mu)

    def revise(self, k: int, on_cubes: bool) -> bool:
        """If the objective fell much further than mu allows for, the path was joined too late."""
        fall = (self._posed_fun - self.descent.center.fun) / (self.terms * self.mu)
        is_crawling = k % _PATIENCE == 0 and fall > _CRAWLING and not on_cubes
        if self.options.mu is not None or not (fall > _PLUNGING or is_crawling):
            return False
        self.mu, self.epsilon, self.delta = (
            fall / 5 * value for value in (self.mu, self.epsilon, self.delta)
        )
        spans = self.descent.work.surveyor.measure(self.descent.center).spans
        self.ceilings = np.maximum(self.ceilings, 2 * spans[:-1])
        self.largest_mu = max(self.largest_mu, self.mu)
        self.pose(self.merit.anchor)
        return True

    def halve(self) -> bool:
        return self.accuracy() == self.epsilon and super().halve()

    def restart(self, radius: float) -> bool:
        self._restarts = self._restarts + 1 if super().restart(radius) else 0
        return self._restarts > 0

    def _is_small(self, fun: float, tol: float) -> bool:
        # A small objective gets relative accuracy too, as far as its range is known.
        scale = min(max(1.0, abs(fun)), max(abs(fun), self.largest_mu))
        return self.constraints * self.mu <= tol * scale / 2

    def _restart_factor(self) -> float:
        """What the ratio lacks, so that one restart is usually enough."""
        if self._restarts == _MAX_RESTARTS or self.accuracy() > self.epsilon:
            return 1.0
        return min(0.5, 0.9 * self.last_ratio / self._ratio)

    def _tighten(self, factor: float) -> None:
        self.epsilon, self.delta = factor * self.epsilon, factor * self.delta

    def _default_sigma(self) -> float:
        """A step of this length lowers the barrier function by 2 l mu or more."""
        return math.sqrt(4 * self.terms * self.mu / self.prox)
