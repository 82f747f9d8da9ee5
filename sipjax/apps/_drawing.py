"""What all the plots share. Matplotlib is optional, so it is imported on first use."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import sipjax as sip

from .._run import evaluate
from ._geometry import is_unbounded, pieces, sample, sample_unbounded

_MARK: dict[str, Any] = {"marker": "o", "linestyle": "", "color": "C3", "clip_on": False}
_WIDEST_EVEN = 30
_BETWEEN_PEAKS = np.linspace(0, 1, 64, endpoint=False) ** 2
_LEGEND_HEIGHT = 20
"""In points."""


def get_axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need Matplotlib: pip install matplotlib.") from None
    return pyplot.subplots(layout="constrained")[1]


def legend_above(ax: Any, title: str) -> None:
    """In one row between the title and the axes, where it covers nothing. Labels may repeat."""
    handles, labels = ax.get_legend_handles_labels()
    named = dict(zip(labels, handles, strict=True))
    spacing = {"borderaxespad": 0, "columnspacing": 1.2, "handlelength": 1.6, "fontsize": "small"}
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": len(named)}
    ax.legend(named.values(), named.keys(), frameon=False, **place, **spacing)
    ax.set_title(title, pad=_LEGEND_HEIGHT)


def decibels(response: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.maximum(np.abs(response), 1e-16))


def draw_errors(domain: Any, residual: Any, error: Any, active: Any, label: str, ax: Any) -> Any:
    """An approximation's error, or its size if it is complex, between the largest values."""

    def shown(t: Any) -> Any:
        value = residual(t)
        return jax.numpy.abs(value) if jax.numpy.iscomplexobj(value) else value

    ax = draw_over_set(domain, shown, active, label, ax)
    if ax.get_ylabel() == label:
        for side in (-1, 1) if ax.dataLim.ymin < 0 else (1,):
            ax.axhline(side * float(error), color="0.3", linestyle="--", linewidth=0.8)
    ax.set_title(f"largest error {error:.6g}", loc="left")
    return ax


def draw_over_set(index_set: Any, function: Callable, active: Any, label: str, ax: Any) -> Any:
    """Curves over one dimension, and a map of the highest entry over the first two of several."""
    ax = get_axes(ax)
    parts = pieces(index_set)
    binds = np.asarray(active.multipliers) > 0
    marks = np.asarray(active.points)[binds]

    def entries(t: Any) -> Any:
        return jax.numpy.hstack(jax.tree.map(jax.numpy.ravel, jax.tree.leaves(function(t))))

    tails = {i: sample_unbounded(p, marks) for i, p in enumerate(parts) if is_unbounded(p)}
    points = [tails[i][0] if i in tails else _sample(piece, marks) for i, piece in enumerate(parts)]
    values = [np.asarray(evaluate(jax.vmap(entries), t)) for t in points]
    points = [t.reshape(len(t), -1) for t in points]
    flat_marks = marks.reshape(len(marks), points[0].shape[1])
    dimension = points[0].shape[1] - all(isinstance(piece, sip.Simplex) for piece in parts)
    if dimension <= 1:
        for piece, t, v in zip(parts, points, values, strict=True):
            is_dotted = isinstance(piece, sip.Points) or np.ptp(t) == 0
            ax.set_prop_cycle(None)
            ax.plot(t[:, 0], v, "." if is_dotted else "-")
        ax.axhline(0, color="0.5", linewidth=0.8)
        at_marks = np.asarray(evaluate(jax.vmap(entries), marks))
        heights = at_marks[np.arange(len(marks)), active.components[binds]]
        ax.plot(flat_marks[:, 0], heights, label="active", **_MARK)
        ax.set(xlabel="t", ylabel=label)
        if tails:
            _compress_axes(ax, min(unit for _, unit in tails.values()), points, values)
    else:
        is_surface = [dimension == 2 and not isinstance(piece, sip.Points) for piece in parts]
        _draw_map(ax, points, [v.max(axis=1) for v in values], is_surface, label)
        ax.plot(*flat_marks[:, :2].T, label="active", markeredgecolor="white", **_MARK)
    if binds.any():
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    return ax


def _sample(piece: Any, marks: np.ndarray) -> np.ndarray:
    """Peaks that crowd together on an interval get points of their own between them."""
    t = sample(piece)
    if not isinstance(piece, sip.Interval):
        return t
    ends = np.unique(np.clip([piece.lo, *marks, piece.hi], piece.lo, piece.hi))
    return np.union1d(t, ends[:-1, None] + np.diff(ends)[:, None] * _BETWEEN_PEAKS)


def _compress_axes(ax: Any, unit: float, points: list, values: list) -> None:
    """Make an axis logarithmic far from zero, if an even one would hide what lies near it."""
    t, sizes = np.abs(np.vstack(points)[:, 0]), np.abs(np.vstack(values)).max(axis=1)
    if np.ptp(t) > _WIDEST_EVEN * unit:
        ax.set_xscale("asinh", linear_width=unit)
    near = np.nanmax(sizes[t <= t.min() + unit], initial=0.0)
    if np.nanmax(sizes) > _WIDEST_EVEN * near > 0:
        ax.set_yscale("asinh", linear_width=near)


def _draw_map(ax: Any, points: list, values: list, is_surface: list[bool], label: str) -> None:
    limits = {"vmin": np.nanmin(np.hstack(values)), "vmax": np.nanmax(np.hstack(values))}
    for t, v, smooth in zip(points, values, is_surface, strict=True):
        if smooth and np.ptp(t[:, :2], axis=0).all():
            image = ax.tripcolor(*t[:, :2].T, v, shading="gouraud", rasterized=True, **limits)
        else:
            order = np.argsort(v)  # The highest lie on top, which shows the maximum over the rest.
            image = ax.scatter(*t[order, :2].T, c=v[order], marker="s", rasterized=True, **limits)
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.margins(0)
    ax.set(xlabel="t[0]", ylabel="t[1]")
