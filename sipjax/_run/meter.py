"""Count the work that NumPy does and compiling would save. No clock is read, so runs repeat."""

import threading

ENTRIES_PER_OPERATION = 1_000
"""A pass over this many entries takes about as long as starting a NumPy operation."""

PASSES_PER_WAVE = 16
"""NumPy's sine and cosine take about as long as this many sums more than compiled ones."""


class Meter(threading.local):
    """`work` counts operations. `size` counts each loop's body once, as a compiler sees it."""

    work = 0.0
    size = 0


METER = Meter()
