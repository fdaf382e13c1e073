"""Counting on scales, around circles, and into point masses."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xbayes import histogram, smooth_observations, tutorial

ROSE = {"period": {"direction": 360}, "atoms": {"speed": 0}}


@pytest.fixture(scope="module")
def hours():
    return tutorial.weather()


@given(st.integers(0, 10**6), st.sampled_from([None, "log", "sqrt", ("asinh", 0.1)]), st.booleans())
def test_values_on_and_beside_any_edges_fall_as_in_numpy(seed, scale, clip):
    rng = np.random.default_rng(seed)
    edges = rng.choice([0, 1e6]) + np.cumsum(10 ** rng.uniform(rng.uniform(-6, 0), 0, 12))
    far = [0, -1e300, 1e300, 1e19, np.nan]
    x = np.concatenate([edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf), far])
    counts = histogram({"x": x}, "x", bins=edges, scale=scale, outside="clip" if clip else "drop")
    x = x[:-1].clip(edges[0], edges[-1]) if clip else x[:-1]
    assert_array_equal(counts, np.histogram(x, edges)[0])


@pytest.mark.parametrize(
    ("scale", "forward"),
    [("log", np.log), ("sqrt", np.sqrt), (("asinh", 2), lambda x: np.arcsinh(x / 2))],
)
@pytest.mark.parametrize("bins", [12, "fd"])
def test_cells_are_equal_on_the_scale(scale, forward, bins):
    x = np.random.default_rng(0).lognormal(0, 1, 2000)
    counts = histogram({"x": x}, "x", bins=bins, scale=scale)
    expected, edges = np.histogram(forward(x), bins)
    assert_array_equal(counts, expected)
    assert_allclose(forward(counts.x_lower), edges[:-1], atol=1e-12)


def test_smoothing_on_a_log_scale_is_smoothing_the_logarithms():
    x, y = np.random.default_rng(0).normal(size=(2, 3000))
    fit = smooth_observations(
        {"x": np.exp(x), "y": y}, "x", "y", scale={"x": "log"}, method="least_squares"
    )
    assert_allclose(
        fit, smooth_observations({"x": x, "y": y}, "x", "y", method="least_squares"), atol=1e-6
    )


def test_values_wrap_and_both_ends_are_one_direction():
    data = {"d": [0, 360, -360, 720, -1e-20, 90, 450, -90, 359.9, np.nan]}
    assert_array_equal(histogram(data, "d", bins=4, period=360), [5, 2, 0, 2])
    turned = histogram(data, "d", bins=[-180, -90, 0, 90, 180], period=360)
    assert_array_equal(turned, [0, 3, 4, 2])


@pytest.mark.parametrize("bins", [8, 16, 24, 36, "sturges", "auto"])
@pytest.mark.parametrize(
    ("step", "period", "dtype"), [(10, 360, int), (10, 360, "f4"), (np.pi / 18, 2 * np.pi, float)]
)
def test_rounded_directions_give_no_comb(bins, step, period, dtype):
    directions = np.tile(np.arange(1, 37) * step, 20).astype(dtype)
    counts = histogram({"d": directions}, "d", bins=bins, period=period)
    assert_allclose(counts / (counts.d_upper - counts.d_lower), 720 / period, rtol=1e-6)
    assert_allclose(counts.d_lower / step % 1, 0.5, atol=1e-5)


def test_cells_that_cannot_avoid_a_comb_say_so():
    data = {"d": np.tile(np.arange(0, 360, 10), 20)}
    with pytest.warns(UserWarning, match="rounded to 10.*comb.*Leave out its domain"):
        histogram(data, "d", bins=24, period=360, domain=(0, 360))
    with pytest.warns(UserWarning, match="36 cells and not 72"):
        assert_array_equal(histogram(data, "d", bins=72, period=360), 20)
    assert_array_equal(histogram(data, "d", bins=36, period=360, domain=(0, 360)), 20)


def test_values_between_an_atom_and_the_domain_count_to_it():
    data = {"x": [-1, 0, 0, 0.5, 1, 2, 3, 3.5, 4, 5, np.nan]}
    options = {"bins": [1, 2, 3], "atoms": (0, 4)}
    with pytest.warns(UserWarning, match=r"2 observations.*\(0 to 4\)"):
        assert_array_equal(histogram(data, "x", **options), [3, 1, 2, 2])
    assert_array_equal(histogram(data, "x", **options, outside="clip"), [4, 1, 2, 3])
    at_the_ends = histogram(data, "x", bins=[0, 2, 4], atoms=(0, 4), outside="drop")
    assert_array_equal(at_the_ends, [2, 2, 3, 1])


def test_an_atom_is_found_in_float32():
    x = np.array([0.1, 0.1, 0.15, 0.7, 0.9], "f4")
    assert_array_equal(
        histogram({"x": x}, "x", bins=[0.1, 0.5, 0.9], atoms=(0.1, 0.9)), [2, 1, 1, 1]
    )


@pytest.mark.parametrize("scale", ["log", "sqrt"])
def test_rounded_rain_has_its_dry_days_apart_and_no_cell_between_values(scale):
    rng = np.random.default_rng(0)
    rain = (rng.gamma(0.7, 6, 20000) * (rng.random(20000) < 0.5)).round(1).astype("f4")
    counts = histogram({"pr": rain}, "pr", bins=30, scale=scale, atoms=0)
    assert counts.size == 31
    assert counts[0] == (rain == 0).sum()
    assert counts.sum() == len(rain)
    assert_allclose(counts.pr_lower[1], 0.05)
    assert (counts[:20] > 0).all()


def test_calms_count_whatever_their_direction_and_are_spread_evenly(hours):
    calm = hours.speed == 0
    blank = hours.assign(direction=hours.direction.mask(calm))
    options = {"by": "month", "bins": {"speed": 24, "direction": 36}, **ROSE}
    counts = histogram(hours, "speed", "direction", **options)
    xr.testing.assert_identical(counts, histogram(blank, "speed", "direction", **options))
    assert counts.dtype.kind == "i"
    pole = counts.isel(speed=0)
    assert_array_equal(pole.sum("direction"), calm.groupby(hours.month).sum())
    assert (pole.max("direction") - pole.min("direction") <= 1).all()
    expected = np.bincount((hours.direction[~calm] % 360 // 10).astype(int))
    assert_array_equal(counts.isel(speed=slice(1, None)).sum(["month", "speed"]), expected)
    swapped = histogram(blank.to_xarray().chunk(1000), "direction", "speed", **options)
    assert_array_equal(swapped.transpose(*counts.dims), counts)


def test_weighted_calms_are_spread_by_the_widths_of_the_cells():
    data = {"speed": [0, 0, 1], "direction": [np.nan, 5, 5], "w": [0.5, 0.3, 1]}
    bins = {"speed": [0, 2], "direction": [0, 90, 360]}
    counts = histogram(data, "speed", "direction", bins=bins, weights="w", **ROSE)
    assert_allclose(counts, [[0.2, 0.6], [1, 0]])


@pytest.mark.parametrize("function", [histogram, smooth_observations])
@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([0, 1, 2], {"scale": "log"}, r"reaches 0.*atoms=\{'x': 0\}"),
        ([-1, 1, 2], {"scale": "log"}, "reaches -1.*asinh"),
        ([-1, 1, 2], {"scale": "sqrt"}, "reaches -1.*asinh"),
        ([0, 1, 2], {"scale": "log", "domain": (1, 2)}, r"value 0.*atoms=\{'x': 0\}"),
        ([1, 2], {"scale": "log", "domain": (0, 2)}, "starts above 0"),
        ([1, 2], {"period": 360, "domain": (0, 350)}, "not one period.*0 to 360"),
        ([1, 2], {"period": 360, "bins": [0, 90, 180]}, "not one period"),
        ([-1, 0, 2], {"atoms": 0}, "inside its domain"),
        ([1, 2], {"atoms": 1.5, "domain": (1, 2)}, "inside its domain"),
        ([0, 0], {"atoms": 0}, "no values besides its atoms.*domain="),
        ([1, np.inf], {"period": 360, "domain": (0, 360), "bins": 4}, "infinite"),
        ([1, 2], {"scale": {"y": "log"}}, "no variable 'y'"),
    ],
)
def test_options_that_contradict_the_data_name_their_remedy(function, x, options, message):
    with pytest.raises(ValueError, match=message):
        function({"x": x}, "x", **options)
