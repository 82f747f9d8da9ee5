"""Random convex problems whose optimum is known by construction, and a check in NumPy alone.

With d = x - x*, the constraint is phi(t) @ d + q(d) w(t) - s(t) <= 0, where s >= 0 vanishes at the
chosen active points, and the objective is c @ d + r(d) + f*. The terms q and r are convex and
least at 0, and c is minus a positive combination of the active gradients, so x* is optimal.
Every variable, both functions and t then get random units.

A twist makes it harder. "rows" weights g by up to 1e16 across the set. "pinned" adds a constraint
that is 0 at x* and on a whole interval, so that no point is strictly feasible. "steep" adds an
entropy to the objective, which puts the optimum almost on a bound where its slope is infinite.
"""

import dataclasses
import functools
import itertools

import jax.numpy as jnp
import numpy as np

import sipjax as sip

TERMS = {
    "none": lambda xp, d: 0.0,
    "square": lambda xp, d: d @ d,
    "exp": lambda xp, d: xp.sum(xp.exp(d) - 1 - d),
    "abs": lambda xp, d: xp.sum(xp.abs(d[:3])),
    "max": lambda xp, d: xp.maximum(xp.max(d), 0.0),
    "norm": lambda xp, d: xp.linalg.norm(d[:2]),
    "tie": lambda xp, d: xp.maximum(xp.linalg.norm(d[:2] + 1), xp.linalg.norm(d[:2] - 1)) - 2**0.5,
}
DIMENSIONS = {"interval": 1, "box": 2, "ball": 2, "simplex": 3, "cube": 3}


