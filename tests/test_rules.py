"""Each NumPy rule agrees with JAX, on random shapes and on edge values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sipjax._run import jaxprs, running, staged, translate
from sipjax._run.rules import RULES

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.5, 1e-300, 1e300, -1e19, np.inf, -np.inf, np.nan]


def draw(rng, kind, shape):
    """f: floats with edge values. o: ordinary floats. Then integers, booleans and complex."""
    if kind == "c":
        return draw(rng, "o", shape) + 1j * draw(rng, "o", shape)
    if kind in "ib":
        return (
            rng.integers(-7, 8, shape).astype(np.int32) if kind == "i" else rng.random(shape) < 0.5
        )
    values = rng.normal(size=shape)
    return (
        values
        if kind == "o"
        else np.where(rng.random(shape) < 0.5, values, rng.choice(EDGES, shape))
    )


def each(names, *signatures):
    """One function of `lax` for each name, applied to operands of each signature."""
    found = {name: getattr(lax, name) for name in names.split() if hasattr(lax, name)}
    return {f"{n} {kinds}": (f, kinds) for n, f in found.items() for kinds in signatures}


def symmetric(a):
    square = a[..., : min(a.shape[-2:]), : min(a.shape[-2:])]
    return square @ square.mT + np.eye(square.shape[-1])


def rebuilt_from_eigh(a):
    values, vectors = jnp.linalg.eigh(symmetric(a), UPLO="U", symmetrize_input=False)
    return values, (vectors * values[..., None, :]) @ vectors.mT


def rebuilt_from_svd(a):
    left, singular, right = jnp.linalg.svd(a, full_matrices=False)
    return jnp.linalg.svd(a, compute_uv=False), (left * singular[..., None, :]) @ right


def triangular_solves(a):
    square, flags = symmetric(a[0]), np.indices((2, 2, 2)).reshape(3, -1).T.astype(bool).tolist()
    square += jnp.triu(square)
    return [
        lax.linalg.triangular_solve(square, square**2, left_side=x, lower=y, transpose_a=z)
        for x, y, z in flags
    ] + [
        lax.linalg.triangular_solve(square, square, lower=y, unit_diagonal=True)
        for y in (False, True)
    ]


def updates(a, b, at):
    distinct = at[0, 0, 0] + 3 * np.arange(len(b))
    results = [a.at[distinct % 29].set(b, mode="drop"), a.at[:, at[0, 0, 0]].set(b[:, 0])]
    for mode in ("clip", "drop"):
        place = a.at[at[:, 0, 0]]
        results += [f(b, mode=mode) for f in (place.add, place.multiply, place.max, place.min)]
    return [*results, jax.vmap(lambda row, i, v: row.at[i].add(v))(a, at[:, 0], b[:, :1])]


def lookups(a, at):
    fetch = [functools.partial(jnp.take, mode=mode) for mode in ("clip", "fill")]
    results = [f(a, at[0], axis) for f in fetch for axis in range(3)]
    windows = jax.vmap(lambda row, i: lax.dynamic_slice_in_dim(row, i, 2, 1))(a, at[:, 0, 0])
    return [*results, windows, a[at[0], :, at[1]], jnp.take_along_axis(a, at, 1)]


def slope_of_parts(a, end, start):
    return jax.grad(lambda a: jnp.sum(a[:, :end] ** 2) + jnp.sum(a[:, start:] ** 3))(a)


CASES = {
    **each("add sub mul div rem max min eq ne lt le gt ge", "ff", "ii"),
    **each("add sub mul div eq ne", "cc"),
    **each("bitwise_and bitwise_or bitwise_xor", "bb", "ii"),
    **each("max min lt eq", "bb"),
    **each("bitwise_not", "b", "i"),
    **each("neg abs square", "f", "i", "c"),
    **each("sign", "f", "i"),
    **each("exp real imag conj", "c"),
    **each("exp exp2 expm1 log log1p log2 sqrt rsqrt cbrt floor ceil is_finite logistic", "f"),
    **each("sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh", "f"),
    **each("one_minus_square stop_gradient optimization_barrier", "f"),
    **each("pow atan2 complex", "ff"),
    **each("pow", "fi"),
    **each("clamp", "fff", "iii"),
    **each("select", "bff"),
    "integer_pow": (lambda a: [lax.integer_pow(a, k) for k in (-3, 0, 1, 2, 7)], "f"),
    "round": (lambda a: [lax.round(a, method) for method in lax.RoundingMethod], "f"),
    "polyval": (lambda a, b: [jnp.polyval(a[0, 0], b), jnp.polyval(a[0, 0, :1], b)], "oo"),
    "casts": (lambda a, b: [v.astype(t) for v in (a, b) for t in "?ilfdD"], "fi"),
    "select_n": (lambda i, a, b: lax.select_n(jnp.abs(i) % 3, a, b, -a), "iff"),
    "add_any": (jax.grad(lambda a: jnp.sum(a * jnp.sin(a))), "o"),
    "total order": (
        lambda a, b: [
            jnp.searchsorted(jnp.sort(a.ravel()), b, side, method="compare_all")
            for side in ("left", "right")
        ],
        "ff",
    ),
    "copies": (lambda a: [jnp.copy(a), jax.device_put(a)], "f"),
    "broadcasts": (lambda a: [a[:, None] + jnp.zeros((k, 1, 1)) for k in (1, 3, 999)], "f"),
    "reshapes": (lambda a: [a.ravel(), a.ravel("F"), a[0], a.transpose(2, 0, 1)], "f"),
    "slices": (lambda a: [a[1:, ::-1], lax.slice(a, (0, 1, 0), a.shape, (2, 1, 3))], "f"),
    "splits": (lambda a: [jnp.split(a, [0, 1], 2), jnp.unstack(a, axis=1)], "f"),
    "joins": (
        lambda a, b: [jnp.stack([a, b], 1), jnp.hstack([a, b]), jnp.tile(a, (2, 1, 3))],
        "ff",
    ),
    "pad": (lambda a: lax.pad(a, a[0, 0, 0], [(0, 2, 0), (1, 0, 2), (3, 1, 1)]), "f"),
    "crop": (lambda a: lax.pad(a, a[0, 0, 0], [(-1, 2, 0), (1, -2, 2), (-1, -1, 1)]), "f"),
    "tiling pads": (lambda a: [slope_of_parts(a, *ends) for ends in [(1, 1), (2, 1), (1, 2)]], "o"),
    "iota": (lambda a: [lax.broadcasted_iota(float, a.shape, axis) + a for axis in range(3)], "o"),
    "sums": (lambda a: [a.sum(), a.sum((0, 2)), a[:0].sum(0), a.prod(1)], "o"),
    "extremes": (lambda a: [a.max(), a.min(1), a.argmax(0), a.argmin(2), a.sum(1)], "f"),
    "truths": (lambda a: [a.all(0), a.any((1, 2)), a.max(0), a.argmax(1)], "b"),
    "cumulations": (
        lambda a, b: [lax.cumsum(a, 1), lax.cumprod(a, 0, True), lax.cummax(b, 2), lax.cummin(b)],
        "of",
    ),
    "sorts": (lambda a, b: [jnp.argsort(a, 1), lax.sort((b, a), 0, True, 2)], "fi"),
    "top_k": (lambda a, b: [lax.top_k(jnp.abs(a), 2), lax.top_k(b, 2)], "fi"),
    "platform": (lambda a: lax.platform_dependent(a, tpu=jnp.sin, default=jnp.cos), "o"),
    "windows": (
        lambda a, i: [
            lax.dynamic_slice(a, list(i[:, 0, 0][np.array([0, 1, 0])]), (1, 2, 2)),
            lax.dynamic_update_slice(a, -a[:2, :1], list(i[0, 0][np.array([0, 1, 1])])),
        ],
        "fi",
    ),
    "lookups": (lookups, "fi"),
    "updates": (updates, "ooi"),
    "products": (
        lambda a, b: [
            jnp.einsum(formula, a, b)
            for formula in ("ijk,ijk->", "ijk,ilk->ilj", "ijk,lmn->ijklmn", "ijk,ljk->il")
        ],
        "oo",
    ),
    "complex products": (lambda a, b: a @ b.mT, "cc"),
    "cholesky": (lambda a: [jnp.linalg.cholesky(sign * symmetric(a)) for sign in (1, -1)], "o"),
    "eigh": (rebuilt_from_eigh, "o"),
    "lu": (lambda a: [lax.linalg.lu(a[0]), lax.linalg.lu(a[1].T)], "o"),
    "pivots": (
        lambda a: lax.linalg.lu_pivots_to_permutation(lax.linalg.lu(a[0])[1], len(a[0])),
        "o",
    ),
    "svd": (rebuilt_from_svd, "o"),
    "triangular_solve": (triangular_solves, "o"),
}
CONTROL = {
    "cond": lambda a: lax.switch(jnp.argmax(a[0, 0]), [jnp.sin, jnp.cos], a),
    "scan": lambda a: lax.scan(lambda c, row: (c * a[0] + row, c), a[1], a, reverse=True),
    "while under vmap": jax.vmap(
        lambda a: lax.while_loop(
            lambda s: s[1] < a[0, 0], lambda s: (2 * s[0], s[1] + 1), (a, -3.0)
        )
    ),
    "linear solve": lambda a: jax.grad(lambda b: jnp.linalg.solve(symmetric(a[0]), b)[0])(
        symmetric(a[1])[0]
    ),
    "no rule": lambda a: [jnp.fft.rfft(a), jax.scipy.special.gammaln(a * a)],
    "half precision": lambda a: a.astype(jnp.bfloat16).astype(float),
    "random keys": lambda a: lax.scan(
        lambda key, row: (jax.random.split(key)[0], row + jax.random.normal(key)),
        jax.random.key(0),
        a,
    )[1],
    "callback": lambda a: jax.pure_callback(np.cos, jax.ShapeDtypeStruct(a.shape, a.dtype), a),
    "mutable array": lambda a: (lambda ref: (ref.__setitem__(0, a[1]), ref[...])[1])(
        jax.new_ref(a)
    ),
}


def operands_of(kinds, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 7, 3))
    return [draw(rng, kind, shape) for kind in kinds]


def assert_agrees(function, operands):
    with running(False):
        found = staged(function)(*operands)
    for ours, theirs in zip(
        *map(jax.tree.leaves, (found, jax.jit(function)(*operands))), strict=True
    ):
        assert isinstance(ours, np.ndarray | np.generic)
        theirs = np.asarray(theirs)
        # XLA flushes subnormal numbers to zero.
        tolerance = 1e-12 * np.nanmax(np.abs(theirs[np.abs(theirs) < 1e3] + 0.0), initial=1e-290)
        np.testing.assert_allclose(np.asarray(ours), theirs, 1e-12, tolerance, strict=True)


def equations(body):
    for eqn in body.equations:
        yield eqn
        for inner in jaxprs.bodies(eqn):
            yield from equations(inner)


@pytest.mark.parametrize("name", CASES)
def test_a_rule_agrees_with_jax(name):
    function, kinds = CASES[name]
    for seed in range(2):
        assert_agrees(function, operands_of(kinds, seed))


@pytest.mark.parametrize("name", [name for name in CASES if name.endswith((" f", " ff"))])
def test_on_every_pair_of_edge_values_and_on_scalars(name):
    function, kinds = CASES[name]
    assert_agrees(function, np.meshgrid(*[EDGES] * len(kinds)))
    assert_agrees(function, [np.float64(0.3)] * len(kinds))


@pytest.mark.parametrize("name", CONTROL)
def test_control_flow_and_what_is_left_to_jax(name):
    assert_agrees(CONTROL[name], operands_of("o", 0))


def test_the_cases_use_every_rule():
    used = set()
    for function, kinds in CASES.values():
        body = jaxprs.Body.of(jax.make_jaxpr(function)(*operands_of(kinds, 0)))
        used |= {eqn.primitive.name for eqn in equations(body) if translate._rule(eqn)}
    in_some_releases = {"log2", "one_minus_square", "polynomial", "lt_to", "le_to"}
    assert set(RULES) - used <= in_some_releases
