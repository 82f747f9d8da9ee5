"""What people write today: exchange loops around HiGHS and SLSQP, and a grid in CVXPY."""

import dataclasses
import functools
from collections.abc import Callable

import highspy
import numpy as np
import scipy.optimize


@dataclasses.dataclass(frozen=True)
class Linear:
    """Minimize cost @ x + offset, with a @ x <= b for each (a, b) of sides(t), lo <= t <= hi."""

    cost: np.ndarray
    offset: float
    sides: Callable
    lo: float
    hi: float


def find_peaks(height, grid, values, refinement):
    """Every local maximum of the grid, refined at once, as (points, heights)."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    index = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    t, step, columns = grid[index], grid[1] - grid[0], np.arange(len(index))
    lo, hi = grid[0], grid[-1]
    if refinement == "parabola":
        for spacing in (step, step / 100):
            middle = np.clip(t, lo + spacing, hi - spacing)
            left, mid, right = height((middle + spacing * np.c_[[-1, 0, 1]]).ravel()).reshape(3, -1)
            shift = (right - left) / np.maximum(2 * (2 * mid - left - right), 1e-100)
            t = np.clip(middle + spacing * np.clip(shift, -step / spacing, step / spacing), lo, hi)
        heights = height(t)
        better = heights >= values[index]
        return np.where(better, t, grid[index]), np.where(better, heights, values[index])
    offsets = np.c_[np.linspace(-1, 1, 65)]
    while step > 1e-10 * (hi - lo):
        points = np.clip(t + step * offsets, lo, hi)
        heights = height(points.ravel()).reshape(points.shape)
        t, step = points[heights.argmax(axis=0), columns], step / 32
    return t, heights.max(axis=0)


def highs_exchange(model, start_points, refinement, tol):
    """Add a row for every violated peak; the dual simplex method goes on from its last basis."""
    size = len(model.cost)
    lp = highspy.Highs()
    for name, value in {
        "output_flag": False,
        "presolve": "off",
        "solver": "simplex",
        "simplex_scale_strategy": 0,
        "primal_feasibility_tolerance": 1e-10,
        "dual_feasibility_tolerance": 1e-10,
    }.items():
        lp.setOptionValue(name, value)
    lp.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))
    lp.changeColsCost(size, np.arange(size), model.cost)

    def add(a, b):
        starts, columns = size * np.arange(len(b)), np.tile(np.arange(size), len(b))
        lp.addRows(len(b), np.full(len(b), -np.inf), b, a.size, starts, columns, a.ravel())

    def height(sides):
        return np.max([a @ x - b for a, b in sides], axis=0)

    grid = np.linspace(model.lo, model.hi, max(301, 12 * size + 1))
    on_grid = model.sides(grid)
    for side in model.sides(np.linspace(model.lo, model.hi, start_points * size + 1)):
        add(*side)
    for _ in range(200):
        lp.run()
        x = np.array(lp.getSolution().col_value)
        t, heights = find_peaks(lambda t: height(model.sides(t)), grid, height(on_grid), refinement)
        if heights.max() <= tol:
            break
        for a, b in model.sides(t[heights > tol]):
            violated = a @ x > b
            add(a[violated], b[violated])
    return x


def cvxpy_grid(model, solver):
    """Builds the problem once, and returns a function that solves it."""
    import cvxpy

    x = cvxpy.Variable(len(model.cost))
    rows = [a @ x <= b for a, b in model.sides(np.linspace(model.lo, model.hi, 10_001))]
    problem = cvxpy.Problem(cvxpy.Minimize(model.cost @ x), rows)

    def solve():
        problem.solve(solver=solver, warm_start=False)
        return x.value

    return solve


@dataclasses.dataclass(frozen=True)
class Nonlinear:
    """`f` returns the value and gradient; each constraint is (g, its Jacobian), over many t."""

    f: Callable
    constraints: list
    size: int
    lo: float = 0.0
    hi: float = 1.0
    bounds: list | None = None


def slsqp_exchange(model, start_points, refinement, tol):
    """Each round starts SLSQP, with exact derivatives, from the last round's answer."""
    x, grid = np.zeros(model.size), np.linspace(model.lo, model.hi, 301)
    points = [np.linspace(model.lo, model.hi, start_points) for _ in model.constraints]
    for _ in range(100):
        held = list(zip(model.constraints, points, strict=True))
        rows = {
            "type": "ineq",
            "fun": lambda x, held=held: -np.concatenate([g(x, t) for (g, _), t in held]),
            "jac": lambda x, held=held: -np.concatenate([jac(x, t) for (_, jac), t in held]),
        }
        options = {"ftol": tol / 10, "maxiter": 500}
        x = scipy.optimize.minimize(
            model.f,
            x,
            jac=True,
            method="SLSQP",
            bounds=model.bounds,
            constraints=rows,
            options=options,
        ).x
        worst = -np.inf
        for i, (g, _) in enumerate(model.constraints):
            t, heights = find_peaks(lambda t, g=g, x=x: g(x, t), grid, g(x, grid), refinement)
            points[i], worst = np.append(points[i], t[heights > tol]), max(worst, heights.max())
        if worst <= tol:
            break
    return x


def fastest(loop, model, start_choices, is_accurate, clock):
    """The quickest settings whose answer is as accurate as sipjax promises; None if none is."""
    runs = [
        functools.partial(loop, model, start, refinement, tol)
        for start in start_choices
        for refinement in ("parabola", "zoom")
        for tol in (5e-9, 1e-10)
    ]
    return next((run for run in sorted(runs, key=clock) if is_accurate(run())), None)
