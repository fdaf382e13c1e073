"""Observations in the containers and types that real pipelines hand over."""

import datetime
import enum

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xbayes import histogram, smooth_observations

GRID = {"bins": 4, "domain": (-5, 5)}
UNITS = pint.UnitRegistry()


@pytest.fixture(scope="module")
def frame():
    x, y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 600).T
    return pd.DataFrame({"x": x, "y": y, "g": np.arange(600) % 3, "w": np.arange(600) % 5})


def numpy_counts(frame, **options):
    return np.histogram2d(frame.x, frame.y, 4, [(-5, 5)] * 2, **options)[0]


def by_group(frame, weighted=False):
    groups = frame.groupby("g")
    return [numpy_counts(g, weights=g.w if weighted else None) for _, g in groups]


@pytest.mark.parametrize(
    "step",
    [
        lambda f: f.shuffle("g"),
        lambda f: f.shuffle("w", shuffle_method="disk"),
        lambda f: f.set_index("g"),
        lambda f: f.set_index("x"),
        lambda f: f.sort_values("w"),
        lambda f: f.merge(dd.from_pandas(pd.DataFrame({"w": range(5), "z": 1}), 2), on="w"),
        lambda f: f.drop_duplicates(split_out=3),
        lambda f: f.repartition(npartitions=7),
    ],
)
def test_rows_of_a_shuffled_dask_dataframe_stay_paired(frame, step):
    counts = histogram(step(dd.from_pandas(frame, 4)), "x", "y", by="g", weights="w", **GRID)
    assert_array_equal(counts, by_group(frame, weighted=True))


def test_a_derived_column_of_a_parquet_file_stays_paired(frame, tmp_path):
    dd.from_pandas(frame, 8).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path)
    counts = histogram(table.assign(y=table.x / 2 + table.w / 9), "x", "y", **GRID)
    assert_array_equal(counts, numpy_counts(frame.assign(y=frame.x / 2 + frame.w / 9)))


def test_empty_partitions_are_passed_over(frame):
    table = dd.from_pandas(frame.assign(i=frame.index), 6)
    counts = histogram(table[table.i >= 300], "x", "y", by="g")
    xr.testing.assert_identical(counts.compute(), histogram(frame[300:], "x", "y", by="g"))


def test_loose_columns_of_a_dask_dataframe_are_refused(frame):
    table = dd.from_pandas(frame, 4)
    with pytest.raises(ValueError, match="lose their pairing"):
        histogram({"x": table.x, "y": table.y}, "x", "y")
    with pytest.raises(ValueError, match="must name a column"):
        histogram(table, "x", "y", weights=table.w)


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
        lambda f: {name: pa.array(f[name]) for name in f},
        lambda f: {name: pa.chunked_array([f[name][:9], f[name][9:]]) for name in f},
        lambda f: pl.from_pandas(f).lazy(),
        lambda f: pl.from_pandas(f).to_dict(),
        lambda f: f.to_records(),
        lambda f: f.to_records().astype([(n, ">f8") for n in ("index", *f)]),
        lambda f: f.astype({"g": "f2", "w": "f2"}),
        lambda f: f.astype(np.longdouble),
        lambda f: f.astype({"x": ">f8", "g": ">i4", "w": ">i2"}),
        lambda f: f.astype({"x": ">f8", "g": ">i4", "w": ">i2"}).to_xarray(),
        lambda f: f.to_xarray().astype(">f8").chunk(index=250),
        lambda f: f.astype({"g": "Sparse[int]", "w": "Sparse[float]"}),
    ],
)
def test_other_tables_give_the_same_counts(frame, convert):
    counts = histogram(convert(frame), "x", "y", by="g", weights="w", **GRID)
    assert counts.g.values.tolist() == [0, 1, 2]
    assert_array_equal(counts, by_group(frame, weighted=True))


def test_a_lazyframe_computes_only_the_columns_that_are_named(frame):
    failing = pl.lit("text").str.to_integer().alias("unused")
    table = pl.from_pandas(frame).lazy().with_columns(failing)
    assert_array_equal(histogram(table, "x", "y", **GRID), numpy_counts(frame))


