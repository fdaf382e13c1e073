"""Ranks, modes, means and distances where a plain computation would be silently wrong."""

import functools
import sys
import threading
import types

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import xbayes
from xbayes import DataWarning, estimate_observations


@pytest.fixture(scope="module")
def pair():
    a, b = np.random.default_rng(0).normal(size=(2, 3000))
    rows = {"x": a, "y": a + b}
    return rows, estimate_observations(rows, "x", "y")


def test_the_pole_of_a_root_scale_is_no_mode_and_in_no_region():
    law = stats.weibull_min(2, scale=8)
    fit = estimate_observations({"x": law.rvs(3000, random_state=0)}, "x", scale="sqrt").bayes
    assert_allclose(fit.mode().x, 8 / np.sqrt(2), rtol=0.06)
    ends = fit.contour(0.5).x.dropna("vertex")
    assert len(np.unique(ends)) == 2
    assert_allclose(law.cdf(ends.max()) - law.cdf(ends.min()), 0.5, atol=0.02)
    assert fit.coverage({"x": [1e-9]}) > 0.95


def test_a_true_pole_at_zero_stays_the_mode():
    x = np.random.default_rng(0).gamma(0.6, size=3000)
    assert estimate_observations({"x": x}, "x", scale="sqrt").bayes.mode().x < 1e-6


def test_rows_whose_rank_has_no_digits_left_are_counted(pair):
    with pytest.warns(DataWarning, match="2 rows lie so far out in 'x'"):
        pair[1].bayes.rosenblatt({"x": [0, 50, -50], "y": [np.nan] * 3})


@pytest.mark.filterwarnings("ignore:.*is rounded to")
@pytest.mark.parametrize("lazy", [False, True])
def test_with_a_seed_the_ranks_of_rounded_values_are_uniform_and_independent(lazy):
    a, b = np.random.default_rng(0).normal(size=(2, 4000))
    rows = xr.Dataset({"x": ("i", (1.5 * a).round()), "y": ("i", (2 * (a + b)).round() / 2)})
    fit = estimate_observations(rows, "x", "y").bayes
    ranks = fit.rosenblatt(rows.chunk(i=999) if lazy else rows, seed=0).compute()
    assert min(stats.kstest(ranks[name], "uniform").pvalue for name in "xy") > 0.01
    assert abs(np.corrcoef(ranks.x, ranks.y)[0, 1]) < 0.04
    assert (fit.inverse_rosenblatt(ranks).x.round() == rows.x).all()
    assert len(np.unique(fit.rosenblatt(rows).x)) == len(np.unique(rows.x))


def test_ranks_know_their_order(pair):
    rows, fit = pair
    ranks = fit.bayes.rosenblatt(rows, order="y")
    assert_allclose(fit.bayes.inverse_rosenblatt(ranks).x, rows["x"], atol=1e-3)
    with pytest.warns(DataWarning, match="order 'y', 'x'"):
        fit.bayes.inverse_rosenblatt(ranks, order="x")


@pytest.mark.parametrize("width", [0.01, 0.002])
def test_a_thin_band_along_a_variable_is_found(pair, width):
    fit = pair[1].bayes
    found = fit.expect(lambda x, y: (y > -1) & (y < width - 1) & (x < 0))
    assert_allclose(found, fit.probability(x=(None, 0), y=(-1, width - 1)), rtol=1e-3)


def test_a_lazy_mean_keeps_what_its_function_referred_to(pair, monkeypatch):
    module = types.ModuleType("thresholds")
    exec("def above(x): return beyond(x)\ndef beyond(x): return x > limit", vars(module))
    monkeypatch.setitem(sys.modules, "thresholds", module)
    lock, lazy, found = threading.Lock(), pair[1].chunk().bayes, []

    def locked(x, sign):
        with lock:
            return sign * x > limit

    for limit in 0, 1, 2:
        module.limit = limit
        found.append([lazy.expect(module.above), lazy.expect(functools.partial(locked, sign=1))])
    wanted = pair[1].bayes.probability(x=([0, 1, 2], None))
    assert_allclose(np.transpose(found), [wanted, wanted], rtol=1e-3)


