"""A function's answer follows whatever it reads, and nothing that it held is kept."""

import gc
import importlib
import os
import sys
import tracemalloc
import types
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

import sipjax as sip
from sipjax._model import tracing
from sipjax._model.flat import flatten

UNIT = sip.Interval(0, 1)
LEVELS = np.ones(2)
settings = types.ModuleType("settings_of_a_user")
sys.modules[settings.__name__] = settings


class Tuple(NamedTuple):
    one: float

    def level(self):
        return self.one * settings.level


class Module(eqx.Module):
    one: float

    def level(self):
        return self.one * settings.level


def level_of(module):
    return module.level


def imported():
    import settings_of_a_user

    return settings_of_a_user.level


def level_times(u):
    return settings.level * u


jitted = jax.jit(level_times)


def through_base(view=LEVELS[:1]):
    return view.base[1]


READERS = {
    "global of a module": (lambda: settings.level, ()),
    "array changed in place": (lambda: LEVELS[1], ()),
    "base of a view": (through_base, ()),
    "module chosen by a test": (lambda: (settings if len(LEVELS) else np).level, ()),
    "module in a list": (lambda modules=(settings,): modules[0].level, ()),
    "inner function": (lambda: sum(settings.level for _ in range(1)), ()),
    "jitted helper": (lambda: jitted(1.0), ()),
    "branch": (lambda: jax.lax.cond(True, level_times, level_times, 1.0), ()),
    "piecewise": (lambda: jnp.piecewise(jnp.ones(()), [True], [level_times]), ()),
    "checkpoint": (lambda: jax.checkpoint(level_times)(1.0), ()),
    "method of a NamedTuple": (lambda p: p.level(), (Tuple(1.0),)),
    "method of a module": (lambda p: p.level(), (Module(1.0),)),
    "Partial": (lambda p: p(), (jax.tree_util.Partial(lambda one: one * settings.level, 1.0),)),
    "module passed on": (lambda: level_of(settings), ()),
    "getattr": (lambda: getattr(settings, "lev" + "el"), ()),
    "import": (imported, ()),
    "function attribute": (lambda: level_of.level, ()),
    "np.load": (lambda: np.load("level.npy"), ()),
    "os.environ": (lambda: float(os.environ["LEVEL_OF_A_USER"]), ()),
}


@pytest.mark.parametrize("name", READERS)
def test_a_change_is_seen_however_it_is_read(name, tmp_path, monkeypatch):
    read, args = READERS[name]
    problem = sip.Problem(lambda x, *_: x, [sip.ForAll(UNIT, lambda x, t, *p: read(*p) * t - x)])
    monkeypatch.chdir(tmp_path)
    for level in (1.0, 2.0):
        settings.level = level_of.level = LEVELS[1] = level
        np.save("level.npy", level)
        monkeypatch.setenv("LEVEL_OF_A_USER", str(level))
        result = sip.solve(problem, 0.0, args=args, compile=False)
        assert float(result.fun) == pytest.approx(level, rel=1e-8)
        assert sip.certify(problem, 1.5, args=args).proved == (level == 1)


def test_compiled_code_sees_new_values_and_compiles_nothing(compilations):
    def solve(level, height, hi, shift, tol):
        def g(x, t, shift):
            return getattr(settings, "lev" + "el") * height * t + shift - x

        settings.level = level
        problem = sip.Problem(lambda x, shift: x.sum(), [sip.ForAll(sip.Interval(0, hi), g)])
        return sip.solve(problem, np.full(2, hi), args=(shift,), tol=tol, compile=True)

    assert solve(1.0, 1.0, 1.0, 1.0, None).fun == pytest.approx(4, rel=1e-8)
    compilations.clear()
    result = solve(2.0, 3.0, 2.0, 5.0, 1e-6)
    assert not compilations
    assert result.fun == pytest.approx(34, rel=1e-6)


def test_a_function_that_reads_only_safe_things_is_traced_once_but_for_proofs(monkeypatch):
    traced, trace = [], tracing._trace
    monkeypatch.setattr(tracing, "_trace", lambda *given: traced.append(1) or trace(*given))
    weights = np.random.default_rng().uniform(size=3)

    def g(x, t, height):
        return height * jnp.linalg.norm(weights * jnp.cos(np.pi * t)) - abs(x).sum()

    problem = sip.Problem(lambda x, _: x[0], [sip.ForAll(UNIT, g)])
    for height in (1.0, 2.0):
        flatten(problem, np.ones(1), (height,))
    assert len(traced) == 2
    assert sip.certify(problem, np.full(1, 9.0), args=(1.0,)).proved
    assert len(traced) == 4


def with_jvp(a):
    distance = jax.custom_jvp(lambda x: jnp.sum((x - a) ** 2))
    distance.defjvp(lambda x, dx: (distance(x[0]), 2 * (x[0] - a) @ dx[0]))
    return distance


