"""The arrays, containers and other objects that the function of `expect` uses."""

import collections

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose

UNIFORM = xr.DataArray(np.ones((2, 4)), {"g": [0, 1], "x": [0.5, 1.5, 2.5, 3.5]})
"""Two densities on [0, 4]."""

THRESHOLDS = xr.DataArray([1.0, 3.0], {"g": [0, 1]})


@pytest.fixture(scope="module")
def uniform():
    return UNIFORM.bayes.declare("x", "density")


@pytest.mark.parametrize("unset", [object(), [], ("unset",), np.zeros(1)])
def test_a_sentinel_stays_itself(uniform, unset):
    config = type("Config", (), {"limit": unset})
    found = uniform.chunk().bayes.expect(lambda x: x > (1 if config.limit is unset else 3))
    assert_allclose(found, 0.75)


def test_a_registry_of_units_stays_itself(uniform):
    units = pint.UnitRegistry()
    limit = units.Quantity(np.array([100.0]), "cm")
    found = uniform.chunk().bayes.expect(lambda x: x * units.m > limit)
    limit *= 3
    assert_allclose(found, 0.75)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [list, np.array, pd.Series, xr.DataArray, collections.deque, lambda x: dict(enumerate(x))],
)
def test_arrays_and_containers_are_kept_as_they_were(uniform, make):
    unset = object()
    config = type("Config", (), {"limit": unset})
    limits = make([1.0])
    nested = {"pair": collections.namedtuple("Pair", "limits mark")(limits, unset)}

    def above(x):
        assert nested["pair"].mark is config.limit
        return x > float(nested["pair"].limits[0])

    found = uniform.chunk().bayes.expect(above)
    limits[0] = 3
    assert_allclose(found, 0.75)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x > THRESHOLDS,
        lambda x, t=THRESHOLDS: t < x,
        lambda x: np.maximum(x - THRESHOLDS, 0),
        lambda x: x > THRESHOLDS[:1],
        lambda x: x > THRESHOLDS[0],
        lambda x: THRESHOLDS[0] < x,
        lambda x: x > THRESHOLDS.chunk(),
        lambda x: x > THRESHOLDS.values,
        lambda x: x > THRESHOLDS.to_series(),
        lambda x: x - THRESHOLDS.to_series(),
        lambda x: xr.where(x > 1, THRESHOLDS, 0),
        lambda x: x > THRESHOLDS.expand_dims(h=3),
    ],
)
def test_a_value_for_each_sample_is_refused_with_a_remedy(uniform, function, is_lazy):
    uniform = uniform.chunk() if is_lazy else uniform
    with pytest.raises(ValueError, match=r"probability\(x=\(thresholds, None\)\)"):
        uniform.bayes.expect(function)


def test_the_remedies_work(uniform):
    assert_allclose(uniform.bayes.probability(x=(THRESHOLDS, None)), [0.75, 0.25])
    assert_allclose(uniform.bayes.cdf(x=THRESHOLDS), [0.25, 0.75])
    limit = THRESHOLDS.sel(g=1).item()
    assert_allclose(uniform.sel(g=1).bayes.expect(lambda x, t=limit: x > t), 0.25)


def test_another_error_of_the_function_stays_as_it_is(uniform):
    with pytest.raises(ValueError, match=r"^could not convert"):
        uniform.bayes.expect(lambda x: x > float("high"))
