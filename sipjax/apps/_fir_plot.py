"""A filter's gain, drawn over its specification."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._record import STATIC, Record
from ._bands import SHARES, Specification
from ._checks import is_known
from ._drawing import decibels, get_axes, legend_above

_SHOWN, _ROOM = 0.02, 10
"""The plot ends this many decibels below that quantile of the gain, since its zeros have no end."""


def gain_of(taps: Any) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a sample, 16 or more to each ripple, and the gain there."""
    points = max(4096, 2 ** (32 * len(taps) - 1).bit_length())  # The FFT's best lengths.
    return np.fft.rfftfreq(points), np.abs(np.fft.rfft(np.asarray(taps), points))


class Outline(Record):
    """A specification as arrays with a row for each band, so that it can leave `jit` or `vmap`.

    `ripples` and `max_gain` are NaN where there is none.
    """

    f: Any
    desired: Any
    weights: Any
    ripples: Any
    max_gain: Any
    fs: Any
    type: str = dataclasses.field(metadata=STATIC)
    norm: str = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, spec: Specification) -> "Outline":
        xp: Any = np if is_known(spec) else jnp

        def rows(series: Any) -> Any:
            shares = [np.linspace(0, 1, len(each)) for each in series]
            return xp.stack([xp.interp(SHARES, *pair) for pair in zip(shares, series, strict=True)])

        return cls(
            rows([xp.array([band.lo, band.hi]) for band in spec.bands]),
            xp.abs(rows([band.desired.samples for band in spec.bands])),
            rows([band.weight.samples for band in spec.bands]),
            xp.array([np.nan if band.ripple is None else band.ripple for band in spec.bands]),
            np.nan if spec.max_gain is None else spec.max_gain,
            spec.fs,
            spec.type,
            spec.norm,
        )


def draw_filter(taps: Any, error: Any, outline: Outline, ax: Any) -> Any:
    ax, (f, gain), outline = get_axes(ax), gain_of(taps), jax.tree.map(np.asarray, outline)
    fs, levels = float(outline.fs), decibels(gain)

    def draw(f: np.ndarray, values: np.ndarray, style: str, label: str) -> None:
        if np.any(values > 0):
            shown = np.where(values > 0, decibels(values), np.nan)
            ax.plot(f * fs, shown, style, linewidth=1, label=label)

    ax.plot(f * fs, levels, linewidth=1, label="gain")
    bands = outline.f, outline.desired, outline.weights, outline.ripples
    for inside, desired, weight, ripple in zip(*bands, strict=True):
        ax.axvspan(*inside[[0, -1]] * fs, color="0.92", zorder=0, label="bands")
        allowed, style, label = ripple + 0 * inside, "C3--", "limit"
        if np.isnan(ripple) and outline.norm == "max":
            allowed = float(error) / np.where(weight > 0, weight, np.nan)
            style, label = "C1--", "largest error"
        if outline.type == "differentiator" and desired.any():
            desired, allowed = desired * inside, allowed * inside
        draw(inside, desired, "k:", "desired")
        draw(inside, desired + allowed, style, label)
        draw(inside, desired - allowed, style, label)
    for gap in np.r_[0, outline.f[:, [0, -1]].ravel(), 0.5].reshape(-1, 2):
        draw(gap, np.full(2, outline.max_gain * (gap[0] < gap[1])), "C3--", "limit")
    limits = np.quantile(levels, _SHOWN) - _ROOM, ax.dataLim.ymax + _ROOM / 2
    ax.set(xlabel="frequency", ylabel="gain (dB)", xlim=(0, fs / 2), ylim=limits)
    name = (
        "largest weighted error" if np.isnan(outline.ripples).any() else "largest share of ripple"
    )
    legend_above(
        ax, f"{len(taps)} taps, {'squared error' if outline.norm == 'l2' else name} {error:.4g}"
    )
    return ax
