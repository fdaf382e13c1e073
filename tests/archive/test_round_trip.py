"""Whatever `save` accepts comes back equal. The rest is refused before the target is touched."""

import datetime
import enum
import json
import os
import tempfile
from decimal import Decimal
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import tz
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xbayes

both_formats = pytest.mark.parametrize("suffix", ["nc", "zarr"])
DAYS = pd.date_range("2020-03-28", periods=3)
FAR = np.array(["1500-01-01", "2020-01-01", "2300-01-01"], "datetime64[s]")
COUNTS = xbayes.histogram({"x": [0.1, 0.6, 0.7], "s": [0, 1, 2]}, "x", by="s", bins=2)


class Column(str, enum.Enum):  # noqa: UP042
    DOSE = "dose"


def objects(*items):
    return np.fromiter(items, object, len(items))


LABELS = {
    "letters": ["a", "b", "c"],
    "text": ["", " č ", "a/b\n"],
    "missing text": objects("a", None, "c"),
    "empty and missing text": objects("", np.nan, "c"),
    "null characters": objects("a\0", "\0", "b"),
    "bytes": np.array([b"a", b"b", b"\xff"]),
    "mixed": objects(1, "1", (2.5, None)),
    "huge integers": objects(2**70, 1, -1),
    "unsigned": np.array([0, 255, 2**64 - 1], np.uint64),
    "float32": np.array([0.1, 2, np.nan], np.float32),
    "booleans": [True, False, True],
    "decimals": objects(Decimal("0.1"), Decimal(2), Decimal(3)),
    "nanoseconds": DAYS.as_unit("ns") + pd.Timedelta(1),
    "missing times": pd.DatetimeIndex(["2020", None, "2021"]),
    "far times": FAR,
    "durations": pd.to_timedelta([1, None, 10**15]),
    "dates": objects(datetime.date(1, 1, 1), None, datetime.date(9999, 1, 1)),
    "clock times": objects(*(datetime.time(hour) for hour in range(3))),
    "cftime": xr.date_range("2001-02-28", periods=3, calendar="noleap"),
    "standard cftime": xr.date_range("2001-02-28", periods=3, use_cftime=True),
    "zone": DAYS.tz_localize("Europe/Prague"),
    "dateutil zone": DAYS.tz_localize(tz.gettz("Europe/Prague")),
    "dateutil offset": DAYS.tz_localize(tz.tzoffset("ship", -5400)),
    "dateutil utc": DAYS.tz_localize(tz.tzutc()),
    "named offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=1), "CET")),
    "periods": pd.PeriodIndex(["2020Q1", None, "2021Q3"], freq="Q-MAR"),
    "intervals": pd.IntervalIndex.from_breaks([-np.inf, 0, 1, np.inf], "left"),
    "intervals of times": pd.interval_range(DAYS[0].tz_localize("Asia/Tokyo"), periods=3),
    "categories": pd.CategoricalIndex(["b", None, "a"], ["c", "b", "a"], ordered=True),
    "numeric categories": pd.CategoricalIndex([2**60 + 1, None, 1]),
    "boolean categories": pd.CategoricalIndex([True, None, False]),
    "interval categories": pd.CategoricalIndex(pd.cut([0.5, 1.5, 9], [0, 1, 2])),
    "time categories": pd.CategoricalIndex(DAYS.as_unit("s")),
    "nullable integers": pd.Index([2**60 + 1, None, 3], dtype="Int64"),
    "nullable booleans": pd.Index([True, True, False], dtype="boolean"),
}
ODD_NAMES = [
    *("dose mg/l", "% cover", "mean age", "a\\b", " a", "a ", "", ".", "..", "__a", "zarr.json"),
    *("e\u0301", "\u00e9", "a\tb", "a\0", "č" * 200, "A", "a", "a_b", "a/b", "a:b?", "#", "-1"),
    *("bounds", "string1", "x_bounds", "a_right", "a_categories", "a_category", "c", "coordinates"),
    *(0, 1.5, ("a", 1), Column.DOSE),
]
ODD_KEYS = [
    *("units", "calendar", "scale_factor", "add_offset", "missing_value", "_FillValue", "dtype"),
    *("coordinates", "bounds", "_Encoding", "_Unsigned", "long_name", "NAME", "_NCProperties"),
]
ODD_VALUES = [
    *("days since 2000-01-01", "months since 1983-01-01", "seconds", "bool", "true", "x", ""),
    *(0, 1, 0.5, np.nan, np.float32(0.1), np.uint8(3), 2**70, True, None, b"\xff", "a\0"),
    *([], ["a"], ["a", ""], [1], [1, "a"], [1.5, np.inf], (0, 1), {"a": {1: None}}, DAYS[0]),
    *(np.eye(2), np.arange(3, dtype=">i4"), np.array(["a", "bc"]), FAR[0], np.float16(2)),
]
names = st.sampled_from(ODD_NAMES) | st.text(max_size=4)
free_names = names.filter(lambda name: name not in ("x", "s"))
values = st.sampled_from(ODD_VALUES) | st.text(max_size=4) | st.floats() | st.integers()
attributes = st.dictionaries(st.sampled_from(ODD_KEYS) | names, values, max_size=3)
kinds = st.sampled_from(list(LABELS))


