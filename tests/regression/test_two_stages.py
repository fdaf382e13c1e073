"""A regression moves and widens a density, against the laws that the rows were drawn from."""

import warnings

import dependent
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xbayes
from xbayes import FitWarning, regress_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"a": RNG.random(3000), "b": RNG.random(3000)})
ROWS[["u", "v", "w"]] = RNG.normal(size=(3000, 3))
ROWS["skewed"] = RNG.exponential(size=3000)
ROWS["side"] = RNG.choice([-1, 1], 3000)


def fit(y, formula="a", rows=ROWS, **options):
    options = {"permutations": 0, "seed": 0} | options
    return regress_observations(rows.eval(f"y = {y}"), "y", formula=formula, **options)


def moments(model, **at):
    return model.bayes.predict(**at).bayes.moments()


def test_a_straight_mean_stays_straight_as_the_spread_grows():
    found = moments(fit("3 * a + exp(1.5 * a - 1) * u"), a=[0, 0.5, 1])
    assert_allclose(found.mean_y, [0, 1.5, 3], atol=0.1)
    assert_allclose(found.std_y, np.exp([-1, -0.25, 0.5]), rtol=0.06)


def test_a_shape_moves_along_with_its_mean():
    skewed = fit("10 * a + skewed").bayes.predict(a=[0.1, 0.9]).bayes.quantile([0.1, 0.5, 0.9])
    assert_allclose(skewed, np.add.outer(stats.expon.ppf([0.1, 0.5, 0.9]), [1, 9]), atol=0.17)
    twins = fit("5 * a + side + 0.3 * u").bayes.predict(a=0.5)
    assert_allclose(twins.bayes.probability(y=(2.2, 2.8)), stats.norm.sf(0.7 / 0.3), atol=0.006)


def test_a_narrow_level_is_narrow():
    rows = ROWS.assign(g=ROWS.index % 20).eval("width = 1 - 0.9 * (g == 3)")
    found = moments(fit("0.3 * g + width * u", "C(g)", rows), g=[3, 4])
    assert_allclose(found.std_y, [0.1, 1], rtol=0.15)


def test_a_variable_may_move_by_a_thousand_times_its_spread():
    model = fit("10 * a + 0.01 * u")
    found = moments(model, a=[0.2, 0.7])
    assert_allclose(found.mean_y, [2, 7], atol=1e-3)
    assert_allclose(found.std_y, 0.01, rtol=0.05)


def test_beyond_what_knots_can_follow_predictions_warn_and_rows_are_exact():
    model = fit("10 * a + 0.0001 * u")
    with pytest.warns(FitWarning, match="inverse_rosenblatt"):
        model.bayes.predict(a=0.5)
    found = model.bayes.inverse_rosenblatt({"a": [0.5, 0.5], "y": stats.norm.cdf([-1, 1])})
    assert_allclose(found.y, [4.9999, 5.0001], atol=1e-5)


def test_the_first_stage_has_the_coefficients_of_the_mean_and_the_log_spread():
    model = fit("exp(1 + 2 * a + exp(b - 2) * u)", "a + b", scale="log")
    assert_allclose(model.location.sel(response="y"), [1, 2, 0], atol=0.04)
    assert_allclose(model.log_spread.sel(response="y"), [-2, 0, 1], atol=0.1)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ("(a + u) * (a + u > 0)", {}),
        ("(60 * a + 40 * u) % 360", {"period": 360}),
        ("(a + u) // 1", {"scale": "linear"}),
        ("exp(a) * skewed", {}),
    ],
    ids=["atom", "period", "steps", "pile"],
)
def test_some_variables_cannot_move(y, options):
    model = fit(y, **options)
    assert not model.location.any()
    assert not model.log_spread.any()
    ranks = model.bayes.rosenblatt(ROWS.eval(f"y = {y}"), seed=0).y
    assert abs(np.corrcoef(ranks, ROWS.a)[0, 1]) < 0.08


