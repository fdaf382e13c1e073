"""A model answers for rows, and says when it misses them."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xbayes
from xbayes import DataWarning, FitWarning, regress_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def line(noise=1.0, size=2000, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"t": rng.uniform(0, 10, size), "sex": rng.choice(["f", "m"], size)})
    return rows.assign(x=rows.t + noise * rng.normal(size=size)).set_axis(rows.index + 100)


ROWS = line()


@pytest.fixture(scope="module")
def model():
    return regress_observations(ROWS, "x", formula="t + sex", permutations=0)


def test_each_row_meets_the_density_at_its_own_covariates(model):
    z, bayes = ROWS.x - ROWS.t, model.bayes
    assert_allclose(bayes.rosenblatt(ROWS).x, stats.norm.cdf(z), atol=0.07)
    assert_allclose((1 - bayes.coverage(ROWS)) / 2, stats.norm.sf(abs(z)), atol=0.07)
    assert_allclose(bayes.log_density(ROWS).mean(), stats.norm.logpdf(z).mean(), atol=0.005)
    assert_allclose(bayes.inverse_rosenblatt(bayes.rosenblatt(ROWS)).x, ROWS.x, atol=1e-5)


def test_that_is_the_density_that_predict_gives_for_the_table(model):
    some = ROWS[5:9]
    predicted = model.bayes.predict(some)
    assert predicted.point.values.tolist() == some.index.tolist()
    at = predicted.bayes.evaluate(x=xr.DataArray(some.x.values, dims="point"), kind="density")
    assert_allclose(
        model.bayes.log_density(some), np.log(at), atol=1e-3
    )  # Its knots are not those of z.


def test_lazy_rows_give_lazy_answers_and_a_missing_covariate_nan(model):
    rows = ROWS.assign(t=ROWS.t.where(ROWS.index > 100))
    expected = model.bayes.log_density(rows)
    assert expected.isnull().values.nonzero()[0].tolist() == [0]
    for data in dd.from_pandas(rows, 3), rows.to_xarray().chunk(index=700):
        found = model.bayes.log_density(data)
        assert found.chunks
        assert_allclose(found, expected, atol=1e-9)


def test_the_log_density_is_in_own_units_and_minus_infinity_beyond_the_domain():
    x = np.r_[np.zeros(10_000), stats.lognorm(0.5).rvs(30_000, random_state=0)]
    fit = xbayes.estimate_observations({"x": x}, "x", scale="log", atoms=0)
    with pytest.warns(DataWarning, match="1 row lies beyond the domain"):
        found = fit.bayes.log_density({"x": [0, 0.7, 2, 1e3, np.nan]})
    expected = np.log([0.25, *0.75 * stats.lognorm(0.5).pdf([0.7, 2])])
    assert_allclose(found, [*expected, -np.inf, np.nan], atol=0.03)


def test_a_weak_trend_is_that_of_least_squares():
    t = np.linspace(0, 1, 1000)
    for x in 0.25 * t + np.random.default_rng(0).normal(size=(3, 1000)):
        fit = regress_observations({"t": t, "x": x}, "x", formula="t", permutations=0)
        means = fit.bayes.predict(t=[0, 1]).bayes.moments().mean_x
        assert_allclose(np.diff(means), np.polyfit(t, x, 1)[0], atol=0.01)


def test_frequencies_count_as_rows_and_r_squared_is_that_of_rounded_values():
    rng = np.random.default_rng(0)
    k = rng.integers(0, 2, 3000)
    rows = pd.DataFrame({"k": k, "y": (rng.normal(size=3000) + 0.5 * k).round()})
    table = {"data": rows.value_counts().reset_index(), "weights": "count", "sample_size": "sum"}
    for data, options in (rows, {}), (table.pop("data"), table):
        fit = regress_observations(data, "y", formula="k", scale="linear", seed=0, **options)
        assert fit.term_p_value.sel(effect="k") == 0.001
        assert_allclose(fit.r_squared, rows.k.corr(rows.y) ** 2, atol=0.003)


def test_a_model_that_misses_its_rows_names_a_remedy_that_works():
    bent = ROWS.eval("x = x - t + 0.1 * (t - 4) ** 2")
    with pytest.warns(FitWarning, match=r"s\(\) for a number"):
        regress_observations(bent, "x", formula="t", permutations=0)
    model = regress_observations(bent, "x", formula="s(t)", permutations=0)
    assert_allclose(model.bayes.predict(t=[4, 9]).bayes.quantile(0.5), [0, 2.5], atol=0.15)


def test_predictions_warn_far_from_the_data_and_at_the_end_of_the_domain(model):
    model.bayes.predict(t=[-0.2, 5, 10.2], sex="f")
    with pytest.warns(FitWarning) as caught:
        model.bayes.predict(t=20, sex="f")
    assert ["far from" in str(each.message) for each in caught] == [True, False]
    assert "wider domain=" in str(caught[1].message)
    gap = regress_observations(ROWS.query("t < 1 or t > 9"), "x", formula="t", permutations=0)
    with pytest.warns(FitWarning, match="far from all"):
        gap.bayes.predict(t=5)


def test_a_spline_names_the_range_that_it_was_fitted_on():
    fit = regress_observations(ROWS, "x", formula="bs(t, df=4)", permutations=0)
    with pytest.raises(ValueError, match=r"'t' is 10, beyond the range .* to 9\.99.*s\(t\)"):
        fit.bayes.predict(t=10)


def test_a_model_is_no_density_and_two_samples_are_no_test(model):
    with pytest.warns(DataWarning, match="predict"):
        model.bayes.quantile(0.5)
    model.beta.bayes.quantile(0.5)
    with pytest.warns(DataWarning, match="regress_observations"):
        xbayes.histogram(ROWS, "x", by="sex").bayes.regress("sex", method="likelihood")


def test_new_rows_among_many_covariates_are_not_far_from_the_fitted_ones():
    rng, names = np.random.default_rng(0), list("abcdefgh")
    rows = pd.DataFrame(rng.random((3000, 8)), columns=names).assign(x=rng.normal(size=3000))
    formula = " + ".join(names)
    model = xbayes.regress_observations(rows[:2000], "x", formula=formula, permutations=0)
    with warnings.catch_warnings(action="error"):
        assert abs(model.bayes.log_density(rows[2000:]).mean() + 1.419) < 0.07