def test_a_table_from_genfromtxt_skips_its_gaps():
    lines = ["x,y,g", "1,1,7", ",1,7", "1,1,", "-1,-1,8", "1,,8"]
    table = np.genfromtxt(lines, delimiter=",", names=True, usemask=True, dtype=int)
    counts = histogram(table, "x", "y", by="g", bins=2, domain=(-2, 2))
    assert counts.g.values.tolist() == [7, 8]
    assert_array_equal(counts, [[[0, 0], [0, 1]], [[1, 0], [0, 0]]])


@pytest.mark.parametrize("name", ["x", "g", "w"])
@pytest.mark.parametrize("lazy", [False, True])
def test_what_is_masked_is_missing(frame, name, lazy):
    hidden = frame.index < 100
    arrays = {each: frame[each].to_numpy() for each in frame}
    arrays[name] = np.ma.array(np.where(hidden, 2, arrays[name]), mask=hidden)
    if lazy:
        arrays = xr.Dataset({n: ("i", da.from_array(a, 250)) for n, a in arrays.items()})
    counts = histogram(arrays, "x", "y", by="g", weights="w", **GRID)
    assert_array_equal(counts, by_group(frame[100:], weighted=True))


def test_masked_weights_given_as_an_array_are_missing(frame):
    weights = np.ma.array(frame.w, mask=frame.index < 100)
    counts = histogram(frame, "x", "y", weights=weights, **GRID)
    assert_array_equal(counts, numpy_counts(frame[100:], weights=frame.w[100:]))


@pytest.mark.parametrize(
    "container",
    [
        lambda x: {"x": x * UNITS.m},
        lambda x: xr.Dataset({"x": ("i", x * UNITS.m)}),
        lambda x: xr.Dataset({"x": ("i", UNITS.Quantity(da.from_array(x, 2), "m"))}),
        lambda x: xr.Dataset({"x": ("i", x, {"units": "meter"})}),
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {"bins": [0, 100, 200] * UNITS.cm},
        {"bins": 2, "domain": {"x": (0 * UNITS.cm, 0.002 * UNITS.km)}},
    ],
)
def test_quantities_are_converted_to_the_units_of_the_data(container, options):
    counts = histogram(container(np.array([0.5, 1.2, 1.5])), "x", **options)
    assert_array_equal(counts, [1, 2])
    assert_allclose(counts.x, [0.5, 1.5])
    assert counts.x.units == "meter"


def test_quantities_serve_as_group_edges_and_as_knots(frame):
    data = {name: frame[name].to_numpy() * UNITS.m for name in frame}
    counts = histogram(data, "x", "y", by={"g": [-50, 50, 150, 250] * UNITS.cm}, **GRID)
    assert_array_equal(counts, by_group(frame))
    fits = smooth_observations(data, "x", "y", domain=(-5, 5), knots=[-500, 0, 500] * UNITS.cm)
    assert_allclose(fits, smooth_observations(frame, "x", "y", domain=(-5, 5), knots=3))


def test_units_that_do_not_convert_are_refused():
    with pytest.raises(ValueError, match="in second, which does not convert"):
        histogram({"x": [1, 2] * UNITS.m}, "x", bins=[0, 3] * UNITS.s)
    with pytest.raises(ValueError, match="has no units"):
        histogram({"x": [1, 2]}, "x", bins=[0, 3] * UNITS.cm)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, lambda f: f])
def test_zoned_times_keep_their_nanoseconds(convert):
    times = pd.Timestamp("2020-06-01 12:00", tz="Europe/Paris") + pd.to_timedelta([0, 1, 1], "ns")
    table = convert(pd.DataFrame({"x": [0.0, 1, 2], "t": times}))
    counts = histogram(table, "x", by="t", bins=1)
    assert_array_equal(counts.t, np.datetime64("2020-06-01T12:00", "ns") + np.arange(2))
    assert_array_equal(counts, [[1], [2]])


@pytest.mark.parametrize("convert", [pl.DataFrame, pa.table])
def test_large_integer_labels_beside_nulls_stay_apart(convert):
    table = convert({"x": [0.0, 1, 2], "id": [2**60, 2**60 + 1, None]})
    assert histogram(table, "x", by="id", bins=1).id.values.tolist() == [2**60, 2**60 + 1]


