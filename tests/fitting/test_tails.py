"""What a fit says beyond its data, and where it is narrow beside its domain."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xbayes import DataWarning, FitWarning, estimate_observations, histogram, tutorial

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def soils(seed=0):
    """Skewed groups of all sizes, of which a few have far outliers."""
    rng, sizes = np.random.default_rng(seed), [200, 150, 120, 90, 70, 60, 50, 50, 20, 12]
    g = np.repeat(np.arange(10), sizes)
    u = rng.normal(size=len(g))
    x = 3 + 0.2 * (g % 4) + 0.6 * u + 3 * (g % 3 == 0) * (rng.random(len(g)) < 0.02)
    return pd.DataFrame(
        {"x": np.exp(x), "y": np.exp(4 + 0.4 * u + 0.4 * rng.normal(size=len(g))), "g": g}
    )


@pytest.mark.parametrize("end", [1.5, 4, 40])
@pytest.mark.parametrize("law", [stats.lognorm(0.6), stats.lomax(3), stats.weibull_min(1.2)])
def test_no_marginal_rises_beyond_the_data(law, end):
    x = law.rvs(3000, random_state=0)
    y = np.sqrt(x) + stats.norm.rvs(0, 0.3, 3000, random_state=1)
    domain = {"x": (0, end * x.max()), "y": (-10, 10 * end)}
    fit = estimate_observations({"x": x, "y": y}, "x", "y", domain=domain, scale="linear")
    for name, start, stop in ("x", x.max(), domain["x"][1]), ("y", y.min(), -10):
        edges = np.linspace(start, stop, 40)
        masses = np.abs(np.diff(fit.bayes.cdf({name: edges})))
        assert (masses < 1.05 * np.minimum.accumulate(masses) + 1e-13).all()


@pytest.mark.parametrize(("pool", "median", "worst"), [(False, 1.3, 2.2), (True, 1.5, 3)])
def test_log_scales_keep_each_groups_standard_deviation(pool, median, worst):
    data = soils()
    with warnings.catch_warnings(action="ignore"):
        fit = estimate_observations(data, "x", "y", by="g", scale="log", pool=pool)
    ratios = np.abs(np.log(fit.bayes.moments().std_x / data.groupby("g").x.std().values))[:8]
    assert np.median(ratios) < np.log(median)
    assert ratios.max() < np.log(worst)


def evenly(law, size):
    """The values that split a distribution into equal shares: a sample without noise."""
    return law.ppf((np.arange(size) + 0.5) / size)


@pytest.mark.parametrize("far", [[1300, 1400], [900, 1500, 1600, 1700]])
def test_a_tail_does_not_pass_over_a_few_far_rows(far):
    x = np.r_[evenly(stats.lognorm(0.4, 0, 60), 2000), far]
    fit = estimate_observations({"x": x}, "x")
    assert_allclose(fit.bayes.moments().std_x, x.std(), rtol=0.1)

    # Counts do not tell that the far rows lie at the top of their wide cell.
    counts = histogram({"x": x}, "x")
    at_middles = np.repeat(counts.x.values, counts.values.astype(int))
    assert_allclose(counts.bayes.smooth().bayes.moments().std_x, at_middles.std(), rtol=0.1)


@pytest.mark.parametrize(
    ("law", "size"), [(stats.truncpareto(1, 80), 300), (stats.lognorm(2), 30_000)]
)
def test_a_tail_adds_little_spread_to_rows_that_level_off(law, size):
    x = evenly(law, size)
    fit = estimate_observations({"x": x}, "x")
    assert_allclose(fit.bayes.moments().std_x, x.std(), rtol=0.15)


@pytest.mark.parametrize("size", [3000, 30_000])
@pytest.mark.parametrize("shape", [0.7, 1.0])
def test_a_tail_without_a_variance_keeps_the_moments_of_its_rows(shape, size):
    x = evenly(stats.genpareto(shape), size)
    fit = estimate_observations({"x": x}, "x")
    assert_allclose(fit.bayes.moments().std_x, x.std(), rtol=0.15)
    assert_allclose(fit.bayes.moments().mean_x, x.mean(), rtol=0.15)


def test_a_pooled_tail_is_not_held_to_the_spread_of_its_few_rows():
    law = stats.lognorm(0.8)
    data = {"x": law.rvs(1000, random_state=0), "g": np.repeat(np.arange(40), 25)}
    far = estimate_observations(data, "x", by="g", pool=True).bayes.quantile(0.999)
    errors = np.log(far / law.ppf(0.999))
    assert np.sqrt(np.mean(errors**2)) < 0.3


def test_a_quantile_that_the_domain_cuts_short_warns_and_a_wider_one_mends_it():
    data = {"x": stats.expon.rvs(size=2000, random_state=0)}
    fit = estimate_observations(data, "x", domain=(0, 9))
    assert_allclose(fit.bayes.quantile([0, 1e-6, 0.99, 1]), [0, 0, np.log(100), 9], atol=0.4)
    with pytest.warns(FitWarning, match=r"cut short.*'x', 0 to 9.*wider domain"):
        fit.bayes.quantile(1 - 1e-5)
    wide = estimate_observations(data, "x", domain=(0, 40))
    assert_allclose(wide.bayes.quantile(1 - 1e-5), np.log(1e5), rtol=0.2)


def test_a_true_bound_cuts_no_quantile_short():
    data = {"x": stats.uniform.rvs(3, 2, size=2000, random_state=0)}
    fit = estimate_observations(data, "x", domain=(3, 5))
    assert_allclose(fit.bayes.quantile([1e-6, 1 - 1e-6]), [3, 5], atol=1e-4)


def test_a_peak_of_a_fifth_of_a_degree_keeps_its_width():
    angles = stats.norm.rvs(77, 0.2, 2000, random_state=0)
    fit = estimate_observations({"d": angles}, "d", period=360)
    assert_allclose(fit.bayes.moments().std_d, 0.2, rtol=0.15)


@pytest.mark.parametrize("center", [0, 700])
def test_widths_that_differ_a_thousandfold_are_right_or_warn_with_a_remedy(center):
    x, g = np.random.default_rng(0).normal(size=4000), np.arange(4000) % 2
    data = pd.DataFrame({"x": np.where(g, 1000 * x, x + center), "g": g})
    with warnings.catch_warnings(record=True, action="always") as caught:
        std = estimate_observations(data, "x", by="g", scale="linear").bayes.moments().std_x
    if caught:
        assert "g=0" in str(caught[0].message)
        assert "call of its own" in str(caught[0].message)
        std[0] = estimate_observations(data[g == 0], "x").bayes.moments().std_x
    assert_allclose(std, [1, 1000], rtol=0.15)


def test_a_miss_is_told_in_the_variables_units_and_its_remedy_works():
    rng = np.random.default_rng(0)
    x = rng.normal(50, np.where(rng.random(20_000) < 0.5, 0.7, 15))
    counts = histogram({"x": x}, "x", bins=200, domain=(-20, 120))
    with pytest.warns(FitWarning, match=r"'x' from 4\d.* to 5\d.*% of the data.*knots='auto'"):
        counts.bayes.estimate()
    share = counts.bayes.estimate("auto").bayes.probability(x=(49, 51))
    assert_allclose(share, np.mean(np.abs(x - 50) < 1), atol=0.02)


def test_a_fit_that_is_simplified_says_so():
    u, v = np.random.default_rng(1).normal(size=(2, 20_000))
    ratings = {"x": np.rint(u + 3).clip(1, 5), "y": np.rint(u + v + 3).clip(1, 5)}
    with pytest.warns(FitWarning) as caught:
        fit = histogram(ratings, "x", "y", bins=60).bayes.estimate(full=True)
    assert any("smoother than its data" in str(each.message) for each in caught)
    assert fit.converged
    estimate_observations(ratings, "x", "y", scale="linear")  # Its cells match the rounding.


def test_heaps_on_round_numbers_leave_no_comb():
    rng = np.random.default_rng(0)
    ages = rng.normal(45, 12, 20_000)
    ages = np.where(rng.random(20_000) < 0.4, 5 * np.rint(ages / 5), ages.round())
    at = np.arange(25, 65.0)
    density = estimate_observations({"x": ages}, "x").bayes.evaluate(x=at, kind="density")
    assert_allclose(density, stats.norm.pdf(at, 45, 12), rtol=0.3)


def test_coarse_rounding_does_not_widen_a_fit():
    x = np.rint(stats.norm.rvs(size=50_000, random_state=0))
    fit = estimate_observations({"x": x}, "x", scale="linear")
    assert_allclose(fit.bayes.moments().std_x, 1, rtol=0.02)


def test_rows_that_are_clipped_to_the_ends_converge_and_ask_for_atoms():
    data = dict(zip("xy", np.random.default_rng(0).normal(size=(2, 2000)), strict=True))
    options = {"domain": (-1, 1), "outside": "clip"}
    with pytest.warns(FitWarning, match="give it an atom"):
        assert estimate_observations(data, "x", "y", full=True, **options).converged
    fit = estimate_observations(data, "x", "y", atoms=(-1, 1), **options)
    assert_allclose(fit.bayes.probability(x=(1, 1)), np.mean(data["x"] > 1), atol=1e-3)


def test_coarsely_rounded_speeds_give_no_ripples():
    """Wind in whole knots starts abruptly at 3, and falls steadily from 5 to 11."""
    fit = estimate_observations(tutorial.weather(), "speed", atoms=0)
    density = fit.bayes.evaluate(speed=np.linspace(2.6, 5.7, 30), kind="density")
    assert (np.diff(density) < 0).all()


def test_a_far_heap_that_the_fit_holds_is_no_miss():
    x = np.r_[np.random.default_rng(0).uniform(0, 30, 1000), [-9999] * 40]
    with pytest.warns(DataWarning, match="at -9999"):
        fit = estimate_observations({"x": x}, "x", domain=(-9999, 40))
    assert_allclose(fit.bayes.cdf(x=-9000), 40 / 1040, atol=0.005)
