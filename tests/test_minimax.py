"""`minimax` against published values, linear programs on dense grids, and alternation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from matplotlib import pyplot
from numpy.polynomial.chebyshev import chebvander
from scipy.optimize import linprog

import sipjax as sip
from sipjax.apps import minimax


def grid(lo, hi, count=1500):
    return lo + (hi - lo) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def grid_optimum(rows, values):
    """The least of max |rows @ c - values|, by HiGHS on the scaled residual of least squares."""
    rows = np.linalg.qr(rows)[0] * np.sqrt(len(rows))
    residual = values - rows @ np.linalg.lstsq(rows, values)[0]
    scale, ones = np.abs(residual).max(), np.ones((len(rows), 1))
    matrix, limits = np.block([[rows, -ones], [-rows, -ones]]), np.r_[residual, -residual] / scale
    return scale * linprog(np.eye(matrix.shape[1])[-1], matrix, limits, bounds=(None, None)).fun


def assert_is_best(fit, errors, least):
    assert np.abs(errors).max() <= fit.error * (1 + 1e-7)
    assert fit.error == pytest.approx(least, rel=1e-4)


def test_a_special_function():
    fit, t = minimax(scipy.special.j0, (0, 5), 8), grid(0, 5)
    assert fit.error == pytest.approx(6.391447e-6, abs=5e-13)
    values = scipy.special.j0(t)
    assert_is_best(fit, fit(t) - values, grid_optimum(chebvander(t / 2.5 - 1, 8), values))


def test_scalar_code_with_a_branch_is_called_only_on_its_domain():
    def f(t):
        assert 0 <= t <= 2
        return math.sqrt(t) if t < 1 else 1.0

    fit, t = minimax(f, (0, 2), 4, weight=math.exp, tol=1e-6), np.r_[grid(0, 1), grid(1, 2)]
    values, weights = np.minimum(np.sqrt(t), 1), np.exp(t)
    least = grid_optimum(weights[:, None] * chebvander(t - 1, 4), weights * values)
    assert_is_best(fit, weights * (fit(t) - values), least)


def test_numpy_code_on_a_box():
    fit = minimax(lambda t: np.exp(-np.sum((t - 0.3) ** 2)), sip.Box([0, 0], [1, 1]), 0)
    assert fit.error == pytest.approx((1 - np.exp(-0.98)) / 2, rel=1e-8)


def test_code_that_jax_cannot_trace_refuses_derivatives():
    def errors(a):
        yield lambda: minimax(lambda t: np.exp(a * t), (0, 1), 2)
        yield lambda: minimax(lambda t: a * math.exp(t), (0, 1), 2)
        yield lambda: minimax(np.exp, (0, a), 2)

    for case in range(3):
        with pytest.raises(TypeError, match="not differentiable"):
            jax.grad(lambda a, case=case: list(errors(a))[case]().error)(1.0)


def test_relative_error_with_a_zero_at_an_end():
    fit, t = minimax(np.log, (1, 2), 6, relative=True), np.r_[1 + 1e-14, grid(1, 2, 6000)[1:]]
    rows = ((t - 1) / np.log(t))[:, None] * chebvander(2 * t - 3, 5)
    assert_is_best(fit, fit(t) / np.log(t) - 1, least := grid_optimum(rows, 1 + 0 * t))
    assert fit.error == pytest.approx(least, rel=5e-7)
    assert fit(1.0) == 0
    np.testing.assert_allclose(fit.to_numpy()(t), fit(t), atol=1e-15)


@pytest.mark.parametrize("options", [{"relative": True}, {"weight": lambda t: 1 / jnp.log(t)}])
def test_relative_error_with_a_zero_just_outside(options):
    fit = minimax(jnp.log, (1 + 1e-12, 2), 6, **options)
    assert fit.error == pytest.approx(8.40181e-6, abs=5e-12)


@pytest.mark.parametrize("gap", [1e-10, 1e-9])
def test_a_steep_row_that_binds_only_under_a_wide_margin(gap):
    """The margin is narrowed when it binds and widened when it does not, so the centers cycle."""
    fit = minimax(jnp.log, (1 + gap, 2), 6, relative=True)
    u = np.append(np.geomspace(gap, 1e-3, 300), grid(1e-3, 1))
    rows = np.c_[gap + 0 * u, u[:, None] * chebvander(2 * u - 1, 5)] / np.log1p(u)[:, None]
    assert fit.error == pytest.approx(grid_optimum(rows, 1 + 0 * u), rel=1e-5)


def test_relative_error_with_zeros_that_floats_cannot_hold():
    fit, t = minimax(jnp.sin, (0, 2 * np.pi), 9, relative=True), grid(0, 2 * np.pi)[1:-1]
    rows = (t * (t - np.pi) * (t - 2 * np.pi) / np.sin(t))[:, None] * chebvander(t / np.pi - 1, 6)
    assert_is_best(fit, fit(t) / np.sin(t) - 1, grid_optimum(rows, 1 + 0 * t))


def test_relative_error_in_a_basis():
    powers = np.array([0, 1, 3, 5])
    fit = minimax(jnp.sin, (0, 1), basis=lambda t: t**powers, relative=True)
    t = grid(0, 1)[1:]
    rows = t[:, None] ** powers / np.sin(t)[:, None]
    assert_is_best(fit, rows @ np.array(fit.coefficients) - 1, grid_optimum(rows[:, 1:], 1 + 0 * t))


def test_a_complex_function():
    def powers(t):
        return jnp.exp(1j * t * np.arange(5))

    fit = minimax(lambda t: 1 / (jnp.exp(1j * t) - 2j), (0, 2 * np.pi), basis=powers)
    assert fit.error == pytest.approx(1 / 48, rel=1e-7)
    assert abs(fit(1.0) - 1 / (np.exp(1j) - 2j)) <= fit.error * (1 + 1e-12)


def test_a_basis_that_cancels_warns_with_advice_that_fits():
    with pytest.warns(UserWarning, match="relative=True"):
        minimax(
            jnp.log,
            (1 + 1e-13, 2),
            basis=[jnp.ones_like, jnp.sqrt, jnp.exp, jnp.square],
            weight=lambda t: 1 / jnp.log(t),
        )


def grid_can_reach(t, values, level, nodes, p, q):
    """Whether HiGHS finds a function of this type within `level` on the grid.

    It works in Lagrange's basis over q, since powers of t would be too ill conditioned.
    """
    basis = np.array([np.prod(t[:, None] - np.delete(nodes, j), axis=1) for j in range(nodes.size)])
    basis = basis.T / q[:, None]
    basis /= np.abs(basis).max(axis=0)
    misses = np.c_[-basis, (values - p / q)[:, None] * basis] / level
    misses[:, : nodes.size] *= level
    below, ones = np.c_[0 * basis, basis], np.ones((t.size, 1))
    matrix = np.block([[misses - below, -ones], [-misses - below, -ones]])
    return (
        linprog(np.eye(matrix.shape[1])[-1], matrix, np.zeros(2 * t.size), bounds=(-1, 1)).fun
        < -1e-7
    )


RATIONAL = [
    (jnp.exp, (-1, 1), 2, 8.689991e-5, grid(-1, 1, 400)),
    (jnp.sqrt, (0, 1), 2, 8.501485e-3, grid(0, 1, 400) ** 2),
    (np.sqrt, (0, 1), 4, 7.365636e-4, grid(0, 1, 800) ** 3),
    (lambda t: jnp.exp(-t), (0, np.inf), 2, 7.358670e-3, np.tan(grid(0, np.pi / 2 - 1e-6, 400))),
]


@pytest.mark.parametrize(("f", "domain", "n", "error", "t"), RATIONAL)
def test_rational_functions(f, domain, n, error, t):
    fit, values = minimax(f, domain, (n, n)), np.asarray(f(t))
    assert fit.error == pytest.approx(error, rel=1e-7)
    p, q = fit.to_numpy()
    assert (p.degree(), q.degree()) == (n, n)
    assert not [z for z in q.roots() if z.imag == 0 and domain[0] <= z.real <= domain[1]]
    assert np.abs(p(t) / q(t) - values).max() == pytest.approx(float(fit.error), rel=1e-7)
    np.testing.assert_allclose(fit(t), p(t) / q(t), atol=1e-10)
    nodes = t[np.linspace(0, t.size, n + 2, endpoint=False).astype(int)[1:]]
    reaches = [grid_can_reach(t, values, s * error, nodes, p(t), q(t)) for s in (0.998, 1.002)]
    assert reaches == [False, True]


def test_a_slow_decay_is_followed_to_infinity():
    """With s = 1 / (1 + t), this is sqrt(s) on [0, 1]."""
    fit = minimax(lambda t: 1 / jnp.sqrt(1 + t), (0, np.inf), (2, 2))
    assert fit.error == pytest.approx(8.501485e-3, abs=5e-10)


def test_a_degenerate_answer_has_no_common_factor():
    """abs is even, so its best of type (3, 3) is that of sqrt of type (1, 1) in t**2."""
    fit = minimax(jnp.abs, (-1, 1), (3, 3))
    assert fit.error == pytest.approx(4.36890e-2, abs=1e-7)
    assert [part.size for part in fit.coefficients] == [3, 3]
    assert minimax(lambda t: t, (-1, 1), (0, 2))(0.5) == 0


def test_a_rational_function_in_relative_error():
    fit, t = minimax(jnp.log, (0.5, 2), (2, 1), relative=True), grid(0.5, 2, 20_000)
    errors = np.asarray(fit(t)) / np.log(t) - 1
    runs = np.split(errors, np.flatnonzero(np.diff(errors > 0)) + 1)
    # One of the four parameters places the zero, so four alternating extremes show the optimum.
    np.testing.assert_allclose([np.abs(run).max() for run in runs], [fit.error] * 4, rtol=1e-6)
    ax = fit.plot()
    assert np.nanmax(np.abs(ax.lines[0].get_ydata())) == pytest.approx(float(fit.error), rel=1e-6)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda: minimax(math.log, (-1, 1), 1), RuntimeError, "NONFINITE.*defined"),
        (lambda: minimax(lambda t: t.nothing, (0, 1), 1), AttributeError, "nothing"),
        (lambda: minimax(jnp.sqrt, (0, 1), 3, relative=True), ValueError, "no simple zero"),
        (
            lambda: minimax(lambda t: (t - 0.3) ** 2, (0, 1), 3, relative=True),
            ValueError,
            "no simple zero",
        ),
        (lambda: minimax(jnp.sin, (-4, 4), 2, relative=True), ValueError, "at least 3"),
        (lambda: minimax(jnp.sum, ([-1, 0], [1, 1]), 1, relative=True), ValueError, "has a zero"),
        (lambda: minimax(jnp.exp, (-np.inf, 0), 3), ValueError, r"\(m, n\)"),
        (lambda: minimax(jnp.sqrt, (0, np.inf), (2, 2)), ValueError, "grows"),
        (lambda: minimax(jnp.exp, (0, 1), (2, -1)), ValueError, "denominator"),
        (lambda: minimax(jnp.sum, ([0, 0], [1, 1]), (1, 1)), ValueError, "one interval"),
        (lambda: minimax(jnp.exp, (0, 1), 2, tol=0), ValueError, "tol"),
        (
            lambda: jax.grad(lambda a: minimax(jnp.exp, (0, a), (1, 1)).error)(1.0),
            TypeError,
            "grad",
        ),
    ],
)
def test_mistakes_are_named(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake()
