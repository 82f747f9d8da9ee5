"""Inputs that break other tools: each gets the right answer, or the right status and a reason."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import dense_violation
from scipy.optimize import linprog

import sipjax as sip
from sipjax import Equality, ForAll, Inequality, Interval, Problem, Status

UNIT = Interval(0, 1)


def solved(problem, x0, value, args=(), tol=1e-8):
    result = sip.solve(problem, x0, args=args, compile=False)
    assert result.success, result.message
    assert abs(result.fun - value) <= tol * max(1, abs(value))
    assert dense_violation(problem, result.x, args) <= 0
    return result


def minimax(target, fit, domain):
    error = ForAll(domain, lambda x, t: jnp.abs(target(t) - fit(x[:-1], t)) - x[-1])
    return Problem(lambda x: x[-1], [error])


def test_a_kink_in_the_target():
    result = solved(
        minimax(lambda t: abs(t - 0.5), jnp.polyval, Interval(-1, 1)), np.zeros(4), 0.18
    )
    np.testing.assert_allclose(result.x, [0.64, -0.68, 0.36, 0.18], atol=1e-6)


def test_more_active_points_than_variables():
    def series(c, t):
        return c @ jnp.cos(np.arange(21) * jnp.arccos(t))

    problem = minimax(lambda t: jnp.cos(40 * jnp.arccos(t)), series, Interval(-1, 1))
    np.testing.assert_allclose(solved(problem, np.zeros(22), 1).x[:-1], 0, atol=1e-6)


@pytest.mark.parametrize(("start", "length"), [(0.0, 1.0), (1990.0, 30.0), (0.0, 48e3), (0, 1e-6)])
def test_raw_powers_of_t_in_any_units(start, length):
    # Chebyshev: the best quadratic misses a monic cubic on an interval of length one by 1/32.
    problem = minimax(
        lambda t: ((t - start) / length) ** 3, jnp.polyval, Interval(start, start + length)
    )
    solved(problem, np.zeros(4), 1 / 32)


def test_an_increasing_cubic_in_raw_powers():
    x = np.array([71, 82, 50, 113, 153, 177, 394, 1239, 2070, 2662, 3516, 4000, 4954, 6314.0])
    y = np.array([70, 90, 140, 165, 210, 235, 265, 330, 350, 390, 410, 435, 540, 580.0])
    rises = ForAll(Interval(50, 6314), lambda c, t: -jnp.polyval(jnp.polyder(c), t))
    solved(
        Problem(lambda c: jnp.sum((jnp.polyval(c, x) - y) ** 2), [rises]), np.zeros(4), 25461.12879
    )


SCALES = [(1e-6, 1.0, 1.0), (1e6, 1.0, 1.0), (1.0, 1e-6, 1.0), (1.0, 1e6, 1.0), (1e-6, 1e6, 1e6)]
TFI = {
    "linear": (lambda x: x @ (1 / np.arange(1, 4)), jnp.tan, 0.6490420933),
    "curved": (lambda x: jnp.exp(x).sum(), lambda t: 1 / (1 + t**2), 4.3011837812),
}


@pytest.mark.parametrize(("f_unit", "g_unit", "spread"), SCALES)
@pytest.mark.parametrize("kind", TFI)
def test_scaling_changes_nothing(kind, f_unit, g_unit, spread):
    cost, floor, value = TFI[kind]
    x_unit = np.array([1 / spread, 1, spread])
    above = ForAll(UNIT, lambda x, t: g_unit * (floor(t) - jnp.polyval((x / x_unit)[::-1], t)))
    result = solved(
        Problem(lambda x: f_unit * cost(x / x_unit), [above]), np.zeros(3), f_unit * value
    )
    assert result.fun / f_unit == pytest.approx(value, rel=1e-6)


def test_a_point_interval_infinite_and_equal_bounds_and_repeated_equalities():
    problem = Problem(
        lambda x: x @ x,
        [
            ForAll(Interval(2, 2), lambda x, t: t - x[0]),
            Equality(lambda x: jnp.array([1, 2, 1]) * (x[1] + x[2] - 4)),
            Equality(lambda x: x[1] + x[2] - 4),
        ],
        bounds=([-np.inf, None, 3, 1], [np.inf, None, 3, None]),
    )
    result = solved(problem, np.array([-50.0, 9, 9, -9]), 15)
    np.testing.assert_allclose(result.x, [2, 1, 3, 1], atol=1e-6)
    assert result.x[2] == 3
    on_rows = result.active[1].multipliers @ np.array([1, 2, 1]) + result.active[2].multipliers[0]
    assert on_rows == pytest.approx(-2, abs=1e-5)


def test_a_fixed_variable_leaves_the_answer_strictly_feasible():
    above = ForAll(UNIT, lambda x, t: jnp.tan(t) - jnp.polyval(x[:3], t))
    problem = Problem(
        lambda x: x @ np.array([1 / 3, 1 / 2, 1, 1]),
        [above],
        bounds=([None] * 3 + [2], [None] * 3 + [2]),
    )
    assert "No strictly" not in solved(problem, np.zeros(4), 2.6490420933).message


def test_thousands_of_finite_constraints_agree_with_highs():
    rng = np.random.default_rng(0)
    rows, cost = rng.normal(size=(3000, 12)), rng.normal(size=12)
    halves = [
        Inequality(lambda x: rows[:1500] @ x - 1),
        ForAll(sip.Points(rows[1500:]), lambda x, t: t @ x - 1),
    ]
    value = linprog(cost, rows, np.ones(3000), bounds=(None, None)).fun
    solved(Problem(lambda x: cost @ x, halves), np.zeros(12), value)


def test_a_start_where_a_norm_is_zero():
    def outside(x, t):
        return jnp.linalg.norm(x[:2] - t * np.array([3.0, 4.0])) - x[2]

    problem = Problem(lambda x: jnp.linalg.norm(x[:2]) ** 2 + 2 * x[2], [ForAll(UNIT, outside)])
    solved(problem, np.zeros(3), 9)


@pytest.mark.parametrize(("pull", "value"), [(0.5, 0.0), (1.5, -2.5)])
def test_the_tip_of_a_cone_is_kept_only_if_it_is_optimal(pull, value):
    direction = np.array([0.6, 0.8, 0.0])
    problem = Problem(
        lambda x: jnp.linalg.norm(x) - pull * direction @ x,
        [ForAll(UNIT, lambda x, t: t * direction @ x - 5)],
    )
    for start in (0.0, 1e-14, 1.0):
        solved(problem, start * np.array([1.0, -2, 3]), value)


def test_a_start_outside_the_objectives_domain():
    cost = np.array([0.0, 3.0, 9.0])
    problem = Problem(
        lambda x: x @ (jnp.log(x) + cost), [Equality(lambda x: x.sum() - 1)], bounds=(0, None)
    )
    solved(problem, np.zeros(3), -np.log(np.exp(-cost).sum()))


def test_many_kinks_in_x():
    c = np.random.default_rng(0).normal(size=12) * 1.5
    problem = Problem(lambda x: jnp.abs(x).sum() + jnp.sum((x - c) ** 2) / 2, [])
    solved(problem, np.zeros(12), np.where(abs(c) > 1, abs(c) - 0.5, c**2 / 2).sum())


@pytest.mark.parametrize(
    ("index_set", "value"),
    [
        (sip.Ball(np.zeros(5), 1), -np.sqrt(55)),
        (sip.Box(-np.ones(5), 1), -5),
        (sip.Simplex(5), -15),
        (sip.Points(np.eye(5)), -15),
    ],
)
def test_robust_constraints_give_the_dual_norm(index_set, value):
    problem = Problem(lambda x: -np.arange(1, 6) @ x, [ForAll(index_set, lambda x, t: t @ x - 1)])
    result = sip.solve(problem, np.zeros(5))
    assert result.success
    assert 0 <= result.fun - value <= 1e-8 * abs(value)


@pytest.mark.parametrize("lead", [1.0, 1.5, 2.0, 2.05])
@pytest.mark.parametrize("pin", [Equality, Inequality])
def test_no_strictly_feasible_point(pin, lead):
    # p(0) = 0 and p >= 0 force p'(0) >= 0, which no single t says.
    problem = Problem(
        lambda c: jnp.sum((c - np.array([lead, -1, 0])) ** 2),
        [ForAll(UNIT, lambda c, t: -jnp.polyval(c, t)), pin(lambda c: c[2])],
    )
    result = sip.solve(problem, np.zeros(3))
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-8)
    assert dense_violation(problem, result.x) <= 1e-8
    assert result.stats.steps <= 20  # There are no multipliers to wait for.


def watson_2(x, t):
    return (1 - x[0] ** 2 * t**2) ** 2 - x[0] * t**2 - x[1] ** 2 + x[1]


def first(x):
    return x[0]


FAILURES = {
    "opposed": (
        Problem(
            lambda x: x @ x,
            [ForAll(UNIT, lambda x, t: 1 + t - x), ForAll(UNIT, lambda x, t: x - t)],
        ),
        Status.INFEASIBLE,
        r"constraint \d.* at t = ",
    ),
    "disjoint discs": (
        Problem(first, [ForAll(UNIT, lambda x, t: jnp.sum((x - 3 * t) ** 2) - 1)]),
        Status.INFEASIBLE,
        "Relax",
    ),
    "tiny and opposed": (
        Problem(first, [ForAll(UNIT, lambda x, t: 1e-12 * (1 + t - x))], bounds=(None, 1.5)),
        Status.INFEASIBLE,
        "bounds",
    ),
    "equalities": (
        Problem(first, [Equality(lambda x: x.sum() - np.array([1, 2]), name="sums")]),
        Status.INFEASIBLE,
        "'sums'",
    ),
    "ray": (Problem(first, [ForAll(UNIT, lambda x, t: x * t - 1)]), Status.UNBOUNDED, "bounds"),
    "parabola": (
        Problem(lambda x: x[0] - x[1], [ForAll(UNIT, lambda x, t: t * x[0] ** 2 - x[1])]),
        Status.UNBOUNDED,
        "without limit",
    ),
    "log": (
        Problem(first, [ForAll(UNIT, lambda x, t: jnp.log(t - 0.5) - x, name="floor")]),
        Status.NONFINITE,
        r"'floor'.* at t = 0",
    ),
    "watson 2": (
        Problem(lambda x: x[0] ** 2 / 3 + x[1] ** 2 + x[0] / 2, [ForAll(UNIT, watson_2)]),
        Status.NONCONVEX,
        "watson_2",
    ),
    "saddle": (
        Problem(lambda x: x[0] * x[1], [], bounds=(-1, 2)),
        Status.NONCONVEX,
        "the objective",
    ),
    "concave kink": (
        Problem(
            lambda x: x[0] + x[1],
            [ForAll(UNIT, lambda x, t: t - jnp.abs(x).sum())],
            bounds=(-0.2, 2),
        ),
        Status.NONCONVEX,
        "constraint 0",
    ),
}


@pytest.mark.parametrize("name", FAILURES)
def test_failures_have_a_status_and_a_reason(name):
    problem, status, words = FAILURES[name]
    result = sip.solve(problem, np.zeros(2))
    assert result.status == status
    assert not result.success
    assert result.lower_bound == -np.inf
    assert np.isfinite(result.x).all()
    assert re.search(words, result.message), result.message


def test_a_far_optimum_is_not_called_unbounded():
    solved(
        Problem(first, [ForAll(UNIT, lambda x, t: x * t - 1)], bounds=(-1e15, None)),
        np.zeros(2),
        -1e15,
    )


def test_an_equality_far_from_the_start_sets_the_units():
    total = Equality(lambda x: x.sum() - 3e20)
    above = ForAll(UNIT, lambda x, t: t * x[1] + (1 - t) * x[2] - x[0])
    solved(Problem(lambda x: x[0], [total, above]), np.zeros(3), 1e20)


def test_a_far_cap_costs_a_small_minimax_error_no_digits():
    """The best cubic for t^4 on [0, 1] has the error 2^-7."""
    error = ForAll(UNIT, lambda x, t: jnp.abs(1e-4 * t**4 - jnp.polyval(x[:-1], t)) - x[-1])
    cap = ForAll(Interval(1, 2), lambda x, t: jnp.abs(jnp.polyval(x[:-1], t)) - 1e12)
    solved(Problem(lambda x: x[-1], [error, cap]), np.zeros(5), 1e-4 / 2**7, tol=1e-11)


def test_limits_return_the_best_point():
    example = sip.problems.get("tfi2")
    capped = sip.solve(example.problem, example.x0, max_steps=2)
    assert capped.status == Status.MAX_STEPS
    assert len(capped.history.fun) == capped.stats.steps == 2
    assert capped.max_violation == pytest.approx(
        dense_violation(example.problem, capped.x), abs=1e-9
    )
    too_fine = sip.solve(example.problem, example.x0, tol=1e-18)
    assert too_fine.status == Status.STALLED
    assert "tol" in too_fine.message
    assert too_fine.fun == pytest.approx(example.value, abs=1e-9)


def needles(x, t, centers, heights):
    return heights @ jnp.exp(-(((t - centers) / 1e-6) ** 2)) - x[0]


@pytest.mark.parametrize("heights", [[1.0, 0.0], [0.5, 2.0]])
def test_certify_finds_needles_between_the_grid_points(heights):
    problem = Problem(lambda x, *_: x[0], [ForAll(UNIT, needles)])
    args = np.array([0.3137, 0.8]), np.array(heights)
    result = sip.solve(problem, np.zeros(1), args=args, certify=True)
    assert result.success
    assert result.certificate.proved
    assert result.fun == pytest.approx(max(heights), rel=1e-8)
    assert result.active[0].points == pytest.approx(args[0][np.argmax(heights)], abs=1e-8)


def test_an_unprovable_answer_says_so():
    problem = Problem(first, [ForAll(UNIT, lambda x, t: jax.scipy.special.gammaln(1 + t) - x[0])])
    result = sip.solve(problem, np.zeros(1), certify=True)
    assert result.success
    assert not result.certificate.proved
    assert "not proved" in result.message


def test_an_optimum_on_the_bounds_has_that_corner_as_its_lower_bound():
    def error(x, t):
        return jnp.abs(jnp.exp(t) - jnp.polyval(x[:-1], t)) - x[-1]

    problem = Problem(lambda x: x[-1], [ForAll(UNIT, error)], bounds=([None] * 6 + [1e-3], None))
    result = sip.solve(problem, np.zeros(7))
    assert result.success
    assert result.lower_bound == pytest.approx(1e-3, abs=1e-15)
    assert result.fun == pytest.approx(1e-3, abs=1e-8)
    assert dense_violation(problem, result.x) <= 0


def cancelling(x, a, unit, lean):
    """Least at u = 0 and x[1] = a, where it is 1. For u < 0 the last two terms (nearly) cancel."""
    u = x[0] / unit
    return 1 + jnp.abs(x[1] - a) + (1 - lean) * u + jnp.abs(u)


FLOOR = ForAll(UNIT, lambda x, t, a, unit, lean: -x[0] / unit - 1 - t)
EPIGRAPH = ForAll(UNIT, lambda x, t, *args: cancelling(x, *args) - x[2] - (t - 0.3) ** 2)


@pytest.mark.parametrize(
    ("problem", "size"),
    [(Problem(cancelling, [FLOOR]), 2), (Problem(lambda x, *_: x[2], [EPIGRAPH, FLOOR]), 3)],
    ids=["objective", "constraint"],
)
def test_cuts_from_far_away_do_not_lift_the_lower_bound(problem, size):
    for unit, start in [(1e-7, 0), (1.0, -1e9), (1.0, -1e10)]:
        for a in np.linspace(0.1, 0.9, 10):
            result = solved(problem, start * np.eye(size)[0], 1.0, args=(a, unit, 0.0))
            assert result.lower_bound <= 1 + 1e-12


def test_a_far_cut_whose_slope_is_all_cancellation():
    problem = Problem(cancelling, [ForAll(UNIT, lambda x, t, *_: x[0] - 1 - t)])
    for lean in (1e-5, 1e-7, 1e-9):
        for a in np.linspace(0.1, 0.9, 10):
            solved(problem, np.array([-1e10, 0]), 1.0, args=(a, 1.0, lean))


def leaning_bowl(x, a):
    """Least at x = (0, a), where it is 1. To the left it rises by `tol` in ten units of x[0]."""
    return 1 + (x[1] - a) ** 2 - 1e-9 * x[0] + 2 * jnp.maximum(x[0], 0)


def test_slow_steps_down_a_faint_slope_are_not_taken_for_the_optimum():
    cap = ForAll(UNIT, lambda x, t, a: x[0] - 1 - t)
    epigraph = ForAll(UNIT, lambda x, t, a: leaning_bowl(x, a) - x[2] - (t - 0.3) ** 2)
    direct, lifted = Problem(leaning_bowl, [cap]), Problem(lambda x, a: x[2], [cap, epigraph])
    for start in (-1e2, -1e4, -1e6):
        for a in np.linspace(0.1, 0.9, 5):
            solved(direct, np.array([start, 0]), 1.0, args=(a,))
            result = sip.solve(lifted, np.array([start, 0, 0]), args=(a,), compile=False)
            assert result.lower_bound <= 1 + 1e-9
            assert not result.success or result.fun <= 1 + 1e-8


@pytest.mark.parametrize(
    ("target", "coordinates", "terms"),
    [
        (lambda t: 1 / (1 + 2 * ((t[0] - 0.2) ** 2 + (t[1] - 0.2) ** 2)), 2, 28),
        (lambda t: np.e ** (t[0] * t[1]) / (2.5 + t[2] + t[0]), 3, 20),
    ],
    ids=["a bound along a diagonal", "a curved valley"],
)
def test_a_fit_on_a_box_with_far_fewer_peaks_than_variables(target, coordinates, terms):
    powers = np.array(sorted(itertools.product(range(8), repeat=coordinates), key=sum)[:terms])

    def error(x, t):
        monomials = jnp.vander(t, 8, increasing=True)[np.arange(coordinates), powers].prod(axis=1)
        return jnp.abs(target(t) - x[:-1] @ monomials) - x[-1]

    problem = Problem(lambda x: x[-1], [ForAll(sip.Box(-np.ones(coordinates), 1), error)])
    result = sip.solve(problem, np.zeros(terms + 1), compile=False)
    assert result.success, result.message
    assert result.stats.steps <= 40

    # Any points give a program with a lower optimum, and the active ones close the gap.
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 11), repeat=coordinates)))
    offsets = np.multiply.outer([1e-4, 3e-4, 1e-3], grid[:: len(grid) // 9]).reshape(
        -1, coordinates
    )
    near = np.asarray(result.active[0].points)[:, None] + offsets
    t = np.vstack([grid, near.reshape(-1, coordinates).clip(-1, 1)])
    basis, wanted, ones = (t[:, None] ** powers).prod(axis=2), target(t.T), np.ones((len(t), 1))
    rows, limits = np.block([[basis, -ones], [-basis, -ones]]), np.append(wanted, -wanted)
    gridded = linprog(np.eye(terms + 1)[-1], rows, limits, bounds=(None, None))
    assert result.fun == pytest.approx(gridded.fun, abs=1e-6)
    t = np.random.default_rng(0).uniform(-1.1, 1.1, (50_000, coordinates)).clip(-1, 1)
    fitted = (t[:, None] ** powers).prod(axis=2) @ np.asarray(result.x[:-1])
    assert np.abs(target(t.T) - fitted).max() <= result.fun


@pytest.mark.parametrize(
    ("steepness", "start"), [(20, 0.0), (20, -3.0), (60, 0.0), (60, -1.0), (100, -0.3), (200, 0.9)]
)
def test_an_exponential_that_is_flat_or_steep_at_the_start(steepness, start):
    """The best line below 1 + t^2 is a tangent at t = 1/2."""

    def above(x, t):
        return jnp.exp(steepness * (x[0] * t + x[1] * (1 - t) - 1 - t**2)) - 1

    solved(Problem(lambda x: -jnp.sum(x), [ForAll(UNIT, above)]), np.full(2, start), -2.5)


def test_the_best_corner_of_the_bounds_is_a_lower_bound_from_the_first_step():
    wall = ForAll(UNIT, lambda x, t: jnp.exp(-9 * (x[0] * t + x[1] * (1 - t))) - 0.5 + t / 4)
    result = sip.solve(Problem(jnp.sum, [wall], bounds=(0.0, 1.0)), np.ones(2), max_steps=1)
    assert result.lower_bound >= -1e-9


def lowest_above_a_wave(index_set, offset, place, degree):
    """The result, and the optimum. The lowest polynomial at `place` touches the wave there."""
    coordinates = len(place)
    powers = itertools.product(range(degree + 1), repeat=coordinates)
    powers = np.array([each for each in powers if sum(each) <= degree])
    frequencies = np.array([3.0, 1.0])[:coordinates]

    def polynomial(x, u):
        table = jnp.vander(u, degree + 1, increasing=True)
        return x @ table[np.arange(coordinates), powers].prod(axis=1)

    def above(x, t):
        u = jnp.atleast_1d(t - offset)
        return jnp.sin(frequencies @ u) - polynomial(x, u)

    problem = Problem(lambda x: polynomial(x, place), [ForAll(index_set, above)])
    return sip.solve(problem, np.zeros(len(powers)), compile=False), np.sin(frequencies @ place)


@pytest.mark.parametrize("offset", [1e6, 1e8])
@pytest.mark.parametrize(
    ("make_set", "coordinates", "degree"),
    [
        (lambda corner: Interval(corner[0], corner[0] + 1), 1, 5),
        (lambda corner: sip.Box(corner, corner + 1), 2, 3),
        (lambda corner: sip.Ball(corner + 0.5, 0.5), 2, 2),
    ],
    ids=["interval", "box", "ball"],
)
def test_a_set_far_from_zero_still_gives_a_bound(make_set, coordinates, degree, offset):
    """The place where it touches is no float."""
    index_set, place = make_set(np.full(coordinates, offset)), np.array([0.3, 0.4])[:coordinates]
    result, optimum = lowest_above_a_wave(index_set, offset, place, degree)
    assert result.success and result.stats.steps < 28
    assert result.lower_bound <= optimum <= result.fun


def test_a_plane_between_two_floats_is_no_higher_than_g():
    ball = sip.Ball(np.full(2, 1e8 + 0.5), 0.5)
    for place in np.random.default_rng(0).uniform([0.25, 0.35], [0.35, 0.45], (20, 2)):
        result, optimum = lowest_above_a_wave(ball, 1e8, place, 2)
        assert result.success and result.lower_bound <= optimum <= result.fun


@pytest.mark.parametrize("place", np.random.default_rng(0).uniform(0.2, 0.5, (6, 2)).tolist())
def test_x_does_not_wander_off_along_an_unbounded_set_of_solutions(place):
    """Any quadratic that touches the wave there is optimal, if it curves enough."""

    def quadratic(x, t):
        return x @ jnp.array([1, t[0], t[1], t[0] ** 2, t[0] * t[1], t[1] ** 2])

    above = ForAll(sip.Box([0, 0], 1), lambda x, t: jnp.sin(3 * t[0] + t[1]) - quadratic(x, t))
    result = sip.solve(Problem(lambda x: quadratic(x, place), [above]), np.zeros(6), compile=False)
    assert result.success and np.abs(result.x).max() < 100
    assert result.fun == pytest.approx(np.sin(3 * place[0] + place[1]), abs=1e-8)


@pytest.mark.parametrize("size", [6, 8])
def test_the_multipliers_of_a_last_interior_step_cancel_the_slope(size):
    """The constraint is given twice and binds at every t, so no Newton step ends the solve."""
    waves = np.pi * np.arange(size)
    above = ForAll(UNIT, lambda x, t: 1 - x @ jnp.cos(waves * t))
    result = sip.solve(Problem(lambda x: x[0], [above, above]), np.zeros(size))
    pull = sum(own.multipliers @ np.cos(np.outer(own.points, waves)) for own in result.active)
    np.testing.assert_allclose(pull, waves == 0, atol=1e-6)
