"""Run the timing benchmarks one after another, each in a process of its own."""

import os
import platform
import subprocess
import sys
from importlib import metadata

SUITE = [
    "linear",
    "nonlinear",
    "local",
    "startup",
    "repeats",
    "revision",
    "scale",
    "sweeps",
    "proofs",
    "robust",
    "filters",
    "models",
    "qp",
    "appendix --compare",
]

versions = ", ".join(
    f"{name} {metadata.version(name)}" for name in ("jax", "highspy", "cvxpy", "scipy")
)
print(
    f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}"
)
for name in sys.argv[1:] or SUITE:
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, "-m", *f"benchmarks.{name}".split()], check=True)
