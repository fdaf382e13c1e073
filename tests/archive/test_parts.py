"""Parts join only if their numbers mean the same."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xbayes

ROWS = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (600, 3)), columns=["x", "y", "w"])
ROWS["g"] = np.arange(600) % 6


def count(**options):
    return xbayes.histogram(ROWS, "x", "y", by="g", bins=4, domain=(1, 9), **options)


def in_units(array, name, units):
    return array.assign_coords({name: array[name].assign_attrs(units=units)})


def dated(array, calendar):
    return array.assign_coords(g=xr.date_range("2001", periods=6, calendar=calendar))


def zoned(array, zone):
    return array.assign_coords(g=pd.date_range("2001", periods=6, tz=zone))


def join(folder, first, second):
    for i, part in enumerate([first, second]):
        named = part.rename("p") if isinstance(part, xr.DataArray) else part
        named.bayes.save(folder / f"k{i}.nc")
    with xbayes.open_archive(folder / "k?.nc") as stored:
        return stored.load()


C = count()
PAIRS = {
    "kind of 'p': 'counts'.*'density'": lambda: (C, C.bayes.density()),
    "kind of 'p': 'clr'.*'undeclared'": lambda: (C.bayes.clr(), (C / 2).drop_attrs(deep=False)),
    "weighting of 'p': counts.*sums of weights": lambda: (C, count(weights="w")),
    "units of 'x': 'm'.*'cm'": lambda: (in_units(C, "x", "m"), in_units(C, "x", "cm")),
    "units of 'g': 'd'.*'h'": lambda: (in_units(C, "g", "d"), in_units(C, "g", "h")),
    "units of 'p': '1'.*'%'": lambda: (C, C.assign_attrs(units="%")),
    "labels of 'g': numbers.*text": lambda: (C, C.assign_coords(g=list("abcdef"))),
    "calendar noleap.*360_day": lambda: (dated(C, "noleap"), dated(C, "360_day")),
    "zone UTC.*zone Asia/Tokyo": lambda: (zoned(C, "UTC"), zoned(C, "Asia/Tokyo")),
    "dims of 'p'": lambda: (C, C.expand_dims(run=2)),
    "other scales along 'x'": lambda: (C, count(scale={"x": "log"})),
    "other periods along 'y'": lambda: (C, count(period={"y": 8})),
    "other atoms along 'x'": lambda: (C, count(atoms={"x": 0})),
    "other references": lambda: (C, C.bayes.declare(reference="lebesgue")),
    "not pieces of one result": lambda: (C.to_dataset(), C.bayes.density().to_dataset()),
}


@pytest.mark.parametrize("message", PAIRS)
def test_parts_that_differ_are_refused_by_name(tmp_path, message):
    first, second = PAIRS[message]()
    with pytest.raises(ValueError, match=message) as error:
        join(tmp_path, first.isel(g=slice(3)), second.isel(g=slice(3, 6)))
    assert "k0.nc" in str(error.value)
    assert "k1.nc" in str(error.value)


def test_only_pieces_of_one_regression_join(tmp_path):
    fit = C.bayes.smooth(knots=3).assign_coords(dose=("g", [1.0, 2, 4, 3, 6, 5]))
    model = fit.bayes.regress("dose", permutations=0)
    whole = join(tmp_path, model.isel(g=slice(3)), model.isel(g=slice(3, 6)))
    xr.testing.assert_allclose(whole.bayes.predict(dose=2), model.bayes.predict(dose=2))
    others = {
        "formula": fit.bayes.regress("center(dose)", permutations=0),
        "fitted_dose": fit.assign_coords(dose=2 * fit.dose).bayes.regress("dose", permutations=0),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            join(tmp_path, model.expand_dims(site=[0]), other.expand_dims(site=[1]))


def test_weighted_counts_of_the_first_release_stay_weighted(tmp_path):
    new = count(weights="w")
    old = new.drop_vars(["x_weighted", "y_weighted"])
    old.attrs["xbayes_history"] = "histogram(bins=4, weighted=True)"
    xr.testing.assert_equal(join(tmp_path, old[:3], new[3:]).p, new)


def test_notes_and_unstated_units_keep_no_parts_apart(tmp_path):
    second = in_units(C, "g", "d").assign_attrs(long_name="later rows", xbayes_history="")
    xr.testing.assert_equal(join(tmp_path, C[:3], second[3:]).p, C)


def test_parts_in_one_time_zone_join_in_order(tmp_path):
    whole = zoned(C, "Asia/Tokyo")
    xr.testing.assert_equal(join(tmp_path, whole[3:], whole[:3]).p, whole)
