"""A solve starts at once, is compiled when that pays, and gives the same answer either way."""

import _thread
import gc
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from traced import traced

import sipjax as sip
from sipjax import _progress, apps, problems
from sipjax._run import on_jax, on_numpy, pieces, portable, running, staged, xp
from sipjax._run.cache import CACHE, Cache

ODD = np.arange(1, 8, 2)


@pytest.fixture(autouse=True)
def nothing_compiled_yet():
    CACHE.clear()


def bank(rho):
    power = sip.ForAll(sip.Interval(0, 0.5), lambda a, w: -1 - 2 * a @ jnp.cos(2 * np.pi * ODD * w))
    return sip.Problem(lambda a: -1 - 2 * a @ rho**ODD, [power])


def solve_example(name, **options):
    example = problems.get(name)
    return sip.solve(example.problem, example.x0, **options)


FIRST_CALLS = {
    "linear": lambda: solve_example("exp"),
    "curved": lambda: solve_example("tfi3"),
    "box": lambda: solve_example("surface"),
    "barrier": lambda: solve_example("tfi2", method=sip.Barrier(qp="interior")),
    "proximal": lambda: solve_example("7.3", method=sip.Proximal(qp="interior")),
    "barrier on jaxopt": lambda: solve_example("tfi2", method="barrier"),
    "proximal on jaxopt": lambda: solve_example("7.3", method="proximal"),
    "certified": lambda: solve_example("7.1-3", certify=True),
    "sweep": lambda: sip.sweep(bank, np.linspace(0.5, 0.9, 5), np.zeros(4)),
    "fir": lambda: apps.fir(45, [0, 0.2, 0.25, 0.5], [1, 0]).result,
    "minimax": lambda: apps.minimax(jnp.exp, (0, 1), 4).result,
    "fit_shape": lambda: apps.fit_shape([0, 1, 2, 3], [0, 2, 1, 3], 2, shape="increasing").result,
    "filter_bank": lambda: apps.filter_bank(apps.ar1_autocorrelation(8), 4).result,
    "vasicek": lambda: apps.vasicek(**problems.dax_data(1)).result,
}


@pytest.mark.parametrize("name", FIRST_CALLS)
def test_a_first_small_call_compiles_nothing(name, compilations):
    result = FIRST_CALLS[name]()
    assert np.all(np.asarray(result.success))
    assert str(result)
    assert compilations == []


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.hessian])
def test_eager_derivatives_compile_no_solver(transform, compilations):
    def optimum(rho):
        return sip.solve(bank(rho), np.zeros(4)).fun

    eager = transform(optimum)(0.9)
    # What is left is JAX's own seed of ones or unit vectors, one operation at a time.
    assert not [name for name in compilations if "(_" in name and "(_where" not in name]
    if transform is jax.hessian:  # It takes both modes, so one trace checks them.
        expected = traced(transform(optimum))(0.9)
    else:
        expected = -2 * sip.solve(bank(0.9), np.zeros(4)).x @ (ODD * 0.9 ** (ODD - 1))
    assert eager == pytest.approx(float(expected), rel=1e-6)


def test_a_loop_compiles_once_and_at_the_same_call_in_every_run(compilations, monkeypatch):
    monkeypatch.setattr(pieces, "_PRICE_PER_OPERATION", 30)
    runs = []
    for _ in range(2):
        CACHE.clear()
        compilations.clear()
        runs.append([])
        for rho in np.linspace(0.5, 0.9, 40):
            x = sip.solve(bank(rho), np.zeros(4)).x
            runs[-1].append((len(compilations), np.asarray(x).tobytes()))
    assert runs[0] == runs[1]
    assert (runs[0][0][0], runs[0][-1][0]) == (0, 1)


def test_compile_false_never_compiles(compilations, monkeypatch):
    monkeypatch.setattr(pieces, "_PRICE_PER_OPERATION", 0)
    monkeypatch.setattr(pieces, "_PRICE_PER_STAGED_OPERATION", 0)
    for _ in range(10):
        assert solve_example("tfi2", compile=False).success
    assert sip.sweep(bank, np.full(20, 0.9), np.zeros(4), compile=False).success.all()
    assert not [name for name in compilations if "(_" in name and "reduce" not in name]


