"""Enclosures hold the true values: of each operation, and of random compositions."""

import operator

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import mpmath as mp
import numpy as np
import pytest
from jax import lax

import sipjax as sip
from sipjax._model.flat import flatten
from sipjax._proof import ranges, taylor
from sipjax._proof.complex_rules import enclose
from sipjax._proof.domains import domain_of
from sipjax._proof.enclosure import JUMP, UNDEFINED, Enclosure, constant
from sipjax._proof.evaluator import Evaluator
from sipjax._proof.interpreter import call
from sipjax._proof.monomials import monomials
from sipjax._proof.ranges import Range
from sipjax._proof.slope import Slope
from sipjax._proof.survey import survey
from sipjax._run.jaxprs import Body


@pytest.fixture(autouse=True)
def precise_and_quiet():
    with mp.workdps(80), np.errstate(all="ignore"):
        yield


def enclosure_of(f, lo, hi, slopes=False):
    """f of a scalar t, over the boxes [lo, hi]."""
    lo, hi = np.atleast_2d(lo) * 1.0, np.atleast_2d(hi) * 1.0
    form = Slope(ranges.point(np.ones((1, 1, 1))))
    form = form if slopes else taylor.variable(lo, hi, monomials(1, 5))
    t = Enclosure(Range(lo[:, None], hi[:, None]), form)[0]
    value = enclose(
        call(Body.of(jax.make_jaxpr(lambda t: jnp.ravel(f(t)) * 1.0)(0.0)), [t])[0]
    ).tight()
    return value.map(lambda array: np.broadcast_to(array, (*array.shape[:-1], lo.shape[1])))


def random_boxes(rng, first, last, count):
    """Boxes of every width down to a point, with one at each end."""
    lo = np.r_[first, rng.uniform(first, last, count - 2), last - 1e-3 * (last - first)]
    widths = (last - first) * 10.0 ** rng.uniform(-7, 0, count) * (np.arange(count) % 6 != 3)
    return lo, np.r_[np.minimum(lo + widths, last)[:-1], last]


def check(f, exact, lo, hi, rng, allowance=0.0):
    """Compare ranges and Taylor models with exact(t). Returns the share of boxes without flags."""
    value = enclosure_of(f, lo, hi)
    middle, radius = Range(lo, hi).midpoint_radius()
    undefined = value.has(UNDEFINED)
    for box in range(len(lo)):
        for t in (lo[box], hi[box], np.clip(rng.uniform(lo[box], hi[box]), lo[box], hi[box])):
            if undefined[..., box].all():
                continue
            u = (mp.mpf(t) - middle[box]) / radius[box] if radius[box] else 0
            for entry, true in enumerate(np.ravel(exact(mp.mpf(t)))):
                if undefined[entry, 0, box]:
                    continue
                true = mp.mpf(true)
                slack = allowance * (1 + abs(true)) if allowance else 0
                least, most = (mp.mpf(end[entry, 0, box]) for end in value.range)
                assert least - slack <= true <= most + slack, (t, lo[box], hi[box], entry)
                if value.form and np.isfinite(error := value.form.remainder[entry, 0, box]):
                    terms = value.form.coefficients[entry, :, box]
                    model = mp.fsum(mp.mpf(term) * u**k for k, term in enumerate(terms))
                    assert abs(true - model) <= error + slack, (t, lo[box], hi[box], entry)
    return 1 - undefined.mean()


def check_slopes(f, exact, lo, hi):
    """The mean slope across a box with no jump lies in the range of slopes."""
    value = enclosure_of(f, lo, hi, slopes=True)
    is_continuous = np.isfinite(value.range.magnitude) & ~value.has(UNDEFINED | JUMP)
    for box in np.flatnonzero((hi > lo) & is_continuous[0, 0]):
        a, b = mp.mpf(lo[box]), mp.mpf(hi[box])
        least, most = (
            (end[0, :, box].sum() for end in value.form.gradient) if value.form else (0, 0)
        )
        mean = (exact(b) - exact(a)) / (b - a)
        assert mp.mpf(least) - 1e-50 <= mean <= mp.mpf(most) + 1e-50, (lo[box], hi[box])


