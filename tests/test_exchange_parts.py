"""The parts of the exchange method, each alone."""

import jax.numpy as jnp
import numpy as np
import pytest
from dense import dense_violation
from scipy.optimize import linprog
from traced import traced

import sipjax as sip
from sipjax._methods.exchange import driver, model, step
from sipjax._methods.exchange.balance import Forces
from sipjax._methods.exchange.control import NEAR, Outcome, after_bound, next_radius
from sipjax._methods.exchange.correction import least_correction
from sipjax._methods.exchange.cuts import Cuts, Site, nearest_peaks, start_cuts
from sipjax._methods.exchange.plan import Plan
from sipjax._methods.exchange.point import examine
from sipjax._methods.exchange.rows import make_rows, update_rows
from sipjax._methods.exchange.scaling import Scaling, gram_factor, is_well_posed, make_scaling
from sipjax._methods.exchange.stopping import Best, better, is_due, reviewed, standing
from sipjax._methods.exchange.trial import judge, try_step
from sipjax._model.flat import flatten
from sipjax._model.lifting import lift, lift_point
from sipjax._oracle import line
from sipjax._qp.active_set import solve_active_set
from sipjax._qp.interface import LARGE, QP
from sipjax._run import products, running

pytestmark = pytest.mark.usefixtures("at_once")


def plan_of(problem, size):
    return Plan.of(lift(flatten(problem, np.zeros(size), ())[0]), sip.Exchange())


def minimax(units):
    def error(x, t):
        return jnp.abs(jnp.exp(t) - jnp.polyval(x[:-1] / units[:-1], t)) - x[-1] / units[-1]

    return sip.Problem(lambda x: x[-1] / units[-1], [sip.ForAll(sip.Interval(0, 1), error)])


def planted_qp():
    rng = np.random.default_rng(0)
    rows, x = rng.normal(size=(30, 6)), rng.normal(size=6)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    multipliers = np.r_[1.0, 2.0, 0.1, np.zeros(27)]
    limits = rows @ x + np.where(np.arange(30) == 7, 0.01, 3 * (multipliers == 0))
    return QP(np.eye(6), -x - multipliers @ rows, rows, limits), x, multipliers


@pytest.mark.parametrize(("held", "systems"), [([0, 1, 2], 1), ([0, 1], 2), ([0, 1, 2, 7], 2)])
def test_newtons_step_corrects_one_wrong_row(held, systems):
    qp, x, multipliers = planted_qp()
    found, is_solved = solve_active_set(
        qp, 1.0 * np.isin(np.arange(30), held), 1.0, lambda _: 1e-12
    )
    assert is_solved
    assert found.iterations == systems
    np.testing.assert_allclose(found.x, x, atol=1e-12)
    np.testing.assert_allclose(found.multipliers, multipliers, atol=1e-12)


@pytest.mark.parametrize("size", [6, LARGE + 1])
@pytest.mark.parametrize("left_out", [0, 1])
def test_a_vertex_exchanges_one_row_to_reach_the_levelled_error(size, left_out):
    """The error alternates on one point more than a vertex holds, and the wrong one is left out."""
    t = np.cos(np.linspace(0, np.pi, size + 1))
    signs = (-1.0) ** np.arange(size + 1)
    target = signs * (1 + t / (20 * size))
    basis = np.polynomial.chebyshev.chebvander(t, size - 2)
    rows = np.block([[basis, -np.ones((size + 1, 1))], [-basis, -np.ones((size + 1, 1))]])
    lengths, limits = np.linalg.norm(rows, axis=1), np.r_[target, -target]
    best = linprog(np.eye(size)[-1], rows, limits, bounds=(None, None))
    sides = np.flatnonzero(best.ineqlin.marginals < 0)
    weights = 1.0 * (limits < 0)
    weights[sides[np.argsort(sides % (size + 1))][left_out]] = 0.5
    qp = QP(np.zeros((size, size)), np.eye(size)[-1], rows / lengths[:, None], limits / lengths)
    found, is_solved = solve_active_set(qp, weights, 1.0, lambda _: 1e-12)
    assert is_solved
    assert found.iterations > 1
    assert found.x[-1] == pytest.approx(best.fun, rel=1e-8)


