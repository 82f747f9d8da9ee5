"""Derivatives follow a peak's own width, whatever the size of its set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip
from sipjax._derivative.width import find_zoom

# Each has its maximum of 1 at u = 0, and tails by which a grid finds it.
PROFILES = {
    "smooth": lambda u: 1 / (1 + u * u),
    "skew": lambda u: 1 / (1 + u * u * (2 + jnp.tanh(u))),
    "kink": lambda u: 1 / (1 + jnp.maximum(u, -3 * u)),
    "parabola": lambda u: 1 - u * u,
    "wedge": lambda u: 1 - jnp.abs(u),
}


def maximum(index_set, height, **options):
    problem = sip.Problem(lambda x: x, [sip.ForAll(index_set, lambda x, t: height(t) - x)])
    return sip.solve(problem, 0.0, **options).fun


@pytest.mark.parametrize("name", PROFILES)
def test_widths_from_1e_minus_8_to_1e8_against_a_closed_form(name):
    """The maximum is p0 + p1 p2, at the t for which u = p1. Its slope in p2 tests that place."""
    rng = np.random.default_rng(list(PROFILES).index(name))
    for width in 10.0 ** np.array([-8, 8, *rng.uniform(-8, 8, 6)]):
        center = width * rng.uniform(-3, 3)
        lo, hi = center + width * np.array([-1, 1]) * 10 ** rng.uniform(0.7, 6, 2)

        def optimum(p, width=width, center=center, lo=lo, hi=hi):
            def height(t):
                u = (t - center) / width
                return (p[0] + p[2] * jnp.tanh(u)) * PROFILES[name](u - p[1])

            return maximum(sip.Interval(lo, hi), height)

        p = np.array([rng.uniform(0.5, 2), rng.uniform(-1, 1), 0.0])
        np.testing.assert_allclose(jax.grad(optimum)(p), [1, 0, np.tanh(p[1])], atol=2e-6)


@pytest.mark.parametrize("hi", [1e7, np.inf])
def test_a_long_interval(hi):
    def optimum(p):
        return maximum(sip.Interval(0, hi), lambda t: p * jnp.log1p(t) - t)

    assert jax.grad(optimum)(2.0) == pytest.approx(np.log(2), rel=1e-7)


@pytest.mark.parametrize("width", [1e-6, 1e-8])
def test_a_needle(width):
    def optimum(p):
        def needle(t):
            return p * jnp.exp(-(((t - 0.3137) / width) ** 2))

        return maximum(sip.Interval(0, 1), needle, certify=True)

    assert jax.grad(optimum)(2.0) == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("index_set", [sip.Box([0, 0], [1e7, 5]), sip.Ball([1e6, 1], 1e6 + 0.5)])
def test_a_narrow_peak_in_two_dimensions(index_set):
    def optimum(p):
        return maximum(index_set, lambda t: p * jnp.log1p(t[0]) - t[0] - (t[1] - p) ** 2)

    assert jax.grad(optimum)(2.0) == pytest.approx(np.log(2), rel=1e-6)


@pytest.mark.parametrize("off", [0.0, 2e-11])
@pytest.mark.parametrize("error", [0.0, 1e-8, 3e-6])
def test_a_face_is_no_width(off, error):
    """The search leaves a peak a little off its face, and farther off its top."""
    top = np.array([0.0, 0.15, 0.25, 0.6])
    t = top + np.array([off, error, -error, -off])
    zoom = find_zoom(lambda t: -t[0] - jnp.sum((t - top) ** 2), sip.Simplex(4), t, 1.0)
    assert zoom > 1e-3


@pytest.mark.parametrize("region", [sip.Ball([0, 0], 2), sip.Simplex(3)], ids=["ball", "simplex"])
def test_a_kink_where_the_terms_of_g_cancel(region):
    """On the ridge t[0] = p, a parabola in t[1] must not be negative. Only its offset is free."""

    def solve(p):
        def g(x, t):
            parabola = x[0] + x[1] * t[0] + x[2] * t[1] + x[3] * t[1] ** 2
            return -parabola - 3 * jnp.abs(t[0] - p[0])

        given = jnp.stack([0.0, -0.5, -p[1], 1.0])
        constraints = [sip.ForAll(region, g), sip.Equality(lambda x: (x - given)[1:])]
        return sip.solve(sip.Problem(lambda x: x[0], constraints), np.zeros(4)).x[0]

    p = np.array([0.3, 0.4])  # x[0] = p[0] / 2 + p[1]^2 / 4
    np.testing.assert_allclose(jax.grad(solve)(p), [0.5, 0.2], atol=1e-4)
