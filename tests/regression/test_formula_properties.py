"""Quoting a name, or changing a covariate's type and not its values, changes no fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.base import tokenize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xbayes

CLR = xr.DataArray(np.random.default_rng(0).normal(size=(12, 3)), dims=("s", "u"))
CLR = CLR.bayes.declare(dims="u", kind="clr").bayes.clr()
K = np.array([3, 1, 2, 10, 1, 2, 3, 10, 10, 2, 1, 1])
SITE = np.array(["site A", "(5, 9]", "~5", "it's `p`"] * 3)

pytestmark = pytest.mark.filterwarnings("ignore:.*least squares")


def regress(formula, **covariates):
    coords = {name: ("s", values) for name, values in covariates.items()}
    return CLR.assign_coords(coords).bayes.regress(formula, permutations=0)


def assert_fits(formula, columns, **covariates):
    """The fit, and the predictions at the samples, are least squares on these columns."""
    design = np.column_stack([np.ones(12), columns])
    expected = design @ np.linalg.lstsq(design, CLR.values)[0]
    fit = regress(formula, **covariates)
    assert_allclose(fit.fitted, expected, atol=1e-9)
    points = pd.DataFrame({name: values[3:6] for name, values in covariates.items()})
    assert_allclose(fit.bayes.predict(points), expected[3:6], atol=1e-9)


def dummies(values):
    return values[:, None] == np.unique(values)[1:]


OF_NUMBERS = {
    "np.log({})": np.log(K),
    "np.where({0} == 1, 0, {0})": np.where(K == 1, 0, K),
    "I({} > 2)": K > 2,
    "I({}**20 / 1e20)": (K / 10) ** 20,
    "center({})": K,
    "poly({}, 2)": np.c_[K, K**2],
    "C({})": dummies(K),
    "C({}, Treatment(2))": dummies(K),
    "C({}, levels=[10, 3, 2, 1])": dummies(K),
    "C(np.where({} > 2, 'hi', 'lo'))": K > 2,
    "np.where({} > 2, 'p', 'site')": K > 2,
}
OF_LABELS = {
    "{}": dummies(SITE),
    "np.where({} == 'site A', 1, -1)": SITE == "site A",
    'I({} != "it\'s `p`")': SITE != "it's `p`",
    "C({}, Treatment('(5, 9]'))": dummies(SITE),
    "C({}, contr.treatment(base='~5'))": dummies(SITE),
}
NUMBER_TYPES = ["int8", "uint64", "float64", "Int64", "object", "category", "int64[pyarrow]"]
LABEL_TYPES = ["object", "string", "category", "string[pyarrow]"]
NAMES = st.sampled_from(["p", "site", "class", "C", "np", "1st", "a b", "it's", "a~(b]", "µ"])


@pytest.mark.parametrize("formula", OF_NUMBERS | OF_LABELS)
@settings(max_examples=8)
@given(name=NAMES, data=st.data())
def test_neither_quotes_nor_types_change_a_fit(formula, name, data):
    values, types = (K, NUMBER_TYPES) if formula in OF_NUMBERS else (SITE, LABEL_TYPES)
    column = pd.Series(values).astype(data.draw(st.sampled_from(types)))
    column = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    spellings = [f"`{name}`", f"Q({name!r})", *[name] * (name in ("p", "site", "C", "np"))]
    text = formula.format(data.draw(st.sampled_from(spellings)))
    assert_fits(text, (OF_NUMBERS | OF_LABELS)[formula], **{name: column})


def test_a_quoted_name_is_the_same_term():
    assert regress("k * site - `k`:`site` + `k`", k=K, site=K**2).term.size == 3


def test_categories_of_numbers_are_levels_and_answer_to_their_text_too(tmp_path):
    k = pd.Categorical(K, [10, 3, 2, 1, 7])
    assert regress("k", k=k).term[1:].values.tolist() == ["k[T.3]", "k[T.2]", "k[T.1]"]
    assert_fits("I(k == '2')", K == 2, k=k)
    fit = regress("C(k, Treatment('2'))", k=k)
    assert fit.term[1].item().endswith("[T.10]")
    fit.drop_vars("k").to_netcdf(tmp_path / "a.nc")
    for value in (3, 3.0, "3"):
        predicted = xr.load_dataset(tmp_path / "a.nc").bayes.predict(k=value)
        assert_allclose(predicted, fit.fitted.values[0], atol=1e-12)


@pytest.mark.parametrize("dtype", ["bool", "boolean", "object", "category"])
def test_truth_values_of_any_type_compare(dtype):
    flag = pd.Series(K > 2).astype(dtype).values
    assert_fits("np.where(flag == True, k, 0)", K * (K > 2), flag=flag, k=K)


def test_labels_that_are_computed_name_their_columns():
    assert regress("C(np.where(k > 2, 'hi', 'lo'))", k=K).term[1].item().endswith("[T.lo]")


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.astype("M8[ns]"),
        lambda t: t.astype("M8[s]"),
        lambda t: t.astype(object),
        lambda t: pd.DatetimeIndex(t.astype("M8[ns]"), tz="UTC"),
        lambda t: pd.PeriodIndex(t.astype(str), freq="D"),
        lambda t: (t - t[0]).astype("m8[s]"),
    ],
)
def test_four_centuries_count_in_days_at_any_resolution(convert):
    days = np.arange(12) ** 2 * 1200
    assert_fits("t", days, t=convert(np.datetime64("1700-01-01") + days))


@pytest.mark.filterwarnings("ignore:The formula compares")
def test_a_number_finds_the_level_that_spells_it():
    fit = regress("np.where(k == 1, 0, x)", k=K.astype(str), x=K)
    assert "xbayes_level_type" not in fit.fitted_k.attrs
    assert_allclose(fit.bayes.predict(k=1, x=1), fit.fitted[1], atol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda a: a.bayes.regress("bs(g, df=3) + C(g > 2)", permutations=0),
        lambda a: a.bayes.regress("g", permutations=0, method="likelihood", knots=3),
        lambda a: a.bayes.regress("g", seed=1),
        lambda a: a.bayes.regress("g", permutations=0).bayes.predict(g=[1, 2]),
        lambda a: a.bayes.pca(),
        lambda a: a.bayes.pca(n_components=1, method="likelihood", knots=3),
        lambda a: a.bayes.dependence(),
        lambda a: a.bayes.test_independence(seed=1),
    ],
)
def test_equal_lazy_calls_have_equal_tokens(call):
    x, y = np.random.default_rng(0).random((2, 600))
    counts = xbayes.histogram({"x": x, "y": y, "g": np.arange(600) % 6}, "x", "y", by="g", bins=6)
    assert tokenize(call(counts.chunk(g=3))) == tokenize(call(counts.chunk(g=3)))


def test_a_fit_by_likelihood_says_what_its_shares_are_shares_of(people):
    options = {"method": "likelihood", "knots": 4}
    few = xbayes.histogram(people, "height", by={"age": [20, 40, 60, 80]})
    assert "deviance" in few.bayes.regress("age", permutations=0, **options).r_squared.long_name
    ratio = few.bayes.pca(n_components=1, **options).explained_variance_ratio
    assert_allclose(ratio, 1)
    assert "within the model" in ratio.long_name
