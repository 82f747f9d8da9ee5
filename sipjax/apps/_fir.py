"""Linear-phase FIR filters whose ripple is smallest on the whole of every band."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from .._run import evaluate
from ._checks import check_size, finite_vector, is_known
from ._drawing import decibels, get_axes
from ._ripple import minimize_ripple

_TYPES = ("bandpass", "differentiator", "hilbert")
_STOPBAND_SLOPE = 1e-4
"""As in SciPy, a differentiator's error is relative in the bands whose slope is at least this."""

_LEAST_ERROR = 1e-9
"""No design is pushed below this share of the largest weighted gain, which is -180 dB."""

_DEFAULT_CAP = 1e6
"""The gain outside the bands, over the largest desired, past which rounding would ruin the taps."""


class FIRFilter(eqx.Module):
    """`error` is the largest weighted error in any band."""

    taps: Array
    error: Array
    result: sip.Result = eqx.field(repr=False)
    _edges: Array = eqx.field(repr=False)
    _fs: Any = eqx.field(repr=False)

    def plot(self, ax: Any = None) -> Any:
        """Draw the gain, with the bands shaded."""
        ax, points = get_axes(ax), max(4096, 32 * self.taps.size)
        gain = decibels(np.fft.rfft(self.taps, points))
        ax.plot(np.fft.rfftfreq(points, 1 / self._fs), gain, linewidth=1)
        for lo, hi in self._edges * self._fs:
            ax.axvspan(lo, hi, color="0.92", zorder=0)
        ax.set(xlabel="frequency", ylabel="gain (dB)", xlim=(0, self._fs / 2))
        ax.set(ylim=(np.quantile(gain, 0.02) - 10, gain.max() + 5))
        ax.set_title(f"{self.taps.size} taps, largest weighted error {self.error:.4g}")
        return ax


def fir(
    numtaps: int,
    bands: Any,
    desired: Any,
    *,
    weight: Any = None,
    type: str = "bandpass",
    fs: Any = 1.0,
    max_gain: Any = None,
) -> FIRFilter:
    """Design an equiripple filter. The shared arguments are those of `scipy.signal.remez`.

    Args:
        numtaps: The filter's length.
        bands: The band edges in increasing order, two for each band, from 0 to `fs / 2`.
        desired: The gain in each band; for a differentiator, the gain at frequency `fs`.
        weight: The weight of each band's error.
        type: "bandpass" gives even symmetry; "differentiator" and "hilbert" give odd.
        fs: The sampling frequency.
        max_gain: A cap on the gain outside the bands, where it can otherwise be enormous.
    """
    check_size("numtaps", numtaps, 2)
    if type not in _TYPES:
        raise ValueError(f"type must be one of {', '.join(_TYPES)}; not {type!r}.")
    edges, desired, weight = _read_bands(bands, desired, weight, fs, max_gain)
    _check_forced_zeros(numtaps, type, edges, desired, fs)

    # The amplitude is a sum of cosines, or of sines, over each tap's distance from the middle.
    is_even = type == "bandpass"
    distances = ((numtaps - 1) / 2 - np.arange((numtaps + is_even) // 2))[::-1]

    def amplitude(c: Array, f: Array) -> Array:
        return c @ (jnp.cos if is_even else jnp.sin)(2 * np.pi * distances * f)

    # Bands and gaps share one function, so the solver treats them as one family.
    def within(edge: Any, name: str, *numbers: Any) -> sip.ForAll:
        gain, band_weight, share, allowance = numbers

        def error(x: Array, f: Array) -> Array:
            if type == "differentiator":
                slope = x[:-1] @ (2 * np.pi * distances * jnp.sinc(2 * distances * f))
                miss = jnp.where(gain >= _STOPBAND_SLOPE, 1.0, f) * (slope - gain)
            else:
                miss = amplitude(x[:-1], f) - gain
            return band_weight * jnp.abs(miss) - share * x[-1] - allowance

        return sip.ForAll(sip.Interval(*edge), error, name=name)

    zero, one, peak = np.float64(0), np.float64(1), abs(desired).max()
    cap = _DEFAULT_CAP * (peak + (peak == 0)) if max_gain is None else one * max_gain
    constraints = [
        within(edge, f"band {i}", desired[i], weight[i], one, zero) for i, edge in enumerate(edges)
    ]
    for gap in zip([zero, *edges[:, 1]], [*edges[:, 0], one / 2], strict=True):
        if not is_known(gap) or gap[0] < gap[1]:
            constraints.append(within(gap, "max_gain", zero, one, zero, cap))

    reach = 2 * np.pi * distances if type == "differentiator" else np.ones(distances.size)
    result = minimize_ripple(
        constraints,
        distances.size,
        lambda c, _: weight.max() * reach @ jnp.abs(c),
        _LEAST_ERROR * abs(weight * desired).max(),
    )

    def taps(x: Array) -> Array:
        half = x[:-1] * np.where(distances == 0, 1.0, 0.5)
        middle = np.zeros(numtaps % 2 * (not is_even))
        return jnp.concatenate([half[::-1], middle, half[numtaps % 2 :] if is_even else -half])

    return FIRFilter(evaluate(taps, result.x), result.fun, result, edges, fs)


def _read_bands(bands: Any, desired: Any, weight: Any, fs: Any, max_gain: Any) -> tuple[Any, ...]:
    """The edges in cycles a sample, a row for each band, then the gains and the weights."""
    for name, value in (("fs", fs), ("max_gain", 1.0 if max_gain is None else max_gain)):
        if is_known(value) and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive and finite, not {value}.")
    is_nested = is_known(bands) and np.ndim(bands) == 2
    edges = finite_vector(np.ravel(bands) if is_nested else bands, "bands")
    desired = finite_vector(desired, "desired")
    weight = np.ones(desired.size) if weight is None else finite_vector(weight, "weight")
    if edges.size != 2 * desired.size or weight.size != desired.size:
        raise ValueError(
            f"bands has {edges.size} edges, desired {desired.size} gains and weight {weight.size} "
            "entries. Give two edges, one gain and one weight for each band."
        )
    if is_known(edges, fs) and np.any(np.diff([0, *edges, fs / 2]) < 0):
        raise ValueError(
            f"bands must increase from 0 to at most fs / 2 = {fs / 2}, but is {edges}. "
            "Sort the edges, or pass the sampling frequency as fs."
        )
    if is_known(weight) and (np.any(weight < 0) or not np.any(weight > 0)):
        raise ValueError(f"weight must be positive, not {weight}.")
    return edges.reshape(-1, 2) / fs, desired, weight


def _check_forced_zeros(numtaps: int, type: str, edges: Any, desired: Any, fs: Any) -> None:
    """Symmetry fixes the gain at zero at some frequencies, whatever the taps are."""
    if not is_known(edges, desired):
        return
    if type == "hilbert" and edges[0, 0] == 0 and desired[0] != 0:
        raise ValueError("A hilbert filter has no gain at frequency 0. Start the band above 0.")
    if (numtaps % 2 == 0) == (type == "bandpass") and edges[-1, 1] == 0.5 and desired[-1] != 0:
        raise ValueError(
            f"A {type} filter of {numtaps} taps has no gain at fs / 2 = {fs / 2}. "
            f"Use numtaps = {numtaps + 1}, or end the band below that frequency."
        )
