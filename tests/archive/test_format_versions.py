"""Stored files keep their meaning, and the manual says enough to read them without xbayes."""

import json
import re
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import xbayes

DATA = Path(__file__).parents[1] / "data"
EXPECTED = json.loads((DATA / "format-2.json").read_text())
IS_ZARR_3_0 = zarr.__version__.startswith("3.0.")


def load(path):
    with xbayes.open_archive(path) as stored:
        return stored.load()


@pytest.fixture(scope="module")
def by_the_manual():
    """The reader on the manual's page, which imports netCDF4, NumPy and SciPy alone."""
    page = (DATA.parents[1] / "docs/archives.md").read_text("utf-8")
    code = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1]
    assert "xbayes" not in code
    exec(code[: code.index("\nvalue =")], names := {})
    return names["evaluate"]


def test_format_1_keeps_opening():
    expected, stored = json.loads((DATA / "format-1.json").read_text()), load(DATA / "format-1.nc")
    assert stored.indexes["group"].tolist() == [tuple(each) for each in expected["groups"]]
    assert_allclose(stored.coefficients.bayes.evaluate(expected["point"]), expected["clr"])
    density = stored.coefficients.bayes.evaluate(expected["point"], kind="density")
    assert_allclose(density, expected["density"], rtol=1e-7)
    assert_allclose(stored.coefficients.bayes.norm(), expected["norm"], rtol=1e-7)


@pytest.mark.parametrize("name", ["wind", "air"])
def test_format_2_keeps_opening(by_the_manual, name):
    expected, stored = EXPECTED[name], load(DATA / "format-2.nc")[name]
    points = {key: xr.DataArray(each, dims="point") for key, each in expected["points"].items()}
    assert_allclose(stored.bayes.evaluate(points), expected["clr"], atol=1e-12)
    assert_allclose(stored.bayes.evaluate(points, kind="density"), expected["density"], rtol=1e-6)
    assert_allclose(stored.bayes.norm(), expected["norm"], rtol=1e-6)
    pairs = zip(*expected["points"].values(), strict=True)
    read = [by_the_manual(DATA / "format-2.nc", name, *pair)[0] for pair in pairs]
    assert_allclose(np.transpose(read), expected["clr"], atol=1e-12)


@pytest.mark.parametrize("reference", ["uniform", "pooled"])
@pytest.mark.parametrize(
    ("options", "degree", "points"),
    [
        ({}, 2, [1, 3.3, 9]),
        ({"scale": {"x y": "log"}, "atoms": {"x y": 0}}, 3, [0, 1, 3.3, 9]),
        ({"scale": {"x y": "sqrt"}, "atoms": {"x y": (1, 9)}}, 2, [1, 1.01, 3.3, 9]),
        ({"scale": {"x y": ("asinh", 2)}}, 1, [1, 3.3, 9]),
        ({"period": {"x y": 8}}, 3, [1, 3.3, 8.9, -14]),
    ],
)
def test_netcdf4_and_scipy_suffice(by_the_manual, tmp_path, options, degree, points, reference):
    rng = np.random.default_rng(0)
    x = np.where(rng.random(2000) < 0.1, rng.choice([1, 9], 2000), 1 + 8 * rng.beta(2, 3, 2000))
    data = {"x y": x, "z": rng.beta(2 + x / 4, 2), "s": np.arange(2000) % 2}
    domain = {"x y": (1, 9), "z": (0, 1)}
    counts = xbayes.histogram(data, "x y", "z", by="s", bins=8, domain=domain, **options)
    fit = counts.bayes.declare(reference=reference).bayes.smooth(knots=4, degree=degree, penalty=0)
    fit.bayes.save(path := tmp_path / "a.nc")
    with netCDF4.Dataset(path) as file:
        assert file.xbayes_format == (2 if options else 1)
    clr, density = np.transpose([by_the_manual(path, fit.name, x, 0.4) for x in points], (1, 2, 0))
    at = {"x y": xr.DataArray(points, dims="point"), "z": 0.4}
    assert_allclose(clr, fit.bayes.evaluate(at), atol=1e-12)
    ratio = density / fit.bayes.evaluate(at, kind="density").values
    assert_allclose(ratio / ratio[:, :1], 1, rtol=1e-10)


