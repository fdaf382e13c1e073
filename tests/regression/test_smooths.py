"""Smooth terms, against the curves and the fields that the rows were drawn around."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import xbayes
from xbayes import DataWarning, FitWarning, regress_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"a": RNG.random(3000), "b": RNG.random(3000), "noise": RNG.normal(size=3000)})
ROWS["sex"] = RNG.choice(["f", "m"], 3000)
ROWS["date"] = pd.Timestamp("2000") + pd.to_timedelta(ROWS.a * 3650, "D")


def error(formula, mean, rows=ROWS):
    model = regress_observations(
        rows.assign(x=mean + rows.noise), "x", formula=formula, permutations=0
    )
    found = model.bayes.predict(rows[:300]).bayes.moments().mean_x
    return np.sqrt(np.mean((found.values - np.asarray(mean)[:300]) ** 2))


@pytest.mark.parametrize(
    ("formula", "mean", "most"),
    [
        ("s(a)", 2 * ROWS.a, 0.04),
        ("s(a)", np.sin(12 * ROWS.a), 0.08),
        ("s(date, period=365)", np.sin(20 * np.pi * ROWS.a), 0.07),
        ("s(a) * sex", np.sin(6 * ROWS.a) * (ROWS.sex == "m"), 0.08),
        ("s(a) + b", np.sin(6 * ROWS.a) + ROWS.b, 0.07),
        ("s(a, b)", np.sin(5 * ROWS.a) * np.cos(4 * ROWS.b), 0.12),
        ("s(a, k=4) * s(b, k=4)", np.sin(5 * ROWS.a) * np.cos(4 * ROWS.b), 0.12),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_smooth_finds_the_mean(formula, mean, most):
    assert error(formula, mean) < most


def test_each_smooth_has_a_test_and_is_stored(tmp_path):
    rows = ROWS.assign(x=np.sin(9 * ROWS.a) / 3 + ROWS.noise)
    model = regress_observations(rows, "x", formula="s(a) + s(b, period=1)", seed=0)
    assert model.term_p_value.sel(effect="s(a)") == 0.001
    assert model.term_p_value.sel(effect="s(b, period=1)") > 0.05
    model.bayes.save(tmp_path / "a.nc")
    with xbayes.open_archive(tmp_path / "a.nc") as stored:
        assert_allclose(
            stored.bayes.predict(a=0.3, b=7.25), model.bayes.predict(a=0.3, b=0.25), atol=1e-9
        )


def test_a_smooth_that_uses_up_its_columns_names_a_k_that_mends_it():
    with pytest.warns(FitWarning, match=r"uses up its 8 columns.*k=16"):
        assert error("s(a, k=8)", np.sin(26 * ROWS.a)) > 0.15
    assert error("s(a, k=32)", np.sin(26 * ROWS.a)) < 0.12


def test_one_without_a_k_takes_the_columns_that_it_needs():
    assert error("s(a)", np.sin(90 * ROWS.a)) < 0.2
    assert error("s(b, period=1)", 2 * np.sin(24 * np.pi * ROWS.b)) < 0.17


def test_so_does_one_of_counts_or_of_a_variable_with_an_atom():
    rows = ROWS.assign(x=2 * np.sin(60 * ROWS.a) + ROWS.noise)
    counts = xbayes.histogram(rows, "x", by={"a": np.linspace(0, 1, 301)}, bins=20)
    of_counts = counts.bayes.regress("s(a)", permutations=0)
    floored = regress_observations(
        rows.eval("x = x * (x > 0)"), "x", formula="s(a)", permutations=0
    )
    for model in of_counts, floored:
        assert_allclose(model.bayes.predict(a=8.5 * np.pi / 60).bayes.quantile(0.5), 2, atol=0.3)


def test_the_weather_is_no_reason_for_more_columns():
    noise = lfilter([1], [1, -0.97], ROWS.noise)
    rows = pd.DataFrame({"date": pd.date_range("2000", periods=3000), "x": noise})
    assert regress_observations(rows, "x", formula="s(date)", permutations=0).sizes["term"] == 21


def test_one_that_needs_all_its_columns_and_no_more_is_silent():
    assert error("s(a)", np.sin(36 * ROWS.a)) < 0.12


def test_draws_of_a_curve_put_no_mass_where_only_other_ages_lie():
    rows = xbayes.tutorial.nhanes().query("age < 20")
    model = regress_observations(
        rows, "height", formula="s(age) * sex", draws=60, permutations=0, seed=0
    )
    far = model.bayes.predict(sex="female", age=[2, 19]).bayes
    assert far.probability(height=(130, None)).sel(age=2).max() < 1e-4
    assert far.probability(height=(None, 120)).sel(age=19).max() < 1e-4
    assert far.probability(height=(200, None)).sel(age=19).max() < 1e-3


def test_cells_of_a_grid_borrow_from_their_neighbors():
    at = np.linspace(0, 1, 12)
    mean = 2 * np.sin(4 * at)[:, None] * np.cos(3 * at)
    x = mean[..., None] + np.random.default_rng(0).normal(size=(12, 12, 4))
    data = xr.Dataset({"x": (("lat", "lon", "time"), x)}, {"lat": at, "lon": at})
    fits = xbayes.estimate_observations(data, "x", dim="time", formula="s(lat, lon)")
    assert (fits.bayes.moments().mean_x - mean).std() < 0.5 * (x.mean(axis=2) - mean).std()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(sex)", "takes numbers or dates"),
        ("s(a, b, period=1)", "is none of"),
        ("s(a, df=4)", "is none of"),
        ("s(a, period=-1)", "no positive number"),
        ("s(a, k=1)", "at least 2"),
        ("s(a > 0.5)", "only 2 distinct"),
        ("I(2 * s(a))", "stands by itself"),
        ("s(__import__('os').getpid())", "can use only"),
    ],
)
def test_a_bad_smooth_says_what_is_wrong(formula, message):
    with pytest.raises(ValueError, match=message):
        regress_observations(ROWS, "noise", formula=formula)


def test_least_squares_refuses_smooths_and_draws(spline):
    for formula, options in ("s(age)", {}), ("age", {"draws": 5}):
        with pytest.raises(ValueError, match="method='likelihood'"):
            spline.bayes.regress(formula, **options)


def test_a_category_of_many_levels_points_to_pooling():
    rows = ROWS.assign(level=(ROWS.index % 100).astype(str))
    with pytest.warns(DataWarning, match="pool=True"):
        regress_observations(rows, "noise", formula="level", permutations=0)


def test_spring_and_autumn_are_told_apart_beside_a_trend():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"year": np.arange(60).repeat(365), "day": np.tile(np.arange(365), 60)})
    angle = 2 * np.pi * rows.day / 365
    law = stats.norm(20 * np.cos(angle) + 0.03 * rows.year, 3 * np.exp(0.4 * np.sin(2 * angle)))
    rows["x"] = law.rvs(random_state=rng)
    model = regress_observations(rows, "x", formula="year + s(day, period=365)", permutations=0)
    assert (law.logpdf(rows.x) - model.bayes.log_density(rows)).mean() < 0.005


def gap_to_least_squares(seed):
    """In standard errors of the slope."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"t": rng.random(20_000), "a": rng.random(20_000)})
    rows["site"] = rng.choice(list("pqr"), len(rows))
    known = np.c_[rows.t, np.sin(2 * np.pi * rows.a), pd.get_dummies(rows.site)].astype(float)
    rows["x"] = known @ [0.1, 3, 0, 2, 4] + rng.normal(size=len(rows))
    model = regress_observations(rows, "x", formula="t + s(a, period=1) + site", permutations=0)
    ends = [model.bayes.predict(rows[:300].assign(t=t)).bayes.moments().mean_x for t in (0, 1)]
    slope, error = np.linalg.lstsq(known, rows.x)[0][0], (12 / len(rows)) ** 0.5
    return ((ends[1] - ends[0]).mean().item() - slope) / error


def test_a_weak_trend_beside_a_smooth_and_a_category_is_that_of_least_squares():
    assert np.sqrt(np.mean([gap_to_least_squares(seed) ** 2 for seed in range(5)])) < 0.6
