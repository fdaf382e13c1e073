import os
import shutil

import netCDF4
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite
from numpy.testing import assert_allclose
from subprocesses import run_python

from xbayes import open_archive

both_formats = pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
DAYS = pd.date_range("2020-03-25", periods=13)
PLACES = {
    "lat": ("lat", [10.0, 20.0], {"units": "degrees_north"}),
    "lon": ("lon", [5.0], {"units": "degrees_east"}),
}

RESULTS = {
    "counts": lambda c: c,
    "descending": lambda c: c[:, ::-1],
    "spline": lambda c: c.bayes.declare(reference="pooled").bayes.smooth(),
    "density": lambda c: c.bayes.declare(reference="lebesgue").bayes.density(),
    "decompose": lambda c: c.bayes.smooth().bayes.decompose(),
    "gcv": lambda c: c.bayes.gcv(),
    "estimate": lambda c: c[:2].bayes.estimate(draws=2, full=True),
    "regress": lambda c: c.bayes.regress("age", seed=0),
    "pca": lambda c: c.bayes.pca("age"),
    "map": lambda c: c[:2].expand_dims(lat=2, lon=1).assign_coords(PLACES).bayes.smooth(),
    "dates": lambda c: c.rename(age="time").assign_coords(time=DAYS).bayes.dependence(),
}


def load(path):
    with open_archive(path) as stored:
        return stored.load()


@both_formats
@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_comes_back(counts, tmp_path, kind, name):
    result = RESULTS[kind](counts)
    result.chunk().bayes.save(tmp_path / name)
    expected = result if isinstance(result, xr.Dataset) else result.to_dataset()
    xr.testing.assert_equal(load(tmp_path / name), expected)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", RESULTS)
