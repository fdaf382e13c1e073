"""estimate on data as they come: skewed, rounded, with point masses, on scales and circles."""

import warnings

import numpy as np
import pytest
import xarray as xr
from literal import gaussian_counts
from numpy.testing import assert_allclose
from scipy import special, stats

import xbayes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def correlated_normals(seed, size, rho=0.6):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], size).T


def counted(x, y, **options):
    return xbayes.histogram({"x": x, "y": y}, "x", "y", **{"bins": 30} | options)


def awkward(kind):
    u, v = correlated_normals(1, 20_000)
    if kind == "ratings":
        return counted(*np.clip(np.rint([u + 3, v + 3]), 1, 5))
    if kind == "calms":
        return counted(np.where(u < -1.75, 0, 5 * stats.weibull_min(2).ppf(special.ndtr(u)) + 1), v)
    if kind == "sunshine":
        return counted(np.where(u < -1, 0, 6 * special.ndtr(u)), v)
    if kind == "rain":
        return counted(np.maximum(u - 0.7, 0) ** 2, v)
    return counted(np.exp(u), np.exp(v), bins=np.geomspace(0.01, 100, 31), outside="drop")


@pytest.mark.parametrize("kind", ["ratings", "calms", "rain", "lognormal"])
@pytest.mark.parametrize("factor", [1, 50_000])
def test_awkward_counts_converge_to_a_density_without_a_spike(kind, factor):
    with warnings.catch_warnings(action="ignore"):
        counts = awkward(kind) * factor
        fit = counts.bayes.estimate(full=True)
    assert fit.converged
    # rebin integrates by a rule of its own, so it would find mass that the fit's rule missed.
    shares = fit.coefficients.bayes.rebin(counts)
    assert_allclose(xr.dot(counts, np.log(shares.clip(1e-300))), fit.log_likelihood, rtol=2e-3)
    for name in "xy":
        mean = (counts * counts[name]).sum() / counts.sum()
        std = np.sqrt((counts * (counts[name] - mean) ** 2).sum() / counts.sum())
        assert abs((shares * counts[name]).sum() - mean) < 0.05 * std


def test_a_few_observations_on_a_line_all_stay_possible():
    edges = np.geomspace(0.01, 100, 61), np.linspace(0, 1, 13)
    cells = [21, 24, 27, 28, 29, 31], [2, 2, 2, 3, 3, 9]
    x, y = ((e[i] + e[np.add(i, 1)]) / 2 for e, i in zip(edges, cells, strict=True))
    with warnings.catch_warnings(action="ignore"):
        fit = counted(x, y, bins=dict(zip("xy", edges, strict=True))).bayes.estimate(
            "auto", full=True
        )
    assert fit.log_likelihood > 6 * np.log(1 / (60 * 12))  # That of equally likely cells.


def test_a_misfit_warns_once_for_the_stack_and_names_the_atom():
    stack = xr.concat([awkward("sunshine")] * 3, "s")
    for counts in (stack, stack.chunk(s=1)):
        with pytest.warns(
            xbayes.FitWarning, match=r"'x' from .*% of the data.*atoms=\{'x': 0"
        ) as caught:
            counts.bayes.estimate(3).compute()
        assert len(caught) == 1


def test_a_misfit_on_a_full_circle_names_the_period():
    rng = np.random.default_rng(0)
    angles = np.degrees(rng.vonmises(rng.choice([0, 1.5, 2.2, 3, 4.5], 50_000), 60)) % 360
    counts = xbayes.histogram({"d": angles}, "d", bins=72, domain=(0, 360))
    with pytest.warns(UserWarning, match=r"period=\{'d': 360\}"):
        counts.bayes.estimate(knots=10)


@pytest.mark.parametrize("size", [20, 500, 10**6])
def test_sound_fits_are_quiet(size):
    assert gaussian_counts(3, 40, size).bayes.estimate(full=True).converged.all()


def test_a_stray_row_warns_unless_it_is_pooled():
    counts = gaussian_counts(0, 8, 300)
    counts[7] = gaussian_counts(0, 1, 1)[0]
    with pytest.warns(UserWarning, match=r"s\[7\] has fewer than 10.*pool=True"):
        counts.bayes.estimate()
    std = counts.bayes.estimate(pool=True).bayes.moments().std_x
    assert_allclose(std, 1.5, rtol=0.1)


