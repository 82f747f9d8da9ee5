"""Complex variables against closed forms, and Result.to_pandas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip

START = {"c": np.zeros(5, complex), "s": 0.0}


def pole_outside(a, **options):
    """The best quartic for 1 / (z - a) on the unit circle misses by 1 / (a^4 (a^2 - 1))."""

    def error(x, t):
        z = jnp.exp(1j * t)
        return jnp.abs(1 / (z - a) - jnp.polyval(x["c"], z)) - x["s"]

    circle = sip.ForAll(sip.Interval(0, 2 * np.pi), error)
    return sip.Problem(lambda x: x["s"], [circle], **options)


def nearest(target):
    """The nearest point to `target` whose entries sum to 1 + 2j."""
    return sip.Problem(
        lambda z: jnp.sum(jnp.real((z - target) * jnp.conj(z - target))),
        [sip.Equality(lambda z: z.sum() - (1 + 2j))],
    )


def test_a_complex_quartic_on_the_circle():
    a = 2 * np.exp(0.7j)
    result = sip.solve(pole_outside(a, bounds=(0, None)), START)
    assert result.success
    assert result.fun == pytest.approx(1 / 48, abs=1e-8)
    assert (result.x["c"].dtype, result.x["s"].dtype) == (complex, float)
    z = np.exp(2j * np.pi * np.linspace(0, 1, 20_001))
    assert np.abs(1 / (z - a) - np.polyval(result.x["c"], z)).max() <= result.fun
    assert sip.solve(pole_outside(2.0), START).fun == pytest.approx(1 / 48, abs=1e-8)
    assert sip.certify(pole_outside(a), result.x | {"s": 0.03}).proved
    assert not sip.certify(pole_outside(a), result.x | {"s": 0.02}).proved


def test_a_complex_equality_and_its_multiplier():
    target = np.array([1j, 2, -1 - 1j])
    result = sip.solve(nearest(target), [0j, 0, 0])
    shift = (1 + 2j - target.sum()) / 3
    np.testing.assert_allclose(result.x, target + shift, atol=1e-7)
    np.testing.assert_allclose(result.active[0].multipliers, [-2 * shift], atol=1e-6)


def test_derivatives_of_complex_answers():
    def first(p):
        return sip.solve(nearest(p * np.array([1j, 2, 0])), np.zeros(3, complex)).x[0]

    slope = 1j - (2 + 1j) / 3
    assert jax.jacfwd(first)(1.0) == pytest.approx(slope, abs=1e-6)
    assert jax.grad(lambda p: first(p).imag)(1.0) == pytest.approx(slope.imag, abs=1e-6)


def test_the_barrier_method_keeps_a_complex_history():
    disc = sip.ForAll(sip.Interval(0, 2 * np.pi), lambda z, t: jnp.real(z * jnp.exp(-1j * t)) - 1)
    problem = sip.Problem(lambda z: -jnp.real(z * (3 - 4j)), [disc])
    result = sip.solve(problem, 0j, method=sip.Barrier(qp="interior"))
    assert result.success
    assert result.x == pytest.approx(0.6 + 0.8j, abs=1e-2)
    assert result.history.x[-1] == pytest.approx(0.6 + 0.8j, abs=1e-2)


def test_a_real_start_is_not_taken_for_a_complex_one():
    problem = sip.Problem(lambda z: jnp.sum(jnp.abs(z - np.array([1 + 1j, 2j])) ** 2), [])
    assert sip.solve(problem, np.zeros(2)).fun == pytest.approx(5)
    assert sip.solve(problem, np.zeros(2, np.complex64)).fun == pytest.approx(0, abs=1e-8)


def test_a_bound_on_a_complex_leaf_is_refused():
    with pytest.raises(ValueError, match="complex leaf"):
        sip.solve(pole_outside(2.0, bounds=({"c": 0, "s": 0}, None)), START)
    with pytest.raises(TypeError, match="complex values"):
        sip.solve(sip.Problem(jnp.sum, []), [1j])


def test_a_sweep_as_a_table():
    targets = np.array([[1j, 0], [2, 1], [np.nan, 0]])
    results = sip.sweep(nearest, targets, np.zeros(2, complex))
    table = results.to_pandas()
    fixed = ["fun", "status", "success", "max_violation", "lower_bound", "steps"]
    assert list(table) == [*fixed, "x[0]", "x[1]"]
    assert list(table.status) == ["SOLVED", "SOLVED", "NONFINITE"]
    assert list(table.success) == [True, True, False]
    np.testing.assert_allclose(table["x[0]"][:2], [0.5 + 1.5j, 1 + 1j], atol=1e-7)
    square = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), results).to_pandas()
    assert square.loc[(1, 1), "fun"] == table.fun[1]


def test_one_result_as_a_table():
    problem = sip.Problem(lambda x: jnp.sum((x["w"] - np.c_[1, 2]) ** 2) + (x["fun"] - 3) ** 2, [])
    table = sip.solve(problem, {"w": np.zeros((1, 2)), "fun": 0.0}).to_pandas()
    assert list(table)[6:] == ["x.fun", "x.w[0, 0]", "x.w[0, 1]"]
    np.testing.assert_allclose(table.iloc[:, 6:], [[3, 1, 2]], atol=1e-6)