@dataclasses.dataclass(frozen=True)
class Template:
    """The structure that problems must share to be compiled once."""

    kind: str
    size: int
    in_constraint: str
    in_objective: str
    has_side_constraints: bool
    twist: str = ""

    def draw(self, rng, units=3):
        """One problem's data. Scales lie between 10**-units and 10**units."""
        n, dimension = self.size, DIMENSIONS[self.kind]
        count = min(n, 4)
        points = self.inside(rng.uniform(-0.15, 1.15, (count, dimension)).clip(0, 1))
        data = {
            "points": points,
            "sharp": rng.uniform(size=count) < 0.3,
            "frequencies": rng.normal(size=(n, dimension)) * rng.uniform(1, 1 + n / dimension),
            "phases": rng.uniform(0, 2 * np.pi, n),
            "mix": np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.3, 1, n),
            "solution": rng.normal(size=n),
            "x_unit": 10 ** rng.uniform(-units, units, n),
            "g_unit": 10 ** rng.uniform(-units, units),
            "f_unit": 10 ** rng.uniform(-units, units),
            "t_unit": 10 ** rng.uniform(-units, units),
            "t_shift": rng.normal() * 10,
            "value": rng.normal(),
            "plane": np.r_[0, rng.normal(size=n - 1)],
        }
        # The constant first feature makes -e_0 a direction into the interior.
        data["frequencies"][0], data["phases"][0] = 0, 0
        multipliers = rng.uniform(0.1, 1, count) * (rng.uniform(size=count) < 0.8)
        cost = -multipliers @ np.array([_features(np, data, u) for u in points])
        data["floor"] = data["solution"] - rng.uniform(0.5, 5, n)
        if self.has_side_constraints:
            cost += rng.normal() * data["plane"]
            if n > 2:
                data["floor"][-1] = data["solution"][-1]
                cost[-1] += rng.uniform(0.1, 1)
        data["cost"] = cost
        data["x0"] = rng.normal(size=n) * rng.choice([0, 1, 5]) * data["x_unit"]
        if self.twist == "rows":
            data["tilt"] = rng.choice([-1, 1]) * rng.uniform(12, 16) * np.log(10)
        if self.twist == "steep":
            data["gap"] = 10 ** rng.uniform(-14, -2)
            data["floor"][1] = data["solution"][1] - data["gap"]
        return data

    def inside(self, cube):
        """Map points of the unit cube into the set, in its own unit coordinates."""
        if self.kind == "ball":
            u = 2 * cube - 1
            return u / np.maximum(1, np.linalg.norm(u, axis=-1, keepdims=True))
        if self.kind == "simplex":
            return (cube + 1e-300) / np.sum(cube + 1e-300, axis=-1, keepdims=True)
        return cube

    def constraint(self, xp, data, x, u):
        d = x / data["x_unit"] - data["solution"]
        squares = xp.sum((u[..., None, :] - data["points"]) ** 2, axis=-1)
        heights = xp.where(
            data["sharp"], xp.sum(xp.abs(u[..., None, :] - data["points"]), axis=-1), 4 * squares
        )
        bowl = (
            TERMS[self.in_constraint](xp, data["mix"] @ d) * (0.3 + 0.2 * xp.sin(3 * u[..., 0])) / 4
        )
        slack = xp.prod(xp.tanh(heights), axis=-1)
        weight = xp.exp(data["tilt"] * (u[..., 0] - 0.5)) if self.twist == "rows" else 1.0
        return weight * data["g_unit"] * (_features(xp, data, u) @ d + bowl / self.size - slack)

    def objective(self, xp, data, x):
        d = x / data["x_unit"] - data["solution"]
        bowl = TERMS[self.in_objective](xp, data["mix"].T @ d)
        if self.twist == "steep":
            above = (x[1] - data["floor"][1] * data["x_unit"][1]) / data["x_unit"][1]
            bowl += 0.01 * (above * xp.log(above / data["gap"] + 1e-300) - above + data["gap"])
        return data["f_unit"] * (data["cost"] @ d + bowl + data["value"])

    def problem(self, data):
        dimension, unit = DIMENSIONS[self.kind], data["t_unit"]
        origin = data["t_shift"] * unit
        if self.kind == "simplex":
            index_set, origin, unit = sip.Simplex(3), 0.0, 1.0
        elif self.kind == "ball":
            index_set = sip.Ball(origin * np.ones(2), unit)
        elif self.kind == "interval":
            index_set = sip.Interval(origin, origin + unit)
        else:
            index_set = sip.Box(origin * np.ones(dimension), origin + unit)

        def g(x, t):
            return self.constraint(jnp, data, x, jnp.atleast_1d((t - origin) / unit))

        constraints, bounds = [sip.ForAll(index_set, g)], None
        if self.twist == "pinned":
            constraints.append(sip.ForAll(sip.Interval(-1, 2), functools.partial(_pin, data)))
        elif self.has_side_constraints:
            constraints.append(sip.Equality(functools.partial(_off_plane, data)))
        if self.has_side_constraints:
            bounds = (data["floor"] * data["x_unit"], None)
        return sip.Problem(functools.partial(self.objective, jnp, data), constraints, bounds=bounds)

    def infeasible(self, data, gap):
        """The problem, with a constraint that asks for `gap` less than the optimum."""
        problem = self.problem(data)
        below = sip.Inequality(
            lambda x: problem.objective(x) / data["f_unit"] - data["value"] + gap
        )
        return sip.Problem(problem.objective, [*problem.constraints, below], bounds=problem.bounds)

    def fault(self, data, x, fun, tol):
        """What is wrong with an answer that claims success, or None."""
        dimension = DIMENSIONS[self.kind]
        line = np.linspace(0, 1, {1: 1001, 2: 31, 3: 11}[dimension])
        grid = np.array(list(itertools.product(line, repeat=dimension)))
        rng = np.random.default_rng(0)
        offsets = rng.normal(size=(60, 1, dimension)) * np.logspace(-7, -2, 60)[:, None, None]
        near = (data["points"] + offsets).reshape(-1, dimension)
        near = self.inside(((near + 1) / 2 if self.kind == "ball" else near).clip(0, 1))
        everywhere = np.concatenate([self.inside(grid), data["points"], near])
        violation = np.max(self.constraint(np, data, x, everywhere))
        optimum = data["f_unit"] * data["value"]
        if not violation <= (tol if self.twist == "pinned" else 0):
            return f"violation {violation:.2e}"
        for value in (fun, self.objective(np, data, x)):
            if not abs(value - optimum) <= tol * max(1, abs(fun)):
                return f"the objective is off by {value - optimum:.2e}"
        if self.has_side_constraints and (
            abs(_off_plane(data, x)) > tol or np.any(x < data["floor"] * data["x_unit"])
        ):
            return "a side constraint is violated"
        return None

    def bound_fault(self, data, lower_bound):
        """Under any status. The planted value is itself rounded where its terms cancel."""
        optimum = data["f_unit"] * data["value"]
        if not lower_bound <= optimum + 1e-12 * max(data["f_unit"], abs(optimum)):
            return f"the lower bound is {lower_bound - optimum:.2e} above the optimum"
        return None

    def solve_many(self, seed, count, units=3, form=None, **options):
        """The data and the results of `count` problems, each from its own start.

        `form` is one of `restated.FORMS`. The variables that it adds are left out of the results.
        """
        rng = np.random.default_rng(seed)
        draws = [self.draw(rng, units) for _ in range(count)]

        def solve(data):
            problem = self.problem(data)
            problem, added = form(problem, data["x_unit"], rng) if form else (problem, 0)
            result = sip.solve(problem, np.append(data["x0"], np.zeros(added)), **options)
            return dataclasses.replace(result, x=np.asarray(result.x)[: self.size])

        return draws, list(map(solve, draws))


def _features(xp, data, u):
    return xp.cos(u @ data["frequencies"].T + data["phases"])


def _pin(data, x, t):
    return t * _off_plane(data, x)


def _off_plane(data, x):
    return data["plane"] @ (x / data["x_unit"] - data["solution"])