class Name(str, enum.Enum):  # noqa: UP042
    X, Y, G = "x", "y", "g"


@pytest.mark.parametrize("names", [(0, 1, 2), tuple(Name), tuple(np.array(list("xyg")))])
def test_names_need_not_be_plain_text(frame, names):
    x, y, g = names
    table = frame if isinstance(x, str) else frame.rename(columns={"x": x, "y": y, "g": g})
    options = {"by": g, "bins": {x: 4, y: 4}, "domain": {x: (-5, 5), y: (-5, 5)}}
    counts = histogram(table, x, y, **options)
    assert counts.dims[1:] == (("0", "1") if x == 0 else ("x", "y"))
    assert_array_equal(counts, by_group(frame))
    fits = smooth_observations(
        table, x, y, **options, knots={x: 2, y: 3}, degree={x: 3}, penalty={x: 2}
    )
    assert fits.shape == (3, 4, 4)


@pytest.mark.parametrize("outlier", [1e5, 1e12, -1e7])
def test_the_auto_rule_is_not_thrown_by_an_outlier(outlier):
    x = np.append(np.random.default_rng(0).random(2000), outlier)
    with pytest.warns(UserWarning, match="bulk"):
        assert histogram({"x": x}, "x", bins="auto").size == 90  # 2√n, as in NumPy 2.3


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([0.1 + 0.2, 0.3] * 9, "constant up to floating-point rounding"),
        (2.0**53 + np.array([0, 2, 4] * 9), "constant up to floating-point rounding"),
        ([datetime.date(2020, 1, day) for day in (1, 2)], "dates or times"),
        ([datetime.time(hour) for hour in (1, 2)], "dates or times"),
        (pd.to_timedelta([1, 2], "h"), "dates or times"),
        (pd.period_range("2020", periods=2, freq="M"), "dates or times"),
        (xr.date_range("2020", periods=2, calendar="noleap").values, "dates or times"),
        (pl.Series([datetime.date(2020, 1, day) for day in (1, 2)]), "dates or times"),
        ([1 * UNITS.m, 2 * UNITS.cm], "list of quantities"),
        (np.array([1j, 2]), "not real numbers"),
        (pd.cut([1, 2], 2), "Interval.*not real numbers"),
    ],
)
@pytest.mark.parametrize("bins", ["sturges", "auto", 5])
def test_errors_give_the_true_cause(column, message, bins):
    with pytest.raises(ValueError, match=message):
        histogram({"x": column}, "x", bins=bins)


@pytest.mark.parametrize("unit", ["s", "ns"])
@pytest.mark.parametrize(
    "edges",
    [
        ["1500-01-01", "2020-01-02", "2300-01-01"],
        [datetime.date(1500, 1, 1), datetime.date(2020, 1, 2), datetime.date(9999, 1, 1)],
        np.array(["1500-01-01", "2020-01-02", "2300-01-01"], "datetime64[D]"),
    ],
)
def test_group_edges_may_be_far_dates(edges, unit):
    times = pd.date_range("2020-01-01", periods=3, unit=unit)
    counts = histogram({"x": [0, 1, 2], "t": times}, "x", by={"t": edges}, bins=1)
    assert_array_equal(counts, [[1], [2]])
    assert counts.t.dt.year.values.tolist() == [1500, 2020]


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo"),
        pd.period_range("2020-01-01", periods=3, freq="D"),
        xr.date_range("2020-01-01", periods=3, calendar="360_day").values,
    ],
)
def test_dates_as_text_group_zoned_times_periods_and_model_calendars(times):
    edges = ["2019-12-31", "2020-01-02", "2300-01-01"]
    assert_array_equal(
        histogram({"x": [0, 1, 2], "t": times}, "x", by={"t": edges}, bins=1), [[1], [2]]
    )


def test_numbers_are_no_edges_for_times():
    with pytest.raises(ValueError, match="not of its type"):
        histogram({"x": [0, 1], "t": pd.date_range("2020", periods=2)}, "x", by={"t": [0, 1]})


def test_labels_may_be_bytes():
    table = np.array([(0, b"a"), (1, b"b"), (2, b"b")], [("x", float), ("g", "S1")])
    assert_array_equal(histogram(table, "x", by="g", bins=1).sel(g=b"b"), [2])