@pytest.mark.parametrize("scale", ["linear", "log", "sqrt"])
def test_rows_meet_the_densities_that_are_predicted_for_them(scale):
    rows = ROWS.eval("x = 8 + a + 0.4 * u").eval("y = 4 * b + u + v")
    model = regress_observations(rows, "x", "y", formula="a + b", scale={"x": scale}, seed=0)
    some = rows[:12].rename_axis("point")
    predicted = model.bayes.predict(some).bayes
    points = some[["x", "y"]].to_xarray()
    assert_allclose(model.bayes.log_density(some), predicted.log_density(points), atol=0.02)
    assert_allclose(model.bayes.coverage(some), predicted.coverage(points), atol=0.01)
    ranks = model.bayes.rosenblatt(some, order="y")
    assert_allclose(ranks.x, predicted.rosenblatt(points, order="y").x, atol=0.005)
    assert_allclose(model.bayes.inverse_rosenblatt(ranks).x, some.x, atol=1e-4)


def test_three_variables_move_and_their_rows_get_the_ranks_of_a_gaussian():
    rows = ROWS.eval("x = 9 * a + u").eval("y = u + v - 9 * a").eval("z = v + w")
    model = regress_observations(rows, "x", "y", "z", formula="a", permutations=0)
    some = rows[:20]
    normal = some[["u", "v", "w"]].to_numpy()
    ranks = model.bayes.rosenblatt(some)
    assert_allclose(ranks.to_dataarray().T, stats.norm.cdf(normal), atol=0.05)
    assert_allclose(model.bayes.inverse_rosenblatt(ranks).y, some.y, atol=1e-3)
    assert_allclose(model.bayes.coverage(some), stats.chi2(3).cdf((normal**2).sum(1)), atol=0.07)


def test_a_rounded_value_gets_a_rank_within_its_step():
    rows = ROWS.eval("y = (30 * a + u) // 1")
    model = regress_observations(rows, "y", formula="a", permutations=0)
    ranks = model.bayes.rosenblatt({"a": np.full(500, 0.5), "y": np.full(500, 15.0)}, seed=0).y
    assert_allclose([ranks.min(), ranks.max()], stats.norm.cdf([0, 1]), atol=0.04)


def test_a_shift_is_found_as_by_least_squares_among_strong_covariates():
    rows = ROWS.assign(g=ROWS.index % 25, c=ROWS.a + ROWS.b + 0.3 * ROWS.v)
    rows = rows.eval("y = 8 * a + 8 * b + 0.35 * c + 0.3 * g + u")
    assert smf.ols("y ~ a + b + c + w + C(g)", rows).fit().tvalues["c"] > 4
    found = regress_observations(rows, "y", formula="a + b + c + w + C(g)", seed=0).term_p_value
    assert found.sel(effect="c") < 0.005
    assert found.sel(effect="w") > 0.05


def test_a_change_of_spread_or_of_shape_alone_is_found():
    rows = ROWS.assign(g=ROWS.index % 2)
    for y in "exp(0.2 * g) * u", "(1 - g) * u + g * (skewed - 1)":
        assert fit(y, "g", rows, permutations=999).term_p_value.sel(effect="g") < 0.005


def test_a_trend_in_dependence_is_found_as_the_means_move():
    rho = 0.75 - 0.3 * ROWS.a
    rows = ROWS.assign(x=ROWS.u + 6 * ROWS.a, y=rho * ROWS.u + (1 - rho**2) ** 0.5 * ROWS.v)
    model = regress_observations(rows.eval("y = y + 6 * a + 6 * b"), *"xy", formula="a + b", seed=0)
    assert (model.interaction_p_value.sel(effect=["a", "b"]) < 0.01).values.tolist() == [
        True,
        False,
    ]
    spearman = model.bayes.predict(a=[0, 1], b=0.5).bayes.dependence().spearman
    assert_allclose(spearman, 6 / np.pi * np.arcsin(np.array([0.75, 0.45]) / 2), atol=0.06)


def test_draws_have_the_standard_errors_of_least_squares():
    rows = ROWS.eval("y = 20 * a + u")
    drawn = moments(fit("y", rows=rows, draws=300), a=[0, 0.5, 1]).mean_y.std("draw")
    at = pd.DataFrame({"a": [0, 0.5, 1]})
    assert_allclose(drawn, smf.ols("y ~ a", rows).fit().get_prediction(at).se_mean, rtol=0.2)