def test_the_compliance_checker_finds_no_errors(counts, tmp_path, kind):
    # The checker takes any dim called "height" for a vertical coordinate.
    names = {name: name.replace("height", "stature") for name in counts.coords}
    RESULTS[kind](counts.rename(names)).bayes.save(tmp_path / "a.nc")
    suite = CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(tmp_path / "a.nc")) as dataset:
        groups, crashes = suite.run_all(dataset, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    assert not crashes
    errors = [each for each in groups if each.weight == 3 and each.value[0] < each.value[1]]
    assert [each.msgs for each in errors] == []


@both_formats
@pytest.mark.parametrize(
    "index",
    [
        pd.interval_range(15, 80, 13, closed="left"),
        pd.CategoricalIndex(list("abcdefghijklm"), list("zmlkjihgfedcba"), ordered=True),
        pd.CategoricalIndex(pd.interval_range(0.0, 13.0)),
        pd.Index([f"č {i}" for i in range(13)]),
        DAYS,
        DAYS.tz_localize("Europe/Prague"),
        DAYS.to_period("D"),
        xr.date_range("2001-02-25", periods=13, calendar="360_day"),
        pd.MultiIndex.from_arrays([list("ababababababa"), DAYS], names=["sex", "day"]),
        pd.MultiIndex.from_arrays([pd.interval_range(0, 13), range(13)], names=["span", "i"]),
    ],
)
def test_sample_coordinates_come_back_as_they_went_in(spline, tmp_path, index, name):
    stacked = isinstance(index, pd.MultiIndex)
    coords = xr.Coordinates.from_pandas_multiindex(index, "age") if stacked else {"age": index}
    source = spline.drop_vars("age").assign_coords(coords)
    source.bayes.save(tmp_path / name)
    stored = load(tmp_path / name).coefficients
    xr.testing.assert_identical(stored, source)
    assert type(stored.indexes["age"]) is type(source.indexes["age"])
    if isinstance(index, pd.CategoricalIndex):
        assert stored.indexes["age"].dtype == index.dtype


def test_an_archive_is_compressed_and_says_what_made_it(counts, tmp_path):
    counts.bayes.clr().bayes.save(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert file["clr"].filters()["zlib"]
        assert file["clr"].dtype == float
        assert "histogram(bins=" in file["clr"].xbayes_history
        assert file.xbayes_version
        assert_allclose(file[file["weight"].bounds][0], [35, 49])


@both_formats
def test_saving_over_the_source_works_and_keeps_permissions(spline, tmp_path, name):
    path = tmp_path / name
    spline.bayes.save(path)
    (tmp_path / "plain").mkdir() if path.is_dir() else (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    path.chmod(0o750)
    with open_archive(path, chunks={"age": 4}) as stored:
        stored.bayes.power(2).bayes.save(path)
        assert_allclose(load(path).coefficients, 2 * spline, atol=1e-12)
    assert path.stat().st_mode & 0o777 == 0o750


def test_what_plain_xarray_has_open_keeps_its_values_after_a_save(spline, tmp_path):
    spline.bayes.save(path := tmp_path / "a.nc")
    with xr.open_dataset(path) as old:
        spline[::-1].bayes.save(path)
        xr.testing.assert_equal(load(path).coefficients, spline[::-1])
        xr.testing.assert_equal(old.coefficients, spline)
    xr.testing.assert_equal(xr.load_dataset(path).coefficients, spline[::-1])


@both_formats
def test_a_failing_task_leaves_the_old_archive_and_nothing_else(counts, spline, tmp_path, name):
    spline.bayes.save(tmp_path / name)
    with pytest.raises(ValueError, match="negative"):
        counts.where(counts.age != 60, -1).chunk(age=1).bayes.clr().bayes.save(tmp_path / name)
    assert os.listdir(tmp_path) == [name]
    assert_allclose(load(tmp_path / name).coefficients, spline)


WRITER = """
import os, resource, signal, sys, numpy as np, xarray as xr, xbayes

def die(block, block_id=None):
    if block_id[0] == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return block

values = np.random.default_rng(0).random((400, 20, 20))
array = xr.DataArray(values, dims=("s", "x", "y")).chunk(s=50).bayes.clr()
if sys.argv[2] == "killed":
    array.data = array.data.map_blocks(die, meta=np.empty((0, 0, 0)))
else:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
array.bayes.save(sys.argv[1])
"""


@both_formats
@pytest.mark.parametrize("fault", ["killed", "full"])
def test_a_killed_writer_or_a_full_disk_leaves_the_old_archive(spline, tmp_path, name, fault):
    spline.bayes.save(tmp_path / name)
    run = run_python(WRITER, tmp_path / name, fault)
    assert_allclose(load(tmp_path / name).coefficients, spline)
    if fault == "full":
        assert "OSError" in run.stderr
        assert os.listdir(tmp_path) == [name]
    else:
        assert run.returncode == -9
        if name == "a.zarr":
            with pytest.raises(ValueError, match="incomplete"):
                open_archive(next(tmp_path.glob(".*/new")))


def test_a_store_that_lost_a_chunk_does_not_open(spline, tmp_path):
    spline.chunk(age=4).bayes.save(tmp_path / "a.zarr")
    shutil.rmtree(tmp_path / "a.zarr/coefficients/c/1")
    with pytest.raises(ValueError, match="incomplete"):
        open_archive(tmp_path / "a.zarr")


def test_a_folder_that_is_no_store_is_never_replaced(spline, tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr/thesis.tex").touch()
    with pytest.raises(FileExistsError):
        spline.bayes.save(tmp_path / "a.zarr")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
@pytest.mark.parametrize("kept", [0, 0.3, 0.95])
def test_a_truncated_file_says_so(spline, tmp_path, form, kept):
    spline.to_netcdf(tmp_path / "a.nc", format=form)
    assert_allclose(load(tmp_path / "a.nc").coefficients, spline)
    whole = (tmp_path / "a.nc").read_bytes()
    (tmp_path / "b.nc").write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(ValueError, match="truncated"):
        open_archive(tmp_path / "b.nc")


def test_foreign_damaged_and_newer_files_each_say_so(spline, tmp_path):
    cases = {
        "not an xbayes archive": xr.DataArray([1.0], name="t"),
        "damaged knots": spline.assign_coords(weight_basis_upper=spline.weight_basis_upper + 1),
        "version 5, newer": spline.assign_attrs(xbayes_format=5),
    }
    for message, array in cases.items():
        array.to_netcdf(tmp_path / "a.nc")
        with pytest.raises(ValueError, match=message):
            open_archive(tmp_path / "a.nc")
    (tmp_path / "a.csv").write_text("age,weight\n")
    with pytest.raises(ValueError, match="not an xbayes archive"):
        open_archive(tmp_path / "a.csv")


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("new_defaults", [False, True])
def test_parts_combine_unless_their_knots_differ(counts, tmp_path, new_defaults):
    whole = counts.bayes.smooth(alpha=0.1)
    whole[:6].bayes.save(tmp_path / "0.nc")
    whole[6:].bayes.save(tmp_path / "1.nc")
    with xr.set_options(use_new_combine_kwarg_defaults=new_defaults):
        for opener in (xr.open_mfdataset, open_archive):
            with opener(str(tmp_path / "*.nc")) as parts:
                assert_allclose(parts.coefficients.bayes.norm(), whole.bayes.norm())
        counts[6:].bayes.smooth(knots={"weight": [35, 60, 90, 130, 175]}).bayes.save(
            tmp_path / "1.nc"
        )
        with pytest.raises(ValueError, match="other knots"):
            open_archive(tmp_path / "*.nc")
        with (
            pytest.raises(ValueError, match="basis"),
            xr.open_mfdataset(str(tmp_path / "*.nc")) as parts,
        ):
            parts.bayes.norm().compute()


def test_parts_may_interleave_but_not_overlap(spline, tmp_path):
    for name, part in {"a": spline[::2], "b": spline[1::2], "c": spline[-1:]}.items():
        part.bayes.save(tmp_path / f"{name}.nc")
    with open_archive(tmp_path / "[ab].nc") as stored:
        xr.testing.assert_equal(stored.coefficients, spline)
    with pytest.raises(ValueError, match="overlap: age=75"):
        open_archive(tmp_path / "*.nc")
