"""Scales, roses, atoms, guides and text."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_densities import spline_of
from literal import grid
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import xbayes


def tick_values(axis):
    axis.figure.canvas.draw()
    texts = [label.get_text().replace("−", "-") for label in axis.get_ticklabels()]
    return dict(zip(texts, axis.get_ticklocs(), strict=True))


@pytest.fixture(scope="module")
def hours():
    return xbayes.tutorial.weather()


@pytest.fixture(scope="module")
def wind(hours):
    options = {"period": {"direction": 360}, "atoms": {"speed": 0}}
    bins = {"speed": 10, "direction": 12}
    return xbayes.histogram(
        hours.query("month < 3"), "speed", "direction", by="month", bins=bins, **options
    )


def test_on_a_log_scale_the_density_is_that_of_the_logarithm():
    knots = {"x": np.geomspace(1e-3, 1e3, 5)}
    fit = spline_of(lambda x: -(np.log(x) ** 2) / 2, knots, scale="log")
    (line,) = fit.bayes.plot("density")
    x = line.get_xdata()
    assert_allclose(line.get_ydata(), stats.norm.pdf(np.log(x)), atol=1e-6)
    assert (line.axes.get_xscale(), line.axes.get_ylabel()) == ("log", "density of ln(x)")
    (line,) = fit.bayes.plot("density", xscale="linear", size=2)
    assert_allclose(line.get_ydata(), stats.lognorm(1).pdf(line.get_xdata()), atol=1e-3)
    assert line.axes.get_ylabel() == "density"


@pytest.mark.parametrize(
    ("scale", "domain", "forward"),
    [
        ("log", (0.3, 380), np.log),
        ("log", (850, 1020), np.log),
        ("sqrt", (0, 150), np.sqrt),
        (("asinh", 15), (-100, 9000), lambda x: np.arcsinh(x / 15)),
    ],
)
def test_ticks_are_in_the_variables_units_and_lie_on_its_scale(scale, domain, forward):
    counts = xbayes.histogram({"x": np.linspace(*domain)}, "x", domain=domain, scale=scale)
    ax = counts.bayes.plot()[0].axes
    ticks = tick_values(ax.xaxis)
    values = np.array([float(text) for text in ticks])
    assert len(values) >= 3
    points = np.column_stack([list(ticks.values()), 0 * values])
    shares = (ax.transData - ax.transAxes).transform(points)[:, 0]
    start, end = forward(np.array(domain, float))
    assert_allclose(shares, (forward(values) - start) / (end - start), atol=1e-9)


def test_log_spaced_knots_are_drawn_on_a_log_axis():
    x = np.exp(2 * np.random.default_rng(0).normal(size=20_000))
    edges = np.geomspace(1e-4, 1e4, 31)
    fit = xbayes.histogram({"x": x}, "x", bins=edges, outside="drop").bayes.estimate(
        knots=edges[::2]
    )
    (line,) = fit.bayes.plot("density")
    assert line.axes.get_xscale() == "log"
    assert_allclose(line.get_ydata(), stats.norm(0, 2).pdf(np.log(line.get_xdata())), atol=0.025)


@pytest.mark.parametrize(("compass", "toward"), [(False, (0, 1)), (True, (1, 0))])
def test_a_rose_points_where_the_density_does(compass, toward):
    centers = np.arange(0, 24, 0.2)
    density = xr.DataArray(stats.vonmises(4).pdf((centers - 6) * np.pi / 12), {"hour": centers})
    (line,) = density.bayes.declare(kind="density", period=24).bayes.plot(compass=compass)
    ax, peak = line.axes, line.get_xydata()[line.get_ydata().argmax()]
    assert tick_values(ax.xaxis)["6"] == pytest.approx(np.pi / 2)
    arrow = ax.transData.transform(peak) - ax.transAxes.transform((0.5, 0.5))
    assert_allclose(arrow / np.hypot(*arrow), toward, atol=1e-6)
    assert ax.get_ylim()[0] == 0


def test_each_rose_has_its_calms_at_the_pole(wind, hours):
    for options in ({}, {"kind": "counts"}, {"probabilities": [0.5, 0.9]}):
        facets = wind.bayes.plot(col="month", compass=True, **options)
        for ax, month in zip(facets.axs.flat, (1, 2), strict=True):
            calm = (hours.speed[hours.month == month] == 0).mean()
            assert (ax.name, ax.get_theta_direction()) == ("polar", -1)
            assert float(ax.texts[0].get_text()[:-1]) == pytest.approx(100 * calm, abs=0.5)


def test_a_rose_unrolls_on_request_and_on_flat_axes(wind, counts):
    assert wind[0].bayes.plot(rose=False).axes.name == "rectilinear"
    ax = plt.subplots()[1]
    assert wind[0].bayes.plot(ax=ax).axes is ax
    with pytest.raises(ValueError, match="projection='polar'"):
        wind[0].bayes.plot(ax=ax, rose=True)
    with pytest.raises(ValueError, match="period="):
        counts[0].bayes.plot(rose=True)


def test_the_figures_of_several_panels_take_a_rose(wind):
    fit = wind[0].bayes.smooth(method="least_squares")
    for figure, roses in ((fit.bayes.plot.decomposition(), 3), (fit.bayes.plot.check(wind), 2)):
        assert sum(ax.name == "polar" for ax in figure.axes) == roses
    assert "90" in tick_values(fit.bayes.plot.surface(wind).axes.yaxis)


@pytest.fixture(scope="module")
def rain():
    rng = np.random.default_rng(0)
    amounts = np.where(np.arange(4000) % 5 < 3, 0, rng.uniform(1, 50, 4000))
    data = {"warmth": rng.normal(size=4000), "rain": amounts}
    return data, {"atoms": {"rain": 0}, "scale": {"rain": "log"}, "domain": {"rain": (1, 50)}}


def test_an_atom_is_a_strip_beside_the_domain(rain):
    counts = xbayes.histogram(rain[0], "warmth", "rain", **rain[1])
    for array in (counts, counts.bayes.smooth(method="least_squares")):
        ax = array.bayes.plot("density", size=3).axes
        (label,) = ax.texts
        assert label.get_text() == "60%"
        assert ax.get_ylim()[0] < label.xy[1] == tick_values(ax.yaxis)["0"] < 1


def test_an_atom_of_one_variable_is_a_bar_as_high_as_its_probability(rain):
    ax = xbayes.histogram(rain[0], "rain", **rain[1]).bayes.plot()[0].axes
    box = ax.patches[0].get_window_extent().transformed(ax.transAxes.inverted())
    assert_allclose([box.y0, box.y1], [0, 0.6], atol=1e-9)
    assert ax.texts[0].get_text() == "60%"


def test_a_region_takes_its_share_of_a_strip_and_of_the_domain():
    values = xr.DataArray([[60, 20, 5], [10, 0, 5]], {"x": [0, 1], "y": [0, 1, 2]})
    counts = values.bayes.declare(kind="counts", atoms={"y": 0})
    within = counts.bayes.plot(probabilities=0.99).get_array()
    assert_allclose(within[0, [0, -1]], [0, 60 / 70], atol=1e-9)
    assert_allclose(within[-1, [0, -1]], [20 / 30, 20 / 30], atol=1e-9)


@pytest.mark.parametrize(
    "labels",
    [np.arange(80), pd.date_range("2000", periods=80), [f"${i}_${i}" for i in range(80)]],
    ids=["numbers", "dates", "text"],
)
def test_many_curves_get_a_color_bar(labels):
    values = np.random.default_rng(0).integers(1, 9, (80, 5))
    counts = xr.DataArray(values, {"case": labels, "x": np.arange(5)}).bayes.declare(dims="x")
    lines = counts.bayes.plot()
    ax, bar = lines[0].figure.axes
    assert (ax.get_legend(), bar.get_ylabel()) == (None, "case")
    assert_allclose(
        [lines[0].get_color(), lines[-1].get_color()], plt.get_cmap("viridis")([0.0, 1.0])
    )
    ax.figure.canvas.draw()
    assert len(counts[:4].bayes.plot(size=2)[0].axes.get_legend().texts) == 4
    assert counts.expand_dims(site=2).bayes.plot(col="site").cbar is not None


def printed(figure):
    """Each text of a figure as it is printed, and whether that is as math."""
    figure.canvas.draw()
    return dict(text._preprocess_math(text.get_text()) for text in figure.findobj(Text))


def test_dollars_stay_text(counts):
    labels = ["$10k-$50k", "$10_$50"]
    counts = counts[:2].rename(age="from $ to $").assign_coords({"from $ to $": labels})
    counts = counts.assign_coords(weight=counts.weight.assign_attrs(long_name="$1_$2", units="$"))
    fit = counts.bayes.smooth(method="least_squares")
    table = xr.DataArray([[1, 2], [3, 4]], {"$a$_$": labels, "b": labels})
    figures = [
        fit.bayes.plot("density", col="from $ to $").fig,
        fit.bayes.marginal("weight", "geometric").bayes.plot(size=3)[0].figure,
        fit[1].bayes.plot.decomposition("density"),
        fit[1].bayes.plot.check(counts),
        fit[1].bayes.plot.surface().figure,
        table.bayes.plot(size=3).figure,
    ]
    for figure in figures:
        texts = printed(figure)
        assert not any(texts.values())
        assert any("$10_$50" in text for text in texts)
    assert {"$1_$2 [$]", "from $ to $ = $10k-$50k"} <= set(printed(figures[0]))
    assert counts.weight.units == "$"


def test_tex_in_units_stays_math():
    counts = grid(np.ones((2, 2), int), [0, 1, 2], [0, 1, 2], kind="counts")
    counts["x"].attrs["units"] = "m s$^{-1}$"
    assert printed(counts.bayes.plot().figure)["x [m s$^{-1}$]"]


def test_an_empty_sample_says_so(counts):
    facets = counts.where(counts.age == 15, 0)[:2].bayes.plot(col="age", probabilities=0.5)
    assert [[text.get_text() for text in ax.texts] for ax in facets.axs.flat] == [[], ["no data"]]


def test_a_rose_ends_a_little_beyond_its_data():
    knots = {"speed": np.linspace(0, 100, 5), "direction": np.linspace(0, 360, 7)}
    fit = spline_of(lambda speed, _: -speed / 2, knots, period={"direction": 360})
    assert 1 < fit.bayes.plot("density").axes.get_ylim()[1] / stats.expon(0, 2).ppf(0.99) < 1.25


def test_a_heavy_strip_shows_beside_a_sharp_peak():
    values = np.zeros((2, 101), int)
    values[:, :2] = 50
    counts = xr.DataArray(values, {"x": [0, 1], "y": np.arange(101)})
    mesh = counts.bayes.declare(atoms={"y": 0}).bayes.plot()
    assert mesh.levels[1] <= 0.5 / 2 / 100
