"""Grids as other tools write them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from literal import centers_of, discrete_clr, grid
from numpy.testing import assert_allclose
from xhistogram.xarray import histogram as xhistogram

RNG = np.random.default_rng(0)
X, Y = RNG.uniform(1, 16, 300), RNG.beta(2, 2, 300) * 3
EDGES = np.array([1.0, 2, 4, 8, 16]), np.linspace(0, 3, 7)
TABLE = np.histogram2d(X, Y, EDGES)[0]
CLR = discrete_clr(np.maximum(TABLE, 2 / 3) / np.outer(*map(np.diff, EDGES)), EDGES)


def cf_dataset(edges=EDGES[0]):
    dataset = xr.Dataset({"n": (("x", "y"), TABLE.astype("int32"))})
    for dim, own in zip("xy", (edges, EDGES[1]), strict=True):
        dataset.coords[dim] = dim, centers_of(EDGES["xy".index(dim)]), {"bounds": f"{dim}_bnds"}
        dataset[f"{dim}_bnds"] = (dim, "nv"), np.column_stack([own[:-1], own[1:]])
    return dataset


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("decode_coords", [True, "all"])
@pytest.mark.parametrize("step", [1, -1])
def test_cf_bounds_give_the_cells(tmp_path, form, decode_coords, step, no_compute):
    source = cf_dataset().isel(x=slice(None, None, step), nv=slice(None, None, step))
    source.assign(width=("x", np.diff(EDGES[0])[::step])).to_netcdf(tmp_path / "a.nc", format=form)
    with xr.open_dataset(tmp_path / "a.nc", decode_coords=decode_coords, chunks={}) as dataset:
        with no_compute():
            result = dataset.bayes.clr()
        assert_allclose(result.n, CLR)
        assert_allclose(result.width, np.diff(EDGES[0]))
        assert_allclose(dataset.bayes.declare().n.bayes.clr(), CLR)
        with pytest.raises(ValueError, match="on the Dataset"):
            dataset.n.bayes.clr()


def test_open_ended_cells_need_a_domain():
    dataset = cf_dataset(np.array([-np.inf, 2, 4, 8, np.inf]))
    with pytest.raises(ValueError, match=r"open-ended.*domain="):
        dataset.bayes.clr()
    assert_allclose(dataset.bayes.declare(domain={"x": (1, 16)}).n.bayes.clr(), CLR)


@pytest.mark.parametrize("packing", [{"_FillValue": -1}, {"scale_factor": 0.1, "_FillValue": -1}])
def test_packing_does_not_reach_the_results(tmp_path, packing):
    counts = grid(TABLE, *EDGES, kind="counts").rename("n")
    counts.to_netcdf(tmp_path / "a.nc", encoding={"n": {"dtype": "int16", **packing}})
    xr.load_dataarray(tmp_path / "a.nc").bayes.clr().to_netcdf(tmp_path / "b.nc")
    assert_allclose(xr.load_dataarray(tmp_path / "b.nc"), CLR)


def test_float32_coordinates_still_give_equal_cells():
    x = 280 + 0.1 * np.arange(40)
    clean = xr.DataArray(np.exp(np.sin(x)), {"x": x})
    narrow = clean.assign_coords(x=x.astype("float32"))
    assert_allclose(
        narrow.bayes.smooth(method="least_squares"),
        clean.bayes.smooth(method="least_squares"),
        atol=1e-9,
    )


def test_numpy_histogram2d():
    array = xr.DataArray(TABLE, dims=("a", "b"))
    declared = array.bayes.declare(kind="counts", edges={"a": EDGES[0], "b": EDGES[1]})
    assert_allclose(declared.bayes.clr(), CLR)


def test_xhistogram_needs_the_edges_of_unequal_bins():
    x, y = xr.DataArray(X, name="x"), xr.DataArray(Y, name="y")
    counts = xhistogram(x, y, bins=list(EDGES))
    with pytest.raises(ValueError, match=r"declare\(edges="):
        counts.bayes.clr()
    assert_allclose(counts.bayes.declare(edges={"x_bin": EDGES[0]}).bayes.clr(), CLR)


@pytest.mark.parametrize("use_flox", [True, False])
def test_groupby_bins(use_flox, tmp_path):
    data = xr.Dataset({"one": ("i", np.ones(300, int))}, {"x": ("i", X), "y": ("i", Y)})
    groupers = {n: xr.groupers.BinGrouper(bins=e) for n, e in zip("xy", EDGES, strict=True)}
    with xr.set_options(use_flox=use_flox):
        counts = data.one.groupby(groupers).sum()
        single = data.one.groupby_bins("x", EDGES[0]).sum()
    clr = counts.fillna(0).bayes.declare(kind="counts").bayes.clr()
    assert_allclose(clr, CLR)
    clr.to_netcdf(tmp_path / "a.nc")
    expected = TABLE.sum(axis=1) / 300 / np.diff(EDGES[0])
    assert_allclose(single.bayes.declare(kind="counts").bayes.density(), expected)
    with pytest.raises(ValueError, match="fillna"):
        counts.where(counts > 0).bayes.declare(kind="counts").bayes.clr()


def test_crosstab_over_cut():
    table = pd.crosstab(pd.cut(X, EDGES[0]), pd.cut(Y, EDGES[1]))
    assert_allclose(xr.DataArray(table).bayes.clr(), CLR)
    with pytest.raises(ValueError, match="dropna=False"):
        xr.DataArray(table.iloc[[0, 1, 3]]).bayes.clr()
    with pytest.raises(ValueError, match="intervals as text"):
        xr.DataArray(table.rename(index=str)).bayes.clr()


def test_a_labeled_table_has_the_log_odds_ratio_as_its_interaction():
    coords = {"country": ["CZ", "IT"], "sex": ["f", "m"], "job": ["part", "full"]}
    tables = xr.DataArray([[[30, 70], [10, 90]], [[5, 5], [8, 8]]], coords)
    tables = tables.bayes.declare(dims=("sex", "job"))
    interaction = tables.bayes.decompose().interaction.sel(sex="f", job="part")
    assert_allclose(interaction, [np.log(30 * 90 / 700) / 4, 0], atol=1e-14)
    assert_allclose(tables.bayes.distance(tables.sortby("job")), 0, atol=1e-14)
    with pytest.raises(ValueError, match="has labels"):
        tables.bayes.smooth(method="least_squares")


def test_any_layout_of_sample_dims(counts, spline):
    several = counts.expand_dims(run=[1, 2]).transpose("weight", "run", "height", "age")
    assert_allclose(several.bayes.smooth(method="least_squares")[1], spline, atol=1e-9)
    stacked = several.stack(sample=["run", "age"]).bayes.smooth(method="least_squares")
    assert_allclose(stacked.unstack("sample").sel(run=2).transpose("age", ...), spline, atol=1e-9)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stack_of_no_samples(counts, lazy):
    none = counts[:0].chunk() if lazy else counts[:0]
    assert none.bayes.smooth(
        method="least_squares"
    ).bayes.decompose().compute().interaction.shape == (0, 6, 6)
    assert none.bayes.estimate().compute().sizes["age"] == 0


def test_renamed_dims_with_spaces_and_accents(counts, spline, tmp_path):
    fit = counts.rename(weight="poids net", height="výška").bayes.smooth(method="least_squares")
    fit.to_netcdf(tmp_path / "a.nc")
    parts = xr.load_dataarray(tmp_path / "a.nc").bayes.decompose()
    assert_allclose(parts["marginal_poids net"], spline.bayes.decompose().marginal_weight)
    renamed = spline.rename(weight_basis="w").bayes.evaluate(w=70, height=170)
    assert_allclose(renamed, spline.bayes.evaluate(weight=70, height=170))


def test_a_slice_of_the_domain_is_centered_anew(counts):
    logs = np.log(np.maximum(counts.values[:, 1:8, 2:], 2 / 3))
    expected = logs - logs.mean(axis=(1, 2), keepdims=True)
    assert_allclose(counts.bayes.clr()[:, 1:8, 2:].bayes.clr(), expected, atol=1e-13)


def test_extreme_scales():
    density = grid(np.exp(CLR), *EDGES)
    for scale in (1e-300, 1e300):
        assert_allclose(grid(np.exp(CLR) * scale, *EDGES).bayes.density(), density.bayes.density())
    deep = grid(1000 * CLR - 1e5, *EDGES, kind="clr")
    assert_allclose(deep.bayes.norm(), 1000 * density.bayes.norm())
    assert np.isfinite(deep.bayes.density()).all()