def test_no_draw_puts_mass_far_from_the_data():
    model = fit("100 * a**0.5 + (1 + 3 * a) * u", "s(a)", draws=40)
    far = model.bayes.predict(a=0.05).bayes.quantile(0.999)
    assert_allclose(far, 100 * 0.05**0.5 + 1.15 * stats.norm.ppf(0.999), atol=2)


def test_models_of_separate_calls_join_if_one_is_like_the_other():
    first = fit("5 * a + u")
    second = fit("5 * a + 0.5 + 0.8 * v", like=first)
    both = xr.concat([first, second], "case", data_vars="all")
    assert_allclose(moments(both, a=0.5).mean_y, [2.5, 3], atol=0.06)
    assert_allclose(moments(both, a=0.5).std_y, [1, 0.8], rtol=0.05)


def test_predictions_have_the_breakpoints_that_are_given():
    for breaks in np.linspace(-6, 11, 35), np.linspace(-6, 11, 4):
        predicted = fit("5 * a + u", domain=(-6, 11), knots=breaks).bayes.predict(a=0.5)
        assert_allclose(np.unique(predicted.y_basis_lower), breaks[:-1])
        assert_allclose(predicted.bayes.moments().std_y, 1, rtol=0.05)


def test_a_dim_called_location_keeps_its_name(tmp_path):
    rows = ROWS.assign(location=np.where(ROWS.side > 0, "north", "south"))
    model = fit("5 * a + 10 * side + u", rows=rows, by="location")
    model.bayes.save(tmp_path / "model.nc")
    with xbayes.open_archive(tmp_path / "model.nc") as stored:
        assert_allclose(moments(stored.sel(location="north"), a=0.5).mean_y, 12.5, atol=0.1)
    assert_allclose(model.formula_location.sel(term="a", response="y"), 5, atol=0.3)


def test_a_model_without_its_first_stage_is_refused():
    model = fit("5 * a + u").drop_vars("log_spread")
    for ask in (
        lambda: model.bayes.predict(a=0),
        lambda: model.bayes.log_density(ROWS.eval("y = u")),
    ):
        with pytest.raises(ValueError, match="lost a part"):
            ask()


def test_rows_outside_the_domain_are_reported_once_and_left_out():
    rows = ROWS.eval("y = 5 * a + u + 500 * (index < 4)")
    with pytest.warns(xbayes.DataWarning, match="4 observations lie outside") as caught:
        found = fit("y", rows=rows, domain=(-9, 14))
    assert len(caught) == 1
    assert_allclose(found.location, fit("y", rows=rows[4:], domain=(-9, 14)).location, atol=1e-6)


def test_units_change_nothing():
    small, large = (fit(f"{unit} * (5 * a + skewed)", "s(a)", draws=3) for unit in (1e-9, 1e9))
    assert_allclose(*(moments(m, a=0.3).std_y * c for m, c in [(small, 1e9), (large, 1e-9)]), 1e-4)


def test_draws_of_a_trend_in_the_spread_are_as_wide_as_its_error_under_skewed_noise():
    t = np.linspace(0, 1, 1000)
    noise = np.random.default_rng(0).lognormal(0, 0.6, (100, t.size)) - 1.2
    rows = xr.Dataset({"y": (("run", "t"), 10 + np.exp(t) * noise)}, {"t": t})
    model = regress_observations(rows, "y", formula="t", dim="t", seed=0, draws=20, permutations=0)
    slopes = model.log_spread.sel(term="t")
    width = slopes.var("draw", ddof=1).mean()
    error = slopes.mean("draw").var("run", ddof=1) - width / 20
    assert np.sqrt(width / error) > 0.9


def test_seasons_that_the_formula_leaves_out_do_not_hide_a_trend():
    case = dependent.CASES["3,650 rows, ρ = 0.8, seasons"]
    with warnings.catch_warnings(action="ignore"):
        found = [dependent.tests(case, np.random.default_rng(run))["power"] for run in range(6)]
    assert sum(found) >= 4