@pytest.mark.parametrize(("distance", "is_held"), [(1e-2, True), (10.0, False)])
def test_a_ridge_frees_the_lightest_row_of_a_vertex_only_if_that_is_far(distance, is_held):
    size = LARGE + 1
    multipliers, corner = np.r_[1e-10, np.ones(size - 1)], distance * np.eye(size)[0]
    qp = QP(np.zeros((size, size)), -multipliers, np.eye(size), corner)
    found, is_solved = solve_active_set(qp, np.ones(size), 1.0, lambda _: 1e-12, ridge=1e-6)
    assert is_solved
    assert found.x[0] == pytest.approx(distance if is_held else 1e-4)
    assert found.multipliers[0] == pytest.approx(1e-10 * is_held, abs=1e-20)


def test_newtons_step_declines_contradictory_rows():
    qp = QP(np.eye(2), np.zeros(2), np.array([[1.0, 0], [-1, 0]]), -np.ones(2))
    assert not solve_active_set(qp, np.array([1.0, 0]), 1.0, lambda _: 1e-12)[1]


def test_the_start_has_both_sides_of_an_abs_at_each_point():
    cuts = start_cuts(plan := plan_of(minimax(np.ones(4)), 4), np.zeros(4))[: plan.grid_cuts]
    x, t = np.array([0.3, -2.0, 4.0, 0.1]), cuts.point[:, 0]
    highest = cuts.at(x, np.ones(4)).reshape(2, -1).max(axis=0)
    exact = np.abs(np.exp(t) - np.polyval(x[:-1], t)) - x[-1]
    np.testing.assert_allclose(highest, exact[: len(highest)], atol=1e-12)


@pytest.mark.parametrize(
    ("edges", "ratio"), [([(0, 0.9), (0.95, 1)], 6), ([(0, 1), (0, 1), (0.95, 1)], 1)]
)
def test_intervals_side_by_side_share_the_start_by_length(edges, ratio):
    (error,) = minimax(np.ones(20)).constraints
    problem = sip.Problem(lambda x: x[-1], [sip.ForAll(sip.Interval(*e), error.g) for e in edges])
    cuts = start_cuts(plan := plan_of(problem, 20), np.zeros(20))[: plan.grid_cuts]
    points = [cuts.point[cuts.tag == member, 0] for member in range(len(edges))]
    assert [(each.min(), each.max()) for each in points] == edges
    assert len(points[0]) / len(points[-1]) == pytest.approx(ratio, rel=0.15)


@pytest.mark.parametrize(
    ("size", "is_even"), [(40, False), (LARGE + 20, False), (LARGE + 20, True)]
)
def test_a_minimax_problem_takes_one_qp_and_equioscillates(size, is_even):
    def error(xp, x, t):
        basis = xp.cos(np.arange(size - 1) * xp.arccos(t)[..., None])
        return xp.abs(t - (0 if is_even else 0.3)) - basis @ x[:-1]

    bound = sip.ForAll(sip.Interval(-1, 1), lambda x, t: jnp.abs(error(jnp, x, t)) - x[-1])
    result = sip.solve(sip.Problem(lambda x: x[-1], [bound]), np.zeros(size), compile=False)
    assert result.success
    assert result.stats.qps == 1
    t = np.union1d(np.cos(np.linspace(0, np.pi, 400 * size)), [0, 0.3])
    errors = error(np, np.asarray(result.x), t) / float(result.fun)
    assert np.abs(errors).max() <= 1
    assert np.count_nonzero(np.diff(np.sign(errors[np.abs(errors) > 0.999]))) >= size - 1


def test_units_follow_those_of_the_variables():
    def units_found(units):
        plan, x = plan_of(minimax(units), 4), np.zeros(4)
        slope, most = np.r_[0, 0, 0, 1 / units[-1]], np.full(4, np.inf)
        cuts = start_cuts(plan, x)
        forces = Forces(np.zeros(len(cuts)), np.zeros(len(cuts), bool))
        return make_scaling(plan, x, 1.0, slope, cuts, forces, most).units / units

    np.testing.assert_allclose(
        units_found(10.0 ** np.r_[-9, 0, 12, 3]), units_found(np.ones(4)), 0.2
    )


