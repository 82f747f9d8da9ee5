"""The ready-made models beside baryrat, and beside CVXPY on a grid.

Each first call is timed in a process of its own, after the imports. Warm times come after enough
calls for sipjax to have compiled, if it will. Errors and violations are measured on dense grids.
`--quick` skips that warming, and names select the cases.
"""

import subprocess
import sys

import baryrat
import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.signal
import scipy.special

from sipjax import apps

from .measure import header, ms, row, timed, warm_seconds

WARMING_SECONDS = 60
"""The work that pays for compiling, and the compiling, take less than this."""
GRID_POINTS = 3_000
DENSE_POINTS = 200_001


def approximation(f, traced, domain, degree):
    """`traced` is f in JAX, if it can be written there."""
    pair = degree if isinstance(degree, tuple) else (degree, 0)
    shares = (1 - np.cos(np.linspace(0, np.pi, DENSE_POINTS))) / 2
    t = domain[0] + (domain[1] - domain[0]) * np.union1d(shares, shares**4)

    def ours():
        fit = apps.minimax(traced or f, domain, degree)
        return fit, float(fit.error)

    def theirs():
        fit, info = baryrat.brasil(f, domain, pair, tol=1e-8, maxiter=10_000, info=True)
        return fit, float(info.error)

    def measure(fit, claimed):
        error = np.abs(np.asarray(fit(t)) - f(t)).max()
        return error, error - claimed

    return {"sipjax": ours, "baryrat": theirs}, measure


def grids(edges, count):
    widths = np.diff(edges).ravel()
    counts = np.round(count * widths / widths.sum()).astype(int)
    return [np.linspace(*edge, n) for edge, n in zip(edges, counts, strict=True)]


def band_errors(taps, edges, desired, delay):
    for f, gain in zip(grids(edges, DENSE_POINTS), desired, strict=True):
        response = scipy.signal.freqz(np.asarray(taps), worN=f, fs=1)[1]
        yield f, np.abs(response - gain * np.exp(-2j * np.pi * f * delay))


def masked(numtaps, edges, desired, mask):
    """CVXPY gets the same symmetry, and the integral as a small triangular factor."""
    half = numtaps // 2

    def ours():
        return (apps.fir(numtaps, edges, desired, ripple=mask, norm="l2").taps,)

    def theirs():
        c, blocks, limits = cp.Variable(half + 1), [], []
        for f, gain, limit in zip(grids(edges, GRID_POINTS), desired, mask, strict=True):
            waves = np.cos(2 * np.pi * np.outer(f, np.arange(half + 1)))
            widths = np.r_[0.5, np.ones(f.size - 2), 0.5] * (f[1] - f[0])
            blocks.append(np.sqrt(widths)[:, None] * np.c_[waves, gain + 0 * f])
            limits += [waves @ c <= gain + limit, waves @ c >= gain - limit]
        factor = np.linalg.qr(np.vstack(blocks), mode="r") / min(mask)
        objective = cp.Minimize(cp.sum_squares(factor[:, :-1] @ c - factor[:, -1]))
        cp.Problem(objective, limits).solve(cp.CLARABEL)
        return (np.r_[c.value[:0:-1] / 2, c.value[0], c.value[1:] / 2],)

    def measure(taps):
        bands = list(band_errors(taps, edges, desired, half))
        violation = max(e.max() - limit for (_, e), limit in zip(bands, mask, strict=True))
        return sum(np.trapezoid(e**2, f) for f, e in bands), violation

    return {"sipjax": ours, "CVXPY": theirs}, measure


def low_delay(numtaps, edges, desired, delay):
    def ours():
        design = apps.fir(numtaps, edges, desired, delay=delay)
        return design.taps, float(design.error)

    def theirs():
        taps, bound, limits = cp.Variable(numtaps), cp.Variable(), []
        for f, gain in zip(grids(edges, GRID_POINTS), desired, strict=True):
            angles = 2 * np.pi * np.outer(f, np.arange(numtaps) - delay)
            parts = cp.vstack([np.cos(angles) @ taps - gain, np.sin(angles) @ taps])
            limits.append(cp.SOC(bound * np.ones(f.size), parts))
        cp.Problem(cp.Minimize(bound), limits).solve(cp.CLARABEL)
        return taps.value, float(bound.value)

    def measure(taps, claimed):
        error = max(e.max() for _, e in band_errors(taps, edges, desired, delay))
        return error, error - claimed

    return {"sipjax": ours, "CVXPY": theirs}, measure


CASES = {
    "exp-5": approximation(np.exp, jnp.exp, (0, 1), 5),
    "j0-8": approximation(scipy.special.j0, None, (0, 5), 8),
    "exp-2-2": approximation(np.exp, jnp.exp, (-1, 1), (2, 2)),
    "sqrt-4-4": approximation(np.sqrt, jnp.sqrt, (0, 1), (4, 4)),
    "masked-61": masked(61, [[0, 0.2], [0.25, 0.5]], [1, 0], [0.004, 0.002]),
    "low-delay-61": low_delay(61, [[0, 0.12], [0.17, 0.5]], [1, 0], 18),
}
COMPILED = {"exp-5", "masked-61", "low-delay-61"}
"""sipjax never compiles for a rational function, or for code that JAX cannot trace."""


def report(name, solver, is_quick):
    solvers, measure = CASES[name]
    first, answer = timed(solvers[solver])
    spent = 0.0
    while solver == "sipjax" and name in COMPILED and not is_quick and spent < WARMING_SECONDS:
        spent += timed(solvers[solver])[0]
    error, violation = measure(*answer)
    warm = warm_seconds(solvers[solver])
    row(name, solver, f"{error:.7e}", f"{violation:.1e}", ms(first), ms(warm))


def main():
    flags = [word for word in sys.argv[1:] if word == "--quick"]
    if sys.argv[1:2] == ["--child"]:
        return report(*sys.argv[2:4], bool(flags))
    header("case", "solver", "true error", "violation", "first call (ms)", "warm (ms)")
    for name in [name for name in CASES if name in sys.argv] or CASES:
        for solver in CASES[name][0]:
            command = [sys.executable, "-m", "benchmarks.models", "--child", name, solver, *flags]
            subprocess.run(command, check=True)
    print("\nThe violation is by how much the true error exceeds the claimed one, or the mask.")


if __name__ == "__main__":
    main()