def with_vjp(a):
    distance = jax.custom_vjp(lambda x: jnp.sum((x - a) ** 2))
    distance.defvjp(lambda x: (jnp.sum((x - a) ** 2), x), lambda x, w: (2 * w * (x - a),))
    return distance


@pytest.mark.parametrize("factory", [with_jvp, with_vjp])
def test_a_derivative_rule_is_part_of_the_program(factory):
    def solve(a):
        result = sip.solve(sip.Problem(factory(a), []), np.zeros(2))
        assert result.success
        np.testing.assert_allclose(result.x, a, atol=1e-4)

    first = np.array([1.0, 2])
    solve(first)
    solve(np.array([1.1, 2]))
    first[0] = 3
    solve(first)
    solve(np.array([1.0, 2]))


def program_of(g):
    return flatten(sip.Problem(jnp.sum, [sip.ForAll(UNIT, g)]), 0.0, ())[0].families[0].program


def test_rules_that_differ_in_a_second_derivative_alone_make_different_programs():
    def with_curvature(c):
        slope = jax.custom_jvp(lambda x: 2 * x)
        slope.defjvp(lambda x, dx: (slope(x[0]), c * dx[0]))
        square = jax.custom_jvp(lambda x: x * x)
        square.defjvp(lambda x, dx: (square(x[0]), slope(x[0]) * dx[0]))
        return program_of(lambda x, t: square(x) - t)

    assert with_curvature(2.0) is with_curvature(2.0)
    assert with_curvature(2.0) is not with_curvature(3.0)


NEW_NUMBERS = {
    "exponent": lambda p, t: p * t**p,
    "piecewise": lambda p, t: jnp.piecewise(t, [t < 0.5], [0.0, lambda u: p * u]),
    "loop": lambda p, t: jax.lax.fori_loop(0, 2, lambda _, u: u + p / 2 * t, 0.0),
    "jit": lambda p, t: jax.jit(lambda u: p * jax.nn.relu(u))(t),
}


@pytest.mark.parametrize("name", NEW_NUMBERS)
def test_a_new_number_makes_no_new_program(name):
    gs = {p: lambda x, t, p=p: NEW_NUMBERS[name](p, t) - x for p in (1.0, 1.3, 2.0)}
    assert len(set(map(program_of, gs.values()))) == 1
    for p, g in gs.items():
        problem = sip.Problem(lambda x: x, [sip.ForAll(UNIT, g)])
        assert float(sip.solve(problem, 0.0).fun) == pytest.approx(p, rel=1e-8)
        assert sip.certify(problem, 1.5).proved == (p < 1.5)


def test_arrays_that_a_function_closes_over_are_let_go():
    def prove(table):
        above = sip.ForAll(UNIT, lambda x, t: jnp.asarray(table)[:3].sum() * t - x)
        return sip.certify(sip.Problem(lambda x: x, [above]), 100.0).proved

    prove(np.zeros(10**6))
    tracemalloc.start()
    assert all(prove(np.full(10**6, level)) for level in np.arange(1.0, 21))
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 16e6


SWEEP_IN_A_CONTEXT = """
import jax, numpy as np, sipjax as sip
make = lambda p: sip.Problem(lambda x: x, [sip.ForAll(sip.Interval(0, 1), lambda x, t: p * t - x)])
barrier = sip.Barrier(qp="interior")
with jax.enable_x64(True):
    for flag in (False, True):
        results = sip.sweep(make, np.arange(1.0, 9), 0.0, method=barrier, compile=flag)
        print(results.fun.dtype, np.allclose(results.fun, np.arange(1, 9), 1e-4), end=" ")
"""


def test_a_sweep_keeps_the_callers_64_bit_mode(python):
    done = python("-c", SWEEP_IN_A_CONTEXT, JAX_ENABLE_X64="0", JAX_DISABLE_MOST_OPTIMIZATIONS="1")
    assert done.stdout == "float64 True float64 True ", done.stderr


USER_MODULE = """
import sipjax as sip
LEVEL, POWER = 1.0, 1
def make(p):
    floor = sip.ForAll(sip.Interval(0, 2), lambda x, t: LEVEL * p * t**POWER - x)
    return sip.Problem(lambda x: x, [floor])
"""


def test_workers_solve_the_callers_problem_or_say_that_they_cannot(tmp_path, monkeypatch):
    (tmp_path / "model_of_a_user.py").write_text(USER_MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("model_of_a_user")
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        model.LEVEL = 2.0
        results = sip.sweep(model.make, [1.0, 2.0], 0.0, client=client, compile=False)
        np.testing.assert_allclose(results.fun, [4, 8], rtol=1e-8)
        model.POWER = 2
        with pytest.raises(RuntimeError, match="another problem"):
            sip.sweep(model.make, [1.0, 2.0], 0.0, client=client, compile=False)
