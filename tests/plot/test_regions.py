"""Regions, fading, counts and checks: what the figures say about probability."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from known_densities import gaussian, spline_of
from literal import grid
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose
from scipy import stats

import xbayes


def contour_sets(ax):
    return [each for each in ax.collections if isinstance(each, ContourSet)]


def veils(ax):
    return [each for each in contour_sets(ax) if each.filled and each.get_alpha()]


@pytest.fixture(scope="module")
def ridge():
    """Counts that leave two corners of their domain empty, and their fit."""
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=6000), rng.integers(4, size=6000)
    data = {"x": x, "y": x + 0.4 * rng.normal(size=6000), "group": group}
    counts = xbayes.histogram(data, "x", "y", by="group", bins=20, domain=(-6, 6))
    return counts, counts.bayes.estimate(knots=5)


def test_regions_are_the_gaussians_circles_whatever_their_peaks():
    widths = [2, 0.2, 0.04]
    fits = xr.concat([gaussian((0, 0), (s, s), rho=0) for s in widths], "sample")
    facets = fits.bayes.plot(col="sample", probabilities=[0.9, 0.5])
    for ax, width in zip(facets.axs.flat, widths, strict=True):
        for path, p in zip(contour_sets(ax)[0].get_paths(), (0.5, 0.9), strict=True):
            radius = np.hypot(*path.vertices.T).max() / width
            assert_allclose(radius, stats.chi(2).ppf(p), rtol=0.02)
    assert [label.get_text() for label in facets.cbar.ax.get_yticklabels()] == ["50%", "90%"]


def test_with_a_kind_the_regions_are_outlined():
    ax = gaussian((0, 0), (1, 1), rho=0).bayes.plot("density", probabilities=0.99).axes
    radii = np.hypot(*contour_sets(ax)[1].get_paths()[0].vertices.T)
    assert_allclose(radii, stats.chi(2).ppf(0.99), rtol=0.01)


def test_a_grids_region_takes_its_highest_cells():
    counts = grid(np.array([[50, 30], [20, 0]]), [0, 1, 2], [0, 1, 2], kind="counts")
    drawn = counts.bayes.plot(probabilities=0.8).get_array()
    assert (~drawn.mask[[0, -1]][:, [0, -1]]).T.tolist() == [[True, True], [False, False]]


def test_under_a_curve_the_region_is_shaded():
    normal = spline_of(lambda x: -(x**2) / 2, {"x": np.linspace(-8, 8, 5)})
    (line,) = normal.bayes.plot(probabilities=0.95)
    shaded = line.axes.collections[0].get_paths()[0].vertices[:, 0]
    assert_allclose([shaded.min(), shaded.max()], [-1.96, 1.96], atol=0.08)


@pytest.mark.parametrize("bad", [50, [0.5, 1.0], "half", [], [[0.5]], np.nan])
def test_probabilities_lie_between_zero_and_one(spline, bad):
    with pytest.raises(ValueError, match="between 0 and 1"):
        spline[0].bayes.plot(probabilities=bad)


def test_a_common_color_scale_shows_the_low_density_too():
    fits = xr.concat([gaussian((0, 0), (s, s), rho=0) for s in (2, 0.2)], "sample")
    levels = contour_sets(fits.bayes.plot("density", col="sample").axs[0, 0])[0].levels
    assert (levels < 1 / (2 * np.pi * 2**2)).sum() >= 4
    assert levels[-1] >= 1 / (2 * np.pi * 0.2**2)


def test_counts_keep_their_values_and_every_one_has_a_color(spline):
    table = xr.DataArray([[1, 2, 0], [3, 4, 9]], {"i": ["a", "b"], "j": ["c", "d", "e"]})
    mesh = table.bayes.plot(kind="counts")
    values = mesh.get_array().compressed()
    assert set(values) == {1, 2, 3, 4, 9}
    assert (mesh.to_rgba(values)[:, 3] == 1).all()
    with pytest.raises(ValueError, match="holds no counts"):
        spline[0].bayes.plot(kind="counts")


def test_the_veil_ends_at_the_region_and_the_colors_span_what_is_inside():
    contours = gaussian((0, 0), (1, 1), rho=0).bayes.plot()
    radius = stats.chi(2).ppf(0.999)
    edge = contour_sets(contours.axes)[-1].get_paths()[0].vertices
    assert_allclose(np.hypot(*edge.T), radius, rtol=0.01)
    # The clr is −r²/2 plus the mean of r²/2 over the square from −12 to 12.
    assert_allclose(contours.levels[[0, -1]], [48 - radius**2 / 2, 48], atol=0.7)


def test_fits_fade_and_effects_do_not(ridge):
    counts, fit = ridge
    with warnings.catch_warnings(action="ignore"):  # Least squares may doubt these fits.
        trend, modes = fit.bayes.regress("group", permutations=0), fit.bayes.pca("group", 2)
    densities = [fit[0], trend.bayes.predict(group=1), modes.bayes.reconstruct()[0], modes.center]
    interaction = fit[0].bayes.decompose().interaction
    others = [
        trend.beta[1],
        trend.residual[0],
        modes.components[0],
        interaction,
    ]
    young, old = gaussian((-2, 0), (1, 1)), gaussian((2, 0), (1, 1))
    others += [young - old, young.bayes.power(-1)]
    others += [fit[0].bayes.subtract(fit[1]), trend.beta[1].bayes.clr()]
    for arrays, count in ((densities, 1), (others, 0)):
        for array in arrays:
            for each in (array, array.drop_attrs(deep=False)):
                assert len(veils(each.bayes.plot(size=2).axes)) == count, array.name
            plt.close("all")
    assert not veils(counts[0].bayes.clr().bayes.plot(size=2).axes)
    assert not veils(fit[0].bayes.plot(fade=False, size=2).axes)
    for source in (counts, fit):
        (veil,) = veils(trend.beta[1].bayes.plot(fade=source, size=2).axes)
        assert veil.get_paths()[0].vertices.size


def test_a_peak_at_zero_fades_but_a_difference_with_a_trough_does_not():
    knots = {"x": np.linspace(0, 30, 31)}
    decay = spline_of(lambda x: -x, knots)
    lobes = spline_of(
        lambda x: 9 * np.exp(-((x - 9) ** 2) / 9) - 9 * np.exp(-((x - 20) ** 2) / 9), knots
    )
    assert "pale" in decay.bayes.plot(size=2)[0].axes.get_ylabel()
    assert "pale" not in lobes.bayes.plot(size=2)[0].axes.get_ylabel()


def test_the_decomposition_fades_all_panels_by_the_density(ridge):
    for source in (ridge[1][0], ridge[1][0].bayes.decompose()):
        paths = [veils(ax)[0].get_paths()[0] for ax in source.bayes.plot.decomposition().axes[:3]]
        assert all(np.array_equal(path.vertices, paths[0].vertices) for path in paths)


def test_a_curve_is_solid_in_its_region_only():
    normal = spline_of(lambda x: -(x**2) / 2, {"x": np.linspace(-20, 20, 5)})
    (line,) = normal.bayes.plot()
    solid = line.get_xdata()[~line.get_ydata().mask]
    assert_allclose(solid[[0, -1]], [-3.29, 3.29], atol=0.2)
    assert np.ptp(line.axes.get_ylim()) < 10


def test_check_shows_a_misfit_in_the_residuals_and_the_marginals():
    fit = gaussian((0, 0), (1, 1), rho=0)
    rng = np.random.default_rng(1)
    data = {"x": rng.normal(0.5, 1, 20_000), "y": rng.normal(size=20_000)}
    counts = xbayes.histogram(data, "x", "y", bins=24, domain=(-6, 6))
    first, second, marginal, *_ = fit.bayes.plot.check(counts).axes
    assert_allclose(first.collections[0].get_array().max(), counts.max())
    mesh = second.collections[0]
    x, residuals = mesh.get_coordinates()[0, :-1, 0], mesh.get_array()
    assert residuals[:, x < -0.5].mean() < -2 < 2 < residuals[:, x > 1].mean()
    assert residuals.mask[0, 0]
    x, density = marginal.lines[0].get_data()
    assert_allclose(density, stats.norm.pdf(x), atol=1e-3)


def test_check_picks_its_sample_from_the_stack_in_either_order(counts, spline):
    expected = spline.sel(age=40).bayes.check(counts.sel(age=40)).total_variation.item()
    figure = spline.sel(age=40).bayes.plot.check(counts.transpose("height", ...).chunk())
    assert figure.axes[1].get_title().endswith(f"{expected:.2f}")
    assert figure.axes[0].get_xlabel() == "weight [kg]"
    with pytest.raises(ValueError, match="Pick one"):
        spline.bayes.plot.check(counts)
    with pytest.raises(ValueError, match="lacks some of the labels"):
        spline.sel(age=40).bayes.plot.check(counts.sel(age=[15, 20]))


def test_check_takes_one_variable(people):
    counts = xbayes.histogram(people, "height", bins=15)
    fit = counts.bayes.smooth()
    points = fit.bayes.plot.check(counts).axes[1].lines[0]
    assert_allclose(points.get_ydata(), fit.bayes.check(counts).residual)
