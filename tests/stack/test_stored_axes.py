"""How scales, periods and atoms are declared, stored and read back."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbayes
from xbayes.core.space.axis import Axis
from xbayes.core.space.scales import Scale
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.parsing import parse_stack

BREAKS = np.array([1.0, 2, 4.5, 7, 11])
OPTIONS = {
    "log": {"scale": Scale("log")},
    "sqrt": {"scale": Scale("sqrt"), "atoms": (0.0, None)},
    "asinh": {"scale": Scale("asinh", 1.5), "atoms": (None, 20.0)},
    "period": {"periodic": True},
    "atoms at the ends": {"atoms": (1.0, 11.0)},
}


def array_on(axis):
    dim = f"v{coordinates.BASIS}" if axis.degree else "v"
    values = np.arange(axis.size) - (2.0 if axis.degree else -1)
    return xr.DataArray(values, coordinates.encode(dim, axis, 0, {}), [dim], name="f")


def line(points, **attrs):
    return xr.DataArray(np.arange(1, len(points) + 1), {"v": ("v", points, attrs)}, ["v"])


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 5])
@pytest.mark.parametrize("name", OPTIONS)
def test_an_axis_is_read_back_from_coordinates_alone(name, degree):
    axis = Axis("v", BREAKS, degree, **OPTIONS[name])
    array = array_on(axis)
    for same in (array, array[::-1], array.drop_attrs()):
        assert parse_stack(same).space.axes[0].same_basis(axis)
        assert coordinates.format_of(same) == 2


def test_only_results_with_such_an_axis_are_format_2(tmp_path):
    table = xr.DataArray([[1, 2], [3, 4], [5, 7]], {"a": [1, 10, 100], "b": [0, 1]})
    logged = table.bayes.declare(scale={"a": "log"})
    assert_allclose(logged.a_lower, 10 ** np.array([-0.5, 0.5, 1.5]))
    formats = [
        logged,
        logged.bayes.clr(),
        logged.bayes.marginal("b", "geometric"),
        logged.bayes.norm(),
    ]
    assert [each.xbayes_format for each in formats] == [2, 2, 1, 1]
    assert logged.bayes.declare(scale="linear").xbayes_format == 1
    # The first release looks for the version here, in a file that plain to_netcdf wrote too.
    assert logged.a_lower.xbayes_format == 2
    logged.rename("n").bayes.save(tmp_path / "a.nc")
    stored = xbayes.open_archive(tmp_path / "a.nc")
    assert stored.xbayes_format == 2
    assert_allclose(stored.n.bayes.clr(), logged.bayes.clr())


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([0, 1, 2], {"scale": "log"}, r"reaches 0, .*atoms=\{'v': 0\}"),
        ([-1, 1, 2], {"scale": "log"}, "reaches -1, .*asinh"),
        ([-1, 1, 2], {"scale": "sqrt"}, "reaches -1, .*asinh"),
        ([1, 2, 3], {"scale": "log10"}, "Use 'linear', 'log'"),
        ([1, 2, 3], {"scale": ("asinh", 0)}, "positive width"),
        ([0, 90, 180], {"period": 720}, "not one period of 720"),
        ([0, 180, 360], {"period": 360}, "name a place twice"),
        ([1, 2, 3], {"period": 4, "edges": [0, 1, 2, 3]}, "edges from 0 to 4"),
        ([1, 2, 3], {"period": -3}, "positive number"),
        ([0, 1, 2], {"period": 3, "atoms": 0}, "has a period, and so can have no atoms"),
        ([0, 1, 2], {"atoms": 1}, "inside its domain"),
        ([1, 2, 3], {"atoms": 0}, "no entry for an atom at 0"),
        ([0, 1, 2], {"atoms": np.nan}, "one finite number"),
    ],
)
def test_bad_options_name_the_remedy(points, options, message):
    with pytest.raises(ValueError, match=message):
        line(points).bayes.declare(**options)


def test_an_atom_is_the_entry_at_its_value():
    rain = line([0, 1, 10, 100]).bayes.declare(atoms=0, scale="log")
    assert_allclose(rain.v_lower, [0, 10**-0.5, 10**0.5, 10**1.5])
    assert rain.v_upper[0] == 0
    for edges in ([1, 3, 30, 300], [0, 1, 3, 30, 300]):
        assert_array_equal(rain.bayes.declare(edges=edges).v_upper, [0, 3, 30, 300])


def test_the_mark_of_weights_outlives_attributes():
    data = {"x": np.arange(40.0) % 7, "y": np.arange(40.0) % 5}
    weighted = xbayes.histogram(data, "x", "y", weights=np.full(40, 2.0))
    first_release = weighted.drop_vars(["x_weighted", "y_weighted"])
    for same in (weighted.drop_attrs(), first_release, first_release.bayes.replace_zeros()):
        assert parse_stack(same).weighted
    assert not parse_stack(weighted.astype(int)).weighted
    assert not parse_stack(xbayes.histogram(data, "x", "y").astype(float)).weighted


def test_parts_join_those_of_the_first_release(counts, spline, tmp_path):
    marks = coordinates.weighted_marks({"weight": 10, "height": 10})
    # The first release marked sums of weights in the history alone.
    history = counts.attrs[coordinates.HISTORY].replace("weighted=False", "weighted=True")
    weighted = counts.astype(float).assign_coords(marks).assign_attrs(xbayes_history=history)
    for name, new, later in (("a", spline, ["stiffness"]), ("b", weighted, list(marks))):
        for i, part in enumerate([new[:4], new[4:8], new[8:].drop_vars(later)]):
            part.bayes.save(tmp_path / f"{name}{i}.nc")
        with xbayes.open_archive(tmp_path / f"{name}*.nc") as joined:
            assert_array_equal(joined[new.name], new)
