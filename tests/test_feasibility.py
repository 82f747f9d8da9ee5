"""Phase I: a solve that stalls with no feasible point finds out whether there is one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import dense_violation

import sipjax as sip
from sipjax._methods.feasibility import after_phase_one
from sipjax._model.flat import flatten
from sipjax._model.result import History
from sipjax._model.status import Reason
from sipjax._sweep import job

BEST_ERROR, NEXT_BEST_ERROR = 0.2797324337 / 20, 0.2798079172 / 22
"""Of sqrt on [0, 1] by degrees 10 and 11, from Varga and Carpenter's table for |t| (1985)."""


def within(error, degree=10):
    """The coefficients of the best fit reach 1e5, so cuts leave room far away."""

    def g(x, t):
        return jnp.abs(t ** jnp.arange(degree + 1) @ x - jnp.sqrt(t)) - error

    return sip.Problem(lambda x: x @ x, [sip.ForAll(sip.Interval(0, 1), g)])


def as_if_stalled(problem, x0, max_steps=100):
    """Phase I after one step, whatever the solve would have done next."""
    first = sip.solve(problem, x0, max_steps=1, compile=False)
    series = (
        np.append(own, [np.nan] * (max_steps - 1)) for own in jax.tree.leaves(first.history)[1:]
    )
    first = dataclasses.replace(first, history=History(first.stats.steps, *series))

    def solve_from(x, steps):
        return sip.solve(problem, flat.outline.layout.unravel(x), max_steps=steps, compile=False)

    flat, start = flatten(problem, x0, ())
    return after_phase_one(flat, start, first, 1e-8, sip.Exchange(), solve_from)


@pytest.mark.parametrize("share", [0.5, 0.99, 0.9999])
def test_less_than_the_best_error_is_infeasible(share):
    problem = within(share * BEST_ERROR)
    result = sip.solve(problem, np.zeros(11), compile=False)
    assert result.status == sip.Status.INFEASIBLE
    assert result.lower_bound == -np.inf
    assert len(result.history.fun) == result.stats.steps


@pytest.mark.parametrize("share", [0.5, 0.99])
def test_a_plain_contradiction_far_away_needs_no_phase_one(share):
    result = sip.solve(within(share * BEST_ERROR), np.zeros(11), max_steps=12, compile=False)
    assert result.status == sip.Status.INFEASIBLE


@pytest.mark.parametrize("share", [1.001, 1.01, 1.03])
def test_huge_multipliers_are_no_lack_of_strictly_feasible_points(share):
    problem = within(share * NEXT_BEST_ERROR, degree=11)
    result = sip.solve(problem, np.zeros(12), max_steps=40, compile=False)
    assert result.success
    assert dense_violation(problem, result.x) < 0


def test_a_sweep_tells_the_infeasible_members_from_the_rest():
    errors = BEST_ERROR * np.array([0.9, 2.0, 0.9999])
    results = sip.sweep(within, errors, np.zeros(11), compile=False)
    assert list(results.status == sip.Status.INFEASIBLE) == [True, False, True]
    assert results.success[1]


def test_under_jit_a_stall_does_not_blame_rounding():
    solve = jax.jit(lambda error: sip.solve(within(error), np.zeros(11)))
    for share in 0.5, 0.9, 0.99, 0.9999:
        result = solve(share * BEST_ERROR)
        assert result.status == sip.Status.INFEASIBLE or "before a feasible point" in result.message


def test_a_stall_at_a_feasible_point_does_blame_rounding():
    def g(x, t):
        return jnp.sqrt(t - 999.99) - t ** jnp.arange(5) @ x

    above = sip.ForAll(sip.Interval(1000, 1001), g)
    area = np.mean(np.vander([1000.3, 1000.5, 1000.8], 5, increasing=True), axis=0)
    result = sip.solve(sip.Problem(lambda x: area @ x, [above]), np.zeros(5), compile=False)
    assert "Rounding error" in result.message


def test_the_point_returned_has_the_least_violation():
    problem = within(BEST_ERROR / 2)
    result = as_if_stalled(problem, np.zeros(11))
    assert result.status == sip.Status.INFEASIBLE
    assert result.max_violation == pytest.approx(BEST_ERROR / 2, abs=1e-8)
    assert dense_violation(problem, result.x) == pytest.approx(BEST_ERROR / 2, abs=1e-8)
    assert result.fun == pytest.approx(result.x @ result.x)
    assert result.history.max_violation[-1] == pytest.approx(BEST_ERROR / 2, abs=1e-8)


def test_a_point_outside_the_domain_of_the_objective_does_not_replace_the_best():
    negative = sip.ForAll(sip.Interval(0, 1), lambda x, t: x + t + 1e3)
    result = as_if_stalled(sip.Problem(lambda x: -jnp.log(x), [negative]), 2.0)
    assert result.x == 2.0 and result.fun == pytest.approx(-np.log(2))
    assert not result.success


