"""Every call that takes values gives the same result for the same values in any form."""

import datetime
import decimal
import warnings
from functools import cache

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xbayes

UNITS = pint.UnitRegistry()
RNG = np.random.default_rng(0)
ROWS = xr.Dataset(
    {"x": ("row", RNG.uniform(0, 9, 900), {"units": "h"})},
    {"wait": ("row", np.arange(900) % 9, {"units": "h"})},
)
FITS = xbayes.histogram(ROWS, "x", by="wait", bins=6, domain=(0, 9)).bayes.smooth(knots=3)
ONE, MODEL = FITS.isel(wait=0, drop=True), FITS.bayes.regress("wait", permutations=0)


def masked(values):
    return np.ma.array(np.nan_to_num(values, nan=4), mask=np.isnan(values))


def with_none(values):
    return [None if np.isnan(each) else each for each in values.tolist()]


def durations(values):
    return pd.to_timedelta(values * 60, "min")


FORMS = {
    "list": with_none,
    "objects": lambda v: np.array(with_none(v), object),
    "decimals": lambda v: [each and decimal.Decimal(each) for each in with_none(v)],
    "big-endian": lambda v: v.astype(">f4"),
    "masked": masked,
    "lazy masked": lambda v: xr.DataArray(da.from_array(masked(v), 2), dims="p"),
    "nullable": lambda v: pd.Series(v, dtype="Float64"),
    "categories": pd.Categorical,
    "arrow in pandas": lambda v: pd.Series(with_none(v), dtype="float64[pyarrow]"),
    "arrow": lambda v: pa.array(with_none(v)),
    "polars": lambda v: pl.Series(with_none(v)),
    "minutes": lambda v: v * 60 * UNITS.minute,
    "masked minutes": lambda v: UNITS.Quantity(masked(v * 60), "minute"),
    "labeled minutes": lambda v: xr.DataArray(v * 60 * UNITS.minute, dims="p"),
    "durations": durations,
    "listed durations": lambda v: list(durations(v)),
    "durations in seconds": lambda v: durations(v).to_numpy().astype("m8[s]"),
    "labeled durations": lambda v: xr.DataArray(durations(v).to_numpy(), dims="p"),
    "polars durations": lambda v: pl.from_pandas(pd.Series(durations(v))),
    "arrow durations": lambda v: pa.array(durations(v)),
}
AT_POINTS = {
    "evaluate": lambda v: ONE.bayes.evaluate(x=v),
    "cdf": lambda v: ONE.bayes.cdf(x=v),
    "probability": lambda v: ONE.bayes.probability(x=(v, None)),
    "predict": lambda v: MODEL.bayes.predict(wait=v),
}
AT_EDGES = {
    "rebin": lambda v: ONE.bayes.rebin(v),
    "bins": lambda v: xbayes.histogram(ROWS, "x", bins=v, outside="drop"),
    "by": lambda v: xbayes.histogram(ROWS, "x", by={"wait": v}, bins=[0, 4, 9]),
}
QUARTERS = st.lists(st.integers(1, 35), min_size=3, max_size=5, unique=True)


@cache
def in_plain_form(call, values):
    return call(np.frombuffer(values).copy())


