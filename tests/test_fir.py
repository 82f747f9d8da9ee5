"""Filters against `freqz`, published values, `firls`, and CVXPY on a grid."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import signal

from sipjax.apps import fir

EDGES = [0, 0.2, 0.25, 0.5]


def errors(design, bands, desired, delay=None, fs=1.0):
    """The frequencies in each band, and the size of the error there."""
    taps = np.asarray(design.taps)
    delay = (taps.size - 1) / 2 if delay is None else delay
    for edge, gain in zip(np.reshape(bands, (-1, 2)), desired, strict=True):
        f = np.linspace(*edge, 20_001)
        wanted = gain(f) if callable(gain) else np.interp(f, edge, gain * np.ones(2))
        response = signal.freqz(taps, worN=f, fs=fs)[1]
        yield f, np.abs(response - wanted * np.exp(-2j * np.pi * f * delay / fs))


def ripples(*given, **options):
    return np.array([error.max() for _, error in errors(*given, **options)])


def on_a_grid(numtaps, bands, desired, delay, count=400):
    """For each band, its frequencies and CVXPY's expression for the size of the error."""
    taps = cp.Variable(numtaps)
    for edge, gain in zip(np.reshape(bands, (-1, 2)), desired, strict=True):
        f = np.linspace(*edge, count)
        waves = np.exp(-2j * np.pi * np.outer(f, np.arange(numtaps) - delay))
        yield f, cp.abs(waves @ taps - (gain(f) if callable(gain) else gain))


def test_a_sloped_band():
    design = fir(31, EDGES, [(1, 0.5), 0])
    assert design.error == pytest.approx(1.02192e-2, abs=1e-7)
    np.testing.assert_allclose(ripples(design, EDGES, [(1, 0.5), 0]), design.error, rtol=1e-6)


def test_functions_of_frequency_in_the_units_of_fs():
    def droop(f):
        return 1 / np.sinc(f / 8)

    bands = 8 * np.array(EDGES)
    design = fir(15, bands, [droop, 0], weight=[1, (1, 5)], fs=8)
    (_, passed), (f, stopped) = errors(design, bands, [droop, 0], fs=8)
    np.testing.assert_allclose([passed.max(), (stopped * (2 * f - 3)).max()], design.error, 1e-6)
    (_, passed), (f, stopped) = on_a_grid(15, EDGES, [lambda f: droop(8 * f), 0], 7)
    worst = cp.maximum(cp.max(passed), cp.max(cp.multiply(16 * f - 3, stopped)))
    assert design.error == pytest.approx(cp.Problem(cp.Minimize(worst)).solve(), rel=1e-3)


def test_the_shortest_filter():
    design = fir(None, EDGES, [1, 0], ripple=[0.01, 0.001])
    assert design.taps.size == 54
    shares = ripples(design, EDGES, [1, 0]) / [0.01, 0.001]
    np.testing.assert_allclose(shares, design.error, rtol=1e-5)
    assert design.error <= 1
    limits = [line.get_ydata()[0] for line in design.plot().lines if line.get_label() == "limit"]
    np.testing.assert_allclose(limits, 20 * np.log10([1.01, 0.99, 0.001]))
    pyplot.close("all")


def test_the_shortest_highpass_has_an_odd_length():
    def share(numtaps):
        taps = signal.remez(numtaps, [0, 0.1, 0.3, 0.5], [0, 1], grid_density=64)
        return np.abs(signal.freqz(taps, worN=np.linspace(0, 0.1, 500), fs=1)[1]).max() / 0.003

    length = fir(None, [0, 0.1, 0.3, 0.5], [0, 1], ripple=[0.003, 0.003]).taps.size
    assert length % 2
    assert share(length) < 1 < share(length - 2)


def test_one_band_keeps_its_ripple_and_the_other_gets_the_rest():
    design = fir(31, EDGES, [1, 0], weight=[1, 2], ripple=[0.01, None])
    passed, stopped = ripples(design, EDGES, [1, 0])
    assert passed <= 0.01
    assert design.error == pytest.approx(2 * stopped, rel=1e-6)
    # Equal weighted errors in both bands are the mark of the best filter for those weights.
    theirs = signal.remez(31, EDGES, [1, 0], weight=[stopped, passed], grid_density=128)
    np.testing.assert_allclose(design.taps, theirs, atol=1e-5)


@pytest.mark.parametrize("norm", ["max", "l2"])
def test_an_impossible_ripple_says_by_how_much(norm):
    factor = ripples(fir(31, EDGES, [1, 0], weight=[100, 1000]), EDGES, [1, 0])[0] / 0.01
    with pytest.raises(RuntimeError, match=f"factor of {factor:.4g} "):
        fir(31, EDGES, [1, 0], ripple=[0.01, 0.001], norm=norm)


