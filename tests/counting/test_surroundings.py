"""Rows in no fixed order, odd labels and weights, and the settings of the user's program."""

from concurrent.futures import ProcessPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbayes
from xbayes import estimate_observations, regress_observations


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, g = rng.random(1200), rng.integers(0, 2, 1200)
    return pd.DataFrame({"x": x, "g": g, "y": 2 * x + 20 * g + rng.normal(size=1200)})


def reshuffled(table):
    """Each compute gives another order within the partitions, as a shuffle of dask does."""
    return dd.from_pandas(table, 4).map_partitions(lambda part: part.sample(frac=1))


def test_covariates_stay_with_their_rows_in_any_order(table):
    model = regress_observations(reshuffled(table), "y", formula="x + g", permutations=0)
    assert model.beta.chunks is not None
    means = model.compute().bayes.predict(x=[0, 1], g=0).bayes.moments().mean_y
    assert_allclose(np.diff(means), 2, atol=0.3)


def test_labels_stay_with_their_rows_in_any_order(table):
    fit = estimate_observations(table, "y", by="g").bayes
    back = fit.inverse_rosenblatt(fit.rosenblatt(reshuffled(table), by="g"), by="g").compute()
    assert ((back.y > 10) == back.g).all()


def test_a_dict_of_dask_arrays_stays_lazy(table, no_compute):
    columns = {"y": da.from_array(table.y.values, 500), "g": table.g.values}
    options = {"by": {"g": [0, 1, 2]}, "bins": 9, "domain": (-5, 30), "weights": table.x.values}
    with no_compute():
        counts = xbayes.histogram(columns, "y", **options)
    assert counts.chunks is not None
    xr.testing.assert_allclose(counts.compute(), xbayes.histogram(table, "y", **options))
    fit = estimate_observations(columns, "y", by="g")
    ranks = fit.bayes.rosenblatt(columns, by="g")
    assert ranks.y.chunks is not None
    assert_allclose(ranks.y, fit.compute().bayes.rosenblatt(table, by="g").y)


def test_work_in_memory_keeps_out_of_the_user_s_pool():
    x = np.random.default_rng(0).normal(size=200_000)
    fit = estimate_observations({"x": x[:500]}, "x")
    with ProcessPoolExecutor(1) as pool, dask.config.set(pool=pool, num_workers=2):
        assert fit.bayes.coverage({"x": x}).notnull().all()


@pytest.mark.parametrize("lazy", [False, True])
def test_strict_settings_of_numpy_and_xarray_change_nothing(table, lazy, tmp_path):
    def work():
        rows = table.assign(h=table.index % 2).to_xarray()
        rows = rows.chunk(index=500) if lazy else rows
        fit = estimate_observations(rows, "x", "y", by=["g", "h"])
        model = regress_observations(rows, "y", formula="x + g", seed=0, permutations=9)
        fit.bayes.plot(col="g", row="h", data=rows, by=["g", "h"])
        fit.bayes.save(tmp_path / "fit.nc")
        found = [
            fit.bayes.coverage(rows, by=["g", "h"]),
            xbayes.open_archive(tmp_path / "fit.nc").bayes.decompose().norm_interaction,
            fit.bayes.var("h"),
            model.bayes.predict(x=[0, 1], g=0).bayes.quantile(0.5),
        ]
        return [each.values for each in found]

    with np.errstate(all="raise"), xr.set_options(arithmetic_broadcast=False):
        with dask.config.set(scheduler="sync"):
            strict = work()
        assert np.geterr()["under"] == "raise"
    for found, wanted in zip(strict, work(), strict=True):
        assert_allclose(found, wanted)


@pytest.mark.filterwarnings("error")
def test_rows_of_weight_zero_are_as_good_as_absent(table):
    junk = pd.DataFrame({"x": [0.0] * 900 + [-9999, np.inf], "w": 0.0})
    both = pd.concat([table.assign(w=0.5), junk])
    found = estimate_observations(both, "x", weights="w")
    assert_allclose(found, estimate_observations(table, "x"), atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("weight", [1e-200, 1e200])
def test_equal_weights_of_any_size_are_equal_weights(table, weight):
    rows = table.assign(w=weight)
    found = estimate_observations(rows, "x", weights="w", full=True)
    assert_allclose(found.sample_size, len(table))
    assert_allclose(found.coefficients, estimate_observations(rows, "x"), atol=1e-6)
    options = {"formula": "x + g", "permutations": 0}
    weighted, plain = (regress_observations(rows, "y", weights=w, **options) for w in ("w", None))
    assert_allclose(weighted.r_squared, plain.r_squared, rtol=1e-4)


@pytest.mark.filterwarnings("error")
def test_labels_match_across_float32_and_float64():
    values = np.random.default_rng(0).normal(size=(200, 3)) + np.array([0, 5, 10])
    data = xr.Dataset({"t": (("time", "lat"), values)}, {"lat": [10.1, 10.2, 10.25]})
    narrow = data.assign_coords(lat=data.lat.astype("f4"))
    for ours, theirs in (data, narrow), (narrow, data):
        fit = estimate_observations(ours, "t", dim="time").bayes
        assert_allclose(fit.rosenblatt(theirs[{"lat": [2, 0, 1]}]).t.mean("time"), 0.5, atol=0.03)
        assert_allclose(fit.cdf(t=theirs.t.median("time")), 0.5, atol=0.06)
        model = regress_observations(ours, "t", formula="C(lat)", permutations=0)
        means = model.bayes.predict(lat=theirs.lat.values).bayes.moments().mean_t
        assert_allclose(means, values.mean(axis=0), atol=0.1)


def test_columns_of_two_levels_are_named_by_their_head_or_by_tuples(table):
    columns = pd.MultiIndex.from_tuples([("a", "x"), ("b", "g"), ("b", "y")])
    wide = table.set_axis(columns, axis=1)
    assert_allclose(xbayes.histogram(wide, "a", ("b", "y")), xbayes.histogram(table, "x", "y"))
    with pytest.raises(ValueError, match=r"by a tuple, as \('b', 'g'\)"):
        xbayes.histogram(wide, "b")


def test_an_edge_may_be_a_day_that_only_the_data_s_calendar_has():
    time = xr.date_range("2001", periods=720, calendar="360_day", use_cftime=True)
    days = xr.Dataset({"x": ("time", np.arange(720.0))}, {"time": time})
    counts = xbayes.histogram(days, "x", by={"time": ["2001-01-01", "2002-02-30", "2003-01-01"]})
    assert counts.sum("x").values.tolist() == [360 + 59, 720 - 419]


def test_units_metadata_stays_beside_the_units(table):
    about = {"units": "degC", "units_metadata": "temperature: on_scale"}
    fit = estimate_observations(xr.Dataset({"t": ("i", table.x.values, about)}), "t").bayes
    moments = fit.moments()
    for each in fit.quantile(0.5), fit.mode().t, fit.evaluate().t, moments.mean_t:
        assert about.items() <= each.attrs.items()
    assert moments.std_t.units_metadata == "temperature: difference"
