"""Quantiles beyond the data, and how sure a fit is of them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from xbayes import estimate_observations, histogram, regress_observations

HEAVY, BOUNDED = stats.genpareto(0.25, 0, 5), stats.beta(2, 5, 0, 80)


def covers(draws, share, truth, name="x"):
    drawn = draws.bayes.quantile(1 - share, name)
    low, high = drawn.quantile([0.05, 0.95], "draw", method="weibull")
    return (low < truth) & (truth < high)


@pytest.mark.parametrize("law", [HEAVY, BOUNDED, stats.t(5), stats.norm()])
def test_intervals_hold_the_value_that_one_in_three_times_the_rows_exceeds(law):
    rows = xr.Dataset({"x": (("run", "row"), law.rvs((40, 1500), random_state=0))})
    draws = estimate_observations(rows, "x", dim="row", draws=50, seed=0)
    assert covers(draws, 1 / 4500, law.isf(1 / 4500)).mean() > 0.75


def test_a_heavy_tail_is_not_taken_for_a_parabola():
    rows = xr.Dataset({"x": (("run", "row"), HEAVY.rvs((30, 4000), random_state=0))})
    found = estimate_observations(rows, "x", dim="row").bayes.quantile(1 - 1 / 12_000)
    assert_allclose(found.median(), HEAVY.isf(1 / 12_000), rtol=0.15)


@pytest.mark.filterwarnings("error:.*cut short")
@pytest.mark.parametrize("options", [{}, {"scale": "log"}, {"atoms": 0}])
def test_the_default_domain_cuts_no_far_quantile_short(options):
    x = HEAVY.rvs(2000, random_state=1)
    if "atoms" in options:
        x[::3] = 0
    draws = estimate_observations({"x": x}, "x", draws=100, seed=0, **options)
    wide = estimate_observations({"x": x}, "x", domain=(None, 2000), **options)
    far = draws.bayes.quantile(1 - 1 / 60_000)
    assert far.quantile(0.9) < 0.9 * draws.x_basis_upper.max()
    assert_allclose(far.median(), wide.bayes.quantile(1 - 1 / 60_000), rtol=0.35)


def test_counts_have_such_tails_too():
    rows = xr.Dataset({"x": (("run", "row"), HEAVY.rvs((30, 4000), random_state=0))})
    counts = histogram(rows, "x", dim="row", bins=np.r_[0, np.geomspace(0.5, 5000, 40)])
    assert covers(counts.bayes.estimate(draws=50, seed=0), 1e-4, HEAVY.isf(1e-4)).mean() > 0.75


def test_a_tail_joins_without_a_step_or_a_kink():
    x = HEAVY.rvs(3000, random_state=2)
    at = np.geomspace(np.quantile(x, 0.8), 2 * x.max(), 200)
    density = estimate_observations({"x": x}, "x").bayes.evaluate(x=at, kind="density")
    slopes = np.diff(np.log(density)) / np.diff(np.log(at))
    assert (slopes < 0).all()
    assert np.abs(np.diff(slopes)).max() < 0.3


def test_pooled_samples_borrow_the_shape_of_their_tails():
    rows = xr.Dataset({"x": (("run", "row"), HEAVY.rvs((60, 150), random_state=0))})
    errors = []
    for pool in False, True:
        found = estimate_observations(rows, "x", dim="row", pool=pool).bayes.quantile(1 - 1 / 1000)
        errors.append(np.sqrt(np.mean(np.log(found / HEAVY.isf(1 / 1000)) ** 2)))
    assert errors[1] < 0.6 * errors[0]


def test_a_regression_has_such_tails():
    hits = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame({"a": rng.random(2000)})
        rows["x"] = 10 * rows.a + stats.t(4).rvs(2000, rng)
        model = regress_observations(rows, "x", formula="a", draws=40, permutations=0, seed=0)
        hits.append(covers(model.bayes.predict(a=0.5), 1 / 6000, 5 + stats.t(4).isf(1 / 6000)))
    assert np.sum(hits) >= 6


def test_a_figure_shows_the_rows_and_not_the_room_for_the_tails():
    x, y = stats.t(3).rvs((2, 500), random_state=0)
    fit = estimate_observations({"x": x, "y": y}, "x", "y")
    assert fit.x_basis_upper.max() > 3 * x.max()
    for each in fit, fit.bayes.decompose().interaction:
        ax = each.bayes.plot(figsize=(3, 3)).axes
        assert np.ptp(x) < np.ptp(ax.get_xlim()) < 4 * np.ptp(x)


@pytest.mark.parametrize("seed", [1, 7])
def test_tails_spare_a_thin_ridge_that_the_domain_cuts_off(seed):
    rng = np.random.default_rng(seed)
    radius = 7 + rng.gamma(4, 1.8, 450)
    area = np.pi * radius**2 * rng.lognormal(0, 0.015, 450)
    rows = {"radius": radius, "area": area}
    domain = {
        "radius": (radius.min() - 0.4, radius.max() + 0.4),
        "area": (0.7 * area.min(), 1.02 * area.max()),
    }
    fit = estimate_observations(rows, *rows, domain=domain)
    truth = stats.gamma(4, 7, 1.8).logpdf(radius)
    truth += stats.lognorm(0.015, 0, np.pi * radius**2).logpdf(area)
    assert fit.bayes.log_density(rows).mean() > truth.mean() - 0.1


@pytest.mark.filterwarnings("error::xbayes.FitWarning")
def test_the_lowest_group_of_a_stack_has_room_for_its_first_centile(people):
    fits = estimate_observations(people, "weight", "height", by={"age": [2, 6, 12, 20, 40, 60, 81]})
    seen = people.query("age < 6").height.quantile(0.01)
    assert_allclose(fits.sel(age=2).bayes.quantile(0.01, "height"), seen, atol=1.5)