def test_a_function_that_changed_beyond_a_copy_warns(pair):
    settings = types.ModuleType("settings")
    settings.limit = 0
    mean = pair[1].chunk().bayes.expect(lambda x: x > settings.limit)
    settings.limit = 1
    with pytest.warns(DataWarning, match="has changed since"):
        mean.compute()


@pytest.mark.parametrize("kind", ["total_variation", "hellinger", "jensen_shannon"])
@pytest.mark.parametrize("shift", [0.7, 50])
def test_fits_on_their_own_domains_have_a_distance(kind, shift):
    rng = np.random.default_rng(0)
    f, g = (
        estimate_observations({"x": x}, "x", domain=ends, outside="drop")
        for x, ends in zip(
            rng.normal([[0], [shift]], 1, (2, 500)), [(-2, 1), (shift - 1, shift + 4)], strict=True
        )
    )
    x = np.linspace(-2, shift + 4, 400_001)
    p, q = (each.bayes.evaluate(x=x, kind="density").fillna(0).values for each in (f, g))
    mean = (p + q) / 2 + 1e-300
    terms = {
        "total_variation": np.abs(p - q) / 2,
        "hellinger": (np.sqrt(p) - np.sqrt(q)) ** 2 / 2,
        "jensen_shannon": sum(a * np.log(a / mean + 1e-300) for a in (p, q)) / 2,
    }
    wanted = integrate.trapezoid(terms[kind], x) ** (0.5 if kind == "hellinger" else 1)
    assert_allclose(f.bayes.divergence(g, kind), wanted, atol=1e-4)
    with pytest.raises(ValueError, match="like="):
        f.bayes.divergence(g, "kullback_leibler")


def test_the_refusal_of_truncate_shows_a_way_to_each_sample_s_tail_mean():
    rows = xr.Dataset({"x": (("g", "i"), np.random.default_rng(0).normal(size=(2, 500)))})
    fit, bound = estimate_observations(rows, "x", dim="i"), xr.DataArray([0, 1], dims="g")
    with pytest.raises(ValueError, match=r"quantile\(p \+ \(1 - p\) \* u, 'x'\)"):
        fit.bayes.truncate(x=(bound, None))
    p, u = fit.bayes.cdf(x=bound), xr.DataArray((np.arange(1000) + 0.5) / 1000, dims="u")
    wanted = [fit[g].bayes.truncate(x=(g, None)).bayes.moments().mean_x for g in (0, 1)]
    assert_allclose(fit.bayes.quantile(p + (1 - p) * u, "x").mean("u"), wanted, rtol=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_far_quantile_of_a_few_normal_rows_is_not_cut_short():
    for x in np.random.default_rng(0).normal(size=(30, 30)):
        assert estimate_observations({"x": x}, "x").bayes.quantile(0.99) > np.quantile(x, 0.9)


def test_a_fit_that_discounts_an_outlier_by_half_the_deviation_says_so():
    x = np.r_[30, np.random.default_rng(0).normal(size=29)]
    with pytest.warns(xbayes.FitWarning, match="discounts a few far rows. If they are errors"):
        estimate_observations({"x": x}, "x")


def test_a_pca_that_misstates_a_deviation_says_so():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8, 5000)) + np.linspace(-1, 1, 8)[:, None]
    x[3] = rng.normal(0, 0.3, 5000)
    counts = xbayes.histogram(xr.Dataset({"x": (("g", "i"), x)}), "x", dim="i", bins=60)
    with pytest.warns(xbayes.FitWarning, match=r"g\[3\].*deviation of 'x' is 0.3.*components"):
        counts.bayes.pca("g", 1, method="likelihood")
