"""The barrier and proximal methods on the thesis's examples, against its tables."""

import dataclasses

import numpy as np
import pytest

import sipjax as sip
from sipjax import problems

TABLE_7_1 = sip.Barrier(mu=1, mu_min=1e-5, epsilon=1e-3, epsilon_factor=0.15, max_radius=1)
TABLE_7_2 = [1.061415, 0.260689, 0.102581, 0.070454, 0.064105, 0.062819, 0.062564, 0.062513]
TABLE_7_6 = dict(mu_factor=0.1, epsilon=1e-3, epsilon_factor=0.06, max_radius=1)
TABLE_7_8 = [
    [-3.013535, -2.008399],
    [-2.622698, -2.414308],
    [-2.531565, -2.519300],
    [-2.529324, -2.528754],
    [-2.529324, -2.528754],
    [-2.525245, -2.524960],
    [-2.525539, -2.525535],
]
UNIT = np.linspace(0, 1, 200_001)


def worst_7_1(x):
    t = 3 * UNIT - 1
    target = np.where(t <= 1, t**5, np.maximum(1, 1.25 * t**3 - 0.3125 * t))
    return np.abs(target - np.polyval(x[-2::-1], t)).max() - x[-1]


def worst_7_2(x):
    offset = np.append(UNIT - np.sqrt(0.5), 0)
    second = 1 - np.abs(offset) * np.where(offset < 0, np.sqrt(0.5), np.sqrt(2))
    squares = sum(i / (i + 1) * x[i - 1] ** 2 for i in range(3, len(x) + 1))
    return np.max((1 - np.abs(offset)) * x[0] + second * x[1]) + squares - 1


def worst_7_3(x):
    return np.max(x[0] * np.cos(UNIT) + x[1] * np.sin(UNIT)) - 1


def worst_7_4(x):
    t = 3 * UNIT - 1
    target = np.where(t <= 1, t**3, np.maximum(1, 0.75 * t))
    return np.abs(target - np.polyval(x[2::-1], t) - x[3] * (t + t**2)).max() - x[4]


def worst_7_5(x):
    def of(nu):
        offset = np.append(UNIT - np.sqrt(2) / (nu + 1), 0)
        waves = sum(np.cos(np.pi * k * offset) ** 2 * x[k - 1] ** 2 for k in range(3, 7))
        return np.max(waves - np.abs(offset) * x[nu - 1]) - 1

    return max(of(1), of(2))


def worst_bank(a):
    return np.max(-1 - 2 * np.cos(np.pi * np.outer(UNIT, [1, 3, 5, 7])) @ a)


def solve(name, method, **options):
    example = problems.get(name)
    return sip.solve(example.problem, example.x0, method=method, **options)


@pytest.mark.parametrize("qp", ["jaxopt", "interior"])
@pytest.mark.parametrize(
    ("name", "kind", "worst", "error", "qps"),
    [
        ("7.1-5", sip.Barrier, worst_7_1, 1.28e-5, 3197),
        ("7.2-5", sip.Barrier, worst_7_2, 1.2e-5, 214),
        ("7.3", sip.Proximal, worst_7_3, 1e-6, 207),
        ("7.4-3-1", sip.Proximal, worst_7_4, 1.6e-5, 978),
        ("7.5-6-2", sip.Proximal, worst_7_5, 6.4e-5, 99),
        ("bank-ar1-4", sip.Barrier, worst_bank, 2.6e-5, 1816),
    ],
)
def test_the_thesis_accuracy_is_reached_through_strictly_feasible_points(
    name, kind, worst, error, qps, qp
):
    value = problems.get(name).value
    result = solve(name, kind(qp=qp), tol=error / max(1, abs(value)))
    assert result.success
    assert result.lower_bound - 1e-10 <= value <= result.fun <= value + error
    assert result.stats.qps <= qps and result.stats.unfinished_qps <= 0.1 * result.stats.qps
    dense = [worst(x) for x in result.history.x]
    assert max(dense) < 0
    np.testing.assert_allclose(result.history.max_violation, dense, rtol=1e-3)
    np.testing.assert_array_equal(result.x, result.history.x[-1])


@pytest.mark.parametrize(
    "more",
    [{}, dict(grid_spacing=0.006, delta=10), dict(lipschitz_x=32, qp="interior")],
    ids=["refined", "pure grid", "given constant"],
)
def test_table_7_2(more):
    result = solve("7.1-5", dataclasses.replace(TABLE_7_1, **more))
    assert result.success
    np.testing.assert_allclose(result.history.mu, 0.2 ** np.arange(8))
    np.testing.assert_allclose(result.history.x[:, -1], TABLE_7_2, rtol=0.02)
    assert round(float(result.fun), 6) == 0.062513
    np.testing.assert_allclose(result.x[:-1], [0, -0.3125, 0, 1.25, 0], atol=1e-6)
    assert 0.0624 <= result.lower_bound <= 0.0625
    assert max(map(worst_7_1, result.history.x)) < 0
    assert 0 < result.stats.lps <= result.stats.qps <= 3197
    if "grid_spacing" in more:
        assert 0 < result.stats.deletion_ratio <= 0.1


@pytest.mark.parametrize("multi_step", [True, False])
def test_proximal_iterates_settle_as_in_table_7_8(multi_step):
    schedule = dict(mu=0.1, mu_min=1e-6, prox=1, prox_factor=0.2, prox_min=0.01, **TABLE_7_6)
    result = solve("7.3", sip.Proximal(multi_step=multi_step, **schedule))
    assert result.success and result.stats.restarts == 0
    assert np.sum(result.history.mu == 0.1) == 1 + multi_step
    assert np.abs(np.diff(result.history.x[-3:], axis=0)).max() < 1e-3
    np.testing.assert_allclose(result.x, TABLE_7_8[-1], rtol=0.01)
    if multi_step:
        np.testing.assert_allclose(result.history.x, TABLE_7_8, rtol=0.01)