@pytest.mark.filterwarnings("ignore:.*outside the new cells")
@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=2)
@given(QUARTERS)
def test_numbers_mean_the_same_in_every_form(form, quarters):
    edges = np.sort(quarters) / 4
    for calls, values in ((AT_EDGES, edges), (AT_POINTS, np.insert(edges, 1, np.nan))):
        for name, call in calls.items():
            expected = in_plain_form(call, values.tobytes())
            assert_allclose(call(FORMS[form](values)), expected, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("call", [*AT_POINTS, *AT_EDGES])
def test_other_dimensions_are_refused(call):
    with pytest.raises(ValueError, match="in meter, which does not convert"):
        (AT_POINTS | AT_EDGES)[call]([1, 2] * UNITS.m)


@pytest.mark.filterwarnings("ignore:.*outside the new cells")
@pytest.mark.parametrize("call", [*AT_POINTS, *AT_EDGES])
def test_other_units_in_the_attrs_do_not_pass_silently(call):
    with pytest.warns(xbayes.DataWarning, match="is in min, but the variable in h"):
        (AT_POINTS | AT_EDGES)[call](xr.DataArray([1, 2], dims="p", attrs={"units": "min"}))


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        lambda columns: dd.from_pandas(pd.DataFrame(columns), 2),
        pa.table,
        lambda columns: pd.DataFrame(columns).to_records(index=False),
        lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_the_rows_of_any_table_are_points(table):
    hours = [datetime.timedelta(hours=each) for each in (1, 5)]
    assert_allclose(MODEL.bayes.predict(table({"wait": hours})), MODEL.fitted[[1, 5]], atol=1e-12)
    assert_allclose(ONE.bayes.evaluate(table({"x": hours})), ONE.bayes.evaluate(x=[1, 5]))
    assert ONE.bayes.cdf(table({"x": [1, 5]})).dims == ("point",)


def test_a_covariate_keeps_its_units_in_an_archive_and_from_rows(tmp_path):
    MODEL.drop_dims("wait").bayes.save(tmp_path / "a.nc")
    stored = xbayes.open_archive(tmp_path / "a.nc")
    assert_allclose(stored.bayes.predict(wait=120 * UNITS.minute), MODEL.fitted[2], atol=1e-12)
    table = {name: ROWS[name].values * UNITS.hour for name in ("x", "wait")}
    model = xbayes.regress_observations(table, "x", formula="wait", knots=3, permutations=0)
    assert_allclose(model.bayes.predict(wait=120 * UNITS.minute), model.bayes.predict(wait=2))


def test_quantities_stand_for_durations():
    rows = {"x": ROWS.x.values, "wait": durations(ROWS.wait.values)}
    counts = xbayes.histogram(rows, "x", by={"wait": [0, 120, 540] * UNITS.minute}, bins=1)
    assert_array_equal(counts, [[200], [700]])
    fit = FITS.assign_coords(d=("wait", durations(np.arange(9)))).bayes.regress("d", permutations=0)
    for two in ([120] * UNITS.minute, [2 * UNITS.hour], xr.DataArray([2] * UNITS.hour), ["2h"]):
        assert_allclose(fit.bayes.predict(d=two), MODEL.fitted[[2]], atol=1e-12)


@pytest.mark.parametrize("formula", ["k", "C(k)"])
@pytest.mark.parametrize("levels", [[True, False], [4, 7], ["a", "b"]])
def test_a_missing_covariate_predicts_nan(formula, levels):
    fit = FITS.assign_coords(k=("wait", np.resize(levels, 9))).bayes.regress(
        formula, permutations=0
    )
    for values in ([levels[0], None], np.ma.array(levels, mask=[0, 1])):
        assert_allclose(fit.bayes.predict(k=values), fit.fitted[:2] * [[1], [np.nan]], atol=1e-12)


def hourly(times):
    table = pd.DataFrame({"x": RNG.normal(size=50 * len(times)), "t": times.repeat(50)})
    return table, {"bins": 3, "domain": (-1, 1), "outside": "clip"}


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Asia/Tokyo", "2021-06-01"),
        ("Europe/Prague", "2021-10-31"),
        ("Europe/Prague", "2021-03-28"),
        pytest.param(
            "dateutil/America/New_York",
            "2021-11-07",
            marks=pytest.mark.skipif(pd.__version__ < "3", reason="It cannot read dateutil 4."),
        ),
        (datetime.timezone(datetime.timedelta(hours=-3.5), "ship"), "2021-06-01"),
    ],
)
def test_labels_are_local_times_and_formulas_count_the_time_that_passes(zone, start, tmp_path):
    times = pd.date_range(start, periods=9, freq="30min", tz=zone)
    table, options = hourly(times)
    counts = xbayes.histogram(table, "x", by="t", **options)
    assert counts.indexes["t"].is_unique
    assert_array_equal(counts.indexes["t"].floor("s"), times.tz_localize(None))
    counts.bayes.regress("t", permutations=0, method="least_squares").to_netcdf(tmp_path / "a.nc")
    fit = xr.load_dataset(tmp_path / "a.nc")
    assert_allclose(fit.beta[1], np.polyfit(np.arange(9) / 48, counts.bayes.clr(), 1)[0])
    utc = times.tz_convert("UTC")
    forms = times, utc, fit.t, fit.t.values, list(map(str, times)), pa.array(utc), pl.Series(utc)
    with warnings.catch_warnings(action="error", category=xbayes.DataWarning):
        for form in forms:
            assert_allclose(fit.bayes.predict(t=form), fit.fitted, atol=1e-9)
        assert_allclose(fit.bayes.predict(pd.DataFrame({"t": times})), fit.fitted, atol=1e-9)
        assert_allclose(fit.bayes.predict(t=times[7]), fit.fitted[7], atol=1e-9)
    rows = pd.DataFrame({"x": 0.2, "t": utc})
    assert_allclose(counts.bayes.rosenblatt(rows, by="t").x, counts.bayes.cdf(x=0.2))


