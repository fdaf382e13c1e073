"""A series follows its times, wherever they are and whatever their type."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from xbayes import DataWarning, FitWarning, estimate_observations, regress_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAYS = pd.date_range("2000", periods=2000)
ORDER = np.random.default_rng(1).permutation(2000)
DATES = {
    "datetime64": DAYS,
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "date": pd.Index(DAYS.date),
    "period": DAYS.to_period("D"),
    "arrow timestamp": pd.Index(DAYS, dtype="timestamp[us][pyarrow]"),
    "arrow date": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "categorical": pd.CategoricalIndex(DAYS),
    "cftime": xr.date_range("2000", periods=2000, use_cftime=True),
}
TABLES = {
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "polars date": lambda table: pl.from_pandas(table).cast({"day": pl.Date}),
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "dask": lambda table: dd.from_pandas(table, 3),
    "dask index": lambda table: dd.from_pandas(table.set_index("day"), 3, sort=False),
    "dict": lambda table: {name: each.to_numpy() for name, each in table.items()},
    "Dataset": lambda table: table.to_xarray(),
    "lazy Dataset": lambda table: table.to_xarray().chunk(700),
}


def series(seed, length=2000, rho=0.9):
    noise = np.random.default_rng(seed).normal(size=length + 200)
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[200:]


def size(rows):
    return float(estimate_observations(rows, "y", sample_size="serial", full=True).sample_size)


def shuffled(dates):
    return pd.DataFrame({"day": dates, "y": series(0)}).iloc[ORDER].reset_index(drop=True)


@pytest.fixture(scope="module")
def in_order():
    found = size({"y": series(0)})
    assert 70 < found < 220  # A mean of this series is worth 2000 / 19 rows.
    return found


@pytest.mark.parametrize("kind", DATES)
def test_dates_of_any_type_order_the_rows(in_order, kind):
    table = shuffled(DATES[kind])
    assert_allclose([size(table), size(table.set_index("day"))], in_order)


@pytest.mark.parametrize("kind", TABLES)
def test_so_does_the_one_column_of_dates_in_any_table(in_order, kind):
    assert_allclose(size(TABLES[kind](shuffled(DAYS))), in_order)


def test_stations_that_share_their_weather_are_one_series(in_order):
    rows = pd.DataFrame({"day": np.tile(DAYS, 8), "y": np.tile(series(0), 8)})
    grid = xr.Dataset({"y": (("station", "time"), np.tile(series(0), (8, 1)))}, {"time": DAYS})
    assert_allclose([size(rows), size(rows.sample(frac=1, random_state=0))], size(rows))
    assert_allclose([size(rows), size(grid)], in_order, rtol=0.05)


def test_rows_without_times_or_order_warn():
    for table in shuffled(DAYS.astype(str)), shuffled(DAYS).assign(born=DAYS):
        with pytest.warns(DataWarning, match="no times.*no dependence"):
            assert size(table) == 2000


def test_draws_of_a_dated_series_follow_its_blocks_and_its_fit_stays():
    warnings.simplefilter("ignore", FitWarning)  # Independent rows would not miss their fit so.
    rows = {"day": DAYS, "y": series(0)}
    spreads = [
        estimate_observations(rows, "y", draws=60, seed=0, sample_size=option)
        .bayes.moments()
        .mean_y.std()
        for option in (None, "independent")
    ]
    assert_allclose(spreads, [np.sqrt(19 / 2000), np.sqrt(1 / 2000)], rtol=0.4)
    fits = [
        regress_observations(rows, "y", formula="day", seed=0, sample_size=option).beta
        for option in (None, "independent")
    ]
    assert_allclose(*fits)


def test_a_test_of_dated_rows_keeps_its_level():
    warnings.simplefilter("ignore")  # Some of these series are too short, and say so.

    def p_value(seed, **options):
        rows = {"day": DAYS[:1000], "y": series(seed, 1000)}
        model = regress_observations(rows, "y", formula="day", permutations=99, seed=0, **options)
        return model.term_p_value.sel(effect="day").item()

    assert sum(p_value(seed) <= 0.05 for seed in range(30)) <= 4
    assert sum(p_value(seed, sample_size="independent") <= 0.05 for seed in range(30)) > 6


@pytest.mark.parametrize("method", ["least_squares", "likelihood"])
def test_a_test_of_dated_samples_keeps_its_level_and_its_power(method):
    x, years = np.linspace(-4, 4, 20), pd.date_range("1900", periods=120, freq="YS")

    def p_values(seed, trend=0, **options):
        means = 0.15 * series(seed, 120, 0.7) + np.linspace(0, trend, 120)
        shares = np.exp(-((x - means[:, None]) ** 2) / 2)
        stack = xr.DataArray(shares, {"time": years, "x": x}).bayes.declare("x", "density")
        if method == "likelihood":
            stack = (400 * stack).round().astype(int).bayes.declare(kind="counts")
        model = stack.bayes.regress("time", permutations=99, seed=0, method=method, **options)
        return np.array([model.term_p_value[-1], model.p_value[-1]])

    assert (sum(p_values(seed) <= 0.05 for seed in range(30)) <= 4).all()
    assert (sum(p_values(seed, sample_size="independent") <= 0.05 for seed in range(30)) > 6).all()
    assert (sum(p_values(seed, 0.6) <= 0.05 for seed in range(10)) >= 8).all()
