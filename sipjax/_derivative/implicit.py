"""The derivative rules: the implicit function theorem for x, and the envelope theorem for fun."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._methods.solution import Solution
from .._model.flat import Flat
from .._model.inputs import PyTree
from .._run import staged
from .conditions import ActiveSet, Unknowns, find_active_set, lagrangian

_RANK_TOLERANCE = 1e-8

Restate = Callable[[Flat], Flat]


class Answer(NamedTuple):
    """What the rules rest on. `solution` is that of `restate(flat)`.

    `active` is its active set, or None if the rules are to find that when they run.
    """

    solution: Solution
    success: Array
    restate: Restate
    active: tuple[ActiveSet, Unknowns] | None = None


@staged
def active_set_of(flat: Flat, answer: Answer) -> tuple[ActiveSet, Unknowns]:
    """Within a rule, this takes three times as long to trace, and each rule traces it again."""
    return find_active_set(answer.restate(flat), answer.solution)


def minimizer(x: PyTree, flat: Flat, answer: Answer) -> PyTree:
    """`x` again, as a function of `flat`. Nothing runs until it is differentiated."""
    whole = jnp.pad(flat.outline.layout.ravel(x), (0, answer.solution.x.size - flat.size))
    return flat.outline.layout.unravel(_minimizer(answer.restate(flat), answer, whole))


def minimum(fun: Array, flat: Flat, answer: Answer) -> Array:
    """The same for `fun`."""
    return _minimum(answer.restate(flat), answer, fun)


@eqx.filter_custom_jvp
def _minimizer(flat: Flat, answer: Answer, x: Array) -> Array:
    return x


@_minimizer.def_jvp
def _minimizer_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    flat, answer, _ = primals
    active, unknowns, poison = _linearization(flat, answer)
    change = _response(flat, _times(poison, tangents[0]), active, unknowns)
    return _minimizer(*primals), poison * change.x


@eqx.filter_custom_jvp
def _minimum(flat: Flat, answer: Answer, fun: Array) -> Array:
    return fun


@_minimum.def_jvp
def _minimum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    flat, answer, _ = primals
    active, unknowns, poison = _linearization(flat, answer)
    _, change = eqx.filter_jvp(
        lambda f: lagrangian(f, active, unknowns), (flat,), (_times(poison, tangents[0]),)
    )
    return _minimum(*primals), poison * change


def _times(poison: Array, change: Flat) -> Flat:
    """A mask on the way can stop a NaN, so it goes in at both ends: one for each mode."""
    return jax.tree.map(lambda leaf: poison * leaf, change)


def _linearization(flat: Flat, answer: Answer) -> tuple[ActiveSet, Unknowns, Array]:
    """The unknowns carry their own derivative, so that the rules can be differentiated again.

    The last entry is 1, or NaN if the solve failed.
    """
    active, unknowns = answer.active or find_active_set(lax.stop_gradient(flat), answer.solution)
    unknowns = _root(flat, active, unknowns)
    return active, unknowns, jnp.where(answer.success, 1.0, jnp.nan)


@eqx.filter_custom_jvp
def _root(flat: Flat, active: ActiveSet, unknowns: Unknowns) -> Unknowns:
    return unknowns


@_root.def_jvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Unknowns, Unknowns]:
    flat, active, _ = primals
    unknowns = _root(*primals)
    return unknowns, _response(flat, tangents[0], active, unknowns)


def _conditions(flat: Flat, active: ActiveSet, unknowns: Unknowns) -> Unknowns:
    return jax.grad(lagrangian, 2)(flat, active, unknowns)


def _response(flat: Flat, change: Flat, active: ActiveSet, unknowns: Unknowns) -> Unknowns:
    """The change in the unknowns that keeps the optimality conditions as the data changes."""
    _, push = eqx.filter_jvp(lambda f: _conditions(f, active, unknowns), (flat,), (change,))
    push = jax.tree.map(
        lambda p, u: jnp.zeros_like(u) if p is None else -p,
        push,
        unknowns,
        is_leaf=lambda p: p is None,
    )
    _, apply = jax.linearize(lambda u: _conditions(flat, active, u), unknowns)
    solve = _least_squares_solver(apply, unknowns, active.basis)
    # JAX transposes a linear solve only if its whole right side varies, so that is one vector.
    right, unravel = ravel_pytree(push)
    return unravel(
        lax.custom_linear_solve(
            lambda vector: ravel_pytree(apply(unravel(vector)))[0],
            right,
            lambda _, vector: ravel_pytree(solve(unravel(vector)))[0],
            symmetric=True,
        )
    )


def _least_squares_solver(
    apply: Callable[[Unknowns], Unknowns], like: Unknowns, basis: Array
) -> Callable[[Unknowns], Unknowns]:
    """Solve [[H, J^T], [J, 0]] by the null-space method, with the smallest answer if singular.

    Rank is decided in the method's own well-scaled coordinates, which merges repeated rows.
    """
    size = like.x.size
    basis = jnp.pad(basis, (0, 1)) + np.diag(np.arange(size + 1) == size)
    zeros = jnp.zeros_like(like.multipliers)
    columns = lax.stop_gradient(
        jax.vmap(lambda b: apply(Unknowns(b[:size], b[size], zeros)))(basis.T)
    )
    hessian, jacobian = columns.x @ basis[:size], columns.multipliers.T
    norms = jnp.linalg.norm(jacobian, axis=1)
    row_scales = jnp.where(norms > 0, 1 / norms, 0.0)
    left, singular, right = jnp.linalg.svd(jacobian * row_scales[:, None], full_matrices=False)
    is_held = singular > _RANK_TOLERANCE
    inverse = (right.T * jnp.where(is_held, 1 / singular, 0.0)) @ left.T * row_scales
    free = jnp.eye(size + 1) - (right.T * is_held) @ right
    values, vectors = jnp.linalg.eigh(free @ hessian @ free)
    is_firm = values > 1e-11 * jnp.max(jnp.abs(hessian))
    give = (vectors * jnp.where(is_firm, 1 / values, 0.0)) @ vectors.T

    def solve(push: Unknowns) -> Unknowns:
        force = jnp.append(push.x, push.level) @ basis
        z = inverse @ push.multipliers
        z += give @ (force - hessian @ z)
        step = basis @ z
        return Unknowns(step[:size], step[size], (force - hessian @ z) @ inverse)

    return solve
