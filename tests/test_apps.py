"""The ready-made models against published values, SciPy, PyWavelets and dense checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import pywt
import scipy.integrate
import scipy.signal
from matplotlib import pyplot
from traced import traced

import sipjax as sip
from sipjax import apps, problems
from sipjax.apps._spectral_factor import spectral_factor

GAINS = {
    4: (5.8620, 6.0705, 4.8847),
    10: (5.9447, 6.8354, 9.8791),
    14: (5.9530, 6.9227, 12.9334),
}
PROCESSES = apps.ar1_autocorrelation, apps.ar2_autocorrelation, apps.box_autocorrelation


def assert_draws(model):
    ax = pyplot.subplots()[1]
    assert model.plot(ax) is ax
    assert ax.lines
    pyplot.close("all")


@pytest.mark.parametrize("n", GAINS)
def test_banks_reach_their_gains_and_reconstruct(n):
    signal = np.random.default_rng(0).normal(size=256)
    for process, gain in zip(PROCESSES, GAINS[n], strict=True):
        r = np.asarray(process(2 * n))
        bank = apps.filter_bank(3 * r, n)
        assert bank.coding_gain_db == pytest.approx(gain, abs=1e-4)
        wavelet = pywt.Wavelet(filter_bank=bank.filters)
        np.testing.assert_allclose(
            pywt.idwt(*pywt.dwt(signal, wavelet), wavelet), signal, atol=1e-8
        )
        low, high = (h @ scipy.linalg.toeplitz(r) @ h for h in bank.filters[:2])
        assert low > high
        assert -5 * np.log10(low * high) == pytest.approx(gain, abs=1e-4)
    assert_draws(bank)


def test_the_spectral_factor_copes_with_double_zeros_on_the_circle():
    h = np.poly(np.exp([1j, -1j, 2.5j, -2.5j, np.pi * 1j])).real
    p = np.correlate(h, h, "full")[len(h) - 1 :]
    found = np.asarray(spectral_factor(p))
    np.testing.assert_allclose(np.correlate(found, found, "full")[len(h) - 1 :], p, atol=1e-13)
    np.testing.assert_allclose(found, h, atol=1e-6)


def test_the_estimate_approaches_the_process():
    noise = np.random.default_rng(0).normal(size=200_000)
    signal = 7 + scipy.signal.lfilter([1], [1, -2 * 0.8 * np.cos(1.0), 0.8**2], noise)
    expected = apps.ar2_autocorrelation(8, rho=0.8, theta=1.0)
    np.testing.assert_allclose(apps.estimate_autocorrelation(signal, 8), expected, atol=0.01)


@pytest.mark.parametrize(("period", "error"), [(1, 15.30), (2, 54.28)])
def test_the_dax_path_solves_its_equation(period, error):
    data = problems.dax_data(period)
    path = apps.vasicek(**data | {"prices": pd.Series(data["prices"], index=range(5, 35))})
    assert path.error == pytest.approx(error, rel=1e-8)
    r, s = float(path.r0), np.linspace(0, 1 / 30, 5)
    for day, (w, price) in enumerate(zip(np.asarray(path.w), data["prices"], strict=True)):
        drift = data["alpha"] + data["sigma"] * w
        values = scipy.integrate.odeint(
            lambda r, _, c: data["beta"] * r + c, r, s, (drift,), rtol=1e-12
        )
        np.testing.assert_allclose(path(day / 30 + s), values[:, 0], rtol=1e-9)
        assert np.abs(values - price).max() <= error + 1e-5
        r = values[-1, 0]
    assert_draws(path)


def test_the_vasicek_program_does_not_grow_with_the_days():
    def size(days):
        fit = jax.jit(lambda prices: apps.vasicek(**problems.dax_data(1) | {"prices": prices}).w)
        return fit.lower(np.ones(days)).as_text().count("\n")

    # Both are past the size at which the solver has branches for large problems.
    assert size(1000) < 1.01 * size(250)


def test_minimax_is_right_to_six_digits_of_a_tiny_error():
    fit = apps.minimax(jnp.exp, (0, 1), 6)
    t = np.linspace(0, 1, 200_001).astype(np.longdouble)
    error = np.exp(t) - np.polynomial.chebyshev.chebval(
        2 * t - 1, np.array(fit.coefficients, np.longdouble)
    )
    # By de la Vallee Poussin, the optimum lies between the alternating extremes.
    extremes = [
        np.abs(run).max() for run in np.split(error, np.flatnonzero(np.diff(error > 0)) + 1)
    ]
    assert len(extremes) == 8
    assert fit.error < 1e-7
    np.testing.assert_allclose(np.float64(extremes), fit.error, rtol=1e-6)
    powers = fit.to_numpy().convert(kind=np.polynomial.Polynomial)
    np.testing.assert_allclose(powers(np.array([[0.1, 0.7]])), fit([[0.1, 0.7]]), rtol=1e-12)
    assert_draws(fit)


def test_relative_error_with_a_basis_under_jit():
    def fit(hi):
        return apps.minimax(jnp.exp, (0, hi), basis=[jnp.ones_like], weight=lambda t: jnp.exp(-t))

    found = traced(fit)(2.0)
    assert found.error == pytest.approx(np.tanh(1), rel=1e-8)
    assert found(0.3) == pytest.approx(1 + np.tanh(1), rel=1e-7)


def test_minimax_on_a_box():
    def target(t):
        return jnp.log(t[0] + t[1]) * jnp.sin(t[0])

    fit = apps.minimax(target, sip.Box([0, 1], [1, 2.5]), 2)
    assert fit.error == pytest.approx(0.0280631505, abs=1e-9)
    t = np.random.default_rng(0).uniform([0, 1], [1, 2.5], (500, 2))
    assert np.abs(fit(t) - target(t.T)).max() <= fit.error
    assert_draws(fit)


def ripple(taps, bands, desired, weight=None, type="bandpass", fs=1.0):
    worst = 0
    for edge, gain, w in zip(np.reshape(bands, (-1, 2)), desired, weight or [1] * 9, strict=False):
        f = np.linspace(max(edge[0], 1e-6 * fs), edge[1], 50_001)
        response = np.abs(scipy.signal.freqz(np.asarray(taps), worN=f, fs=fs)[1])
        is_relative = type == "differentiator" and gain > 0
        worst = max(worst, w * np.abs(response / (f / fs if is_relative else 1) - gain).max())
    return worst


DESIGNS = [
    (31, [0, 0.2, 0.25, 0.5], [1, 0], {}),
    (31, [0, 6e3, 9e3, 24e3], [0, 2], {"weight": [10, 1], "fs": 48e3}),
    (32, [0, 0.2, 0.25, 0.5], [1, 0], {}),
    (31, [0.05, 0.2, 0.3, 0.45], [1, 0], {"type": "hilbert"}),
    (32, [0.05, 0.2, 0.3, 0.5], [0, 1], {"type": "hilbert"}),
    (21, [0, 400, 600, 1000], [3, 0], {"type": "differentiator", "fs": 2000}),
]


@pytest.mark.parametrize(("numtaps", "bands", "desired", "options"), DESIGNS)
def test_fir_is_no_worse_than_scipy_and_means_the_same(numtaps, bands, desired, options):
    design = apps.fir(numtaps, bands, desired, **options)
    theirs = scipy.signal.remez(numtaps, bands, desired, **options)
    measured = ripple(design.taps, bands, desired, **options)
    assert measured <= ripple(theirs, bands, desired, **options)
    assert design.error == pytest.approx(measured, rel=1e-5)
    np.testing.assert_allclose(design.taps, theirs, atol=0.02 * np.abs(theirs).max())
    assert_draws(design)


def test_fir_with_five_bands():
    bands = [0, 0.4, 0.6, 0.64, 0.69, 0.74, 0.79, 0.83, 0.88, 1]
    assert apps.fir(21, bands, [1, 0, 1, 0, 1], fs=2).error == pytest.approx(0.1655409523, abs=2e-9)


def test_max_gain_removes_the_peak_between_bands():
    bands = [0, 0.29, 0.301, 0.36, 0.402, 0.5]
    design = apps.fir(200, bands, [0, 1, 0], max_gain=1)
    assert ripple(design.taps, bands, [0, 1, 0]) == pytest.approx(0.00620, abs=1e-5)
    assert ripple(design.taps, [0.29, 0.301, 0.36, 0.402], [0, 0]) <= 1


@pytest.mark.parametrize(
    ("numtaps", "bands"),
    [(542, [0, 0.31, 0.4, 1]), (542, [0, 0.3, 0.4, 1]), (31, [0.2, 0.2001, 0.7, 0.7001])],
)
def test_over_specified_designs_have_modest_taps(numtaps, bands):
    design = apps.fir(numtaps, bands, [1, 0], fs=2)
    assert ripple(design.taps, bands, [1, 0], fs=2) < 1e-8
    assert ripple(design.taps, [0, 1], [0], fs=2) < 2
    assert design.result.stats.steps <= 25


X = [71, 82, 50, 113, 153, 177, 394, 1239, 2070, 2662, 3516, 4000, 4954, 6314]
Y = [70, 90, 140, 165, 210, 235, 265, 330, 350, 390, 410, 435, 540, 580]


@pytest.mark.parametrize(("sign", "shape"), [(1, "increasing"), (-1, "decreasing")])
def test_a_monotone_cubic(sign, shape):
    fit = apps.fit_shape(X, sign * np.array(Y), 3, shape=shape)
    assert fit.error == pytest.approx(25461.12879, abs=1e-4)
    assert np.sum((fit(X) - sign * np.array(Y)) ** 2) == pytest.approx(fit.error)
    assert_draws(fit)


@pytest.mark.parametrize("bend", ["convex", "concave"])
def test_several_shapes_hold_between_the_data(bend):
    x, t = np.linspace(2, 5, 9), np.linspace(2, 5, 100_001)
    p = apps.fit_shape(x, np.sin(3 * x) + x - 3, 5, shape=["positive", bend]).to_numpy()
    assert p(t).min() >= 0
    assert ((1 if bend == "convex" else -1) * p.deriv(2)(t)).min() >= 0


def dax(**changes):
    return apps.vasicek(**problems.dax_data(1) | changes)


@pytest.mark.parametrize(
    ("mistake", "error", "words"),
    [
        (lambda: dax(prices=[1.0, 2.0, np.nan]), ValueError, r"prices\[2\]"),
        (lambda: dax(prices=[1.0, None]), ValueError, r"prices\[1\]"),
        (lambda: dax(prices=[1.0, "n/a"]), ValueError, r"prices\[1\]"),
        (lambda: dax(prices=pd.Series([pd.NA, 1], dtype="Float64")), ValueError, r"prices\[0\]"),
        (lambda: dax(w_bounds=(1, -1)), ValueError, "w_bounds"),
        (lambda: apps.filter_bank([1, 0.5], 2), ValueError, "needs 4"),
        (lambda: apps.filter_bank([1, 2], 1), ValueError, "positive definite"),
        (lambda: apps.minimax(jnp.exp, (0, 1)), TypeError, "degree or basis"),
        (lambda: apps.minimax(jnp.exp, 1, 3), TypeError, "domain"),
        (lambda: apps.minimax(jnp.sqrt, (-1, 1), 1), RuntimeError, "NONFINITE"),
        (lambda: apps.fit_shape([1, 2], [1], 1, shape="convex"), ValueError, "one y"),
        (lambda: apps.fit_shape([1], [1], 1, shape="wiggly"), ValueError, "concave"),
        (lambda: apps.fir(9, [0, 100], [1]), ValueError, "fs"),
        (lambda: apps.fir(9, [0, 0.1, 0.2], [1]), ValueError, "two edges"),
        (lambda: apps.fir(8, [0, 0.1, 0.2, 0.5], [0, 1]), ValueError, "numtaps = 9"),
        (lambda: apps.fir(9, [0, 0.1], [1], type="lowpass"), ValueError, "type"),
    ],
)
def test_mistakes_are_named(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake()
