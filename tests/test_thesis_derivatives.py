"""Derivatives through the barrier and proximal methods, and their sweeps."""

import itertools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip
from sipjax import Equality, ForAll, Inequality, Problem
from sipjax._sweep import job, local

ODD = np.arange(1, 8, 2)
UNIT = sip.Interval(0, 1)


def bank(rho):
    power = ForAll(sip.Interval(0, 0.5), lambda a, w: -1 - 2 * a @ jnp.cos(2 * np.pi * ODD * w))
    return Problem(lambda a: -1 - 2 * a @ rho**ODD, [power])


@pytest.mark.parametrize(("method", "mode"), [("barrier", jax.jacfwd), ("proximal", jax.jacrev)])
def test_the_filter_bank_agrees_with_the_exchange_method(method, mode):
    def slope(**options):
        return mode(lambda rho: sip.solve(bank(rho), np.zeros(4), **options).x)(0.95)

    np.testing.assert_allclose(slope(method=method, tol=1e-6), slope(tol=1e-10), atol=1e-5)


def best_line(hi):
    error = ForAll(sip.Interval(0, hi), lambda x, t: jnp.abs(t**2 - x[0] - x[1] * t) - x[2])
    return Problem(lambda x: x[2], [error])


def nearest_in_disc(p):
    disc = ForAll(sip.Interval(0, 3), lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1)
    return Problem(lambda x: (x[0] - p) ** 2 + (x[1] - 1) ** 2, [disc])


def soft_threshold(p):
    return Problem(lambda x: jnp.sum((x - p * np.array([1, 0.2])) ** 2 / 2 + jnp.abs(x)), [])


def bound_and_equality(p):
    total = Equality(lambda x: x.sum() - 3 * p)
    bounds = jnp.array([2 * p, -np.inf, -np.inf, p]), jnp.array([np.inf, np.inf, 9.0, p])
    return Problem(lambda x: x @ x, [total], bounds=bounds)


def corner_of_a_diamond(p):
    diamond = Inequality(lambda x: jnp.abs(x).sum() - p)
    return Problem(lambda x: (x[0] - 5) ** 2 + (x[1] - 1) ** 2, [diamond])


def exact_fit(p):
    error = ForAll(UNIT, lambda x, t: jnp.abs(p + p**2 * t - x[0] - x[1] * t) - x[2])
    return Problem(lambda x: x[2], [error])


def entropy(p):
    total = Equality(lambda x: x.sum() - 1)
    return Problem(lambda x: x @ jnp.log(x) - (p - 2) * x[0], [total], bounds=(0, None))


def no_interior(p):
    pinned = Inequality(lambda x: (x[0] - p) * np.array([1, -1]))
    return Problem(lambda x: (x[0] - 5) ** 2 + (x[1] - x[0]) ** 2, [pinned])


# The problem, and then dx/dp and dfun/dp at p = 2, worked out by hand.
KNOWN = {
    "the limit of a set": (best_line, [-0.5, 1, 0.5], 0.5),
    "a moving peak": (nearest_in_disc, np.array([1, -2]) / 5**1.5, 4 - 4 / 5**0.5),
    "a kink in the objective": (soft_threshold, [1, 0], 1.08),
    "a kink in a constraint": (corner_of_a_diamond, [1, 0], -6),
    "bounds and an equality": (bound_and_equality, [2, 0, 0, 1], 20),
    "only an equality binds": (entropy, [0.25, -0.25], -0.5),
    "no interior": (no_interior, [1, 1], -6),
    "a whole interval binds": (exact_fit, [1, 4, 0], 0),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *zip(KNOWN, itertools.cycle([sip.Barrier, sip.Proximal])),
        ("a whole interval binds", sip.Barrier),
    ],
)
def test_known_derivatives(name, kind):
    make, of_x, of_fun = KNOWN[name]

    def answer(p):
        result = sip.solve(make(p), np.zeros(len(of_x)), method=kind(qp="interior"))
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(jax.jacfwd(answer)(2.0), [*of_x, of_fun], atol=2e-4)


@pytest.mark.parametrize(
    "options",
    [dict(method=sip.Barrier(as_published=True)), dict(method="proximal", certify=True)],
    ids=["as published", "certified"],
)
def test_grad_keeps_the_value(options):
    def optimum(p):
        above = ForAll(UNIT, lambda x, t: t * (p - t) - x)
        return sip.solve(Problem(lambda x: x, [above]), 1.0, **options).fun

    value, slope = jax.value_and_grad(optimum)(0.8)
    assert value == optimum(0.8) and slope == pytest.approx(0.4, abs=1e-6)


def test_a_failed_solve_has_nan_derivatives():
    def optimum(hi):
        return sip.solve(best_line(hi), np.zeros(3), method="barrier", max_steps=1).fun

    assert np.isnan(jax.grad(optimum)(2.0))


def test_what_needs_a_traced_solve_says_so():
    def one(rho):
        return sip.solve(bank(rho), np.zeros(4), method="barrier").fun

    def many(rhos):
        return sip.sweep(bank, rhos, np.zeros(4), method="barrier").fun.sum()

    for function, at in (
        (jax.jit(jax.grad(one)), 0.9),
        (jax.vmap(one), np.ones(2)),
        (jax.grad(many), np.ones(2)),
    ):
        with pytest.raises(TypeError, match="one solve at a time outside of jit"):
            function(at)


def test_a_sweep_shares_compiled_pieces_among_threads(compilations, monkeypatch):
    threads, solve_flat = set(), job.solve_flat

    def watched(*given):
        threads.add(threading.current_thread())
        return solve_flat(*given)

    def above(p):
        return Problem(lambda x: x, [ForAll(UNIT, lambda x, t: t * (p - t) - x)])

    monkeypatch.setattr(job, "solve_flat", watched)
    options, ps = dict(method="barrier", compile=True), np.linspace(0.5, 1.5, 6)
    sip.sweep(above, ps[:2], 1.0, **options)
    compilations.clear()
    threads.clear()
    results = sip.sweep(above, ps, 1.0, **options)
    assert compilations == [] and len(threads) >= min(2, len(local.lanes()))
    np.testing.assert_allclose(results.fun, ps**2 / 4, atol=1e-4)
