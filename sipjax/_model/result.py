"""What a solve returns."""

import dataclasses
import html
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._record import STATIC, Record
from .._run import is_traced
from .certificate import Certificate
from .contacts import Active, Contacts
from .inputs import PyTree, is_array
from .status import Status, Verdict, describe, is_success


class History(Record):
    """One entry for each step. In a batch or under `jit`, NaN pads the steps not taken.

    Attributes:
        fun: The objective, or NaN for a step that sought only a feasible point.
        max_violation: The largest inequality value.
        x: The point, for the barrier and proximal methods. Otherwise None.
        mu: The barrier parameter, likewise.
    """

    _length: Array
    _fun: Array
    _max_violation: Array
    _x: PyTree = None
    _mu: Array | None = None

    fun = property(lambda self: self._trim(self._fun))
    max_violation = property(lambda self: self._trim(self._max_violation))
    x = property(lambda self: self._trim(self._x))
    mu = property(lambda self: self._trim(self._mu))

    def _trim(self, series: PyTree) -> PyTree:
        if not _is_one_value(self._length):
            return series
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: int(self._length)], series)


class Stats(NamedTuple):
    """The work done. The last five belong to the barrier and proximal methods.

    Attributes:
        steps: The steps taken.
        qps: The steps that solved a whole QP.
        qp_iterations: The linear systems solved.
        evaluations: The searches over the index sets.
        lps: The lower-bound problems.
        boxes: The trust boxes.
        restarts: The outer steps that were repeated.
        deletion_ratio: The share of the grid that the deletion rule kept in the last outer step.
        unfinished_qps: The QPs in which jaxopt did not reach its tolerance.
    """

    steps: Array
    qps: Array
    qp_iterations: Array
    evaluations: Array
    lps: Array | None = None
    boxes: Array | None = None
    restarts: Array | None = None
    deletion_ratio: Array | None = None
    unfinished_qps: Array | None = None


