"""One constraint at one x, ready to be enclosed over batches of boxes of t."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from .._run.jaxprs import Body, bodies, variables
from .complex_rules import enclose
from .enclosure import Enclosure, Unsupported
from .interpreter import constants, read, run

_OVERHEAD_FLOATS = 2**11
_CACHED_FLOATS = 2**15
"""Entries times boxes of the largest array, for a batch that stays in the processor's cache."""
_MOST_FLOATS = 2**25
"""Floats that all arrays of one batch may hold."""
_TOO_LARGE = "arrays of millions of terms"


class Evaluator:
    """What does not depend on t is enclosed once, when this is made."""

    def __init__(self, body: Body, x: Enclosure) -> None:
        (x_var, self._t), (self._result,) = body.inputs, body.outputs
        self._values = {x_var: x, **constants(body)}
        self.t_shape: tuple[int, ...] = self._t.aval.shape

        moving, fixed, self._eqns = {self._t}, [], []
        for eqn in body.needed():
            if moving.isdisjoint(variables(eqn.invars)):
                fixed.append(eqn)
            else:
                self._eqns.append(eqn)
                moving.update(eqn.outvars)
        self._sizes = [1, math.prod(self.t_shape), *_sizes(self._eqns)]
        slopes = 0 if x.form is None else x.form.gradient.lo.shape[-2]
        if max(_sizes(fixed), default=0) * (slopes + 2) > _MOST_FLOATS:
            raise Unsupported(_TOO_LARGE)
        run(fixed, self._values)

    def __call__(self, t: Enclosure) -> Enclosure:
        """The vector of the constraint's values, given an enclosure of the flat t."""
        values = {**self._values, self._t: t.reshape(self.t_shape)}
        run(self._eqns, values)
        return enclose(read(values, self._result))

    @property
    def round_size(self) -> int:
        """The number of boxes below which NumPy's overhead makes a batch no quicker."""
        return min(max(_OVERHEAD_FLOATS // max(self._sizes), 32), 256)

    def batch_size(self, terms: int) -> int:
        """How many boxes to enclose at a time, with forms of this many terms."""
        fits = _MOST_FLOATS // (sum(self._sizes) * (terms + 3))
        if fits == 0:
            raise Unsupported(_TOO_LARGE)
        return min(fits, max(64, _CACHED_FLOATS // max(self._sizes)))

    def batches(self, count: int, terms: int) -> Iterator[slice]:
        size = self.batch_size(terms)
        return (slice(start, start + size) for start in range(0, count, size))


def _sizes(eqns: Sequence[Any]) -> Iterator[int]:
    """The number of entries in each array that these equations make."""
    for eqn in eqns:
        yield from (math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)
        if eqn.primitive.name == "dot_general":
            summed = (eqn.invars[0].aval.shape[k] for k in eqn.params["dimension_numbers"][0][0])
            yield eqn.outvars[0].aval.size * math.prod(summed)
        if eqn.primitive.name == "conv_general_dilated":
            yield eqn.outvars[0].aval.size * eqn.invars[1].aval.size
        for body in bodies(eqn):
            yield from _sizes(body.equations)
