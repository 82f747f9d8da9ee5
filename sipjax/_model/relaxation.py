"""The problem of least violation: minimize s subject to g(x, t) <= s, in the variables (x, s)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._run import on_jax
from .._run.jaxprs import Body
from .._run.namespace import using
from .flat import Flat, group
from .layout import Layout
from .program import Traced, separate


def relax(flat: Flat, least: float) -> Flat:
    """With s at `least` or more. The equalities and bounds stay. All numbers must be known."""
    size = flat.size + 1

    def retrace(function: Traced, value: Callable[[Array, Array], Array]) -> Traced:
        t = function.program.inputs[1]
        with using(on_jax):
            closed = jax.make_jaxpr(value)(jax.ShapeDtypeStruct((size,), np.float64), t)
        traced = separate(Body.of(closed), has_vector_t=function.program.terms is not None)
        return dataclasses.replace(traced, damping=function.damping, is_complex=function.is_complex)

    def unchanged(h: Traced) -> Traced:
        return retrace(h, lambda y, t: h.as_written(y[:-1], t)[0])

    def lowered(g: Traced) -> Traced:
        # On an unbounded interval, a violation is that of the damped function.
        damping: Any = g.damping or (lambda t: 1.0)
        return retrace(g, lambda y, t: g.as_written(y[:-1], t)[0] - y[-1] / damping(t))

    members = [(f.member(i), owner) for f in flat.families for i, owner in enumerate(f.owners)]
    return Flat(
        retrace(flat.objective, lambda y, t: y[-1:]),
        group(((lowered(g), piece), owner) for (g, piece), owner in members),
        tuple(map(unchanged, flat.equalities)),
        np.append(flat.lower, least),
        np.append(flat.upper, np.inf),
        dataclasses.replace(
            flat.outline,
            layout=Layout(jax.tree.structure(0), ((size,),)),
            bounded_below=(*flat.outline.bounded_below, flat.size),
        ),
    )
