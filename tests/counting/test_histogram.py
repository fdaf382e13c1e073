import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xbayes import histogram

NAMES = "weight", "height"
DOMAIN = {"weight": (0, 250), "height": (70, 200)}
GRID = {"bins": 10, "domain": DOMAIN}


def numpy_counts(frame, **options):
    return np.histogram2d(frame.weight, frame.height, 10, list(DOMAIN.values()), **options)[0]


@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from(["f4", "f8"]), st.booleans())
def test_rounded_values_fall_as_in_numpy(seed, bins, dtype, with_domain):
    x, y = (np.random.default_rng(seed).integers(0, 41, (2, 500)) / 10 + 0.3).astype(dtype)
    domain = (0.3, 4.3) if with_domain else None
    expected, edges, _ = np.histogram2d(x, y, bins, domain and [domain] * 2)
    counts = histogram({"x": x, "y": y}, "x", "y", bins=bins, domain=domain, outside="drop")
    assert_array_equal(counts, expected)
    assert_array_equal(counts.x_lower, edges[:-1])


def test_uneven_edges_and_weights(people):
    edges = {"weight": [0, 20, 50.5, 60, 250], "height": np.geomspace(70, 200, 9)}
    expected = np.histogram2d(
        people.weight, people.height, list(edges.values()), weights=people.age
    )
    assert_allclose(histogram(people, *NAMES, bins=edges, weights="age"), expected[0])


def test_groups_are_half_open_and_labeled_by_their_start(people):
    counts = histogram(people, *NAMES, by=["sex", {"age": [20, 50, 80]}], **GRID)
    assert counts.age.values.tolist() == [20, 50]
    expected = numpy_counts(people.query("sex == 'male' and 50 <= age < 80"))
    assert_array_equal(counts.sel(sex="male", age=50), expected)


@pytest.mark.parametrize("rule", ["sturges", "sqrt", "rice", "fd", "scott", "doane", "auto"])
def test_rules_are_numpys(people, rule):
    expected = np.histogram(people.height, rule)[0]
    assert_array_equal(histogram(people, "height", bins=rule), expected)


def test_a_rule_goes_by_the_median_group():
    frame = {"x": np.arange(5130.0), "g": np.repeat([0, 1, 2], [10, 120, 5000])}
    assert histogram(frame, "x", by="g", bins="sturges").sizes["x"] == 8


def test_outside_the_domain():
    frame, options = {"x": [-1, 0, 1, 2, 3, 4, np.nan]}, {"bins": 2, "domain": (0, 2)}
    with pytest.warns(UserWarning, match="3 observations"):
        assert_array_equal(histogram(frame, "x", **options), [1, 2])
    assert_array_equal(histogram(frame, "x", **options, outside="clip"), [2, 4])
    with pytest.raises(ValueError, match="3 observations"):
        histogram(frame, "x", **options, outside="raise")


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype("category"),
        lambda f: f.astype(object),
        lambda f: f.assign(weight=f.weight.map(repr)),
        lambda f: f.set_index(["sex", "weight"]),
        lambda f: {name: f[name].to_numpy() for name in f},
        pl.from_pandas,
        lambda f: pl.from_pandas(f).with_columns(pl.col("sex").cast(pl.Enum(["female", "male"]))),
        lambda f: dd.from_pandas(f, npartitions=3),
        lambda f: f.to_xarray(),
        lambda f: f.to_xarray().chunk(index=3000),
    ],
)
def test_every_container_gives_the_same_counts(people, convert):
    frame = people.copy()
    frame.loc[:9, "weight"], frame.loc[10:19, "sex"] = np.nan, None
    expected = [numpy_counts(group) for _, group in frame.dropna().groupby("sex")]
    counts = histogram(convert(frame), *NAMES, by="sex", **GRID)
    assert counts.sex.values.tolist() == ["female", "male"]
    assert_array_equal(counts, expected)
    by_rule = histogram(convert(frame), *NAMES, by={"age": [0, 40, 90]})
    assert_array_equal(by_rule, histogram(frame, *NAMES, by={"age": [0, 40, 90]}))


