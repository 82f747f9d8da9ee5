"""The one shape of quadratic program that every method poses and every back end solves."""

from typing import NamedTuple, Protocol

from jax import Array

from .._run import xp

HUGE = 1e100
"""Larger values count as infinite, since their squares must not overflow."""

LARGE = 100
"""Past this many variables, the time goes to arithmetic and not to the starting of operations."""


class QP(NamedTuple):
    """Minimize `x @ hessian @ x / 2 + linear @ x` subject to `rows @ x <= limits`.

    Callers eliminate equalities and scale the data to order one. Padding is a row with a HUGE
    limit, or a zero row with a positive one.
    """

    hessian: Array
    linear: Array
    rows: Array
    limits: Array


class QPSolution(NamedTuple):
    """A primal-dual pair. It may be inexact, but the multipliers are never negative."""

    x: Array
    multipliers: Array
    iterations: Array

    @classmethod
    def none(cls, qp: QP) -> "QPSolution":
        return cls(xp.zeros(len(qp.linear)), xp.zeros(len(qp.limits)), xp.int32(0))


class QPSolver(Protocol):
    """A traceable back end. `start` is a guess that it is free to ignore."""

    def __call__(self, qp: QP, start: QPSolution, tol: Array | float) -> QPSolution: ...