KNOTS, HEIGHTS = np.array([-2, -0.7, 0.1, 0.3, 0.35, 0.4, 2]), np.array([1, -3, 2, 2.5, 0, 1, 7])


def exact_interp(t):
    t = min(max(t, mp.mpf(KNOTS[0])), mp.mpf(KNOTS[-1]))
    k = min(sum(t >= knot for knot in KNOTS), len(KNOTS) - 1)
    (x0, x1), (y0, y1) = map(mp.mpf, KNOTS[k - 1 : k + 1]), map(mp.mpf, HEIGHTS[k - 1 : k + 1])
    return y0 + (y1 - y0) * (t - x0) / (x1 - x0)


SMOOTH = {
    "exp": (jnp.exp, mp.exp, -30, 30),
    "exp2": (jnp.exp2, lambda t: 2**t, -30, 30),
    "expm1": (jnp.expm1, mp.expm1, -3, 3),
    "log": (jnp.log, mp.log, 1e-9, 50),
    "log1p": (jnp.log1p, mp.log1p, -0.999, 5),
    "sqrt": (jnp.sqrt, mp.sqrt, 0, 9),
    "rsqrt": (lax.rsqrt, lambda t: 1 / mp.sqrt(t), 1e-3, 9),
    "cbrt": (jnp.cbrt, lambda t: mp.sign(t) * mp.cbrt(abs(t)), -8, 8),
    "sin": (jnp.sin, mp.sin, -20, 20),
    "cos": (jnp.cos, mp.cos, -20, 20),
    "tan": (jnp.tan, mp.tan, -1.5, 4.5),
    "asin": (jnp.arcsin, mp.asin, -1, 1),
    "acos": (jnp.arccos, mp.acos, -1, 1),
    "atan": (jnp.arctan, mp.atan, -9, 9),
    "sinh": (jnp.sinh, mp.sinh, -9, 9),
    "cosh": (jnp.cosh, mp.cosh, -9, 9),
    "tanh": (jnp.tanh, mp.tanh, -9, 9),
    "asinh": (jnp.arcsinh, mp.asinh, -90, 90),
    "acosh": (jnp.arccosh, mp.acosh, 1, 9),
    "atanh": (jnp.arctanh, mp.atanh, -0.999, 0.999),
    "erf": (special.erf, mp.erf, -4, 4),
    "erfc": (special.erfc, mp.erfc, -4, 9),
    "sigmoid": (jax.nn.sigmoid, lambda t: 1 / (1 + mp.exp(-t)), -40, 40),
    "softplus": (jax.nn.softplus, lambda t: mp.log1p(mp.exp(t)), -9, 9),
    "sinc": (jnp.sinc, mp.sincpi, -1, 1),
    "reciprocal": (lambda t: 3 / t, lambda t: 3 / t, -2, 2),
    "odd power": (lambda t: t**7, lambda t: t**7, -2, 2),
    "negative power": (lambda t: t**-2, lambda t: t**-2, 0.1, 2),
    "whole float power": (lambda t: t**3.0, lambda t: t**3, -2, 2),
    "real power": (lambda t: t**1.3, lambda t: t ** mp.mpf(1.3), 0, 3),
    "tower": (lambda t: t**t, lambda t: t**t, 0.01, 3),
    "hypot": (lambda t: jnp.hypot(t, 1 - t), lambda t: mp.hypot(t, 1 - t), -2, 2),
    "atan2": (lambda t: jnp.arctan2(t, 1 - t * t), lambda t: mp.atan2(t, 1 - t * t), -3, 3),
    "atan2 at its cut": (lambda t: jnp.arctan2(t, -1.0), lambda t: mp.atan2(t, -1), -1, 1),
    "logsumexp": (
        lambda t: special.logsumexp(jnp.array([t, -2 * t, 1.0])),
        lambda t: mp.log(mp.exp(t) + mp.exp(-2 * t) + mp.e),
        -5,
        5,
    ),
    "polyval": (lambda t: jnp.polyval(HEIGHTS, t), lambda t: np.polyval(HEIGHTS, t), -2, 2),
    "norm": (
        lambda t: jnp.linalg.norm(t - KNOTS),
        lambda t: mp.norm([t - k for k in KNOTS]),
        -2,
        2,
    ),
    "dot": (
        lambda t: jnp.cos(t * KNOTS) @ (t + HEIGHTS),
        lambda t: mp.fdot((mp.cos(t * k), t + h) for k, h in zip(KNOTS, HEIGHTS, strict=True)),
        -2,
        2,
    ),
    "interp": (lambda t: jnp.interp(t, KNOTS, HEIGHTS), exact_interp, -3, 3),
    "abs": (jnp.abs, abs, -1, 1),
    "relu": (jax.nn.relu, lambda t: max(t, 0), -1, 1),
    "clip": (lambda t: jnp.clip(t * t, t, 2.0), lambda t: min(max(t * t, t), 2), -2, 2),
    "frequency response": (
        lambda t: jnp.abs(jnp.exp(-1j * t * jnp.arange(7)) @ HEIGHTS),
        lambda t: abs(mp.fsum(mp.expj(-t * k) * h for k, h in enumerate(HEIGHTS))),
        0,
        3,
    ),
    "complex ratio": (
        lambda t: jnp.imag(jnp.polyval(HEIGHTS, 1j * t) / (1 + 1j * t) ** 3),
        lambda t: mp.im(np.polyval(HEIGHTS, 1j * t) / (1 + 1j * t) ** 3),
        -2,
        2,
    ),
}
STEPPED = {
    "floor": (jnp.floor, mp.floor, -4, 4),
    "ceil": (jnp.ceil, mp.ceil, -4, 4),
    "round": (jnp.round, mp.nint, -4, 4),
    "sign": (jnp.sign, mp.sign, -1, 1),
    "modulo": (lambda t: t % 0.75, lambda t: t % 0.75, -4, 4),
    "where": (
        lambda t: jnp.where(t < 0.3, t * t, 2 - t),
        lambda t: t * t if t < 0.3 else 2 - t,
        0,
        1,
    ),
    "cast": (lambda t: t.astype(int) // 2, lambda t: int(t) // 2, -9, 9),
}
OPERATIONS = SMOOTH | STEPPED


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_encloses_its_true_values(name):
    f, exact, first, last = OPERATIONS[name]
    rng = np.random.default_rng(0)
    lo, hi = random_boxes(rng, first, last, 60)
    assert check(f, exact, lo, hi, rng) > 0.85
    check_slopes(f, exact, lo, hi)


@pytest.mark.parametrize("name", SMOOTH)
def test_models_are_of_high_order_where_the_function_is_smooth(name):
    f, _, first, last = SMOOTH[name]
    t = first + 0.61 * (last - first)
    value = enclosure_of(f, t, t + 1e-3)
    assert value.form.remainder.max() < 1e-11 * (1 + value.range.magnitude.max())


def vector(t):
    return jnp.sin(t * KNOTS + HEIGHTS)


def matrix(t):
    return jnp.outer(vector(t)[:3], vector(t)[3:]) + t


def cell(t):
    return jnp.floor(4 * t).astype(int)


@jax.custom_vjp
def with_own_gradient(t):
    return t**3


with_own_gradient.defvjp(lambda t: (t**3, t), lambda t, g: (g,))

ARRAY_CODE = {
    "slices": lambda t: jnp.r_[vector(t)[::-2], vector(t)[1:6:2], matrix(t).T[1], t],
    "stacks": lambda t: jnp.stack([*jnp.unstack(matrix(t)), jnp.ones(4)], axis=1),
    "tile, pad, split": lambda t: jnp.split(jnp.pad(jnp.tile(vector(t), 2), 2), 3)[2],
    "reductions": lambda t: jnp.r_[matrix(t).sum(0), matrix(t).prod(1), matrix(t).max(0)],
    "mean and minimum": lambda t: jnp.r_[matrix(t).mean(), matrix(t).min(), jnp.var(vector(t))],
    "cumulations": lambda t: jnp.cumsum(matrix(t), 1) + lax.cumprod(matrix(t), 0, reverse=True),
    "running maximum": lambda t: lax.cummax(vector(t)),
    "argmax": lambda t: jnp.r_[matrix(t).argmax(1), vector(t).argmin(), (vector(t) > 0).argmax()],
    "convolve": lambda t: jnp.r_[
        jnp.convolve(vector(t), KNOTS[:3]), jnp.correlate(KNOTS, matrix(t)[0], "same")
    ],
    "einsum": lambda t: jnp.einsum("ij,kj,i->ki", matrix(t), matrix(2 * t), vector(t)[:3]),
    "batched dot": lambda t: jax.vmap(jnp.dot)(matrix(t), matrix(t * t)),
    "triangles": lambda t: jnp.tril(matrix(t)) + jnp.trace(matrix(t)) + jnp.diag(vector(t))[:3, :4],
    "powers": lambda t: jnp.r_[t ** jnp.arange(6), (t + 2) ** KNOTS, jnp.vander(vector(t), 3)[2]],
    "updates": lambda t: vector(t).at[2].set(t).at[np.array([1, 1, 9, 4])].add(t).at[:2].mul(t),
    "window update": lambda t: lax.dynamic_update_slice(matrix(t), jnp.ones((2, 2)) * t, (2, 1)),
    "fixed gather": lambda t: jnp.take_along_axis(matrix(t), np.array([[3, 0], [1, 1], [2, 0]]), 1),
    "moving index": lambda t: vector(t)[cell(t)] + jnp.asarray(HEIGHTS)[3 * cell(t)],
    "moving gather": lambda t: matrix(t)[cell(t) + jnp.arange(2), cell(t * t)],
    "moving window": lambda t: lax.dynamic_slice(matrix(t), (cell(t), cell(-t)), (2, 2)),
    "filled gather": lambda t: jnp.take(vector(t), 3 * cell(t) + jnp.arange(3), fill_value=5.0),
    "searchsorted": lambda t: jnp.searchsorted(KNOTS, vector(t), side="right"),
    "moving table": lambda t: jnp.searchsorted(KNOTS + t * t, t),
    "interp of a vector": lambda t: jnp.interp(vector(t), KNOTS, vector(2 * t)),
    "interp with ends": lambda t: jnp.interp(3 * t, KNOTS, HEIGHTS, left=0.0, right=1.0),
    "logic": lambda t: jnp.r_[(t > 0) & ~(t > 0.5), jnp.any(vector(t) > 0.99), (t < 0) ^ (t < 0.2)],
    "count": lambda t: jnp.sum(vector(t) > 0),
    "small integers": lambda t: cell(t).astype(jnp.int8) * jnp.int8(50),
    "piecewise": lambda t: jnp.piecewise(t, [t < 0, t > 0.5], [jnp.sin, jnp.exp, 3.0]),
    "cond": lambda t: lax.cond(t > 0.1, vector, lambda s: HEIGHTS * s, t),
    "switch": lambda t: lax.switch(cell(t), [jnp.sin, jnp.cos, jnp.exp], t),
    "scan": lambda t: lax.scan(lambda c, k: (c * t + k, c), t, KNOTS, reverse=True)[1],
    "fori_loop": lambda t: lax.fori_loop(0, 5, lambda k, c: c * t + vector(t)[k], t),
    "while_loop": lambda t: lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * t + 1), (0, t)
    )[1],
    "nested calls": lambda t: jax.jit(jax.checkpoint(with_own_gradient))(t),
    "derivative": jax.grad(lambda t: jnp.tanh(vector(t)).sum()),
    "masked softmax": lambda t: jax.nn.softmax(jnp.where(KNOTS > 0, vector(t), -jnp.inf)),
    "data of any kind": jax.jit(lambda t: t * special.gammaln(jnp.sort(jnp.abs(KNOTS)))),
}