def test_a_feasible_problem_goes_on_from_the_point_that_was_found():
    hump = sip.ForAll(sip.Interval(0, 1), lambda x, t: t * (1 - t) - x["level"])
    result = as_if_stalled(sip.Problem(lambda x: x["level"], [hump]), {"level": 0.0})
    assert result.success
    assert result.x["level"] == pytest.approx(0.25)
    assert len(result.history.fun) == result.stats.steps
    assert np.isnan(result.history.fun[1])


def test_a_member_of_a_sweep_goes_on_too(monkeypatch):
    solve = job._solve_padded

    def stall_the_first(*given, **options):
        results = jax.tree.map(np.array, solve(*given, **options))
        results._verdict.reason[0] = Reason.NO_FEASIBLE_POINT
        results.x[0], results.max_violation[0] = 0.0, 1.0
        return results

    def above(height):
        hump = sip.ForAll(sip.Interval(0, 1), lambda x, t: height * t * (1 - t) - x)
        return sip.Problem(lambda x: x, [hump])

    monkeypatch.setattr(job, "_solve_padded", stall_the_first)
    results = sip.sweep(above, np.array([4.0, 8.0]), 0.0, compile=False)
    assert np.all(results.success)
    np.testing.assert_allclose(results.x, [1, 2])


def test_constraints_that_only_just_meet_are_not_infeasible():
    pin = sip.ForAll(sip.Interval(-1, 2), lambda x, t: t * (x - 0.1))
    result = as_if_stalled(sip.Problem(lambda x: x, [pin]), 5.0)
    assert result.success
    assert result.x == pytest.approx(0.1)


@pytest.mark.parametrize("max_steps", [1, 2, 3, 5])
def test_phase_one_keeps_to_max_steps(max_steps):
    result = as_if_stalled(within(2 * BEST_ERROR), np.zeros(11), max_steps)
    assert result.stats.steps <= max_steps
    assert result.status != sip.Status.INFEASIBLE


def members():
    humps = [
        sip.ForAll(sip.Interval(0, 1), lambda x, t, h=h: h * t * (1 - t) - x[0])
        for h in (8.0, 12.0)
    ]
    return humps, {"bounds": (None, 1.0)}, 2.0


def equalities():
    halves = sip.Union(sip.Interval(0, 1), sip.Interval(2, 3))
    above = sip.ForAll(halves, lambda x, t: t - x)
    return [above, sip.Equality(lambda x: jnp.sum(x) - 2)], {}, 2.0


def closed_form():
    robust = sip.ForAll(sip.Ball(np.zeros(200), 1.0), lambda x, t: t[:2] @ (x - 1) + 3)
    return [robust], {}, 3.0


def lifted():
    return [sip.Inequality(lambda x: jnp.sum(jnp.abs(x - 1) + jnp.abs(x + 1)) - 3)], {}, 1.0


def unbounded():
    tail = sip.ForAll(sip.Interval(0, np.inf), lambda x, t: 3 * t / (1 + t) - x[0])
    return [tail, sip.Inequality(lambda x: x[0] - 1)], {}, 1.0


@pytest.mark.parametrize("case", [members, equalities, closed_form, lifted, unbounded])
def test_the_least_violation_of_each_kind_of_constraint(case):
    constraints, options, least = case()
    problem = sip.Problem(lambda x: x @ x, constraints, **options)
    result = as_if_stalled(problem, np.array([-4.0, 6.0]))
    assert result.status == sip.Status.INFEASIBLE
    assert result.max_violation == pytest.approx(least)


def test_a_function_that_is_not_convex_is_not_called_infeasible():
    outside = sip.Inequality(lambda x: 1 + x @ x - (x @ x) ** 2 / 4)
    result = as_if_stalled(sip.Problem(jnp.sum, [outside]), np.full(2, 0.9))
    assert result.status != sip.Status.INFEASIBLE


@pytest.mark.parametrize("degree", [8, 10, 12])
@pytest.mark.parametrize("room", [1e-10, 1e-11, 1e-12])
def test_a_mask_that_is_just_within_reach(degree, room):
    """By Chebyshev's theorem, lower powers come no closer to this one than 2 / 4^degree."""
    powers, mask = np.arange(degree), 2 / 4**degree + room
    near = sip.ForAll(sip.Interval(0, 1), lambda x, t: jnp.abs(t**degree - x @ t**powers) - mask)
    result = sip.solve(sip.Problem(lambda x: 0.0, [near]), np.zeros(degree), max_steps=12)
    t = np.linspace(0, 1, 100_001)
    assert result.success and np.abs(t**degree - np.polyval(result.x[::-1], t)).max() <= mask
