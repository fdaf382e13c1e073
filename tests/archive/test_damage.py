"""An archive that was replaced, damaged or edited gives the right values or an error."""

import ctypes
import io
import json
import os
import pickle
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from subprocesses import run_python

from xbayes import open_archive

both_formats = pytest.mark.parametrize("name", ["a.nc", "a.zarr"])


def load(path, **options):
    with open_archive(path, **options) as stored:
        return stored.load()


def run(code, *arguments):
    done = run_python(code, *arguments)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


REOPENING = """
import sys, xarray as xr, xbayes

for path in sys.argv[1:]:
    for first in (xbayes.open_archive, xr.open_dataset):
        with first(path) as kept:
            for i in range(8):
                again = xbayes.open_archive(path, chunks={} if i % 2 else None).load()
                assert again.sex == "f" and again.note[-1] == "m"
                if i % 4 < 2:
                    again.close()
            assert kept.load().sex == "f"
"""


def test_a_file_with_text_opens_any_number_of_times(spline, tmp_path):
    source = spline.assign_coords(sex="f", note=("age", list("abcdefghijklm")))
    source.bayes.save(tmp_path / "saved.nc")
    source.to_netcdf(tmp_path / "plain.nc")
    run(REOPENING, tmp_path / "saved.nc", tmp_path / "plain.nc")


def test_seeded_edits_give_the_right_prediction_or_a_quick_value_error(tmp_path):
    script = Path(__file__).with_name("edited_archives.py").read_text(encoding="utf-8")
    outcomes = json.loads(run(script, tmp_path))
    assert outcomes["right"] > 20
    assert outcomes["refused"] > 20


@both_formats
@pytest.mark.parametrize("chunks", [None, {}])
def test_an_object_never_reads_the_archive_that_replaced_its_own(spline, tmp_path, name, chunks):
    spline.bayes.save(path := tmp_path / name)
    with open_archive(path, chunks) as old:
        on_a_worker = pickle.dumps(old)
        spline[::-1].bayes.save(path)
        with open_archive(path, chunks) as new:
            xr.testing.assert_equal(new.coefficients, spline[::-1])
        if name == "a.nc":
            xr.testing.assert_equal(old.coefficients.copy().compute(), spline)
    with pytest.raises(ValueError, match="was replaced"):
        pickle.loads(on_a_worker).load()


def test_a_file_that_is_overwritten_in_place_is_not_read_further(spline, tmp_path):
    spline.assign_coords(sex="f").to_netcdf(tmp_path / "a.nc")
    spline[:2].bayes.save(tmp_path / "b.nc")
    with open_archive(tmp_path / "a.nc") as old:
        shutil.copyfile(tmp_path / "b.nc", tmp_path / "a.nc")
        with pytest.raises(ValueError, match="was replaced"):
            old.load()


def test_any_flipped_bit_in_a_chunk_is_refused(spline, tmp_path):
    spline.bayes.save(path := tmp_path / "a.zarr")
    rng = np.random.default_rng(0)
    for chunk in ["coefficients/c/0/0/0"] * 4 + ["age/c/0", "weight_basis_upper/c/0"]:
        whole = (path / chunk).read_bytes()
        flipped = bytearray(whole)
        flipped[rng.integers(len(whole))] ^= 1 << rng.integers(8)
        (path / chunk).write_bytes(flipped)
        with pytest.raises(ValueError, match="damaged"):
            load(path)
        (path / chunk).write_bytes(whole)


