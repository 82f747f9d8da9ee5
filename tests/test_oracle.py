"""The search finds the true maximum at smooth peaks, kinks, cusps, jumps and boundaries."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip
from sipjax._model.flat import flatten
from sipjax._oracle import Grid, Peaks, line, plan_grid, region, search
from sipjax._oracle.curvature import summits
from sipjax._oracle.grid import node, scan
from sipjax._oracle.line import Accuracy, climb_line
from sipjax._run import running

C2, C3 = np.array([0.3137, 0.7211]), np.array([0.3137, 0.7211, 0.4459])
V6 = np.arange(1.0, 7.0) * np.array([1, -1, 1, 1, -1, 1])
UNIT, SQUARE, CUBE = sip.Interval(0, 1), sip.Box([0, 0], [1, 1]), sip.Box(np.zeros(3), 1)
FAR = sip.Box([1e8, 1e8], 1e8 + 1)


def powers(u):
    """u + u^2, whose slope at 0 is NaN to JAX."""
    return jnp.vander(u[None], 3)[0] @ np.array([1.0, 1.0, 0.0])


def hill(t):
    return 2 - jnp.sum((t - np.array([2.3137, 0.2])) ** 2)


# Each maximum is known in closed form.
CASES = {
    "smooth": (sip.Interval(0, 3), lambda t: jnp.sin(t), 1.0),
    "many peaks": (sip.Interval(0, 100), lambda t: jnp.cos(t) - (t - 20 * np.pi) ** 2 / 1e6, 1.0),
    "kink": (UNIT, lambda t: jnp.minimum(3 * (t - 0.3137), 0.3137**2 - t**2), 0.0),
    "cusp": (UNIT, lambda t: -jnp.sqrt(jnp.abs(t - 0.3137)), 0.0),
    "cusp at zero": (sip.Interval(-1, 2), lambda t: -jnp.sqrt(jnp.abs(t)), 0.0),
    "jump": (UNIT, lambda t: jnp.where(t <= 0.3137, t, 0.0), 0.3137),
    "flat top": (UNIT, lambda t: -((t - 0.3137) ** 4), 0.0),
    "end": (UNIT, lambda t: -jnp.sqrt(1 - t), 0.0),
    "next to an end": (UNIT, lambda t: 1e6 * t * (2e-6 - t), 1e-6),
    "constant": (UNIT, lambda t: 0 * t + 2, 2.0),
    "one point": (sip.Interval(2, 2), lambda t: t, 2.0),
    "hertz": (sip.Interval(1e9, 2e9), lambda t: jnp.sin(t / 1e9), 1.0),
    "points": (sip.Points(np.arange(1000.0)), lambda t: -jnp.abs(t - 617.25), -0.25),
    "components": (UNIT, lambda t: jnp.array([t - 1, 1 - (t - 0.3) ** 2, -t]), 1.0),
    "union": (sip.Union(UNIT, sip.Interval(2, 3)), lambda t: -((t - 1.6) ** 2), -0.16),
    "two squares": (sip.Union(SQUARE, sip.Box([2, 0], [3, 1])), hill, 2.0),
    "two discs": (sip.Union(sip.Ball(C2, 0.5), sip.Ball([2, 0], 1.0)), hill, 2.0),
    "square": (SQUARE, lambda t: jnp.exp(-jnp.sum((t - C2) ** 2)), 1.0),
    "long box": (sip.Box([0, 0], [1e12, 1]), lambda t: -jnp.sum((t - C2) ** 2), 0.0),
    "thin box": (sip.Box([0, 1], [1, 1 + 1e-14]), lambda t: -((t[0] - C2[0]) ** 2), 0.0),
    "edge": (SQUARE, lambda t: t[0] - (t[1] - 0.3 * t[0]) ** 2, 1.0),
    "ridge": (SQUARE, lambda t: -3 * abs((t - C2) @ C2) - (t[0] - C2[0]) ** 2, 0.0),
    "cone": (CUBE, lambda t: -jnp.linalg.norm(t - C3), 0.0),
    "pyramid": (CUBE, lambda t: -jnp.sum(jnp.abs(t - C3) * np.array([1, 5, 0.2])), 0.0),
    "spire": (SQUARE, lambda t: -(jnp.sum((t - C2) ** 2) ** 0.4), 0.0),
    "sphere": (sip.Ball(C3, 2.0), lambda t: t @ V6[:3], C3 @ V6[:3] + 2 * np.sqrt(14)),
    "disc": (sip.Ball([0, 0], 1.0), lambda t: -jnp.sum((t - C2) ** 2), 0.0),
    "entropy": (sip.Simplex(3), lambda t: jnp.sum(jax.scipy.special.entr(t)), np.log(3)),
    "facet": (sip.Simplex(3), lambda t: t[0] * t[1] - t[2], 0.25),
    "segment": (sip.Simplex(2), lambda t: t[0] * t[1] ** 2, 4 / 27),
    "6-ball": (sip.Ball(np.zeros(6), 1.0), lambda t: t @ V6, np.linalg.norm(V6)),
    "6-box": (sip.Box(-np.ones(6), 1), lambda t: t @ V6 - 2 * t @ t, 1.75 + 9.0),
    "6-simplex": (sip.Simplex(6), lambda t: t @ V6, 6.0),
    "powers on a face": (SQUARE, lambda t: -powers(t[0]) - (t[1] - C2[0]) ** 2, 0.0),
    "powers on a far face": (SQUARE, lambda t: -powers(1 - t[0]) - (t[1] - C2[0]) ** 2, 0.0),
    "powers far from 0": (FAR, lambda t: -powers(t[0] - 1e8) - (t[1] - 1e8 - C2[0]) ** 2, 0.0),
    "powers beside a face": (SQUARE, lambda t: 1.0002 * t[0] - powers(t[0]) + t[1], 1 + 1e-8),
    "powers and a kink": (SQUARE, lambda t: -powers(t[0]) - jnp.abs(t[1] - C2[0]), 0.0),
    "powers on a facet": (sip.Simplex(3), lambda t: -powers(t[0]) - (t[1] - C2[0]) ** 2, 0.0),
}


def family_of(index_set, height):
    problem = sip.Problem(lambda x: x[0], [sip.ForAll(index_set, lambda x, t: height(t) - x[0])])
    flat, x = flatten(problem, np.zeros(1), ())
    return flat.families[0], x


def maximum(index_set, height, fine=False):
    family, x = family_of(index_set, height)
    with running(False):
        peaks = search(family, x, plan_grid(family, 1), fine=fine)
    return float(peaks.values.max()), np.asarray(peaks.points[peaks.values.argmax()])


@pytest.mark.parametrize("name", CASES)
def test_maximum_is_exact(name):
    index_set, height, expected = CASES[name]
    value, t = maximum(index_set, height)
    assert value == pytest.approx(expected, abs=1e-11)
    assert np.max(height(t)) == pytest.approx(expected, abs=1e-11)


def test_climbs_along_a_ridge_leave_room_for_a_lower_peak():
    def height(t):
        ridge = -100 * (t[0] - 0.9 * t[1] - 0.03) ** 2 - 1e-3 * (t[0] + t[1] - 0.9) ** 4
        return jnp.maximum(ridge, -0.5 - 100 * jnp.sum((t - jnp.array([0.9, 0.1])) ** 2))

    family, x = family_of(SQUARE, height)
    with running(False):
        peaks = search(family, x, plan_grid(family, 1), fine=True)
    assert peaks.values[peaks.values > -np.inf][[0, -1]] == pytest.approx([0, -0.5], abs=1e-11)


def along_circle(t):
    """Highest at the angle 0.6, on a ridge that is level to 1e-8."""
    return 1e-8 * jnp.cos(jnp.arctan2(t[1], t[0]) - 0.6) - (t @ t - 0.64) ** 2


def sheet_to_an_edge(t):
    """The ridge is a curved sheet, which rises to where it meets the edge t[1] = t[2] = 0."""
    return -1e-8 * (t[1] + 2 * t[2]) - (t[0] - 0.3137 - t[1] ** 2 / 4 - t[2] / 5) ** 2


@pytest.mark.parametrize("fine", [False, True])
def test_newtons_steps_follow_a_level_curved_ridge(monkeypatch, fine):
    monkeypatch.setattr(region, "climb_kinks", None)
    family, x = family_of(SQUARE, along_circle)
    with running(False):
        peaks = search(family, x, plan_grid(family, 1), fine=fine, tol=1e-15)
    assert peaks.values.max() == pytest.approx(1e-8, abs=1e-14)
    assert peaks.points[0] == pytest.approx(0.8 * np.array([np.cos(0.6), np.sin(0.6)]), abs=1e-3)


def test_a_climb_along_a_ridge_goes_on_along_the_face_that_it_meets(monkeypatch):
    monkeypatch.setattr(region, "climb_kinks", None)
    family, x = family_of(CUBE, sheet_to_an_edge)
    start = Peaks(*np.zeros((2, 1), np.int32), np.array([[0.4, 0.1, 0.4]]), np.zeros(1))
    with running(False):
        peak = region.climb_regions(family, x, start, 0.1, np.array(1e-13))
    assert peak.values[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("seed", [17, 68, 74, 79])
def test_a_climb_along_a_narrow_ridge_ends_only_where_another_begins(seed):
    """These ridges have no start near their summit."""
    rng = np.random.default_rng(seed)
    rates, phases, turn = rng.uniform(5, 80, 3), rng.uniform(0, 6, 3), rng.uniform(0, 6)

    def crest(u, xp):
        return 1 + 1e-4 * (xp.cos(rates * u[..., None] + phases).sum(-1) - 30 * (u - 0.5) ** 2)

    def height(t):
        off = t[1] - 0.5 - 0.1 * jnp.sin(3 * t[0] + turn)
        return jnp.exp(-((off / 0.006) ** 2)) * crest(t[0], jnp)

    expected = crest(np.linspace(0, 1, 10**6), np).max()
    assert maximum(SQUARE, height, fine=True)[0] == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("index_set", [CUBE, sip.Ball(C3, 2.0), sip.Simplex(4)])
def test_each_point_of_a_lattice_is_nearest_to_itself(index_set):
    grid, count = Grid(3, 7, 12, 1, 1), np.int32(12)
    inner = 1 + np.random.default_rng(0).integers(10, size=(50, 3))
    numbers = (inner @ 12 ** np.arange(3)).astype(np.int32)
    with running(False):
        s = index_set._from_cube(grid.unit_points(numbers, count))
        assert list(grid.nearest(index_set._to_cube(s), count)) == list(numbers)


def test_smooth_peak_is_located_beyond_the_precision_of_its_values():
    for hi in np.linspace(2, 4, 41):
        place = maximum(sip.Interval(0, hi), lambda t: t * jnp.exp(-t))[1]
        assert place == pytest.approx(1, abs=1e-8)


def test_a_climb_starts_from_the_parabola_through_the_scan(monkeypatch):
    rounds, narrow = [], line._narrow
    monkeypatch.setattr(line, "_narrow", lambda *given: rounds.append(1) or narrow(*given))
    assert maximum(UNIT, lambda t: 1 - (t - 0.3137) ** 2)[0] == pytest.approx(1, abs=1e-14)
    assert len(rounds) <= 2


@pytest.mark.parametrize("bend", [0.0, 1.0, -1.0])
def test_a_kink_is_settled_in_a_few_rounds(bend):
    rng, rounds = np.random.default_rng(0), np.zeros(200)
    top, (up, down) = rng.uniform(-4e-4, 4e-4, 200), rng.uniform(0.5, 2, (2, 200))

    def height(t):
        return np.minimum(up * (t - top), down * (top - t)) + bend * (t - top) ** 2

    def counted(t):
        rounds[t[0] < t[2]] += 1
        return height(t)

    cell, accuracy = np.full(200, 1e-3), Accuracy(np.array(1e-11), 0.0, 0.0)
    with running(False):
        found, _ = climb_line(counted, -cell, 0 * cell, cell, cell > 0, accuracy)
    assert height(found).min() >= -1e-11
    assert rounds.mean() < 7


def followed(family, x, found_at, t):
    grid = plan_grid(family, 1)
    found, beside = (
        Peaks(*np.zeros((2, 1), np.int32), np.array([own]), np.zeros(1)) for own in (found_at, t)
    )
    return summits(family, grid, x, beside, summits(family, grid, x, found).bends), beside


def test_the_flank_of_a_smooth_peak_still_leads_to_its_top(at_once):
    """t exp(-t) curves upward beyond 2, where it has no top of its own to point at."""
    family, x = family_of(sip.Interval(0, 3), lambda t: t * jnp.exp(-t))
    top, _ = followed(family, x, 1.0, 2.2)
    assert top.bends.spans[0, 0] > 0
    assert top.bends.offsets[0, 0] * top.bends.tracks[0, 0, 0] == pytest.approx(-1.2, abs=0.3)


@pytest.mark.parametrize("away", [1e-4, -1e-3, 0.05])
def test_a_point_beside_a_peak_tells_the_way_to_its_top(at_once, away):
    """As Newton's method does, with an error of about the square."""
    family, x = family_of(sip.Interval(0, 3), lambda t: t * jnp.exp(-t))
    top, beside = followed(family, x, 1.0, 1 + away)
    (offset,), (track,) = top.bends.offsets[0], top.bends.tracks[0, 0]
    assert beside.points[0] + offset * track == pytest.approx(1, abs=1.1 * away**2)
    assert top.values[0] + offset**2 / 2 == pytest.approx(1 / np.e, abs=abs(away) ** 3)


