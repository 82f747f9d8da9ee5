"""Closed forms where g is affine in t, and climbs on sets of many coordinates where it is not."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hills import Hills
from scipy import optimize

import sipjax as sip
from sipjax._model.flat import flatten
from sipjax._model.status import Reason
from sipjax._oracle import Peaks, merging, plan_grid, region, search
from sipjax._oracle.confirm import confirm
from sipjax._oracle.curvature import summits
from sipjax._run import running

RNG = np.random.default_rng(0)
A, B, X = RNG.normal(size=(3, 5)), RNG.normal(size=3), RNG.normal(size=5)
BOX = sip.Box(-np.arange(1.0, 6.0), 0.5)
CORNERS = np.array(list(itertools.product(*zip(BOX.lo, BOX.hi, strict=True))))

# Each function, and the number of affine terms that it is the maximum of.
SHAPES = {
    "affine": (lambda x, t: (t * jnp.exp(x)) @ x + jnp.cumsum(t)[2] / 3, 1),
    "array": (lambda x, t: A @ (t * x) - B, 1),
    "loop": (lambda x, t: jnp.polyval(t, x[0]), 1),
    "abs": (lambda x, t: 2 * jnp.abs(t @ x - 1) - x[0], 2),
    "max": (lambda x, t: jnp.max(A @ t + B) / 3 + t @ x, 3),
    "largest abs": (lambda x, t: jnp.linalg.norm(A @ t + B, np.inf), 7),
    "minus min": (lambda x, t: x[0] - jnp.minimum(A @ t, t @ x), 2),
    "negative factor": (lambda x, t: -2.0 * jnp.min(A @ t), 3),
    "two maxima": (lambda x, t: jax.nn.relu(t @ x) + jnp.abs(A[0] @ t), 4),
    "mixed entries": (lambda x, t: jnp.array([jnp.abs(t[0]), t @ x, jnp.max(t[:3])]), 3),
    "concave": (lambda x, t: -2.0 * jnp.abs(t @ x), None),
    "unknown sign": (lambda x, t: x[0] * jnp.abs(t @ x), None),
    "difference": (lambda x, t: jnp.abs(t[0]) - jnp.abs(t[1]), None),
    "clipped": (lambda x, t: jnp.clip(t @ x, 0, 1), None),
    "product": (lambda x, t: t[0] * t[1], None),
    "switch": (lambda x, t: jnp.where(t[0] > 0, t[1], t[2]), None),
}


def problem_of(index_set, g):
    return sip.Problem(lambda x: x[0], [sip.ForAll(index_set, g)])


def peaks_of(index_set, g, x):
    (family,) = flatten(problem_of(index_set, g), x, ())[0].families
    grid = plan_grid(family, x.size)
    with running(False):
        return family, grid, search(family, x, grid)


@pytest.mark.parametrize("name", SHAPES)
def test_a_maximum_of_affine_terms_is_at_a_corner_and_is_proved(name):
    g, terms = SHAPES[name]
    found = flatten(problem_of(BOX, g), X, ())[0].families[0].program.terms
    assert (found is None) == (terms is None)
    if terms is not None:
        assert found <= terms
        for index_set, corners in (BOX, CORNERS), (sip.Simplex(5), np.eye(5)):
            top = float(np.max(sip._run.evaluate(jax.vmap(g, (None, 0)), X, corners)))
            assert peaks_of(index_set, g, X)[2].values.max() == pytest.approx(top, abs=1e-12)
            for level in top - 1e-9, top + 1e-9:
                lowered = problem_of(index_set, lambda x, t, level=level: g(x, t) - level)
                certificate = sip.certify(lowered, X, max_boxes=1)
                assert certificate.proved == (level > top) == (certificate.witness is None)


def test_the_sign_of_a_factor_is_not_taken_from_an_earlier_call():
    for factor in 2.0, -2.0:
        peaks = peaks_of(sip.Ball([0, 0], 1), lambda x, t, f=factor: f * jnp.abs(t[0] - 0.3), X)[2]
        assert peaks.values.max() == pytest.approx(max(1.3 * factor, 0), abs=1e-11)


def test_the_curvature_on_a_ball_is_that_of_the_norm():
    def g(x, t):
        return t @ (A @ x + B)

    family, grid, peaks = peaks_of(sip.Ball(B, 0.7), g, X)
    with running(False):
        (factors,) = summits(family, grid, X, peaks).bends.factors
    a = A @ X + B
    expected = 0.7 / np.linalg.norm(a) * A.T @ (np.eye(3) - np.outer(a, a) / (a @ a)) @ A
    np.testing.assert_allclose(factors.T @ factors, expected, atol=1e-12)


def test_a_thousand_coordinates_are_proved_and_more_are_refused():
    center, x = np.random.default_rng(1).normal(size=(2, 1000)) / 30
    tops = {
        sip.Ball: center @ x + 0.5 * np.linalg.norm(x),
        sip.Box: center @ x + 0.5 * np.abs(x).sum(),
        sip.Simplex: x.max(),
    }
    for index_set in sip.Ball(center, 0.5), sip.Box(center - 0.5, center + 0.5), sip.Simplex(1000):
        problem = sip.Problem(lambda x, b: x[0], [sip.ForAll(index_set, lambda x, t, b: t @ x - b)])
        top = tops[type(index_set)]
        assert sip.certify(problem, x, args=(top + 1e-11,)).proved
        assert sip.certify(problem, x, args=(top - 1e-9,)).witness @ x > top - 1e-9
    with pytest.raises(ValueError, match="1,000"):
        sip.Ball(np.zeros(1001), 1)
    with pytest.raises(ValueError, match=r"101 coordinates.*affine in t"):
        sip.solve(problem_of(sip.Ball(np.zeros(101), 1), lambda x, t: t @ t - x[0]), np.zeros(1))


def test_a_smooth_concave_function_on_a_ball_needs_few_climbs_and_no_ellipsoid(monkeypatch):
    weights, slope = np.linspace(1, 30, 30), np.random.default_rng(2).normal(size=30) * 5
    calls, climb = [], region.climb_regions
    monkeypatch.setattr(region, "climb_kinks", None)
    monkeypatch.setattr(merging, "climb_regions", lambda *a: calls.append(1) or climb(*a))
    peaks = peaks_of(sip.Ball(np.zeros(30), 1), lambda x, t: t @ x - weights @ t**2, slope)[2]
    dual = optimize.minimize_scalar(
        lambda m: m + np.sum(slope**2 / (weights + m)) / 4, bounds=(0, 99), options={"xatol": 1e-9}
    )
    assert peaks.values[peaks.values > -np.inf] == pytest.approx([dual.fun], abs=1e-11)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("height", "top", "short"),
    [
        (lambda t: -jnp.sum((t - 0.3) ** 2), [0.3] * 4, [0.3, 0.3, 0.301, 0.3]),
        (lambda t: t[0] ** 2 - t[1:] @ t[1:] - 1, [1, 0, 0, 0], [0] * 4),
        (lambda t: -9 * jnp.abs(t[0] - t[1]) - (t[0] - 0.3) ** 2, [0.3] * 4, [0.29] * 4),
    ],
    ids=["flank", "saddle", "ridge"],
)
def test_an_active_point_that_is_no_local_maximum_is_disputed(height, top, short):
    problem = problem_of(sip.Box(-np.ones(4), 1), lambda x, t: height(t) - x[0])
    (family,) = flatten(problem, np.zeros(1), ())[0].families
    for point, reason in (top, Reason.RUNNING), (short, Reason.UNSETTLED_PEAK):
        points, zero = np.array([point], float), np.zeros(1, np.int32)
        x = np.array([height(points[0])])
        with running(False):
            verdict = confirm(family, x, Peaks(zero, zero, points, np.zeros(1)), np.zeros(()))
        assert verdict.reason == reason


SHEKEL = Hills(
    np.array([[4.0, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7]]),
    np.array([0.1, 0.2, 0.2, 0.4, 0.4]),
)


@pytest.mark.parametrize("seed", range(5))
def test_no_peak_is_left_half_climbed(seed):
    start = np.random.default_rng(seed).normal(size=5) if seed else np.full(5, 0.5)
    result, _ = SHEKEL.solve(start)
    assert result.success
    assert result.fun == pytest.approx(9.2902773665, rel=1e-8)
    assert SHEKEL.maximum(result.x) <= 0


@pytest.mark.parametrize("dimension", [4, 6])
def test_no_success_is_violated_uphill_of_a_peak_that_was_seen(dimension):
    rng = np.random.default_rng(dimension)
    hills = Hills.draw(rng, dimension, is_ball=dimension == 6)
    result, seen = hills.solve(rng.normal(size=dimension + 1))
    assert result.success
    assert hills.highest(result.x, seen) <= 1e-10


def test_the_rounding_of_terms_that_cancel_is_no_unsettled_peak():
    def level(x, t):
        return x[0] * jnp.exp(t.sum()) - x[1] * jnp.exp(t).prod()

    problem = sip.Problem(jnp.sum, [sip.ForAll(sip.Box([0, 0], [1, 1]), level)])
    flat, x = flatten(problem, np.full(2, 1e3), ())
    zero = np.zeros(1, np.int32)
    with running(False):
        verdict = confirm(
            flat.families[0], x, Peaks(zero, zero, np.eye(1, 2) / 2, np.zeros(1)), 0.0
        )
    assert verdict.reason == Reason.RUNNING
