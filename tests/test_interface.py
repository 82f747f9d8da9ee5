"""What goes in and comes out of `solve`: conversions, errors, caching and transformations."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sipjax as sip
from sipjax import Equality, ForAll, Inequality, Interval, Problem, Status
from sipjax._model import trigonometry
from sipjax._model.flat import flatten

UNIT = Interval(0, 1)
LEVEL = {"value": 1.0}


def total(x, *args):
    return jnp.sum(x)


def floor(x, t, height):
    return height * t * (2 - t) - x


PROBLEM = Problem(total, [ForAll(UNIT, floor)])


def with_g(g):
    return sip.solve(Problem(total, [ForAll(UNIT, g)]), np.zeros(2))


def numpy_sine(x, t):
    return np.sin(t) - x


def branching(x, t):
    return t - x if t > 0.5 else -x


def attempt(**options):
    return sip.solve(PROBLEM, options.pop("x0", np.zeros(2)), **{"args": (1.0,)} | options)


def bounded(bounds):
    return sip.solve(Problem(total, [], bounds=bounds), np.zeros(3))


MISTAKES = [
    (lambda: with_g(numpy_sine), TypeError, "numpy_sine.*jax.numpy"),
    (lambda: with_g(lambda x, t: math.exp(t) - x), TypeError, "constraint 0.*jax.numpy"),
    (lambda: with_g(branching), TypeError, "branching.*jnp.where"),
    (lambda: with_g(lambda x, t: x >= t), TypeError, "comparison"),
    (lambda: with_g(lambda x, t: None), TypeError, "returned None"),
    (lambda: with_g(lambda x, t: x * jnp.exp(1j * t)), TypeError, "complex"),
    (lambda: with_g(lambda x: x), TypeError, r"\(x, t, \*args\)"),
    (lambda: with_g(lambda x, t: t - x[2]), ValueError, "constraint 0.*index 2.*x0"),
    (lambda: sip.solve(Problem(lambda x: x, []), np.zeros(2)), ValueError, "objective.*scalar"),
    (lambda: sip.solve(Problem(total, [Equality(jnp.square)]), np.zeros(2)), ValueError, "affine"),
    (lambda: sip.solve(Problem(total, [Equality(jnp.abs)]), np.zeros(2)), ValueError, "affine"),
    (lambda: sip.solve(total, np.zeros(2)), TypeError, "Problem"),
    (lambda: attempt(x0=[0, np.nan]), ValueError, "x0 holds nan at index 1"),
    (lambda: attempt(x0="zeros"), TypeError, "x0"),
    (lambda: attempt(x0=np.zeros(10**6)), ValueError, "4,000 variables"),
    (lambda: attempt(args=1.0), TypeError, r"args=\(p,\)"),
    (lambda: attempt(method="simplex"), ValueError, "method"),
    (lambda: attempt(compile="yes"), TypeError, "compile"),
    (lambda: attempt(tol=0), ValueError, "tol"),
    (lambda: attempt(max_steps=2.5), TypeError, "max_steps"),
    (lambda: attempt(method=sip.Exchange(grid_points=2**24)), ValueError, "grid_points"),
    (lambda: sip.Exchange(max_cuts=0), ValueError, "max_cuts"),
    (lambda: bounded((1, 0)), ValueError, "lower <= upper"),
    (lambda: bounded((np.nan, 0)), ValueError, "lower = nan"),
    (lambda: bounded((np.zeros(2), None)), ValueError, "lower bound has shape"),
    (lambda: bounded([(0, 1)] * 3), TypeError, r"\(lower, upper\)"),
    (lambda: Interval(1, 0), ValueError, "lo > hi"),
    (lambda: Interval(np.inf, np.inf), ValueError, "finite"),
    (lambda: Interval([0, 0], [1, 1]), ValueError, "Box"),
    (lambda: sip.Box([0, 0], [1, 1, 1]), ValueError, "one length"),
    (lambda: sip.Ball([0, 0], -1), ValueError, "radius"),
    (lambda: sip.Simplex(0), ValueError, "dim"),
    (lambda: sip.Points([]), ValueError, "Points"),
    (lambda: sip.Union(UNIT, sip.Simplex(2)), ValueError, "one shape"),
    (lambda: ForAll((0, 1), floor), TypeError, r"Interval\(lo, hi\)"),
    (lambda: Problem(total, [floor]), TypeError, r"constraints\[0\].*ForAll"),
    (
        lambda: jax.jit(lambda h: attempt(args=(h,), method="barrier").fun)(1.0),
        TypeError,
        "exchange",
    ),
    (lambda: jax.jit(lambda h: attempt(args=(h,), certify=True).fun)(1.0), TypeError, "certify"),
]


@pytest.mark.parametrize(("mistake", "error", "words"), MISTAKES)
def test_mistakes_are_named(mistake, error, words):
    with pytest.raises(error, match=words):
        mistake()


def test_float32_arithmetic_warns():
    problem = Problem(total, [ForAll(UNIT, lambda x, t: jnp.sin(t.astype(jnp.float32)) - x)])
    with pytest.warns(UserWarning, match="constraint 0.*float32"):
        flatten(problem, np.zeros(2), ())


@pytest.mark.parametrize(
    "x0",
    [[0, 5], np.array([0, 5]), np.float32([0, 5]), pd.Series([0, 5], ["a", "b"]), jnp.arange(2)],
)
def test_any_kind_of_array_becomes_float64(x0):
    result = attempt(x0=x0, args=(np.float32(2),))
    assert result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, [2, 2], atol=1e-7)


def test_a_pytree_with_every_kind_of_constraint():
    problem = Problem(
        lambda x, p: jnp.sum(x["m"] ** 2) + x["s"],
        [
            ForAll(sip.Union(UNIT, sip.Points([3.0])), lambda x, t, p: p["gain"] * t - x["m"][0]),
            Inequality(lambda x, p: jnp.array([-9, 2]) - x["m"][1]),
            Equality(lambda x, p: x["s"] - p["pair"][1]),
        ],
        bounds=({"m": -1, "s": None}, None),
    )
    data = {"gain": [1, -1], "pair": (0.0, 7.0)}
    result = sip.solve(problem, {"m": np.ones((2, 2)), "s": 0}, args=(data,))
    np.testing.assert_allclose(result.x["m"], [[3, 0], [0, 2]], atol=1e-4)
    assert result.fun == pytest.approx(20, rel=1e-8)
    union, plain, equal = result.active
    assert union.points[union.multipliers.argmax()] == 3
    assert union.multipliers.max() == pytest.approx(6, abs=1e-4)
    np.testing.assert_allclose(plain.multipliers, [0, 4], atol=1e-4)
    np.testing.assert_allclose(equal.multipliers, [-1], atol=1e-4)
    assert "SOLVED" in str(result)
    assert "<table>" in result._repr_html_()
    assert pickle.loads(pickle.dumps(result)).message == result.message


def test_vmap_over_problems_under_jit_keeps_members_apart():
    def build(hi, height, cap):
        return Problem(total, [ForAll(Interval(0, hi), floor)], bounds=(None, cap)), height

    @jax.jit
    @jax.vmap
    def solve(problem, height):
        return sip.solve(problem, np.zeros(2), args=(height,))

    rows = jnp.array(
        [[0.5, 4, 9], [1, 4, 1], [1, np.nan, 9], [-1, 4, 9], [1, 4, np.nan], [2, 1, 9]]
    )
    results = solve(*jax.vmap(build)(*rows.T))
    names = ["SOLVED", "INFEASIBLE", "NONFINITE", "NONFINITE", "INFEASIBLE", "SOLVED"]
    np.testing.assert_array_equal(results.status, [Status[name] for name in names])
    np.testing.assert_array_equal(results.status == Status.SOLVED, results.success)
    np.testing.assert_allclose(results.fun[results.success], [6, 2], rtol=1e-8)
    assert "lo > hi" in results.message[3]
    assert "2 SOLVED" in str(results)
    np.testing.assert_allclose(results.active[0].multipliers[0].sum(), 2, rtol=1e-6)


def test_progress_shows_only_when_asked_in_a_pipe(capfd):
    attempt()
    assert capfd.readouterr() == ("", "")
    assert attempt(progress=True).success
    assert "gap=" in capfd.readouterr().err


def test_no_crest_of_a_wave_is_past_one():
    near = np.linspace(-1e-7, 1e-7, 2001)[:, None] + np.pi * np.arange(-20, 20)
    assert np.abs(trigonometry.cos(near)).max() == 1
    assert np.abs(trigonometry.sin(near + np.pi / 2)).max() == 1
    assert np.abs(trigonometry.sin(np.logspace(0, 308, 999))).max() <= 1


def test_sine_and_cosine_match_numpy():
    x = np.r_[
        np.random.default_rng(0).normal(size=9999) * np.logspace(-8, 5, 9999),
        np.pi * np.arange(99) / 2,
    ]
    np.testing.assert_array_max_ulp(trigonometry.sin(x), np.sin(x), 2)
    np.testing.assert_array_max_ulp(trigonometry.cos(x), np.cos(x), 2)
    np.testing.assert_allclose(
        trigonometry.cos(1e6 * x), np.cos(1e6 * x), atol=1e6 * 1e-15 * abs(x).max()
    )
    assert np.isnan(trigonometry.sin(np.array([np.inf, np.nan]))).all()
