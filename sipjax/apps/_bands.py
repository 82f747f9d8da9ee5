"""A filter's specification: read, checked, and in cycles a sample."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import sipjax as sip

from .._run import evaluate
from ._black_box import BlackBox, traceable
from ._checks import finite_vector, is_known

TYPES = ("bandpass", "differentiator", "hilbert")

SHARES = np.linspace(0, 1, 257)
"""The shares of a band at which a function is looked at, for its size, mistakes and plots."""


class Curve(NamedTuple):
    """A gain or a weight over one band. `samples` runs from edge to edge."""

    function: Callable[[Any], Any]
    samples: Any
    needs_jax: bool = False
    is_black_box: bool = False

    @classmethod
    def constant(cls, value: Any) -> "Curve":
        return cls(lambda f: value, value * np.ones(2))

    @property
    def peak(self) -> Any:
        return abs(self.samples).max()

    def at(self, f: Any) -> Any:
        """At an array of frequencies; in NumPy if the values are known."""
        if not self.needs_jax:
            return self.function(f) + 0 * f
        values = evaluate(jax.vmap(self.function), f)
        return np.asarray(values) if is_known(values) else values


class Band(NamedTuple):
    lo: Any
    hi: Any
    desired: Curve
    weight: Curve
    ripple: Any


class Specification(NamedTuple):
    """All that `fir` was given but the length."""

    bands: tuple[Band, ...]
    type: str
    fs: Any
    max_gain: Any
    delay: Any
    norm: str

    @classmethod
    def read(
        cls, bands: Any, desired: Any, weight: Any, ripple: Any, **rest: Any
    ) -> "Specification":
        given = cls((), **rest)
        given._check_options()
        edges = _read_edges(bands, given.fs)
        count = len(edges)
        gains = _entries(desired, "desired", count)
        weights = _entries([1.0] * count if weight is None else weight, "weight", count)
        ripples = _entries([None] * count if ripple is None else ripple, "ripple", count)
        columns = (
            _curves(gains, "desired", edges, given.fs),
            _curves(weights, "weight", edges, given.fs),
            [_read_ripple(entry, i) for i, entry in enumerate(ripples)],
        )
        spec = given._replace(bands=tuple(map(Band, edges[:, 0], edges[:, 1], *columns)))
        spec._check_curves()
        return spec

    @property
    def peak(self) -> Any:
        """The largest desired gain."""
        return largest([band.desired.peak for band in self.bands])

    @property
    def gaps(self) -> list[tuple[Any, Any]]:
        """What lies outside the bands."""
        ends = [np.float64(0), *(edge for band in self.bands for edge in band[:2]), np.float64(0.5)]
        pairs = zip(ends[::2], ends[1::2], strict=True)
        return [gap for gap in pairs if not is_known(gap) or gap[0] < gap[1]]

    @property
    def compile(self) -> bool | None:
        """For `solve`. Compiled code would only call back into Python."""
        curves = [curve for band in self.bands for curve in (band.desired, band.weight)]
        return False if any(curve.is_black_box for curve in curves) else None

    def forced_zero(self, numtaps: int) -> str | None:
        """Symmetry fixes the gain at zero at some frequencies. Says so if a band asks for more."""
        first, last = self.bands[0], self.bands[-1]
        low, high = (first.lo, first.desired.samples[0]), (last.hi, last.desired.samples[-1])
        if self.delay is not None or not is_known(low, high, self.peak):
            return None
        rounding = 4 * np.finfo(float).eps * self.peak
        if self.type == "hilbert" and low[0] == 0 and abs(low[1]) > rounding:
            return "A hilbert filter has no gain at frequency 0. Start the band above 0."
        has_zero = (numtaps % 2 == 0) == (self.type == "bandpass")
        if has_zero and high[0] == 0.5 and abs(high[1]) > rounding:
            return (
                f"A {self.type} filter of {numtaps} taps has no gain at fs / 2 = {self.fs / 2}. "
                f"Use numtaps = {numtaps + 1}, or end the band below that frequency."
            )
        return None

    def _check_options(self) -> None:
        if self.type not in TYPES:
            raise ValueError(f"type must be one of {', '.join(TYPES)}; not {self.type!r}.")
        if self.norm not in ("max", "l2"):
            raise ValueError(f'norm must be "max" or "l2", not {self.norm!r}.')
        _check_positive("fs", self.fs)
        if self.max_gain is not None:
            _check_positive("max_gain", self.max_gain)
        if self.delay is None:
            return
        if is_known(self.delay) and not (_is_real(self.delay) and np.isfinite(self.delay)):
            raise ValueError(f"delay must be a finite number of samples, not {self.delay!r}.")
        if self.type != "bandpass":
            raise ValueError(
                f"type={self.type!r} chooses a symmetry, and with delay there is none. Give a "
                "complex desired instead: 1j for hilbert, or lambda f: 1j * f for a differentiator."
            )

    def _check_curves(self) -> None:
        if self.delay is None and any(jnp.iscomplexobj(b.desired.samples) for b in self.bands):
            raise ValueError("desired is complex, which linear phase cannot follow. Give a delay.")
        for i, band in enumerate(self.bands):
            weights = band.weight.samples
            if jnp.iscomplexobj(weights) or (is_known(weights) and np.any(weights < 0)):
                raise ValueError(f"weight must be positive, but weight[{i}] is not.")
        peaks = [band.weight.peak for band in self.bands if band.ripple is None]
        peaks = [band.weight.peak for band in self.bands] if self.norm == "l2" else peaks
        if peaks and is_known(peaks) and not any(peaks):
            raise ValueError("weight must be positive in a band whose error is minimized.")
        widths = [band.hi - band.lo for band in self.bands]
        if self.norm == "l2" and is_known(widths) and not any(widths):
            raise ValueError('norm="l2" integrates over the bands, so one must have a width.')


def largest(values: list[Any]) -> Any:
    return np.max(values) if is_known(values) else jnp.max(jnp.array(values))


def _read_edges(bands: Any, fs: Any) -> Any:
    """In cycles a sample, with a row for each band."""
    is_nested = is_known(bands) and np.ndim(bands) == 2
    edges = finite_vector(np.ravel(bands) if is_nested else bands, "bands")
    if edges.size % 2:
        raise ValueError(f"bands has {edges.size} edges. Give two edges for each band.")
    if is_known(edges, fs) and np.any(np.diff([0, *edges, fs / 2]) < 0):
        raise ValueError(
            f"bands must increase from 0 to at most fs / 2 = {fs / 2}, but is {edges}. "
            "Sort the edges, or pass the sampling frequency as fs."
        )
    return edges.reshape(-1, 2) / fs


def _entries(given: Any, name: str, count: int) -> list[Any]:
    if callable(given):
        return [given] * count
    if not np.iterable(given) or isinstance(given, str):
        raise ValueError(f"{name} must be a sequence with an entry for each band, not {given!r}.")
    if len(entries := list(given)) != count:
        raise ValueError(
            f"bands has {2 * count} edges and {name} has {len(entries)} entries. Give two edges "
            f"and one entry of {name} for each band."
            + " The values at a band's two edges go in a pair."
            * (len(entries) == 2 * count)
        )
    return entries


def _curves(entries: list[Any], name: str, edges: Any, fs: Any) -> list[Curve]:
    """If one is a line, all numbers become lines, so that the bands share a program."""
    labels = [f"{name}[{i}]" for i in range(len(entries))]
    values = [
        e if callable(e) else _numbers(e, label) for e, label in zip(entries, labels, strict=True)
    ]
    has_lines = any(not callable(value) and value.ndim for value in values)
    curves = []
    for value, label, (lo, hi) in zip(values, labels, edges, strict=True):
        if callable(value):
            curves.append(_function(value, label, lo, hi, fs))
        else:
            curves.append(
                _line(value * np.ones(2), lo, hi) if has_lines else Curve.constant(value[()])
            )
    return curves


def _numbers(entry: Any, label: str) -> Any:
    xp: Any = np if is_known(entry) else jnp
    try:
        value = xp.asarray(entry, complex if xp.iscomplexobj(xp.asarray(entry)) else float)
    except (TypeError, ValueError):
        value = None
    is_missing = value is None or np.ma.is_masked(entry)
    if is_missing or value.shape not in ((), (2,)) or (xp is np and not np.isfinite(value).all()):
        raise ValueError(
            f"{label} is {entry!r}. Give a finite number, a pair of them for the band's two "
            "edges, or a function of frequency."
        )
    return value


def _line(ends: Any, lo: Any, hi: Any) -> Curve:
    start, slope = ends[0], (ends[1] - ends[0]) / (hi - lo + (hi == lo))
    return Curve(lambda f: start + slope * (f - lo), ends)


def _function(given: Any, label: str, lo: Any, hi: Any, fs: Any) -> Curve:
    function = traceable(given, label, sip.Interval(lo * fs, hi * fs))

    def in_cycles(f: Array) -> Array:
        value = 1.0 * jnp.asarray(function(f * fs))
        if value.size != 1:
            raise ValueError(f"{label} must return one number for one frequency.")
        return value.reshape(())

    curve = Curve(in_cycles, None, True, isinstance(function, BlackBox))
    f = (1 - SHARES) * lo + SHARES * hi
    samples = curve.at(f.clip(lo, hi))
    if is_known(samples) and not np.isfinite(samples).all():
        place = f[np.argmin(np.isfinite(samples))] * fs
        raise ValueError(f"{label} is not finite at frequency {place:g}. Keep the band from there.")
    return curve._replace(samples=samples)


def _read_ripple(entry: Any, index: int) -> Any:
    if entry is not None:
        _check_positive(f"ripple[{index}]", entry)
    return entry if entry is None else np.float64(1) * entry


def _check_positive(name: str, value: Any) -> None:
    if is_known(value) and not (_is_real(value) and 0 < value < np.inf):
        raise ValueError(f"{name} must be a positive and finite number, not {value!r}.")


def _is_real(value: Any) -> bool:
    is_scalar = getattr(value, "shape", None) == () and np.isrealobj(value)
    return isinstance(value, numbers.Real) or is_scalar
