"""Proofs, witnesses and refusals, on problems whose worst value is known in closed form."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest

import sipjax as sip
from sipjax._model.flat import flatten
from sipjax._proof import certify, lipschitz_bounds

DIRECTION = np.array([3.0, -4.0, 12.0])
WIDE = np.linspace(-1, 2, 12)
KNOTS = np.linspace(0, 1, 12)
HEIGHTS = np.cos(7 * KNOTS - 2)

# A set, a function, and its largest value there.
PEAKS = {
    "interval": (sip.Interval(0, 3), lambda t: t * jnp.exp(-t), np.exp(-1)),
    "end of an interval": (sip.Interval(-1, 2), lambda t: t**3 - t, 6),
    "one point": (sip.Interval(0.3, 0.3), jnp.sin, np.sin(0.3)),
    "far from zero": (sip.Interval(1990, 2020), lambda t: jnp.cos(t - 2000.5), 1),
    "hundreds of peaks": (
        sip.Interval(0, 1),
        lambda t: jnp.abs(3 * jnp.sin(1000 * t) + 4 * jnp.cos(1000 * t)),
        5,
    ),
    "cancellation": (
        sip.Interval(0, 1),
        lambda t: jnp.polyval(np.poly(np.full(6, 0.5)), t) - (t - 0.5) ** 6,
        0,
    ),
    "kink": (sip.Interval(0, 1), lambda t: t / 2 - jnp.abs(t - 0.3), 0.15),
    "jump": (sip.Interval(0, 1), lambda t: jnp.where(t <= 0.3, t, -t), 0.3),
    "jumps that cancel": (
        sip.Interval(0, 1),
        lambda t: jnp.where(t < 0.3, 5.0, 0.0) + jnp.where(t < 0.3, -5.0, 0.0) + t,
        1,
    ),
    "guarded logarithm": (
        sip.Interval(-1, 1),
        lambda t: jnp.where(t > 0, -t * jnp.log(t), 0.0),
        np.exp(-1),
    ),
    "guarded branches": (
        sip.Interval(-1, 2),
        lambda t: jnp.where(t < 1, jnp.cos(5 * jnp.arccos(t)), 2 - jnp.cosh(jnp.arccosh(t))),
        1,
    ),
    "half circle": (sip.Interval(-1, 1), lambda t: jnp.sqrt(1 - t**2) + t, np.sqrt(2)),
    "sinc": (sip.Interval(-3, 2), jnp.sinc, 1),
    "table": (sip.Interval(0, 1), lambda t: jnp.interp(t, KNOTS, HEIGHTS), HEIGHTS.max()),
    "table of integers": (
        sip.Interval(-1, 1),
        lambda t: jnp.interp(t, np.array([-1, 0, 1]), np.array([1, 2, 0]), right=0.0),
        2,
    ),
    "bins": (
        sip.Interval(0, 1),
        lambda t: jnp.digitize(t, KNOTS) - jnp.searchsorted(KNOTS + t, 0.5, method="sort") + t,
        13,
    ),
    "hypot": (sip.Interval(-1, 1), lambda t: 1 - jnp.hypot(t, 0), 1),
    "staircase": (
        sip.Interval(0, 1),
        lambda t: jnp.asarray(HEIGHTS)[jnp.floor(11 * t).astype(int)],
        HEIGHTS.max(),
    ),
    "array": (sip.Interval(0, 4), lambda t: jnp.array([jnp.sin(t), 2 * jnp.cos(t - 1)]), 2),
    "box": (sip.Box([0, 0], [2, 2]), lambda t: jnp.sin(t).sum() + jnp.sin(t.sum()), 1.5 * 3**0.5),
    "flat box": (sip.Box([0, 1], [3, 1]), lambda t: jnp.sin(t[0]) * t[1], 1),
    "ridge": (sip.Box([0, 0], [3, 2]), lambda t: jnp.sin(t[0]) + 0 * t[1], 1),
    "slanted ridge": (sip.Box([0, 0], [1, 1]), lambda t: jnp.sin(t[0] + 2 * t[1]), 1),
    "crease": (sip.Box([0, 0], [1, 2]), lambda t: t[0] / 2 - jnp.abs(t[0] - 0.3), 0.15),
    "cliff": (
        sip.Box([0, 0], [1, 2]),
        lambda t: jnp.where(t[0] < 0.3, 2.0, -1.0) * jnp.where(t[0] < 0.3, t[0], t[1] + 1),
        0.6,
    ),
    "entropy": (sip.Simplex(2), lambda t: special.entr(t).sum(), np.log(2)),
    "cube": (sip.Box(np.zeros(3), 2), lambda t: jnp.prod(t * jnp.exp(-t)), np.exp(-3)),
    "rim of a ball": (sip.Ball(np.ones(3), 2), lambda t: jnp.exp(DIRECTION @ t / 37), np.e),
    "inside a ball": (sip.Ball([0, 0], 1), lambda t: jnp.cos(t[0] - 0.1) * jnp.cos(t[1]), 1),
    "ball of no radius": (sip.Ball([1, 2], 0), jnp.sum, 3),
    "wide ball": (sip.Ball(np.zeros(12), 1), lambda t: WIDE @ t, np.linalg.norm(WIDE)),
    "inside a simplex": (sip.Simplex(3), jnp.prod, 1 / 27),
    "roots on a simplex": (sip.Simplex(2), lambda t: jnp.sqrt(t).sum(), np.sqrt(2)),
    "corner of a simplex": (sip.Simplex(12), lambda t: WIDE @ t, 2),
    "points": (sip.Points(np.arange(5000.0)), lambda t: -jnp.abs(t - 77.25), -0.25),
    "union": (
        sip.Union(sip.Interval(0, 0.4), sip.Points([0.5]), sip.Interval(0.6, 1)),
        lambda t: jnp.where(t <= 0.4, t, 0.9 - t) * jnp.where(t <= 0.4, 2.0, 1.0),
        0.8,
    ),
}


def below(index_set, h):
    return sip.Problem(lambda x: x, [sip.ForAll(index_set, lambda x, t: h(t) - x)])


def holds(index_set, t):
    if isinstance(index_set, sip.Union):
        return any(holds(piece, t) for piece in index_set.sets)
    if isinstance(index_set, sip.Points):
        return t in index_set.array
    if isinstance(index_set, sip.Ball):
        return np.linalg.norm(t - index_set.center) <= index_set.radius
    if isinstance(index_set, sip.Simplex):
        return t.min() >= 0 and t.sum() == 1
    return np.all((index_set.lo <= t) & (t <= index_set.hi))


@pytest.mark.parametrize("name", PEAKS)
def test_a_point_just_inside_is_proved(name):
    index_set, h, top = PEAKS[name]
    certificate = certify(below(index_set, h), top + 1e-9)
    assert certificate.proved, certificate.message
    assert -1.001e-9 <= certificate.upper_bound <= 0
    assert certificate.witness is None
    assert certificate.constraint is None


@pytest.mark.parametrize("violation", [1e-12, 1e-2])
@pytest.mark.parametrize("name", PEAKS)
def test_a_point_just_outside_gets_a_witness_near_the_worst(name, violation):
    index_set, h, top = PEAKS[name]
    certificate = certify(below(index_set, h), top - violation)
    assert not certificate.proved
    assert certificate.upper_bound >= 0.99 * violation
    assert certificate.constraint == 0
    assert holds(index_set, certificate.witness), certificate.message
    excess = np.max(h(certificate.witness)) - (top - violation)
    assert excess > max(0, 0.99 * violation - 1e-12)


def test_a_needle_is_found_and_then_cleared():
    problem = below(sip.Interval(0, 1), lambda t: jnp.exp(-(((t - 0.3137) / 1e-6) ** 2)))
    assert certify(problem, 0.5).witness == pytest.approx(0.3137, abs=1e-7)
    assert certify(problem, 1 + 1e-9).proved


def test_a_violation_at_a_single_float_is_found():
    problem = below(sip.Interval(0, 1), lambda t: jnp.where(t == 0.3137, 1.0, 0.0))
    assert certify(problem, 0.5).witness == 0.3137


@pytest.mark.parametrize(
    "h", [lambda t: jnp.log(t - 0.5), jnp.log, lambda t: -jnp.sqrt((t - 0.3137) ** 2 - 1e-16)]
)
def test_a_value_that_is_not_finite_is_a_violation(h):
    certificate = certify(below(sip.Interval(0, 1), h), 10.0)
    assert not np.isfinite(h(certificate.witness))
    assert "not finite" in certificate.message
    assert certificate.upper_bound == np.inf


def test_a_pole_between_two_floats_is_not_proved():
    problem = below(sip.Interval(1, 2), lambda t: -jnp.log(jnp.abs(t * t - 2)))
    certificate = certify(problem, 100.0)
    assert not certificate.proved
    assert "could not be shown to be finite near t = 1.41421" in certificate.message


def test_touching_zero_is_proved_if_exact_and_otherwise_left_open():
    assert certify(below(sip.Interval(0, 1), lambda t: -t * t), 0.0).proved
    certificate = certify(below(sip.Interval(0, 1), lambda t: t * (1 - t)), 0.25)
    assert not certificate.proved
    assert certificate.witness is None
    assert "rounding" in certificate.message
    assert certificate.upper_bound < 1e-14


def test_bounds_inequalities_pytrees_and_args():
    problem = sip.Problem(
        lambda x, cap: x["b"],
        [
            sip.Equality(lambda x, cap: x["b"] - 7),
            sip.ForAll(sip.Interval(0, 1), lambda x, t, cap: x["a"][0] * t - 2 * cap),
            sip.Inequality(lambda x, cap: x["a"].sum() - cap, name="total"),
        ],
        bounds=(0, None),
    )
    x = {"a": np.array([0.5, 0.5]), "b": 0.0}
    assert certify(problem, x, args=(1.0,)).proved

    over = certify(problem, x, args=(1 - 1e-12,))
    assert (over.proved, over.constraint, over.witness) == (False, 2, None)
    assert "'total'" in over.message

    outside = certify(problem, x | {"b": -1e-300}, args=(1.0,))
    assert (outside.proved, outside.constraint) == (False, None)
    assert "entry 2 of x" in outside.message


def test_the_largest_violation_is_the_one_reported():
    def line(slope):
        return sip.ForAll(sip.Interval(0, 1), lambda x, t: slope * t - x)

    certificate = certify(sip.Problem(lambda x: x, [line(2.0), line(5.0), line(3.0)]), 1.0)
    assert (certificate.constraint, certificate.witness) == (1, 1.0)
    assert certificate.upper_bound == pytest.approx(4)


def test_an_unsupported_operation_is_named():
    certificate = certify(below(sip.Interval(1, 2), special.gammaln), 10.0)
    assert (certificate.proved, certificate.constraint) == (False, 0)
    assert certificate.upper_bound == np.inf
    assert "'lgamma'" in certificate.message


def test_single_precision_is_not_proved():
    with pytest.warns(UserWarning, match="float32"):
        certificate = certify(below(sip.Interval(1, 2), lambda t: t.astype("float32")), 10.0)
    assert not certificate.proved
    assert "float32" in certificate.message


@pytest.mark.parametrize("max_boxes", [1, 300])
def test_a_spent_budget_is_reported(max_boxes):
    index_set, h, top = PEAKS["cube"]
    certificate = certify(below(index_set, h), top + 1e-9, max_boxes=max_boxes)
    assert not certificate.proved
    assert certificate.upper_bound > 0
    assert f"max_boxes={max_boxes}" in certificate.message


@pytest.mark.parametrize("max_boxes", [0, 10**10])
def test_a_budget_out_of_range_is_refused(max_boxes):
    with pytest.raises(ValueError, match="max_boxes must be between"):
        certify(below(sip.Interval(0, 1), jnp.sin), 1.0, max_boxes=max_boxes)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_traced_point_is_refused(transform):
    problem = below(sip.Interval(0, 1), jnp.sin)
    with pytest.raises(TypeError, match="outside the transformation"):
        transform(lambda x: certify(problem, x).upper_bound)(jnp.ones(1))


def member(index_set, g, size):
    flat, _ = flatten(sip.Problem(jnp.sum, [sip.ForAll(index_set, g)]), np.zeros(size), ())
    return flat.families[0].member(0)


def test_lipschitz_bounds_hold_and_are_close():
    def g(x, t):
        return jnp.abs(jnp.exp(t[0] * t[1]) - x[0] * t[0] - x[1] * jnp.sin(t[1])) + x[2] ** 2

    x_lo, x_hi = np.array([1.0, 0.5, -0.3]), np.array([1.1, 0.6, 0.2])
    bounds = lipschitz_bounds(member(sip.Box([0, 0], [1, 2]), g, 3), x_lo, x_hi)
    rng = np.random.default_rng(0)
    t = rng.uniform(bounds.t_lo, bounds.t_hi, (50, *bounds.t_lo.shape))
    x = rng.uniform(x_lo, x_hi, (*t.shape[:2], 3))
    values, (by_x, by_t) = jax.vmap(jax.vmap(jax.value_and_grad(g, (0, 1))))(x, t)
    for sampled, bound in [
        (np.abs(by_x).sum(-1), bounds.in_x),
        (np.linalg.norm(by_t, axis=-1), bounds.in_t),
        (values, bounds.upper),
    ]:
        assert np.all(sampled <= bound)
        assert bound.max() <= 1.2 * sampled.max()


def test_lipschitz_bounds_are_infinite_only_where_there_is_none():
    def g(x, t):
        return x[0] * jnp.sqrt(t) + jnp.where(t < 0.5, 0.0, 1.0)

    constraint = member(sip.Interval(0, 1), g, 1)
    bounds = lipschitz_bounds(constraint, [1], [2], [0, 0.25, 0.36, -1], [0.25, 0.36, 1, 0])
    np.testing.assert_allclose(bounds.in_x, [0.5, 0.6, 1, np.inf])
    np.testing.assert_allclose(bounds.in_t, [np.inf, 2, np.inf, np.inf])
    np.testing.assert_allclose(bounds.in_t_between_jumps, [np.inf, 2, 1 / 0.6, np.inf])


def test_lipschitz_bounds_of_a_plain_inequality():
    problem = sip.Problem(jnp.sum, [sip.Inequality(lambda x: jnp.array([x @ x, x[0]]))])
    constraint = flatten(problem, np.zeros(2), ())[0].families[0].member(0)
    bounds = lipschitz_bounds(constraint, [-1, 0], [0, 2])
    np.testing.assert_allclose([bounds.in_x, bounds.in_t], [[6], [0]], atol=1e-200)


def test_a_proof_is_about_real_numbers_even_where_floats_underflow_at_a_jump():
    def g(x, t):
        return jnp.where(t**80 > 0, 0.0, 1.0) - 0.5

    problem = sip.Problem(lambda x: x, [sip.ForAll(sip.Interval(1e-4, 1), g)])
    assert certify(problem, 0.0).proved
    assert g(0.0, jnp.array(1e-4)) == 0.5
