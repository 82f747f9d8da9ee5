"""Variables that stand for others, as in an epigraph, change neither the answer nor the status."""

import jax.numpy as jnp
import numpy as np
import pytest
from planted import Template
from restated import FORMS
from scipy.optimize import linprog

import sipjax as sip

UNIT = sip.Interval(0, 1)
TEMPLATES = [
    Template("interval", 6, "none", "none", True),
    Template("interval", 5, "none", "square", False),
    Template("interval", 4, "tie", "none", False),
]


def solve(problem, x0, **options):
    return sip.solve(problem, np.asarray(x0, float), compile=False, **options)


def assert_reaches(result, value):
    assert result.success, result.message
    assert result.max_violation <= 0
    assert float(result.fun) == pytest.approx(value, rel=1e-8, abs=1e-8)
    assert result.lower_bound <= value + 1e-12 * max(1, abs(value))


@pytest.mark.parametrize("template", TEMPLATES, ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_a_planted_optimum_is_found_in_each_form(form, template):
    solved = template.solve_many(1, 6, 6, FORMS[form], compile=False)
    for data, result in zip(*solved, strict=True):
        assert result.success, result.message
        assert template.fault(data, result.x, result.fun, 1e-8) is None
        assert template.bound_fault(data, result.lower_bound) is None


def above_a_hump(y, t):
    """The line y[0] + y[1] t. Of all that are feasible, (1, 1) is the nearest to (0, 0)."""
    return 2 - (t - 1) ** 2 + (t - 1) - y[0] - y[1] * t


TERMS = {
    "square": (lambda x: x @ x, 1e-12),
    "quartic": (lambda x: jnp.sum(x**4), 1e-4),
    "flat side": (lambda x: jnp.sum(jnp.exp(x)), -25.0),
    "steep side": (lambda x: jnp.sum(jnp.cosh(12 * x)), 0.1),
    "far away": (lambda x: jnp.sum(x**6), 300.0),
}


@pytest.mark.parametrize("over_t", [False, True])
@pytest.mark.parametrize("name", TERMS)
def test_an_epigraph_follows_slopes_that_change_by_any_factor(name, over_t):
    term, start = TERMS[name]
    above = sip.Inequality(lambda y: term(y[:2]) - y[2])
    if over_t:
        above = sip.ForAll(UNIT, lambda y, t: (3 / 4 + t * (1 - t)) * term(y[:2]) - y[2])
    problem = sip.Problem(lambda y: y[2], [sip.ForAll(UNIT, above_a_hump), above])
    assert_reaches(solve(problem, [start, 2 * start, 0]), float(term(np.ones(2))))


@pytest.mark.parametrize("start", [30.0, 300.0])
def test_an_epigraph_in_one_vector_of_constraints_is_not_unbounded(start):
    both = sip.Inequality(lambda y: jnp.stack([jnp.sum(y[:2] ** 6) - y[2], 2 - y[0] - y[1]]))
    assert_reaches(solve(sip.Problem(lambda y: y[2], [both]), [start, -start / 3, 0]), 2)


@pytest.mark.parametrize("over_t", [False, True])
@pytest.mark.parametrize("flat", [1e-6, 1e-10, 1e-16])
def test_a_flat_piece_of_a_maximum_does_not_make_it_infeasible(flat, over_t):
    pieces = [sip.Inequality(lambda y: jnp.stack([y[0] + y[1], flat * (y[0] - y[1])]) - y[2])]
    if over_t:
        pieces = [
            sip.ForAll(UNIT, lambda y, t: y[0] + y[1] * t - y[2]),
            sip.ForAll(UNIT, lambda y, t: flat * (y[0] - y[1] * t**2) - y[2]),
        ]
    problem = sip.Problem(lambda y: y[2], [sip.ForAll(UNIT, above_a_hump), *pieces])
    assert_reaches(solve(problem, np.zeros(3)), 2)


EXP_BY_A_CUBIC = 5.5283701086853e-3
"""The least largest error on [-1, 1], by Remez's method."""


def fit_beside_an_idle_piece(steepness, power=1):
    def error(y, t):
        residual = jnp.exp(t) - jnp.polyval(y[1:], t)
        return (jnp.abs(residual) if power == 1 else residual**2) - y[0]

    def idle(y, t):
        return steepness * (jnp.polyval(y[1:], t) - 10) - y[0]

    return sip.Problem(lambda y: y[0], [sip.ForAll(sip.Interval(-1, 1), g) for g in (error, idle)])


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("steepness", [1e-24, 1e8, 1e12, 1e16, 1e24])
def test_a_piece_of_a_maximum_that_does_not_bind_may_have_any_slope(steepness, power):
    result = solve(fit_beside_an_idle_piece(steepness, power), np.zeros(5), max_steps=12)
    assert_reaches(result, EXP_BY_A_CUBIC**power)


@pytest.mark.parametrize("steepness", [1e8, 1e12])
def test_no_piece_sets_the_unit_alone_at_a_start_that_is_inside_them_all(steepness):
    result = solve(fit_beside_an_idle_piece(steepness), [50, 0, 0, 0, 1], max_steps=12)
    assert_reaches(result, EXP_BY_A_CUBIC)


@pytest.mark.parametrize("start", [(3e-6, -2e-6), (-3e-6, 1e-6), (-2e-6, -3e-6), (1e-6, 3e-6)])
@pytest.mark.parametrize("term", [jnp.sum, lambda x: x @ x], ids=["straight", "curved"])
@pytest.mark.parametrize("flat", [1e-14, 1e-18])
def test_a_flat_piece_that_is_violated_first_gives_way_to_the_one_that_binds(flat, term, start):
    constraints = [
        sip.ForAll(UNIT, above_a_hump),
        sip.ForAll(UNIT, lambda y, t: (3 / 4 + t * (1 - t)) * term(y[:2]) - y[2]),
        sip.ForAll(UNIT, lambda y, t: flat * (y[0] - y[1] * t**2) - y[2]),
    ]
    assert_reaches(solve(sip.Problem(lambda y: y[2], constraints), [*start, 0], max_steps=20), 2)


@pytest.mark.parametrize("faint", [1e-8, 1e-12, 1e-16, 1e-24])
def test_a_variable_that_is_faint_in_the_binding_constraint_goes_as_far_as_it_must(faint):
    constraints = [
        sip.ForAll(UNIT, lambda y, t: 4 * t * (1 - t) - y[0] - faint * y[1]),
        sip.ForAll(UNIT, lambda y, t: -5 - y[1] - t * y[0]),
    ]
    problem = sip.Problem(lambda y: y[0], constraints, bounds=([0.5, -np.inf], None))
    assert_reaches(solve(problem, np.zeros(2)), 0.5)


def test_a_contradiction_is_still_found_through_an_epigraph():
    above = sip.Inequality(lambda y: y[:2] @ y[:2] - y[2])
    problem = sip.Problem(
        lambda y: y[2], [sip.ForAll(UNIT, above_a_hump), above], bounds=(None, [9, 9, 1.9])
    )
    assert solve(problem, [1e-12, 1e-12, 0], max_steps=15).status == sip.Status.INFEASIBLE


@pytest.mark.parametrize("growth", [0.01, 1.0, 5.0])
@pytest.mark.parametrize("unit", [1e-4, 1.0])
def test_the_units_of_a_system_s_states_do_not_grow_from_step_to_step(growth, unit):
    """The inputs must be at least -1, and the states, which are in another unit, stay small."""
    n = 30
    system = np.hstack([-np.eye(n), unit * (np.eye(n) - growth * np.eye(n, k=-1))])
    first, costs = 0.1 * growth * np.eye(n)[0], np.r_[np.linspace(1, 2, n), np.zeros(n)]
    limits = np.r_[np.full(n, np.inf), np.full(n, 0.2 / unit)]
    constraints = [
        sip.ForAll(UNIT, lambda y, t: t * (2 - t) - 2 - y[:n]),
        sip.Equality(lambda y: system @ y - first),
    ]
    problem = sip.Problem(lambda y: costs @ y, constraints, bounds=(-limits, limits))
    bounds = np.c_[np.where(limits < np.inf, -limits, -1), limits]
    best = linprog(costs, A_eq=system, b_eq=first, bounds=bounds)
    assert_reaches(solve(problem, np.zeros(2 * n)), best.fun)


@pytest.mark.parametrize("offset", [0.0, 1e4])
@pytest.mark.parametrize("start", [1e-14, 1e-10, 1e-6])
@pytest.mark.parametrize("power", [4, 6])
def test_an_epigraph_that_starts_where_its_term_is_flat_is_reached(power, start, offset):
    above = sip.Inequality(lambda y: offset + jnp.sum(y[:2] ** power) - y[2])
    problem = sip.Problem(lambda y: y[2], [sip.ForAll(UNIT, above_a_hump), above])
    assert_reaches(solve(problem, [start, 2 * start, 0]), offset + 2)


@pytest.mark.parametrize("signs", [(1, -1), (-1, 1), (-1, -1)])
@pytest.mark.parametrize(("power", "size"), [(2, 1e-12), (4, 1e-8), (6, 1e-4)])
def test_the_tangents_that_bind_count_where_the_epigraph_is_not_violated(power, size, signs):
    above = sip.Inequality(lambda y: jnp.sum(y[:2] ** power) - y[2])
    problem = sip.Problem(lambda y: y[2], [sip.ForAll(UNIT, above_a_hump), above])
    assert_reaches(solve(problem, [size * signs[0], size * signs[1] / 2, 0]), 2)


def raised(y, power=2):
    return 1e4 + jnp.sum(y[:2] ** power)


@pytest.mark.parametrize("start", [1e-12, 1e-5])
@pytest.mark.parametrize("link", [sip.Inequality, sip.Equality])
def test_a_violation_lengthens_the_units_all_along_a_chain(link, start):
    rungs = [sip.Inequality(lambda y: raised(y) - 10 * y[2]), link(lambda y: y[2] - 10 * y[3])]
    problem = sip.Problem(lambda y: 100 * y[3], [sip.ForAll(UNIT, above_a_hump), *rungs])
    assert_reaches(solve(problem, [start, -start / 2, 0, 0]), 1e4 + 2)


@pytest.mark.parametrize("start", [1e-13, 1e-7])
@pytest.mark.parametrize("are_equal", [False, True])
def test_two_variables_may_share_an_epigraph(are_equal, start):
    constraints = [
        sip.ForAll(UNIT, above_a_hump),
        sip.Inequality(lambda y: jnp.sum(y[:2] ** 4) - y[2] - y[3]),
        (sip.Equality if are_equal else sip.Inequality)(lambda y: y[2] - y[3]),
    ]
    problem = sip.Problem(lambda y: y[2] + 2 * y[3], constraints)
    assert_reaches(solve(problem, [-start, 2 * start, 0, 0]), 3)


@pytest.mark.parametrize("start", [1e-12, 1e-6])
def test_an_epigraph_s_unit_covers_its_violation(start):
    above = sip.ForAll(UNIT, lambda y, t: (3 / 4 + t * (1 - t)) * raised(y, 6) - y[2])
    problem = sip.Problem(jnp.sum, [sip.ForAll(UNIT, above_a_hump), above])
    assert_reaches(solve(problem, [-start, start, 0], max_steps=15), 1e4 + 4)


def test_the_objective_s_only_variable_is_an_epigraph_s():
    def both(y, t):
        return jnp.stack([(3 / 4 + t * (1 - t)) * raised(y, 6) - y[2], above_a_hump(y, t)])

    problem = sip.Problem(lambda y: y[2], [sip.ForAll(UNIT, both)])
    assert_reaches(solve(problem, [2e-12, -5e-12, 0], max_steps=15), 1e4 + 2)


@pytest.mark.parametrize("start", [1e-11, 1e-6])
def test_the_variable_that_one_constraint_has_more_than_another_is_an_epigraph_s(start):
    constraints = [
        sip.ForAll(UNIT, above_a_hump),
        sip.ForAll(UNIT, lambda y, t: (3 / 4 + t * (1 - t)) * jnp.sum(y[:2] ** 6) - y[2]),
        sip.ForAll(UNIT, lambda y, t: 1e-10 * (y[0] - y[1] * t**2) - y[2]),
    ]
    assert_reaches(solve(sip.Problem(jnp.sum, constraints), [-2 * start, start, 0]), 4)


@pytest.mark.parametrize("start", [(-4.0, -5.6), (-6.0, 3.6)])
def test_old_tangents_of_a_steep_epigraph_do_not_set_its_unit(start):
    above = sip.ForAll(
        UNIT, lambda y, t: (3 / 4 + t * (1 - t)) * jnp.sum(jnp.cosh(3 * y[:2])) - y[2]
    )
    problem = sip.Problem(lambda y: y[2], [sip.ForAll(UNIT, above_a_hump), above])
    assert_reaches(solve(problem, [*start, 0]), 2 * np.cosh(3))


@pytest.mark.parametrize("name", ["oet2", "oet4"])
def test_an_epigraph_s_rows_give_the_size_of_a_problem_that_has_no_others(name):
    example = sip.problems.get(name)
    assert solve(example.problem, example.x0, method="local", max_steps=10).success