def test_lifting_keeps_the_objective_and_meets_its_own_rows():
    problem = sip.Problem(lambda x: jnp.abs(x - 1).sum() + jnp.maximum(x, 0).sum(), [])
    lifted, x = plan_of(problem, 3).flat, np.array([-2.0, 0.5, 3.0])
    point = lift_point(lifted, x)
    np.testing.assert_allclose(point, [*x, 3, 0.5, 2, 0, 0.5, 3])
    assert lifted.fun(point) == 9
    assert np.max(lifted.families[-1].member(0)[0](point, np.zeros(()))) == 0


@pytest.mark.parametrize("heavy", [0, 4, 9])
def test_the_correction_cancels_a_slope_however_the_rows_are_split(heavy):
    rng = np.random.default_rng(1)
    pulls, residual, hessian = rng.normal(size=(9, 5)), rng.normal(size=5), np.zeros((5, 5))
    changes = least_correction(hessian, pulls, residual, rng.permutation(9) < heavy, 1e-14)[1]
    np.testing.assert_allclose(changes, np.linalg.lstsq(pulls.T, -residual)[0], atol=1e-9)


def test_the_correction_cancels_a_slope_along_nearly_dependent_cuts():
    pulls = np.vander(np.linspace(0, 1, 40), 17)
    residual = 1e-12 * np.linalg.svd(pulls)[2][-1]
    changes = least_correction(np.zeros((17, 17)), pulls, residual, np.ones(40, bool), 1e-14)[1]
    assert np.linalg.norm(changes @ pulls + residual) < 1e-14


def test_the_correction_moves_no_variable_that_has_no_curvature():
    pulls, residual = np.array([[0.0, 1e-14]]), np.array([1e-9, 1e-13])
    step = least_correction(np.diag([2.0, 0.0]), pulls, residual, np.ones(1, bool), 1e-14)[0]
    np.testing.assert_allclose(step, [-5e-10, 0.0])


@pytest.mark.parametrize(("level", "violation"), [(3.0, -1.0), (2.0, np.e - 2)])
def test_a_later_cut_shows_a_violation_that_the_search_missed(level, violation):
    plan, x = plan_of(minimax(np.ones(4)), 4), np.array([0, 0, 0, level])
    best = Best(x, level, -1.0, 0.0, 0.0, Site(0.0, np.zeros(1)), np.True_)
    found = reviewed(plan, best, start_cuts(plan, x), Scaling(np.ones(4), None))
    assert found.violation == pytest.approx(violation)
    assert (found.noise > 0) == (violation > 0)  # The site is new, and so is its rounding error.


@pytest.mark.parametrize(("clearance", "is_strict"), [(1e-13, False), (1e-5, True)])
def test_a_peak_must_clear_the_tolerance_to_which_it_was_climbed(clearance, is_strict):
    """The climb ends short of a kink's tip, which here lies above zero."""
    tip = np.array([0.3137, 0.7211])
    below = sip.ForAll(sip.Box([0, 0], [1, 1]), lambda x, t: -jnp.abs(t - tip).sum() - x[0])
    plan = plan_of(sip.Problem(lambda x: x[0], [below]), 1)
    tols, noises = np.full(plan.new_cuts, 1e-6), np.zeros(plan.new_cuts)

    def seen_at(level):
        return examine(plan, np.array([level]), np.True_, tols, noises, [(None, None)])[0]

    shortfall = -seen_at(0.0).cuts.value[0]
    assert 1e-12 < shortfall < 1e-6
    point = seen_at(clearance - shortfall)
    assert point.cuts.value[0] < 0
    assert standing(plan, point, Scaling(np.ones(1), None), 1e-8).is_strict == is_strict


def test_a_point_that_the_fine_grid_passed_is_better_than_a_lower_one_that_it_did_not():
    verified, lower = (
        Best(np.zeros(1), fun, -1.0, 0.0, np.float64(0), None, np.bool_(fun == 2)) for fun in (2, 1)
    )
    assert better(verified, lower)
    assert not better(lower, verified)


