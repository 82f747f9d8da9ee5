"""Random non-convex problems with a planted local optimum, and a check of any claimed one.

The check is NumPy and SciPy on the same formulas, with derivatives by complex steps.
"""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from scipy import ndimage, optimize

import sipjax as sip

POINTS_PER_AXIS = {1: 4001, 2: 151}


@dataclasses.dataclass(frozen=True)
class Template:
    """In y = (x - center) / units, y = 0 is a strict local minimum with `peaks` active points."""

    size: int
    peaks: int
    dimension: int = 1
    equalities: int = 0
    kinked: bool = False
    bounded: bool = False

    def draw(self, rng, decades):
        n, normal = self.size, rng.normal
        units = 10 ** rng.uniform(-decades, decades, n)
        d = {
            "center": normal(size=n) * units,
            "units": units,
            "scales": 10 ** rng.uniform(-decades, decades, 3),
            "sites": rng.uniform(size=(self.peaks, self.dimension)),
            "waves": 3 * normal(size=(self.dimension, n)),
            "phases": rng.uniform(0, 6, n),
            "bend": normal(size=(n, n)) / n,
            "planes": normal(size=(self.equalities, n)),
            "twists": normal(size=(self.equalities, n, n)) / (3 * n),
            "kink": normal(size=n) / 3 * self.kinked,
            "ripple": normal(size=n),
        }
        weights, signed = rng.uniform(0.3, 2, self.peaks), normal(size=self.equalities)
        slopes = np.cos(d["sites"] @ d["waves"] + d["phases"])
        d["slope"] = -weights @ slopes - signed @ d["planes"]
        # The Lagrangian's Hessian is positive along the active constraints, and not across them.
        bends = (weights @ np.cos(3 * d["sites"].sum(1))) * d["bend"]
        bends = bends + np.tensordot(signed, d["twists"], 1)
        held = np.concatenate([slopes, d["planes"]])
        d["curvature"] = np.eye(n) / 2 - bends - held.T @ held / n
        d["start"] = d["center"] + units * normal(size=n) * rng.choice([0.1, 0.5, 1.5])
        d["lower"] = d["center"] - units * rng.choice([0, 1, 3], n)
        return d

    def f(self, xp, x, d):
        y = (x - d["center"]) / d["units"]
        ripple = xp.sin(d["ripple"] @ y) ** 3 / 3
        return d["scales"][0] * (
            d["slope"] @ y + y @ d["curvature"] @ y + ripple + (y @ y) ** 2 / 4
        )

    def sides(self, xp, x, t, d):
        """g is the first plus the absolute value of the second. `t` may have leading axes."""
        y = (x - d["center"]) / d["units"]
        gaps = xp.sum((t[..., None, :] - d["sites"]) ** 2, axis=-1)
        depth = xp.prod(gaps / (0.02 + gaps), axis=-1)
        smooth = xp.cos(t @ d["waves"] + d["phases"]) @ xp.sin(y) - depth
        smooth = smooth + xp.cos(3 * xp.sum(t, axis=-1)) * (y @ d["bend"] @ y)
        inner = xp.tanh(d["kink"] @ y) * (1 + xp.sum(t, axis=-1))
        return d["scales"][1] * smooth, d["scales"][1] * inner

    def h(self, xp, x, d):
        y = (x - d["center"]) / d["units"]
        return d["scales"][2] * (d["planes"] @ y + d["twists"] @ y @ y)

    def problem(self, d):
        def g(x, t, d):
            smooth, inner = self.sides(jnp, x, jnp.atleast_1d(t), d)
            return smooth + jnp.abs(inner) if self.kinked else smooth

        unit = sip.Interval(0, 1) if self.dimension == 1 else sip.Box([0, 0], [1, 1])
        constraints = [sip.ForAll(unit, g)]
        if self.equalities:
            constraints.append(sip.Equality(lambda x, d: self.h(jnp, x, d)))
        bounds = (d["lower"], None) if self.bounded else None
        return sip.Problem(lambda x, d: self.f(jnp, x, d), constraints, bounds=bounds)

    def solve(self, d, **options):
        return sip.solve(self.problem(d), d["start"], args=(d,), method="local", **options)

    def fault(self, d, x):
        """What keeps x from being a feasible stationary point, or None."""
        axis = np.linspace(0, 1, POINTS_PER_AXIS[self.dimension])
        grid = np.stack(np.meshgrid(*[axis] * self.dimension, indexing="ij"), axis=-1)
        active = []
        for sign in (1, -1)[: 1 + self.kinked]:

            def g(x, t, sign=sign):
                smooth, inner = self.sides(np, x, t, d)
                return (smooth + sign * inner) / d["scales"][1]

            heights = g(x, grid)
            is_top = (heights == ndimage.maximum_filter(heights, 3)) & (heights > -0.05)
            # Peaks a few cells apart can share one maximum of the grid.
            is_high = heights >= np.sort(heights, axis=None)[-(4**self.dimension)]
            for t in grid[is_top | is_high]:
                t = _climb(lambda t, g=g: g(x, t), t, axis[1])
                if g(x, t) > 1e-14:
                    return f"violated by {g(x, t):.1e}"
                if g(x, t) > -1e-6:
                    active.append(_slope(lambda x, g=g, t=t: g(x, t), x, d["units"]))
            # Two peaks that have nearly merged show as one, with the points between them active.
            for t in grid[heights > -1e-8]:
                active.append(_slope(lambda x, g=g, t=t: g(x, t), x, d["units"]))
        if np.any(np.abs(self.h(np, x, d)) > 1e-8):
            return "off the equalities"
        for row, sign in itertools.product(range(self.equalities), (1, -1)):
            slope = _slope(lambda x, row=row: self.h(np, x, d)[row], x, d["units"])
            active.append(sign * slope / d["scales"][2])
        if self.bounded:
            if np.any(x < d["lower"]):
                return "outside the bounds"
            active += list(-np.eye(self.size)[x - d["lower"] < 1e-6 * d["units"]])
        slope = _slope(lambda x: self.f(np, x, d), x, d["units"]) / d["scales"][0]
        left = optimize.nnls(np.array(active).T, -slope)[1] if active else np.linalg.norm(slope)
        return f"slope {left:.1e} left" if left > 1e-5 * max(1, np.linalg.norm(slope)) else None


def _slope(function, x, units):
    return np.array([function(x + 1e-30j * step).imag / 1e-30 for step in np.diag(units)])


def _climb(height, t, cell):
    return optimize.minimize(
        lambda t: -height(t),
        t,
        jac=lambda t: -_slope(height, t, np.ones(len(t))),
        bounds=list(zip(np.maximum(t - 5 * cell, 0), np.minimum(t + 5 * cell, 1), strict=True)),
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 1e-12},
    ).x


TEMPLATES = [
    Template(2, 1),
    Template(4, 2),
    Template(10, 4),
    Template(5, 2, bounded=True),
    Template(5, 2, equalities=1),
    Template(8, 2, equalities=3, bounded=True),
    Template(4, 2, kinked=True),
    Template(5, 3, dimension=2),
]
