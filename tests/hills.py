"""Random smooth problems with several peaks on sets of 4 to 8 coordinates, and a check by SciPy.

Each is: minimize x[0] + |w|^2, where w = x[1:], with S(t) <= x[0] + w . (t - 5) on a box or ball.
S is a sum of hills 1 / (|t - a|^2 + c), as in Shekel's functions.
"""

import dataclasses
import importlib
from unittest import mock

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import sipjax as sip

MIDDLE, HALF_WIDTH = 5.0, 5.0


def excess(x, t, centers, offsets, xp=jnp):
    hills = 1 / (xp.sum((t - centers) ** 2, axis=1) + offsets)
    return xp.sum(hills) - x[0] - x[1:] @ (t - MIDDLE)


@dataclasses.dataclass
class Hills:
    centers: np.ndarray
    offsets: np.ndarray
    is_ball: bool = False

    @classmethod
    def draw(cls, rng, dimension, is_ball, count=5):
        centers = rng.uniform(-0.9, 0.9, (count, dimension))
        if is_ball:
            centers *= (
                np.abs(centers).max(axis=1)[:, None] / np.linalg.norm(centers, axis=1)[:, None]
            )
        return cls(MIDDLE + HALF_WIDTH * centers, rng.uniform(0.1, 0.4, count), is_ball)

    def solve(self, x0):
        """The result, and every peak that a search returned on the way."""
        middle, seen = np.full(self.centers.shape[1], MIDDLE), []
        box = sip.Box(middle - HALF_WIDTH, middle + HALF_WIDTH)
        index_set = sip.Ball(middle, HALF_WIDTH) if self.is_ball else box
        problem = sip.Problem(lambda x, *_: x[0] + x[1:] @ x[1:], [sip.ForAll(index_set, excess)])
        search = importlib.import_module("sipjax._oracle.search")
        climb_samples = search.climb_samples

        def record(*arguments):
            peaks = climb_samples(*arguments)
            seen.extend(peaks.points[peaks.values > -np.inf])
            return peaks

        with mock.patch.object(search, "climb_samples", record):
            result = sip.solve(problem, x0, args=(self.centers, self.offsets), compile=False)
        return result, np.vstack([result.active[0].points, *seen])

    def summit(self, x, start):
        """g at the top of the hill that `start` is on. No step may leave a small box."""
        x, t, lo, hi = np.asarray(x), start, MIDDLE - HALF_WIDTH, MIDDLE + HALF_WIDTH

        def depth(t):
            squares = np.sum((t - self.centers) ** 2, axis=1) + self.offsets
            slope = -2 * squares**-2 @ (t - self.centers) - x[1:]
            return -excess(x, t, self.centers, self.offsets, np), -slope

        inside = {"type": "ineq", "fun": lambda t: HALF_WIDTH**2 - (t - MIDDLE) @ (t - MIDDLE)}
        inside["jac"] = lambda t: -2 * (t - MIDDLE)
        for _ in range(100):
            found = optimize.minimize(
                depth,
                t,
                jac=True,
                method="SLSQP",
                bounds=optimize.Bounds(np.maximum(t - 0.25, lo), np.minimum(t + 0.25, hi)),
                constraints=[inside] if self.is_ball else [],
                tol=1e-13,
            )
            t, moved = found.x, np.abs(found.x - t).max()
            if moved < 0.2:
                break
        return -depth(t)[0]

    def highest(self, x, starts):
        distinct = np.unique(np.round(starts, 1), axis=0, return_index=True)[1]
        return max(self.summit(x, start) for start in starts[distinct])

    def maximum(self, x):
        """Every peak is near a center, or on the boundary where the plane is lowest."""
        w = np.asarray(x[1:])
        edge = w / (np.linalg.norm(w) + 1e-300) if self.is_ball else np.sign(w)
        return self.highest(x, np.vstack([self.centers, MIDDLE - HALF_WIDTH * edge]))
