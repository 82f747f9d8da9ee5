"""The deletion rule never drops a maximizer, and the grids are as fine as they claim."""

import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip
from sipjax._model.flat import flatten
from sipjax._oracle import deletion
from sipjax._run import running

pytestmark = pytest.mark.usefixtures("at_once")


def wavy(x, t, xp=jnp):
    return xp.abs(xp.sin(5 * t) - x[0] - x[1] * t) + 0.3 * x[2] ** 2 * t - 2


def bumps(x, t, xp=jnp):
    return x[0] * xp.cos(4 * t[0]) + x[1] * xp.sin(3 * t[1]) + x[2] * t[0] * t[1] - 3


def family_of(index_set, g):
    problem = sip.Problem(jnp.sum, [sip.ForAll(index_set, g)])
    return flatten(problem, np.zeros(3), ())[0].families[0]


def points_of_box(rng, x, radius):
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * 2 - 1
    return x + radius * np.concatenate([corners, rng.uniform(-1, 1, (12, 3))])


@pytest.mark.parametrize("given", [False, True], ids=["estimated", "given"])
@pytest.mark.parametrize("radius", [0.1, 1e-2, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_every_maximizer_of_the_whole_grid_survives(seed, radius, given):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-0.5, 0.5, 3)
    constants = dict(reach=radius * (1 + 2 + 0.6 * 0.6 * 2), in_t=5 + 0.6 + 0.11) if given else {}
    kept = deletion.thin(
        family_of(sip.Interval(0, 2), wavy),
        0,
        x,
        radius * np.eye(3),
        max_h=0.02,
        allowance=lambda top, reach: radius / 10,
        **constants,
    )
    grid, dense = np.linspace(0, 2, round(1 / kept.h) + 1), np.linspace(0, 2, 200_001)
    assert kept.error <= radius / 10
    assert kept.share == pytest.approx(len(kept.points) / len(grid))
    assert kept.share < 4 * np.sqrt(radius)
    for z in points_of_box(rng, x, radius):
        best = grid[np.argmax(wavy(z, grid, np))]
        assert np.abs(kept.points - best).min() < 1e-14
        assert wavy(z, dense, np).max() <= wavy(z, kept.points, np).max() + kept.error


def test_a_disc_is_covered_and_never_left():
    rng, radius = np.random.default_rng(0), 3e-3
    x, family = np.array([0.7, -0.4, 0.5]), family_of(sip.Ball([0.5, 0.0], 1.0), bumps)
    kept = deletion.thin(
        family, 0, x, radius * np.eye(3), max_h=0.1, allowance=lambda top, reach: 1e-3
    )
    length, angle = np.meshgrid(np.linspace(0, 1, 300), np.linspace(0, 2 * np.pi, 1000))
    dense = np.array([0.5 + length * np.cos(angle), length * np.sin(angle)])
    assert np.linalg.norm(kept.points - [0.5, 0.0], axis=1).max() <= 1
    assert kept.error <= 1e-3 and kept.share < 0.05
    for z in points_of_box(rng, x, radius):
        assert bumps(z, dense, np).max() <= bumps(z, kept.points.T, np).max() + kept.error


def test_growing_grids_compile_at_most_two_sizes(compilations):
    family, x = family_of(sip.Interval(0, 2), wavy), np.array([0.1, 0.2, 0.3])
    for count in (1, 7, 1000, 3000, 10_000, 70_000):
        t = np.linspace(0, 2, count)
        with running(True):
            values = deletion.values_on(family, 0, x, t)
        np.testing.assert_allclose(values[:, 0], wavy(x, t, np), atol=1e-14)
    assert 1 <= len(compilations) <= 2