@pytest.mark.parametrize(
    ("actual", "is_serious", "length", "cut_error", "change"),
    [
        pytest.param(1.0, True, 1.0, 0.0, 1, id="a good step"),
        pytest.param(0.1, True, 1.0, 0.0, 0, id="a fair step"),
        pytest.param(-1.0, False, 1.0, 1.0, 0, id="a null step whose cut mends the model"),
        pytest.param(-1.0, False, 1.0, 1e3, -1, id="a null step whose cut is remote"),
        pytest.param(0.1, True, 2 * NEAR, 0.0, -1, id="a long step that was only fair"),
    ],
)
def test_the_trust_region(actual, is_serious, length, cut_error, change):
    outcome = Outcome(1.0, actual, np.bool_(is_serious), np.bool_(is_serious), 2 * length)
    radius = next_radius(outcome, length, np.float64(cut_error), np.False_, np.False_)
    assert np.sign(radius - outcome.radius) == change


def test_a_null_step_that_is_worse_leaves_no_more_room_than_it_took():
    outcome = Outcome(1.0, -1.0, np.False_, np.False_, 100.0)
    assert next_radius(outcome, 0.5, np.float64(1), np.True_, np.False_) == 0.5


def test_climbs_do_not_chase_the_rounding_of_a_long_sum(monkeypatch):
    rounds, narrow = [], line._narrow
    monkeypatch.setattr(line, "_narrow", lambda *given: rounds.append(1) or narrow(*given))
    result = sip.apps.fir(301, [0, 0.2, 0.215, 0.5], [1, 0]).result
    assert 0 < len(rounds) <= 5 * result.stats.steps


@pytest.mark.parametrize(("gap", "is_sound"), [(0.0, True), (0.005, True), (0.05, False)])
def test_a_gap_between_bands_makes_waves_ill_posed(gap, is_sound):
    f = np.append(np.linspace(0, 0.2, 400), np.linspace(0.2 + gap, 0.5, 600))
    rows = np.cos(2 * np.pi * np.outer(f, np.arange(200)))
    assert (np.linalg.cond(rows) < 1e4) == is_sound
    assert is_well_posed(gram_factor(rows, np.ones(1000), np.zeros((200, 200)))) == is_sound


def without_reduction(monkeypatch):
    monkeypatch.setattr(step, "refined", lambda *given: given[-1])


def solve_example(name):
    example = sip.problems.get(name)
    return sip.solve(example.problem, np.zeros_like(example.x0), compile=False)


@pytest.mark.parametrize(
    "solve",
    [
        pytest.param(lambda: sip.apps.fir(401, [0, 0.2, 0.21, 0.5], [1, 0]).result, id="a vertex"),
        pytest.param(lambda: solve_example("bank-ar1-10"), id="fewer peaks than variables"),
        pytest.param(lambda: solve_example("tfi3"), id="a curved objective"),
        pytest.param(lambda: solve_example("7.2-8"), id="a point that is no peak at first"),
    ],
)
def test_newtons_method_on_the_peaks_needs_no_search_until_it_has_converged(monkeypatch, solve):
    """One step is the gridded problem's, one finds the peaks, and one confirms the answer."""
    with_it = solve()
    without_reduction(monkeypatch)
    without = solve()
    assert with_it.success
    assert with_it.fun == pytest.approx(float(without.fun), abs=1e-8)
    assert with_it.stats.steps == 3 < without.stats.steps - 1


@pytest.mark.parametrize(
    ("process", "size"),
    [("ar1", 14), ("ar1", 18), ("ar1", 30), ("ar2", 10), ("ar2", 16), ("ar2", 27), ("box", 12)],
)
def test_newtons_method_follows_peaks_of_light_weight(process, size):
    """The multipliers of a bank's stopband span three decades, and its light peaks move far."""
    example = sip.problems.bank(process, size)
    result = sip.solve(example.problem, example.x0, compile=False)
    assert result.success
    assert (result.stats.steps, result.stats.qps) == (3, 1)
    assert dense_violation(example.problem, result.x) <= 0