def assert_comes_back(source, suffix, chunks=None):
    with tempfile.TemporaryDirectory() as folder:
        source.bayes.save(path := Path(folder, f"a.{suffix}"))
        with xbayes.open_archive(path, chunks) as stored:
            stored.load()
    xr.testing.assert_equal(stored, source)
    pairs = [(stored.variables[name], variable) for name, variable in source.variables.items()]
    for read, saved in pairs:
        assert read.attrs.keys() == saved.attrs.keys()
    for read, saved in [*pairs, (stored, source)]:
        for key, value in saved.attrs.items():
            np.testing.assert_equal(read.attrs[key], value)
    return stored


@both_formats
@settings(max_examples=10, phases=[Phase.generate])  # Shrinking would write files for minutes.
@given(
    st.lists(free_names, min_size=4, max_size=4, unique_by=(str, lambda name: name)),
    st.tuples(kinds, kinds, kinds),
    st.tuples(*[attributes] * 5),
    st.booleans(),
)
def test_any_names_labels_and_attributes_come_back(suffix, names, kinds, attrs, lazy):
    labels = [LABELS[kind] for kind in kinds]
    dim, covariate, scalar, variable = names
    dim = dim if isinstance(dim, str) else str(dim)  # xarray has no index for other names.
    counts = xr.Variable([dim, "x"], COUNTS.values, attrs[3] | COUNTS.attrs)
    coords = {
        dim: xr.Variable([dim], labels[0], attrs[0]),
        covariate: xr.Variable([dim], labels[1], attrs[1]),
        scalar: xr.Variable("s", labels[2], attrs[2])[0],
        **COUNTS.isel(s=0, drop=True).coords.variables,
    }
    source = xr.Dataset({variable: counts.chunk(2) if lazy else counts}, coords, attrs[4])
    assert_comes_back(source, suffix, {} if lazy else None)


def with_every_type_of_label():
    coords = {}
    for kind, each in LABELS.items():
        coords[kind] = xr.Variable([kind], each)
        coords |= {f"{kind} 1": xr.Variable("s", each), f"{kind} 0": xr.Variable("s", each)[0]}
    coords |= {dtype: ("s", np.array([0.1, 2, np.nan], dtype)) for dtype in ("f2", ">f8")}
    return COUNTS.to_dataset().assign_coords(coords)


@both_formats
def test_every_type_of_label_comes_back_as_an_index_a_covariate_and_a_scalar(suffix):
    stored = assert_comes_back(with_every_type_of_label(), suffix, {})
    assert stored["bytes 1"].dtype == "S1"
    for kind in ("zone", "named offset", "dateutil zone"):
        assert [t.hour for t in stored.indexes[kind]] == [0, 0, 0]


def test_a_store_holds_only_the_types_that_zarr_specifies(tmp_path):
    source = with_every_type_of_label().assign_coords(none=np.array([], str))
    source.bayes.save(tmp_path / "a.zarr")
    nodes = [json.loads(file.read_text("utf-8")) for file in tmp_path.glob("a.zarr/*/zarr.json")]
    integers = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
    types = {str(node["data_type"]) for node in nodes}
    assert types - integers - {"bool", "float32", "float64"} == {"string"}
    plain = xr.open_zarr(tmp_path / "a.zarr", decode_times=False)
    assert plain.text.values.tolist() == LABELS["text"]


@both_formats
def test_every_odd_name_and_attribute_comes_back(suffix):
    source = COUNTS.to_dataset().assign_coords({name: ("s", [1, 2, 3]) for name in ODD_NAMES})
    for i, name in enumerate(ODD_NAMES):
        shifted = np.roll(objects(*ODD_VALUES), i)
        source.variables[name].attrs = dict(zip(ODD_KEYS, shifted, strict=False))
    source.attrs = dict(zip(ODD_NAMES, ODD_VALUES, strict=False))
    assert_comes_back(source, suffix)


@both_formats
def test_stacked_indexes_and_their_selections_come_back(suffix):
    levels = [LABELS[kind] for kind in ("letters", "dateutil zone", "interval categories")]
    index = pd.MultiIndex.from_arrays(levels, names=["a/b", "mean age", "% cover"])
    source = COUNTS.drop_vars("s").assign_coords(xr.Coordinates.from_pandas_multiindex(index, "s"))
    for each in (source, source[1], source[:0]):
        assert_comes_back(each.to_dataset(), suffix)


