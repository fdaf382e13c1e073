"""Arguments with units, masks and names of other types; and what a result records."""

import enum
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbayes

UNITS = pint.UnitRegistry()
RNG = np.random.default_rng(0)


class Name(str, enum.Enum):  # noqa: UP042
    WEIGHT = "weight"


def cut(edges, **options):
    values = np.random.default_rng(0).uniform(edges[0], edges[-1], 300)
    cells = pd.cut(pd.Series(values, name="v"), edges, **options)
    return xr.DataArray(pd.crosstab(cells, pd.Series(values > 0, name="g"), dropna=False))


def test_masked_points_are_missing(spline):
    points = np.ma.masked_array([60, 70, 80], [False, True, False])
    expected = spline.bayes.evaluate(weight=[60, np.nan, 80], height=170)
    assert_array_equal(spline.bayes.evaluate(weight=points, height=170), expected)
    assert spline.bayes.evaluate(weight=np.ma.masked, height=170).isnull().all()
    assert spline.bayes.evaluate(weight=points[:0], height=170).shape == (13, 0)


def test_masked_weights_and_edges_are_not_read(counts):
    weights = np.ma.masked_array(np.ones((10, 10)), np.eye(10))
    with pytest.raises(ValueError, match="Use 0 to leave a cell out"):
        counts.bayes.smooth(weights=weights)
    with pytest.raises(ValueError, match="edges of 'v'"):
        xr.DataArray([1, 2], dims="v").bayes.declare(edges=np.ma.masked_equal([0, 1, 2], 1))


def test_quantities_are_converted_to_the_variables_units(counts, spline):
    expected = spline.bayes.evaluate(weight=70, height=[160, 170])
    meters = UNITS.Quantity([1.6, 1.7], "m")
    for height in (meters, list(meters), xr.DataArray(meters, dims="point")):
        assert_allclose(spline.bayes.evaluate(weight=7e4 * UNITS.g, height=height), expected)
    wider = counts.bayes.declare(domain={"height": (1.3 * UNITS.m, 2.1 * UNITS.m)})
    assert_allclose([wider.height_lower[0], wider.height_upper[-1]], [130, 210])
    fit = counts.bayes.smooth(
        knots={"height": UNITS.Quantity([1.4, 1.5, 2], "m")}, method="least_squares"
    )
    assert_allclose(fit.height_basis_lower[-1], 150)
    with pytest.raises(ValueError, match="does not convert to the variable's 'cm'"):
        spline.bayes.evaluate(height=3 * UNITS.s)


def test_edges_give_their_units_to_a_variable_without_any():
    values = xr.DataArray(UNITS.Quantity([1.0, 3.0], "kg"), dims="v")
    table = values.bayes.declare(kind="counts", edges=UNITS.Quantity([0, 1, 3], "mm"))
    assert table.v.units == "millimeter"
    assert_allclose(table.bayes.density(), [0.25, 0.375])
    with pytest.raises(ValueError, match="has no units"):
        values.bayes.declare(period=2 * UNITS.m)


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_intervals_of_durations_are_cells_in_seconds(unit):
    edges = pd.to_timedelta([0, 1, 2, 3, 4], "min").as_unit(unit)
    table = xr.DataArray([1, 2, 3, 4], {"wait": pd.IntervalIndex.from_breaks(edges)})
    density = table.bayes.density()
    assert_array_equal(density.wait_upper, [60, 120, 180, 240])
    assert (density.wait.units, density.units) == ("s", "s-1")
    fit = table.bayes.smooth(method="least_squares")
    assert_allclose(fit.bayes.evaluate(wait=edges), fit.bayes.evaluate(wait=np.arange(5) * 60))
    assert fit.bayes.evaluate(wait=pd.Timedelta("90s")) == fit.bayes.evaluate(wait=90)
    declared = xr.DataArray([1, 2, 3, 4], dims="wait").bayes.declare(edges=edges)
    xr.testing.assert_allclose(declared.bayes.density(), density)


def test_intervals_of_dates_are_no_cells():
    days = pd.interval_range(pd.Timestamp("2020-01-01"), periods=2)
    with pytest.raises(ValueError, match="holds dates"):
        xr.DataArray([1, 2], {"day": days}).bayes.clr()


