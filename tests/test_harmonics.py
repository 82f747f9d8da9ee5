"""Waves of evenly spaced frequencies, against waves taken one by one in extended precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip
from sipjax._model.flat import flatten
from sipjax._run import running, staged
from sipjax._run.rules import harmonics

EPS = np.finfo(float).eps
T = np.append(np.random.default_rng(0).uniform(-1, 1, 296), [0.0, 1e-200, 0.5, 1.0])
EVEN = {
    "whole": 2 * np.pi * np.arange(64),
    "halves": 2 * np.pi * (np.arange(77) + 0.5),
    "negative": -np.pi * np.arange(3, 516),
    "equal": np.full(33, 0.7),
}
UNEVEN = {
    "one is off": np.arange(64) + 1e-12 * (np.arange(64) == 20),
    "through zero": 2 * np.pi * (np.arange(64) - 31.3),
    "squares": np.arange(64.0) ** 2,
}


@pytest.fixture
def tables(monkeypatch):
    """The calls that took the short way."""
    calls, original = [], harmonics._tables
    monkeypatch.setattr(harmonics, "_tables", lambda *a: calls.append(a) or original(*a))
    return calls


def at_once(function, *operands):
    with running(False):
        return staged(function)(*operands)


@pytest.mark.parametrize("wave", ["sin", "cos"])
@pytest.mark.parametrize("name", EVEN | UNEVEN)
def test_waves_and_their_sum_are_as_exact_as_their_angles(name, wave, tables):
    k = (EVEN | UNEVEN)[name]
    c = np.random.default_rng(1).normal(size=len(k))

    def both(c, k, t):
        series = jax.value_and_grad(lambda c, t: c @ getattr(jnp, wave)(k * t))
        return jax.vmap(series, (None, 0))(c, t)

    sums, waves = at_once(both, c, k, T)
    angles = np.outer(T.astype(np.longdouble), k)
    exact, allowed = getattr(np, wave)(angles), 8 * EPS * (1 + np.abs(angles))
    assert np.all(np.abs(waves - exact) <= allowed)
    assert np.all(np.abs(sums - exact @ c) <= allowed @ np.abs(c))
    assert len(tables) == 2 * (name in EVEN)


@pytest.mark.parametrize(
    "series",
    [
        lambda c, t: jnp.cos(jnp.arange(40) * t * jnp.pi) @ c,
        lambda c, t: c @ jnp.sin(3 * (t * np.arange(1, 41))),
        lambda c, t: jnp.sum(c * jnp.cos(np.arange(40) * jnp.arccos(t))),
        lambda c, t: jnp.stack([c, c**2]) @ jnp.cos(np.arange(40) * t),
    ],
)
def test_a_series_is_found_however_it_is_written(series, tables):
    c, function = np.linspace(-1, 2, 40), jax.vmap(series, (None, 0))
    np.testing.assert_allclose(at_once(function, c, T), function(c, T), atol=1e-12)
    assert tables


def test_each_row_may_have_its_own_frequencies(tables):
    k, c = np.outer([1.0, 2.5, -0.3], np.arange(1, 41)), np.ones(40)
    function = jax.vmap(jax.vmap(lambda k, t: c @ jnp.cos(k * t), (None, 0)))
    t = T.reshape(3, -1)
    np.testing.assert_allclose(at_once(function, k, t), function(k, t), atol=1e-12)
    assert tables


def test_a_point_that_is_not_finite_spoils_no_other():
    t, k = np.append(T, [np.nan, np.inf]), np.arange(1.0, 41)
    found = at_once(jax.vmap(lambda t: np.ones(40) @ jnp.cos(k * t)), t)
    np.testing.assert_allclose(found[:-2], np.cos(np.outer(T, k)).sum(axis=1), atol=1e-12)
    assert np.isnan(found[-2:]).all()


def test_a_sine_keeps_its_digits_near_zero():
    t, k = np.geomspace(1e-200, 1e-6, 300), np.arange(1.0, 41)
    found = at_once(jax.vmap(lambda t: jnp.sin(k * t)), t)
    np.testing.assert_allclose(found, np.sin(np.outer(t, k)), rtol=8 * EPS)


@pytest.mark.parametrize(("spacing", "is_shared"), [(1.0, True), (2.0, False)])
def test_constraints_share_a_table_only_if_it_is_equal(spacing, is_shared):
    def below(k):
        return sip.ForAll(sip.Interval(0, 1), lambda x, t: x @ jnp.cos(k * t) - 1)

    problem = sip.Problem(jnp.sum, [below(np.arange(40.0)), below(spacing * np.arange(40.0))])
    (family,) = flatten(problem, np.zeros(40), ())[0].families
    assert (family.varying[0].arrays[0] is None) == is_shared
