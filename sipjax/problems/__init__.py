"""Test problems with known optimal values, from Abbe's thesis and from the literature."""

import functools
from collections.abc import Callable

from ._applications import bank, dax, dax_data
from ._example import Example
from ._literature import LITERATURE as _LITERATURE
from ._nonconvex import NONCONVEX as _NONCONVEX
from ._thesis import example_7_1, example_7_2, example_7_3, example_7_4, example_7_5

__all__ = [
    "Example",
    "bank",
    "dax",
    "dax_data",
    "example_7_1",
    "example_7_2",
    "example_7_3",
    "example_7_4",
    "example_7_5",
    "get",
    "names",
]

_SIZES_7_4 = [(3, 1), (4, 1), (5, 1), (6, 1), (5, 2), (6, 2), (5, 3), (6, 3)]
_SIZES_7_5 = [(5, 1), (12, 1), (20, 1), (6, 2), (12, 2), (20, 2), (7, 3), (12, 3), (20, 3)]
_SIZES_7_5 += [(10, 5), (20, 5)]
_CATALOGUE: dict[str, Callable[[], Example]] = {
    **{f"7.1-{n}": functools.partial(example_7_1, n) for n in range(1, 10)},
    **{f"7.2-{n}": functools.partial(example_7_2, n) for n in range(3, 16)},
    "7.3": example_7_3,
    **{f"7.4-{n}-{k}": functools.partial(example_7_4, n, k) for n, k in _SIZES_7_4},
    **{f"7.5-{n}-{k}": functools.partial(example_7_5, n, k) for n, k in _SIZES_7_5},
    **{f"dax{period}": functools.partial(dax, period) for period in (1, 2)},
    **{
        f"bank-{process}-{n}": functools.partial(bank, process, n)
        for process in ("ar1", "ar2", "box")
        for n in (4, 10, 14)
    },
    **_LITERATURE,
}


def names(*, convex: bool = True) -> list[str]:
    """The names that `get` takes: of the convex problems, or of those that need `method="local"`.

    Example:
        >>> from sipjax import problems
        >>> problems.names()[:2], problems.names(convex=False)[:2]
        (['7.1-1', '7.1-2'], ['watson-2', 'tfi1'])
    """
    return list(_CATALOGUE if convex else _NONCONVEX)


def get(name: str) -> Example:
    """The example called `name`.

    Example:
        >>> import sipjax as sip
        >>> example = sip.problems.get("tfi1")
        >>> result = sip.solve(example.problem, example.x0, method="local")
        >>> print(f"{result.fun:.6f} {example.value:.6f}")
        5.334687 5.334687
    """
    known = _CATALOGUE | _NONCONVEX
    if name not in known:
        raise ValueError(f"No problem is called {name!r}. The names are {', '.join(known)}.")
    return known[name]()