@pytest.mark.parametrize(
    ("edges", "options"),
    [
        ([0, 1e-4, 2e-4], {}),
        ([0, 1e-6, 5e-6, 2e-5], {}),
        ([0.01, 0.02, 0.05], {}),
        ([0, 0.002, 0.004], {}),
        ([0, 0.001, 0.01, 0.1], {}),
        ([0, 5, 10, 15], {"precision": 0}),
    ],
)
def test_the_shifted_label_of_pandas_cut_warns(edges, options):
    table = cut(edges, include_lowest=True, **options)
    with pytest.warns(UserWarning, match=r"declare\(edges="):
        table.bayes.clr()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert table.bayes.declare(edges={"v": edges}).bayes.clr().v_lower[0] == edges[0]
        cut(edges, **options).bayes.clr()


def test_unclear_dims_suggest_the_two_with_bounds():
    coords = {dim: (dim, [0.0, 1], {"bounds": f"{dim}_b"}) for dim in ("time", "tau", "p")}
    cube = xr.DataArray(np.ones((2, 2, 2, 2)), coords, ["time", "tau", "p", "regime"])
    cube.time.attrs["units"] = "months since 1983-01-01"
    with pytest.raises(ValueError, match=r"dims=\('tau', 'p'\)"):
        cube.bayes.clr()


def test_integers_and_enums_name_variables(counts):
    fit = counts.bayes.smooth(knots={Name.WEIGHT: 4}, method="least_squares")
    assert fit.sizes["weight_basis"] == 5
    assert "knots={'weight': 4}" in fit.xbayes_history
    numbered = xbayes.histogram(pd.DataFrame(RNG.random((400, 2))), 0, 1, domain=(0, 1))
    fit = numbered.bayes.declare(dims=(0, 1), scale={1: "sqrt"}).bayes.smooth(
        knots={0: 3, 1: 4}, method="least_squares"
    )
    assert fit.shape == (4, 5)
    assert fit.bayes.evaluate(pd.DataFrame([[0.5, 0.5]])).shape == (1,)
    assert fit.bayes.marginal(1, "geometric").dims == ("1",)


@pytest.mark.parametrize("value", ["?", -1, 1e300, np.nan, np.arange(3), None, "", 7])
def test_an_edited_attribute_is_a_value_error_or_changes_nothing(spline, value):
    expected = spline.bayes.norm()
    for name in (None, "weight_basis", "weight_basis_lower"):
        attrs = spline.attrs if name is None else spline[name].attrs
        for key in [key for key in attrs if key.startswith("xbayes_")] + ["xbayes_axis_options"]:
            edited = spline.copy(deep=True)
            (edited if name is None else edited[name]).attrs[key] = value
            try:
                norm = edited.bayes.declare().bayes.norm()
            except ValueError as error:
                message = str(error)
                assert any(word in message for word in ("damaged", "broken", "newer", "reference"))
            else:
                assert_allclose(norm, expected)


def test_the_history_records_declarations_and_sample_sizes(counts, no_compute):
    sizes = counts.sum(["weight", "height"]).chunk()
    with no_compute():
        result = counts.bayes.declare(scale={"weight": "log"}, reference={"height": np.sqrt})
        result = result.bayes.replace_zeros(value=0.5, sample_size=sizes)
    assert result.xbayes_history.splitlines()[1:] == [
        "declare(reference={'height': <sqrt>}, scale={'weight': 'log'})",
        "replace_zeros(method='count', value=0.5, sample_size=<DataArray>)",
    ]


def test_scattered_lazy_points_stay_lazy(spline, no_compute):
    weight = xr.DataArray(da.from_array([60.0, 70, 80], 2), dims="point")
    with no_compute():
        lazy = spline.bayes.evaluate(weight=weight, height=weight + 100)
    assert_allclose(lazy, spline.bayes.evaluate(weight=weight.compute(), height=weight + 100))


def test_a_lazy_fit_that_could_not_skip_cells_is_refused_at_once(no_compute):
    lazy = xr.DataArray(da.ones((2, 60, 60)), dims=("t", "x", "y"))
    with no_compute(), pytest.raises(ValueError, match="the limit is 2,500"):
        lazy.bayes.smooth(knots=55, skipna=True)
