"""The local method, against published values, closed forms and independent checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import dense_violation
from jax.numpy import cos, exp, log, sin, sqrt
from nonconvex import FINITE, SEMI_INFINITE, below, case, circle, equal, of, on
from planted_local import TEMPLATES

import sipjax as sip
from sipjax import problems


def local(problem, x0, **options):
    return sip.solve(problem, x0, **{"method": "local", "compile": False} | options)


def check(example, tol):
    result = local(example.problem, example.x0)
    assert result.status == sip.Status.LOCALLY_SOLVED, result.message
    assert result.success
    assert result.lower_bound == -np.inf
    assert result.fun == pytest.approx(example.value, rel=tol, abs=tol)
    return result


@pytest.mark.parametrize("name", problems.names(convex=False))
def test_the_catalogue_from_its_starts(name):
    example = problems.get(name)
    result = check(example, 1e-9)
    if name != "price-s4":
        assert dense_violation(example.problem, result.x) <= 0
        return
    # Its g is a sum over the coordinates of t.
    x, t = np.asarray(result.x), np.linspace(0, 2, 200_001)[:, None]
    waves = np.sin([1, 1, 1, 2] * t - [x[0] + x[3], x[1] + x[2], x[0], x[1]])
    assert -1e-7 < 2 * x @ x - 14 + waves.max(axis=0).sum() <= 0


@pytest.mark.parametrize("name", ["oet5", "oet6-sides", "price-s3", "price-n"])
def test_other_published_problems(name):
    """The first two start on a symmetry, and the third on a ridge."""
    example = SEMI_INFINITE[name]
    assert dense_violation(example.problem, check(example, 2e-7).x) <= 0


@pytest.mark.parametrize("name", ["hs26", "hs33", "hs61", "hs71", "hs106", "cb2", "mifflin-2"])
def test_equalities_bounds_and_kinks(name):
    example = FINITE[name]
    x = check(example, 1e-8).x
    assert dense_violation(example.problem, x) <= 0
    for constraint in example.problem.constraints:
        if isinstance(constraint, sip.Equality):
            np.testing.assert_allclose(constraint.h(x), 0, atol=1e-8)


@pytest.mark.parametrize("name", ["7.1-5", "7.2-8", "bank-ar1-4"])
def test_convex_problems_reach_the_same_values(name):
    check(problems.get(name), 1e-8)


@pytest.mark.parametrize("position", [5, 6])
def test_planted_optima(position):
    template = TEMPLATES[position]
    for seed in range(3):
        data = template.draw(np.random.default_rng([position, seed]), 2)
        result = template.solve(data, compile=False)
        assert result.status == sip.Status.LOCALLY_SOLVED
        assert template.fault(data, np.asarray(result.x)) is None
        assert template.fault(data, np.asarray(result.x) + 1e-3 * data["units"]) is not None


TIMES = np.linspace(0, 3, 30)
DATA = 2 * np.exp(-1.3 * TIMES) + 0.5 + np.isin(np.arange(30), [3, 17])
BALL, SIMPLEX = sip.Ball(np.zeros(3), 1.0), sip.Simplex(3)
BY_HAND = {
    "saddle": case(of(lambda a, b: a**2 - b**2), on(0, 7, circle), [0, 0], -1),
    "no-curvature": case(jnp.prod, sip.ForAll(BALL, lambda x, t: x @ t - 1), [0] * 3, -(3**-1.5)),
    "maximum": case(jnp.sum, sip.Equality(lambda x: x @ x - 2), [1, 1], -2),
    "no-slope-in-h": case(jnp.sum, sip.Equality(lambda x: x @ x - 2), [0, 0], -2),
    "no-slope-in-g": case(lambda x: x @ x, on(0, 1, lambda x, t: t - x @ x), [0, 0], 1),
    "on-a-concave-kink": case(lambda x: x @ x, on(0, 1, lambda x, t: t - abs(x[0])), [0, 0], 1),
    "complementary": case(lambda x: (x - 1) @ (x - 1), equal(jnp.multiply), [1, 1], 1, (0, None)),
    "outliers": case(
        lambda x: jnp.sum(abs(x[0] * exp(x[1] * TIMES) + x[2] - DATA)), [], [1, -1, 0], 2
    ),
    "kink-in-a-root": case(of(lambda a, b: sqrt(1 + abs(a**2 - b)) + (a - 1) ** 2), [], [-1, 2], 1),
    "tip-of-a-norm": case(of(lambda a, b: jnp.hypot(a**2 - 1, b - a) + b / 10), [], [2, 0], 0.1),
    "nan-beyond-zero": case(
        of(lambda a, b: a - log(a) / 100 + b),
        *(on(0, 1, lambda x, t: t - sqrt(x[1])), [5, 9], 1.01 + np.log(100) / 100),
    ),
    "pole-in-reach": case(
        lambda x: x[0], on(0, 1, lambda x, t: 1 / (x[0] - t) - 10), [5], 1.1, (0.5, None)
    ),
    "simplex": case(
        lambda x: -x.sum(), sip.ForAll(SIMPLEX, lambda x, t: t @ x**3 - 1), [0] * 3, -3
    ),
    "half-line": case(
        lambda x: -x[0], on(0, np.inf, lambda x, t: t * exp(-t / x[0]) - 1), [1], -np.e
    ),
    "fixed": case(jnp.prod, on(0, 7, circle), [0, 0, 2], -1, ([-9, -9, 2], [9, 9, 2])),
    "no-interior": case(jnp.sum, on(-1, 1, lambda x, t: t * (x @ x - 2)), [1, 0.3], -2),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_optima_known_by_hand(name):
    assert check(BY_HAND[name], 1e-8).max_violation <= 1e-8 * (name == "no-interior")


@pytest.mark.parametrize("seed", range(8))
def test_equalities_that_leave_no_room_inside_the_bounds(seed):
    """Of each pair, the nearest point with a product of 0 keeps one entry, or neither."""
    rng = np.random.default_rng(seed)
    aim = rng.uniform(-0.5, 2, (2, 1 + seed % 4))
    problem = sip.Problem(
        lambda x: jnp.sum((x - aim) ** 2), [sip.Equality(lambda x: x[0] * x[1])], bounds=(0, None)
    )
    result = local(problem, rng.uniform(0, 2, aim.shape))
    assert result.status == sip.Status.LOCALLY_SOLVED
    kept = np.arange(2)[:, None] == np.argmax(result.x, axis=0)
    np.testing.assert_allclose(result.x, kept * np.maximum(aim, 0), atol=1e-6)


def test_an_equality_that_holds_variables_at_their_bounds():
    problem = sip.Problem(
        lambda x: jnp.sum((x - 1) ** 2),
        [sip.Equality(lambda x: x[0] + x[1] + sin(x[1])), on(0, 1, lambda x, t: 2 * t - x[2])],
        bounds=(0, None),
    )
    result = local(problem, np.ones(3), max_steps=10)
    assert result.status == sip.Status.LOCALLY_SOLVED
    assert result.max_violation <= 0
    np.testing.assert_allclose(result.x, [0, 0, 2], atol=1e-7)


def test_the_least_violation_is_that_of_the_functions_as_written():
    discs = below(lambda a, b: (a - 2) ** 2 + b**2 - 1, lambda a, b: 4 * ((a + 2) ** 2 + b**2) - 1)
    result = local(sip.Problem(lambda x: x[1], discs), np.array([2.0, 1.0]))
    assert result.status == sip.Status.LOCALLY_INFEASIBLE
    assert not result.success
    np.testing.assert_allclose(result.x, [-2 / 3, 0], atol=1e-4)


def test_a_failure_names_its_cause():
    far = [sip.Equality(lambda x: x[1]), sip.Equality(lambda x: x[0] ** 2 - 4, name="far")]
    result = local(sip.Problem(jnp.sum, far, bounds=(-1, 1)), np.array([0.5, 1.0]))
    assert result.status == sip.Status.LOCALLY_INFEASIBLE
    assert "constraint 1 ('far')" in result.message
    unbounded = sip.Problem(lambda x: -x @ x, on(0, 1, lambda x, t: t - x[0]))
    assert local(unbounded, np.ones(2)).status == sip.Status.UNBOUNDED
    assert local(unbounded, np.ones(2), max_steps=2).status == sip.Status.MAX_STEPS


def test_the_default_method_points_here():
    example = problems.get("watson-2")
    result = sip.solve(example.problem, example.x0, compile=False)
    assert result.status == sip.Status.NONCONVEX
    assert 'method="local"' in result.message
    with pytest.raises(ValueError, match='method="local"'):
        sip.solve(FINITE["hs7"].problem, np.ones(2))


@pytest.mark.parametrize(
    "options", [{"starts": 0}, {"seed": -1}, {"grid_points": 2}, {"starts": 1.5}]
)
def test_bad_options(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        sip.Local(**options)


def test_more_starts_find_the_lower_well_and_one_stays_in_its_own():
    wells = sip.Problem(
        lambda x: x / 10, on(0, 1, lambda x, t: t * cos(x) + 0.5 * t), bounds=(0, 20)
    )
    assert local(wells, 15.0).x == pytest.approx(4 * np.pi + 2 * np.pi / 3)
    first, again = (local(wells, 15.0, method=sip.Local(starts=6, seed=3)) for _ in range(2))
    assert first.x == pytest.approx(2 * np.pi / 3)
    assert first.x == again.x


def test_a_warm_start_does_not_cross_to_the_opposite_side():
    gap = sip.Problem(lambda x: (x + 0.5) ** 2, on(-1, 1, lambda x, t: 1 - (x - t) ** 2))
    assert local(gap, 3.0).x == pytest.approx(2)
    assert local(gap, 9.0).x == pytest.approx(-2)


def test_a_proof_finds_the_needle_that_the_search_missed():
    def g(x, t):
        return abs(sin(x[0]) - 2 * exp(-(((t - 0.3183) / 1e-6) ** 2)) / 3) - 0.5

    problem = sip.Problem(jnp.sum, [on(0, 1, g), sip.Equality(lambda x: x[1] - x[0] ** 3)])
    result = local(problem, np.zeros(2), certify=True)
    assert result.success
    assert result.certificate.proved
    assert result.x[0] == pytest.approx(np.arcsin(1 / 6))
    assert sip.certify(problem, result.x).proved


def scaled(p):
    """Its answer is (p0^(1/3), p1 / p0^(1/3)), held by a peak beyond a kink and an equality."""
    ripple = on(0, 3, lambda x, t: abs(-(x[0] ** 3) * sin(t)) - p[0])
    return sip.Problem(lambda x: -x[0], [ripple, sip.Equality(lambda x: x[0] * x[1] - p[1])])


def answer(p):
    return jnp.stack([jnp.cbrt(p[0]), p[1] / jnp.cbrt(p[0])])


def test_derivatives_and_multipliers():
    p = np.array([8.0, 3.0])
    found = jax.jacfwd(lambda p: local(scaled(p), np.ones(2)).x)(p)
    np.testing.assert_allclose(found, jax.jacfwd(answer)(p), atol=1e-6)
    peak, _ = local(scaled(p), np.ones(2)).active
    np.testing.assert_allclose([peak.points[0], peak.multipliers[0]], [np.pi / 2, 1 / 12], 1e-5)
    assert peak.components[0] == 0
    on_circle = local(BY_HAND["maximum"].problem, np.ones(2)).active[0]
    np.testing.assert_allclose(on_circle.multipliers, [0.5])


def test_a_sweep():
    params = np.array([[8.0, 3.0], [1.0, -2.0], [-1.0, 1.0]])
    result = sip.sweep(scaled, params, np.ones(2), method="local", compile=False)
    assert result.success.tolist() == [True, True, False]
    np.testing.assert_allclose(result.x[:2], jax.vmap(answer)(params[:2]), atol=1e-7)


def test_jit_vmap_grad_and_starts_together():
    def lowest(p):
        """No point is feasible on the side of x0."""
        problem = sip.Problem(lambda x: x, on(0, 3, lambda x, t: p * sin(t) - x**2), bounds=(-1, 3))
        result = sip.solve(problem, -0.5, method=sip.Local(starts=4))
        return result.fun, result.status

    p = np.array([2.0, 4.0])
    (fun, status), slope = jax.jit(jax.vmap(jax.value_and_grad(lowest, has_aux=True)))(p)
    assert np.all(status == sip.Status.LOCALLY_SOLVED)
    np.testing.assert_allclose(fun, np.sqrt(p), 1e-8)
    np.testing.assert_allclose(slope, 0.5 / np.sqrt(p), 1e-6)