@pytest.mark.parametrize("entries", [1, 13, 5_000, 10**6])
def test_a_scan_has_the_same_values_in_chunks_of_any_size(entries):
    family, x = family_of(UNIT, lambda t: jnp.stack([t, 1 - t]))
    grid = dataclasses.replace(plan_grid(family, 1), entries=entries)
    for count in (grid.coarse, grid.fine):
        nodes = np.asarray(node(np.arange(count), count))
        expected = np.pad(
            [nodes, 1 - nodes], [(0, 0), (0, grid.fine - count)], constant_values=-np.inf
        )
        np.testing.assert_allclose(scan(family, x, grid, count), expected, atol=1e-15)
        with running(False):
            np.testing.assert_allclose(scan(family, x, grid, count), expected, atol=1e-15)


def test_nan_wins_the_maximum():
    value, t = maximum(UNIT, lambda t: jnp.log(t - 0.5))
    assert value == np.inf
    assert t <= 0.5


def test_fine_grid_sees_a_bump_that_the_coarse_one_misses():
    def bump(t):
        return jnp.maximum(0, 1 - ((t - 0.5) / 1e-3) ** 2)

    assert maximum(UNIT, bump)[0] == 0
    assert maximum(UNIT, bump, fine=True)[0] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("index_set", [UNIT, SQUARE, CUBE])