@pytest.mark.parametrize("lazy", [False, True])
def test_edges_without_a_zone_take_that_of_the_data(lazy):
    times = pd.date_range("2021-06-01", periods=4, freq="h", tz="Asia/Tokyo")
    table, options = hourly(times)
    by = {"t": times.tz_localize(None)}
    counts = xbayes.histogram(dd.from_pandas(table, 2) if lazy else table, "x", by=by, **options)
    fit = counts.bayes.regress("t", permutations=0)
    middles = times[:3] + pd.Timedelta(minutes=30)
    assert_allclose(fit.bayes.predict(t=middles), fit.fitted, atol=1e-9)


def test_times_that_name_no_zone_are_utc_and_say_so_beside_zoned_ones():
    times = pd.date_range("2021-06-01", periods=9, freq="h", tz="Asia/Tokyo")
    utc = times.tz_convert(None)
    for fitted, asked, remedy in ((times, utc, times), (utc, times, times.tz_convert("UTC"))):
        fit = FITS.assign_coords(t=("wait", fitted)).bayes.regress("t", permutations=0)
        with pytest.warns(xbayes.DataWarning, match="read as UTC"):
            assert_allclose(fit.bayes.predict(t=asked), fit.fitted, atol=1e-9)
        with warnings.catch_warnings(action="error", category=xbayes.DataWarning):
            assert_allclose(fit.bayes.predict(t=remedy), fit.fitted, atol=1e-9)


@pytest.mark.parametrize("calendar", ["proleptic_gregorian", "noleap", "360_day"])
@pytest.mark.parametrize("use_cftime", [True, None])
def test_a_date_is_read_in_the_calendar_of_the_fit(calendar, use_cftime):
    years = xr.date_range("2000", periods=9, freq="YS", calendar=calendar, use_cftime=use_cftime)
    fit = FITS.assign_coords(t=("wait", years)).bayes.regress("t", permutations=0)
    other = xr.date_range("2002", periods=1, calendar="all_leap")[0]
    text = "2002-01-01"
    for date in (text, np.datetime64(text, "ns"), datetime.date(2002, 1, 1), years[2], other):
        assert_allclose(fit.bayes.predict(t=date), fit.fitted[2], atol=1e-12)
    assert fit.bayes.predict(t=[text, None])[1].isnull().all()
    with pytest.raises(ValueError, match="Give times such as"):
        fit.bayes.predict(t="2002-02-31")


@pytest.mark.parametrize("lazy", [False, True])
def test_categories_from_parquet_backed_by_arrow_group(tmp_path, lazy):
    sites = pd.Categorical(["b", "a", None, "b"])
    pd.DataFrame({"x": [1.0, 2, 3, 4], "site": sites}).to_parquet(tmp_path / "a.parquet")
    table = (dd if lazy else pd).read_parquet(tmp_path / "a.parquet", dtype_backend="pyarrow")
    counts = xbayes.histogram(table, "x", by="site", bins=1)
    assert counts.sum("x").to_series().to_dict() == {"a": 1, "b": 2}


def test_a_range_enters_a_formula_by_its_middle():
    age = RNG.uniform(0, 6, 6000)
    rows = pd.DataFrame({"age": age, "x": RNG.normal(age, 2), "years": age.astype(int)})
    rows["band"] = pd.cut(rows.age, range(7))
    options = {"bins": 16, "domain": (-9, 15)}

    def mean_at_3(counts, formula):
        fit = counts.bayes.regress(formula, permutations=0, method="likelihood", knots=3)
        return fit.bayes.predict({counts.dims[0]: 3}).bayes.moments().mean_x

    counts = xbayes.histogram(rows, "x", by={"age": range(7)}, **options)
    uneven = xbayes.histogram(rows, "x", by={"age": [0, 1, 3, 4, 6]}, **options)
    with warnings.catch_warnings(action="error", category=xbayes.DataWarning):
        for each in counts, counts[1:], uneven, xbayes.histogram(rows, "x", by="band", **options):
            assert_allclose(mean_at_3(each, each.dims[0]), 3, atol=0.15)
        assert_allclose(mean_at_3(counts.assign_coords(age=counts.age + 0.5), "age"), 3, atol=0.15)
        mean_at_3(counts, "C(age)")
        mean_at_3(xbayes.histogram(rows, "x", by={"years": range(7)}, **options), "years")


def test_too_many_predictions_are_refused_with_their_size():
    fit = FITS.assign_coords(z=FITS.wait**2).bayes.regress("wait + z", permutations=0)
    many = np.arange(10**6)
    with pytest.raises(ValueError, match=r"1,000,000,000,000 predictions would need .* TB"):
        fit.bayes.predict(wait=many, z=many)
    points = xr.DataArray(many[:1000], dims="p")
    assert fit.bayes.predict(wait=points, z=points).sizes["p"] == 1000
