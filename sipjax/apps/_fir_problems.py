"""The semi-infinite programs behind `fir`, for a filter of a given length."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import sipjax as sip

from ._bands import Band, Curve, Specification, largest
from ._checks import is_known, solved
from ._response import Response
from ._ripple import RELATIVE_TOL, minimize_ripple

LEAST_ERROR = 1e-9
"""No design is pushed below this share of the largest weighted gain, which is -180 dB."""
_DEFAULT_CAP = 1e6
"""The gain outside the bands, over the largest desired, past which rounding would ruin the taps."""
_PANEL = 32
"""Gauss's rule of this many points integrates `_PERIODS` periods of a wave to rounding."""
_PERIODS = 8
_PANELS_FOR_A_FUNCTION = 64
"""A function may have kinks, where the rule converges slowly."""
_POINTS_PER_WAVE, _LEAST_GRID = 6, 512
"""The fine grid then has 24 for each ripple, where Parks and McClellan take 16. Below the second,
the default's costs nothing to speak of."""
_SHARE_STEPS = 8
"""A band's share of the ripples is rounded up to these, since each new grid takes a trace."""
_ADVICE = "Use fewer taps, narrow the gaps between the bands, or give max_gain."

_ZERO, _ONE = np.float64(0), np.float64(1)


def least_ripple(spec: Specification, response: Response) -> sip.Result:
    """Minimize the weighted error in the bands that have no ripple, and keep the others to it."""
    terms = [
        (band, band.weight, _ONE, _ZERO)
        if band.ripple is None
        else (band, Curve.constant(_ONE), _ZERO, band.ripple)
        for band in spec.bands
    ]
    return _minimize(spec, response, terms)


def least_share(spec: Specification, response: Response) -> sip.Result:
    """Minimize the largest share of its ripple that a band takes. Other bands are only capped."""
    terms = [
        (band, Curve.constant(_ONE), _ZERO, _cap(spec._replace(max_gain=None)))
        if band.ripple is None
        else (band, Curve.constant(1 / band.ripple), _ONE, _ZERO)
        for band in spec.bands
    ]
    return _minimize(spec, response, terms)


def least_squares(spec: Specification, response: Response) -> tuple[sip.Result, Any]:
    """Minimize the integral of the weighted squared error, which is returned too."""
    factor, target, rest, size = _triangular_form(spec, response)
    limited = [
        _within(response, band, Curve.constant(_ONE), None, band.ripple, f"band {i}")
        for i, band in enumerate(spec.bands)
        if band.ripple is not None
    ]
    # `tol` is relative above one, so that is where the error is no longer mostly rounding.
    unit = LEAST_ERROR**2 / RELATIVE_TOL * (size + (size == 0))
    unit = unit if is_known(unit) else lax.stop_gradient(unit)
    start = _best_fit(factor, target)

    def solve(constraints: list[sip.ForAll]) -> sip.Result:
        problem = sip.Problem(
            lambda c: (jnp.sum((factor @ c - target) ** 2) + rest) / unit, constraints
        )
        return sip.solve(problem, start, tol=RELATIVE_TOL, compile=spec.compile)

    # The default cap seldom binds, and searching the gaps for it is a third of the work.
    result = solve(limited) if spec.max_gain is None and is_known(spec, start) else None
    if result is None or not _is_below_the_cap(spec, response, result):
        result = solve(limited + _caps(spec, response, None))
    fun = np.asarray(result.fun) if is_known(result.fun, unit) else result.fun
    return solved(result, _ADVICE), fun * unit


def _minimize(spec: Specification, response: Response, terms: list[tuple]) -> sip.Result:
    constraints = [
        _within(response, band, weight, share, allowance, f"band {i}")
        for i, (band, weight, share, allowance) in enumerate(terms)
    ]
    # The size of a complex response has a cone's tip at c = 0, which is a poor place to start.
    start = None if spec.delay is None else _best_fit(*_triangular_form(spec, response)[:2])
    weight = largest([weight.peak * share for _, weight, share, _ in terms])
    gain = largest([weight.peak * band.desired.peak * share for band, weight, share, _ in terms])
    # Where only stopbands are minimized, their weight meets the gain of the others.
    gain = gain + (gain == 0) * weight * spec.peak
    reach = response.reach
    return minimize_ripple(
        constraints + _caps(spec, response, _ZERO),
        reach.size,
        lambda c, _: weight * reach @ jnp.abs(c),
        LEAST_ERROR * gain,
        start=start,
        advice=_ADVICE,
        compile=spec.compile,
        method=_method(spec, response),
    )


