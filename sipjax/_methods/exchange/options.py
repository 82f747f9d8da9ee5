"""The exchange method's options."""

import dataclasses

from ..._model.inputs import as_count
from ..._model.limits import MAX_GRID_POINTS


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exchange:
    """Options for `method="exchange"`. The defaults grow with the number of variables.

    `grid_points` is the size of the working grid on each index set; raise it for a g with peaks
    much narrower than the set. `max_cuts` is the number of earlier cuts kept; raise it for
    functions with very many kinks in x.

    Example:
        >>> import sipjax as sip
        >>> above = sip.ForAll(sip.Interval(0, 1), lambda x, t: t * (1 - t) - x)
        >>> method = sip.Exchange(grid_points=1000)
        >>> print(f"{sip.solve(sip.Problem(lambda x: x, [above]), 0.0, method=method).x:.6f}")
        0.250000
    """

    grid_points: int | None = None
    max_cuts: int | None = None

    def __post_init__(self) -> None:
        if self.grid_points is not None:
            as_count(self.grid_points, "grid_points", 4, MAX_GRID_POINTS)
        if self.max_cuts is not None:
            as_count(self.max_cuts, "max_cuts", 1, 50_000)
