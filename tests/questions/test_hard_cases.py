"""Expectations, contours and rows, where a plain use does not go."""

import pickle
import threading
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.base import tokenize
from known_densities import gaussian, spline_of
from numpy.testing import assert_allclose
from scipy import stats

import xbayes

CELLS = xr.DataArray([[1, 2, 5], [4, 3, 1], [2, 2, 4]], dims=("g", "x"), coords={"g": [0, 1, 2]})
CELLS = CELLS.bayes.declare("x")
MIDDLES = [2 / 8, 5.5 / 8, 3 / 8]
"""The distribution function of each at 1."""


@pytest.mark.parametrize("center", [0.3, 0.55, 1.3, 2.05])
def test_a_condition_finds_a_thin_band(center):
    found = gaussian().bayes.expect(lambda x: abs(x - center) < 0.02)
    assert_allclose(found, np.ptp(stats.norm(0.3).cdf([center - 0.02, center + 0.02])), atol=2e-4)


def test_lazy_expectations_in_a_loop_keep_their_own_thresholds():
    lazy = CELLS.chunk()
    found = [lazy.bayes.expect(lambda x: x > edge) for edge in (0.5, 1.5)]  # noqa: B023
    assert_allclose(8 * np.array(dask.compute(*found)), [[7, 4, 6], [5, 1, 4]], rtol=1e-4)


def test_a_lazy_expectation_takes_a_function_that_cannot_be_copied():
    lock = threading.Lock()
    found = CELLS.chunk().bayes.expect(lambda x: x + lock.locked())
    assert_allclose(found, [12 / 8, 5 / 8, 10 / 8])


def test_a_contour_that_loses_next_to_nothing_at_an_end_is_silent():
    """In its own units this density rises toward zero, where 1e-5 of it is cut off."""
    rows = {"x": np.random.default_rng(0).exponential(size=4000)}
    fit = xbayes.estimate_observations(rows, "x", scale="log", domain=(1e-5, 30))
    with warnings.catch_warnings(action="error"):
        assert_allclose(fit.bayes.contour(0.9).x[:2], [0, np.log(10)], atol=0.1)


@pytest.mark.parametrize("p", [0.99, 1 - 1e-6])
def test_a_contour_that_just_reaches_an_end_warns(p):
    knots = np.linspace(-9, 0.98 * np.sqrt(-2 * np.log(1 - p)), 5)
    spline = spline_of(lambda x, y: -(x**2 + y**2) / 2, {"x": knots, "y": np.linspace(-9, 9, 5)})
    with pytest.warns(xbayes.FitWarning, match="cut short"):
        spline.bayes.contour([0.5, p])


def test_a_bad_probability_is_named():
    with pytest.raises(ValueError, match="q holds nan"):
        CELLS.bayes.quantile(np.ma.array([0.1, 0.5], mask=[False, True]))
    with pytest.raises(ValueError, match=r"p holds 1\.0\. Give"):
        CELLS.bayes.level(xr.DataArray([0.5, 1, 0.2], dims="g"))


@pytest.mark.parametrize("picked", [[0, 1, 2], [2, 0], [1, 1, 0]])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_rows_align_along_a_stacked_dim(picked, is_lazy):
    stack = CELLS.expand_dims(h=["a"]).stack(point=["g", "h"])
    rows = xr.Dataset({"x": ("point", np.ones(3))}, stack.point.coords).isel(point=picked)
    found = (stack.chunk(point=2) if is_lazy else stack).bayes.rosenblatt(rows)
    assert_allclose(found.x, np.take(MIDDLES, picked))
    assert found.indexes["point"].equals(rows.indexes["point"])


@pytest.mark.parametrize("is_lazy", [False, True])
def test_labels_without_a_density_are_nan_and_others_keep_their_coordinates(is_lazy):
    stack = CELLS.assign_coords(lat=("g", [10.0, 20, 30]))
    rows = xr.Dataset({"x": ("g", np.ones(4))}, {"g": [7, 2, 8, 0]})
    with pytest.warns(xbayes.DataWarning, match="as 7, 8"):
        found = (stack.chunk(g=2) if is_lazy else stack).bayes.rosenblatt(rows)
    assert_allclose(found.x, [np.nan, MIDDLES[2], np.nan, MIDDLES[0]])
    assert_allclose(found.lat, [np.nan, 30, np.nan, 10])