@pytest.mark.parametrize("name", ARRAY_CODE)
def test_array_code_encloses_what_jax_computes(name):
    f, rng = ARRAY_CODE[name], np.random.default_rng(1)
    compiled = jax.jit(lambda t: f(t) * 1.0)
    lo, hi = random_boxes(rng, -1, 1, 24)
    assert check(f, lambda t: np.asarray(compiled(float(t))), lo, hi, rng, 1e-14) > 0.9
    narrow = enclosure_of(f, 0.31, 0.31 + 1e-9).range
    assert np.max(narrow.hi - narrow.lo) < 1e-6


UNARY = [SMOOTH[name][:2] for name in SMOOTH if name not in ("tower", "exp2", "erfc")]
UNARY += [STEPPED[name][:2] for name in ("floor", "where", "sign")]
BINARY = [(op, op) for op in (operator.add, operator.sub, operator.mul, operator.truediv)]
BINARY += [(jnp.maximum, max), (jnp.minimum, min)]
BINARY += [(lambda a, b: jnp.where(a < b, a * b, b), lambda a, b: a * b if a < b else b)]


def random_function(rng, depth):
    if depth == 0:
        scale, shift = rng.normal(size=2).tolist()
        return (lambda t: scale * t + shift,) * 2
    f, exact_f = random_function(rng, depth - 1)
    if rng.random() < 0.5:
        outer, exact_outer = UNARY[rng.integers(len(UNARY))]
        return lambda t: outer(f(t)), lambda t: mp.mpf(exact_outer(exact_f(t)))
    g, exact_g = random_function(rng, rng.integers(depth))
    outer, exact_outer = BINARY[rng.integers(len(BINARY))]
    return lambda t: outer(f(t), g(t)), lambda t: exact_outer(exact_f(t), exact_g(t))


