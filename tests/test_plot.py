"""The plots show the constraint's true values and its active points."""

import numpy as np
import pytest
from matplotlib import pyplot

import sipjax as sip
from sipjax import plot
from sipjax.apps._drawing import draw_over_set
from sipjax.apps._geometry import bounding_box


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_constraint_and_a_history():
    example = sip.problems.get("tfi2")
    result = sip.solve(example.problem, example.x0)
    curve, _, marks = plot.constraint(example.problem, result).lines
    t, values = curve.get_data()
    np.testing.assert_allclose(values, np.tan(t) - np.polyval(result.x[::-1], t), atol=1e-14)
    np.testing.assert_allclose(marks.get_data(), [[1 / 3, 1], [0, 0]], atol=1e-4)
    ax = pyplot.subplots()[1]
    assert plot.history(result, ax=ax) is ax
    assert ax.lines[0].get_ydata()[-1] <= 1e-8
    with pytest.raises(ValueError, match="index"):
        plot.constraint(example.problem, result, 1)


@pytest.mark.parametrize(
    ("index_set", "top"),
    [
        (sip.Ball([1, 1], 2), 3),
        (sip.Simplex(3), 1),
        (sip.Box(np.zeros(3), 2), 2),
        (sip.Box(np.zeros(5), 2), 2),
        (sip.Union(sip.Points([[4, 0]]), sip.Box([0, 0], [1, 1])), 4),
    ],
)
def test_maps_cover_the_set(index_set, top):
    idle = sip._model.contacts.Active(
        np.zeros((1, *index_set.shape)), np.zeros(1), np.zeros(1, int)
    )
    ax = draw_over_set(index_set, lambda t: t[0], idle, "g", None)
    assert max(image.get_array().max() for image in ax.collections) == pytest.approx(top)
    assert bounding_box(index_set)[1][0] == top
