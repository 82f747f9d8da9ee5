"""Seeded random problems: the planted optimum is found, whatever the units and the order."""

import numpy as np
import pytest
from planted import Template

import sipjax as sip

TEMPLATES = [
    Template("interval", 6, "none", "none", True),
    Template("interval", 5, "norm", "abs", False),
    Template("box", 4, "square", "exp", True),
    Template("interval", 20, "none", "none", False),
    Template("interval", 6, "none", "none", False, "rows"),
    Template("interval", 4, "tie", "none", False),
    Template("interval", 5, "none", "none", True, "pinned"),
    Template("interval", 5, "none", "none", True, "steep"),
]


def solve_last_draw(template, seed, draws):
    rng = np.random.default_rng(seed)
    data = [template.draw(rng, 6) for _ in range(draws)][-1]
    return data, sip.solve(template.problem(data), data["x0"], compile=False)


def assert_last_draw_is_solved(template, seed, draws, most_steps=np.inf):
    data, result = solve_last_draw(template, seed, draws)
    assert result.success
    assert result.stats.steps <= most_steps
    assert template.fault(data, np.asarray(result.x), result.fun, 1e-8) is None
    assert template.bound_fault(data, result.lower_bound) is None


@pytest.mark.parametrize("template", TEMPLATES, ids=str)
def test_planted_optima_are_found_and_survive_a_dense_check(template):
    for data, result in zip(*template.solve_many(1, 8, 6, compile=False), strict=True):
        assert result.success, result.message
        assert template.fault(data, np.asarray(result.x), result.fun, 1e-8) is None
        assert template.bound_fault(data, result.lower_bound) is None


def test_both_ways_find_the_planted_optima():
    template = TEMPLATES[1]
    draws, compiled = template.solve_many(seed=1, count=12, units=6, compile=True)
    at_once = template.solve_many(seed=1, count=12, units=6, compile=False)[1]
    for data, one, other in zip(draws, compiled, at_once, strict=True):
        assert one.status == other.status == sip.Status.SOLVED
        assert one.fun == pytest.approx(float(other.fun), rel=1e-8, abs=1e-8)
        assert template.fault(data, np.asarray(one.x), one.fun, 1e-8) is None
        assert template.bound_fault(data, one.lower_bound) is None


@pytest.mark.parametrize("max_steps", [1, 2, 4, 7])
def test_a_solve_that_is_cut_short_has_no_false_bound(max_steps):
    for template in (TEMPLATES[1], *TEMPLATES[3:]):
        solved = template.solve_many(2, 3, 6, max_steps=max_steps, compile=False)
        for data, result in zip(*solved, strict=True):
            assert template.bound_fault(data, result.lower_bound) is None


def test_the_bound_allows_for_rounding_far_out_on_a_level_face():
    assert_last_draw_is_solved(TEMPLATES[3], [0, 2], 22)


def test_the_bound_does_not_move_a_peak_out_of_its_set():
    """Two active points are next to a corner, where a Newton step would carry one outside."""
    assert_last_draw_is_solved(Template("box", 6, "none", "none", False), [0, 9], 91)


@pytest.mark.parametrize("seed", range(5))
def test_scaling_shifting_and_permuting_leave_the_answer(seed):
    template, rng = TEMPLATES[1], np.random.default_rng(seed)
    data = template.draw(rng)
    order = rng.permutation(template.size)
    changed = template.problem(data | {"g_unit": 1e5 * data["g_unit"], "t_shift": 1000.0})
    (constraint,) = changed.constraints
    permuted = sip.Problem(
        lambda y: changed.objective(y[order]),
        [sip.ForAll(constraint.index_set, lambda y, t: constraint.g(y[order], t))],
    )
    before = sip.solve(template.problem(data), data["x0"])
    after = sip.solve(permuted, np.zeros(template.size))
    assert before.success
    assert after.success
    assert after.fun == pytest.approx(float(before.fun), rel=1e-8, abs=1e-8)
    assert template.fault(data, np.asarray(after.x)[order], after.fun, 1e-8) is None


def test_far_rows_do_not_set_the_coordinates_of_a_newton_step():
    assert_last_draw_is_solved(TEMPLATES[0], [23, 1], 11)


def test_a_bound_at_a_tie_between_norms_in_the_objective():
    assert_last_draw_is_solved(Template("interval", 5, "none", "tie", True), [31, 17], 46)


def test_curvature_beside_a_tie_does_not_block_the_bound():
    assert_last_draw_is_solved(Template("interval", 5, "none", "tie", True), [42, 17], 13)


def test_a_step_may_raise_the_merit_where_no_point_is_strictly_feasible():
    pinned = Template("interval", 4, "square", "square", True, "pinned")
    assert_last_draw_is_solved(pinned, [42, 19], 4, most_steps=60)


def test_a_qp_does_not_start_from_the_multipliers_of_opposed_rows():
    assert_last_draw_is_solved(TEMPLATES[6], [42, 18], 19, most_steps=25)


def test_rows_that_give_way_show_a_lack_of_strictly_feasible_points():
    assert_last_draw_is_solved(TEMPLATES[6], [49, 18], 4, most_steps=25)


def test_newton_steps_on_a_linear_problem_do_not_cycle():
    assert_last_draw_is_solved(Template("interval", 2, "none", "none", False), [2, 0], 3)


