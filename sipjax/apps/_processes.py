"""Autocorrelations r[0], ..., r[length - 1] of the signals that a filter bank is designed for."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._run import evaluate
from ._checks import check_size, finite_vector, is_known


def ar1_autocorrelation(length: int, rho: Any = 0.95) -> Array:
    """Lags 0 to `length - 1` of the first-order autoregressive process with its pole at `rho`.

    Example:
        >>> import sipjax as sip
        >>> print(sip.apps.ar1_autocorrelation(3, rho=0.5))
        [1.   0.5  0.25]
    """
    return evaluate(lambda: jnp.cumprod(jnp.where(np.arange(length) == 0, 1.0, rho)))


def ar2_autocorrelation(length: int, rho: Any = 0.975, theta: Any = np.pi / 3) -> Array:
    """Lags 0 to `length - 1` of the process with poles at `rho * exp(+-1j * theta)`.

    Example:
        >>> import numpy as np
        >>> import sipjax as sip
        >>> print(np.round(np.array(sip.apps.ar2_autocorrelation(3)), 3))
        [ 1.     0.5   -0.463]
    """
    lags = np.arange(length)

    def correlations() -> Array:
        # sin(k theta) / sin(theta), in a form that survives theta = 0
        ratio = lags * jnp.sinc(lags * theta / np.pi) / jnp.sinc(theta / np.pi)
        skew = (1 - rho**2) / (1 + rho**2) * jnp.cos(theta)
        return ar1_autocorrelation(length, rho) * (jnp.cos(lags * theta) + skew * ratio)

    return evaluate(correlations)


def box_autocorrelation(length: int, cutoff: Any = 0.225) -> Array:
    """Lags 0 to `length - 1` of a spectrum that is flat up to `cutoff` cycles a sample, then 0.

    Example:
        >>> import numpy as np
        >>> import sipjax as sip
        >>> print(np.round(np.array(sip.apps.box_autocorrelation(2, cutoff=0.25)), 3))
        [1.    0.637]
    """
    return evaluate(lambda: jnp.sinc(2 * cutoff * np.arange(length)))


def estimate_autocorrelation(signal: Any, length: int) -> Array:
    """Lags 0 to `length - 1` from samples, less their mean.

    This biased estimate is always positive definite.

    Example:
        >>> import numpy as np
        >>> import sipjax as sip
        >>> print(np.round(np.array(sip.apps.estimate_autocorrelation([1, -1, 1, -1], 3)), 3))
        [ 1.   -0.75  0.5 ]
    """
    signal = finite_vector(signal, "signal")
    check_size("length", length, 1, signal.size)
    if is_known(signal) and np.ptp(signal) == 0:
        raise ValueError("signal is constant, so it has no autocorrelation.")
    spectrum = jnp.fft.rfft(signal - signal.mean(), 2 * signal.size)
    covariance = jnp.fft.irfft(spectrum.real**2 + spectrum.imag**2)[:length]
    return covariance / covariance[0]
