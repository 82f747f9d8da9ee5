"""Intervals with an infinite limit: in solves, proofs, derivatives, unions and plots."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from matplotlib import pyplot

import sipjax as sip
from sipjax import plot
from sipjax._proof.enclosure import UNDEFINED, Enclosure
from sipjax._proof.growth import Growth
from sipjax._proof.interpreter import call
from sipjax._proof.ranges import Range, point
from sipjax._run import running
from sipjax._run.jaxprs import Body

INF = np.inf
RIGHT, LEFT, LINE = sip.Interval(0, INF), sip.Interval(-INF, 2), sip.Interval(-INF, INF)

# A set, a function, and its supremum there.
SUPREMA = {
    "hump": (RIGHT, lambda t: t * jnp.exp(-t), np.exp(-1)),
    "nanoseconds": (RIGHT, lambda t: 1e9 * t * jnp.exp(-1e9 * t), np.exp(-1)),
    "at infinity": (RIGHT, lambda t: t / (1 + t), 1.0),
    "slow limit": (sip.Interval(1, INF), lambda t: 2 - t**-0.25, 2.0),
    "at minus infinity": (LEFT, lambda t: -jnp.arctan(t), np.pi / 2),
    "far bump": (RIGHT, lambda t: jnp.exp(-t) + 2 * jnp.exp(-(((t - 1e4) / 100) ** 2)), 2.0),
    "far spike": (LINE, lambda t: 1 / (1 + (t + 1e4) ** 2), 1.0),
    "far parabola": (RIGHT, lambda t: t * (2e4 - t) / 1e8, 1.0),
    "quartic": (LINE, lambda t: 2 * t**2 - t**4, 1.0),
    "logarithm": (RIGHT, lambda t: 2 * jnp.log1p(t) - t, 2 * np.log(2) - 1),
    "exponential": (LINE, lambda t: t + 3 - jnp.exp(t), 2.0),
    "overflow": (RIGHT, lambda t: (t / 20) ** 20 * jnp.exp(20 - t), 1.0),
    "damped wave": (RIGHT, lambda t: jnp.exp(-t) * jnp.sin(t), np.exp(-np.pi / 4) / np.sqrt(2)),
    "late start": (sip.Interval(1e9, INF), lambda t: 1e9 / t, 1.0),
    "entries": (RIGHT, lambda t: jnp.array([-(t**6), jnp.tanh(t), 0.5 - t]), 1.0),
    "union": (
        sip.Union(sip.Interval(-INF, -3), sip.Interval(0, 1), sip.Interval(2, INF)),
        lambda t: 1 / (1 + (t - 1.8) ** 2),
        1 / 1.04,
    ),
}


def above(index_set, height):
    return sip.Problem(lambda x: x, [sip.ForAll(index_set, lambda x, t: height(t) - x)])


@pytest.mark.parametrize("name", SUPREMA)
def test_the_supremum_is_found_and_proved(name):
    index_set, height, expected = SUPREMA[name]
    problem = above(index_set, height)
    result = sip.solve(problem, 0.0)
    assert result.success
    assert result.lower_bound <= expected + 1e-14  # g itself rounds
    assert expected <= result.fun <= expected + 1e-8 * max(1, expected)
    assert sip.certify(problem, expected + 1e-6).proved
    assert np.max(height(sip.certify(problem, expected - 1e-6).witness)) > expected - 1e-6


UNESTABLISHED = {
    "logarithm": jnp.log1p,
    "root": jnp.sqrt,
    "line": lambda t: t,
    "too slow": lambda t: -1 / jnp.log(2 + t),
    "two waves": lambda t: jnp.sin(t) + jnp.sin(np.sqrt(2) * t),
    "cancellation": lambda t: 1e3 * (jnp.sqrt(t * t + t) - t),
    "undefined": lambda t: jnp.sqrt(1e3 - t),
}


@pytest.mark.parametrize("name", UNESTABLISHED)
def test_a_supremum_that_cannot_be_established_is_no_success(name):
    assert not sip.solve(above(RIGHT, UNESTABLISHED[name]), 0.0).success


def test_a_quartic_that_is_nonnegative_on_the_whole_line():
    u, y = np.array([1.0, 6, 9, 17, 23, 28]), np.array([6.1, 7.52324, 5.71, 5.86105, 6.3, 5.2])
    problem = sip.Problem(
        lambda c: jnp.sum((jnp.polyval(c, u) - y) ** 2),
        [sip.ForAll(LINE, lambda c, t: -jnp.polyval(c, t))],
    )
    result = sip.solve(problem, np.zeros(5), certify=True)
    assert result.success
    assert result.certificate.proved
    assert result.fun == pytest.approx(2.1342339, abs=1e-7)
    # The multipliers are those of g as it was written.
    points, multipliers, _ = result.active[0]
    slope = 2 * (np.polyval(result.x, u) - y) @ np.vander(u, 5)
    np.testing.assert_allclose(multipliers @ np.vander(points, 5), slope, rtol=1e-3)


def test_a_leading_coefficient_that_binds_at_infinity():
    problem = sip.Problem(
        lambda c: jnp.sum((c - np.array([-1.0, 2, 3])) ** 2),
        [sip.ForAll(RIGHT, lambda c, t: -jnp.polyval(c, t))],
    )
    result = sip.solve(problem, np.zeros(3))
    assert result.success
    assert result.x[0] >= 0
    assert result.fun == pytest.approx(1, abs=1e-8)


def test_a_proof_finds_a_needle_past_the_horizon():
    def height(t):
        return t * jnp.exp(-t) + jnp.exp(-(((t - 1e4) / 1e-3) ** 2))

    result = sip.solve(above(RIGHT, height), 0.0, certify=True)
    assert result.certificate.proved
    assert result.fun == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize(
    ("height", "level"),
    [
        (jnp.log1p, 1e3),
        (lambda t: 1e-80 * t**2 - t, 1.0),
        (lambda t: t**3 * jnp.exp(-1e-70 * t) - t**2, 1e200),
        (lambda t: t**1.0000001 - 2 * t, 1.0),
        (lambda t: jnp.log(1 + jnp.sin(t)), 1.0),
        (lambda t: jnp.where(t > 1e200, 2.0, 0.0), 1.0),
    ],
)
def test_no_proof_overlooks_what_happens_far_out(height, level):
    assert not sip.certify(above(RIGHT, height), level, max_boxes=20_000).proved


def test_a_tail_that_cannot_be_bounded_is_named():
    certificate = sip.certify(above(RIGHT, lambda t: jnp.sqrt(t * t + 1) - t), 2.0)
    assert "could not be bounded as t goes to inf" in certificate.message


def test_derivatives_at_a_peak_at_an_end_and_at_infinity():
    def optimum(p):
        def g(x, t):
            return jnp.array([t * jnp.exp(-p[0] * t), -t * t, p[2] * t / (1 + t)]) - x

        problem = sip.Problem(jnp.sum, [sip.ForAll(sip.Interval(p[1], INF), g)])
        return sip.solve(problem, np.zeros(3)).x

    expected = np.diag([-np.exp(-1) / 0.25, -0.6, 1])
    np.testing.assert_allclose(jax.jacrev(optimum)(np.array([0.5, 0.3, 2])), expected, atol=1e-7)


def test_a_plot_shows_the_active_point_and_what_lies_beyond():
    problem = above(*SUPREMA["far parabola"][:2])
    curve, _, marks = plot.constraint(problem, sip.solve(problem, 0.0)).lines
    t, values = curve.get_data()
    pyplot.close("all")
    assert marks.get_xdata() == pytest.approx([1e4], rel=1e-4)
    assert t[0] == 0 < 2e4 < t[-1] < INF
    np.testing.assert_allclose(values, -((t / 1e4 - 1) ** 2), atol=1e-7)


@pytest.mark.parametrize("limits", [(INF, INF), (0, -INF), (np.nan, INF)])
def test_limits_that_leave_no_finite_point_are_refused(limits):
    with pytest.raises(ValueError, match="Give a finite value"):
        sip.Interval(*limits)


def test_a_subnormal_limit_is_honoured_or_named():
    result = sip.solve(above(sip.Interval(5e-324, 1), lambda t: -jnp.log(t)), 0.0, compile=False)
    assert result.fun == pytest.approx(-np.log(5e-324), rel=1e-8)
    failed = sip.solve(above(sip.Interval(5e-324, 1), lambda t: jnp.log(t / 4 - t)), 0.0)
    assert "subnormal" in failed.message


UNARY = ["log", "sqrt", "sin", "tanh", "log1p", "asinh", "atan", "fabs"]


def random_function(rng, depth):
    """Of t, and of `jnp` or `mpmath` for its operations."""
    if depth == 0:
        a, b = rng.normal(size=2).round(2).tolist()
        return lambda t, _: a * t + b
    f, g = (random_function(rng, rng.integers(depth)) for _ in range(2))
    a = rng.normal() / 100
    name, power = str(rng.choice(UNARY)), float(rng.choice([-2, -0.3, 0.5, 1.7, 3]))
    choices = [
        lambda t, m: f(t, m) + g(t, m),
        lambda t, m: m.exp(a * m.sqrt(m.fabs(f(t, m)))),
        lambda t, m: f(t, m) * g(t, m),
        lambda t, m: f(t, m) / g(t, m),
        lambda t, m: f(t, m) ** power,
        lambda t, m: getattr(m, name)(f(t, m)),
        lambda t, m: getattr(m, name)(f(t, m)) * g(t, m),
        lambda t, m: f(t, m) * m.exp(a * t),
        lambda t, m: (jnp.maximum if m is jnp else max)(f(t, m), g(t, m)),
    ]
    return choices[rng.integers(len(choices))]


def test_the_enclosure_of_a_tail_holds_the_exact_values():
    rng, starts, checked = np.random.default_rng(0), np.array([[0.5, 8.0, 1024.0]]), 0
    for _ in range(150):
        function = random_function(rng, 3)
        body = Body.of(jax.make_jaxpr(lambda t, f=function: f(t, jnp))(1.0))
        t = Enclosure(Range(starts, INF * starts), Growth.of(point(starts), 1.0))
        with running(False):
            value = call(body, [t])[0].tight()
        lo, hi, is_known = np.broadcast_arrays(
            *value.range, value.is_finite & ~value.has(UNDEFINED)
        )
        for k, u in itertools.product(np.flatnonzero(is_known), [1, 1.3, 7, 100]):
            with mpmath.workdps(50):
                exact = function(mpmath.mpf(starts[0, k]) * u, mpmath)
            assert lo[0, k] <= exact <= hi[0, k]
            checked += 1
    assert checked > 800