def test_a_costly_function_is_compiled_within_one_solve(compilations):
    def slow_sine(t):
        def turn(_, pair):
            return pair[0] + t / 20_000 * pair[1], pair[1] - t / 20_000 * pair[0]

        return jax.lax.fori_loop(0, 20_000, turn, (0.0, 1.0))[0]

    above = sip.ForAll(sip.Interval(0, 3), lambda x, t: slow_sine(t) - x)
    assert float(sip.solve(sip.Problem(lambda x: x, [above]), 0.0).fun) == pytest.approx(1, 1e-3)
    assert compilations


def test_a_long_solve_compiles_its_evaluations_and_not_its_steps(compilations):
    def error(x, t):
        return jnp.abs(t * (x[:-1] @ jnp.sinc(np.arange(1, 301) * t)) - t * jnp.sqrt(t)) - x[-1]

    problem = sip.Problem(lambda x: x[-1], [sip.ForAll(sip.Interval(0, 0.998), error)])
    assert sip.solve(problem, np.zeros(301)).success
    assert any("values_of_members" in name for name in compilations)
    assert not any("_step" in name for name in compilations)


def test_one_huge_evaluation_pays_for_its_own_compiling_alone(compilations):
    waves = staged(lambda t: jnp.sin(t[:, None] * t).sum(axis=1))

    @portable
    def step(t):
        return sum(xp.abs(t) for _ in range(50)) + waves(waves(t))

    with running(None):
        for _ in range(3):
            step(np.geomspace(0.1, 1, 2_500))
    assert len(compilations) == 1


@pytest.mark.parametrize("size", [1, 32, 33, 100_000])
@pytest.mark.parametrize("share", [0.0, 0.03, 1.0])
def test_both_ways_find_the_same_marks(size, share):
    marks, wanted = np.random.default_rng(0).random(size) < share, np.arange(50, dtype=np.int32)
    expected = np.flatnonzero(marks)

    def find(module, marks):
        count, nth = module.find(marks)
        return count, nth(wanted)

    for count, places in (find(on_numpy, marks), jax.jit(lambda m: find(on_jax, m))(marks)):
        assert count == len(expected)
        np.testing.assert_array_equal(places[:count], expected[:50])


@pytest.mark.parametrize("shape", [(5, 1), (7, 8), (300, 40)])
def test_compiled_row_operations_agree_with_numpy(shape):
    rng = np.random.default_rng(0)
    matrix = rng.choice([0.0, 1e-300, 0.3, 0.7, 1e300, np.inf], shape)
    matrix[0] = np.inf
    where, least = jax.jit(on_jax.least_in_rows)(matrix)
    np.testing.assert_array_equal(where, matrix.argmin(axis=1))
    np.testing.assert_allclose(least, matrix.min(axis=1), rtol=1e-13)
    left, right = rng.normal(size=(2, *shape))
    np.testing.assert_allclose(jax.jit(on_jax.vecdot)(left, right), (left * right).sum(axis=1))
    sums = jax.jit(on_jax.scatter, static_argnums=0)(shape[1], where, left[:, 0])
    np.testing.assert_allclose(sums, np.bincount(where, left[:, 0], shape[1]))


