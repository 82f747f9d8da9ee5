"""Sweeps give each member the answer of a single solve, in order, whatever goes wrong."""

import _thread
import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from traced import traced

import sipjax as sip
from sipjax import Status
from sipjax._run.cache import CACHE
from sipjax._settings import Settings
from sipjax._sweep import collector, job

MIXED = {"height": [1.0, 5.0, np.nan, 2.0, 1.0], "hi": [1.0, 1.0, 1.0, 0.5, -1.0]}
STATUSES = [Status.SOLVED, Status.INFEASIBLE, Status.NONFINITE, Status.SOLVED, Status.NONFINITE]


def factory():
    """A local function, so that it travels to a worker whole."""

    def make_problem(p):
        def floor(x, t):
            return p["height"] * jax.nn.relu(t) * (2 - t) - x[0]

        constraint = sip.ForAll(sip.Interval(0, p["hi"]), floor)
        return sip.Problem(lambda x: x[0], [constraint], bounds=(None, 3))

    return make_problem


def ramp(count):
    return {"height": np.linspace(1, 2, count), "hi": np.ones(count)}


def after_chunk(monkeypatch, number, action):
    """Do `action` in the middle of a sweep, once that many chunks have arrived."""
    add, arrived = collector.Collector.add, []

    def add_then_act(self, *chunk):
        arrived.append(add(self, *chunk))
        if len(arrived) == number:
            action()
        return arrived[-1]

    monkeypatch.setattr(collector.Collector, "add", add_then_act)


@pytest.mark.parametrize(
    ("method", "tol"), [("exchange", 1e-8), ("barrier", 1e-4), ("proximal", 1e-4)]
)
def test_each_member_has_its_own_status(method, tol):
    if method != "exchange":
        method = {"barrier": sip.Barrier, "proximal": sip.Proximal}[method](qp="interior")
    results = sip.sweep(factory(), MIXED, [0.0], method=method)
    np.testing.assert_array_equal(results.status, STATUSES)
    np.testing.assert_allclose(results.fun[results.success], [1, 1.5], rtol=tol)
    single = sip.solve(factory()({"height": 2.0, "hi": 0.5}), [0.0], method=method)
    member = jax.tree.map(lambda leaf: leaf[3], results)
    assert member.x == pytest.approx(np.asarray(single.x), abs=1e-12)
    assert member.history.fun == pytest.approx(single.history.fun, abs=1e-9)
    assert member.message == single.message


def test_members_in_lockstep_as_on_an_accelerator():
    params = jax.tree.map(
        lambda a: np.resize(a, job.CHUNK_CAPACITY), {k: np.array(v) for k, v in MIXED.items()}
    )
    solve = functools.partial(job._solve_padded, settings=Settings.of(), in_lockstep=True)
    results = traced(solve)(job.Job.of(factory(), params, [0.0], ()), params, 5)
    np.testing.assert_array_equal(results.status[:5], STATUSES)


def test_a_second_sweep_compiles_nothing_and_keeps_the_order(compilations, capfd):
    sip.sweep(factory(), ramp(2), [0.0], compile=True)
    compilations.clear()
    results = sip.sweep(factory(), ramp(300), [0.0], progress=True)
    assert not compilations
    np.testing.assert_allclose(results.x[:, 0], ramp(300)["height"], rtol=1e-8)
    assert "300/300" in capfd.readouterr().err


def test_certified_members():
    results = sip.sweep(factory(), MIXED, [0.0], certify=True)
    np.testing.assert_array_equal(results.status, STATUSES)
    assert results.certificate.proved[results.success].all()
    assert results.certificate.witness[1] is not None


def test_a_sweep_can_be_differentiated():
    slopes = traced(jax.grad(lambda p: sip.sweep(factory(), p, [0.0]).fun.sum()))(ramp(3))
    np.testing.assert_allclose(slopes["height"], 1, rtol=1e-6)


def test_ctrl_c_keeps_the_finished_members(monkeypatch):
    after_chunk(monkeypatch, 3, threading.Timer(0, _thread.interrupt_main).start)
    with pytest.raises(KeyboardInterrupt) as caught:
        sip.sweep(factory(), ramp(20_000), [0.0])
    results, finished = caught.value.result, caught.value.finished
    assert 3 <= finished.sum() < 20_000
    np.testing.assert_array_equal(results.success, finished)
    np.testing.assert_allclose(results.fun[finished], ramp(20_000)["height"][finished], rtol=1e-8)
    assert np.isnan(results.fun[~finished]).all()
    assert "interrupted" in results.message[-1]


SEVERAL_DEVICES = """
import numpy as np, sipjax as sip
from sipjax._sweep import local
used, solve_chunk = set(), local.solve_chunk
local.solve_chunk = lambda *args: used.add(args[-1].id) or solve_chunk(*args)
make = lambda p: sip.Problem(lambda x: x[0], [sip.Inequality(lambda x: p - x)])
results = sip.sweep(make, np.arange(40.0), [0.0], method=sip.Barrier(qp="interior"), compile=True)
assert np.allclose(results.fun, np.arange(40), rtol=1e-4, atol=1e-4)
print(sorted(used))
"""


def test_every_local_device_gets_work(python):
    done = python(
        "-c", SEVERAL_DEVICES, JAX_NUM_CPU_DEVICES="2", JAX_DISABLE_MOST_OPTIMIZATIONS="1"
    )
    assert done.stdout == "[0, 1]\n", done.stderr


def test_a_small_sweep_on_a_cluster_compiles_no_solver(compilations):
    CACHE.clear()
    with Client(processes=False, dashboard_address=None) as client:
        results = sip.sweep(factory(), ramp(6), [0.0], client=client)
    assert not [name for name in compilations if "_solve_padded" in name]
    np.testing.assert_allclose(results.fun, ramp(6)["height"], rtol=1e-8)


def test_a_cluster_survives_the_loss_of_a_worker(monkeypatch):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        victim = next(iter(cluster.workers.values())).process.process
        after_chunk(monkeypatch, 1, lambda: client.sync(victim.kill))
        results = sip.sweep(factory(), ramp(600), [0.0], client=client)
        assert not victim.is_alive()
    assert results.success.all()
    np.testing.assert_allclose(results.fun, ramp(600)["height"], rtol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        ((factory(), {"height": [1.0], "hi": [1.0, 2.0]}), {}, ValueError, "leading axis"),
        ((factory(), 1.0), {}, ValueError, "leading axis"),
        ((factory(), ramp(0)), {}, ValueError, "1 or more"),
        ((lambda p: factory()({"height": np.cos(p), "hi": 1}), [1.0]), {}, TypeError, "jax.numpy"),
        ((jnp.sin, [1.0]), {}, TypeError, "Problem"),
        ((factory(), ramp(2)), {"tolerance": 1}, TypeError, "tolerance"),
        ((factory(), ramp(2)), {"client": "local"}, TypeError, "Client"),
    ],
)
def test_mistakes_are_named(arguments, options, error, words):
    with pytest.raises(error, match=words):
        sip.sweep(*arguments, [0.0], **options)
