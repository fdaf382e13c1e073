"""What a regression says where it has no rows, or too few clusters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xbayes import DataWarning, FitWarning, histogram, regress_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(rows, formula, **options):
    return regress_observations(
        rows, "y", formula=formula, **{"permutations": 0, "seed": 0} | options
    )


def means(model, *table, **at):
    return model.bayes.predict(*table, **at).bayes.moments().mean_y


@pytest.fixture
def levels(rng):
    g = np.repeat(["a", "b", "c"], 200)
    return pd.DataFrame({"g": g, "y": np.repeat([0, 3, 1], 200) + rng.normal(size=600)})


def test_a_level_without_rows_is_nan(levels):
    is_c = levels.g == "c"
    counts = histogram(levels.assign(y=levels.y.mask(is_c)), "y", by="g", bins=20)
    models = [
        fit(levels.assign(y=levels.y.mask(is_c)), "g"),
        fit(levels.assign(w=np.where(is_c, 0, 0.5)), "g", weights="w"),
        counts.bayes.regress("g", method="likelihood", permutations=0),
    ]
    for model in models:
        assert_allclose(means(model, g=["a", "b", "c"]), [0, 3, np.nan], atol=0.2)
        assert (model.bayes.log_density(levels).isnull() == is_c.values).all()


@pytest.mark.parametrize("lazy", [False, True])
def test_so_is_one_that_a_group_lacks(levels, lazy):
    rows = pd.concat([levels.assign(site=1), levels.query("g != 'a'").assign(site=2)])
    rows = rows.reset_index(drop=True)
    model = fit(rows.to_xarray().chunk(300) if lazy else rows, "g", by="site")
    assert_allclose(means(model, g=["a", "b"]), [[0, np.nan], [3, 3]], atol=0.2)


def test_values_beyond_the_rows_of_their_own_level_or_group_warn(rng):
    g = np.repeat(["a", "b", "c"], 300)
    x = rng.uniform(0, 10, 900) * np.repeat([0.3, 1, 0.3], 300)
    rows = {"g": g, "x": x, "y": 0.3 * x + rng.normal(size=900)}
    crossed, apart = fit(rows, "s(x) * g"), fit(rows, "x", by="g")
    for level in "ac":
        for model, at in (crossed, {"g": level}), (apart.sel(g=level), {}):
            model.bayes.predict(x=2, **at)
            with pytest.warns(FitWarning, match="far from all that were fitted"):
                model.bayes.predict(x=7, **at)
    crossed.bayes.predict(x=7, g="b")


def test_the_very_ends_of_a_covariate_do_not_pile_up(rng):
    for seed in range(4):
        a = rng.random(300)
        rows = {"a": a, "y": 6 * a + rng.normal(size=300), "w": rng.lognormal(size=300)}
        model = fit(rows, "a", weights="w", draws=40, seed=seed)
        assert_allclose(means(model, a=[0, 1]).median("draw"), [0, 6], atol=0.6)


def test_sites_that_take_turns_all_get_knots(rng):
    sites = pd.DataFrame(rng.random((12, 2)), columns=["east", "north"])
    truth, turns = 2 * rng.normal(size=12), np.tile(range(12), 3000)
    rows = sites.iloc[turns].assign(y=truth[turns] + rng.normal(size=len(turns)))
    assert_allclose(means(fit(rows, "s(east, north)"), sites), truth, atol=0.1)


def test_a_surface_does_not_depend_on_units(rng):
    a, b = rng.random((2, 800))
    y = np.sin(6 * a) + np.sin(6 * b) + 0.5 * rng.normal(size=800)
    at = np.array([0.25, 0.75])
    found = [means(fit({"a": a, "b": b * k, "y": y}, "s(a, b)"), a=at, b=at * k) for k in (1, 100)]
    assert_allclose(*found, atol=1e-6)
    assert_allclose(found[0], [[2, 0], [0, -2]], atol=0.25)


@pytest.mark.filterwarnings("ignore::xbayes.FitWarning")
@pytest.mark.parametrize(
    ("code", "formula"), [(-9999, "a"), (999, "s(a)"), (1e20, "a"), (999, "s(a, period=360)")]
)
def test_a_code_in_a_covariate_is_named(rng, code, formula):
    rows = {"a": np.r_[[code] * 3, rng.uniform(0, 300, 297)], "y": rng.normal(size=300)}
    with pytest.warns(DataWarning, match=f"has the value {code:g}".replace("+", r"\+")):
        fit(rows, formula)


def test_mgcvs_spelling_of_a_smooth_by_a_category_gets_ours(levels):
    with pytest.raises(ValueError, match=r"Write s\(x, k=5\) \* g"):
        fit(levels.assign(x=range(600)), "s(x, k=5, by=g)")


def test_too_many_permutations_are_refused(levels):
    with pytest.raises(ValueError, match=r"10,000,000,000.*1,000,000 at most"):
        fit(levels, "g", permutations=10**10)


def trial(rng, treated):
    school = np.arange(20).repeat(30)
    x = rng.normal(size=600)
    y = 0.7 * rng.normal(size=20)[school] + rng.normal(size=600)
    rows = {"school": school, "arm": np.where(school < treated, "T", "C"), "x": x, "y": y}
    return fit(rows, "arm + x", cluster="school", draws=40, seed=rng)


def test_three_clusters_in_an_arm_widen_its_draws_and_no_others(rng):
    widths, spreads = [], []
    for _ in range(20):
        found = means(trial(rng, 3), arm=["C", "T"], x=[0, 1])
        widths.append(np.ptp(found.sel(x=0).diff("arm").quantile([0.05, 0.95]).values))
        spreads.append(found.sel(arm="C").diff("x").std())
    # With the variance known it would be this wide. Student's is 1.4 times as wide.
    known = 3.29 * np.sqrt((0.49 + 1 / 30) * (1 / 3 + 1 / 17))
    assert 1.1 < np.mean(widths) / known < 1.8
    assert_allclose(np.mean(spreads), np.sqrt(1.49 / 600), rtol=0.3)


def test_two_clusters_in_an_arm_warn(rng):
    with pytest.warns(DataWarning, match="too few clusters for 'arm'.* rests on 2"):
        trial(rng, 2)


def test_a_term_that_is_the_cluster_cannot_be_tested(rng):
    c = np.arange(18).repeat(10)
    rows = {"c": c, "i": np.arange(180) % 2, "y": 2 * rng.normal(size=18)[c] + rng.normal(size=180)}
    clr = xr.DataArray(rng.normal(size=(180, 5)), {"c": ("s", c)}, ("s", "y"))
    calls = [
        lambda: fit(rows, "C(c)", cluster="c", permutations=99),
        lambda: np.exp(clr).bayes.declare("y", "density").bayes.regress("C(c)", cluster="c"),
    ]
    for call in calls:
        with pytest.warns(DataWarning, match="NaN for 'C.c.': its levels are the clusters"):
            model = call()
        assert model.term_p_value[-1].isnull()
        assert model.p_value[1:].isnull().all()
