"""FIR filters that meet their specification on the whole of every band."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

import sipjax as sip

from .._record import Record
from ._bands import Specification
from ._checks import check_size, is_known
from ._fir_length import fewest_taps
from ._fir_plot import Outline, draw_filter, gain_of
from ._fir_problems import LEAST_ERROR, least_ripple, least_share, least_squares
from ._response import Response

_SURPRISING_GAIN = 2
"""A gain outside the bands of more than this, over the largest in them, comes with a warning."""


class FIRFilter(Record):
    """A designed filter.

    Attributes:
        taps: The impulse response, as `scipy.signal.lfilter` takes it.
        error: What was minimized. That is the largest weighted error in the bands that have no
            ripple, or the largest share of its ripple if all have one. With `norm="l2"` it is
            the integral of `weight * abs(error)**2` over the bands, in cycles a sample.
        result: The outcome of the solve, whose objective is a multiple of `error`.
    """

    taps: Array
    error: Array
    result: sip.Result = dataclasses.field(repr=False)
    _outline: Outline = dataclasses.field(repr=False)

    def plot(self, ax: Any = None) -> Any:
        """Draw the gain over the bands, the desired gain and the limits on it."""
        return draw_filter(self.taps, self.error, self._outline, ax)


def fir(
    numtaps: int | None,
    bands: Any,
    desired: Any,
    *,
    weight: Any = None,
    type: str = "bandpass",
    fs: Any = 1.0,
    max_gain: Any = None,
    ripple: Any = None,
    delay: Any = None,
    norm: str = "max",
) -> FIRFilter:
    """Design an FIR filter. The arguments it shares with `scipy.signal.remez` mean the same.

    Args:
        numtaps: The filter's length, or None for the shortest that meets `ripple`.
        bands: The band edges in increasing order, two for each band, from 0 to `fs / 2`.
        desired: The gain in each band: a number, a pair of values at its edges with a line
            between, or a function of frequency. For a differentiator, the gain over `f / fs`.
        weight: The weight of each band's error, in the same forms.
        type: "bandpass" gives even symmetry; "differentiator" and "hilbert" give odd.
        fs: The sampling frequency.
        max_gain: A cap on the gain outside the bands, where it can otherwise be enormous.
        ripple: For each band, the largest error allowed, or None to minimize its weighted error.
            If every band has one, the largest share of it is minimized.
        delay: Drop the symmetry, and approximate `desired * exp(-2j * pi * f * delay / fs)`.
            The delay is in samples and may be fractional. `desired` may then be complex.
        norm: "max", or "l2" for the least weighted squared error within `ripple` and `max_gain`.

    Returns:
        An object with `.taps`, `.error` and `.plot()`.

    Raises:
        RuntimeError: If `ripple` cannot be met. The message says by how much it is missed.

    Example:
        >>> import sipjax as sip
        >>> lowpass = sip.apps.fir(None, [0, 0.1, 0.25, 0.5], [1, 0], ripple=[0.01, 0.001])
        >>> lowpass.taps.size, bool(lowpass.error <= 1)
        (18, True)
    """
    if numtaps is not None:
        check_size("numtaps", numtaps, 2)
    options = {"type": type, "fs": fs, "max_gain": max_gain, "delay": delay, "norm": norm}
    spec = Specification.read(bands, desired, weight, ripple, **options)
    _check_ripples(spec)
    share = functools.cache(lambda n: least_share(spec, Response(n, type, delay)))
    if numtaps is None:
        numtaps = _shortest(spec, share)
    elif (zero := spec.forced_zero(numtaps)) and (norm == "max" or ripple is not None):
        raise ValueError(zero)

    response = Response(int(numtaps), type, delay)
    result, error = _design(spec, response, share)
    x = np.asarray(result.x) if is_known(result.x) else result.x
    taps = response.taps(x[: response.distances.size])
    if is_known(taps):
        _warn_of_gain(spec, taps)
        taps, error = jax.device_put((taps, error))
    return FIRFilter(taps, error, result, Outline.of(spec))


def _design(spec: Specification, response: Response, share: Any) -> tuple[sip.Result, Any]:
    limits = [band.ripple is not None for band in spec.bands]
    if spec.norm == "max" and all(limits):
        _require_met(spec, response, result := share(response.numtaps))
        return result, result.fun
    try:
        if spec.norm == "l2":
            return least_squares(spec, response)
        result = least_ripple(spec, response)
        return result, result.fun
    except RuntimeError:
        if any(limits):
            _require_met(spec, response, share(response.numtaps))
        raise


def _require_met(spec: Specification, response: Response, result: sip.Result) -> None:
    if not is_known(result.fun) or (factor := float(result.fun)) <= 1:
        return
    needs = ", ".join(
        f"{factor * float(band.ripple):.4g} in band {i}"
        for i, band in enumerate(spec.bands)
        if band.ripple is not None
    )
    raise RuntimeError(
        f"INFEASIBLE: With {response.numtaps} taps, ripple is missed by a factor of {factor:.4g} "
        f"({20 * np.log10(factor):.3g} dB): the best filter needs {needs}. Allow that, or use "
        "more taps; numtaps=None finds the fewest."
    ) from None


def _shortest(spec: Specification, share: Any) -> int:
    def value(numtaps: int) -> float:
        if not is_known(found := share(numtaps).fun):
            raise refusal
        return float(found)

    refusal = TypeError(
        "numtaps=None takes a number of solves that depends on the specification, so it cannot "
        "run under jax.grad, jit or vmap. Find the length first, and pass it."
    )
    if all(band.ripple is None for band in spec.bands):
        raise ValueError("numtaps=None finds the shortest filter that meets ripple, so give that.")
    if not is_known(spec):
        raise refusal
    return fewest_taps(spec, value)


def _check_ripples(spec: Specification) -> None:
    for i, band in enumerate(spec.bands):
        is_given = band.ripple is not None and is_known(band.ripple, spec.peak)
        if is_given and band.ripple < LEAST_ERROR * spec.peak:
            raise ValueError(
                f"ripple[{i}] is {band.ripple:g}, and rounding limits a design to "
                f"{LEAST_ERROR:g} of the largest gain. Allow {LEAST_ERROR * spec.peak:g} or more."
            )


def _warn_of_gain(spec: Specification, taps: np.ndarray) -> None:
    if spec.max_gain is not None or not is_known(spec):
        return
    f, gain = gain_of(taps)
    is_inside = np.any([(band.lo <= f) & (f <= band.hi) for band in spec.bands], axis=0)
    usual = max(gain[is_inside].max(initial=0.0), spec.peak)
    if gain.max() > _SURPRISING_GAIN * usual > 0:
        warnings.warn(
            f"Outside the bands, the gain reaches {gain.max():.3g} at frequency "
            f"{f[np.argmax(gain)] * spec.fs:.4g}. Pass max_gain to limit it, or extend a band.",
            stacklevel=3,
        )
