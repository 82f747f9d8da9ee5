"""A long sweep of Python loops gets processes, which change nothing but its time."""

import multiprocessing
import sys
import threading
import time
import types

import jax
import numpy as np
import pytest

import sipjax as sip
from sipjax._sweep import local, processes

PS = np.linspace(0.5, 1.5, 12)


def hill(height=lambda t: t):
    def make_problem(p):
        above = sip.ForAll(sip.Interval(0, 1), lambda x, t: height(t) * (p - t) - x)
        return sip.Problem(lambda x: x, [above])

    return make_problem


@pytest.fixture
def sweep(monkeypatch):
    """Returns the results, and for each process how many members it solved."""
    monkeypatch.setattr(processes, "_WARM_UP_SECONDS", 1e-9)
    monkeypatch.setattr("sipjax._sweep.driver.lanes", lambda: jax.local_devices()[:1] * 2)

    def run(make_problem, on_ready=lambda: None):
        solved = []

        class Patient(processes.Processes):
            def provide_for(self, *need):
                super().provide_for(*need)
                deadline = time.monotonic() + 300
                while len(solved) < len(self._started) and time.monotonic() < deadline:
                    time.sleep(0.01)

            def _admit(self, *outcome):
                on_ready()
                super()._admit(*outcome)
                solved.append(0)

            def solve(self, params):
                if (result := super().solve(params)) is not None:
                    solved[0] += 1
                return result

        monkeypatch.setattr(local, "Processes", Patient)
        before = set(multiprocessing.active_children())
        results = sip.sweep(make_problem, PS, 1.0, method="barrier", compile=True)
        assert set(multiprocessing.active_children()) <= before
        np.testing.assert_allclose(results.fun, PS**2 / 4, atol=1e-4)
        return results, solved

    return run


def test_a_process_gives_the_bits_that_a_thread_does(sweep):
    lock, make_problem = threading.Lock(), hill()
    results, solved = sweep(make_problem)
    unsent, none_solved = sweep(lambda p: lock and make_problem(p))
    assert solved[0] > 0 and none_solved == [0]
    np.testing.assert_array_equal(results.x, unsent.x)


def test_the_threads_take_over_from_a_process_that_dies(sweep):
    before = set(multiprocessing.active_children())

    def kill():
        for child in set(multiprocessing.active_children()) - before:
            child.terminate()

    assert sweep(hill(), on_ready=kill)[1] == [0]


def test_a_callback_stays_in_the_process_whose_state_it_reads(sweep, monkeypatch):
    monkeypatch.setitem(sys.modules, "gains", types.SimpleNamespace(gain=1.0))

    def height(t):
        def scaled(t):
            return sys.modules["gains"].gain * t

        like = jax.ShapeDtypeStruct(t.shape, t.dtype)
        return jax.pure_callback(scaled, like, t, vmap_method="expand_dims")

    assert sweep(hill(height))[1] == []