class Result(Record):
    """The outcome of `solve`, or of many solves along leading axes.

    Attributes:
        x: The point, shaped like `x0`. On failure it is the best point found.
        fun: The objective at `x`.
        max_violation: The largest inequality value at `x` over the whole of every set, or -inf if
            there is no inequality.
        lower_bound: A bound on the optimum, or -inf where none is known.
        history: The objective and the violation at each step.
        stats: The work done.
        certificate: With `certify=True`, the outcome of the proof. Otherwise None.

    Example:
        >>> import sipjax as sip
        >>> hump = sip.ForAll(sip.Interval(0, 1), lambda x, t: t * (1 - t) - x)
        >>> result = sip.solve(sip.Problem(lambda x: x, [hump]), 0.0)
        >>> print(result.status, f"{result.lower_bound:.4f} <= {result.fun:.4f}")
        SOLVED 0.2500 <= 0.2500
    """

    x: PyTree
    fun: Array
    max_violation: Array
    lower_bound: Array
    history: History
    stats: Stats
    _verdict: Verdict
    _contacts: Contacts
    _labels: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    certificate: Certificate | None = None

    @property
    def status(self) -> Any:
        """A Status; in a batch or under `jit`, an integer array to compare with one."""
        reason = self._verdict.reason
        if is_traced(reason):
            return reason // 10
        codes = np.asarray(reason) // 10
        return jax.device_put(codes) if codes.ndim else Status(int(codes))

    @property
    def success(self) -> Any:
        """Whether `x` is feasible, and optimal to `tol`; in a batch, an array."""
        if is_traced(status := self.status) or isinstance(status, Status):
            return is_success(status)
        return jax.device_put(is_success(np.asarray(status)))

    @property
    def message(self) -> Any:
        """What happened and what to do; in a batch, an array of such strings."""
        if is_traced(self._verdict):
            return "The message is not known until the transformed function has returned."
        verdicts = jax.tree.map(np.asarray, self._verdict)
        messages = np.empty(verdicts.reason.shape, dtype=object)
        for index in np.ndindex(messages.shape):
            messages[index] = describe(Verdict(*(part[index] for part in verdicts)), self._labels)
        if self.certificate is not None and messages.ndim == 0 and not self.certificate.proved:
            return f"{messages[()]} Feasibility is not proved: {self.certificate.message}"
        return messages[()]

    @property
    def active(self) -> tuple[Active, ...]:
        """For each constraint, in order, where it binds and with what multipliers."""
        return self._contacts.by_constraint(len(self._labels))

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each member of a sweep, or one row. It needs pandas.

        The columns are `fun`, `status` by name, `success`, `max_violation`, `lower_bound`,
        `steps`, and one for each entry of `x`, such as `x[0]`, or `x.w[2, 1]` in a dictionary.
        A batch with several axes gets a level of the index for each.

        Example:
            >>> import numpy as np
            >>> import sipjax as sip
            >>> def above(level):
            ...     line = sip.ForAll(sip.Interval(0, 1), lambda x, t: level * t - x[0])
            ...     return sip.Problem(lambda x: x[0], [line])
            >>> table = sip.sweep(above, np.array([1.0, 2.0]), np.zeros(1)).to_pandas()
            >>> table[["status", "x[0]"]].round(6)
               status  x[0]
            0  SOLVED   1.0
            1  SOLVED   2.0
        """
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("Result.to_pandas needs pandas: pip install pandas.") from None
        if is_traced(self):
            raise TypeError("to_pandas needs known numbers. Call it outside jit, vmap and grad.")
        batch = np.shape(self.fun)
        columns = {
            "fun": self.fun,
            "status": [Status(code).name for code in np.ravel(np.asarray(self.status))],
            "success": self.success,
            "max_violation": self.max_violation,
            "lower_bound": self.lower_bound,
            "steps": self.stats.steps,
        }
        for path, leaf in jax.tree.leaves_with_path(self.x):
            name, values = "x" + "".join(map(_key_name, path)), np.asarray(leaf)
            for entry in np.ndindex(values.shape[len(batch) :]):
                columns[name + (str(list(entry)) if entry else "")] = values[(..., *entry)]
        index = pd.MultiIndex.from_product(list(map(range, batch))) if len(batch) > 1 else None
        return pd.DataFrame({k: np.ravel(np.asarray(v)) for k, v in columns.items()}, index=index)

    def __repr__(self) -> str:
        return "\n".join(f"{name:>13}: {value}" for name, value in self._summary().items())

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        rows = (
            f"<tr><th {cell}>{name}</th><td {cell}>{html.escape(value)}</td></tr>"
            for name, value in self._summary().items()
        )
        return f"<table>{''.join(rows)}</table>"

    def _summary(self) -> dict[str, str]:
        if is_traced(self) or not is_array(self.fun):
            return {"Result": f"fun = {self.fun}"}
        if self.fun.ndim:
            codes, counts = np.unique(self.status, return_counts=True)
            tally = (f"{count} {Status(code)}" for code, count in zip(codes, counts, strict=True))
            return {
                "batch": str(self.fun.shape),
                "status": ", ".join(tally),
                "fun": _show(self.fun),
            }
        summary = {
            "status": str(self.status),
            "message": self.message,
            "fun": f"{self.fun:.12g}",
            "lower_bound": f"{self.lower_bound:.12g}",
            "max_violation": f"{self.max_violation:.3g}",
            "x": _show(self.x),
            "work": f"{self.stats.steps} steps, {self.stats.qps} QPs",
        }
        if self.certificate is not None:
            summary["certificate"] = self.certificate.message
        return summary


def _key_name(key: Any) -> str:
    is_word = isinstance(key, jax.tree_util.DictKey) and isinstance(key.key, str)
    return f".{key.key}" if is_word else str(key)


def _is_one_value(array: Any) -> bool:
    return not is_traced(array) and np.ndim(array) == 0


def _show(tree: PyTree) -> str:
    def show(leaf: Any) -> str:
        text = np.array2string(np.asarray(leaf), precision=6, threshold=8, max_line_width=200)
        return " ".join(text.split())

    return str(jax.tree.map(show, tree)).replace("'", "")
