"""Pooled fits of small groups, against the laws that they were drawn from."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xbayes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pooled(values, **options):
    data = xr.Dataset({"x": (("g", "i"), values)})
    return xbayes.estimate_observations(data, "x", dim="i", pool=True, **options)


@pytest.mark.parametrize("rows", [5, 8, 29])
@pytest.mark.parametrize("apart", [0.5, 10, 30])
@pytest.mark.parametrize("law", [stats.norm(), stats.gamma(4, scale=0.5)], ids=["normal", "gamma"])
def test_groups_keep_their_width_however_far_apart_they_lie(rows, apart, law):
    rng = np.random.default_rng(rows)
    fits = pooled(apart * rng.normal(size=(80, 1)) + law.rvs((80, rows), random_state=rng))
    widths = fits.bayes.moments().std_x
    assert 0.7 < widths.median() < 1.3
    assert 0.5 < widths.min() <= widths.max() < 2


def test_on_a_log_scale_no_group_takes_its_deviation_from_the_outliers_of_others():
    logs = np.random.default_rng(0).normal(0, 0.4, (30, 100))
    logs[:3, :6] += 3.5
    found = pooled(np.exp(logs), scale="log").bayes.moments().std_x[3:]
    assert (found / np.exp(logs[3:]).std(axis=1)).max() < 1.3


def test_a_rare_mode_that_all_groups_share_is_kept_by_those_that_saw_none_of_it():
    rng = np.random.default_rng(0)
    is_far = rng.random((100, 8)) < 0.05
    shares = pooled(rng.normal(size=is_far.shape) + 8 * is_far).bayes.probability(x=(4, None))
    assert 0.025 < shares[~is_far.any(axis=1)].median() < 0.075


def test_a_group_that_lies_apart_still_borrows_its_width():
    values = np.random.default_rng(0).normal(size=(40, 12))
    values[0] = 6 + 0.45 * stats.zscore(values[0])
    assert 0.8 < pooled(values).bayes.moments().std_x[0] < 1.3


def test_a_group_of_another_shape_in_the_same_place_keeps_that_shape():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 300))
    values[0] = rng.choice([-0.95, 0.95], 300) + 0.3 * values[0]
    assert pooled(values).bayes.probability(x=(-0.3, 0.3))[0] < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_groups_may_lie_along_one_diagonal_and_their_rows_along_the_other(seed):
    rng = np.random.default_rng(seed)
    place, (u, v) = rng.normal(0, 3, (10, 1)), rng.normal(size=(2, 10, 8))
    data = xr.Dataset({"x": (("g", "i"), u + place), "y": (("g", "i"), u + v - place)})
    found = xbayes.estimate_observations(data, "x", "y", dim="i", pool=True).bayes.moments()
    assert 0.7 < found.std_x.median() < 1.3
    assert 0.4 < (found.covariance / found.std_x / found.std_y).median() < 0.9


@pytest.mark.parametrize("seed", range(3))
def test_a_few_small_groups_may_lie_far_apart_along_a_line(seed):
    rng = np.random.default_rng(seed)
    place, (u, v) = np.array([[-12], [1], [11]]), rng.normal(size=(2, 3, 8))
    data = xr.Dataset({"x": (("g", "i"), u + place), "y": (("g", "i"), v + 0.8 * place)})
    found = xbayes.estimate_observations(data, "x", "y", dim="i", pool=True).bayes.moments()
    assert 0.7 < found.std_x.median() / u.std(axis=1, ddof=1).mean() < 1.3
    assert abs(found.mean_y - data.y.mean("i")).max() < 0.5


@pytest.mark.parametrize(("groups", "seed"), [(3, 3), (3, 7), (10, 6)])
def test_groups_of_five_rows_may_be_far_narrower_than_the_cells(groups, seed):
    rng = np.random.default_rng(seed)
    place = rng.normal(0, 30, (2, groups, 1))[0]
    u, v = rng.normal(size=(2, groups, 5))
    data = xr.Dataset({"x": (("g", "i"), u + place), "y": (("g", "i"), v + 0.8 * place)})
    found = xbayes.estimate_observations(data, "x", "y", dim="i", pool=True).bayes.moments()
    assert 0.7 < found.std_x.median() / np.sqrt(u.var(axis=1, ddof=1).mean()) < 1.3


def test_groups_that_no_quadrature_resolves_are_refused_with_a_remedy():
    rng = np.random.default_rng(6)
    place = rng.normal(0, 30, (2, 3, 1))[0]
    u, v = rng.normal(size=(2, 3, 5))
    data = xr.Dataset({"x": (("g", "i"), u + place), "y": (("g", "i"), v + 0.8 * place)})
    with pytest.raises(ValueError, match="Subtract each sample's mean"):
        xbayes.estimate_observations(data, "x", "y", dim="i", pool=True)
    found = xbayes.estimate_observations(data - data.mean("i"), "x", "y", dim="i", pool=True)
    assert 0.7 < found.bayes.moments().std_x.median() < 1.3
