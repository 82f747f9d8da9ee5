"""Derivatives through `solve` match closed forms and central differences to 1e-5."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from traced import traced

import sipjax as sip
from sipjax import Equality, ForAll, Inequality, Interval, Problem

ODD = np.arange(1, 8, 2)
DA_DRHO = [-0.009885640635, 0.02383698351, -0.02416083739, 0.01095361843]
BANK = Problem(
    lambda a, rho: -1 - 2 * a @ rho**ODD,
    [ForAll(Interval(0, 0.5), lambda a, w, rho: -1 - 2 * a @ jnp.cos(2 * np.pi * ODD * w))],
)


def bank(rho):
    return sip.solve(BANK, np.zeros(4), args=(rho,))


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_filter_moves_with_its_process(mode):
    np.testing.assert_allclose(mode(lambda rho: bank(rho).x)(0.95), DA_DRHO, rtol=1e-5)


def test_the_hessian_of_the_optimal_value():
    a = np.array([0.61210418041, -0.14940464940, 0.04585929155, -0.00857729541])
    expected = -2 * (
        DA_DRHO @ (ODD * 0.95 ** (ODD - 1)) + a @ (ODD * (ODD - 1) * 0.95 ** (ODD - 2.0))
    )
    assert_close(jax.hessian(lambda rho: bank(rho).fun)(0.95), expected)


def tangent_to_parabola(p):
    """Interior point: the line of least height at p[0] above -p[1] t^2 is the tangent there."""
    above = ForAll(Interval(-1, 1), lambda x, t: -p[1] * t**2 - x[0] - x[1] * t)
    answer = jnp.array([p[1] * p[0] ** 2, -2 * p[1] * p[0]])
    return Problem(lambda x: x[0] + p[0] * x[1], [above]), answer


def chord_between_moving_ends(p):
    """Boundary points: above a convex function, the best line joins its two ends."""
    above = ForAll(Interval(p[0], p[1]), lambda x, t: jnp.exp(t) - x[0] - x[1] * t)
    slope = (jnp.exp(p[1]) - jnp.exp(p[0])) / (p[1] - p[0])
    return Problem(lambda x: x[0] + x[1], [above]), jnp.array([jnp.exp(p[0]) - slope * p[0], slope])


def moving_kink(p):
    """A kink in t whose place is a parameter, and `abs` in x."""

    def above(x, t):
        return jnp.minimum(2 * (t - p[0]), p[0] ** 2 - t**2) + p[1] * jnp.sin(t / 9) - x[0]

    problem = Problem(lambda x: x[0] + jnp.abs(x[1] - p[1] ** 2), [ForAll(Interval(0, 1), above)])
    return problem, jnp.array([p[1] * jnp.sin(p[0] / 9), p[1] ** 2])


def ball_surface(p):
    """The nearest point to c with t @ x <= 1 on a ball of radius p[1]."""
    c = jnp.array([3.0, p[0]])
    robust = ForAll(sip.Ball([0, 0], p[1]), lambda x, t: t @ x - 1)
    return Problem(lambda x: jnp.sum((x - c) ** 2), [robust]), c / jnp.linalg.norm(c) / p[1]


def box_face(p):
    """A two-dimensional set: the peak slides along an edge that moves."""

    def above(x, t):
        return t[0] * (1 + t[1]) - t[1] ** 2 - x[0] - x[1] * t[1]

    problem = Problem(
        lambda x: x[0] + p[0] * x[1], [ForAll(sip.Box([0, 0], jnp.array([p[1], 1])), above)]
    )
    return problem, jnp.array([p[1] + p[0] ** 2, p[1] - 2 * p[0]])


def moving_ridge(p):
    """A peak that slides along a kink is located to sqrt(tol) only, so this needs a small tol."""

    def above(x, t):
        return -3 * jnp.abs(t[0] - p[1] * t[1]) - t[0] ** 2 - x[0] - x[1] * t[1]

    problem = Problem(lambda x: x[0] + p[0] * x[1], [ForAll(sip.Box([0, 0], [1, 1]), above)])
    return problem, p[1] ** 2 * jnp.array([p[0] ** 2, -2 * p[0]])


def finite_data(p):
    """Bounds, a fixed variable, equality data, `max` in x and the points of a finite set."""
    problem = Problem(
        lambda x: jnp.sum(x**2),
        [
            Equality(lambda x: jnp.array([1, 2]) * (x[0] + p[0] * x[1] - 1)),
            Inequality(lambda x: p[1] + jnp.maximum(-x[2], -2 * x[3])),
            ForAll(sip.Points(jnp.array([p[0], p[0] * p[1]])), lambda x, t: t - x[4]),
        ],
        bounds=(
            jnp.array([-9, -9, -9, -9, -9, p[0] ** 2, -p[1]]),
            jnp.full(7, 9.0).at[6].set(-p[1]),
        ),
    )
    on_plane = jnp.array([1, p[0]]) / (1 + p[0] ** 2)
    return problem, jnp.append(on_plane, jnp.array([p[1], p[1] / 2, p[0] * p[1], p[0] ** 2, -p[1]]))


def powers_from_zero(p):
    """An end at which JAX gives `vander` a slope of NaN, and `t ** 1.5` an infinite curvature."""

    def above(x, t):
        return p[0] * t**1.5 + 1 - x @ jnp.vander(t[None], 2, increasing=True)[0]

    problem = Problem(lambda x: x[0] + x[1] / 9, [ForAll(Interval(0, p[1]), above)])
    return problem, jnp.array([1, p[0] * jnp.sqrt(p[1])])


def chebyshev_ends(p):
    """`arccos` has an infinite slope at both ends."""

    def above(x, t):
        return p[1] * jnp.exp(p[0] * t) - x @ jnp.cos(np.arange(2) * jnp.arccos(2 * t - 1))

    answer = p[1] * (jnp.exp(p[0]) + jnp.array([1, -1])) / 2
    return Problem(lambda x: x[0], [ForAll(Interval(0, 1), above)]), answer


def powers_on_a_face(p):
    """The peak slides along a face across which g has a slope of NaN."""

    def above(x, t):
        return -jnp.vander(t, 3)[0, 1] - p[1] * t[1] ** 2 - x[0] - x[1] * t[1]

    problem = Problem(lambda x: x[0] + p[0] * x[1], [ForAll(sip.Box([0, 0], [1, 1]), above)])
    return problem, jnp.array([p[1] * p[0] ** 2, -2 * p[1] * p[0]])


CLOSED_FORMS = [
    tangent_to_parabola,
    chord_between_moving_ends,
    moving_kink,
    ball_surface,
    box_face,
    moving_ridge,
    finite_data,
    powers_from_zero,
    chebyshev_ends,
    powers_on_a_face,
]


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_each_kind_of_active_point(case):
    def computed(p):
        problem, answer = case(p)
        result = sip.solve(
            problem, np.zeros(answer.size), tol=1e-13 if case is moving_ridge else None
        )
        return jnp.append(result.x, result.fun)

    def exact(p):
        problem, answer = case(p)
        return jnp.append(answer, problem.objective(answer))

    p = jnp.array([0.37, 1.6])
    assert_close(jax.jacrev(computed)(p), jax.jit(jax.jacfwd(exact))(p))


def test_a_nonlinear_minimax_against_central_differences():
    def error(x, t, p):
        return jnp.abs(jnp.exp(p * t) - jnp.polyval(x[:2], t)) + p * (t * x[0]) ** 2 - x[2]

    problem = Problem(lambda x, p: x[2] + jnp.exp(x[1]) / 9, [ForAll(Interval(0, 1), error)])

    def with_slope(p):
        return jax.jvp(
            lambda p: sip.solve(problem, np.zeros(3), args=(p,), tol=1e-13).x, (p,), (1.0,)
        )

    assert_close(with_slope(1.3)[1], (with_slope(1.301)[0] - with_slope(1.299)[0]) / 0.002)


def capped(p):
    """x[0] = p[0] if the cap p[1] allows it, and x[1] is free to be anything."""
    floor = ForAll(Interval(0, 1), lambda x, t: p[0] * t - x[0])
    return sip.solve(Problem(lambda x: x[0] ** 2, [floor], bounds=(None, p[1])), np.zeros(2))


def test_failures_give_nan_and_degenerate_solutions_stay_finite():
    p = jnp.array([[2.0, 9.0], [2.0, 1.0], [np.nan, 9.0]])
    dx, dfun = traced(jax.vmap(jax.jacrev(lambda p: ((r := capped(p)).x, r.fun))))(p)
    assert_close(dx[0], [[1, 0], [0, 0]])
    assert_close(dfun[0], [4, 0])
    assert np.isnan(dx[1:]).all()
    assert np.isnan(dfun[1:]).all()


def test_grad_of_vmap_of_jit():
    p = jnp.array([[2.0, 9.0], [3.0, 9.0]])
    slopes = traced(jax.grad(lambda p: jax.vmap(jax.jit(capped))(p).fun.sum()))(p)
    assert_close(slopes, [[4, 0], [6, 0]])


def test_a_certified_solve_has_the_same_derivative():
    def optimum(rho):
        return sip.solve(BANK, np.zeros(4), args=(rho,), certify=True).fun

    assert_close(jax.grad(optimum)(0.95), -2 * bank(0.95).x @ (ODD * 0.95 ** (ODD - 1)))


def test_optax_finds_the_best_breakpoint():
    """Two best lines for t^2 err by (length)^2 / 8 each, so the sum is least at the middle."""

    def error(lo, hi):
        gap = ForAll(Interval(lo, hi), lambda x, t: jnp.abs(t**2 - x[0] - x[1] * t) - x[2])
        return sip.solve(Problem(lambda x: x[2], [gap]), np.zeros(3)).fun

    slope = jax.grad(lambda b: error(0.0, b) + error(b, 1.0))
    optimizer, breakpoint_ = optax.sgd(1.0), jnp.array(0.2)
    state = optimizer.init(breakpoint_)
    for _ in range(30):
        update, state = optimizer.update(slope(breakpoint_), state)
        breakpoint_ = optax.apply_updates(breakpoint_, update)
    assert breakpoint_ == pytest.approx(0.5, abs=1e-6)


def test_a_curved_kink_against_central_differences():
    def higher(x, p):
        return jnp.maximum((x[0] - p) ** 2 + x[1] ** 2, 2 * (x[0] + 1) ** 2 + (x[1] - 1) ** 2)

    def minimizer(p):
        return sip.solve(Problem(higher, []), np.zeros(2), args=(p,), tol=1e-13).x

    differences = (minimizer(2.01) - minimizer(1.99)) / 0.02
    np.testing.assert_allclose(jax.jacfwd(minimizer)(2.0), differences, atol=2e-5)


def soft_maximum(x, t, costs):
    return jnp.sum(jax.scipy.special.entr(t)) + t @ (x[:-1] + costs) - x[-1]


@pytest.mark.parametrize("last", [-14.0, -22.0, -25.0, -40.0])
def test_an_entropy_whose_peak_is_on_or_beside_a_facet(last):
    """Its slope there is infinite and points inward. The maximum over t is a logsumexp."""
    worst = ForAll(sip.Simplex(3), soft_maximum)
    problem = Problem(lambda x, costs: x[-1] + x[:-1] @ x[:-1], [worst])

    def computed(costs):
        return (sip.solve(problem, np.zeros(4), args=(costs,), tol=1e-10).x,) * 2

    def exact(costs):
        x = jax.lax.fori_loop(0, 60, lambda _, x: -jax.nn.softmax(x + costs) / 2, jnp.zeros(3))
        return (jnp.append(x, jax.nn.logsumexp(x + costs)),) * 2

    costs = jnp.array([0.0, -1.0, last])
    found, expected = (jax.jacrev(each, has_aux=True)(costs) for each in (computed, exact))
    assert_close(found[0], expected[0])
    assert_close(found[1], expected[1])


@pytest.mark.parametrize("last", [-25.0, -13.0, 9.8, 20.0])
def test_a_peak_beside_a_face_of_a_box_still_moves_along_the_other_axes(last):
    """The maximum over each coordinate is a softplus."""

    def above(x, t, costs):
        return soft_maximum(x, t, costs) + jnp.sum(jax.scipy.special.entr(1 - t))

    worst = ForAll(sip.Box([0, 0], 1), above)
    problem = Problem(lambda x, costs: x[-1] + x[:-1] @ x[:-1], [worst])

    def exact(costs):
        x = jax.lax.fori_loop(0, 60, lambda _, x: -jax.nn.sigmoid(x + costs) / 2, jnp.zeros(2))
        return jnp.append(x, jnp.sum(jax.nn.softplus(x + costs)))

    costs = jnp.array([0.3, last])
    found = jax.jacrev(lambda c: sip.solve(problem, np.zeros(3), args=(c,), tol=1e-10).x)(costs)
    assert_close(found, jax.jacrev(exact)(costs))
