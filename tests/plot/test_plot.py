import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from literal import grid
from numpy.testing import assert_allclose


def test_a_clr_is_diverging_around_zero_and_labeled(spline):
    contours = spline[0].bayes.plot()
    assert contours.levels[0] == -contours.levels[-1]
    assert (contours.axes.get_xlabel(), contours.axes.get_ylabel()) == (
        "weight [kg]",
        "height [cm]",
    )
    assert contours.axes.get_xlim() == (35, 175)


def test_a_density_is_sequential_from_zero(counts):
    _, ax = plt.subplots()
    contours = counts[0].bayes.plot(ax=ax)
    assert contours.axes is ax
    assert contours.levels[0] == 0
    assert contours.levels[-2] < (counts[0] / counts[0].sum()).max() / 14 / 6 <= contours.levels[-1]


def test_facets_and_lines(spline):
    assert spline.bayes.regress("age", permutations=0).beta.bayes.plot(col="term").axs.shape == (
        1,
        2,
    )
    assert spline.bayes.pca("age", 4).components.bayes.plot(
        col="component", col_wrap=2
    ).axs.shape == (2, 2)
    lines = spline.bayes.decompose().marginal_height.bayes.plot()
    expected = (
        spline.bayes.decompose().marginal_height[3].bayes.evaluate(height=lines[3].get_xdata())
    )
    assert_allclose(lines[3].get_ydata(), expected)
    with pytest.raises(ValueError, match="col='age'"):
        spline.bayes.plot()


def test_uneven_cells_are_drawn_at_their_edges():
    mesh = grid(np.ones((3, 2), int), [0, 1, 3, 10], [0, 1, 2], kind="counts").bayes.plot()
    corners = mesh.get_coordinates()[0, :, 0]
    assert all(np.abs(corners - edge).min() < 1e-5 for edge in (0, 1, 3, 10))
    assert_allclose(mesh.axes.get_xlim(), (0, 10), atol=1e-5)


def test_a_table_shows_its_labels():
    mesh = xr.DataArray([[1, 2], [3, 4]], {"sex": ["f", "m"], "job": ["a", "b"]}).bayes.plot()
    assert [tick.get_text() for tick in mesh.axes.get_yticklabels()] == ["a", "b"]


def test_decomposition_shows_r_squared(spline):
    parts = spline[0].bayes.decompose()
    for source in (spline[0], parts):
        titles = [ax.get_title() for ax in source.bayes.plot.decomposition().axes]
        assert f"Interaction, R² = {parts.relative_deviance.item():.2f}" in titles


def test_surface_has_a_point_for_each_cell(counts, spline):
    for artist in (spline[0].bayes.plot.surface(counts), counts[0].bayes.plot.surface(knots=4)):
        assert_allclose(
            artist.axes.collections[1]._offsets3d[2], counts[0].bayes.clr().values.ravel()
        )


def test_gcv_marks_the_alpha_that_smooth_chooses(counts, spline):
    for source in (counts, counts.bayes.gcv()):
        assert_allclose(source.bayes.plot.gcv()[1].get_xdata(), spline.alpha, rtol=0.1)


def test_without_matplotlib_the_message_says_how_to_get_it(spline, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match="pip install matplotlib"):
            spline[0].bayes.plot()
