"""From observations to splines in one call."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from xbayes import estimate_observations, histogram, tutorial

LEVELS = [0.03, 0.25, 0.5, 0.75, 0.97]


def gaussian(size=2000, seed=0):
    x, y = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], size).T
    return pd.DataFrame({"x": x, "y": y, "g": np.arange(size) % 2})


def density_at(fit, points):
    at = {name: xr.DataArray(np.asarray(points[name]), dims="point") for name in "xy"}
    return fit.bayes.evaluate(at, kind="density").values


def test_a_skewed_density_is_recovered_without_bins_or_domain():
    fit, unseen = estimate_observations(np.exp(gaussian() / 2), "x", "y"), gaussian(2000, seed=1)
    logs = unseen[["x", "y"]]
    truth = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]).logpdf(logs)
    truth += np.log(4) - logs.sum(axis=1) / 2
    divergence = np.mean(truth.to_numpy() - np.log(density_at(fit, np.exp(unseen / 2))))
    assert divergence < 0.02


def test_coarse_rounding_leaves_no_comb():
    fit = estimate_observations((2 * gaussian(20_000)).round() / 2, "x", scale="linear")
    at = np.arange(-2, 2.01, 0.125)
    assert_allclose(fit.bayes.evaluate({"x": at}, kind="density"), stats.norm.pdf(at), atol=0.012)


def test_far_outliers_are_reported_and_leave_the_fit_alone():
    clean = gaussian()
    dirty = pd.concat([clean, pd.DataFrame({"x": [-9999, 0], "y": [0, 1e6]})])
    with pytest.warns(UserWarning, match=r"2 observations lie outside.*1 in 'x'.*1 in 'y'"):
        fit = estimate_observations(dirty, "x", "y")
    expected = density_at(estimate_observations(clean, "x", "y"), clean[:50])
    assert_allclose(density_at(fit, clean[:50]), expected, rtol=0.03)


def test_weights_count_as_kishs_effective_size():
    data = gaussian(600).assign(w=lambda f: 1000 * np.exp(f.x / 2))
    options = {"by": "g", "weights": "w", "bins": 20, "domain": (-5, 5)}
    groups = data.groupby("g").w
    kish = xr.DataArray(groups.sum() ** 2 / groups.apply(lambda w: (w**2).sum()))
    expected = histogram(data, "x", "y", **options).bayes.estimate(knots=6, sample_size=kish)
    assert_allclose(estimate_observations(data, "x", "y", knots=6, **options), expected, atol=1e-6)


def test_weights_shift_the_density():
    data = gaussian(5000).assign(w=lambda f: np.exp(f.x / 2))
    fit = estimate_observations(data, "x", weights="w")
    assert_allclose(fit.bayes.quantile(LEVELS), stats.norm.ppf(LEVELS, 0.5), atol=0.1)


@pytest.mark.parametrize(
    "convert", [lambda f: f.to_xarray().chunk(index=250), lambda f: dd.from_pandas(f, 3)]
)
def test_lazy_data_give_the_same_fits_lazily(convert):
    data = gaussian(600).assign(w=lambda f: 0.5 + f.index % 3)
    lazy = estimate_observations(convert(data), "x", "y", by="g", weights="w")
    assert lazy.chunks is not None
    assert_allclose(lazy, estimate_observations(data, "x", "y", by="g", weights="w"), atol=1e-6)


def test_nothing_is_computed_where_cells_and_knots_are_given(no_compute):
    data = xr.Dataset({"x": (("site", "time"), gaussian().x.values.reshape(2, -1))})
    options = {"dim": "time", "bins": 30, "domain": (-5, 5), "knots": 8}
    with no_compute():
        lazy = estimate_observations(data.chunk(time=300), "x", **options)
    assert_allclose(lazy, estimate_observations(data, "x", **options))


def test_a_sample_without_observations_is_nan():
    values = gaussian().x.values.reshape(2, -1) * [[1], [np.nan]]
    fit = estimate_observations(xr.Dataset({"x": (("site", "time"), values)}), "x", dim="time")
    assert fit.isnull().all("x_basis").values.tolist() == [False, True]


def test_a_wind_rose_needs_its_period_named_and_then_matches_the_hours():
    hours = tutorial.weather()
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        estimate_observations(hours, "speed", "direction")
    assert "period={'direction': 360}" in str(caught[0].message)
    rose = estimate_observations(hours, "speed", "direction", period={"direction": 360})
    calm, north = hours.speed == 0, (hours.direction >= 315) | (hours.direction <= 45)
    assert rose.bayes.probability(speed=(0, 0)) == pytest.approx(calm.mean(), abs=0.005)
    strong = rose.bayes.probability(speed=(4.9, None), direction=(315, 45))
    assert strong == pytest.approx((north & (hours.speed > 4.9)).mean(), abs=0.005)


def test_rain_keeps_its_dry_days_and_its_mean():
    rng = np.random.default_rng(0)
    rain = (rng.gamma(0.7, 8, 5000) * (rng.random(5000) < 0.4)).round(1)
    fit = estimate_observations({"pr": rain}, "pr", atoms=0, scale="log")
    assert fit.bayes.probability(pr=(0, 0)) == pytest.approx((rain == 0).mean(), abs=0.003)
    assert fit.bayes.probability(pr=(0.95, None)) == pytest.approx((rain >= 1).mean(), abs=0.01)
    assert fit.bayes.moments().mean_pr == pytest.approx(rain.mean(), rel=0.03)


def test_a_scale_is_advised_only_if_the_fit_misses():
    data = np.exp(2 * gaussian())
    fit = estimate_observations(data, "x")
    assert_allclose(np.log(fit.bayes.quantile(LEVELS)), stats.norm.ppf(LEVELS, 0, 2), atol=0.3)
    with pytest.warns(UserWarning, match=r"missed by its fit.*scale=\{'x': 'log', 'y': 'log'\}"):
        estimate_observations(data, "x", "y", knots=4)
    fit = estimate_observations(data, "x", scale="log")
    assert_allclose(np.log(fit.bayes.quantile(LEVELS)), stats.norm.ppf(LEVELS, 0, 2), atol=0.2)


def test_pooling_brings_small_samples_of_one_density_closer():
    data = gaussian(600).assign(g=lambda f: f.index % 20)
    alone, pooled = (estimate_observations(data, "x", by="g", pool=each) for each in (False, True))
    assert pooled.bayes.moments().mean_x.std() < 0.7 * alone.bayes.moments().mean_x.std()
