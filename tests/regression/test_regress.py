import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from literal import grid, on_gauss_points, random_spline
from numpy.testing import assert_allclose
from scipy import stats

import xbayes

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"age": RNG.uniform(20, 70, 24), "sex": ["f", "m", "x"] * 8})
FRAME["w"] = RNG.uniform(0.5, 3, 24)


@pytest.fixture(scope="module")
def splines():
    return random_spline(0, (24,)).assign_coords({k: ("s", FRAME[k].to_numpy()) for k in FRAME})


@pytest.mark.parametrize("formula", ["age", "age * sex", "0 + sex", "np.log(age) + I(age**2)"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_beta_equals_statsmodels(splines, formula, weights):
    result = splines.bayes.regress(formula, weights=weights, permutations=0)
    frame = FRAME.assign(y=splines[:, 2, 1].values)
    fit = smf.wls(f"y ~ {formula}", frame, weights=frame.w if weights else 1.0).fit()
    beta = {
        term.replace(" ", ""): value for term, value in result.beta[:, 2, 1].to_series().items()
    }
    assert beta == pytest.approx({k.replace(" ", ""): v for k, v in fit.params.items()}, rel=1e-7)
    assert_allclose(result.residual[:, 2, 1], fit.resid, atol=1e-9)
    values, (_, wx), (_, wy) = on_gauss_points(result.beta)
    assert_allclose(result.statistic, values**2 @ wy @ wx / 15)


def test_r_squared_is_the_share_of_the_variance(splines):
    result = splines.bayes.regress("bs(age, df=4)", permutations=0)
    (fitted, (_, wx), (_, wy)), (values, *_) = map(on_gauss_points, (result.fitted, splines))
    assert_allclose(result.r_squared, fitted.var(0) @ wy @ wx / (values.var(0) @ wy @ wx))


def two_covariates(samples):
    """A clr that depends on z, and weakly on a, with the design's columns and its values."""
    rng = np.random.default_rng(2)
    z = rng.normal(size=samples)
    a, y = z + rng.normal(size=samples), rng.normal(size=(samples, 3)) + np.outer(z, [2, 0, -2])
    y[:, 0] += a / np.sqrt(samples)
    clr = grid(y, range(4), kind="clr").assign_coords(a=("s", a), z=("s", z))
    return clr, np.column_stack([z**0, z]), a, clr.values


def test_p_value_is_that_of_refitting_with_each_order_of_the_covariates_residual():
    """The rescaled T² ranks permutations as the F statistic of such a refit does."""
    clr, nuisance, a, y = two_covariates(7)
    residual = a - nuisance @ np.linalg.lstsq(nuisance, a)[0]
    left = [
        np.linalg.lstsq(np.column_stack([nuisance, order]), y)[1].sum()
        for order in itertools.permutations(residual)
    ]
    result = clr.bayes.regress("z + a", permutations=20000, seed=0)
    expected = np.mean(np.array(left) <= left[0] * (1 + 1e-9))
    assert_allclose(result.p_value.sel(term="a"), expected, atol=0.01)


def test_p_values_of_many_samples_are_those_of_the_f_test():
    clr, nuisance, a, y = two_covariates(4100)
    reduced, full = (np.linalg.lstsq(x, y)[1].sum() for x in (nuisance, np.c_[nuisance, a]))
    freedom = 2 * (4100 - 3)  # A clr of three cells has two dimensions.
    expected = stats.f.sf((reduced - full) / 2 / (full / freedom), 2, freedom)
    result = clr.bayes.regress("z + a", permutations=3000, seed=0)
    assert_allclose([result.p_value[2], result.term_p_value[2]], expected, atol=0.03)


@pytest.mark.filterwarnings("ignore:.*least squares")
def test_the_level_holds_with_a_correlated_nuisance_covariate():
    rng = np.random.default_rng(0)
    z = rng.normal(size=30)
    logs = rng.normal(size=(600, 30, 5)) + np.outer(z, [3, 1, 0, -1, -3])
    clr = grid(logs, range(6), kind="clr").assign_coords(
        z=("t", z), a=("t", z + rng.normal(0, 0.6, 30))
    )
    rejected = (clr.bayes.regress("z + a", permutations=199, seed=0).p_value <= 0.05).mean("s")
    assert_allclose(rejected.sel(term=["Intercept", "a"]), 0.05, atol=0.027)
    assert rejected.sel(term="z") == 1


@pytest.mark.parametrize("lazy", [False, True])
def test_other_dims_broadcast_and_nan_samples_are_left_out(splines, lazy):
    masks = [splines.age > 30, splines.age < 0, splines.age == splines.age[0]]
    columns = xr.concat(
        [splines.where(mask) for mask in masks], "k", coords="minimal", compat="override"
    )
    with pytest.warns(UserWarning, match=r"k\[2\] has too few"):
        result = (columns.chunk(s=5) if lazy else columns).bayes.regress("age", seed=1).compute()
    alone = splines[masks[0].values].bayes.regress("age", seed=1)
    for name in ("beta", "p_value", "r_squared"):
        assert_allclose(result[name][0], alone[name], atol=1e-12)
        assert result[name][1:].isnull().all()


def test_covariates_along_several_dims_pool_them(people):
    counts = xbayes.histogram(people, "weight", by=["sex", {"age": [20, 40, 60, 80]}])
    flat = counts.stack(group=["sex", "age"]).bayes.regress(
        "age + sex", seed=0, method="least_squares"
    )
    result = counts.bayes.regress("age + sex", seed=0, method="least_squares")
    assert_allclose(result.beta, flat.beta)
    assert result.fitted.dims == counts.dims


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_dates_count_in_days(splines, calendar):
    dates = xr.date_range("2001-01-01", periods=24, freq="7D", calendar=calendar)
    dated = splines.assign_coords(date=("s", dates), day=("s", 7 * np.arange(24)))
    result = dated.bayes.regress("date", permutations=0)
    assert_allclose(result.beta, dated.bayes.regress("day", permutations=0).beta)
    assert_allclose(result.bayes.predict(date=[dates[5]])[0], result.fitted[5])


def test_prediction_survives_netcdf(splines, tmp_path):
    sex = pd.Categorical(FRAME.sex, ["x", "m", "f"])
    result = splines.assign_coords(sex=("s", sex)).bayes.regress("bs(age, df=4) + sex", seed=0)
    assert result.term[-1] == "sex[T.f]"
    result.drop_vars("sex").to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", chunks={}) as stored:
        points = {
            name: xr.DataArray(FRAME[name].to_numpy()[3:5], dims="p") for name in ("age", "sex")
        }
        assert_allclose(stored.bayes.predict(points), result.fitted.values[3:5], atol=1e-12)
        assert stored.bayes.predict(age=[30, 40, 50], sex=["f", "m"]).shape[:2] == (3, 2)
        for wrong, message in [
            ({"sex": "q"}, "level"),
            ({}, "needs 'sex'"),
            ({"sex": "f", "age": 5}, "bounds"),
        ]:
            with pytest.raises(ValueError, match=message):
                stored.bayes.predict(**{"age": 40} | wrong)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + I(2 * age)", r"rank-deficient.*'age', 'I\(2 \* age\)'"),
        ("agee", "Did you mean 'age'"),
        ("y ~ age", "right-hand side"),
        ("age +", "Cannot read"),
        ("np.log(age - 50)", "not finite"),
        ("I(age.tolist())", "Assign anything else"),
    ],
)
def test_bad_formulas_name_their_remedy(splines, formula, message):
    with pytest.raises(ValueError, match=message):
        splines.bayes.regress(formula)