@both_formats
def test_variables_and_covariates_with_odd_names_keep_working(people, tmp_path, suffix):
    table = pd.DataFrame({"speed (m/s)": people.weight, "% cover": people.height})
    counts = xbayes.histogram(table.assign(g=np.asarray(people.age) // 10), *table, by="g")
    spline = counts.bayes.smooth().assign_coords({"mean age": counts.g * 10.0})
    result = spline.bayes.regress("`mean age`", permutations=0)
    result["term_p_value"] = xr.DataArray([0.5, 0.1], {"effect": ["Intercept", "`mean age`"]})
    stored = assert_comes_back(result, suffix, {"speed (m/s)_basis": -1})
    at = {"mean age": 33}
    assert_allclose(stored.bayes.predict(at), result.bayes.predict(at))


@pytest.mark.filterwarnings("ignore:coordinate .* has a space")
@pytest.mark.filterwarnings("ignore:.*left edges:xbayes.DataWarning")
def test_a_plain_file_keeps_a_covariate_with_a_space(spline, tmp_path):
    result = spline.rename(age="mean age").bayes.regress("`mean age`", permutations=0)
    result.to_netcdf(tmp_path / "a.nc")
    with xbayes.open_archive(tmp_path / "a.nc") as stored:
        assert_allclose(*(each.bayes.predict({"mean age": 33}) for each in (stored, result)))


@both_formats
@pytest.mark.parametrize(
    "spoil",
    [
        lambda c: c.assign_attrs(made_by=print),
        lambda c: c.assign_coords(kind=("s", objects(int, str, float))),
        lambda c: c.assign_coords({frozenset(): 1}),
        lambda c: c.assign_coords(pair=("s", np.zeros(3, "i4,f4"))),
        lambda c: c.assign_coords(label=((), 1, {"xbayes_codec": "?"})),
    ],
)
def test_what_cannot_come_back_is_refused_and_the_target_stays(tmp_path, suffix, spoil):
    COUNTS.bayes.save(path := tmp_path / f"a.{suffix}")
    with pytest.raises(ValueError, match="An archive cannot hold"):
        spoil(COUNTS).bayes.save(path)
    assert os.listdir(tmp_path) == [path.name]
    with xbayes.open_archive(path) as stored:
        xr.testing.assert_identical(stored.counts, COUNTS)


def test_an_ordinary_result_needs_no_stand_ins_and_has_no_strings_of_variable_length(tmp_path):
    source = COUNTS.rename(s="age group").assign_coords(sex="f", note=("age group", list("abc")))
    source.bayes.save(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        keys = {key for each in (file, *file.variables.values()) for key in each.ncattrs()}
        assert not keys & {"xbayes_names", "xbayes_attrs", "xbayes_values", "xbayes_undecoded"}
        assert file.xbayes_format == 1
        assert file["sex"].dtype == file["note"].dtype == "S1"


@pytest.mark.parametrize("name", ["height", "depth", "altitude", "lat", "lon"])
def test_no_meaning_is_guessed_from_a_name(tmp_path, name):
    attrs = {} if name in ("lat", "lon") else {"units": "cm"}
    COUNTS.rename(s=name).assign_coords({name: (name, [1, 2, 3], attrs)}).bayes.save(
        tmp_path / "a.nc"
    )
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert set(file[name].ncattrs()) == {"long_name", "xbayes_added", *attrs}


def test_times_that_xarray_cannot_decode_stay_numbers_in_a_plain_file(tmp_path):
    source = COUNTS.assign_coords(s=("s", [0.5, 1.5, 2.5], {"units": "months since 1983-01-01"}))
    source.to_netcdf(tmp_path / "a.nc")
    with xbayes.open_archive(tmp_path / "a.nc") as stored:
        xr.testing.assert_identical(stored.counts, source)


@both_formats
def test_times_keep_their_bounds_and_digits_under_the_units_of_their_source(suffix):
    times = xr.Variable("s", DAYS + pd.Timedelta(1, "ns"), {"bounds": "ends", "axis": "T"})
    times.encoding = {"units": "days since 1900-01-01", "calendar": "standard"}
    ends = xr.Variable(("s", "side"), np.stack([DAYS, DAYS], 1), {"axis": "T"})
    assert_comes_back(COUNTS.to_dataset().assign_coords(s=times).assign(ends=ends), suffix)


def test_an_archive_may_pass_through_plain_xarray(tmp_path):
    source = COUNTS.assign_coords({"s": LABELS["intervals"], "dose mg/l": ("s", [1, 2, 3])})
    source.bayes.save(tmp_path / "a.nc")
    plain = xr.load_dataset(tmp_path / "a.nc")
    plain.isel(s=[2, 0]).to_netcdf(tmp_path / "b.nc")
    plain.isel(s=1).bayes.save(tmp_path / "c.nc")
    for name, expected in {"b.nc": source[[2, 0]], "c.nc": source[1]}.items():
        with xbayes.open_archive(tmp_path / name) as stored:
            xr.testing.assert_equal(stored.counts, expected)
