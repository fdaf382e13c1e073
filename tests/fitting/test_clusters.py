"""Rows that come in clusters or in a series: smoothness, draws and tests."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal

import xbayes
from xbayes import DataWarning, estimate_observations, regress_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pupils(seed=0, schools=40, size=30):
    """Half of the variance lies between the schools, of which half are treated."""
    rng, school = np.random.default_rng(seed), np.arange(schools).repeat(size)
    x = rng.normal(size=schools)[school] + rng.normal(size=len(school))
    rows = pd.DataFrame({"x": x, "y": x + rng.normal(size=len(x)), "school": school})
    return rows.assign(treated=school % 2, sex=rng.integers(0, 2, len(x)))


def series(rho, length, seed=0):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=length + 200))[
        200:
    ]


@pytest.mark.parametrize("options", [{}, {"bins": 40}, {"weights": "weight"}], ids=str)
def test_draws_of_a_mean_vary_as_the_means_of_the_clusters_do(options):
    rows = pupils().assign(weight=1e-3 * np.pi)
    draws = estimate_observations(rows, "x", cluster="school", draws=300, seed=0, **options)
    assert 0.9 < draws.bayes.moments().mean_x.std() / rows.groupby("school").x.mean().sem() < 1.3


def test_samples_share_the_weights_of_clusters_that_cut_across_them():
    rows = pupils()
    draws = estimate_observations(rows, "x", by="sex", cluster="school", draws=200, seed=0)
    gaps = rows.groupby(["school", "sex"]).x.mean().unstack().diff(axis=1)[1]
    assert 0.7 < draws.bayes.moments().mean_x.diff("sex").std() / gaps.sem() < 1.5


def test_a_table_a_dask_frame_and_a_dataset_give_the_same_draws():
    rows, options = pupils(schools=200, size=4), {"cluster": "school", "draws": 3, "seed": 0}
    expected = estimate_observations(rows, "x", **options)
    for data in dd.from_pandas(rows, 3), rows.to_xarray().chunk(index=300):
        found = estimate_observations(data, "x", **options)
        assert found.chunks
        assert_allclose(found, expected, atol=1e-6)


def test_repeated_rows_are_not_overfitted():
    x, new = np.random.default_rng(0).normal(size=(2, 100))
    rows, domain = {"x": x.repeat(50), "twin": np.arange(100).repeat(50)}, (-5, 5)
    fit = estimate_observations(rows, "x", cluster="twin", domain=domain, scale="linear", full=True)
    once = estimate_observations({"x": x}, "x", domain=domain).bayes.log_density({"x": new})
    assert 70 < fit.sample_size < 130
    assert abs(fit.coefficients.bayes.log_density({"x": new}).mean() - once.mean()) < 0.01


def test_clusters_that_differ_in_their_means_leave_a_fine_shape_as_it_is():
    rng = np.random.default_rng(0)
    schools = np.arange(12_000) % 40
    x = rng.normal(0, np.where(rng.random(12_000) < 0.3, 0.1, 1))
    y = rng.normal(size=40)[schools] + 2 * rng.normal(size=12_000)
    fit = estimate_observations({"x": x, "y": y, "school": schools}, "x", "y", cluster="school")
    assert abs(fit.bayes.probability(x=(-0.1, 0.1)) - np.mean(np.abs(x) < 0.1)) < 0.01


def test_groups_too_many_to_hold_are_summed_in_parts(monkeypatch):
    rows, options = (
        pupils().assign(g=np.arange(1200) % 5),
        {"by": ["sex", "g"], "cluster": "school"},
    )
    expected = estimate_observations(rows, "x", **options)
    monkeypatch.setattr("xbayes.labeled.counting.observations.OF_SUMS", 2**15)
    xr.testing.assert_allclose(estimate_observations(rows, "x", **options), expected, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"formula": "sex"}], ids=str)
def test_few_clusters_warn_and_a_missing_label_is_refused(options):
    call = regress_observations if options else estimate_observations
    with pytest.warns(DataWarning, match="too few clusters: 5"):
        call(pupils(schools=5), "x", cluster="school", **options)
    rows = pupils()
    with pytest.raises(ValueError, match="cluster= label is missing"):
        call(
            rows.assign(school=rows.school.where(rows.index > 0)), "x", cluster="school", **options
        )
    with pytest.raises(ValueError, match="not both"):
        call(rows, "x", cluster="school", sample_size="serial", **options)


def test_a_series_follows_its_index_and_skips_what_is_missing():
    rows = pd.DataFrame({"x": series(0.9, 1000)}, pd.date_range("2000", periods=1000))
    padded = rows.reindex(pd.date_range("1990", periods=20_000))
    sizes = [
        estimate_observations(each, "x", sample_size="serial", full=True).sample_size
        for each in (rows, rows.sample(frac=1, random_state=0), padded)
    ]
    assert_allclose(sizes, sizes[0])
    assert 1000 / 30 < sizes[0] < 1000 / 8


def rejections(runs, rows_of, **options):
    models = (
        regress_observations(rows_of(i), "x", permutations=99, seed=i, **options)
        for i in range(runs)
    )
    return np.mean([model.term_p_value[1] <= 0.05 for model in models])


def test_a_trial_that_is_randomized_by_cluster_keeps_its_level_and_finds_a_shift():
    options = {"formula": "treated", "cluster": "school"}
    assert rejections(40, pupils, **options) <= 0.125
    assert rejections(10, lambda i: pupils(i).eval("x = x + 1.5 * treated"), **options) >= 0.9


def test_a_trend_test_keeps_its_level_on_a_series():
    def rows_of(seed):
        return pd.DataFrame(
            {"x": series(0.9, 2000, seed), "t": np.arange(2000)},
            pd.date_range("2000", periods=2000),
        )

    assert rejections(40, rows_of, formula="t", sample_size="serial") <= 0.15


def test_what_the_formula_explains_is_no_autocorrelation():
    rng, t = np.random.default_rng(0), np.arange(3000) / 3000
    days = pd.date_range("2000", periods=3000)
    rows = pd.DataFrame({"t": t, "x": 2 * t + rng.gamma(3, 0.5, 3000)}, days)
    models = (
        regress_observations(rows, "x", formula="t", sample_size=s, domain=(0, 9), permutations=0)
        for s in (None, "serial")
    )
    assert_allclose(
        *(each.bayes.predict(t=0.5).bayes.quantile([0.05, 0.5, 0.95]) for each in models), atol=0.01
    )


@pytest.mark.parametrize("cluster", [None, "school"])
def test_draws_of_an_effect_have_its_standard_error_and_are_stored(cluster, tmp_path):
    rows = pupils()
    model = regress_observations(
        rows, "x", formula="treated", cluster=cluster, draws=150, seed=0, permutations=0
    )
    model.bayes.save(tmp_path / "a.nc")
    with xbayes.open_archive(tmp_path / "a.nc") as stored:
        effect = stored.bayes.predict(treated=[0, 1]).bayes.moments().mean_x.diff("treated")
    units = rows.groupby("school").mean() if cluster else rows
    assert effect.sizes["draw"] == 150
    assert 0.8 < effect.std() / np.hypot(*units.groupby("treated").x.sem()) < 1.35


@pytest.mark.parametrize("method", ["least_squares", "likelihood"])
def test_copies_of_a_sample_are_no_evidence_if_they_share_a_cluster(method):
    counts = xbayes.histogram(pupils(3), "x", "y", by="school", bins=8)
    copies = counts.assign_coords(z=np.cos(counts.school)).isel(school=np.arange(40).repeat(12))
    copies = copies.assign_coords(twin=copies.school).drop_vars("school")
    warnings.filterwarnings("ignore", ".* is contradicted")
    found = copies.bayes.regress("z", method=method, cluster="twin", seed=0)
    once = counts.assign_coords(z=np.cos(counts.school)).bayes.regress("z", method=method, seed=0)
    assert_allclose(found.term_p_value[1], once.term_p_value[1], atol=0.1)
    assert found.p_value[1] == found.term_p_value[1]


def test_counts_that_differ_by_more_than_chance_do_not_bend_a_curve():
    rng = np.random.default_rng(0)
    x = 0.5 * rng.normal(size=(40, 1)) + rng.normal(size=(40, 500))
    counts = xbayes.histogram(
        xr.Dataset({"x": (("t", "i"), x)}, {"t": range(40)}), "x", dim="i", bins=40
    )
    model = counts.bayes.regress("bs(t, df=16)", method="likelihood", permutations=0)
    # Least squares on the samples' means would leave this much, without the factor.
    assert model.fitted.bayes.moments().mean_x.std() < 0.7 * np.sqrt(16 / 40) * 0.5


def dated():
    time = pd.date_range("2000", periods=1461 * 3, tz="Europe/Paris")
    return pd.DataFrame({"time": time, "x": series(0.7, len(time))})


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: rows,
        lambda rows: rows.set_index("time"),
        lambda rows: dd.from_pandas(rows, 3),
        lambda rows: dd.from_pandas(rows.set_index("time"), 3),
        pl.from_pandas,
    ],
)
def test_a_table_takes_parts_of_its_dates_as_a_dataset_does(form):
    rows, options = dated(), {"by": "time.season", "cluster": "time.year", "draws": 2, "seed": 0}
    data = xr.Dataset({"x": ("time", rows.x)}, {"time": rows.time.dt.tz_localize(None).values})
    found = estimate_observations(form(rows), "x", **options)
    assert found.season.values.tolist() == ["DJF", "JJA", "MAM", "SON"]
    assert_allclose(found, estimate_observations(data, "x", **options), atol=1e-6)


def test_a_part_of_what_is_no_date_is_refused():
    with pytest.raises(ValueError, match="'school' holds no dates with a 'year'"):
        estimate_observations(pupils(), "x", cluster="school.year")
