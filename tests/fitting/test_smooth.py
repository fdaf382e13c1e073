import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from literal import centers_of, discrete_clr, grid, random_grid, theorem_5_1, uneven
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import xbayes

# Each case names the independent implementation that computed it.
REFERENCE = json.loads((Path(__file__).parents[1] / "data/smoothing.json").read_text())


def test_bivariate_fit_equals_skindersoes_r_implementation():
    case = REFERENCE["bivariate"]
    counts = xr.DataArray(case["counts"], dims=list(case["edges"]))
    counts = counts.bayes.declare(edges=case["edges"], reference="lebesgue")
    spline = counts.bayes.smooth(case["knots"], case["degree"], case["penalty"], case["alpha"])
    values = spline.bayes.evaluate(weight=counts.weight, height=counts.height)
    assert_allclose(values, case["clr_at_cell_centers"], atol=case["atol"], rtol=0)
    numbers = spline.bayes.deviance()
    assert_allclose(numbers.deviance, case["deviance_lebesgue"], rtol=case["rtol"])
    assert_allclose(numbers.relative_deviance, case["relative_deviance"], rtol=case["rtol"])


def test_univariate_fit_equals_robcompositions():
    case = REFERENCE["univariate"]
    amounts = grid(case["amount_per_cell"], case["edges"], kind="counts")
    options = {key: case[key] for key in ("knots", "degree", "penalty", "alpha")}
    fit = amounts.bayes.smooth(**options, full=True)
    values = fit.coefficients.bayes.evaluate(x=amounts.x)
    assert_allclose(values, case["clr_at_cell_centers"], atol=case["atol"], rtol=0)
    assert_allclose(fit.gcv, case["gcv"], rtol=case["rtol"])


@pytest.mark.parametrize("alpha", [1, 0.5, 1e-3, 1e-10])
@pytest.mark.parametrize("cells", ["plain", "weights", "missing", "both"])
@pytest.mark.parametrize(
    ("degrees", "orders"),
    [((2, 2), (1, 1)), ((3, 2), (2, 0)), ((1, 4), (0, 3)), ((2, 3), (0, 0)), ((3,), (2,))],
)
def test_fit_equals_the_literal_theorem(alpha, cells, degrees, orders):
    rng, names = np.random.default_rng(1), "xy"[: len(degrees)]
    edges = [uneven(rng, -1, 2, 13), uneven(rng, 10, 15, 11)][: len(names)]
    breaks = [uneven(rng, -1, 2, 4), uneven(rng, 10, 15, 3)][: len(names)]
    density = rng.lognormal(size=(2, *(len(each) - 1 for each in edges)))
    weights = rng.uniform(0.2, 3, density.shape) if cells in ("weights", "both") else None
    if cells in ("missing", "both"):
        density[0].flat[[3, 7]] = np.nan
    options = [dict(zip(names, each, strict=True)) for each in (breaks, degrees, orders)]
    skipna = bool(np.isnan(density).any())
    fit = grid(density, *edges).bayes.smooth(*options, alpha, weights, skipna, full=True)
    for i in range(2):
        clr, own = discrete_clr(density[i], edges), None if weights is None else weights[i]
        expected = theorem_5_1(
            clr, list(map(centers_of, edges)), breaks, degrees, orders, alpha, own
        )
        for name, value in zip(("coefficients", "edf", "gcv"), expected, strict=True):
            assert_allclose(fit[name][i], value, rtol=1e-8, atol=1e-8)


def literal_gcv(counts, log_stiffness):
    edges = np.linspace(35, 175, 11), np.linspace(140, 200, 11)
    centers, breaks = list(map(centers_of, edges)), [np.linspace(e[0], e[-1], 5) for e in edges]
    clr = [discrete_clr(np.maximum(each, 2 / 3), edges) for each in counts.values]
    alpha = 1 / (1 + np.exp(log_stiffness))
    return np.mean([theorem_5_1(each, centers, breaks, (2, 2), (1, 1), alpha)[2] for each in clr])


