"""Nearly all of the suite's time is compilation, so it skips LLVM's optimizer.

The arithmetic is the same but for fused multiply-adds. The tests that start a new Python process
clear these flags and run the fully optimized code.
"""

import os

os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
)
os.environ.setdefault("MPLBACKEND", "Agg")
