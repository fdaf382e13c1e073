"""A formula is data: it gives formulaic's design without being run, or is refused."""

import builtins

import formulaic
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xbayes.labeled.formulas import parsing as formulas
from xbayes.labeled.formulas.model import Model

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.uniform(1, 9, 36),
        "month": np.arange(36) % 12 + 1,
        "g": np.arange(36) % 4,
        "sex": pd.Categorical(["f", "m", "x"] * 12),
        "mean age": RNG.uniform(20, 70, 36),
    }
)


def model(text, frame=FRAME):
    formula = formulas.parse(text, list(frame))
    stored = {
        name: xr.Variable("observation", np.asarray(frame[name])) for name in formula.covariates
    }
    return Model(formula, stored, len(frame))


@pytest.mark.parametrize(
    "text",
    [
        "1",
        "~ x * sex - 1",
        "(x + g + sex)**2",
        "sex / x + 2:g",
        "bs(x, df=5, degree=2):sex",
        "bs(np.log(x), knots=[np.log(3), 1.5], lower_bound=-1, upper_bound=2 + 1)",
        "0 + cc(month, df=4, lower_bound=1, upper_bound=13):sex",
        "cr(x, df=3, constraints='center') + poly(month, degree=2) + poly(g, 2, raw=True)",
        "C(g // 2) + C(sex, Treatment('m')) + C(month % 3, contr.sum) + C(g * 2, Poly)",
        "C(sex, levels=['x', 'm', 'f']) + C(g > 1)",
        "center(x) + scale(g, ddof=0) + standardize(month) + center(bs(x, df=3))",
        "`mean age` + np.log(`mean age`) + I(Q('mean age')**2) + {x / 2}",
        "I(sex == 'f') + I((x > 2) & (g < 3)) + abs(-x) + np.sin(2 * np.pi * month / 12)",
        "np.clip(x, 2, None) + np.clip(x, a_min=3, a_max=5) + np.maximum(g, 1) + exp2(g)",
    ],
)
def test_the_design_is_that_of_formulaic_and_nothing_is_evaluated(text, monkeypatch):
    expected = formulaic.model_matrix(text, FRAME, context={}, na_action="ignore")
    with monkeypatch.context() as patched:
        patched.setattr(builtins, "eval", None)
        built = model(text)
        some = built.at({name: FRAME[name].array[5:8] for name in FRAME}, 3)[0]
    assert built.terms == tuple(expected.columns)
    assert_allclose(built.matrix, expected.to_numpy(float), atol=1e-12)
    assert_allclose(some, expected.to_numpy(float)[5:8], atol=1e-12)


def test_each_column_knows_its_effect():
    effects = ("Intercept", *["bs(x, df=4)"] * 4, "sex", "sex", "g:sex", "g:sex", "g:sex")
    assert model("bs(x, df=4) + sex + g:sex").effects == effects
    typed = ("I(x**2)", "{x/2}", 'I(sex=="f")', "np.log( `mean age` )", "poly(x,1):g")
    assert model(" + ".join(["0", "`mean age`", *typed])).effects == ("mean age", *typed)


@pytest.mark.parametrize("basis", ["cc(month, df=4, lower_bound=1, upper_bound=13)", "cr(x, df=4)"])
def test_a_basis_that_sums_to_one_makes_room_for_the_intercept(basis):
    whole, built = formulaic.model_matrix(f"0 + {basis}", FRAME).to_numpy(), model(basis).matrix
    assert built.shape[1] == np.linalg.matrix_rank(built) == 4
    assert np.linalg.matrix_rank(np.hstack([whole, built])) == 4


@pytest.mark.parametrize("name", ["scale", "center", "C", "I", "np", "log", "Sum", "bs"])
def test_a_covariate_may_share_its_name_with_a_function(name):
    built = model(f"0 + {name} + np.log({name}) + center({name})", FRAME.assign(**{name: FRAME.x}))
    assert_allclose(built.matrix.T, [FRAME.x, np.log(FRAME.x), FRAME.x - FRAME.x.mean()])


def test_integers_do_not_overflow():
    frame = pd.DataFrame({"n": [2000, 2010], "m": [4 * 10**18, 5]})
    built = model("0 + I(n**7) + I(n**-1) + I(10**(n - 1990)) + n:m", frame)
    n = frame.n.astype(float)
    assert_allclose(built.matrix.T, [n**7, 1 / n, [1e10, 1e20], [8e21, 10050]])


@pytest.mark.parametrize(
    "text",
    [
        "I(g + len('`') + print('ran') + len('`'))",
        "C(g, levels=['`', print('ran'), '`'])",
        "I(x.__class__)",
        "I([each for each in x])",
        "np.load('a')",
        "np.log(x, x)",
        "np.log(x, out=x)",
        "Q(sex)",
        "center(x, _state=1)",
        "exp10(g)",
        "I(g + 9**9**9**9)",
        "I(g + 1e308 * (1 << 10**12) / 0)",
        "I('a' * 10**12)",
        "I('%999999999999d' % 1)",
        "C(g, levels=[0] * 10**12)",
        "bs(x, df=10**9)",
        "bs(x, degree=10**5)",
        "bs(bs(x, df=900), df=900)",
        "cr(x, knots=x)",
        "poly(x, 10**9, raw=True)",
        "I(poly(x, 1) + center(x))",
        "bs(x, df=900):bs(g, df=900)",
        "(x + g + sex)**99999999",
        "((x + g + sex + month)**9)**9",
        pytest.param("*".join(f"I(x + {i})" for i in range(40)), id="a product of 40"),
        pytest.param(":".join(f"C(0 * g + {i})" for i in range(30)), id="30 factors"),
        pytest.param("I(" + "-" * 5000 + "x)", id="deep"),
        pytest.param("x + " * 10**5 + "g", id="long"),
        "x | g",
        "x**g",
    ],
)
def test_code_and_endless_work_are_refused(text, capsys):
    with pytest.raises(ValueError, match="formula"):
        model(text)
    assert not capsys.readouterr().out


def test_predict_notices_covariates_that_are_not_the_fitted_ones(spline, tmp_path):
    dose = pd.Categorical(["low", "mid", "high"] * 4 + ["low"], ["low", "mid", "high"])
    source = spline.assign_coords(dose=("age", dose), age=spline.age / 7)
    result = source.bayes.regress("center(age) + C(dose, Poly)", permutations=0)
    reordered = result.fitted_dose.assign_attrs(levels=["high", "mid", "low"]).variable
    for changed in (
        result.isel(fitted_quartile=slice(3)),
        result.assign_coords(fitted_dose=reordered),
    ):
        with pytest.raises(ValueError, match="have changed"):
            changed.bayes.predict(age=5, dose="low")
    result.drop_vars("dose").to_netcdf(
        tmp_path / "a.nc", encoding={"fitted_age": {"dtype": "float32"}}
    )
    pair = (xr.load_dataset(tmp_path / "a.nc"), result)
    assert_allclose(*(each.bayes.predict(age=5, dose="low") for each in pair), atol=1e-5)
