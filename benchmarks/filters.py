"""`apps.fir` beside two special-purpose designers. The ripple is measured by `freqz`."""

import functools
import subprocess
import sys

import numpy as np
import pm_remez
import scipy.signal

from sipjax import apps

from .measure import header, ms, row, timed, warm_together
from .scale import peak_megabytes

DESIGNS = [
    (31, [0, 0.2, 0.25, 0.5], [1, 0], [1, 1]),
    (101, [0, 0.1, 0.13, 0.3, 0.33, 0.5], [0, 1, 0], [1, 1, 1]),
    (401, [0, 0.2, 0.21, 0.5], [1, 0], [1, 1]),
    (542, [0, 0.155, 0.2, 0.5], [1, 0], [1, 1]),
    (601, [0, 0.28, 0.287, 0.5], [1, 0], [1, 10]),
    (1001, [0, 0.2, 0.205, 0.5], [1, 0], [1, 1]),
]
DESIGNERS = {
    "sipjax": lambda *design, weight: np.asarray(apps.fir(*design, weight=weight).taps),
    "SciPy": scipy.signal.remez,
    "pm-remez": lambda *design, weight: pm_remez.remez(*design, weight=weight).impulse_response,
}


def ripple(taps, bands, desired, weight):
    edges = np.reshape(bands, (-1, 2))
    gains = [scipy.signal.freqz(taps, worN=np.linspace(*edge, 100_001), fs=1)[1] for edge in edges]
    return (np.c_[weight] * np.abs(np.abs(gains) - np.c_[desired])).max()


def pm_remez_returns(design):
    """It can run for minutes on an over-specified design, so a child process tries first."""
    script = f"import pm_remez; pm_remez.remez(*{design[:3]}, weight={design[3]})"
    try:
        subprocess.run([sys.executable, "-c", script], timeout=10, capture_output=True)
    except subprocess.TimeoutExpired:
        return False
    return True


def main():
    header("taps", "designer", "first call (ms)", "second", "later", "true ripple")
    for design in [each for each in DESIGNS if str(each[0]) in sys.argv[1:]] or DESIGNS:
        runs, cells = {}, {}
        for name, designer in DESIGNERS.items():
            if name == "pm-remez" and not pm_remez_returns(design):
                row(design[0], name, "over 10,000", "", "", "")
                continue
            run = functools.partial(designer, *design[:3], weight=design[3])
            try:
                first, (second, taps) = timed(run)[0], timed(run)
            except (ValueError, RuntimeError):
                row(design[0], name, "raises", "", "", "")
            else:
                runs[name], cells[name] = run, (first, second, ripple(taps, *design[1:]))
        for name, later in zip(runs, warm_together(*runs.values()), strict=True):
            first, second, error = cells[name]
            row(design[0], name, ms(first), ms(second), ms(later), f"{error:.6e}")
    print(f"\nThe process peaked at {peak_megabytes():.0f} MB.")


if __name__ == "__main__":
    main()
