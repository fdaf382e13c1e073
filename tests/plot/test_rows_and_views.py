"""Rows over their densities, and a view that fits what is shown."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_densities import gaussian
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose
from scipy import stats

import xbayes

RADIUS = stats.chi(2).ppf(0.9)
ROWS = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (240, 3)), columns=["x", "y", "age"])
ROWS["sex"] = ["f", "m"] * 120


def marks(ax):
    return [each for each in ax.collections if isinstance(each, PathCollection)]


def dots(ax):
    return np.asarray(marks(ax)[0].get_offsets())


def assert_fits(limits, low, high):
    """The limits hold the interval, with at most a fifth of it to spare on each side."""
    spare = np.array([low - limits[0], limits[1] - high]) / (high - low)
    assert ((spare > 0) & (spare < 0.2)).all(), limits


@pytest.fixture(scope="module")
def apart():
    pair = [gaussian((-5, 0), (0.1, 1), rho=0), gaussian((5, 3), (0.5, 0.2), rho=0)]
    return xr.concat(pair, "sample")


def test_shared_panels_fit_all_regions_and_separate_ones_their_own(apart):
    first, second = apart.bayes.plot(col="sample", probabilities=0.9, sharex=False).axs.flat
    assert_fits(first.get_xlim(), -5 - 0.1 * RADIUS, -5 + 0.1 * RADIUS)
    assert_fits(second.get_xlim(), 5 - 0.5 * RADIUS, 5 + 0.5 * RADIUS)
    assert_fits(first.get_ylim(), -RADIUS, 3 + 0.2 * RADIUS)
    second = apart.bayes.plot("density", col="sample", sharey=False).axs[0, 1]
    radius = stats.chi(2).ppf(0.99)
    assert_fits(second.get_ylim(), 3 - 0.2 * radius, 3 + 0.2 * radius)


def test_given_limits_directions_and_earlier_regions_stay(apart):
    ax = plt.subplots()[1]
    for each in apart:
        each.bayes.plot(probabilities=0.9, ax=ax, add_colorbar=False)
    assert_fits(ax.get_xlim(), -5 - 0.1 * RADIUS, 5 + 0.5 * RADIUS)
    ax = apart[0].bayes.plot(probabilities=0.9, xlim=(-9, 9), yincrease=False, size=2).axes
    assert ax.get_xlim() == (-9, 9)
    assert_fits(ax.get_ylim()[::-1], -RADIUS, RADIUS)


@pytest.mark.parametrize("form", [pd.DataFrame, xr.Dataset, lambda t: dd.from_pandas(t, 3)])
def test_each_panel_gets_its_own_rows(form):
    by = ["sex", {"age": [1, 3, 6, 9]}]
    counts = xbayes.histogram(ROWS, "x", "y", by=by, scale={"x": "log"}).sel(age=[6, 1])
    facets = counts.bayes.plot(col="age", row="sex", x="y", data=form(ROWS), by=by)
    for axs, sex in zip(facets.axs, "fm", strict=True):
        for ax, ages in zip(axs, ("age >= 6", "age < 3"), strict=True):
            assert_allclose(dots(ax), ROWS.query(f"sex == '{sex}' and {ages}")[["y", "x"]])
    ax = counts.sel(age=1, sex="m").bayes.plot(data=form(ROWS), by=by, size=2).axes
    assert_allclose(dots(ax), ROWS.query("sex == 'm' and age < 3")[["x", "y"]])


def test_the_dims_of_a_dataset_align():
    values = np.random.default_rng(0).random((2, 3, 59))
    coords = {"site": list("abc"), "time": pd.date_range("2001", periods=59)}
    data = xr.Dataset({n: (("site", "time"), v) for n, v in zip("xy", values, strict=True)}, coords)
    counts = xbayes.histogram(data, "x", "y", dim="time", by="time.month").sel(month=2)
    options = {"data": data.chunk(time=20), "by": "time.month"}
    assert_allclose(
        dots(counts[::-1].bayes.plot(col="site", **options).axs[0, 0]), values[:, 2, 31:].T
    )
    assert_allclose(dots(counts[1].bayes.plot(size=2, **options).axes), values[:, 1, 31:].T)
    with pytest.raises(ValueError, match="lack some of the labels"):
        counts.bayes.plot(col="site", data=data.isel(site=[0]))


def test_each_curve_has_a_rug_in_its_color():
    lines = xbayes.histogram(ROWS, "x", by="sex").bayes.plot(data=ROWS, by="sex")
    for line, rug, sex in zip(lines, marks(lines[0].axes), "fm", strict=True):
        assert_allclose(rug.get_offsets()[:, 0], ROWS.x[ROWS.sex == sex])
        assert_allclose(rug.get_facecolor()[0, :3], to_rgb(line.get_color()))


def test_rows_wrap_around_a_rose_and_lie_in_the_strip_of_their_atom():
    data = {"to": np.array([-90, 10, 450, 30.0]), "speed": np.array([2, 3, 0, np.nan])}
    options = {"period": {"to": 360}, "atoms": {"speed": 0}, "domain": {"speed": (1, 4)}}
    counts = xbayes.histogram(data, "to", "speed", bins=4, **options)
    turns, speeds = dots(counts.bayes.plot(data=data).axes).T
    assert_allclose(np.degrees(turns) % 360, [270, 10, 90])
    assert_allclose(speeds[:2], [2, 3])
    ax = counts.bayes.plot(data=data, rose=False, size=3).axes
    assert ax.yaxis.get_major_formatter()(dots(ax)[2, 1]) == "0"


def test_a_million_rows_are_thinned_but_the_outliers_stay_in_view():
    values = np.random.default_rng(0).normal(size=(1_000_000, 2))
    values[-1] = 20, -15
    data = dict(zip("xy", values.T, strict=True))
    ax = gaussian((0, 0), (1, 1)).bayes.plot(probabilities=0.9, data=data).axes
    assert len(dots(ax)) < 10_000
    assert (np.hypot(*dots(ax).T) > 5).sum() == (np.hypot(*values.T) > 5).sum()
    assert ax.get_xlim()[1] > 20
    assert ax.get_ylim()[0] < -15


def test_rows_that_would_land_in_the_wrong_place_are_refused():
    counts = xbayes.histogram(ROWS, "x", "y", by="sex")
    cases = {
        "by='sex'": {"data": ROWS},
        "rows of data=": {"by": "sex"},
        "sample coordinate": {"data": ROWS, "by": ["sex", "age"]},
        "No row has": {"data": ROWS.assign(sex=1), "by": "sex"},
        "column": {"data": ROWS.drop(columns="y"), "by": "sex"},
    }
    for message, options in cases.items():
        with pytest.raises(ValueError, match=message):
            counts.bayes.plot(col="sex", **options)
    data = xr.Dataset(ROWS)
    data.x.attrs["units"], counts.x.attrs["units"] = "cm", "m"
    with pytest.warns(xbayes.DataWarning, match="'x' is in cm"):
        counts[0].bayes.plot(data=data)


def test_directions_are_drawn_from_where_they_start():
    data = {"to": np.degrees(np.random.default_rng(0).vonmises(-1, 8, 3000))}
    data["to"][:2] = -179, 179
    counts = xbayes.histogram(data, "to", bins=36, period=360)
    for array in (counts, counts.bayes.smooth()):
        (line,) = array.bayes.plot("density", rose=False, size=2, data=data)
        assert_allclose(line.axes.get_xlim(), (-180, 180))
        assert abs(line.get_xdata()[line.get_ydata().argmax()] - np.degrees(-1)) < 15
        assert_allclose(dots(line.axes)[:, 0], data["to"])
    labels = counts.bayes.plot(size=2)[0].axes.get_xticklabels()
    assert labels[6].get_text() == "−90"


@pytest.mark.parametrize("form", [pd.DataFrame, xr.Dataset, lambda t: dd.from_pandas(t, 3)])
def test_the_areas_of_dots_follow_the_weights(form):
    rows = ROWS.assign(w=np.r_[0, np.nan, ROWS.age[2:]])
    counts = xbayes.histogram(rows, "x", "y", by="sex", weights="w")
    facets = counts.bayes.plot(col="sex", x="y", data=form(rows), by="sex", weights="w")
    for ax, sex in zip(facets.axs.flat, "fm", strict=True):
        own = rows.query(f"sex == '{sex}' and w > 0")
        areas = marks(ax)[0].get_sizes()
        assert_allclose(dots(ax), own[["y", "x"]])
        assert_allclose(areas / areas.sum(), own.w / own.w.sum())


def test_a_corner_plot_weighs_its_dots_and_rugs():
    figure = xbayes.histogram(ROWS, "x", "y", "age", bins=4).bayes.plot(data=ROWS, weights="age")
    relative = ROWS.age / ROWS.age.mean()
    for ax in figure.axes[:3]:
        areas = marks(ax)[0].get_sizes()
        assert_allclose(areas / areas.mean(), relative)
    for ax in figure.axes[3:]:
        # Marks that lie on each other multiply their transparencies.
        ink = np.log1p(-marks(ax)[0].get_facecolor()[:, 3])
        assert_allclose(ink / ink.mean(), relative)


def test_thinned_dots_have_the_weights_of_their_places():
    x, y = np.random.default_rng(0).random((2, 50_000))
    data = {"x": x, "y": y, "w": 1 + x}
    ax = xbayes.histogram(data, "x", "y").bayes.plot(data=data, weights="w").axes
    ratios = marks(ax)[0].get_sizes() / (1 + dots(ax)[:, 0])
    assert_allclose(ratios, ratios.mean(), rtol=1 / 70)


def test_a_curve_without_rows_has_an_empty_rug():
    data = ROWS.assign(w=1.0 * (ROWS.sex == "f"))
    lines = xbayes.histogram(ROWS, "x", by="sex").bayes.plot(data=data, by="sex", weights="w")
    assert [len(rug.get_offsets()) for rug in marks(lines[0].axes)] == [120, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "age"}, "Give those rows too"),
        ({"data": ROWS, "weights": ROWS.age}, "name of their column"),
        ({"data": ROWS, "weights": "mass"}, "column in the data called"),
        ({"data": ROWS.assign(w=-1), "weights": "w"}, "negative"),
    ],
)
def test_weights_that_cannot_be_drawn_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        xbayes.histogram(ROWS, "x").bayes.plot(**options)