def test_random_compositions_enclose_their_true_values():
    rng, shares = np.random.default_rng(2), []
    for _ in range(100):
        f, exact = random_function(rng, 4)
        lo, hi = random_boxes(rng, -2, 2, 12)
        shares.append(check(f, exact, lo, hi, rng))
        check_slopes(f, exact, lo, hi)
    assert np.mean(shares) > 0.6


@pytest.mark.parametrize(
    "index_set",
    [sip.Box([-1, 0], [1, 2]), sip.Box(np.zeros(3), 1), sip.Ball(np.ones(4), 1), sip.Simplex(3)],
    ids=["square", "cube", "ball", "simplex"],
)
def test_bounds_over_boxes_of_several_dimensions_hold_on_the_set(index_set):
    rng, domain, finite = np.random.default_rng(4), domain_of(index_set), []
    dimension = len(domain.lo)
    for _ in range(15):
        (f, exact_f), (g, exact_g) = random_function(rng, 2), random_function(rng, 2)
        a, b = rng.normal(size=(2, dimension))
        constraint = sip.ForAll(index_set, lambda x, t, a=a, b=b, f=f, g=g: f(a @ t) * g(b @ t) - x)
        flat, x = flatten(sip.Problem(lambda x: x, [constraint]), 0.5, ())
        t = domain.move_inside(
            rng.uniform(domain.lo - 0.3, domain.hi, (dimension, 40)).clip(domain.lo)
        )
        # Points at or near a corner of their box, where a bound that is too low shows first.
        below, above = rng.choice([0, 1], (2, *t.shape)) * 10.0 ** rng.uniform(-9, -0.5, 40)
        evaluator = Evaluator(flat.families[0].member(0)[0].body(), constant(x))
        upper = survey(evaluator, domain, t - below, t + above).upper
        finite.extend(np.isfinite(upper))
        for point, bound in zip(t.T[upper < np.inf], upper[upper < np.inf], strict=True):
            assert exact_f(mp.fdot(a, point)) * exact_g(mp.fdot(b, point)) - 0.5 <= bound
    assert np.mean(finite) > 0.6


