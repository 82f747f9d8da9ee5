"""Progress bars that keep out of pipes and short runs."""

import contextlib
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

_PATIENCE_SECONDS = 2.0


class Bar:
    """Opens only when it is due, since tqdm takes longer to load than a small solve does."""

    def __init__(self, progress: bool | None, unit: str, total: int | None) -> None:
        self._options = {"total": total, "unit": unit, "desc": "sipjax", "leave": bool(progress)}
        wait = 0.0 if progress else _PATIENCE_SECONDS if _is_wanted(progress) else float("inf")
        self._due = time.monotonic() + wait
        self._shown: Any = None

    def show(self, done: int, note: str = "") -> None:
        if self._shown is None and time.monotonic() >= self._due:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Without ipywidgets it warns, and draws in text.
                from tqdm.auto import tqdm
            self._shown = tqdm(initial=done, **self._options)
        if self._shown is not None:
            self._shown.set_postfix_str(note, refresh=False)
            self._shown.update(done - self._shown.n)

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()


@contextlib.contextmanager
def bar(progress: bool | None, unit: str, total: int | None = None) -> Iterator[Bar]:
    with contextlib.closing(Bar(progress, unit, total)) as shown:
        yield shown


class _Solve(threading.local):
    bar: Bar | None = None


_solve = _Solve()


@contextlib.contextmanager
def steps(progress: bool | None) -> Iterator[None]:
    """Within this, `show_step` has a bar to draw on."""
    previous = _solve.bar
    with bar(progress, "step") as _solve.bar:
        try:
            yield
        finally:
            _solve.bar = previous


def show_step(step: Any, fun: Any, gap: Any) -> None:
    if _solve.bar is not None:
        _solve.bar.show(int(step), f"fun={float(fun):.9g}, gap={float(gap):.1e}")


def _is_wanted(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
