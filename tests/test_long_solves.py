"""Problems with many kinks or light peaks, which take more than a few of Newton's steps."""

import jax.numpy as jnp
import numpy as np
import pytest
from dense import dense_violation
from scipy.optimize import linprog

import sipjax as sip


def solved(problem, x0, max_steps):
    result = sip.solve(problem, x0, max_steps=max_steps, compile=False)
    assert result.status == sip.Status.SOLVED, result.message
    assert dense_violation(problem, result.x) <= 0
    return result


def below_a_line(ends):
    """The same as `ends @ x <= 0`."""
    return sip.ForAll(sip.Interval(0, 1), lambda x, t: (t * ends[0] + (1 - t) * ends[1]) @ x)


@pytest.mark.parametrize(("size", "terms"), [(25, 1000), (50, 600)])
def test_a_sum_of_absolute_errors_too_long_to_lift(size, terms):
    """Its one `abs` is not that of a minimax problem, whose steps need no test."""
    rng = np.random.default_rng(size)
    rows, ends = rng.normal(size=(terms, size)), rng.normal(size=(2, size))
    data = rows @ ends.sum(axis=0) + rng.standard_t(3, terms)
    problem = sip.Problem(lambda x: jnp.sum(jnp.abs(rows @ x - data)), [below_a_line(ends)])
    limits = [(-1, 1)] * terms + [(0, None)] * 2
    dual = linprog(np.r_[data, 0, 0], A_eq=np.r_[rows, ends].T, b_eq=np.zeros(size), bounds=limits)
    assert solved(problem, np.zeros(size), 8 * size).fun == pytest.approx(-dual.fun, rel=1e-8)


def test_many_peaks_do_not_crowd_out_the_cuts_of_a_long_sum():
    """A rising curve that leaves a tenth of the data above it."""
    size, terms, rng = 50, 1000, np.random.default_rng(0)
    places, degrees = rng.uniform(-1, 1, terms), np.arange(size)
    data = np.tanh(5 * places) + 0.1 * rng.standard_t(3, terms)
    rows = np.polynomial.chebyshev.chebvander(places, size - 1)
    problem = sip.Problem(
        lambda x: jnp.sum(jnp.maximum(0.9 * (data - rows @ x), 0.1 * (rows @ x - data))),
        [sip.ForAll(sip.Interval(0.01, 3.13), lambda x, t: -(degrees * x) @ jnp.sin(degrees * t))],
    )
    slopes = degrees * np.sin(np.outer(np.linspace(0.01, 3.13, 4000), degrees))
    limits = [(-0.1, 0.9)] * terms + [(0, None)] * len(slopes)
    costs = np.pad(-data, (0, len(slopes)))
    gridded = -linprog(costs, A_eq=np.r_[rows, slopes].T, b_eq=np.zeros(size), bounds=limits).fun
    assert gridded - 1e-6 < solved(problem, np.zeros(size), 200).fun < gridded + 1e-3