@pytest.mark.parametrize("names", ["x", "xy", "xyz"])
@pytest.mark.parametrize("samples_last", [False, True])
def test_the_manual_reads_any_number_of_variables(by_the_manual, tmp_path, names, samples_last):
    rng = np.random.default_rng(0)
    data = dict(zip("xyz", rng.beta([2, 3, 4], 3, (3000, 3)).T, strict=True))
    data["s"] = np.arange(3000) % 2
    counts = xbayes.histogram(data, *names, by="s", bins=6, domain=(0, 1))
    fit = counts.bayes.estimate(3)
    fit = fit.transpose(..., "s") if samples_last else fit
    fit.bayes.save(path := tmp_path / "a.nc")
    point = dict(zip(names, [0.2, 0.5, 0.7], strict=False))
    clr, _ = by_the_manual(path, fit.name, *point.values())
    assert_allclose(clr, fit.bayes.evaluate(point), atol=1e-12)
    with pytest.raises(ValueError, match="one value for each"):
        by_the_manual(path, fit.name, *point.values(), 0.5)


def test_the_manual_reads_format_3(by_the_manual):
    expected = json.loads((DATA / "format-3.json").read_text())
    points = zip(*expected["points"].values(), strict=True)
    read = [by_the_manual(DATA / "format-3.nc", "coefficients", *point)[0] for point in points]
    assert_allclose(np.transpose(read), expected["clr"], atol=1e-12)
    with pytest.raises(ValueError, match="one value for each"):
        by_the_manual(DATA / "format-3.nc", "coefficients", 70, 170)


def test_only_results_with_such_an_axis_are_format_2(tmp_path):
    stored = load(DATA / "format-2.nc")
    for result, version in [(stored.wind, 2), (stored.wind.bayes.norm(), 1)]:
        result.bayes.save(tmp_path / "a.zarr")
        assert load(tmp_path / "a.zarr").attrs["xbayes_format"] == version


@pytest.mark.parametrize("lost", ["direction_basis_axis_period", "speed_basis_axis_sqrt"])
def test_a_file_that_lost_the_mark_of_an_axis_is_refused(tmp_path, lost):
    xr.load_dataset(DATA / "format-2.nc").drop_vars(lost).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ValueError, match="scale, period or atom"):
        xbayes.open_archive(tmp_path / "a.nc")


def test_format_3_keeps_opening_and_is_for_three_variables_alone(tmp_path):
    expected, stored = json.loads((DATA / "format-3.json").read_text()), load(DATA / "format-3.nc")
    points = {key: xr.DataArray(each, dims="point") for key, each in expected["points"].items()}
    assert_allclose(stored.coefficients.bayes.evaluate(points), expected["clr"], atol=1e-12)
    pair = stored.coefficients.bayes.marginal(["weight", "height"], "geometric")
    for result, version in (stored, 3), (pair, 1), (stored.coefficients.bayes.norm(), 1):
        result.bayes.save(tmp_path / "a.nc")
        assert load(tmp_path / "a.nc").attrs["xbayes_format"] == version


@pytest.fixture
def fixed_length_text(tmp_path):
    """A store with the types `null_terminated_bytes` and `fixed_length_utf32` of zarr 3.1."""
    shutil.unpack_archive(DATA / "fixed-length-text.zarr.zip", tmp_path / "a.zarr")
    return tmp_path / "a.zarr"


@pytest.mark.skipif(IS_ZARR_3_0, reason="Zarr 3.0 lacks these types.")
def test_a_store_with_text_of_fixed_length_keeps_opening(fixed_length_text):
    stored = load(fixed_length_text)
    assert stored.site.values.tolist() == ["Brno", "Plzeň"]
    assert stored.note.values.tolist() == ["a", "čb"]
    assert stored.code.values.tolist() == [b"a", b"\xff"]
    assert stored.sex == "f"
    assert stored.counts.values.tolist() == [[1, 0], [0, 2]]


@pytest.mark.skipif(not IS_ZARR_3_0, reason="Later releases have these types.")
def test_a_store_with_a_type_of_a_later_zarr_is_not_called_damaged(fixed_length_text):
    with pytest.raises(ValueError, match="the release of zarr that wrote it"):
        xbayes.open_archive(fixed_length_text)