def _method(spec: Specification, response: Response) -> sip.Exchange:
    """The default grid allows for any g. A sum of waves has about one peak for each.

    The bands share the peaks by width, and each gets the grid that the widest needs.
    """
    points, widths = _POINTS_PER_WAVE * response.reach.size, [b.hi - b.lo for b in spec.bands]
    has_functions = any(band.desired.needs_jax or band.weight.needs_jax for band in spec.bands)
    if has_functions or points < _LEAST_GRID:
        return sip.Exchange()
    if is_known(widths) and sum(widths) > 0:
        points = points * math.ceil(_SHARE_STEPS * max(widths) / sum(widths)) // _SHARE_STEPS
    return sip.Exchange(grid_points=points)


def _within(
    response: Response, band: Band, weight: Curve, share: Any, allowance: Any, name: str
) -> sip.ForAll:
    """The weighted error is at most `share * x[-1] + allowance`. With no share, x is only c.

    Bands and gaps share this function, so the solver treats them as one family.
    """
    miss, scale = response.miss(band.desired), weight.function

    def error(x: Array, f: Array) -> Array:
        if share is None:
            return scale(f) * miss(x, f) - allowance
        return scale(f) * miss(x[:-1], f) - share * x[-1] - allowance

    return sip.ForAll(sip.Interval(band.lo, band.hi), error, name=name)


def _cap(spec: Specification) -> Any:
    if spec.max_gain is not None:
        return _ONE * spec.max_gain
    return _DEFAULT_CAP * (spec.peak + (spec.peak == 0))


def _is_below_the_cap(spec: Specification, response: Response, result: sip.Result) -> bool:
    if not is_known(result.x) or not result.success:
        return False
    return response.reach @ np.abs(np.asarray(result.x)) <= _cap(spec)


def _caps(spec: Specification, response: Response, share: Any) -> list[sip.ForAll]:
    zero, one, cap = Curve.constant(_ZERO), Curve.constant(_ONE), _cap(spec)
    gaps = [Band(lo, hi, zero, one, cap) for lo, hi in spec.gaps]
    return [_within(response, gap, one, share, cap, "max_gain") for gap in gaps]


def _triangular_form(spec: Specification, response: Response) -> tuple[Any, Any, Any, Any]:
    """R, y and r for which the integral is |R c - y|^2 + r, and its value at c = 0."""
    blocks = []
    for band in spec.bands:
        f, widths = _quadrature(band, response)
        matrix, target = response.rows(band.desired, f)
        weights = widths * band.weight.at(f)
        xp: Any = np if is_known(matrix, target, weights) else jnp
        rows = weights[:, None] ** 0.5 * xp.column_stack([matrix, target])
        blocks += [rows.real, rows.imag] if xp.iscomplexobj(rows) else [rows]
    xp = np if is_known(blocks) else jnp
    columns = blocks[0].shape[1]
    whole = xp.linalg.qr(xp.vstack([*blocks, np.zeros((columns, columns))]), mode="r")
    return whole[:-1, :-1], whole[:-1, -1], whole[-1, -1] ** 2, whole[:, -1] @ whole[:, -1]


def _best_fit(factor: Any, target: Any) -> Any:
    """Least squares with no constraint, leaving out what the bands hardly see."""
    if is_known(factor, target):
        return np.linalg.lstsq(factor, target, LEAST_ERROR)[0]
    return jnp.linalg.lstsq(*lax.stop_gradient((factor, target)), LEAST_ERROR)[0]


def _quadrature(band: Band, response: Response) -> tuple[Any, Any]:
    """The squared error has waves of up to `numtaps` periods for each cycle a sample."""
    width, distances = band.hi - band.lo, response.distances
    fastest = max(response.numtaps, np.abs(distances).max() if is_known(distances) else 0)
    panels = 1 + int(fastest * (width if is_known(width) else 0.5) / _PERIODS)
    if band.desired.needs_jax or band.weight.needs_jax:
        panels = max(panels, _PANELS_FOR_A_FUNCTION)
    nodes, weights = _gauss_rule()
    shares = (np.arange(panels)[:, None] + (1 + nodes) / 2).ravel() / panels
    return band.lo + width * shares, width * np.tile(weights, panels) / (2 * panels)


@functools.cache
def _gauss_rule() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(_PANEL)