def noise(*shape, **coords):
    values = np.random.default_rng(0).normal(size=shape)
    array = xr.DataArray(values, coords, ("r", "i", "u")[-len(shape) :])
    return array.bayes.declare(dims="u", kind="clr")


@pytest.mark.parametrize("samples", [8, 13])
def test_the_level_holds_with_few_samples_for_many_terms(samples):
    result = noise(300, samples, 36, i=np.arange(samples)).bayes.regress("bs(i, df=4)", seed=0)
    assert 0.02 < (result.p_value <= 0.05).mean() < 0.075


def test_rounding_is_no_evidence_and_a_saturated_design_has_no_test(spline):
    same = spline.copy(data=np.tile(spline[3], (13, 1, 1)))
    assert same.bayes.regress("age", seed=0).p_value.sel(term="age") == 1
    assert spline.bayes.regress("C(age)", seed=0).p_value.isnull().all()


DAYS = pd.date_range("2000", periods=30)


@pytest.mark.parametrize(
    "times", [DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("D"), DAYS.date, DAYS]
)
def test_every_kind_of_date_counts_in_days(times):
    result = noise(30, 6, i=times).bayes.regress("i", permutations=0)
    assert_allclose(result.beta[1], np.polyfit(np.arange(30), noise(30, 6), 1)[0], atol=1e-12)
    assert_allclose(result.bayes.predict(i=times[4:6]), result.fitted.values[4:6], atol=1e-12)
    with pytest.raises(ValueError, match="fitted as a time"):
        result.bayes.predict(i=2000)


def test_a_series_of_weights_aligns_by_its_labels(spline):
    weights = pd.Series(np.arange(1.0, 14), spline.age.values)
    expected = spline.bayes.regress("age", weights=weights.to_numpy(), permutations=0).beta
    assert_allclose(
        spline.bayes.regress("age", weights=weights[::-1], permutations=0).beta, expected
    )
    with pytest.raises(ValueError, match="other labels"):
        spline.bayes.regress("age", weights=weights.rename(lambda age: age + 1))