def test_a_low_delay():
    bands = [0, 0.12, 0.17, 0.5]
    design = fir(61, bands, [1, 0], delay=18)
    assert design.error == pytest.approx(2.6947e-3, abs=1e-7)
    np.testing.assert_allclose(ripples(design, bands, [1, 0], 18), design.error, rtol=1e-6)


def test_a_fractional_delay_with_a_complex_gain():
    design = fir(10, [0.1, 0.4], [1j], delay=3.3)
    assert ripples(design, [0.1, 0.4], [lambda f: 1j], 3.3) == pytest.approx(
        float(design.error), rel=1e-6
    )
    ((_, error),) = on_a_grid(10, [0.1, 0.4], [1j], 3.3)
    assert design.error == pytest.approx(cp.Problem(cp.Minimize(cp.max(error))).solve(), rel=1e-3)


def test_least_squares_is_firls():
    design = fir(31, EDGES, [(1, 0.5), 0], weight=[1, 10], norm="l2")
    theirs = signal.firls(31, EDGES, [1, 0.5, 0, 0], weight=[1, 10], fs=1)
    np.testing.assert_allclose(design.taps, theirs, atol=1e-6)
    passed, stopped = (np.trapezoid(e**2, f) for f, e in errors(design, EDGES, [(1, 0.5), 0]))
    assert design.error == pytest.approx(passed + 10 * stopped, rel=1e-5)


@pytest.mark.parametrize("delay", [None, 6])
def test_least_squares_under_a_mask(delay):
    mask = [0.08, 0.075]
    design = fir(21, EDGES, [1, 0], ripple=mask, norm="l2", delay=delay)
    assert np.all(ripples(design, EDGES, [1, 0], delay) <= mask)
    bands = list(on_a_grid(21, EDGES, [1, 0], delay or 10))
    shares = np.r_[0.5, np.ones(398), 0.5] / 399
    integral = sum(np.ptp(f) * shares @ cp.square(error) for f, error in bands)
    limits = [error <= limit for (_, error), limit in zip(bands, mask, strict=True)]
    least = cp.Problem(cp.Minimize(1e3 * integral), limits).solve(cp.CLARABEL) / 1e3
    assert design.error == pytest.approx(least, rel=2e-3)
    assert design.error > 1.05 * fir(21, EDGES, [1, 0], norm="l2", delay=delay).error


@pytest.mark.parametrize(
    ("numtaps", "edges", "desired", "weight", "steps"),
    [
        (151, [0.10156062379934733, 0.18399061047590892], [1, 0], [1, 6.188341653280637], 15),
        (120, [0.1212, 0.2201, 0.27, 0.3513], [0, 1, 0], [1, 1.46, 1], 15),
        (120, [0.068, 0.1456, 0.27, 0.3864], [0, 1, 0], [1, 8.94, 1], 40),
        (120, [0.0411, 0.1411, 0.27, 0.3393], [0, 1, 0], [1, 1.16, 1], 40),
    ],
)
@pytest.mark.filterwarnings("ignore:.*max_gain")
def test_directions_that_the_bands_hardly_see_take_few_steps(
    numtaps, edges, desired, weight, steps
):
    bands = [0, *edges, 0.5]
    design = fir(numtaps, bands, desired, weight=weight)
    assert design.result.success
    assert design.result.stats.steps <= steps
    assert np.max(weight * ripples(design, bands, desired)) <= design.error + 1e-9 < 2e-7


def test_a_filter_is_traceable_in_its_specification():
    def design(gain, ripple):
        return fir(5, [0, 0.2], [(1, gain)], ripple=[ripple], norm="l2", max_gain=2)

    assert jax.eval_shape(design, 0.5, 0.1).taps.shape == (5,)


