"""Units count by what they mean, however they are spelled."""

import numpy as np
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbayes
from xbayes.labeled.stack.units import same_units

pytestmark = pytest.mark.filterwarnings("error::xbayes.DataWarning")

UNITS = pint.UnitRegistry()
DOSE = np.array([1.0, 2, 4, 3])


def counts(units=None):
    about = {"units": units} if units else {}
    values = xr.DataArray([[1, 2, 5], [2, 2, 4], [4, 3, 1], [3, 3, 2]], dims=("g", "x"))
    values = values.assign_coords(g=range(4), x=("x", [0.5, 1.5, 2.5], about))
    return values.bayes.declare("x", kind="counts").assign_coords(dose=("g", DOSE, about))


def fit(units=None):
    return counts(units).bayes.regress("dose", permutations=0)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("m", "Metres"),
        ("kg m-2 s-1", "kilogram / meter ** 2 / second"),
        ("mm/day", "mm d^-1"),
        ("degC", "degree_Celsius"),
        ("1", "dimensionless"),
    ],
)
def test_spellings_of_the_same_units(first, second):
    assert same_units(first, second)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("mm", "Mm"),
        ("ms", "m s"),
        ("m/s", "m s"),
        ("m2", "m"),
        ("K", "degC"),
        ("10 m", "m"),
        ("kg/(m s)", "kg/m s"),
        ("days since 2000-01-01", "days since 2001-01-01"),
    ],
)
def test_other_units_differ(first, second):
    assert not same_units(first, second)


def test_another_spelling_is_silent_and_joins(tmp_path):
    first, second = counts("m"), counts("meters")
    assert_allclose(first[0].bayes.cdf(x=xr.DataArray(2.0, attrs=second.x.attrs)), 3 / 8)
    assert_allclose(first.bayes.distance(second), 0, atol=1e-12)
    first[:2].bayes.save(tmp_path / "k0.nc")
    second[2:].bayes.save(tmp_path / "k1.nc")
    assert xbayes.open_archive(tmp_path / "k?.nc").x.units == "m"


@pytest.mark.parametrize(
    ("units", "given"),
    [
        ("m s-1", UNITS.Quantity(3.6 * DOSE, "km/h")),
        ("degrees_north", UNITS.Quantity(DOSE, "degree")),
        (None, UNITS.Quantity(DOSE)),
    ],
)
def test_quantities_convert_to_the_units_of_cf(units, given):
    model = fit(units)
    assert_allclose(model.bayes.predict(dose=given), model.fitted, atol=1e-12)


@pytest.mark.parametrize("units", [None, "furlongs of mine"])
def test_predict_and_rebin_take_the_numbers_if_there_is_nothing_to_convert_to(units):
    model = fit(units)
    with pytest.warns(xbayes.DataWarning, match="taken as they are"):
        assert_allclose(model.bayes.predict(dose=DOSE * UNITS.m), model.fitted, atol=1e-12)
    with pytest.warns(xbayes.DataWarning, match="taken as they are"):
        assert_allclose(counts(units)[0].bayes.rebin([0, 2, 3] * UNITS.m), [3 / 8, 5 / 8])


def test_predict_refuses_another_dimension():
    with pytest.raises(ValueError, match="does not convert"):
        fit("m").bayes.predict(dose=3 * UNITS.s)
