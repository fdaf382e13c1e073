"""Fits of rows that are only known to lie below, above or between limits."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xbayes
from xbayes import DataWarning, FitWarning, estimate_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RIGHT = ("right", "alive")
BELOW = {name: ("left", f"{name}_below") for name in "xy"}
WEIBULL = stats.weibull_min(1.5, scale=10)
LEVELS = np.array([0.1, 0.3, 0.5, 0.7])


def patients(size=2000, seed=0):
    rng = np.random.default_rng(seed)
    times, ends = WEIBULL.rvs(size, random_state=rng), rng.uniform(0, 25, size)
    return pd.DataFrame({"t": np.minimum(times, ends), "alive": ends < times})


def metals(size=2000, rho=0.7, seed=0, names="xy"):
    rng = np.random.default_rng(seed)
    covariance = rho + (1 - rho) * np.eye(len(names))
    logs = rng.multivariate_normal(np.zeros(len(names)), covariance, size)
    limits = rng.choice([-1, -0.5, 0], logs.shape)
    rows = pd.DataFrame(np.exp(np.maximum(logs, limits)), columns=list(names))
    rows[[f"{name}_below" for name in names]] = logs < limits
    return rows


def test_follow_up_gives_the_true_curve_and_that_of_kaplan_and_meier():
    rows = patients()
    at = WEIBULL.ppf(LEVELS)
    found = estimate_observations(rows, "t", censored=RIGHT).bayes.cdf(t=at)
    peer = stats.ecdf(stats.CensoredData.right_censored(rows.t, rows.alive)).cdf
    assert_allclose(found, peer.evaluate(at), atol=0.015)
    assert_allclose(found, LEVELS, atol=0.025)


def test_two_modes_are_found_under_limits():
    rng = np.random.default_rng(0)
    x = rng.normal(rng.choice([0, 4], 3000), 0.6)
    limits = rng.normal(3, 3, 3000)
    rows = {"x": np.minimum(x, limits)}
    fit = estimate_observations(rows, "x", censored=("right", limits < x))
    assert_allclose(fit.bayes.cdf(x=[0, 2, 4]), [0.25, 0.5, 0.75], atol=0.025)
    assert fit.bayes.probability(x=(1.7, 2.3)) < 0.01


@pytest.mark.parametrize("scale", [None, "log"])
def test_detection_limits_keep_the_marginals_and_the_rank_correlation(scale):
    fit = estimate_observations(metals(), "x", "y", censored=BELOW, scale=scale)
    assert_allclose(fit.bayes.cdf(y=np.exp([-1, 0, 1])), stats.norm.cdf([-1, 0, 1]), atol=0.025)
    assert_allclose(fit.bayes.dependence().spearman, 6 / np.pi * np.arcsin(0.35), atol=0.03)
    assert fit.x_basis_lower.min() >= 0


@pytest.mark.parametrize("names", ["x", "xyz"])
def test_any_of_three_variables_may_be_censored(names):
    rows = metals(names="xyz")
    if names == "x":
        logs = np.random.default_rng(1).multivariate_normal([0, 0, 0], 0.7 + 0.3 * np.eye(3), 2000)
        rows[list("xyz")] = np.exp(logs)
        rows = rows.assign(x_below=rows.x < 0.7, x=rows.x.clip(0.7))
    censored = {name: ("left", f"{name}_below") for name in names}
    fit = estimate_observations(rows, *"xyz", censored=censored, scale="log")
    assert_allclose(fit.bayes.dependence().spearman, 6 / np.pi * np.arcsin(0.35), atol=0.035)


def test_brackets_with_an_open_top_give_the_distribution_between_them():
    law = stats.lognorm(0.7, scale=40)
    edges = np.array([0, 15, 25, 35, 50, 75, 100, np.inf])
    brackets = edges.searchsorted(law.rvs(5000, random_state=0)) - 1
    rows = {"income": edges[brackets], "top": edges[brackets + 1]}
    fit = estimate_observations(rows, "income", censored=("interval", "top"))
    table = {"income": edges[:-1], "top": edges[1:], "n": np.bincount(brackets)}
    counted = estimate_observations(
        table, "income", censored=("interval", "top"), weights="n", sample_size="sum"
    )
    for each in fit, counted:
        assert_allclose(each.bayes.quantile([0.2, 0.5, 0.8]), law.ppf([0.2, 0.5, 0.8]), rtol=0.04)
    with pytest.warns(FitWarning, match="'income' is censored in all rows above 100"):
        assert_allclose(fit.bayes.quantile(0.97), law.ppf(0.97), rtol=0.15)


def test_each_row_may_have_an_interval_of_its_own():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    widths = rng.exponential(1, 4000) * (rng.random(4000) < 0.8)
    phases = rng.random(4000)
    # Visits follow each other at each row's own pace, whatever its value.
    lower = np.where(widths > 0, (np.floor(x / widths.clip(1e-9) - phases) + phases) * widths, x)
    rows = {"x": lower, "upper": lower + widths}
    found = estimate_observations(rows, "x", censored=("interval", "upper")).bayes.moments()
    assert_allclose([found.mean_x, found.std_x], [x.mean(), x.std()], atol=0.025)


def test_without_any_censored_row_the_fit_is_the_plain_one():
    rows = metals().assign(x_below=False, y_below=0)
    rows[["x", "y"]] = np.random.default_rng(0).gamma(3, size=(2000, 2))
    plain = estimate_observations(rows, "x", "y")
    assert estimate_observations(rows, "x", "y", censored=BELOW).bayes.divergence(plain) < 1e-5


@pytest.mark.parametrize("kind", [bool, int, float, "boolean", "Int64", object, "bool[pyarrow]"])
def test_a_flag_may_have_any_type(kind):
    rows = patients(300)
    expected = estimate_observations(rows, "t", censored=RIGHT)
    assert_allclose(
        estimate_observations(rows.astype({"alive": kind}), "t", censored=RIGHT), expected
    )


def test_lazy_rows_give_the_same_fit_in_any_chunks():
    rows = metals(1500).assign(g=np.arange(1500) % 3, w=1 + np.arange(1500) % 4 / 7)
    options = {"by": "g", "weights": "w", "censored": BELOW}
    expected = estimate_observations(rows, "x", "y", **options)
    for lazy in dd.from_pandas(rows, npartitions=4), rows.to_xarray().chunk(400):
        found = estimate_observations(lazy, "x", "y", **options)
        assert found.chunks
        assert found.bayes.divergence(expected).max() < 1e-8


def test_frequencies_count_as_their_rows():
    rows = patients(1000).round({"t": 0}).query("t > 0")
    table = rows.value_counts().rename("n").reset_index()
    found = estimate_observations(table, "t", censored=RIGHT, weights="n", sample_size="sum")
    expected = estimate_observations(rows, "t", censored=RIGHT)
    assert_allclose(
        found.bayes.cdf(t=[3.5, 9.5, 15.5]), expected.bayes.cdf(t=[3.5, 9.5, 15.5]), atol=0.002
    )


def test_pooling_brings_small_censored_samples_closer():
    rows = patients(1200).assign(g=np.arange(1200) % 30)
    errors = []
    for pool in False, True:
        fits = estimate_observations(rows, "t", by="g", censored=RIGHT, pool=pool)
        errors.append(abs(fits.bayes.cdf(t=WEIBULL.median()) - 0.5).mean())
    assert errors[1] < 0.6 * errors[0]


def test_no_draw_moves_the_rows_into_what_is_hidden():
    rows = patients(3000).assign(
        x=np.random.default_rng(1).normal(size=3000), g=np.arange(3000) % 4
    )
    draws = estimate_observations(rows, "t", "x", by="g", censored={"t": RIGHT}, draws=60, seed=0)
    assert_allclose(draws.bayes.cdf(t=WEIBULL.median()), 0.5, atol=0.12)


def test_draws_have_the_standard_error_of_greenwood_and_follow_clusters():
    rows = patients(600)
    at = WEIBULL.median()
    peer = stats.ecdf(stats.CensoredData.right_censored(rows.t, rows.alive)).cdf
    band = peer.confidence_interval(0.683)
    low, high = band.low.evaluate(at), band.high.evaluate(at)
    repeated = pd.concat([rows.assign(c=rows.index // 10)] * 9)
    for data, cluster in (rows, None), (repeated, "c"):
        draws = estimate_observations(data, "t", censored=RIGHT, cluster=cluster, draws=200, seed=0)
        assert_allclose(draws.bayes.cdf(t=at).std(), (high - low) / 2, rtol=0.3)


def test_what_limits_hide_has_room_and_wide_draws_and_warns():
    times = WEIBULL.rvs(3000, random_state=0)
    end = WEIBULL.ppf(0.6)
    rows = {"t": times.clip(max=end), "alive": times > end}
    fit = estimate_observations(rows, "t", censored=RIGHT)
    assert fit.t_basis_upper.max() > WEIBULL.ppf(0.999)
    assert_allclose(fit.bayes.quantile(0.5), WEIBULL.median(), rtol=0.04)
    with pytest.warns(FitWarning, match="moments that the data cannot show"):
        fit.bayes.moments()
    draws = estimate_observations(rows, "t", censored=RIGHT, draws=200, seed=0)
    assert_allclose(draws.bayes.cdf(t=end).std(), np.sqrt(0.24 / 3000), rtol=0.35)
    with pytest.warns(FitWarning, match="a quantile that the data cannot show"):
        low, high = draws.bayes.quantile(0.95).quantile([0.05, 0.95], "draw")
    assert low < WEIBULL.ppf(0.95) < high
    assert high > 1.4 * low


def test_a_variable_that_was_only_seen_positive_may_pass_zero():
    x = np.random.default_rng(0).normal(size=3000)
    fit = estimate_observations({"x": x.clip(0.2)}, "x", censored=("left", x < 0.2))
    assert_allclose(fit.bayes.cdf(x=[-1, 0.2]), stats.norm.cdf([-1, 0.2]), atol=0.06)


def test_it_works_beside_an_atom_a_period_and_given_cells():
    rng = np.random.default_rng(0)
    rain = rng.gamma(2, 5, 4000) * (rng.random(4000) < 0.6)
    rows = {
        "rain": rain.clip(max=15),
        "full": rain > 15,
        "to": np.degrees(rng.vonmises(1, 2, 4000)),
    }
    rows["to"][rain == 0] = np.nan
    censored = {"rain": ("right", "full")}
    expected = [0.4, *(0.4 + 0.6 * stats.gamma(2, scale=5).cdf([5, 15]))]
    for options in {}, {"bins": {"to": 24}}:
        fit = estimate_observations(
            rows,
            "rain",
            "to",
            censored=censored,
            period={"to": 360},
            atoms={"rain": 0},
            **options,
        )
        assert_allclose(fit.bayes.cdf(rain=[5, 15]), expected[1:], atol=0.03)
    fit = estimate_observations(rows, "rain", censored=censored)
    assert_allclose(fit.bayes.cdf(rain=[0, 5, 15]), expected, atol=0.02)


def test_the_log_likelihood_is_the_sum_of_the_rows_log_densities():
    rows = metals(500)
    fit = estimate_observations(rows, "x", "y", censored=BELOW, scale="log", full=True)
    total = fit.coefficients.bayes.log_density(rows, censored=BELOW).sum()
    assert_allclose(fit.log_likelihood, total, atol=0.01 * len(rows))


def test_an_archive_keeps_what_was_hidden(tmp_path):
    x = np.random.default_rng(0).normal(size=500)
    fit = estimate_observations({"x": x.clip(0)}, "x", censored=("left", x < 0))
    fit.bayes.save(tmp_path / "fit.nc")
    with pytest.warns(FitWarning, match="below 0"):
        xbayes.open_archive(tmp_path / "fit.nc").load().coefficients.bayes.quantile(0.2)


@pytest.mark.parametrize(
    ("change", "censored", "message"),
    [
        ({"alive": [None] + [True, False] * 49 + [True]}, RIGHT, "missing flag.*fillna"),
        ({"alive": [1, 2] * 50}, RIGHT, "flag of 't' holds 2"),
        ({"alive": ["yes", "no"] * 50}, RIGHT, "'yes', which is no flag"),
        ({"alive": True, "t": 5.0}, RIGHT, "censored in every row, at 5"),
        ({"alive": True}, RIGHT, "censored in every row"),
        ({"top": 1.0}, ("interval", "top"), "upper end 1, which lies below"),
        ({"top": np.nan}, ("interval", "top"), "missing upper end.*inf"),
        ({}, ("upper", "alive"), "'left', 'right'"),
        ({}, "alive", "no pair of a kind and a column"),
        ({}, ("right", "dead"), "'dead'"),
        ({}, {"time": RIGHT}, "'time'"),
    ],
)
def test_bad_input_names_its_cause(change, censored, message):
    with pytest.raises(ValueError, match=message):
        estimate_observations(patients(100).assign(**change), "t", censored=censored)


def test_a_periodic_variable_is_refused():
    with pytest.raises(ValueError, match="'t' has a period"):
        estimate_observations(patients(100), "t", censored=RIGHT, period=360)


def test_a_flag_without_a_limit_warns():
    rows = patients(100)
    rows.loc[rows.alive.idxmax(), "t"] = np.nan
    with pytest.warns(DataWarning, match="have no limit"):
        estimate_observations(rows, "t", censored=RIGHT)


def test_a_group_that_lies_all_below_one_limit_warns():
    rows = metals(400).assign(g=np.arange(400) // 350)
    rows.loc[rows.g == 1, ["x", "x_below"]] = 1.0, True
    with pytest.warns(FitWarning, match="g=1 has fewer than"):
        estimate_observations(rows, "x", by="g", censored=BELOW["x"])


def test_the_advice_for_text_with_limits_runs():
    table = pd.DataFrame({"Cu": ["<1", "2.5", "< 0.5", None, *map(str, np.arange(1, 30) ** 1.3)]})
    with pytest.raises(ValueError, match="is a limit") as caught:
        estimate_observations(table, "Cu")
    _, *lines, last = str(caught.value).splitlines()
    exec("\n".join(line.strip() for line in lines), {"table": table, "pandas": pd})
    assert_allclose(table.Cu[:4], [1, 2.5, 0.5, np.nan])
    assert "censored={'Cu': ('left', 'Cu_below')}" in last
    assert isinstance(
        estimate_observations(table, "Cu", censored=("left", "Cu_below")), xr.DataArray
    )


def test_a_few_censored_rows_make_no_second_mode_far_below_the_limits():
    rng = np.random.default_rng(20)
    a, b = rng.normal(size=(2, 150))
    true = {"x": np.exp(a + 0.6), "y": np.exp(2 + 0.6 * a + 0.8 * b)}
    rows = {}
    for name, limits in ("x", [0.3, 1, 2]), ("y", [2, 5, 10]):
        limit = rng.choice(limits, 150)
        rows[name] = np.maximum(true[name], limit)
        rows[f"{name}_below"] = true[name] < limit
    fit = estimate_observations(rows, "x", "y", scale="log", censored=BELOW)
    with pytest.warns(FitWarning, match="the data cannot show"):
        assert fit.bayes.quantile(0.05, "x") > np.quantile(true["x"], 0.05) / 3