def test_a_huge_gain_outside_the_bands_warns():
    bands = [0, 0.1, 0.4, 0.49]
    with pytest.warns(UserWarning, match="max_gain"):
        free = fir(24, bands, [0, 1])
    assert ripples(free, [0, 0.5], [0]) > 100
    assert ripples(fir(24, bands, [0, 1], max_gain=2), [0.1, 0.4], [0]) <= 2


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"desired": [1, 1, 0, 0]}, "in a pair"),
        ({"desired": [(1, 2, 3), 0]}, r"desired\[0\]"),
        ({"desired": [1j, 0]}, "delay"),
        ({"desired": [np.log, 0]}, "not finite at frequency 0"),
        ({"weight": [1, (1, -1)]}, r"weight\[1\]"),
        ({"ripple": [0.1, 0]}, r"ripple\[1\]"),
        ({"ripple": [0.1, 1e-12]}, "rounding"),
        ({"ripple": 0.1}, "each band"),
        ({"numtaps": None}, "ripple"),
        ({"numtaps": None, "bands": [0, 0.2, 0.2, 0.5], "ripple": [0.1, 0.1]}, "5 times"),
        ({"delay": np.nan}, "delay"),
        ({"delay": 3, "type": "hilbert"}, "1j"),
        ({"norm": 2}, "l2"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        fir(**{"numtaps": 11, "bands": EDGES, "desired": [1, 0]} | changes)


@pytest.mark.parametrize(
    ("numtaps", "bands", "desired"),
    [
        (81, [0, 0.071, 0.139, 0.189, 0.402, 0.451, 0.47, 0.5], [0, 1, 0, 1]),
        (261, [0, 0.197, 0.203, 0.287, 0.332, 0.5], [0, 1, 0]),
    ],
)
def test_unequal_gaps_put_a_huge_gain_in_the_wider(numtaps, bands, desired):
    with pytest.warns(UserWarning, match="max_gain"):
        design = fir(numtaps, bands, desired)
    np.testing.assert_allclose(ripples(design, bands, desired), design.error, rtol=1e-4)
    assert design.error < fir(numtaps, bands, desired, max_gain=100).error


def test_a_far_best_fit_is_reached_in_a_few_long_steps():
    bands = [0, 0.29, 0.301, 0.36, 0.402, 0.5]
    with pytest.warns(UserWarning, match="max_gain"):
        design = fir(201, bands, [0, 1, 0])
    np.testing.assert_allclose(ripples(design, bands, [0, 1, 0]), design.error, rtol=1e-4)
    assert design.result.stats.steps <= 12


@pytest.mark.parametrize(
    ("numtaps", "bands", "desired", "weight"),
    [
        (101, [0, 0.1, 0.13, 0.3, 0.33, 0.5], [0, 1, 0], [100, 1, 1]),
        (151, [0, 0.3, 0.32, 0.5], [1, 0], [1, 1000]),
        (301, [0, 0.28, 0.29, 0.5], [1, 0], [1, 10]),
        (367, [0, 0.25, 0.257, 0.45, 0.457, 0.5], [0, 1, 0], [10, 10, 1]),
    ],
)
def test_weighted_bands_need_only_the_first_qp(numtaps, bands, desired, weight):
    design = fir(numtaps, bands, desired, weight=weight)
    assert design.result.stats.qps == 1
    # By de la Vallee Poussin, no filter beats the least of enough alternating errors.
    taps, signs = np.asarray(design.taps), []
    for edge, gain, scale in zip(np.reshape(bands, (-1, 2)), desired, weight, strict=True):
        f = np.linspace(*edge, 100_001)
        gains = signal.freqz(taps, worN=f, fs=1)[1] * np.exp(1j * np.pi * f * (numtaps - 1))
        shares = scale * (gains.real - gain) / float(design.error)
        assert np.abs(shares).max() <= 1 + 1e-7
        signs.append(np.sign(shares[np.abs(shares) > 1 - 1e-4]))
    assert np.count_nonzero(np.diff(np.concatenate(signs))) >= (numtaps + 1) // 2


@pytest.mark.parametrize("numtaps", [40, 131])
def test_a_differentiator_keeps_its_relative_error_down_to_zero(numtaps):
    design = fir(numtaps, [0, 0.3, 0.3 + 3 / numtaps, 0.5], [2, 0], type="differentiator")
    f = np.append(np.geomspace(1e-300, 1e-3, 100), np.linspace(1e-3, 0.3, 50_001))
    distances = (numtaps - 1) / 2 - np.arange(numtaps)
    slopes = np.sin(2 * np.pi * np.outer(f, distances)) @ np.asarray(design.taps) / f
    assert np.abs(slopes - 2).max() == pytest.approx(float(design.error), rel=1e-6)


def test_a_band_of_light_peaks_does_not_make_the_steps_creep():
    """The passband's multipliers span three decades."""
    bands = [0, 0.3361353507270558, 0.36852625077669743, 0.5]
    design = fir(81, bands, [1, 0], weight=[1, 10], delay=27)
    assert design.result.stats.steps <= 16
    found = ripples(design, bands, [1, 0], delay=27) * [1, 10]
    np.testing.assert_allclose(found, design.error, rtol=1e-6)
    (_, passed), (_, stopped) = on_a_grid(81, bands, [1, 0], 27, count=900)
    gridded = cp.Problem(cp.Minimize(cp.maximum(cp.max(passed), 10 * cp.max(stopped)))).solve()
    assert gridded <= design.error <= 1.001 * gridded