def test_automatic_knots_follow_a_sharp_peak_and_grow_with_the_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100_000) * rng.choice([0.1, 1], 100_000)
    options = {"bins": 200, "domain": (-5, 5)}
    few, many = (
        xbayes.histogram({"x": x[:n]}, "x", **options).bayes.estimate("auto") for n in (200, None)
    )
    assert few.size < many.size
    at = np.array([0, 0.1, 0.3, 1, 2])
    truth = (stats.norm.pdf(at) + stats.norm.pdf(at, scale=0.1)) / 2
    assert_allclose(many.bayes.evaluate(x=at, kind="density"), truth, rtol=0.06)


def test_unknown_words_for_knots_are_refused(counts):
    with pytest.raises(ValueError, match="'auto'"):
        counts.bayes.estimate("many")


def test_a_skewed_ridge_is_fitted_better_than_by_a_kernel_estimate_of_its_logarithms():
    train, test = (np.exp(correlated_normals(s, n, 0.95)) for s, n in ((0, 2000), (1, 10_000)))
    fit = xbayes.estimate_observations(
        dict(zip("xy", train, strict=True)), *"xy", domain=(0, 200), scale="linear"
    )
    points = {name: xr.DataArray(values) for name, values in zip("xy", test, strict=True)}
    told_the_scale = stats.gaussian_kde(np.log(train)).logpdf(np.log(test)) - np.log(test).sum(
        axis=0
    )
    assert np.log(fit.bayes.evaluate(points, kind="density")).mean() > told_the_scale.mean()


def test_a_fit_on_a_log_scale_is_the_fit_of_the_logarithms():
    u, v = correlated_normals(0, 2000)
    v += 0.3 * u**2
    plain = counted(u, v, domain={"x": (-5, 5)}).bayes.estimate()
    scaled = counted(np.exp(u), v, domain={"x": np.exp([-5, 5])}, scale={"x": "log"})
    at = np.linspace(-2, 2, 5)
    density = scaled.bayes.estimate().bayes.evaluate(x=np.exp(at), y=at, kind="density")
    expected = plain.bayes.evaluate(x=at, y=at, kind="density").values / np.exp(at)[:, None]
    # Only the far tails differ, since they lie in the variable's own units.
    assert_allclose(density, expected, rtol=1e-3)


def test_a_von_mises_density_is_recovered_across_the_seam():
    angles = np.degrees(np.random.default_rng(0).vonmises(0.2, 3, 20_000))
    fit = xbayes.histogram({"d": angles}, "d", bins=36, period=360).bayes.estimate()
    at = np.array([-60, -20, 0, 20, 60, 100])
    truth = stats.vonmises.pdf(np.radians(at), 3, 0.2) * np.pi / 180
    assert_allclose(fit.bayes.evaluate(d=at, kind="density"), truth, rtol=0.06)


@pytest.fixture(scope="module")
def wind():
    options = {"period": {"direction": 360}, "atoms": {"speed": 0}, "by": "month"}
    bins = {"speed": 24, "direction": 36}
    return xbayes.histogram(xbayes.tutorial.weather(), *bins, bins=bins, **options)[:3]


@pytest.mark.parametrize(("cells", "tolerance"), [(1, 0.02), (2, 1e-8), (10, 1e-8)])
def test_turning_the_directions_turns_the_fit(wind, cells, tolerance):
    turned = wind.copy(data=np.roll(wind.values, cells, axis=-1))
    ours, theirs = (c.bayes.estimate().bayes.rebin(c).sum("speed").values for c in (wind, turned))
    sectors = (np.roll(ours, cells, axis=-1) - theirs).cumsum(axis=-1)
    assert np.ptp(sectors, axis=-1).max() < tolerance


def test_the_pole_has_its_share_and_no_direction(wind):
    fit = wind.bayes.estimate()
    calm = wind.isel(speed=0).sum("direction") / wind.sum(["speed", "direction"])
    assert_allclose(fit.bayes.probability(speed=(0, 0)), calm, atol=1e-3)
    assert np.ptp(fit.bayes.evaluate(speed=0, direction=[0, 77, 200]).values, axis=-1).max() < 1e-9


def test_draws_of_skewed_counts_stay_with_the_data():
    u, v = correlated_normals(0, 80_000)
    domain = {"x": (0, 12), "y": (0, 18)}
    counts = counted(0.8 * np.exp(0.55 * u), 5 * np.exp(0.25 * v), domain=domain, outside="drop")
    fit = counts.bayes.estimate(draws=12, seed=0, full=True)
    assert fit.converged
    peaks = fit.coefficients.bayes.density().max("y").idxmax("x")
    assert_allclose(peaks, 0.55, atol=0.2)
    assert_allclose(fit.coefficients.bayes.moments().mean_x, 0.8 * np.exp(0.55**2 / 2), rtol=0.03)
