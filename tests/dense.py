"""The largest constraint value on dense grids, sharing no code with the solver's search."""

import jax
import numpy as np

import sipjax as sip

POINTS_PER_AXIS = {1: 100_001, 2: 401, 3: 61}


def dense_violation(problem, x, args=()):
    """Covers intervals, boxes, finite sets and their unions. The peak is zoomed in on twice."""
    worst = -np.inf
    for constraint in problem.constraints:
        if isinstance(constraint, sip.Inequality):
            worst = max(worst, np.max(constraint.g(x, *args)))
        if isinstance(constraint, sip.ForAll):
            # Compiling one program for each of very many constraints is slower than none.
            wrap = jax.jit if len(problem.constraints) < 4 else (lambda f: f)
            height = wrap(jax.vmap(lambda t, g=constraint.g: g(x, t, *args).max()))
            for piece in getattr(constraint.index_set, "sets", [constraint.index_set]):
                worst = max(worst, _maximum(height, piece))
    return float(worst)


def _maximum(height, piece):
    if isinstance(piece, sip.Points):
        return np.max(height(piece.array))
    lo, hi, worst = np.atleast_1d(piece.lo), np.atleast_1d(piece.hi), -np.inf
    count = POINTS_PER_AXIS[lo.size]
    for _ in range(3):
        axes = np.meshgrid(*np.linspace(lo, hi, count).T)
        points = np.stack(axes, axis=-1).reshape(-1, *piece.shape)
        values = np.asarray(height(points))
        worst, top, cell = (
            np.maximum(worst, values.max()),
            points[values.argmax()],
            (hi - lo) / count,
        )
        lo, hi = np.maximum(lo, top - 2 * cell), np.minimum(hi, top + 2 * cell)
    return worst
