"""Non-convex problems from the literature, with published values to the digits given."""

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, log, sin, sqrt

import sipjax as sip
from sipjax import problems


def case(f, constraints, x0, value, bounds=None):
    problem = sip.Problem(f, constraints, bounds=bounds)
    return problems.Example("", problem, np.array(x0, float), value, False)


def on(lo, hi, g):
    return sip.ForAll(sip.Interval(lo, hi), g)


def cube(lo, hi, p, g):
    return sip.ForAll(sip.Box([lo] * p, [hi] * p), g)


def fit(error, lo, hi, x0, value):
    return case(lambda x: x[-1], on(lo, hi, lambda x, t: abs(error(x, t)) - x[-1]), x0, value)


def two_sided_fit(error, lo, hi, x0, value):
    sides = [on(lo, hi, lambda x, t, s=s: s * error(x, t) - x[-1]) for s in (1.0, -1.0)]
    return case(lambda x: x[-1], sides, x0, value)


def exponentials(k):
    return lambda x, t: 1 / (1 + t) - x[:k] @ exp(x[k : 2 * k] * t)


def oet5(x, t):
    return sqrt(t) - x[3] + (x[0] * t**2 + x[1] * t + x[2]) ** 2


def price_s(p, value):
    def g(x, t):
        phases = jnp.array([x[0] + x[3], x[1] + x[2], *x])[:p]
        return 2 * x @ x - 6 - 2 * p + jnp.sum(sin(np.array([1, 1, 1, 2, 1, 2])[:p] * t - phases))

    return case(lambda x: x[:-1] @ x[1:], cube(0, 2, p, g), [1] * 4, value)