def test_a_cut_has_the_value_of_its_own_point():
    """On rows this uneven, a climb ends at a point well below the highest value that it saw."""
    assert_last_draw_is_solved(TEMPLATES[4], [4, 14], 6)


def test_two_peaks_in_one_coarse_cell_do_not_look_like_an_unbounded_problem():
    assert_last_draw_is_solved(TEMPLATES[3], [6, 2], 7)


def test_the_bound_gathers_its_weights_on_the_peaks_where_many_points_are_optimal():
    assert_last_draw_is_solved(TEMPLATES[3], [6, 2], 1)
    assert_last_draw_is_solved(TEMPLATES[3], [6, 2], 11, most_steps=20)


def test_the_tip_of_a_small_cone_excuses_no_slope():
    assert_last_draw_is_solved(Template("interval", 4, "max", "norm", False), [6, 8], 8)


@pytest.mark.parametrize(("seed", "draws"), [(6, 3), (8, 6)])
def test_the_bound_allows_for_the_uncertain_place_of_a_kink(seed, draws):
    assert_last_draw_is_solved(TEMPLATES[3], [seed, 2], draws)


def test_newtons_step_does_not_cross_a_bound_to_meet_an_equality():
    assert_last_draw_is_solved(Template("box", 5, "square", "abs", True), [9, 10], 14)


def test_a_peak_that_the_coarse_grid_missed_does_not_narrow_the_trust_region():
    assert_last_draw_is_solved(Template("ball", 4, "none", "exp", False), [11, 11], 24)


def test_a_bound_that_falls_short_is_tried_in_a_wider_region():
    assert_last_draw_is_solved(TEMPLATES[3], [41, 2], 36)


def test_a_peak_one_cell_from_another_is_found_on_a_crest_along_one_axis():
    assert_last_draw_is_solved(Template("cube", 5, "none", "square", True), [41, 13], 46)


@pytest.mark.parametrize(("seed", "draws"), [(42, 4), (8, 15)])
def test_a_long_step_does_not_slip_between_two_cuts(seed, draws):
    assert_last_draw_is_solved(TEMPLATES[3], [seed, 2], draws)


@pytest.mark.parametrize(("seed", "draws"), [(42, 99), (42, 183), (8, 36), (8, 243)])
def test_the_bound_cancels_slopes_of_every_size(seed, draws):
    assert_last_draw_is_solved(TEMPLATES[3], [seed, 2], draws)


def test_an_inexact_qp_is_not_taken_for_a_lack_of_strictly_feasible_points():
    assert_last_draw_is_solved(Template("box", 5, "square", "abs", True), [43, 10], 57)


@pytest.mark.parametrize(("seed", "draws"), [(42, 227), (42, 75), (8, 190), (8, 229), (8, 605)])
def test_no_long_step_is_taken_over_a_level_face(seed, draws):
    assert_last_draw_is_solved(TEMPLATES[3], [seed, 2], draws)


def test_the_units_fit_a_variable_that_one_constraint_lacks():
    assert_last_draw_is_solved(TEMPLATES[6], [41, 18], 21)


def test_a_small_objective_settles_for_tol_if_its_own_size_is_out_of_reach():
    assert_last_draw_is_solved(TEMPLATES[3], [41, 2], 334)


def solve_infeasible(template, count):
    rng = np.random.default_rng(0)
    for data in [template.draw(rng, 6) for _ in range(count)]:
        yield sip.solve(template.infeasible(data, 0.1), data["x0"], compile=False)


@pytest.mark.parametrize(
    "template",
    [
        Template("interval", 12, "exp", "exp", False),
        Template("interval", 5, "square", "square", True, "rows"),
    ],
    ids=str,
)
def test_less_than_the_optimum_of_a_curved_problem_is_infeasible(template):
    assert {result.status for result in solve_infeasible(template, 6)} == {sip.Status.INFEASIBLE}


def test_curvature_does_not_hide_a_slight_contradiction():
    template, rng = Template("interval", 12, "exp", "exp", False), np.random.default_rng([51, 5])
    for data in [template.draw(rng, 6) for _ in range(12)][3::4]:
        result = sip.solve(template.infeasible(data, 1e-3), data["x0"], compile=False)
        assert result.status == sip.Status.INFEASIBLE


def test_a_violation_that_hardly_shrinks_is_no_progress():
    for result in solve_infeasible(TEMPLATES[3], 4):
        assert result.status == sip.Status.INFEASIBLE
        assert result.stats.steps < 100


def test_idle_newton_steps_give_way_to_the_whole_qp():
    """A peak of almost no weight is held by each step, and released by the iterations after it."""
    assert_last_draw_is_solved(Template("interval", 12, "exp", "exp", False), [49, 5], 33, 30)


def test_the_bound_does_not_carry_cuts_across_a_tie():
    assert_last_draw_is_solved(TEMPLATES[5], [8, 16], 7, 24)


def test_tries_at_a_bound_end_although_feasibility_is_lost():
    assert_last_draw_is_solved(TEMPLATES[6], [8, 18], 12)


@pytest.mark.parametrize("tol", [1e-4, 1e-2])
def test_a_loose_tolerance_needs_no_interior_either(tol):
    template = TEMPLATES[6]
    for data, result in zip(
        *template.solve_many([9, 18], 18, 6, tol=tol, compile=False), strict=True
    ):
        assert result.success, result.message
        assert template.fault(data, np.asarray(result.x), result.fun, tol) is None
        assert template.bound_fault(data, result.lower_bound) is None
