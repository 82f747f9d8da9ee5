"""The options of `solve`, checked and with their defaults filled in."""

import dataclasses
import numbers
from typing import Any

from ._methods.exchange import Exchange
from ._methods.local import Local
from ._methods.thesis import Barrier, Proximal
from ._model.inputs import as_count
from ._model.limits import MAX_STEPS
from ._run import is_traced

Method = Exchange | Local | Barrier | Proximal

_METHODS: dict[str, Method] = {
    "exchange": Exchange(),
    "local": Local(),
    "barrier": Barrier(),
    "proximal": Proximal(),
}
_EXCHANGE_TOL, _THESIS_TOL = 1e-8, 1e-4


@dataclasses.dataclass(frozen=True)
class Settings:
    method: Method
    tol: Any
    max_steps: int | None
    certify: bool
    progress: bool | None
    compile: bool | None

    @classmethod
    def of(
        cls,
        method: str | Method = "exchange",
        tol: Any = None,
        max_steps: int | None = None,
        certify: bool = False,
        progress: bool | None = None,
        compile: bool | None = None,
    ) -> "Settings":
        chosen = _METHODS.get(method) if isinstance(method, str) else method
        if not isinstance(chosen, Method):
            raise (ValueError if isinstance(method, str) else TypeError)(
                'method must be "exchange", "local", "barrier", "proximal", or an instance such '
                f"as Exchange(), Local(), Barrier() or Proximal(); not {method!r}."
            )
        if tol is None:
            tol = _EXCHANGE_TOL if isinstance(chosen, Exchange | Local) else _THESIS_TOL
        elif not is_traced(tol):
            if not isinstance(tol, numbers.Real) and getattr(tol, "shape", None) != ():
                raise TypeError(f"tol must be a number, such as 1e-8, not {tol!r}.")
            tol = float(tol)
            if not 0 < tol < float("inf"):
                raise ValueError(f"tol must be positive and finite, such as 1e-8, not {tol}.")
        if max_steps is not None:
            max_steps = as_count(max_steps, "max_steps", 1, MAX_STEPS)
        if certify not in (True, False):
            raise TypeError(f"certify must be True or False, not {certify!r}.")
        for name, value in (("progress", progress), ("compile", compile)):
            if value not in (True, False, None):
                raise TypeError(f"{name} must be True, False or None, not {value!r}.")
        return cls(chosen, tol, max_steps, certify, progress, compile)

    @property
    def is_exchange(self) -> bool:
        """The local method is the exchange method under other rules."""
        return isinstance(self.method, Exchange | Local)

    @property
    def is_convex(self) -> bool:
        return not isinstance(self.method, Local)

    @property
    def is_traceable(self) -> bool:
        """Whether the whole solve is one JAX program."""
        return self.is_exchange and not self.certify