def test_gcv_finds_the_minimum_of_the_literal_mean(counts):
    few = counts[:4]
    best = minimize_scalar(lambda t: literal_gcv(few, t), bracket=(0, 3, 8), tol=1e-7).x
    assert_allclose(
        few.bayes.smooth(knots=5, method="least_squares").alpha, 1 / (1 + np.exp(best)), rtol=1e-4
    )
    curve = few.bayes.gcv([0.5, 0.01], knots=5).gcv.mean("age")
    assert_allclose(curve, [literal_gcv(few, 0), literal_gcv(few, np.log(99))], rtol=1e-9)


def test_gcv_each_equals_fitting_each_alone(counts):
    together = counts[:3].bayes.smooth(alpha="gcv-each")
    for i in range(3):
        xr.testing.assert_allclose(
            together[i], counts[i].bayes.smooth(method="least_squares"), rtol=1e-6, atol=1e-7
        )


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("options", [{}, {"degree": 3, "penalty": 2}, {"alpha": "gcv-each"}])
def test_units_do_not_change_the_gcv_fit(counts, scale, options):
    scaled = counts.bayes.declare(edges={"weight": np.linspace(35, 175, 11) * scale})
    assert_allclose(scaled.bayes.smooth(**options), counts.bayes.smooth(**options), atol=1e-7)


def test_minimum_at_the_smooth_end_gives_the_penaltys_null_space():
    x = np.arange(12.0)
    checkerboard = 0.01 * np.outer((-1) ** x, (-1) ** x)
    logs = grid(np.sin(x / 4)[:, None] + x / 5 + checkerboard, range(13), range(13), kind="clr")
    assert logs.bayes.smooth(knots=4).bayes.deviance().norm_interaction < 1e-8


def test_minimum_at_the_rough_end_reproduces_a_spline():
    edges = np.linspace(-1, 1, 13)
    x = centers_of(edges)
    logs = grid(x[:, None] * (1 + x**2), edges, edges, kind="clr")
    assert_allclose(logs.bayes.smooth().bayes.evaluate(x=x, y=x), logs, atol=1e-6)


def test_reference_changes_the_geometry_and_not_the_fitted_density():
    plain = random_grid(0)
    tilted = plain.bayes.declare(reference={"x": lambda x: np.exp(-(x**2))})
    for source in (tilted, tilted.bayes.clr()):
        assert_allclose(source.bayes.smooth().bayes.density(), plain.bayes.smooth().bayes.density())


def test_empty_fraction_counts_the_zeros(counts):
    expected = (counts == 0).mean(["weight", "height"])
    assert_allclose(counts.bayes.smooth(full=True, method="least_squares").empty_fraction, expected)


def test_each_group_gets_its_own_sturges_grid_and_all_share_alpha(people):
    domain = {"weight": (35, 175), "height": (140, 200)}
    people = people[people.weight.between(35, 175) & people.height.between(140, 200)]
    groups = [people[people.age.between(a, b - 1)] for a, b in [(20, 22), (22, 60)]]
    fit = xbayes.smooth_observations(
        people,
        "weight",
        "height",
        by={"age": [20, 22, 60]},
        domain=domain,
        knots=5,
        method="least_squares",
    )

    def literal(alpha):
        for group in groups:
            bins = int(np.ceil(np.log2(len(group)) + 1))
            table, *edges = np.histogram2d(group.weight, group.height, bins, list(domain.values()))
            breaks = [np.linspace(*ends, 5) for ends in domain.values()]
            clr = discrete_clr(np.maximum(table, 2 / 3), edges)
            yield theorem_5_1(clr, list(map(centers_of, edges)), breaks, (2, 2), (1, 1), alpha)

    alpha = fit.alpha.item()
    assert_allclose(fit, [each[0] for each in literal(alpha)], atol=1e-8)
    scores = [sum(each[2] for each in literal(alpha * factor)) for factor in (0.98, 1, 1.02)]
    assert np.argmin(scores) == 1