@pytest.mark.parametrize("labels", [[], [np.nan]])
def test_rows_without_any_group_give_nothing(labels):
    rows = pd.DataFrame({"x": np.ones(len(labels)), "g": np.array(labels, float)})
    assert_allclose(CELLS.bayes.rosenblatt(rows, by="g").x, labels)


def test_labels_as_text_show_beside_numbers():
    with pytest.raises(ValueError, match=r"as '0'\. Theirs begin with 0, 1, 2"):
        CELLS.bayes.coverage({"x": [1], "g": ["0"]}, by="g")


def test_a_variable_may_be_the_index_of_its_table():
    rows = pd.DataFrame({"x": [1, 1], "g": [2, 0]}).set_index("x")
    assert_allclose(CELLS.bayes.rosenblatt(rows, by="g").x, [MIDDLES[2], MIDDLES[0]])


def test_a_variable_may_be_a_level_of_the_index():
    rows = pd.DataFrame({"x": [1, 1], "g": [2, 0]}).set_index(["x", "g"])
    with warnings.catch_warnings(action="error"):
        found = CELLS.bayes.rosenblatt(rows, by="g")
    assert_allclose(found.x, [MIDDLES[2], MIDDLES[0]])
    assert_allclose(found.g, [2, 0])


@pytest.mark.parametrize("coords", [{"g": ("t", [2, 0])}, {"g": 2, "lat": 30}])
def test_samples_keep_their_labels_when_every_row_meets_them_all(coords):
    stack = CELLS.assign_coords(lat=("g", [10, 20, 30]))
    found = stack.bayes.rosenblatt(xr.Dataset({"x": ("t", [1, 1])}, coords)).sel(g=1)
    assert_allclose(found.x, MIDDLES[1])
    assert found.lat == 20


def test_rows_in_the_range_of_a_sector_find_their_place():
    counts = xbayes.histogram({"a": [10, 100, 200, 300]}, "a", bins=4, period=360)
    rows = {"a": (np.array([337.5, 22.5]) - 315) % 360 + 315}
    assert_allclose(counts.bayes.truncate(a=(315, 45)).bayes.rosenblatt(rows).a, [0.25, 0.75])


def test_a_row_that_counts_to_a_pole_needs_no_direction():
    rows = {"r": [0, 0, 1.5, 2.5, 2.5], "a": [0, 0, 10, 100, 200]}
    bins = {"r": [1, 2, 3], "a": 4}
    counts = xbayes.histogram(rows, "r", "a", bins=bins, atoms={"r": 0}, period={"a": 360})
    found = counts.bayes.coverage({"r": [0, 0.5, 1.5], "a": [np.nan] * 3})
    assert_allclose(found, [0.4, 0.4, np.nan])


ROWS = xr.Dataset({"x": ("t", [0.1, 0.5, 0.9]), "y": ("t", [0.3, 0, 0.7]), "g": ("t", [1, 0, 1])})
SHARES = xr.DataArray([0.5, 0.9], dims="g")
CALLS = {
    "expect": lambda bayes, _: bayes.expect(lambda x, y: x * y),
    "truncate": lambda bayes, _: bayes.truncate(x=(0, None)),
    "mode": lambda bayes, _: bayes.mode(),
    "contour": lambda bayes, _: bayes.contour(SHARES, vertices=64),
    "quantile": lambda bayes, _: bayes.quantile(SHARES, "y"),
    "coverage": lambda bayes, rows: bayes.coverage(rows, by="g"),
    "rosenblatt": lambda bayes, rows: bayes.rosenblatt(rows),
    "inverse": lambda bayes, rows: bayes.inverse_rosenblatt(rows, by="g"),
}


@pytest.mark.parametrize("name", CALLS)
def test_lazy_calls_compute_nothing_and_have_equal_tokens(name, no_compute):
    stack = xr.concat([gaussian(), gaussian(rho=-0.2)], "g").assign_coords(g=[0, 1])
    rows = ROWS.drop_vars("g") if name == "rosenblatt" else ROWS
    lazy_rows = rows.assign(x=rows.x.chunk(2))
    with no_compute():
        first, second = (CALLS[name](stack.chunk(g=1).bayes, lazy_rows) for _ in range(2))
        assert first.chunks
        assert tokenize(first) == tokenize(second)
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(first)), CALLS[name](stack.bayes, rows))
