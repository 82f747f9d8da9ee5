"""`as_published=True` takes the thesis's steps, and reproduces its tables."""

import jax.numpy as jnp
import numpy as np
import pytest
from cells import run_notebook
from scipy.optimize import minimize
from test_thesis import TABLE_7_2, TABLE_7_6, TABLE_7_8, solve, worst_7_1

import sipjax as sip
from sipjax import Equality, ForAll, Inequality, Problem
from sipjax._methods.thesis import box_solvers, start
from sipjax._methods.thesis.merit import Merit

UNIT = sip.Interval(0, 1)
PUBLISHED = sip.Barrier(as_published=True)
PARABOLA = Problem(lambda x: x, [ForAll(UNIT, lambda x, t: t * (1 - t) - x)])


def test_the_notebook_follows_tables_7_2_and_7_7_at_the_cost_of_table_7_3():
    names = run_notebook("2_thesis_methods")
    drift = names["drifting"].history
    assert np.all(drift.x[0] < -1200) and np.all(drift.x[1] < 1.4 * drift.x[0])
    assert np.all(drift.fun < 1e-6)

    result = names["result"]
    stats = result.stats
    assert result.success and max(map(worst_7_1, result.history.x)) < 0
    np.testing.assert_allclose(result.history.mu, 0.2 ** np.arange(8))
    # A step ends within one cube of its minimizer, and the cube's radius is about mu / 32.
    assert np.all(np.abs(result.history.x[:, -1] - TABLE_7_2) < result.history.mu / 32 + 1e-6)
    assert round(float(result.fun), 6) == 0.062513
    assert 352 / 1.5 < stats.boxes < 352 * 1.5 and stats.restarts == 1
    assert 3197 / 1.5 < stats.qps - 2 * stats.lps < 3197 * 1.5
    assert stats.unfinished_qps <= 0.01 * stats.qps and stats.deletion_ratio <= 0.1


def test_every_box_is_a_feasible_cube_that_is_solved_to_4_4(monkeypatch):
    """The maximum over t is |x| - 1 for x in the first quadrant, so SciPy can check each box."""
    boxes, bundles, solve_box = [], [], box_solvers.BoxSolver.minimize
    on_cube = box_solvers.minimize_on_cube

    def watched(self, descent, search, merit, box, accuracy):
        center = descent.center.y[:-1]
        move = solve_box(self, descent, search, merit, box, accuracy)
        boxes.append((center, box, descent.center, merit.mu, accuracy, search.errors[0]))
        return move

    def counted(oracle, first, *rest):
        def one_cut(z):
            trial = oracle(z)
            bundles.append(trial.planes.offsets.size)
            return trial

        bundles.append(first.planes.offsets.size)
        return on_cube(one_cut, first, *rest)

    monkeypatch.setattr(box_solvers.BoxSolver, "minimize", watched)
    monkeypatch.setattr(box_solvers, "minimize_on_cube", counted)
    monkeypatch.delattr(Merit, "newton_point")
    disc = ForAll(sip.Interval(0, 2), lambda x, t: x[0] * jnp.cos(t) + x[1] * jnp.sin(t) - 1)
    method = sip.Barrier(as_published=True, mu=0.1, mu_min=1e-3, epsilon=1e-4, delta=1e-4)
    sip.solve(Problem(lambda x: -x[0] - 2 * x[1], [disc]), [0.3, 0.6], method=method)
    assert len(boxes) > 8 and set(bundles) == {1}
    for center, box, best, mu, accuracy, error in boxes:
        np.testing.assert_array_equal(box.frame[:-1], np.eye(2))
        least_slack = 1 - np.linalg.norm(center + box.radius)
        beta = mu * error / least_slack
        assert least_slack > 0 and beta <= 1e-4 * (mu / 0.1) ** (
            np.log(0.15) / np.log(0.2)
        )  # (4.14)

        def barrier(x, mu=mu):
            return -x[0] - 2 * x[1] - mu * np.log(1 - np.linalg.norm(x))

        limits = np.column_stack([center - box.radius, center + box.radius])
        least = minimize(barrier, center, bounds=limits, tol=1e-14).fun
        assert best.fun - mu * np.log(best.slacks[0]) - least <= accuracy + beta  # (4.4)


