"""Taking over the axes of an earlier result."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbayes
from xbayes import estimate_observations, histogram, smooth_observations

WIND = {"atoms": {"speed": 0}, "period": {"direction": 360}, "scale": {"speed": "sqrt"}}


@pytest.fixture(scope="module")
def months():
    hours = xbayes.tutorial.weather()
    return hours[hours.month <= 3], hours[hours.month == 7]


def test_fits_of_separate_calls_join(months):
    first = estimate_observations(months[0], "speed", "direction", full=True, **WIND)
    second = estimate_observations(months[1], "speed", "direction", like=first)
    both = xr.concat([first.coefficients, second], "part")
    calms = [(each.speed == 0).mean() for each in months]
    assert_allclose(both.bayes.probability(speed=(0, 0)), calms, atol=0.003)


def test_counts_like_a_fit_can_check_it_and_counts_like_counts_have_their_cells(people):
    fit = estimate_observations(people, "weight", "height", scale={"weight": ("asinh", 30)})
    counts = histogram(people, "weight", "height", like=fit, bins=12)
    assert counts.sum() == len(people)
    assert np.isfinite(fit.bayes.check(counts).log_likelihood)
    again = histogram(people[:100], "height", like=counts)
    xr.testing.assert_equal(again.height_lower, counts.height_lower)
    smooth = smooth_observations(people, "weight", "height", like=fit, bins=200, alpha=0.5)
    xr.testing.assert_equal(smooth.weight_basis_lower.variable, fit.weight_basis_lower.variable)


def test_fits_on_different_knots_name_it_when_they_meet(months):
    first, second = (estimate_observations(each, "temperature") for each in months)
    for meet in (
        lambda: first.bayes.distance(second),
        lambda: xr.concat(
            [first, second], "part", join="outer", coords="different", compat="equals"
        ).bayes.moments(),
    ):
        with pytest.raises(ValueError, match=r"differ.*like="):
            meet()


def test_a_dict_of_knots_leaves_the_other_variable_its_calls_default(people):
    knots = {"weight": "auto"}
    counts = histogram(people, "weight", "height", bins=40)
    assert counts.bayes.estimate(knots=knots).sizes["height_basis"] == 24 + 2
    fits = (estimate_observations(people, "weight", "height", knots=k) for k in (knots, "auto"))
    xr.testing.assert_equal(*fits)


def test_bad_requests_name_their_remedy(people, counts):
    with pytest.raises(ValueError, match=r"like= settles 'domain'.*Leave one out"):
        histogram(people, "weight", like=counts, domain=(0, 300))
    with pytest.raises(ValueError, match="no variable 'age'"):
        histogram(people, "age", like=counts)
    with pytest.raises(ValueError, match="earlier result"):
        histogram(people, "weight", like=people)
