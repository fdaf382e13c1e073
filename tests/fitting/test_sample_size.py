"""Rows that are weighted, or that depend on their neighbors."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal

from xbayes import estimate_observations, histogram

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def series(rho, count, length, seed=0):
    """AR(1) series of variance one."""
    noise = np.random.default_rng(seed).normal(size=(count, length + 200))
    values = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, 200:]
    return xr.Dataset({"x": (("s", "time"), values)})


def sizes(data, **options):
    return estimate_observations(data, "x", sample_size="serial", full=True, **options).sample_size


def test_the_effective_size_lies_between_those_of_the_mean_and_of_the_variance():
    rows_for_one = 10_000 / sizes(series(0.9, 20, 10_000), dim="time").median()
    assert 1.81 / 0.19 < rows_for_one < 1.9 / 0.1


def test_independent_rows_count_in_full():
    data = series(0, 30, 2000)
    assert (sizes(data, dim="time") == 2000).mean() > 0.9
    options = {"dim": "time", "domain": (-6, 6)}
    fits = (estimate_observations(data, "x", sample_size=s, **options) for s in (None, "serial"))
    assert_allclose(*(fit.bayes.quantile([0.01, 0.5, 0.99]) for fit in fits), atol=0.02)


def test_intervals_cover_for_autocorrelated_rows():
    options = {"dim": "time", "sample_size": "serial", "draws": 50, "seed": 0}
    moments = estimate_observations(series(0.9, 150, 3000), "x", **options).bayes.moments()
    for name, truth in ("mean_x", 0), ("std_x", 1):
        low, high = moments[name].quantile([0.05, 0.95], "draw").values
        assert 0.8 <= np.mean((low < truth) & (truth < high)) <= 0.97


def test_each_group_has_its_own_order_however_the_rows_are_stored():
    warnings.filterwarnings("ignore", "The data at s=1 has no times")
    values = xr.concat([series(0.9, 1, 4000), series(0, 1, 4000)], "s")
    expected = sizes(values, dim="time")
    assert expected[0] < 600
    assert expected[1] == 4000
    stacked = values.to_dataframe().reset_index()
    interleaved = stacked.sort_values(["time", "s"], ignore_index=True)
    for table in stacked, interleaved, dd.from_pandas(interleaved, 3):
        assert_allclose(sizes(table, by="s"), expected)
    assert_allclose(sizes(values.chunk(time=700), dim="time"), expected)
    assert_allclose(sizes(dd.from_pandas(stacked[:4000], 3)), sizes(stacked[:4000]))


def test_frequencies_give_the_fit_of_their_rows():
    rows = pd.DataFrame({"x": series(0, 1, 20_000).x.values[0].round(1)})
    table, options = rows.value_counts().reset_index(), {"domain": (-5.05, 5.05), "knots": 9}
    fit = estimate_observations(
        table, "x", weights="count", sample_size="sum", full=True, **options
    )
    assert_allclose(fit.sample_size, 20_000)
    expected = estimate_observations(rows, "x", **options).bayes.quantile([0.01, 0.5, 0.99])
    assert_allclose(fit.coefficients.bayes.quantile([0.01, 0.5, 0.99]), expected, atol=0.01)


def test_bad_requests_name_their_remedy():
    data = series(0, 2, 100)
    with pytest.raises(ValueError, match="one dim, or a time coordinate"):
        sizes(data.rename(time="row"))
    with pytest.raises(ValueError, match="Did you mean 'serial'"):
        estimate_observations(data, "x", sample_size="serail")
    with pytest.raises(ValueError, match="estimate_observations"):
        histogram(data, "x").bayes.estimate(sample_size="serial")


def test_a_sample_dim_of_that_name_keeps_it():
    data = series(0, 2, 100).rename(s="sample_size")
    fit = estimate_observations(data, "x", dim="time", full=True)
    assert_allclose(fit.effective_sample_size, [100, 100])
