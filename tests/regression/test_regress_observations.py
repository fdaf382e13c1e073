"""The density of a row, given its covariates."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbayes
from xbayes import regress_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rows(size=3000, seed=0, turn=0.0):
    """x has the mean 2z + g and the deviation 0.6. Its correlation with y is turn · z."""
    rng = np.random.default_rng(seed)
    z, (u, v, w), g = rng.uniform(-1, 1, size), rng.normal(size=(3, size)), np.arange(size) % 2
    y = turn * z * u + np.sqrt(1 - (turn * z) ** 2) * v
    table = {"x": 2 * z + g + 0.6 * u, "y": y, "z": z, "w": w}
    return pd.DataFrame(table | {"g": np.array(["a", "b"])[g]})


def test_a_linear_model_is_recovered_and_survives_an_archive(tmp_path):
    fit = regress_observations(rows(), "x", formula="z + g", seed=0)
    fit.bayes.save(tmp_path / "model.nc")
    moments = (
        xbayes.open_archive(tmp_path / "model.nc")
        .bayes.predict(z=[-0.4, 0.3], g="b")
        .bayes.moments()
    )
    assert_allclose(moments.mean_x, [0.2, 1.6], atol=0.06)
    assert_allclose(moments.std_x, 0.6, rtol=0.05)
    assert_allclose(fit.r_squared, 1 - 0.36 / (4 / 3 + 0.25 + 0.36), atol=0.02)
    assert "fitted" not in fit


def test_growth_follows_the_rows_without_bins(people):
    children = people.query("age < 20")
    fit = regress_observations(children, "height", formula="bs(age, df=6)", permutations=0)
    heights = children.groupby("age").height
    found = fit.bayes.predict(age=heights.mean().index.values).bayes.moments().mean_height
    assert (abs(found - heights.mean().values) < 3 * heights.sem().values).all()


def test_a_strong_covariate_among_many_does_not_blur():
    data = rows(6000)
    others = dict(zip("abcd", np.random.default_rng(1).normal(size=(4, 6000)), strict=True))
    fit = regress_observations(
        data.assign(**others), "x", formula="z + g + a + b + c + d", permutations=0
    )
    moments = fit.bayes.predict(z=0.5, g="a", **dict.fromkeys(others, 0.0)).bayes.moments()
    assert_allclose([moments.mean_x, moments.std_x], [1, 0.6], atol=0.03)


def test_tests_find_effects_and_tell_the_dependence_from_a_shift():
    fit = regress_observations(rows(turn=0.6), "x", "y", formula="z + g + w", knots=4, seed=0)
    found = fit[["term_p_value", "interaction_p_value"]].sel(effect=["z", "g", "w"]).to_dataarray()
    assert (found < 0.01).values.tolist() == [[True, True, False], [True, False, False]]


def test_tests_keep_their_level():
    options = {"formula": "z + g + w", "knots": 4, "permutations": 99}
    fits = (regress_observations(rows(300, s), "x", seed=s, **options) for s in range(40))
    assert sum(fit.term_p_value.sel(effect="w") <= 0.1 for fit in fits) <= 8


@pytest.mark.parametrize(
    ("convert", "is_lazy"),
    [
        (lambda f: dd.from_pandas(f, 3), True),
        (lambda f: xr.Dataset({k: ("i", v.to_numpy()) for k, v in f.items()}).chunk(i=400), True),
        (lambda f: pl.from_pandas(f).lazy(), False),
        (lambda f: {k: v.to_numpy() for k, v in f.items()}, False),
    ],
)
def test_any_table_gives_the_same_model(convert, is_lazy):
    data, options = rows(1000), {"formula": "z + g", "knots": 4, "seed": 0}
    data.loc[3, "z"] = data.loc[5, "x"] = np.nan
    found, expected = (
        regress_observations(each, "x", "y", **options) for each in (convert(data), data)
    )
    assert (found.beta.chunks is not None) == is_lazy
    xr.testing.assert_allclose(found.compute(), expected, atol=1e-5)


def test_groups_and_kept_dims_get_a_regression_each():
    data = rows()
    by_group = regress_observations(data, "x", formula="z", by="g", seed=0)
    grid = xr.Dataset(
        {"x": (("g", "i"), data.x.values + np.array([[0], [3]])), "z": ("i", data.z.values)}
    )
    by_dim = regress_observations(grid, "x", formula="z", dim="i", seed=0)
    for fit, means in (by_group, [1, 2]), (by_dim, [1.5, 4.5]):
        assert_allclose(fit.bayes.predict(z=0.5).bayes.moments().mean_x, means, atol=0.07)


def test_the_scale_of_the_weights_does_not_matter():
    data = rows(1000).assign(k=lambda f: 1 + f.index % 3)
    fits = (
        regress_observations(data, "x", formula="z", weights=c * data.k, seed=0) for c in (0.5, 1e3)
    )
    xr.testing.assert_allclose(*fits, atol=1e-5)


def test_bad_requests_name_their_remedy():
    for formula, remedy in {
        "0 + z": "leave the intercept in",
        "x": "Use it once",
        "zz": "Did you mean 'z'",
    }.items():
        with pytest.raises(ValueError, match=remedy):
            regress_observations(rows(100), "x", formula=formula)


@pytest.mark.filterwarnings("error::xbayes.FitWarning")
def test_no_false_mode_rises_at_the_end_of_a_covariate(people):
    children = people.query("age < 20")
    model = xbayes.regress_observations(
        children, "height", formula="sex * bs(age, df=5)", permutations=0
    )
    oldest = model.bayes.predict(sex="male", age=19)
    assert oldest.bayes.cdf(height=100) < 1e-6  # The shortest of them has 156 cm.
    oldest.bayes.quantile(0.03)