def test_an_unused_category_gives_a_nan_sample(people):
    frame = people.assign(sex=pd.Categorical(people.sex, ["male", "other", "female"]))
    norms = histogram(frame, *NAMES, by="sex").bayes.norm()
    assert norms.isnull().to_series().to_dict() == {"male": False, "other": True, "female": False}


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t,
        lambda t: t.dt.date,
        lambda t: t.dt.to_period("D"),
        lambda t: t.dt.tz_localize("CET"),
    ],
)
def test_dates_as_groups(people, form, tmp_path):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(people.age % 3, "D")
    counts = histogram(people.assign(day=form(days)), *NAMES, by="day", **GRID)
    assert_array_equal(counts.sel(day="2020-01-02"), numpy_counts(people[people.age % 3 == 1]))
    counts.to_netcdf(tmp_path / "a.nc")
    between = histogram(
        people.assign(day=days), *NAMES, by={"day": ["2020-01-02", "2020-01-03"]}, **GRID
    )
    assert_array_equal(between[0], counts[1])


def test_a_dataset_streams_along_its_chunked_dim(no_compute):
    x, y = np.random.default_rng(0).random((2, 400, 3, 2))
    coords = {"time": pd.date_range("2001-01-01", periods=400), "lat": [1, 2, 3]}
    data = xr.Dataset({"x": (("time", "lat", "lon"), x), "y": (("time", "lat", "lon"), y)}, coords)
    with no_compute():
        lazy = histogram(
            data.chunk(time=70, lat=2), "x", "y", dim="time", by="time.month", domain=(0, 1)
        )
    assert lazy.dims == ("month", "lat", "lon", "x", "y")
    january = data.time.dt.month.values == 1
    expected = np.histogram2d(x[january, 2, 1], y[january, 2, 1], 6, [(0, 1)] * 2)[0]
    assert_array_equal(lazy.sel(month=1, lat=3)[1], expected)
    xr.testing.assert_identical(
        lazy.compute(), histogram(data, "x", "y", dim="time", by="time.month", domain=(0, 1))
    )


def test_a_dask_dataframe_stays_lazy(people, no_compute):
    with no_compute():
        counts = histogram(dd.from_pandas(people, 4), *NAMES, by={"age": [0, 99]}, **GRID)
    assert_array_equal(counts[0], numpy_counts(people))


def test_one_wild_value_is_not_silent(people):
    frame = people.copy()
    frame.loc[5, "height"] = 9999
    with pytest.warns(UserWarning, match="'height' runs from .* to 9999.*domain="):
        histogram(frame, *NAMES)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        ({"x": ["70", "72,5"]}, {}, "'x' holds '72,5'.*decimal="),
        ({"x": ["n/a", "1"]}, {}, "'x' holds 'n/a'.*na_values="),
        ({"x": [1, np.inf]}, {}, "infinite value.*'x'"),
        ({"x": [1, -np.inf]}, {"domain": (0, 2)}, "infinite value.*'x'"),
        ({"x": [3, 3]}, {}, "'x' is constant.*domain="),
        ({"x": [1, 2], "w": [1, -1]}, {"weights": "w"}, "weight -1"),
        ({"x": []}, {}, "empty"),
        ({"x": [np.nan]}, {}, "No observation is complete"),
        ({"X": [1, 2]}, {}, "Did you mean 'X'"),
        ({"x": [1, 2]}, {"bins": [3, 2, 1]}, "do not increase"),
        ({"x": [1, 2]}, {"by": "x"}, "two dims"),
        ({"x": [1, 2]}, {"dim": "x"}, "for Datasets"),
        ({"x": pd.date_range("2000", periods=2)}, {}, "not real numbers"),
    ],
)
def test_bad_observations_name_their_remedy(frame, options, message):
    with pytest.raises(ValueError, match=message):
        histogram(frame, "x", **options)


def test_requests_past_the_limits_give_their_size(people):
    with pytest.raises(ValueError, match=r"8.0 TB"):
        histogram(people, *NAMES, bins=10**6)
    with pytest.raises(ValueError, match=r"8,005 groups of 'id'.*1.6 TB"):
        histogram(people.assign(id=np.arange(8005) / 7), *NAMES, by="id", bins=5000)
