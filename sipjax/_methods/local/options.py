"""The local method's options."""

import dataclasses

from ..._model.inputs import as_count
from ..exchange import Exchange

_MAX_STARTS = 10_000
"""A batch holds the state of every solve at once."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Local:
    """Options for `method="local"`, which finds a local solution of a non-convex problem.

    Attributes:
        starts: How many points to start from: `x0`, and others spread within the bounds, or
            around `x0` where there are none. The best answer is returned.
        seed: Fixes the spread points.
        grid_points: The size of the working grid on each index set, as in `Exchange`.

    Example:
        >>> import jax.numpy as jnp
        >>> import sipjax as sip
        >>> gap = sip.ForAll(sip.Interval(-1, 1), lambda x, t: 1 - (x - t) ** 2)
        >>> problem = sip.Problem(lambda x: (x + 0.5) ** 2, [gap], bounds=(-4, 4))
        >>> print(f"{sip.solve(problem, 3.0, method='local').x:.4f}")
        2.0000
        >>> print(f"{sip.solve(problem, 3.0, method=sip.Local(starts=4)).x:.4f}")
        -2.0000
    """

    starts: int = 1
    seed: int = 0
    grid_points: int | None = None

    def __post_init__(self) -> None:
        as_count(self.starts, "starts", 1, _MAX_STARTS)
        as_count(self.seed, "seed", 0, 2**63 - 1)
        Exchange(grid_points=self.grid_points)