@pytest.mark.parametrize("edge", [0.05, 0.4])
def test_bands_in_separate_families_each_get_enough_points_to_start(edge):
    def gain(x, f):
        return x[:-1] @ jnp.cos(2 * np.pi * np.arange(150) * f)

    passed = sip.ForAll(sip.Interval(0, edge), lambda x, f: jnp.abs(gain(x, f) - 1) - x[-1])
    stopped = sip.ForAll(sip.Interval(edge + 0.01, 0.5), lambda x, f: jnp.abs(gain(x, f)) - x[-1])
    problem = sip.Problem(lambda x: x[-1], [passed, stopped])
    result = sip.solve(problem, np.zeros(151), compile=False)
    assert result.success
    assert result.stats.qps == 1
    joint = sip.apps.fir(299, [0, edge, edge + 0.01, 0.5], [1, 0])
    assert result.fun == pytest.approx(float(joint.error), abs=1e-8)


def test_a_first_qp_knows_the_multiplier_of_a_curved_objective():
    example = sip.problems.get("tfi3")
    result = sip.solve(example.problem, example.x0, compile=False, max_steps=1)
    assert result.stats.qp_iterations <= 6  # From a multiplier near 0, it first overshoots.


@pytest.mark.parametrize("size", range(12, 20))
def test_cuts_that_newtons_method_made_anew_hand_on_their_true_multipliers(size):
    """The start's cuts have no slope in most variables, so their lengths are no guide."""
    example = sip.problems.example_7_2(size)
    result = sip.solve(example.problem, example.x0, compile=False)
    assert result.fun == pytest.approx(example.value, rel=1e-8)
    assert result.stats.qps == 1


def test_the_reduced_problem_keeps_equalities_and_bounds(monkeypatch):
    """The farthest point along c of a unit ball, cut by a plane and a bound, is known."""

    def inside(x, t):
        return x[0] * jnp.cos(t) + x[1] * jnp.sin(t) + x[2] + x[3] - 2

    constraints = [sip.ForAll(sip.Interval(0, 2), inside), sip.Equality(lambda x: x[2] - x[3])]
    bounds = [-np.inf, -np.inf, 0.5, -np.inf], None
    problem = sip.Problem(lambda x: -3 * x[0] - 4 * x[1] - x[3], constraints, bounds=bounds)
    with_it = sip.solve(problem, np.zeros(4), compile=False)
    without_reduction(monkeypatch)
    assert with_it.stats.steps < sip.solve(problem, np.zeros(4), compile=False).stats.steps
    np.testing.assert_allclose(with_it.x, [0.6, 0.8, 0.5, 0.5], atol=1e-7)


@pytest.mark.parametrize("count", [5, 3 * LARGE])
def test_each_cut_finds_the_nearest_peak_of_its_own_function(count):
    rng = np.random.default_rng(0)

    def drawn(count, tags):
        tag = rng.choice(tags, count)
        t = rng.normal(size=count) * 1e9 ** (tag - 1.0)
        return Cuts(np.c_[np.zeros((count, 3)), tag, t, np.zeros((count, 2))], 1)

    peaks, cuts = drawn(count, [-1, 0, 1, 2]), drawn(500, [-1, 0, 1, 2, 3])
    cuts.table[:5] = peaks.table[:5]
    for tag, t, nearest, square in zip(
        cuts.tag, cuts.point, *nearest_peaks(cuts, peaks), strict=True
    ):
        own = peaks.point[(peaks.tag == tag) & (tag >= 0)]
        assert square == np.min((own - t) ** 2, initial=np.inf)
        assert not own.size or (peaks.tag[nearest], (peaks.point[nearest] - t) ** 2) == (
            tag,
            square,
        )


def test_a_feasible_point_beside_its_bound_is_solved_whatever_the_forecast(monkeypatch):
    def never_ready(*given):
        goal, _, wants_bound = is_due(*given)
        return goal, np.False_, wants_bound

    monkeypatch.setattr(step, "is_due", never_ready)
    result = sip.solve(minimax(np.ones(3)), np.zeros(3), compile=False)
    slope = np.e - 1
    assert result.success
    assert float(result.fun) == pytest.approx((1 - slope + slope * np.log(slope)) / 2, abs=1e-8)


def before_the_last_step(monkeypatch, example=None):
    seen = []
    monkeypatch.setattr(
        driver, "advance", lambda *given: seen.append(given) or step.advance(*given)
    )
    problem, x0 = (example.problem, example.x0) if example else (minimax(np.ones(5)), np.zeros(5))
    assert sip.solve(problem, x0, compile=False).success
    return seen[-1]