def test_the_rule_5_21_repeats_the_first_step_of_table_7_8():
    schedule = dict(mu=0.1, mu_min=1e-6, prox=1, prox_factor=0.2, prox_min=0.01, **TABLE_7_6)
    options = dict(as_published=True, delta=1e-3, grid_spacing=0.002, c3=np.log(3), **schedule)
    result = solve("7.3", sip.Proximal(tau=12, **options))
    assert result.success and result.stats.restarts == 0 and 12 <= result.stats.boxes <= 20
    np.testing.assert_allclose(result.history.x, TABLE_7_8, rtol=0.005)
    # The first step has length 2.82, and sigma passes that between tau = 19 and 21.
    for tau, steps in (19, 2), (21, 1):
        result = solve("7.3", sip.Proximal(tau=tau, **options), max_steps=2)
        assert np.sum(result.history.mu == 0.1) == steps


@pytest.mark.parametrize("as_published", [True, False])
def test_the_rule_5_19_sets_the_first_mu(as_published):
    result = solve("7.3", sip.Proximal(as_published=as_published, c3=np.log(3)), max_steps=1)
    assert result.history.mu[0] == pytest.approx(1 / 3)


def test_the_bound_holds_at_a_cusp_that_no_grid_hits():
    """Along x[0] the solutions are unbounded, and only the slope at the cusp itself is 0."""
    options = dict(as_published=True, prox_factor=0.5, delta=1, grid_spacing=0.002, epsilon=1e-3)
    result = solve("7.5-5-1", sip.Proximal(**options))
    assert result.success and len(result.history.mu) == 6
    assert result.lower_bound <= -2 < result.fun < -2 + 3e-5


def test_a_tighter_tol_goes_past_the_standard_last_mu():
    result = sip.solve(PARABOLA, 1.0, method=PUBLISHED, tol=1e-6)
    assert result.success and 0 < result.fun - 0.25 <= 1e-6 and len(result.history.mu) == 10


@pytest.mark.parametrize("kind", [sip.Barrier, sip.Proximal])
def test_an_infeasible_start_with_every_kind_of_constraint(kind, monkeypatch):
    monkeypatch.delattr(start, "_minimize_violation")
    problem = Problem(
        lambda x: x[0] + (x[1] - 2) ** 2 + x[2],
        [
            ForAll(sip.Union(UNIT, sip.Points([3.0])), lambda x, t: t * (1 - t) - x[0]),
            Inequality(lambda x: x[1] ** 2 - 1),
            Equality(lambda x: x[2] - x[0]),
        ],
        bounds=(-5, None),
    )
    result = sip.solve(problem, [-1.0, 2.0, 0.0], method=kind(as_published=True, mu=0.05))
    assert result.success and 0 < result.fun - 1.5 < 1.5e-4


def test_contradictory_constraints_are_recognized():
    problem = Problem(lambda x: x, PARABOLA.constraints, bounds=(-1, 0))
    assert sip.solve(problem, -0.5, method=PUBLISHED).status == sip.Status.INFEASIBLE


@pytest.mark.parametrize("constant", [None, 1.0])
def test_proved_constants(constant):
    method = sip.Barrier(as_published=True, lipschitz_x=constant, mu=1e-3, epsilon=1e-5, delta=1e-3)
    result = sip.solve(PARABOLA, 0.3, method=method, certify=True)
    assert result.success and result.certificate.proved and result.fun - 0.25 < 1e-4


@pytest.mark.parametrize(
    ("method", "name"),
    [(PUBLISHED, "as_published"), (sip.Barrier(grid_spacing=0.1), "grid_spacing")],
)
@pytest.mark.parametrize(
    ("index_set", "words"),
    [(sip.Interval(0, np.inf), "unbounded"), (sip.Box(np.zeros(4), 1), "at most 3 coordinates")],
)
def test_a_set_that_no_grid_covers_is_refused(method, name, index_set, words):
    problem = Problem(lambda x: x, [ForAll(index_set, lambda x, t: jnp.exp(-jnp.sum(t)) - x)])
    with pytest.raises(ValueError, match=f"{name}.*{words}"):
        sip.solve(problem, 2.0, method=method)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (dict(as_published=1), TypeError, "as_published must be True or False"),
        (dict(c3=-1), ValueError, "c3 must be a positive"),
        (dict(c3=2, mu=0.5), ValueError, r"no mu above exp\(-c3\) = 0.135"),
        (dict(c3=1e4), ValueError, "no mu above"),
        (dict(tau=12, mu=0.1), ValueError, "Give prox"),
        (dict(tau=0.5, as_published=True), ValueError, "at least 1"),
        (dict(tau=12, prox=1), ValueError, "Give mu or c3"),
        (dict(tau=12, as_published=True, mu=1), ValueError, "mu below 1"),
        (dict(tau=12, as_published=True, sigma=1), ValueError, "only one"),
        (dict(tau=12, as_published=True, multi_step=False), ValueError, "no effect"),
    ],
)
def test_bad_options_name_the_argument(options, error, words):
    with pytest.raises(error, match=words):
        sip.Proximal(**options)
