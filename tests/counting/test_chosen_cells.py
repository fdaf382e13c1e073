"""The cells and the domain that `estimate_observations` chooses, and the options it suggests."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from xbayes import tutorial
from xbayes.core.space.hints import find_hints
from xbayes.core.space.options import ORDINARY
from xbayes.labeled.counting.grid_choice import GridChoice
from xbayes.labeled.counting.observations import CountingRequest, Observations
from xbayes.labeled.counting.rounding import find_lattice, without_blur


def edges_of(data, **options):
    unset = dict.fromkeys(["by", "bins", "domain", "scale", "period", "atoms"])
    request = CountingRequest(**unset | options, outside="warn")
    data = {"x": data} if isinstance(data, np.ndarray) else data
    choice = GridChoice(Observations(data, ["x"], request), "following")
    return choice.for_all_groups()[0].axis.breaks


def hints_for(values):
    return find_hints(*without_blur(*np.unique(values, return_counts=True)), ORDINARY)


def normal(size=2000, seed=0):
    return np.random.default_rng(seed).normal(size=size)


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (normal().round(1), 0.1),
        (normal().round(2).astype("f4").astype(float), 0.01),
        (1e6 + np.rint(4 * normal()) / 4 + 0.1, 0.25),
        ((np.rint(67 + 4 * normal()) * 2.54).round(1), 2.54),
        (((np.rint(60 + 15 * normal()) - 32) / 1.8).round(1), 1 / 1.8),
        (np.append(np.rint(3 * normal()), normal(20)), 1),
        (np.append(np.rint(3 * normal()), [-9999.9] * 500), 1),
    ],
)
def test_the_step_of_rounding_is_found(values, step):
    assert find_lattice(values).step == pytest.approx(step, rel=2e-3)


@pytest.mark.parametrize(
    "values", [normal(), normal().clip(-1, 1), np.tile(normal(400), 5), normal() * (normal() > 0)]
)
def test_continuous_values_have_no_step_despite_ties(values):
    assert find_lattice(values) is None


@pytest.mark.parametrize("step", [0.01, 0.1, 0.5])
def test_edges_lie_midway_between_rounded_values(step):
    edges = edges_of(np.rint(normal() / step) * step)
    assert_allclose(edges / step % 1, 0.5, atol=1e-6)


def test_each_rating_has_its_own_cell():
    assert_array_equal(edges_of(np.arange(500) % 5 + 1), np.arange(0.5, 6))


@pytest.mark.parametrize("size", [500, 200_000])
@pytest.mark.parametrize("law", [stats.norm(), stats.lognorm(1.5), stats.cauchy(), stats.uniform()])
def test_cells_are_few_and_none_holds_much_of_the_mass(law, size):
    values = law.rvs(size, random_state=0)
    edges = edges_of(values)
    assert len(edges) <= 81
    assert edges[0] <= values.min() < values.max() <= edges[-1]
    assert np.diff(law.cdf(edges)).max() < 0.09


@pytest.mark.parametrize("law", [stats.norm(), stats.expon(5), stats.uniform(3, 2), stats.gamma(2)])
def test_unseen_observations_seldom_fall_outside(law):
    ends = np.array([edges_of(law.rvs(500, random_state=seed))[[0, -1]] for seed in range(20)])
    # The range of the data would leave out two in 500.
    assert np.mean(law.cdf(ends[:, 0]) + law.sf(ends[:, 1])) < 0.2 / 500


def test_the_domain_keeps_to_natural_bounds():
    assert edges_of(np.exp(normal()))[0] == 0
    assert_array_equal(edges_of(stats.norm.cdf(normal()))[[0, -1]], [0, 1])
    assert_array_equal(edges_of(100 * stats.norm.cdf(normal()))[[0, -1]], [0, 100])
    assert edges_of(tutorial.weather().humidity.to_numpy())[-1] == 100


@pytest.mark.parametrize("outliers", [[1e5], [-9999] * 9, [-999, 500, 1e37]])
def test_far_outliers_do_not_move_the_cells(outliers):
    edges, clean = edges_of(np.append(normal(), outliers)), edges_of(normal())
    assert_array_equal(edges[[0, -1]], clean[[0, -1]])
    assert_allclose(edges, clean, atol=np.diff(clean).min() / 10)  # They add to the sample's size.


def test_an_outlier_that_the_survey_does_not_see_is_left_out_too():
    assert edges_of(np.append(normal(10**6), 1e9))[-1] < 10


def test_a_small_sample_far_away_is_no_outlier():
    data = {"x": np.append(normal(), 1000 + normal(10)), "g": np.repeat([0, 1], [2000, 10])}
    assert edges_of(data, by="g")[-1] > 1002


def test_cells_do_not_depend_on_chunks():
    values = np.exp(normal(150_000))
    grid = xr.Dataset({"x": (("a", "b"), values.reshape(3, -1))})
    expected = edges_of(values)
    assert_array_equal(edges_of(grid.chunk(a=2, b=17_000)), expected)
    assert_array_equal(edges_of(dd.from_pandas(pd.DataFrame({"x": values}), 7)), expected)


def test_two_values_are_too_few():
    with pytest.raises(ValueError, match=r"fewer than three values.*by="):
        edges_of(np.arange(100) % 2)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.exp(2 * normal()), {"scale": "'log'"}),
        (np.exp(2 * normal()) + normal(seed=1) / 3, {"scale": "('asinh', 1)"}),
        (normal().clip(0), {"atoms": "0"}),
        (normal().clip(-0.1, 1.5).astype("f4").astype(float), {"atoms": "(-0.1, 1.5)"}),
        (np.exp(2 * normal()) * (normal(seed=1) > 0), {"atoms": "0", "scale": "'log'"}),
        (30 * normal() % 360, {"period": "360"}),
        (np.angle(1 + normal() + 1j * normal(seed=1)), {"period": "2 * np.pi"}),
        (np.arange(2000) % 16 * 22.5, {"period": "360"}),
        (np.arange(2000) % 8 * 45.0, {"period": "360"}),
        (tutorial.weather().direction.to_numpy(float), {"period": "360"}),
    ],
)
def test_a_missing_option_is_noticed(values, expected):
    assert {k: v for hint in hints_for(values) for k, v in hint.options.items()} == expected


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(),
        stats.norm(180, 55),
        stats.expon(),
        stats.expon(scale=4),
        stats.lognorm(0.8),
        stats.t(3),
        stats.uniform(0, 100),
        stats.beta(0.7, 0.7),
        stats.poisson(3),
        stats.nbinom(1, 0.1),
        stats.randint(1, 6),
    ],
)
def test_ordinary_variables_get_no_hint(law):
    for seed, size in enumerate([60, 200, 1000, 5000] * 5):
        assert hints_for(law.rvs(size, random_state=seed) * 1.0) == []