def test_the_mean_of_the_worst_tenth_of_many_losses():
    """Null steps must narrow the trust region, or the cuts jump about as in Kelley's method."""
    size, count, rng = 40, 1000, np.random.default_rng(0)
    losses, ends = rng.normal(-0.02, 0.1, (count, size)), rng.normal(size=(2, size))
    problem = sip.Problem(
        lambda x: jnp.mean(jnp.sort(losses @ x)[-count // 10 :]),
        [below_a_line(ends), sip.Equality(lambda x: x.sum() - 1)],
        bounds=(0, None),
    )
    # The dual: the least weighted loss of any asset, with no weight above ten in `count`.
    dual = linprog(
        np.r_[np.zeros(count + 2), -1],
        np.c_[-losses.T, -ends.T, np.ones(size)],
        np.zeros(size),
        np.r_[np.ones(count), 0, 0, 0][None],
        [1],
        [(0, 10 / count)] * count + [(0, None)] * 2 + [(None, None)],
    )
    assert solved(problem, np.ones(size) / size, 250).fun == pytest.approx(-dual.fun, abs=1e-8)


def spikes(places, heights, cutoff):
    """The dual of finding the measure of least mass with the Fourier coefficients of these."""
    waves = 2j * np.pi * np.arange(-cutoff, cutoff + 1)
    data = np.exp(np.outer(waves, places)) @ heights

    def modulus(x, t):
        return jnp.abs((x[0] + 1j * x[1]) @ jnp.exp(waves * t)) - 1

    bounded = sip.ForAll(sip.Interval(0, 1), modulus)
    problem = sip.Problem(lambda x: -jnp.real((x[0] + 1j * x[1]) @ data), [bounded])
    return problem, np.zeros((2, len(waves)))


def test_a_start_where_no_constraint_has_a_slope_keeps_its_units():
    """At 0 the objective is 0 too. Spikes this far apart are the least measure."""
    problem, x0 = spikes([0.1, 0.45, 0.8], np.array([1, -2, 1j]), 8)
    result = solved(problem, x0, None)
    assert result.fun == pytest.approx(-4, rel=1e-8)
    assert np.min(result.history.fun[:4]) < -1


@pytest.mark.parametrize("seed", range(6))
def test_light_peaks_do_not_hold_back_late_steps(seed):
    """Two spikes are too close to recover, and the least measure has faint ones all over."""
    rng = np.random.default_rng(seed)
    heights = np.exp(1j * rng.uniform(0, 2, 3))
    problem, x0 = spikes([0.35, 0.35 + rng.uniform(0.02, 0.04), 0.45], heights, 8)
    result = solved(problem, x0 + 0.1 * rng.normal(size=x0.shape), 80)
    assert -3 < result.fun < -abs(heights.sum())


@pytest.mark.parametrize("seed", range(6))
def test_a_sparse_array_with_many_optima(seed):
    """A gain of 1 takes weights that sum to 1. Near copies of the cuts at 0 hold the bound."""
    size, rng = 20, np.random.default_rng(seed)
    phases, aim = 1j * np.pi * np.arange(size), rng.uniform(-0.2, 0.2)

    def gain(x, u):
        return (x[0] + 1j * x[1]) @ jnp.exp(phases * (u + aim))

    problem = sip.Problem(
        lambda x: jnp.sum(jnp.abs(x[0] + 1j * x[1])),
        [
            sip.ForAll(sip.Interval(0.2, 1), lambda x, u: jnp.abs(gain(x, u)) - 0.3),
            sip.Equality(lambda x: jnp.stack([gain(x, 0.0).real - 1, gain(x, 0.0).imag])),
        ],
    )
    assert solved(problem, 0.1 * rng.normal(size=(2, size)), 60).fun == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize(("size", "error"), [(35, 0.05), (40, 0.03), (45, 0.02)])
def test_a_fit_whose_coefficients_are_uncertain(size, error):
    """Each term of the sum has a kink at each peak, so the pool must hold many steps' cuts."""

    def g(x, t):
        terms = x[1:] * jnp.cos(np.arange(size) * t)
        return (
            jnp.abs(terms.sum() - jnp.abs(jnp.cos(t) - 0.3)) + error * jnp.abs(terms).sum() - x[0]
        )

    problem = sip.Problem(lambda x: x[0], [sip.ForAll(sip.Interval(0, np.pi), g)])
    result = solved(problem, 0.1 * np.random.default_rng(size).normal(size=size + 1), 70)

    # On a grid, with a variable above each coefficient's size, the problem is a little easier.
    t = np.append(np.linspace(0, np.pi, 3000), np.arccos(0.3))
    waves, aim = np.cos(np.outer(t, np.arange(size))), np.abs(np.cos(t) - 0.3)
    rest, eye = np.c_[error * np.abs(waves), -np.ones(len(t))], np.eye(size, size + 1)
    rows = np.block([[waves, rest], [-waves, rest], [eye[:, :-1], -eye], [-eye[:, :-1], -eye]])
    limits = np.r_[aim, -aim, np.zeros(2 * size)]
    gridded = linprog(np.eye(2 * size + 1)[-1], rows, limits, bounds=(None, None)).fun
    assert gridded - 1e-7 < result.fun < gridded + 1e-5
