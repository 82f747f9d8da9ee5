"""Autocorrelations r[0], ..., r[length - 1] of the signals that a filter bank is designed for."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._run import evaluate
from ._checks import check_size, finite_vector, is_known


def ar1_autocorrelation(length: int, rho: Any = 0.95) -> Array:
    """The first-order autoregressive process with its pole at `rho`."""
    return evaluate(lambda: jnp.cumprod(jnp.where(np.arange(length) == 0, 1.0, rho)))


def ar2_autocorrelation(length: int, rho: Any = 0.975, theta: Any = np.pi / 3) -> Array:
    """The second-order autoregressive process with its poles at `rho * exp(+-1j * theta)`."""
    lags = np.arange(length)

    def correlations() -> Array:
        # sin(k theta) / sin(theta), in a form that survives theta = 0
        ratio = lags * jnp.sinc(lags * theta / np.pi) / jnp.sinc(theta / np.pi)
        skew = (1 - rho**2) / (1 + rho**2) * jnp.cos(theta)
        return ar1_autocorrelation(length, rho) * (jnp.cos(lags * theta) + skew * ratio)

    return evaluate(correlations)


def box_autocorrelation(length: int, cutoff: Any = 0.225) -> Array:
    """The process whose spectrum is flat up to `cutoff` cycles a sample, and zero above."""
    return evaluate(lambda: jnp.sinc(2 * cutoff * np.arange(length)))


def estimate_autocorrelation(signal: Any, length: int) -> Array:
    """From samples, less their mean. This biased estimate is always positive definite."""
    signal = finite_vector(signal, "signal")
    check_size("length", length, 1, signal.size)
    if is_known(signal) and np.ptp(signal) == 0:
        raise ValueError("signal is constant, so it has no autocorrelation.")
    spectrum = jnp.fft.rfft(signal - signal.mean(), 2 * signal.size)
    covariance = jnp.fft.irfft(spectrum.real**2 + spectrum.imag**2)[:length]
    return covariance / covariance[0]
