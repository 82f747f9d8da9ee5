"""Shaped splines against CVXPY on a dense grid, in SciPy's B-splines."""

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.interpolate import BSpline
from scipy.optimize import isotonic_regression

from sipjax.apps import fit_shape

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 10, 80)
Y, WEIGHTS = np.tanh(2 * (X - 5)) + 0.2 * RNG.normal(size=80), RNG.uniform(0.1, 3, 80)


@pytest.mark.parametrize(
    ("degree", "options", "signs"),
    [
        (3, {"shape": "Increasing", "knots": 6}, {1: 1}),
        (
            4,
            {"shape": ["positive", "CONCAVE"], "knots": [6, 2, 4], "domain": (5, 12)},
            {0: 1, 2: -1},
        ),
        (1, {"shape": "convex", "knots": [1, 2, 5, 8]}, {2: 1}),
        (5, {"shape": "increasing", "domain": (-3, 8)}, {1: 1}),
    ],
)
def test_a_fit_is_the_best_with_its_shape(degree, options, signs):
    fit = fit_shape(X, Y, degree, weights=WEIGHTS, **options)
    spline, t = fit.to_scipy(), np.linspace(*options.get("domain", (X.min(), X.max())), 2001)
    np.testing.assert_allclose(spline(t), fit(t), atol=1e-11)
    assert WEIGHTS @ (spline(X) - Y) ** 2 == pytest.approx(float(fit.error))
    basis, c = BSpline(spline.t, np.eye(spline.c.size), degree), cp.Variable(spline.c.size)
    shapes = []
    for order, sign in signs.items():
        rows = sign * (basis(t, order) if order <= degree else np.diff(basis(t, degree), axis=0))
        assert (rows @ spline.c).min() >= -1e-12
        shapes.append(rows[np.abs(rows).max(axis=1) > 1e-12] @ c >= 0)
    least = cp.Problem(cp.Minimize(WEIGHTS @ (basis(X) @ c - Y) ** 2), shapes).solve(cp.CLARABEL)
    assert fit.error == pytest.approx(least, rel=1e-5)
    assert fit.plot().get_legend()
    pyplot.close("all")


def test_a_step_for_each_point_is_isotonic_regression():
    x, y = np.arange(12.0), RNG.normal(size=12) - np.arange(12) / 4
    fit = fit_shape(x, y, 0, shape="decreasing", knots=x[1:] - 0.5, weights=WEIGHTS[:12])
    expected = isotonic_regression(y, weights=WEIGHTS[:12], increasing=False).x
    np.testing.assert_allclose(fit(x), expected, atol=1e-6)


def test_a_quartic_that_is_positive_on_the_whole_line():
    x, y = [1, 6, 9, 17, 23, 28], [6.1, 7.52324, 5.71, 5.86105, 6.3, 5.2]
    fit = fit_shape(x, y, 4, shape="positive", domain=(-np.inf, np.inf))
    assert fit.error == pytest.approx(2.1342339, abs=1e-7)
    assert fit.to_numpy()(np.linspace(-1e3, 1e3, 200_001)).min() >= 0


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"knots": [2, 2]}, "distinct"),
        ({"knots": [20]}, "lie from"),
        ({"knots": 2.5}, "count"),
        ({"knots": 2, "degree": 0}, "steps"),
        ({"weights": -WEIGHTS}, "negative"),
        ({"weights": [1]}, "one each"),
        ({"domain": (2, 1)}, "lo > hi"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        fit_shape(X, Y, **{"degree": 2, "shape": "convex"} | changes)
