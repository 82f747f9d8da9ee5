"""Nearly all of the suite's time is compilation, so it skips LLVM's optimizer.

The arithmetic is the same but for fused multiply-adds. The tests that start a new Python process
clear these flags and run the fully optimized code.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_disable_hlo_passes='simplification after layout assignment'",
)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads fight those of the other worker.


@pytest.fixture(autouse=True)
def bounded_memory():
    """Each compiled kernel is a memory mapping, and Linux allows a process only 65,000."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 15_000:
        import jax

        jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles something."""
    import jax

    events = []

    def listen(name, seconds, **_):
        if name.endswith("backend_compile_duration"):
            events.append(name)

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