def test_a_flipped_bit_among_the_values_of_a_file_is_refused(tmp_path):
    noise = xr.DataArray(np.random.default_rng(0).random((200, 20, 20)), dims=("s", "x", "y"))
    noise.bayes.clr().bayes.save(path := tmp_path / "a.nc")
    flipped = bytearray(path.read_bytes())
    flipped[len(flipped) // 2] ^= 4
    path.write_bytes(flipped)
    with pytest.raises(ValueError, match="damaged"):
        load(path)


@pytest.mark.parametrize("lost", ["coefficients/c/1/0/0", "age/c/0", "age/zarr.json"])
def test_stray_files_do_not_make_up_for_lost_ones(spline, tmp_path, lost):
    spline.chunk(age=4).bayes.save(path := tmp_path / "a.zarr")
    for folder in (path, (path / lost).parent):
        (folder / "Thumbs.db").write_text("stray")
    xr.testing.assert_equal(load(path).coefficients, spline)
    (path / lost).unlink()
    with pytest.raises(ValueError, match="incomplete"):
        open_archive(path)


def test_a_chunk_that_is_lost_after_opening_is_missed(spline, tmp_path):
    spline.chunk(age=4).bayes.save(path := tmp_path / "a.zarr")
    stored = open_archive(path).coefficients
    (path / "coefficients/c/1/0/0").unlink()
    xr.testing.assert_equal(stored[[0, 12]], spline[[0, 12]])
    for selection in (5, slice(None, None, -1), slice(0, None, 6), [0, 7]):
        with pytest.raises(ValueError, match="incomplete"):
            stored[selection].load()


@pytest.mark.parametrize("unlimited", [[], ["age"]])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
def test_a_classic_file_that_lacks_its_last_value_is_refused(spline, tmp_path, form, unlimited):
    store = xr.backends.NetCDF4DataStore.open(str(path := tmp_path / "a.nc"), "w", form)
    with store:
        spline.to_dataset().dump_to_store(store, unlimited_dims=unlimited)
    xr.testing.assert_equal(load(path).coefficients, spline)
    whole = path.read_bytes()
    for length in (len(whole) - 4, len(whole) // 2, 100, 5):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            open_archive(path)


@pytest.mark.parametrize("failures", [1, 2])
def test_the_old_store_outlasts_renames_that_fail(spline, tmp_path, monkeypatch, failures):
    spline.bayes.save(path := tmp_path / "a.zarr")
    rename, failed = os.rename, []

    def fail(source, target):
        if Path(target) == path and len(failed) < failures:
            failed.append(source)
            raise PermissionError("The folder is in use.")
        rename(source, target)

    monkeypatch.setattr(ctypes, "CDLL", lambda name: None)
    monkeypatch.setattr(os, "rename", fail)
    with pytest.raises(PermissionError):
        spline[:2].bayes.save(path)
    (kept,) = tmp_path.iterdir()
    xr.testing.assert_equal(load(kept).coefficients, spline)
    if failures == 2:
        with pytest.raises(FileNotFoundError, match=kept.name):
            open_archive(path)
    else:
        spline[:2].bayes.save(path)
        assert os.listdir(tmp_path) == ["a.zarr"]
        assert load(path).sizes["age"] == 2


DYING = """
import ctypes, os, sys, xbayes

old, rename = xbayes.open_archive(sys.argv[1]), os.rename
ctypes.CDLL = lambda name: None
os.rename = lambda *paths: (rename(*paths), os._exit(0))
old.isel(age=[0]).bayes.save(sys.argv[1])
sys.exit(1)
"""


def test_the_old_store_outlasts_a_writer_that_dies_between_renames(spline, tmp_path):
    spline.bayes.save(tmp_path / "a.zarr")
    run(DYING, tmp_path / "a.zarr")
    shutil.rmtree(next(tmp_path.glob(".*.tmp")))
    (kept,) = tmp_path.iterdir()
    xr.testing.assert_equal(load(kept).coefficients, spline)


@both_formats
def test_a_path_is_never_taken_for_a_url(spline, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    for folder in ["run#2", "a?b=c", "100%25", "zip::a", "[č]", "{0}"]:
        os.mkdir(folder)
        spline.bayes.save(f"{folder}/{name}")
        xr.testing.assert_equal(load(f"{folder}/{name}").coefficients, spline)
        assert os.listdir() == [folder]
        shutil.rmtree(folder)


def test_a_file_object_opens_and_a_url_gets_its_remedy(spline, tmp_path):
    spline.assign_coords(sex="f").to_netcdf(path := tmp_path / "a.nc")
    with path.open("rb") as file:
        for each in (file, io.BytesIO(path.read_bytes())):
            stored = pickle.loads(pickle.dumps(open_archive(each, {})))
            xr.testing.assert_equal(stored.coefficients.drop_vars("sex"), spline)
    with pytest.raises(ValueError, match="truncated"):
        open_archive(io.BytesIO(path.read_bytes()[:-100]))
    with path.open() as text, pytest.raises(ValueError, match="binary"):
        open_archive(text)
    for other in (path.as_uri(), [path.as_uri()], 3, None):
        with pytest.raises(ValueError, match="no local path"):
            open_archive(other)
    with pytest.raises(ValueError, match="no local path"):
        spline.bayes.save(path.as_uri())


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@both_formats
def test_a_node_of_a_tree_opens_with_the_labels_it_inherits(spline, tmp_path, name):
    nodes = {
        "/": xr.Dataset(coords={"age": spline.age.variable}),
        "fits/daily": spline.drop_vars("age").to_dataset(),
    }
    tree, path = xr.DataTree.from_dict(nodes), tmp_path / name
    tree.to_netcdf(path, engine="netcdf4") if name == "a.nc" else tree.to_zarr(path)
    xr.testing.assert_equal(load(path, group="/fits/daily").coefficients, spline)
    for group in (None, "fits", "fits/dayly"):
        with pytest.raises(ValueError, match="'fits/daily'"):
            open_archive(path, group=group)


def test_a_plain_store_that_leaves_chunks_out_is_refused(spline, tmp_path):
    spline.chunk(age=7).to_zarr(tmp_path / "a.zarr", consolidated=False)
    xr.testing.assert_equal(load(tmp_path / "a.zarr").coefficients, spline)
    shutil.rmtree(tmp_path / "a.zarr/coefficients/c/1")
    with pytest.raises(ValueError, match=r"incomplete.*write_empty_chunks=True"):
        open_archive(tmp_path / "a.zarr")


@both_formats
def test_mistyped_chunks_are_not_called_damage(spline, tmp_path, name):
    spline.bayes.save(tmp_path / name)
    for chunks in ("atuo", [2], {"age": "two"}, {"age": (1, 2)}, 1.5):
        with pytest.raises(ValueError, match="chunks="):
            open_archive(tmp_path / name, chunks)


@pytest.mark.parametrize(
    "zone", ["tzfile('/usr/share/zoneinfo/Asia/Tokyo')", "tzoffset(None, 32400)"]
)
def test_a_zone_opens_under_the_name_that_dateutil_prints(spline, tmp_path, zone):
    times = np.datetime64("2020-01-01T00", "s") + np.arange(13)
    source = spline.assign_coords(age=("age", times, {"xbayes_codec": json.dumps({"zone": zone})}))
    source.to_netcdf(tmp_path / "a.nc")
    assert load(tmp_path / "a.nc").indexes["age"][0].isoformat() == "2020-01-01T09:00:00+09:00"
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file["age"].xbayes_codec = '{"zone": "ship time"}'
    with pytest.warns(UserWarning, match="given in UTC"):
        assert load(tmp_path / "a.nc").indexes["age"][0].isoformat() == "2020-01-01T00:00:00+00:00"


def test_a_subset_of_a_saved_store_opens_after_plain_xarray_wrote_it(spline, tmp_path):
    spline.chunk(age=1).bayes.save(tmp_path / "a.zarr")
    subset = xr.open_zarr(tmp_path / "a.zarr").isel(age=[0, 1])
    subset.to_zarr(tmp_path / "b.zarr", write_empty_chunks=True, consolidated=False)
    subset.bayes.save(tmp_path / "c.zarr")
    subset.drop_encoding().to_netcdf(tmp_path / "d.nc")
    for name in ("b.zarr", "c.zarr", "d.nc"):
        stored = load(tmp_path / name)
        xr.testing.assert_equal(stored.coefficients, spline[:2])
        assert "xbayes_files" not in stored.attrs


def test_a_missing_filter_is_named():
    path = Path(__file__).parents[1] / "data/lzf.nc"  # From h5netcdf, with compression="lzf".
    for file in (path, io.BytesIO(path.read_bytes())):
        with pytest.raises(ValueError, match="compressed with a filter that netCDF4 lacks"):
            load(file)


def test_a_classic_file_that_is_mostly_header_opens_from_memory(spline, tmp_path):
    for length in range(0, 5000, 1000):
        source = spline[0].assign_attrs(comment="a" * length)
        source.to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_64BIT")
        xr.testing.assert_equal(load(io.BytesIO(path.read_bytes())).coefficients, source)


@both_formats
def test_chunks_follow_the_disk_unless_they_are_given(spline, tmp_path, name):
    spline.chunk(age=5).bayes.save(tmp_path / name)
    for chunks, expected in [({}, (5, 5, 3)), ({"age": 10}, (10, 3)), ("auto", (13,)), (-1, (13,))]:
        with open_archive(tmp_path / name, chunks) as stored:
            assert stored.coefficients.chunks[0] == expected
            xr.testing.assert_equal(stored.coefficients, spline)