@pytest.mark.parametrize("length", [1, 5, 64, 1000, 2**16 + 1])
def test_both_ways_rank_alike(length):
    odd = [0.0, 1e-300, -1e-300, 1 + 1e-10, 1.0, -1.0, 1e300, np.inf, -np.inf, np.nan]
    vector, count = np.random.default_rng(length).choice(odd, length), -(-4 * length // 5)
    expected = sorted(
        range(length), key=lambda i: (vector[i] == vector[i], -np.fmin(vector[i], np.inf))
    )
    for top_k in (on_numpy.top_k, jax.jit(on_jax.top_k, static_argnums=1)):
        values, places = top_k(vector, count)
        np.testing.assert_array_equal(places, expected[:count])
        np.testing.assert_array_equal(values, vector[expected[:count]])


@pytest.mark.parametrize("used", [0, 7, 30, 31, 32, 60])
def test_both_ways_solve_a_saddle_system_with_rows_of_zeros(used):
    rng = np.random.default_rng(used)
    rows = rng.permutation(np.vstack([rng.normal(size=(used, 5)), np.zeros((60 - used, 5))]))
    corner, diagonal, right = np.eye(5) + 0.1, -rng.uniform(0.5, 1, 60), rng.normal(size=65)
    matrix = np.block([[corner, rows.T], [rows, np.diag(diagonal)]])
    for solve in (on_numpy.solve_saddle, jax.jit(on_jax.solve_saddle)):
        np.testing.assert_allclose(matrix @ solve(corner, rows, diagonal, right), right, atol=1e-12)


@pytest.mark.parametrize("size", [1, 4, 40])
def test_compiled_sums_of_stacked_matrices_match_numpy(size):
    def sums(on, stack, vectors):
        along = [on.sum(stack, axis=axis) for axis in (0, 1, -1)]
        return *along, on.matvec(stack, vectors), on.diag(stack[0])

    rng = np.random.default_rng(0)
    given = rng.normal(size=(5, size, size)), rng.normal(size=(5, size))
    found = jax.jit(lambda *arrays: sums(on_jax, *arrays))(*given)
    for ours, expected in zip(found, sums(np, *given), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-13)


@pytest.mark.parametrize("length", [1, 32, 33, 64, 65, 116, 255, 256, 257])
def test_compiled_reductions_miss_no_entry_and_count_none_twice(length):
    def reduce(module, row):
        flags, matrix = row > 4, row[:, None] * np.array([1.0, -2.0])
        whole = [getattr(module, name)(row) for name in ("sum", "max", "min", "argmax", "argmin")]
        of_flags = module.sum(flags), module.any(flags), module.all(~flags), module.argmax(flags)
        along = module.sum(matrix, axis=0), module.max(matrix.T, axis=-1, keepdims=True)
        products = module.vdot(row, row), module.vdot(matrix, matrix)
        return whole, of_flags, along, products, module.once((row, flags))

    rng, compiled = np.random.default_rng(0), jax.jit(lambda row: reduce(on_jax, row))
    for place in range(length):
        for odd in (5.0, -5.0, -0.0, 1e-300, np.inf, -np.inf, np.nan):
            row = rng.integers(-3, 1, length) / 4  # With ties, and exact sums.
            row[place] = odd
            with np.errstate(all="ignore"):
                jax.tree.map(np.testing.assert_array_equal, compiled(row), reduce(on_numpy, row))


def test_a_compiled_search_of_a_simplex_tells_vertices_apart_by_one_bit():
    slope = np.array([1.0, np.nextafter(1.0, 2.0), 0.0])
    np.testing.assert_array_equal(jax.jit(sip.Simplex(3)._support)(slope), [0, 1, 0])


@pytest.mark.parametrize("compile", [None, True])
def test_a_long_solve_stops_on_ctrl_c(compile, monkeypatch):
    steps = []

    def interrupt(step, fun, gap):
        steps.append(step)
        _thread.interrupt_main()

    monkeypatch.setattr(_progress, "show_step", interrupt)
    example = problems.bank("ar1", 250)
    with pytest.raises(KeyboardInterrupt):
        sip.solve(example.problem, example.x0, compile=compile)
    assert len(steps) == 1


def test_the_cache_drops_what_was_used_longest_ago():
    cache = Cache(100)
    for key in "abc":
        cache.put(key, key, 40)
        cache.get("a")
    assert [cache.get(key) for key in "abc"] == ["a", None, "c"]
    assert cache.bytes == 80


@pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's list of memory maps.")
def test_a_full_cache_of_solvers_leaves_half_of_the_memory_maps():
    def count_maps():
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    example = problems.get("bank-ar1-4")
    sip.solve(example.problem, example.x0, compile=True)
    with_solver, share = count_maps(), CACHE.bytes / CACHE.max_bytes
    CACHE.clear()
    assert 0 < (with_solver - count_maps()) / share < 65_530 / 2


def test_a_translation_keeps_its_own_copy_of_a_constant():
    table = np.ones(5000)
    piece = staged(lambda x: x @ table)
    with running(False):
        before = piece(np.ones(5000))
        table[:] = 2
        assert piece(np.ones(5000)) == before == 5000