@pytest.mark.parametrize("size", [500, 3000], ids=["exact errors", "quick rounding"])
@pytest.mark.parametrize("spread", [3, 308])
def test_arithmetic_rounds_outward_from_underflow_to_overflow(size, spread):
    rng = np.random.default_rng(3)
    a, b = rng.normal(size=(2, size)) * 10.0 ** rng.uniform(-spread - 15, spread - 1, (2, size))
    a[::50] = 0
    b[b == 0] = 5e-324
    pairs = [
        (ranges.add, lambda p, q: mp.fadd(p, q, exact=True)),
        (ranges.multiply, operator.mul),
        (ranges.rough_multiply, operator.mul),
        (ranges.divide, operator.truediv),
        (lambda p, q: ranges.sqrt(ranges.absolute(p)), lambda p, q: mp.sqrt(abs(p))),
    ]
    for rounded, exact in pairs:
        for p, q, lo, hi in zip(a, b, *rounded(ranges.point(a), ranges.point(b)), strict=True):
            assert mp.mpf(lo) <= exact(mp.mpf(p), mp.mpf(q)) <= mp.mpf(hi), (p, q)


@pytest.mark.parametrize(
    "f",
    [
        lambda t: jnp.sqrt(1 - t**2),
        lambda t: jnp.sqrt(t * (1 - t)),
        lambda t: jnp.arccos(2 * t - 1),
        lambda t: jnp.arcsin(3 * t / 3),
        lambda t: jnp.sqrt(jnp.sin(t)) + jnp.sqrt(jnp.exp(t) - 1) + jnp.sqrt(jnp.log(1 + t)),
        lambda t: jnp.where(t > 2, jnp.log(t - 2), t),
        lambda t: 1 / (1 + jnp.exp(2000 * t)),
    ],
)
def test_the_edge_of_a_domain_is_not_taken_for_its_outside(f):
    assert not enclosure_of(f, [0, 0.9], [0.1, 1]).has(UNDEFINED).any()