def test_peaks_of_no_weight_cease_to_curve_the_step_once_a_bound_falls_short(monkeypatch):
    task, old = before_the_last_step(monkeypatch, sip.problems.get("bank-ar1-4"))
    idle = old._replace(weights=0 * old.weights, progress=old.progress._replace(idle_steps=1))
    for lags in (0, 1):
        seen = model.make_model(task.plan, idle, old.control._replace(lags=lags))[0]
        assert np.any(seen.of_peaks) == (lags == 0)


def test_tries_at_a_bound_go_on_while_an_infeasible_center_is_idle(monkeypatch):
    """They rule out Newton's steps, so stopped halfway they would never make it feasible."""
    old = before_the_last_step(monkeypatch)[1]
    control, forecast = old.control._replace(lags=2.0, damping=0.01), old.proposal.forecast
    for is_idle in (np.False_, np.True_):
        new = after_bound(control, forecast, 1e-8, np.True_, np.False_, is_idle)
        assert (new.lags, new.is_lagging) == (2, is_idle)


def test_a_feasible_point_below_a_bound_refutes_it(monkeypatch):
    task, old = before_the_last_step(monkeypatch)
    new = step.advance(task, old._replace(progress=old.progress._replace(lower=np.float64(1.0))))
    assert new.center.fun - 1e-8 < new.progress.lower <= new.center.fun


@pytest.mark.parametrize(("gap", "lags"), [(0.0, 0), (1.0, 3)])
def test_the_curvature_returns_once_the_bound_is_close(monkeypatch, gap, lags):
    """Steps without it would never make the center feasible."""
    task, old = before_the_last_step(monkeypatch)
    state = step.advance(task, old)
    monkeypatch.setattr(step, "lower_bound", lambda *_: np.float64(-np.inf))
    state = state._replace(
        control=state.control._replace(lags=np.float64(3)),
        progress=state.progress._replace(lower=state.center.fun - gap),
    )
    seen = model.make_model(task.plan, state, state.control)[0]
    assert step.conclude(task, state, seen, np.False_).control.lags == lags


@pytest.mark.parametrize(("change", "damping", "lags"), [(0, 1, 1), (-1, 1, 0), (-1, 0.01, 1)])
def test_tries_at_a_bound_end_if_much_is_left_to_gain(monkeypatch, change, damping, lags):
    task, old = before_the_last_step(monkeypatch)
    state = step.advance(task, old)
    monkeypatch.setattr(step, "lower_bound", lambda *_: np.float64(-np.inf))
    forecast = state.proposal.forecast._replace(change=np.float64(change))
    state = state._replace(
        control=state.control._replace(lags=np.float64(1), damping=np.float64(damping)),
        progress=state.progress._replace(lower=np.float64(-np.inf)),
        proposal=state.proposal._replace(forecast=forecast),
    )
    seen = model.make_model(task.plan, state, state.control)[0]
    assert step.conclude(task, state, seen, np.False_).control.lags == lags


@pytest.mark.parametrize("size", [258, 300])
def test_the_bound_goes_on_after_it_drops_negative_weights(monkeypatch, size):
    """Some twenty peaks of such a filter bank have almost no weight."""
    lags, lower_bound = [], step.lower_bound

    def watched(*given):
        lags.append(given[-1].lags)
        return lower_bound(*given)

    monkeypatch.setattr(step, "lower_bound", watched)
    example = sip.problems.bank("ar1", size)
    assert sip.solve(example.problem, example.x0, compile=False).success
    assert max(lags) <= 1


def test_the_curvature_returns_however_often_the_bound_falls_short(monkeypatch):
    dampings = []

    def no_bound(*given):
        dampings.append(given[-1].damping)
        return np.float64(-np.inf)

    monkeypatch.setattr(step, "lower_bound", no_bound)
    assert not sip.solve(minimax(np.ones(5)), np.zeros(5), compile=False).success
    assert 1e-7 < min(dampings[-5:]) < max(dampings[-5:]) == 1


