"""A grid's matrix is built once if its numbers are fixed, and never shared if they are not."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip
from sipjax._model.flat import flatten
from sipjax._oracle.grid import plan_grid, scan
from sipjax._oracle.matrices import build_matrices
from sipjax._sweep import job

X, WAVES = np.array([0.3, -0.2, 0.5]), np.arange(3.0)


def problem(level=0.0, pitch=1.0, end=2.0, cos=jnp.cos):
    def g(x, t):
        return jnp.abs(x @ cos(pitch * WAVES * t) - level)

    return sip.Problem(jnp.sum, [sip.ForAll(sip.Interval(0, end), g)])


def expected(count, level=0.0, pitch=1.0, end=2.0):
    u = np.linspace(0, 1, count)
    return np.abs(np.cos(pitch * np.outer(end * u * u * (3 - 2 * u), WAVES)) @ X - level)


@pytest.mark.parametrize(("name", "is_shared"), [("level", True), ("pitch", False), ("end", False)])
def test_members_share_a_matrix_only_if_the_parameter_leaves_it_alone(name, is_shared):
    params = np.array([0.7, 1.9])
    sweep = job.Job.of(lambda p: problem(**{name: p}), params, X, ())
    first, second = (job._member(sweep, params, index)[0] for index in (0, 1))
    is_fixed = jax.tree.unflatten(sweep.treedef, sweep.is_fixed)[0]
    family = build_matrices(first, is_fixed, None)(second).families[0]
    grid = plan_grid(family, X.size)
    assert set(family.scans) == ({grid.coarse, grid.fine} if is_shared else set())
    for count in (grid.coarse, grid.fine):
        values = jax.jit(functools.partial(scan, grid=grid, count=count))(family, X)[0]
        np.testing.assert_allclose(values[:count], expected(count, **{name: 1.9}), atol=1e-14)
        assert np.all(values[count:] == -np.inf)


def scans_of(stated, grid_points=None):
    flat = flatten(stated, X, ())[0]
    is_fixed = jax.tree.map(lambda _: True, flat)
    return build_matrices(flat, is_fixed, grid_points)(flat).families[0].scans


def test_a_matrix_past_the_cache_is_not_kept():
    assert set(scans_of(problem(), 50_000)) == {50_000}


def test_a_callback_is_left_to_run_with_the_solve():
    def cos(u):
        return jax.pure_callback(np.cos, jax.ShapeDtypeStruct(u.shape, u.dtype), u)

    assert scans_of(problem()) and not scans_of(problem(cos=cos))


def ripple(height):
    """No lower waves bring the third any closer to 0 over its half period."""

    def g(x, t):
        return jnp.abs(height * jnp.cos(3 * t) - x[1:] @ jnp.cos(WAVES * t)) - x[0]

    return sip.Problem(lambda x: x[0], [sip.ForAll(sip.Interval(0, np.pi), g)])


def test_a_jitted_solve_holds_its_matrix_as_a_constant_and_keeps_its_derivative():
    def optimum(height):
        return sip.solve(ripple(height), np.ones(4)).fun

    traced = jax.jit(jax.value_and_grad(optimum)).trace(0.7)
    assert "2048x3xf64>" in traced.lower().as_text().partition("call")[0]
    np.testing.assert_allclose(traced.lower().compile()(0.7), (0.7, 1.0), atol=1e-7)