def test_sigma_may_be_a_function_of_the_schedule():
    seen = []
    method = sip.Proximal(mu=0.1, prox=1, prox_factor=0.5, sigma=lambda *a: seen.append(a) or 0.05)
    result = solve("7.3", method)
    first = result.history.x[result.history.mu == 0.1]
    lengths = np.linalg.norm(np.diff(first, axis=0), axis=1)
    assert lengths[-1] <= 0.05 < lengths[:-1].min()
    assert seen[len(first)] == pytest.approx((0.02, 0.5))


def test_a_loose_epsilon_is_tightened_by_restarts():
    result = solve("7.2-5", sip.Barrier(mu=1, epsilon=1e-3, epsilon_factor=0.9, max_radius=1))
    assert result.success and result.stats.restarts >= 3


@pytest.mark.parametrize(
    "method",
    [
        sip.Barrier(lipschitz_x=1e-3),
        sip.Barrier(lipschitz_x=lambda x, radius: [2 + 2 * np.sum(np.abs(x[2:]) + radius)]),
        sip.Proximal(grid_spacing=0.01, lipschitz_t=1e-6),
    ],
    ids=["too small in x", "a function", "too small in t"],
)
def test_the_users_own_constants(method):
    result, value = solve("7.2-5", method), problems.get("7.2-5").value
    assert result.success and 0 <= result.fun - value <= 2e-4
    assert max(map(worst_7_2, result.history.x)) < 0


def test_certify_takes_its_constants_from_enclosures(monkeypatch):
    from sipjax import _proof

    hulls, bounds = [], _proof.lipschitz_bounds
    monkeypatch.setattr(_proof, "lipschitz_bounds", lambda *a: hulls.append(a[1:]) or bounds(*a))
    result = solve("7.2-5", "barrier", certify=True)
    assert result.success and result.certificate.proved
    for x in result.history.x:
        assert any(np.all((lo <= x) & (x <= hi)) for lo, hi in hulls)


def test_multipliers_and_active_points():
    active = solve("bank-ar1-4", "barrier", tol=1e-7).active[0]
    binding = active.multipliers > 0
    np.testing.assert_allclose(active.points[binding], [0.37301284, 0.48261052], atol=1e-4)
    np.testing.assert_allclose(active.multipliers[binding], [0.03393215, 0.93186457], atol=1e-3)


def test_caps_return_a_feasible_point():
    capped, ended = solve("7.1-5", "barrier", max_steps=2), solve("7.1-5", sip.Barrier(mu_min=0.1))
    assert len(capped.history.fun) == 2 and "mu_min" in ended.message
    for result in capped, ended:
        assert result.status == sip.Status.MAX_STEPS
        assert worst_7_1(np.asarray(result.x)) < 0
        assert 0 < result.lower_bound <= 0.0625 < result.fun


def test_a_tolerance_below_rounding_stalls():
    result = solve("7.1-5", sip.Barrier(qp="interior"), tol=1e-17)
    assert result.status == sip.Status.STALLED
    assert 0 <= result.fun - 0.0625 < 1e-10 and result.lower_bound <= 0.0625


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (dict(mu=0), ValueError, "mu must be a positive"),
        (dict(epsilon=float("nan")), ValueError, "epsilon must be a positive"),
        (dict(mu_factor=1), ValueError, "mu_factor must be a number between 0 and 1"),
        (dict(kappa="0.5"), TypeError, "kappa"),
        (dict(q=None), TypeError, "q must"),
        (dict(mu=1, mu_min=2), ValueError, "Lower mu_min"),
        (dict(qp="osqp"), ValueError, '"jaxopt" or "interior"'),
        (dict(delta=1), ValueError, "Give grid_spacing"),
        (dict(lipschitz_x=[1, -1]), ValueError, "lipschitz_x must"),
        (dict(sigma=1), ValueError, "Give prox"),
        (dict(prox=1, sigma=1, multi_step=False), ValueError, "no effect"),
        (dict(prox_factor=2), ValueError, "prox_factor must be at most 1"),
    ],
)
def test_bad_options_name_the_argument(options, error, words):
    with pytest.raises(error, match=words):
        sip.Proximal(**options)


def test_constants_must_match_the_constraints():
    with pytest.raises(ValueError, match="lipschitz_x has 2 entries"):
        solve("7.3", sip.Barrier(lipschitz_x=[1, 2]))


def test_the_models_of_chapters_8_and_9_take_the_thesis_methods():
    bank = sip.apps.filter_bank(sip.apps.ar1_autocorrelation(8), 4, method="barrier", tol=1e-6)
    assert bank.result.history.mu is not None and bank.coding_gain_db == pytest.approx(
        5.862, abs=1e-3
    )
    low = bank.filters[0]
    np.testing.assert_allclose(np.correlate(low, low, "full")[7::2], [1, 0, 0, 0], atol=1e-9)
    data = problems.dax_data(1)
    data["prices"] = data["prices"][:5]
    path = sip.apps.vasicek(**data, method="proximal")
    assert path.result.history.mu is not None
    assert path.error == pytest.approx(np.abs(np.diff(data["prices"])).max() / 2, rel=1e-4)
