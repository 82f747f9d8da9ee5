"""Every use of `jax.core`, `jax.extend` and `jax.interpreters`, which change between releases.

`jax.extend` loads JAX's kernel languages, so it is imported late, and a plain solve goes without.
"""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters import ad, batching, mlir

Equation = Any

untraced = jax.core.eval_context
"""A context in which JAX computes values, whatever transformation surrounds it."""

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
}
_PRINTS = {"debug_print", "debug_callback"}
_LIBRARY = os.path.join(jax.__path__[0], "")
_generation, _generations = jax.make_user_context(), itertools.count()


class Body(NamedTuple):
    """A jaxpr, closed or not. `constants` maps each of its constant variables to its value."""

    constants: dict[Any, Any]
    inputs: Sequence[Any]
    equations: Sequence[Equation]
    outputs: Sequence[Any]

    @classmethod
    def of(cls, jaxpr: Any) -> "Body":
        inner = getattr(jaxpr, "jaxpr", jaxpr)
        constants = dict(zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True))
        return cls(constants, inner.invars, inner.eqns, inner.outvars)

    def run(self, *inputs: Any, apply: Callable[..., Any] | None = None) -> list[Any]:
        """In JAX. `apply(position, equation, *operands)` may stand in for each equation."""
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if is_literal(atom) else values[atom]

        for position, eqn in enumerate(self.equations):
            operands = map(read, eqn.invars)
            results = bind(eqn, *operands) if apply is None else apply(position, eqn, *operands)
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, self.outputs))

    def needed(self, *, prints: bool = False) -> list[Equation]:
        """The equations that the outputs depend on, or that may write to a mutable array."""
        wanted, kept = set(variables(self.outputs)), []
        for eqn in reversed(self.equations):
            has_effect = eqn.effects and (prints or eqn.primitive.name not in _PRINTS)
            if has_effect or not wanted.isdisjoint(eqn.outvars):
                wanted.update(variables(eqn.invars))
                kept.append(eqn)
        return kept[::-1]

    def divided(self, known: Iterable[Any]) -> tuple[list[Equation], list[Equation], set[Any]]:
        """The equations that need only the `known` variables, the rest, and all that is known."""
        early, late, ready = [], [], set(known)
        for eqn in self.needed():
            if not calls_python(eqn) and ready.issuperset(variables(eqn.invars)):
                early.append(eqn)
                ready.update(eqn.outvars)
            else:
                late.append(eqn)
        return early, late, ready


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def is_literal(atom: Any) -> bool:
    return hasattr(atom, "val")


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not is_literal(atom)]


def callee(eqn: Equation) -> Body | None:
    """The body of an equation whose value is just that of a call."""
    name = _CALLS.get(eqn.primitive.name)
    return None if name is None else Body.of(eqn.params[name])


def calls_python(eqn: Equation) -> bool:
    return bool(eqn.effects) or "callback" in eqn.params


def library_function(eqn: Equation) -> str | None:
    """The name of JAX's own function that an equation calls, if it does."""
    if eqn.primitive.name not in _CALLS:
        return None
    called = eqn.params[_CALLS[eqn.primitive.name]]
    name, _, place = getattr(called, "jaxpr", called).debug_info.func_src_info.partition(" at ")
    return name if place.startswith(_LIBRARY) else None


def bodies(eqn: Equation) -> Iterator[Body]:
    for value in eqn.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if is_jaxpr(item):
                yield Body.of(item)


def scan_sizes(eqn: Equation) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many after them are carried."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    fixed, carried, _ = eqn.params["ft_in"].unpack()
    return len(fixed), len(carried)


def bind(eqn: Equation, *operands: Any) -> list[Any]:
    """Have JAX apply an equation."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def fresh_jaxpr(function: Callable[..., Any], *types: Any) -> tuple[Any, Any]:
    """The jaxpr and the types of the results, with no part taken from JAX's own caches.

    JAX keeps its trace of a jitted function, a loop's body or a branch, whatever they read.
    Passing those caches by is slow, so it is done only for a function that has such a part.
    """

    def trace() -> tuple[Any, Any]:
        return jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*types)

    found = trace()
    if not _may_be_stale(Body.of(found[0]), is_in_library=False):
        return found
    with _generation(next(_generations)):
        return trace()


def _may_be_stale(body: Body, is_in_library: bool) -> bool:
    for eqn in body.equations:
        for name in {"jaxpr", "call_jaxpr", "body_jaxpr", "branches"}.intersection(eqn.params):
            # Of the library's own functions, only jnp.piecewise calls back, and does so in a cond.
            if name == "branches":
                return True
            is_own = is_in_library or library_function(eqn)
            if not is_own or _may_be_stale(Body.of(eqn.params[name]), is_in_library=True):
                return True
    return False


def is_traced(tree: Any) -> bool:
    if isinstance(tree, np.ndarray):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def current_trace() -> Any:
    """Equal for two callers if they are traced together. A loop's body has a trace of its own."""
    from jax.extend import core

    return core.get_opaque_trace_state()


def is_top_level() -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing the caller."""
    here = current_trace()
    with untraced():
        return bool(here == current_trace())


def is_staging() -> bool:
    """Whether even known values would become part of a trace, as they do under `jit`."""
    return is_traced(jax.lax.stop_gradient(np.zeros(())))


def new_primitive(
    name: str, run: Callable, jvp: Callable, transpose: Callable, batch: Callable
) -> Callable[..., Any]:
    """The `bind` of an operation on `function`, whose `results` gives the shapes of its outputs.

    The rules get None for a tangent or cotangent of zero, and for an operand to transpose.
    """
    from jax.extend import core

    def nonzero(values: Sequence[Any]) -> list[Any]:
        return [None if isinstance(value, ad.Zero) else value for value in values]

    def transpose_rule(cotangents: Sequence[Any], *operands: Any, function: Any) -> list[Any]:
        known = [None if ad.is_undefined_primal(value) else value for value in operands]
        shapes = [value.aval for value in operands if ad.is_undefined_primal(value)]
        if all(value is None for value in nonzero(cotangents)):
            return [None] * len(operands)
        found = iter(transpose(function, known, shapes, nonzero(cotangents)))
        return [next(found) if value is None else None for value in known]

    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(lambda *operands, function: run(function, *operands))
    primitive.def_abstract_eval(
        lambda *_, function: [jax.core.ShapedArray(r.shape, r.dtype) for r in function.results]
    )
    ad.primitive_jvps[primitive] = lambda xs, dxs, function: jvp(function, xs, nonzero(dxs))
    ad.primitive_transposes[primitive] = transpose_rule
    batching.primitive_batchers[primitive] = lambda xs, axes, function: batch(function, xs, axes)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda *xs, function: function(*xs)))
    return primitive.bind
