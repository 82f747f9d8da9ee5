"""`sweep`: check the input, choose where to run, and collect."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import _progress
from .._model.inputs import PyTree, as_data, require_x64
from .._model.problem import Problem
from .._model.result import Result
from .._run import is_traced
from .._run.jaxprs import is_top_level
from .._settings import Settings
from .cluster import run_on_cluster
from .collector import Collector
from .job import Job, solve_traced
from .local import lanes, run_locally


def sweep(
    make_problem: Callable[[Any], Problem],
    params: PyTree,
    x0: PyTree,
    *,
    client: Any = None,
    **solve_options: Any,
) -> Result:
    """Solve `make_problem(p)` for each `p` along the leading axis of the pytree `params`.

    `make_problem` is traced, here and in any worker process, so it must treat `p` as JAX treats an
    argument of `jit`. The members run on all local devices and cores, or on the cluster of the Dask
    `client`.
    `solve_options` are those of `solve`.

    Returns:
        One Result whose arrays have the leading axis. Each member has its own status.

    Raises:
        KeyboardInterrupt: On Ctrl-C. Its `finished` marks the members that were solved, and its
            `result` holds them, or is None if there are none.

    Example:
        >>> import numpy as np
        >>> import sipjax as sip
        >>> def make_problem(p):
        ...     above = sip.ForAll(sip.Interval(0, 1), lambda x, t: p * t * (1 - t) - x)
        ...     return sip.Problem(lambda x: x, [above])
        >>> np.asarray(sip.sweep(make_problem, np.array([1.0, 2.0]), 0.0).x).round(6).tolist()
        [0.25, 0.5]
    """
    require_x64()
    if not callable(make_problem):
        raise TypeError(
            "make_problem must be a function from one member's parameters to a Problem."
        )
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a dask.distributed.Client, not a {type(client).__name__}.")
    args = solve_options.pop("args", ())
    if unknown := set(solve_options) - {field.name for field in dataclasses.fields(Settings)}:
        raise TypeError(f"sweep takes the options of solve, and {min(unknown)!r} is not one.")
    settings = Settings.of(**solve_options)
    quiet = dataclasses.replace(settings, progress=False)
    params = as_data(params, "params")
    collector = Collector(_count_members(params))
    job = Job.of(make_problem, params, x0, args, settings.is_convex)
    if not is_top_level() and (settings.is_traceable or is_traced((job, params))):
        return solve_traced(job, params, quiet)

    params = jax.tree.map(np.asarray, params)
    statement = make_problem, x0, args
    chunks: Any = (
        run_locally(job, params, quiet, lanes(), statement)
        if client is None
        else run_on_cluster(client, job, statement, params, quiet)
    )
    try:
        done, total = 0, len(collector.finished)
        with contextlib.closing(chunks), _progress.bar(settings.progress, "solve", total) as shown:
            for start, chunk in chunks:
                done += collector.add(start, chunk)
                shown.show(done)
    except BaseException as error:
        vars(error).update(result=collector.result(), finished=collector.finished)
        error.add_note(
            f"{collector.finished.sum()} of {len(collector.finished)} members had finished. "
            "They are in this exception's .result, marked by .finished (in a notebook: "
            "sys.last_value)."
        )
        raise
    result = collector.result()
    assert result is not None
    return result


def _count_members(params: PyTree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(params)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0] or not shapes[0][0]:
        raise ValueError(
            "params must be arrays with one leading axis of the same length, 1 or more; their "
            f"shapes are {shapes}. Pass values that all members share in args."
        )
    return shapes[0][0]
