"""Fixtures, and the environment of the tests."""

import gc
import os
import signal
import subprocess
import sys
import tempfile

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads fight those of the other worker.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # A third less time to compile.

signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.

# Many tests compile the same solver, some of them in a process of their own. One run shares it.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _compiled = tempfile.TemporaryDirectory(prefix="sipjax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _compiled.name


def pytest_collection_finish():
    """Tracing makes many objects that live on, and each collection would walk over all of them."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture
def at_once():
    """Run a part of a solver by itself as `solve` would."""
    from sipjax._run import running

    with running(None):
        yield


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles."""
    import jax

    events = []

    def listen(name, seconds, fun_name=None, **_):
        if name.endswith("backend_compile_duration"):
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def python(tmp_path):
    """Run a new interpreter outside the checkout, as a user's shell would."""

    def run(*arguments, **variables):
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
        options = {"cwd": tmp_path, "env": environment | variables, "text": True}
        return subprocess.run([sys.executable, *arguments], capture_output=True, **options)

    return run