@pytest.mark.parametrize("lags", [0, 3, 4])
def test_a_step_that_was_made_for_a_bound_must_earn_its_place(monkeypatch, lags):
    """Such a QP has little curvature, and its step may throw away a center all but solved."""
    task, old = before_the_last_step(monkeypatch)
    forecast = old.proposal.forecast._replace(is_newton=np.False_, length=np.float64(0.1))
    wild = old.proposal._replace(move=np.array([0.1, 0, 0, 0, 0]), forecast=forecast)
    old = old._replace(proposal=wild, control=old.control._replace(lags=np.float64(lags)))
    point, fault, fraction = try_step(task, old)
    assert judge(task, old, point, fraction, fault).is_serious == (lags != 3)


def tall_matrix(kind):
    rng = np.random.default_rng(0)
    half = rng.normal(size=(500, 120))
    other = {"twins": -half, "copies": half, "strangers": rng.normal(size=half.shape)}[kind].copy()
    other[:, [7, 119]] = half[:, [7, 119]]
    extra = [half[:3], -half[3:6], np.zeros((40, 120)), rng.normal(size=(30, 120))]
    return rng.permutation(np.concatenate([half, other, *extra]))


@pytest.mark.parametrize("kind", ["twins", "copies", "strangers"])
def test_products_are_those_of_the_whole_matrix(kind):
    rows, rng = tall_matrix(kind), np.random.default_rng(1)
    x, y = rng.normal(size=120), np.maximum(rng.normal(size=len(rows)), 0.0)
    times = products.products(rows)
    np.testing.assert_allclose(times.right(x), rows @ x, atol=1e-12)
    np.testing.assert_allclose(times.left(y), y @ rows, atol=1e-11)
    np.testing.assert_allclose(times.gram(y), (rows.T * y) @ rows, atol=1e-10)
    assert (len(products._twins(rows)[0]) > 490) == (kind == "twins")


def large_minimax():
    def error(x, t):
        return jnp.abs(jnp.abs(t - 0.3) - x[:-1] @ jnp.cos(np.arange(LARGE + 4) * jnp.arccos(t)))

    below = sip.ForAll(sip.Interval(-1, 1), lambda x, t: error(x, t) - x[-1])
    return sip.Problem(lambda x: x[-1], [below], bounds=(-np.arange(1.0, LARGE + 6), None))


def test_kept_rows_are_the_rows_that_the_pool_has(monkeypatch):
    reuses = []

    def checked(plan, kept, center, pool, scaling):
        rows, new = update_rows(plan, kept, center, pool, scaling)
        own, view = center.cuts, (center.x, center.fun, scaling)
        fresh = make_rows(plan, (own, pool), *view)
        np.testing.assert_array_equal(rows.slopes, fresh.slopes)
        np.testing.assert_array_equal(rows.is_constraint, fresh.is_constraint)
        np.testing.assert_allclose(rows.values, fresh.values, atol=1e-13)
        x, cuts = view[0].astype(np.longdouble), slice(len(own), len(own) + len(pool))
        exact = pool.value + np.sum(pool.slope * (x - pool.origin), axis=1)
        assert np.all(rows.values[cuts] <= exact)
        assert np.all(rows.noise >= fresh.noise * (1 - 1e-12))
        reuses.append(kept.is_current.copy())
        return rows, new

    monkeypatch.setattr(model, "update_rows", checked)
    without_reduction(monkeypatch)  # That leaves too few steps to reuse the rows.
    assert sip.solve(large_minimax(), np.zeros(LARGE + 5), compile=False).success
    assert np.all(reuses[1:], axis=0)[0]
    assert sum(reuses)[1] >= 3


def test_a_large_problem_takes_the_same_steps_when_it_is_traced():
    def solve(x0):
        result = sip.solve(large_minimax(), x0)
        return result.success, result.stats.steps, result.fun

    found = traced(solve)(np.zeros(LARGE + 5))
    assert found[0]
    assert list(map(float, found)) == pytest.approx(list(map(float, solve(np.zeros(LARGE + 5)))))


def test_rounding_beside_a_diagonal_of_zero_is_no_curvature():
    """The modulus of a complex number that stays real has such a Hessian."""
    noise = np.array([[0, 1e-17, 0], [1e-17, -1e-16, 2e-17], [0, 2e-17, 0]])
    with running(False):
        convex = model.convex_part(noise, Scaling(np.ones(3), np.zeros(1)))
    assert np.abs(convex).max() < 1e-15
    assert np.linalg.eigvalsh(convex).min() > -1e-30