@pytest.mark.parametrize("variables", [1, 11, 50, 333])
def test_grids_share_no_interior_point_and_grow(index_set, variables):
    problem = sip.Problem(lambda x: x[0], [sip.ForAll(index_set, lambda x, t: jnp.sin(t))])
    grid = plan_grid(flatten(problem, np.zeros(1), ())[0].families[0], variables)
    coarse, fine = (np.asarray(node(np.arange(1, n - 1), n)) for n in (grid.coarse, grid.fine))
    assert np.abs(coarse[:, None] - fine).min() > 0
    assert grid.size(grid.fine) > 3 * grid.size(grid.coarse) > 30 * variables


def test_rounding_noise_does_not_shut_a_kink_out_of_its_bracket():
    rng, noise, cell = np.random.default_rng(0), 1e-10, 0.005
    peaks = 0.5 + rng.uniform(-cell, cell, 5000)
    up, down = 10 ** rng.uniform(-5, 0, (2, peaks.size))

    def depth(t):
        return jnp.where(t < peaks, up * (peaks - t), down * (t - peaks))

    def noisy(t):
        return noise / 2 * jnp.sin(1e15 * t) - depth(t)

    nodes = 0.5 + cell * np.arange(-3, 4)
    start = jnp.asarray(nodes[np.argmax(noisy(nodes[:, None]), axis=0)])
    wanted, accuracy = np.ones(peaks.size, bool), Accuracy(noise / 2, 0.0, noise)
    found, _ = climb_line(noisy, start - cell, start, start + cell, wanted, accuracy)
    assert depth(found).max() < 3 * noise


def test_a_kink_between_curved_flanks_takes_few_rounds(at_once):
    rng, rounds = np.random.default_rng(0), []
    for _ in range(40):
        top, (up, down) = rng.uniform(-0.4, 0.4), 10 ** rng.uniform(-1, 1, 2)

        def tent(t, top=top, up=up, down=down):
            rounds.append(1)
            return np.where(t < top, up, down) * np.expm1(-np.abs(t - top) / 2)

        one, accuracy = np.ones(1), Accuracy(1e-11, 0.0, 0.0)
        assert climb_line(tent, -one, 0 * one, one, one > 0, accuracy)[1] >= -1e-11
    assert len(rounds) < 40 * 16