def test_a_group_too_small_for_the_knots_is_named(people):
    with pytest.raises(ValueError, match=r"at age=\d+, with \d+ observations.*too few"):
        xbayes.smooth_observations(
            people[:300], "weight", "height", by="age", knots=5, method="least_squares"
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"knots": {"weight": [35, 100, 80, 175]}}, "knots of 'weight' do not increase"),
        ({"knots": {"height": [150, 170, 200]}}, "knots of 'height'.*span 140 to 200"),
        ({"knots": 12}, "'weight' has 10 cells, too few.*knots=9 or fewer"),
        ({"knots": 10**4}, "10,000 knots.*would need"),
        ({"knots": {"wieght": 4}}, "Did you mean 'weight'"),
        ({"alpha": 0}, r"\(0, 1\]"),
        ({"alpha": 1.5}, r"\(0, 1\]"),
        ({"alpha": np.nan}, r"\(0, 1\]"),
        ({"alpha": "GCV"}, "Did you mean 'gcv'"),
        ({"penalty": 2}, "from 0 to 1"),
        ({"degree": 0}, "degree of 'weight'"),
        ({"weights": -np.ones((10, 10))}, "age=15 has a weight that is negative"),
        ({"weights": np.ones(3)}, "shape"),
        ({"weights": np.eye(10)}, "age=15 has too few observed cells"),
    ],
)
def test_bad_options_name_their_remedy(counts, options, message):
    with pytest.raises(ValueError, match=message):
        counts.bayes.smooth(**options, method="least_squares")


def test_the_knots_that_the_error_offers_do_work(counts):
    assert np.isfinite(counts.bayes.smooth(knots=9)).all()


@pytest.mark.parametrize("alpha", ["gcv", "gcv-each", 1e-4])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_reported_stiffness_repeats_a_fit(counts, alpha, lazy):
    edges = np.linspace(1e-5, 2e-5, 11)
    tiny = counts.bayes.declare(edges=edges) if isinstance(alpha, str) else counts
    tiny = tiny.where(tiny.age > 15, 0)
    tiny = tiny.chunk(age=5) if lazy else tiny
    fit = tiny.bayes.smooth(degree=3, penalty=2, alpha=alpha)
    again = tiny.bayes.smooth(degree=3, penalty=2, stiffness=fit.stiffness)
    xr.testing.assert_allclose(again, fit, atol=1e-9)
    assert abs(fit - tiny.bayes.smooth(degree=3, penalty=2, alpha=1)).max() > 0.1


def test_stiffness_is_the_odds_against_alpha_on_the_unit_square(counts):
    square = counts.bayes.declare(edges=np.linspace(0, 1, 11))
    xr.testing.assert_allclose(square.bayes.smooth(stiffness=4), square.bayes.smooth(alpha=0.2))
    for bad in ({"stiffness": -1}, {"stiffness": np.nan}, {"stiffness": 1, "alpha": 0.5}):
        with pytest.raises(ValueError, match="stiffness"):
            square.bayes.smooth(**bad)


def test_a_users_own_stiffness_is_kept(counts):
    fit = counts.assign_coords(stiffness=counts.age * 2).bayes.smooth(method="least_squares")
    assert_allclose(fit.stiffness, counts.age * 2)
    assert_allclose(counts.rename(age="stiffness").bayes.smooth(method="least_squares"), fit)
    together = xr.Dataset({"n": counts, "stiffness": counts.age * 2}).bayes.smooth(
        method="least_squares"
    )
    assert_allclose(together.stiffness, fit.stiffness)
    assert together.n_stiffness == fit.smoothing_stiffness


def test_fits_joined_as_documented_keep_their_own_alpha(counts):
    fits = [counts[:4].bayes.smooth(alpha=0.1), counts[4:].bayes.smooth(alpha=0.9)]
    with xr.set_options(use_new_combine_kwarg_defaults=True):
        joined = xr.concat(fits, "age", coords="different", compat="equals")
    assert_allclose(joined.alpha, [0.1] * 4 + [0.9] * 9)
    xr.testing.assert_allclose(counts.bayes.smooth(stiffness=joined.stiffness), joined)
