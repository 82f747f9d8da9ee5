"""Progress bars that keep out of pipes and short runs."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

_PATIENCE_SECONDS = 2.0


def is_wanted(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def bar(progress: bool | None, unit: str, total: int | None = None) -> Iterator[Any]:
    """Yields a tqdm bar, or None if none is wanted."""
    if not is_wanted(progress):
        yield None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets tqdm warns, then draws in text.
        from tqdm.auto import tqdm

    delay = 0.0 if progress else _PATIENCE_SECONDS
    with tqdm(total=total, unit=unit, desc="sipjax", delay=delay, leave=bool(progress)) as shown:
        yield shown


def show_step(shown: Any, step: Any, fun: Any, gap: Any) -> None:
    if shown is not None:
        if not shown.n:
            shown.unpause()  # Compiling is not part of the run.
        shown.set_postfix_str(f"fun={float(fun):.9g}, gap={float(gap):.1e}", refresh=False)
        shown.update(int(step) - shown.n)
