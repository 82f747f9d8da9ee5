"""Two-band orthogonal filter banks with the largest coding gain (Abbe 2001, Chapter 9)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from .._record import Record
from .._run import evaluate
from ._checks import check_size, finite_vector, is_known, solved
from ._drawing import decibels, get_axes, legend_above
from ._spectral_factor import spectral_factor


class FilterBank(Record):
    """A two-band orthogonal filter bank.

    Attributes:
        a: The odd-lag coefficients of the product filter.
        coding_gain_db: The coding gain, in decibels.
        result: The outcome of the solve.
    """

    a: Array
    coding_gain_db: Array
    result: sip.Result = dataclasses.field(repr=False)

    @property
    def filters(self) -> tuple[Any, ...]:
        """Analysis lowpass and highpass, then synthesis: the order that PyWavelets takes."""
        product = np.eye(2 * self.a.size)[0]
        low = evaluate(lambda a: spectral_factor(jnp.array(product).at[1::2].set(a)), self.a)
        low = np.array(low) if is_known(low) else low
        high = low[::-1] * (-1.0) ** np.arange(low.size)
        return low[::-1].copy(), high[::-1].copy(), low, high

    def plot(self, ax: Any = None) -> Any:
        """Draw the frequency responses of the two analysis filters."""
        ax, points = get_axes(ax), 256 * self.a.size
        for taps, label in zip(self.filters, ("lowpass", "highpass"), strict=False):
            ax.plot(np.fft.rfftfreq(points), decibels(np.fft.rfft(taps, points)), label=label)
        ax.set(
            xlabel="frequency (cycles a sample)", ylabel="gain (dB)", xlim=(0, 0.5), ylim=(-70, 8)
        )
        legend_above(ax, f"coding gain {self.coding_gain_db:.3f} dB")
        return ax


def filter_bank(
    autocorrelation: Any, n: int, *, method: Any = "exchange", tol: float | None = None
) -> FilterBank:
    """Design the perfect-reconstruction bank of length-2n filters that codes a signal best.

    `autocorrelation` holds the signal's r[0], r[1], ..., at least up to r[2n - 1]. `method` and
    `tol` are those of `solve`, but the exchange method's `tol` is 1e-10 unless given.

    Returns:
        An object with `.a`, `.coding_gain_db`, `.filters` and `.plot()`.

    Example:
        >>> import sipjax as sip
        >>> bank = sip.apps.filter_bank(sip.apps.ar1_autocorrelation(8), 4)
        >>> print(f"{bank.coding_gain_db:.3f} dB from {bank.filters[0].size} taps")
        5.862 dB from 8 taps
    """
    check_size("n", n, 1)
    r = finite_vector(autocorrelation, "autocorrelation")
    if r.size < 2 * n:
        raise ValueError(f"autocorrelation has {r.size} lags, and n = {n} needs {2 * n}.")
    r = r[: 2 * n]
    if is_known(r):
        toeplitz = r[np.abs(np.subtract.outer(np.arange(2 * n), np.arange(2 * n)))]
        if r[0] <= 0 or np.linalg.eigvalsh(toeplitz)[0] < -1e-9 * r[0]:
            raise ValueError(
                "autocorrelation is not positive definite, so no signal has it. Start at lag 0, "
                "or compute it with estimate_autocorrelation."
            )
    if tol is None and (method == "exchange" or isinstance(method, sip.Exchange)):
        tol = 1e-10
    result = solved(sip.solve(bank_problem(r / r[0]), np.zeros(n), method=method, tol=tol))
    # The variances of the two bands are -fun and 2 + fun.
    gain = evaluate(lambda fun: -5 * jnp.log10(-fun * (2 + fun)), result.fun)
    return FilterBank(result.x, gain, result)


def bank_problem(r: Array) -> sip.Problem:
    """Maximize the lowpass band's variance, given the first 2n autocorrelations `r`."""

    def negative_power(a: Array, frequency: Array) -> Array:
        odd = 2 * np.arange(a.size) + 1
        return -1 - 2 * a @ jnp.cos(2 * np.pi * odd * frequency)

    nonnegative = sip.ForAll(sip.Interval(0, 0.5), negative_power)
    return sip.Problem(lambda a: -r[0] - 2 * a @ r[1::2], [nonnegative])
