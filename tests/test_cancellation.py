"""Constraints whose terms cancel inside g, against the same problems with the zero divided out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import special

import sipjax as sip
from sipjax._methods.exchange.cancellation import Usual, with_cancellation
from sipjax._methods.exchange.cuts import start_cuts
from sipjax._methods.exchange.plan import Plan
from sipjax._model.flat import flatten
from sipjax._oracle import Peaks
from sipjax._oracle.rounding import plane_errors
from sipjax._run import running

SIZE, LINE, SQUARE = 6, sip.Interval(-1, 1), sip.Box([-1, -1], [1, 1])
ORDERS, ZEROS, EPS = np.arange(SIZE), np.zeros(SIZE), np.finfo(float).eps


def p(x, t):
    terms = [1 + 0 * t, t]
    while len(terms) < SIZE:
        terms.append(2 * t * terms[-1] - terms[-2])
    return x @ jnp.stack(terms)


slope = jax.grad(p, 1)
bend = jax.grad(slope, 1)


def quotient(x, t, root, power=1):
    """Of p by (t - root) ** power, without the remainder."""
    rows = [chebyshev.chebdiv(e, chebyshev.chebfromroots([root] * power))[0] for e in np.eye(SIZE)]
    return p(x @ np.array([np.pad(row, (0, SIZE - len(row))) for row in rows]), t)


def nearest(seed, constraints, shift=0.0, **options):
    target = np.random.default_rng([SIZE, seed]).normal(size=SIZE) + shift * np.cos(ORDERS)
    problem = sip.Problem(lambda x: jnp.sum((x - target) ** 2), constraints)
    return sip.solve(problem, ZEROS, **options)


def least(seed, constraints):
    result = nearest(seed, constraints, tol=1e-11)
    assert result.success
    return float(result.fun)


def on(region, g):
    return [sip.ForAll(region, g)]


RATES, SERIES = np.linspace(-1.2, 2.1, SIZE), 1 / special.factorial(np.arange(29, 1, -1))
LEVEL = [sip.Equality(lambda x: slope(x, 0.3))]
SINES = np.array([chebyshev.chebder(e) / k for k, e in enumerate(np.eye(SIZE + 1)[1:], 1)])


def stable(x, t):
    """(|1 + z + z^2 q|^2 - 1) / t^2 at z = it."""
    q = jnp.polyval(x, 1j * t)
    return 1 + t**2 * (q.real**2 + q.imag**2) - 2 * q.real - 2 * t * q.imag


def rising(points):
    return sip.Inequality(lambda x: -jnp.diff(jax.vmap(p, (None, 0))(x, np.array(points))))


ON_A_LINE = {
    "a cone at an end": (
        on(LINE, lambda x, t: abs(p(x, t) - p(x, -1.0)) - (t + 1) / 2),
        on(LINE, lambda x, t: abs(quotient(x, t, -1)) - 0.5),
    ),
    "a cone inside": (
        on(LINE, lambda x, t: abs(p(x, t) - p(x, 0.3)) - abs(t - 0.3) / 2),
        on(LINE, lambda x, t: abs(quotient(x, t, 0.3)) - 0.5),
    ),
    "a squared cone": (
        on(LINE, lambda x, t: (p(x, t) - p(x, -1.0)) ** 2 - (t + 1) ** 2 / 4),
        on(LINE, lambda x, t: abs(quotient(x, t, -1)) - 0.5),
    ),
    "a top at a given place": (
        on(LINE, lambda x, t: p(x, t) - p(x, 0.3)),
        on(LINE, lambda x, t: quotient(x, t, 0.3, 2)) + LEVEL,
    ),
    "below a tangent": (
        on(LINE, lambda x, t: p(x, t) - p(x, 1.0) - slope(x, 1.0) * (t - 1) + (t - 1) ** 2 / 10),
        on(LINE, lambda x, t: quotient(x, t, 1, 2) + 0.1),
    ),
    "exponentials less their tangents": (
        on(sip.Interval(0, 1), lambda x, t: x @ (jnp.exp(RATES * t) - 1 - RATES * t) + t**2),
        on(sip.Interval(0, 1), lambda x, t: x @ (RATES**2 * jnp.polyval(SERIES, RATES * t)) + 1),
    ),
    "a sine series": (
        on(sip.Interval(0, 1), lambda x, t: -x @ jnp.sin(np.pi * (ORDERS + 1) * t)),
        on(LINE, lambda x, t: -p(x @ SINES, t)),
    ),
    "a weight that changes sign": (
        on(LINE, lambda x, t: (t - 0.3) * p(x, t)),
        [*on(LINE, lambda x, t: quotient(x, t, 0.3)), sip.Equality(lambda x: p(x, 0.3))],
    ),
    "bands, of which one is narrow": (
        on(
            sip.Union(sip.Interval(-1, -0.999), sip.Interval(-0.999, 1)),
            lambda x, t: abs(p(x, t) - p(x, -1.0)) - (t + 1) / 2,
        ),
        on(LINE, lambda x, t: abs(quotient(x, t, -1)) - 0.5),
    ),
    "terms that are lifted": (
        on(LINE, lambda x, t: p(x, t) - p(x, -1.0) + (t + 1) * (abs(x).sum() / 10 - 0.5)),
        on(LINE, lambda x, t: quotient(x, t, -1) + abs(x).sum() / 10 - 0.5),
    ),
    "an identity": (
        on(LINE, lambda x, t: p(x, t) - x @ jnp.cos(ORDERS * jnp.arccos(t))) + on(LINE, p),
        on(LINE, p),
    ),
    "points that differ by rounding": (
        [rising([-1, -0.4, 0.3, 0.1 + 0.2, 0.7, 1])],
        [rising([-1, -0.4, 0.3, 0.7, 1])],
    ),
    "a stability polynomial": (
        on(sip.Interval(0, 1), lambda x, t: abs(1 + 1j * t - t**2 * jnp.polyval(x, 1j * t)) - 1),
        on(sip.Interval(0, 1), stable),
    ),
}

IN_PAIRS = {
    "Lipschitz": (
        lambda x, t: abs(p(x, t[0]) - p(x, t[1])) - abs(t[0] - t[1]),
        lambda x, t: abs(slope(x, t)) - 1,
    ),
    "monotone": (
        lambda x, t: (p(x, t[0]) - p(x, t[1])) * (t[1] - t[0]),
        lambda x, t: -slope(x, t),
    ),
    "midpoints": (
        lambda x, t: 2 * p(x, t.mean()) - p(x, t[0]) - p(x, t[1]),
        lambda x, t: -bend(x, t),
    ),
}


@pytest.mark.parametrize("name", ON_A_LINE)
@pytest.mark.parametrize("seed", range(3))
def test_on_a_line_the_optimum_is_reached(name, seed):
    written, divided = ON_A_LINE[name]
    result, value = nearest(seed, written), least(seed, divided)
    assert result.success and result.lower_bound <= value + 1e-11
    assert result.fun == pytest.approx(value, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("name, seed", [("Lipschitz", 1), ("monotone", 2), ("midpoints", 0)])
def test_pairs_that_meet_on_the_diagonal(name, seed):
    pairs, single = IN_PAIRS[name]
    result, value = nearest(seed, on(SQUARE, pairs), tol=1e-6), least(seed, on(LINE, single))
    assert result.success and result.lower_bound <= value
    assert result.fun == pytest.approx(value, rel=1e-6)


def test_a_ridge_along_the_diagonal_may_stall_but_at_the_optimum():
    pairs, single = IN_PAIRS["monotone"]
    result, value = nearest(0, on(SQUARE, pairs), tol=1e-6), least(0, on(LINE, single))
    assert result.lower_bound <= value and result.fun == pytest.approx(value, rel=1e-6)


def test_rounding_that_costs_more_than_tol_is_no_success():
    pairs, single = IN_PAIRS["midpoints"]
    result, value = nearest(5, on(SQUARE, pairs)), least(5, on(LINE, single))
    assert result.status == sip.Status.STALLED and "Rounding error" in result.message
    assert result.lower_bound <= value and result.fun == pytest.approx(value, rel=1e-5)


def test_under_jit_no_claim_is_false():
    written, divided = ON_A_LINE["a top at a given place"]
    solve = jax.jit(lambda shift, tol: nearest(0, written, shift, tol=tol))
    for shift in np.linspace(0, 2, 5):
        value = float(nearest(0, divided, shift, tol=1e-11).fun)
        tight, loose = solve(shift, 1e-8), solve(shift, 1e-4)
        assert loose.success and abs(loose.fun - value) < 1e-4 * max(1, value)
        assert abs(tight.fun - value) < (1e-8 if tight.success else 1e-6) * max(1, value)
        assert max(tight.lower_bound, loose.lower_bound) <= value + 1e-11


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_cut_of_rounding_error_holds_in_no_units(unit):
    (written,), divided = ON_A_LINE["below a tangent"]
    target = np.random.default_rng([SIZE, 0]).normal(size=SIZE)
    below = on(LINE, lambda x, t: written.g(x / unit, t))
    result = sip.solve(sip.Problem(lambda x: jnp.sum((x / unit - target) ** 2), below), ZEROS)
    assert result.success and result.fun == pytest.approx(least(0, divided), rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_a_callback_gets_no_disturbed_argument_and_no_derivative_in_t(seed):
    def basis(t):
        assert np.all(abs(t) <= 1)
        return chebyshev.chebvander(t, SIZE - 1).reshape(*np.shape(t), SIZE)

    def g(x, t):
        row = jax.pure_callback(basis, ZEROS, 2 * t - 1, vmap_method="expand_dims")
        return abs(x @ row - p(x, -1.0)) - t

    result = nearest(seed, on(sip.Interval(0, 1), g))
    value = least(seed, ON_A_LINE["a cone at an end"][1])
    assert result.success or "Rounding error" in result.message
    assert result.fun == pytest.approx(value, rel=1e-8 if result.success else 1e-6)


def test_a_loop_in_g_ends_although_its_steps_are_disturbed():
    def cube_root(t):
        def step(u):
            return u - (u**3 - t) / (3 * u**2)

        return jax.lax.while_loop(lambda u: abs(u**3 - t) > 1e-14, step, 1.0 + 0 * t)

    def g(x, t):
        u = 2 * cube_root(t) - 3
        return abs(p(x, u) - p(x, -1.0)) - (u + 1) / 2

    result = nearest(0, on(sip.Interval(1, 8), g))
    assert result.success
    assert result.fun == pytest.approx(least(0, ON_A_LINE["a cone at an end"][1]), rel=1e-8)


def test_the_local_method_measures_each_branch():
    written, divided = ON_A_LINE["a cone inside"]
    result = nearest(0, written, method="local")
    assert result.success and result.fun == pytest.approx(least(0, divided), rel=1e-7)


@pytest.mark.parametrize("seed", range(4, 8))
def test_a_success_that_rests_on_vanishing_rows_is_checked_at_the_pinch(seed):
    written, divided = ON_A_LINE["a squared cone"]
    assert nearest(seed, written).fun == pytest.approx(least(seed, divided), rel=1e-8)


def test_no_bound_rests_on_a_slope_between_two_floats():
    written, divided = ON_A_LINE["a weight that changes sign"]
    assert nearest(23, written, max_steps=120).lower_bound <= least(23, divided) + 1e-11


@pytest.mark.parametrize("seed", range(4))
def test_a_symmetry_that_holds_some_variables_at_zero(seed):
    below = on(LINE, lambda x, t: p(x, t) - 0.3 * jnp.sin(3 * t))
    result = nearest(seed, on(sip.Interval(0, 1), lambda x, t: abs(p(x, t) - p(x, -t))) + below)
    value = least(seed, [sip.Equality(lambda x: x[1::2]), *below])
    assert result.success and result.fun == pytest.approx(value, rel=1e-8)


def test_a_violation_without_a_slope_is_still_infeasible():
    result = nearest(0, on(LINE, lambda x, t: p(x, t) - p(x, 0.3) + 1e-6))
    assert result.status == sip.Status.INFEASIBLE


@pytest.mark.parametrize("name", ["a top at a given place", "a stability polynomial"])
def test_the_derivatives_are_those_of_the_divided_problem(name):
    written, divided = (
        jax.jacfwd(lambda shift, own=own: nearest(1, own, shift).x)(0.0) for own in ON_A_LINE[name]
    )
    assert written == pytest.approx(np.array(divided), abs=1e-4)


@pytest.mark.parametrize("seed", [3, 4])
def test_a_filter_whose_gain_is_largest_at_zero(seed):
    lags = abs(ORDERS[:, None] - ORDERS)

    def gain(x, t):
        return abs(x @ jnp.exp(-1j * ORDERS * t)) - 1

    def divided(x, t):
        """(gain^2 - sum^2) / (1 - cos t)."""
        kernel = (lags * jnp.sinc(lags * t / 2 / np.pi) / jnp.sinc(t / 2 / np.pi)) ** 2
        return -x @ kernel @ x

    unit, band = [sip.Equality(lambda x: x.sum() - 1)], sip.Interval(0, np.pi)
    result = nearest(seed, on(band, gain) + unit)
    held = on(band, lambda x, t: divided(x + (1 - x.sum()) / SIZE, t))
    assert result.success and result.fun == pytest.approx(least(seed, held + unit), rel=1e-8)


@pytest.mark.parametrize("level", [1e-4, 1e-7])
def test_a_small_slope_near_the_tip_of_a_square_is_no_cancellation(level):
    def response(x, t):
        return x @ jnp.exp(-1j * ORDERS * t)

    def squared(x, t):
        return response(x, t).real ** 2 + response(x, t).imag ** 2 - level**2

    band = sip.Interval(2, np.pi)
    result = nearest(0, on(band, squared))
    plain = nearest(0, on(band, lambda x, t: abs(response(x, t)) - level), tol=1e-10)
    assert result.success and result.fun == pytest.approx(float(plain.fun), rel=1e-8)


def measured(g, t):
    flat, x = flatten(sip.Problem(lambda x: x @ x, on(LINE, g)), np.linspace(1, 2, SIZE), ())
    peak = Peaks(np.zeros(1, np.int32), np.zeros(1, np.int32), np.array([t]), np.zeros(1))
    with running(False):
        return np.sum(plane_errors(flat.families[0], x, x, peak))


@pytest.mark.parametrize(
    "g, terms",
    [
        (lambda x, t: x @ (jnp.cos(ORDERS * t) - 1), 9),
        (lambda x, t: (1e6 + x.sum() * t) - 1e6, 1e6),
        (lambda x, t: jnp.polyval(x, t) - x[-1], 2),
        (lambda x, t: x[0] * (jnp.cos(2.0 * t) - jnp.cos(3.0 * t)) + t * x[1], 1),
        (lambda x, t: jnp.polyval(x, t) - jnp.polyval(x, -t), 2),
        (lambda x, t: x @ ((t - 1) ** (jnp.arange(1.0, SIZE + 1) * 2) - 1), 9),
    ],
)
def test_the_measured_error_is_that_of_the_terms(g, terms):
    assert EPS * terms / 2 < measured(g, 1e-9) < 30 * EPS * terms


@pytest.mark.parametrize(
    "weight", [jnp.sin, lambda t: jnp.expm1(t), lambda t: jnp.where(2 * t <= 2e-9, t, 1.0)]
)
def test_a_small_weight_is_no_cancellation(weight):
    assert measured(lambda x, t: weight(t) * (p(x, t) - 1), 1e-9) < 1e-9 * 1e-13


def test_what_is_worked_out_twice_rounds_alike():
    def weight(t):
        return jnp.sqrt(1 - t**2)

    result = nearest(0, on(LINE, lambda x, t: weight(t) * p(x, t) - weight(t) * jnp.sin(3 * t)))
    value = least(0, on(LINE, lambda x, t: p(x, t) - jnp.sin(3 * t)))
    assert result.success and result.fun == pytest.approx(value, rel=1e-8)
    assert measured(lambda x, t: (1 - jnp.cos(t)) * p(x, t) - (1 - jnp.cos(t)), 1e-3) < EPS / 100


def test_an_error_that_only_stretches_a_plane_is_none():
    assert measured(lambda x, t: (jnp.exp(t) - 1) * (p(x, t) - 1), 1e-9) < 1e-9 * 1e-9


def test_a_rough_cut_stays_below_its_function_far_from_its_origin():
    line, x = sip.Interval(1e-6, 1), np.ones(SIZE)
    problem = sip.Problem(lambda x: x[0], on(line, lambda x, t: x @ (jnp.cos(ORDERS * t) - 1)))
    flat = flatten(problem, x, ())[0]
    with running(False):
        plan = Plan.of(flat, sip.Exchange())
        cuts, usual = start_cuts(plan, x), Usual.none(plan, x)
        cut = with_cancellation(plan, cuts, plan.start_spans, x, 1.0, usual)[0][:1]
        for far in 1e4 * np.vstack([np.eye(SIZE), -np.eye(SIZE)]):
            true = far @ (-2 * np.sin(ORDERS * 1e-6 / 2) ** 2)
            assert true - 1e-9 < cut.at(far, x)[0] <= true