def price_t(p, value):
    j = np.arange(1, p + 1)
    signs = (-1.0) ** np.array([0 * j, j, j // 2, (j + 1) // 2])

    def g(x, t):
        return jnp.sum(1 / (1 + jnp.sum((t - x[:, None] * signs) ** 2, axis=1))) - x @ x

    return case(lambda x: x @ (x - 1), cube(-3, 3, p, g), [-2.25, -2.5, -2.75, -3], value)


def price_u(x, t):
    """Its value is Price's. Local optima lie close by at -3.482347 and -3.478738."""
    wave = x[3] / 5 * sin(30 * t[0] * sin(x[0]) + 30 * t[1] * cos(x[1]))
    return wave + x[2] / 10 * sin(t[0] * t[1] / 10) + t[2:] @ x - 4


def circle(x, t):
    return x[0] * cos(t) + x[1] * sin(t) - 1


def equal(*entries):
    return sip.Equality(lambda x: jnp.array([h(*x) for h in entries]))


def below(*entries):
    return sip.Inequality(lambda x: jnp.array([g(*x) for g in entries]))


def of(f):
    return lambda x: f(*x)


def largest(*entries):
    return lambda x: jnp.max(jnp.array([f(*x) for f in entries]))


ROOT2 = np.sqrt(2)
WATSON_2 = problems.get("watson-2").problem

SEMI_INFINITE = {
    **{name: problems.get(name) for name in problems.names(convex=False)},
    "watson-2-from-1-2": case(WATSON_2.objective, WATSON_2.constraints, [1, 2], 2.6180340),
    "oet5": fit(oet5, 0.25, 1, [0] * 5, 2.6501e-3),
    "oet6": fit(exponentials(2), -0.5, 0.5, [0] * 5, 2.0698e-3),
    "oet7": fit(exponentials(3), -0.5, 0.5, [0] * 7, 4.4458e-5),
    "oet5-sides": two_sided_fit(oet5, 0.25, 1, [0] * 5, 2.6501e-3),
    "oet6-sides": two_sided_fit(exponentials(2), -0.5, 0.5, [0] * 5, 2.0698e-3),
    "oet7-sides": two_sided_fit(exponentials(3), -0.5, 0.5, [0] * 7, 4.4458e-5),
    "exp-2-2": fit(
        lambda x, t: exp(t) - jnp.polyval(x[:3], t) / (1 + x[3] * t + x[4] * t**2),
        *(-1, 1, [0] * 6, 8.689991e-5),
    ),
    "sqrt-2-2": fit(
        lambda x, t: sqrt(t) - jnp.polyval(x[:3], t) / (1 + x[3] * t + x[4] * t**2),
        *(0, 1, [0] * 6, 8.501485e-3),
    ),
    "mitsos-h": case(
        lambda x: x[1],
        on(-1, 1, lambda x, t: -((x[0] - t) ** 2) - x[1]),
        [0.5, 1],
        0,
        ([0, -1e3], [1, 1e3]),
    ),
    "price-k": case(lambda x: x[1] ** 2 - 4 * x[1], on(0, np.pi, circle), [0.9, 0], -3),
    "price-l": case(
        of(lambda a, b: (a + b - 2) ** 2 + (a - b) ** 2 + 30 * jnp.minimum(0, a - b) ** 2),
        *(on(0, np.pi, circle), [0, -0.1], 0.3431458),
    ),
    "price-m": case(
        of(lambda a, b: (a - 2) ** 2 + b**2), on(0, np.pi, circle), [0, 0.1], 1, (-1, 1)
    ),
    "price-n": case(
        lambda x: x[1],
        on(-1, 1, lambda x, t: 2 * x[0] ** 2 * t**2 - t**4 + x[0] ** 2 - x[1]),
        *([0.5, 0.5], 0),
    ),
    "price-s3": price_s(3, -3.674298),
    "price-s5": price_s(5, -4.698634),
    "price-s6": price_s(6, -5.135086),
    "price-t3": price_t(3, -0.898308),
    "price-t4": price_t(4, -0.898308),
    "price-t5": price_t(5, -0.925782),
    "price-t6": price_t(6, -0.944700),
    "price-u": case(
        lambda x: x @ (x / 10) - x.sum(), cube(-1, 1, 6, price_u), [3, 2, 1, 0], -3.483097
    ),
}

FINITE = {
    "hs1": case(of(lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2), [], [-2, 1], 0),
    "hs6": case(of(lambda a, b: (1 - a) ** 2), equal(lambda a, b: 10 * (b - a**2)), [-1.2, 1], 0),
    "hs7": case(
        of(lambda a, b: log(1 + a**2) - b),
        *(equal(lambda a, b: (1 + a**2) ** 2 + b**2 - 4), [2, 2], -np.sqrt(3)),
    ),
    "hs8": case(
        lambda x: -1.0, equal(lambda a, b: a**2 + b**2 - 25, lambda a, b: a * b - 9), [2, 1], -1
    ),
    "hs15": case(
        of(lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2),
        below(lambda a, b: 1 - a * b, lambda a, b: -a - b**2),
        *([-2, 1], 306.5, (None, [0.5, None])),
    ),
    "hs26": case(
        of(lambda a, b, c: (a - b) ** 2 + (b - c) ** 4),
        *(equal(lambda a, b, c: (1 + b**2) * a + c**4 - 3), [-2.6, 2, 2], 0),
    ),
    "hs27": case(
        of(lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2),
        *(equal(lambda a, b, c: a + c**2 + 1), [2, 2, 2], 0.04),
    ),
    "hs33": case(
        of(lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c),
        below(lambda a, b, c: a**2 + b**2 - c**2, lambda a, b, c: 4 - a**2 - b**2 - c**2),
        *([0, 0, 3], ROOT2 - 6, (0, [None, None, 5])),
    ),
    "hs39": case(
        lambda x: -x[0],
        equal(lambda a, b, c, d: b - a**3 - c**2, lambda a, b, c, d: a**2 - b - d**2),
        *([2] * 4, -1),
    ),
    "hs40": case(
        lambda x: -jnp.prod(x),
        equal(
            lambda a, b, c, d: a**3 + b**2 - 1,
            lambda a, b, c, d: a**2 * d - c,
            lambda a, b, c, d: d**2 - b,
        ),
        *([0.8] * 4, -0.25),
    ),
    "hs61": case(
        of(lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c),
        equal(lambda a, b, c: 3 * a - 2 * b**2 - 7, lambda a, b, c: 4 * a - c**2 - 11),
        *([0] * 3, -143.6461422),
    ),
    "hs71": case(
        of(lambda a, b, c, d: a * d * (a + b + c) + c),
        [sip.Inequality(lambda x: 25 - jnp.prod(x)), sip.Equality(lambda x: x @ x - 40)],
        *([1, 5, 5, 1], 17.0140173, (1, 5)),
    ),
    "hs77": case(
        of(
            lambda a, b, c, d, e: (
                (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
            )
        ),
        equal(
            lambda a, b, c, d, e: a**2 * d + sin(d - e) - 2 * ROOT2,
            lambda a, b, c, d, e: b + c**4 * d**2 - 8 - ROOT2,
        ),
        *([2] * 5, 0.24150513),
    ),
    "hs78": case(
        jnp.prod,
        equal(
            lambda *x: sum(u**2 for u in x) - 10,
            lambda a, b, c, d, e: b * c - 5 * d * e,
            lambda a, b, c, d, e: a**3 + b**3 + 1,
        ),
        *([-2, 1.5, 2, -1, -1], -2.91970041),
    ),
    "hs106": case(
        lambda x: x[:3].sum(),
        below(
            lambda *x: 0.0025 * (x[3] + x[5]) - 1,
            lambda *x: 0.0025 * (x[4] + x[6] - x[3]) - 1,
            lambda *x: 0.01 * (x[7] - x[4]) - 1,
            lambda *x: 833.33252 * x[3] + 100 * x[0] - x[0] * x[5] - 83333.333,
            lambda *x: 1250 * x[4] + x[1] * x[3] - x[1] * x[6] - 1250 * x[3],
            lambda *x: 1250000 + x[2] * x[4] - x[2] * x[7] - 2500 * x[4],
        ),
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        7049.24802,
        ([100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5),
    ),
    "cb2": case(
        largest(
            lambda a, b: a**2 + b**4,
            lambda a, b: (2 - a) ** 2 + (2 - b) ** 2,
            lambda a, b: 2 * exp(b - a),
        ),
        *([], [1, -0.1], 1.9522245),
    ),
    "crescent": case(
        largest(lambda a, b: a**2 + (b - 1) ** 2 + b - 1, lambda a, b: b + 1 - a**2 - (b - 1) ** 2),
        *([], [-1.5, 2], 0),
    ),
    "mifflin-2": case(lambda x: -x[0] + 2 * (x @ x - 1) + 1.75 * abs(x @ x - 1), [], [-1, -1], -1),
    "kinked-rosenbrock": case(of(lambda a, b: 8 * abs(a**2 - b) + abs(1 - a)), [], [-1.2, 1], 0),
}
