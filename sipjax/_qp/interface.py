"""The one shape of quadratic program that every method poses and every back end solves."""

from typing import NamedTuple, Protocol

from jax import Array


class QP(NamedTuple):
    """Minimize `x @ hessian @ x / 2 + linear @ x` subject to `rows @ x <= limits`.

    Callers eliminate equalities and scale the data to order one. Padding is a zero row with a
    positive limit.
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


class QPSolver(Protocol):
    """A traceable back end. `start` is a guess that it is free to ignore."""

    def __call__(self, qp: QP, start: QPSolution, tol: Array | float) -> QPSolution: ...
