"""The settings of the barrier and proximal methods."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

Constants = float | Sequence[float]
Lipschitz = Constants | Callable[[Any, float], Constants]


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Options:
    mu: float | None = None
    mu_factor: float = 0.2
    mu_min: float | None = None
    epsilon: float | None = None
    epsilon_factor: float | None = None
    max_radius: float | None = None
    lipschitz_x: Lipschitz | None = None
    grid_spacing: float | None = None
    lipschitz_t: Lipschitz | None = None
    delta: float | None = None
    delta_factor: float | None = None
    q: float = 0.999
    kappa: float = 0.7
    qp: Literal["jaxopt", "interior"] = "jaxopt"

    def __post_init__(self) -> None:
        self._check_below(math.inf, "mu", "mu_min", "epsilon", "delta")
        self._check_below(math.inf, "max_radius", "grid_spacing")
        self._check_below(1.0, "mu_factor", "epsilon_factor", "delta_factor", "q", "kappa")
        if self.qp not in ("jaxopt", "interior"):
            raise ValueError(f'{self._name("qp")} must be "jaxopt" or "interior", not {self.qp!r}.')
        if self.mu is not None and self.mu_min is not None and self.mu_min > self.mu:
            raise ValueError(
                f"{self._name('mu_min')} = {self.mu_min} is above mu = {self.mu}, so no step "
                "would be taken. Lower mu_min, or leave it out to stop at tol."
            )
        for name in ("lipschitz_t", "delta", "delta_factor"):
            if getattr(self, name) is not None and self.grid_spacing is None:
                raise ValueError(
                    f"{self._name(name)} controls the pure grid, which is off. "
                    f"Give grid_spacing too, or leave {name} out."
                )
        for name in ("lipschitz_x", "lipschitz_t"):
            given = getattr(self, name)
            if given is not None and not callable(given):
                constants = as_constants(given, self._name(name)).tolist()
                frozen = tuple(constants) if isinstance(constants, list) else constants
                object.__setattr__(self, name, frozen)

    def _name(self, field: str) -> str:
        return f"{type(self).__name__}'s {field}"

    def _check_below(self, limit: float, *names: str) -> None:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        wanted = "a positive number" if limit == math.inf else "a number between 0 and 1, exclusive"
        for name in names:
            value = getattr(self, name)
            if value is None and defaults[name] is None:
                continue
            complaint = f"{self._name(name)} must be {wanted}, not {value!r}."
            if isinstance(value, bool) or not isinstance(value, numbers.Real):
                raise TypeError(f"{complaint} Leave it out for the default.")
            if not 0 < float(value) < limit:
                raise ValueError(f"{complaint} Leave it out for the default.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Barrier(_Options):
    """Abbe's logarithmic barrier method, Algorithms 4.2 and 4.12. Every iterate is feasible.

    What is left as None is chosen from the problem's own scale.

    Attributes:
        mu, mu_factor: The first barrier parameter, and its factor from one step to the next.
        mu_min: Take every step with mu >= mu_min and then stop, instead of stopping at `tol`.
        epsilon, epsilon_factor: The accuracy of the first barrier problem, and its factor.
        max_radius: Work on the thesis's cubes, with at most this radius. By default the boxes
            are stretched and turned to fit the constraints.
        lipschitz_x: A bound on the 1-norm of the gradient of g in x: one number, one for each
            constraint, or a function of (x, radius) that returns either for that cube. Implies
            cubes. By default it is estimated by autodiff.
        grid_spacing: Maximize over uniform grids alone, whose spacing is at most this and shrinks
            as (4.14) demands. By default every peak of a coarse grid is refined instead.
        lipschitz_t: A bound on the 2-norm of the gradient of g in t, given like `lipschitz_x`.
        delta, delta_factor, q: In box k of a step, the pure grid may put an error of
            q**k * delta into the barrier function. `delta_factor` is applied between steps.
        kappa: Where the bundle method puts its level, from the upper bound (0) to the lower (1).
        qp: The solver of the bundle method's subproblems: "jaxopt" (BoxOSQP) or "interior".
    """


@dataclasses.dataclass(frozen=True, kw_only=True)
class Proximal(_Options):
    """Abbe's regularized barrier method, Algorithm 5.2, for unbounded solution sets.

    It takes every option of `Barrier`, and these.

    Attributes:
        prox: The first weight s of the term s/2 |x - previous x|^2. By default each variable
            is weighted by its own scale, and s is lowered whenever it holds the method back.
        prox_factor, prox_min: The factor of s from one value of mu to the next, and its floor.
        multi_step: Repeat the proximal step with the same mu while it is longer than sigma.
        sigma: That length, or a function of (mu, s) that returns it. By default sqrt(4 l mu / s),
            for l barrier terms.
    """

    prox: float | None = None
    prox_factor: float = 0.4
    prox_min: float | None = None
    multi_step: bool = True
    sigma: float | Callable[[float, float], float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_below(math.inf, "prox", "prox_factor", "prox_min")
        if self.prox_factor > 1:
            raise ValueError(
                f"Proximal's prox_factor must be at most 1, not {self.prox_factor}. "
                "Use 1 to keep the weight constant."
            )
        if not isinstance(self.multi_step, bool):
            raise TypeError(
                f"Proximal's multi_step must be True or False, not {self.multi_step!r}."
            )
        if not callable(self.sigma):
            self._check_below(math.inf, "sigma")
        if self.sigma is not None and not self.multi_step:
            raise ValueError("Proximal's sigma has no effect with multi_step=False. Leave it out.")
        for name in ("prox_min", "sigma"):
            if getattr(self, name) is not None and self.prox is None:
                raise ValueError(
                    f"Proximal's {name} is in the units that prox sets. "
                    f"Give prox too, or leave {name} out."
                )


def as_constants(given: Any, name: str) -> np.ndarray:
    try:
        constants = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        constants = np.array(np.nan)
    if constants.ndim > 1 or not np.all(np.isfinite(constants) & (constants >= 0)):
        raise ValueError(
            f"{name} must be a finite number, 0 or more, or one for each constraint, not "
            f"{given!r}. Leave it out to have it estimated."
        )
    return constants
