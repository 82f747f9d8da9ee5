"""The settings of the barrier and proximal methods."""

import dataclasses
import math
import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

Constants = float | Sequence[float]
Lipschitz = Constants | Callable[[Any, float], Constants]

STANDARD_MU_MIN = 1e-5
"""The thesis stops when mu falls below this."""
_TABLE_7_1 = {"mu": 1.0, "epsilon": 1e-3, "delta": 10.0, "max_radius": 1.0, "grid_spacing": 0.006}
_TABLE_7_9 = _TABLE_7_1 | {"mu": 0.05, "epsilon": 0.01, "prox": 0.01}
_STANDARD_PROX_FACTOR, _STANDARD_PROX_MIN = 0.8, 1e-5
"""The standard values, with those that the text beside each table gives."""
_PROX_FACTOR = 0.4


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
    as_published: bool = False

    def __post_init__(self) -> None:
        self._check_flag("as_published")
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
            if getattr(self, name) is not None and not (self.grid_spacing or self.as_published):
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

    def _check_flag(self, name: str) -> None:
        if not isinstance(value := getattr(self, name), bool):
            raise TypeError(f"{self._name(name)} must be True or False, not {value!r}.")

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
        as_published: Run the algorithm as the thesis states it, on cubes and uniform grids. What
            is left as None then takes the value of Table 7.1, or of Table 7.9 for `Proximal`.

    Example:
        >>> import sipjax as sip
        >>> above = sip.ForAll(sip.Interval(0, 1), lambda x, t: t * (1 - t) - x)
        >>> method = sip.Barrier(as_published=True)
        >>> result = sip.solve(sip.Problem(lambda x: x, [above]), 1.0, method=method)
        >>> round(float(result.fun), 4), len(result.history.mu)
        (0.25, 8)
    """


@dataclasses.dataclass(frozen=True, kw_only=True)
class Proximal(_Options):
    """Abbe's regularized barrier method, Algorithm 5.2, for unbounded solution sets.

    It takes every option of `Barrier`, and these.

    Attributes:
        prox: The first weight s of the term `s/2 |x - previous x|^2`. By default each variable
            is weighted by its own scale, and s is lowered whenever it holds the method back.
        prox_factor, prox_min: The factor of s from one value of mu to the next, and its floor.
        multi_step: Repeat the proximal step with the same mu while it is longer than sigma.
        sigma: That length, or a function of (mu, s) that returns it. By default sqrt(4 l mu / s),
            for l barrier terms. As published it is infinite, so each mu gets one step.
        c3: The constant of Theorem 5.7. The first mu is then exp(-c3), the most that (5.19) allows.
        tau: The radius of Theorem 5.7. Each sigma is then the least that (5.21) allows.

    Example:
        >>> import sipjax as sip
        >>> above = sip.ForAll(sip.Interval(0, 1), lambda x, t: t * (1 - t) - x)
        >>> result = sip.solve(sip.Problem(lambda x: x, [above]), 1.0, method=sip.Proximal())
        >>> print(f"{result.status} {result.x:.3f}")
        SOLVED 0.250
    """

    prox: float | None = None
    prox_factor: float | None = None
    prox_min: float | None = None
    multi_step: bool = True
    sigma: float | Callable[[float, float], float] | None = None
    c3: float | None = None
    tau: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_below(math.inf, "prox", "prox_factor", "prox_min", "c3", "tau")
        if self.prox_factor is not None and self.prox_factor > 1:
            raise ValueError(
                f"Proximal's prox_factor must be at most 1, not {self.prox_factor}. "
                "Use 1 to keep the weight constant."
            )
        self._check_flag("multi_step")
        if not callable(self.sigma):
            self._check_below(math.inf, "sigma")
        for name in ("sigma", "tau"):
            if getattr(self, name) is not None and not self.multi_step:
                raise ValueError(
                    f"Proximal's {name} has no effect with multi_step=False. Leave it out."
                )
        for name in ("prox_min", "sigma", "tau"):
            if getattr(self, name) is not None and not (self.prox or self.as_published):
                raise ValueError(
                    f"Proximal's {name} is in the units that prox sets. "
                    f"Give prox too, or leave {name} out."
                )
        self._check_theorem_5_7()

    def _check_theorem_5_7(self) -> None:
        if self.c3 is not None:
            largest, wanted = math.exp(-self.c3), self.mu or self.mu_min or sys.float_info.min
            if wanted > largest:
                raise ValueError(
                    f"Proximal's c3 = {self.c3} allows no mu above exp(-c3) = {largest:.3g}, by "
                    "(5.19). Lower mu and mu_min, or take c3 from a point nearer the optimum."
                )
        if self.tau is None:
            return
        if self.tau < 1:
            raise ValueError(f"Proximal's tau must be at least 1, not {self.tau}.")
        if self.sigma is not None:
            raise ValueError("Proximal's tau sets sigma, by (5.21). Give only one of them.")
        if self.mu >= 1 if self.mu else not (self.c3 or self.as_published):
            raise ValueError("Proximal's tau needs a first mu below 1, by (5.19). Give mu or c3.")


def with_standard_values(options: Barrier | Proximal) -> Barrier | Proximal:
    """Fill in what does not depend on the problem."""
    values: dict[str, Any] = dict(_TABLE_7_1) if options.as_published else {}
    if isinstance(options, Proximal):
        values = {"prox_factor": _PROX_FACTOR}
        if options.as_published:
            floor = min(_STANDARD_PROX_MIN, options.prox or math.inf)
            values = _TABLE_7_9 | {"prox_factor": _STANDARD_PROX_FACTOR, "prox_min": floor}
        if options.c3 is not None:
            values["mu"] = math.exp(-options.c3)
    if "mu" in values:
        values["mu"] = max(values["mu"], options.mu_min or 0.0)
    missing = {name: value for name, value in values.items() if getattr(options, name) is None}
    return dataclasses.replace(options, **missing)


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
