"""Solve a problem again with the constraints that its pinches imply."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..._model.contacts import Contacts, Touches
from ..._model.flat import NO_INDEX, Family, Flat
from ..._model.inputs import Floats
from ..._model.layout import Layout
from ..._model.program import Traced
from ..._model.result import Result
from ..._model.status import Reason, Verdict
from ..._model.structure import Shape
from ..._model.tracing import Request, trace_all
from ..._run import eager, is_traced, running
from ..._run.pieces import to_device
from ..._run.translate import as_host
from ..sequel import followed_by, steps_left
from .finding import Pinch, find_pinches, implied_rows
from .planes import Curve, taylor_value


def with_pinches_stated(
    flat: Flat, earlier: Result, solve: Callable[[Flat, Floats, int], Result]
) -> Result:
    """`solve(flat, x0, max_steps)` solves another problem. The result has the shapes of `earlier`.

    The numbers of `flat` must be known, but may carry derivatives.
    """
    known, first = jax.tree.map(as_host, lax.stop_gradient((flat, _without_proof(earlier))))
    x = flat.outline.layout.ravel(first.x)
    with running(False):
        if not (steps_left(first) and (pinches := find_pinches(known, x))):
            return earlier
        rows, (curve, t, *_) = implied_rows(known, pinches), pinches[0].place
        owner, width = flat.families[curve.family].owners[curve.member], first._verdict.point.size
        verdict = Verdict.of(Reason.SOLVED_WITHOUT_INTERIOR, owner, t, width)
    if is_traced(flat):
        rows = eager.call(lambda _, flat: implied_rows(flat, pinches), rows, flat, compile=False)
    # A curved term is convex only on the equalities, so the solve must start there.
    again = solve(_restated(flat, x, pinches, *rows), x, steps_left(first))
    whole = to_device(followed_by(first, again))
    # Only the user's own constraints may stand in the way of a proof.
    is_own = again.certificate is None or (again.certificate.constraint or 0) < len(first._labels)
    if not (again.success and is_own):
        return dataclasses.replace(earlier, history=whole.history, stats=whole.stats)
    verdict, contacts = to_device((verdict, _contacts(first, again, pinches)))
    return dataclasses.replace(
        again,
        history=whole.history,
        stats=whole.stats,
        _verdict=verdict,
        _contacts=contacts,
        _labels=first._labels,
    )


def _without_proof(result: Result) -> Result:
    return dataclasses.replace(result, certificate=None)


def _restated(
    flat: Flat, x: Floats, pinches: Sequence[Pinch], zeros: list, signs: list, points: list
) -> Flat:
    """With one more Inequality and one more Equality, or whichever has any rows."""
    outline, layout = flat.outline, Layout(jax.tree.structure(0), ((flat.size,),))
    signed: list[Any] = [pinch for pinch in pinches if pinch.order]
    curved = [_if_curved(flat, pinch.place.curve) for pinch in signed]

    def terms(y: Array, x: Array, rows: list, points: list, curved: list) -> list[Array]:
        return [
            plane if g is None else taylor_value(g, pinch.place._replace(t=t), y, pinch.order)
            for pinch, plane, t, g in zip(signed, _planes(y, x, rows), points, curved, strict=True)
        ]

    def traced(function: Callable[..., Any], *args: Any) -> Traced:
        request = Request(function, None, "constraint", "")
        return trace_all([request], layout, (x, *args), may_reuse=False)[0]

    owner = len(outline.labels)
    members = [(traced(terms, signs, points, curved), NO_INDEX)] if signs else []
    families: list[Any] = [Family.of([member], (owner,)) for member in members]
    equalities = [traced(_planes, zeros)] if zeros else []
    return dataclasses.replace(
        flat,
        families=(*flat.families, *families),
        equalities=(*flat.equalities, *equalities),
        outline=dataclasses.replace(
            outline,
            labels=outline.labels + ("",) * len(families + equalities),
            equality_owners=outline.equality_owners + (owner + len(families),) * len(equalities),
            has_pinches_stated=True,
        ),
    )


def _if_curved(flat: Flat, curve: Curve) -> Traced | None:
    """The function, if a tangent plane would stand for only a part of what a pinch implies.

    Its first Taylor term that is not 0 is a limit of multiples of it, and so is convex.
    """
    family = flat.families[curve.family]
    return family.function(curve.member) if family.program.shape == Shape.CURVED else None


def _planes(y: Array, x: Array, rows: list[Array]) -> list[Array]:
    return [row[:-1] @ (y - x) + row[-1] for row in rows]


def _contacts(first: Result, again: Result, pinches: Sequence[Pinch]) -> Contacts:
    """No finite multiplier at a pinch could do what a derivative's does."""
    like = first._contacts
    found: Any = jax.tree.map(np.asarray, again._contacts)
    groups = found.groups[: len(like.groups)]
    pushes = iter(again.active[len(first._labels)].multipliers)
    binding = [p.place for p in pinches if (p.order and next(pushes) > 0) or any(p.zeros)]
    sites = sorted({(*place.curve[:3], float(place.t)) for place in binding})

    def touches(index: int) -> Touches:
        added = [(*site, np.inf) for family, *site in sites if family == index]
        return _fitted(groups[index].touches, added, len(like.groups[index].touches.multipliers))

    return dataclasses.replace(
        like,
        groups=tuple(dataclasses.replace(g, touches=touches(i)) for i, g in enumerate(like.groups)),
        equality_multipliers=found.equality_multipliers[: len(like.equality_multipliers)],
    )


def _fitted(touches: Touches, added: Sequence[tuple], count: int) -> Touches:
    """The `count` heaviest points of both, with padding if need be."""
    fields = zip(touches, *added, strict=True)
    both = Touches._make(np.array([*old, *new], old.dtype) for old, *new in fields)
    order = np.argsort(-both.multipliers)
    chosen = Touches._make(field[np.resize(order, count)] for field in both)
    weights: Any = np.where(np.arange(count) < len(order), chosen.multipliers, 0.0)
    return chosen._replace(multipliers=weights)