@pytest.mark.parametrize(
    "f",
    [
        lambda t: jnp.sqrt(t - 1e-300),
        lambda t: jnp.minimum(jnp.log(t - 0.5), -1.0),
        lambda t: 0 * jnp.arccos(t + 1e-15),
        lambda t: jnp.tanh(jnp.exp(800 * t) - jnp.exp(800 * t)),
        lambda t: jnp.tanh(0 * jnp.exp(800 * t)),
        lambda t: jnp.sin(jnp.exp(800 * t)),
        lambda t: jnp.floor(t / t),
        lambda t: (t - 0.5) ** 0.5,
        lambda t: jnp.take(HEIGHTS, cell(2 * t) + jnp.arange(2)).sum(),
        lambda t: jnp.where(t < 0.5, jnp.nan, t),
    ],
)
def test_a_possible_nan_is_never_lost(f):
    assert np.isnan(jax.vmap(f)(jnp.linspace(0, 1, 5))).any()
    assert enclosure_of(f, 0, 1).has(UNDEFINED).all()


def test_a_comparison_with_a_possible_nan_goes_both_ways():
    value = enclosure_of(lambda t: jnp.where(jnp.sqrt(t) >= 0, -1.0, 1.0), -1, 1)
    assert value.range.hi >= 1


def test_a_function_that_borrows_a_library_name_is_read_as_written():
    def sinc(t):
        return t + 5

    assert enclosure_of(jax.jit(sinc), 0, 1).range.lo >= 5
