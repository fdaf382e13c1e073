"""Warnings about rows. Lazy ones in given cells get no preview, and warn when they are counted."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbayes

pytestmark = pytest.mark.filterwarnings("error::xbayes.DataWarning")


def lazy(**columns):
    return xr.Dataset({name: ("row", each) for name, each in columns.items()}).chunk(row=500)


def test_noise_beside_an_atom_warns_and_both_remedies_work():
    rain = np.random.default_rng(0).gamma(0.8, 5, 1000)
    rain[::2] = 1e-9
    rows, options = lazy(rain=rain), {"atoms": 0, "bins": np.linspace(0, 80, 9)}
    counts = xbayes.histogram(rows, "rain", **options)
    with pytest.warns(xbayes.DataWarning, match="noise within 1e-08 of its atom at 0"):
        counts.compute()
    for mended in (rows.where(rows.rain > 1e-8, 0), rows.compute()):
        assert xbayes.histogram(mended, "rain", **options)[0] == 500


def test_frequencies_warn_and_the_remedy_works():
    k, n = np.unique(np.random.default_rng(0).poisson(6, 50_000), return_counts=True)
    rows, options = lazy(k=k, n=n), {"weights": "n", "bins": np.arange(-0.5, 25)}
    fit = xbayes.estimate_observations(rows, "k", **options)
    with pytest.warns(xbayes.DataWarning, match="sample_size='sum'"):
        fit.compute()
    fit = xbayes.estimate_observations(rows, "k", sample_size="sum", **options)
    assert_allclose(fit.bayes.cdf(k=2.5), n[:3].sum() / n.sum(), atol=0.003)


@pytest.mark.filterwarnings("ignore::xbayes.FitWarning")
def test_a_heap_of_nines_near_the_other_values_is_named_and_offered_no_atom():
    values = np.r_[np.random.default_rng(0).uniform(0, 80, 1000), [99] * 40]
    with pytest.warns(xbayes.DataWarning, match=r"at 99 .if that is a code(?!.*atoms=)"):
        xbayes.estimate_observations({"x": values}, "x")


def test_dry_days_that_are_taken_for_a_pole_name_a_way_to_keep_their_direction():
    rng, options = np.random.default_rng(0), {"period": {"wind": 360}, "scale": {"rain": "sqrt"}}
    rain, wind = rng.gamma(2, 3, 2000) * (rng.random(2000) < 0.5), rng.normal(90, 30, 2000) % 360
    rows = {"rain": rain, "wind": wind}
    with pytest.warns(xbayes.DataWarning, match="lose their periodic value.*clip 'rain'"):
        xbayes.estimate_observations(rows, "rain", "wind", atoms={"rain": 0}, **options)
    rows["rain"] = rain.clip(0.05)
    fit = xbayes.estimate_observations(rows, "rain", "wind", atoms={"rain": 0.05}, **options)
    assert abs(fit.bayes.probability(wind=(60, 120)) - 0.683) < 0.03
