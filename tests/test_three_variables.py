"""Three variables: against a Gaussian's closed forms, and through every public call."""

import re
from itertools import combinations, permutations
from operator import attrgetter
from pathlib import Path

import boost_histogram as bh
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import interpolate, stats

import xbayes
from xbayes import estimate_observations

COVARIANCE = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
LAW = stats.multivariate_normal(np.zeros(3), COVARIANCE)
ROWS = pd.DataFrame(LAW.rvs(2000, random_state=0), columns=list("xyz")).assign(
    g=np.arange(2000) % 8
)


@pytest.fixture(scope="module")
def normal():
    """The Gaussian itself, since its logarithm is a spline."""
    like = xbayes.histogram(ROWS, *"xyz", domain=(-7, 7), bins=20).bayes.smooth(knots=10, degree=3)
    at, knots = like.x_basis.values, np.r_[like.x_basis_lower, [7] * 4]
    inverse = np.linalg.inv(interpolate.BSpline.design_matrix(at, knots, 3).toarray())
    logs = LAW.logpdf(np.stack(np.meshgrid(at, at, at, indexing="ij"), -1))
    return like.copy(data=np.einsum("ai,bj,ck,ijk->abc", *[inverse] * 3, logs, optimize=True)).bayes


@pytest.fixture(scope="module")
def counts():
    return xbayes.histogram(ROWS, *"xyz", by="g", bins=8)


def test_moments_probabilities_and_densities_are_the_gaussians(normal):
    found = normal.moments()
    assert_allclose(
        [found.covariance_x_y, found.covariance_x_z, found.covariance_y_z],
        [0.6, 0.3, 0.5],
        atol=1e-5,
    )
    orthant = 1 / 8 + np.arcsin([0.6, 0.3, 0.5]).sum() / (4 * np.pi)
    assert_allclose(normal.probability(dict.fromkeys("xyz", (0, None))), orthant, rtol=1e-5)
    assert_allclose(normal.quantile([0.001, 0.9], "y"), stats.norm.ppf([0.001, 0.9]), atol=1e-5)
    assert_allclose(
        normal.expect(lambda x, y, z: x + y > z + 1), stats.norm.sf(1, scale=2.6**0.5), atol=1e-3
    )
    assert_allclose(normal.log_density(ROWS), LAW.logpdf(ROWS[list("xyz")]), atol=1e-4)
    assert_allclose(normal.mode().to_array(), 0, atol=1e-4)


def test_regions_are_those_of_chi_square(normal):
    p = np.array([0.01, 0.5, 0.9, 0.99, 0.9999])
    held = stats.chi2(3).cdf(2 * (LAW.logpdf([0, 0, 0]) - np.log(normal.level(p))))
    assert (abs(held - p) < np.minimum(0.002, 0.02 * (1 - p))).all()
    outside = stats.chi2(3).sf(2 * (LAW.logpdf([0, 0, 0]) - LAW.logpdf(ROWS[list("xyz")])))
    assert (abs(1 - normal.coverage(ROWS) - outside) < np.minimum(0.002, 0.02 * outside)).all()


@pytest.mark.parametrize("order", ["xyz", "zxy", "yzx"])
def test_ranks_are_those_of_the_cholesky_factor(normal, order):
    places = ["xyz".index(name) for name in order]
    scores = np.linalg.solve(
        np.linalg.cholesky(COVARIANCE[np.ix_(places, places)]), ROWS[list(order)].T
    )
    ranks = normal.rosenblatt(ROWS, order=list(order))
    assert_allclose(ranks[list(order)].to_array(), stats.norm.cdf(scores), atol=1e-4)
    assert_allclose(normal.inverse_rosenblatt(ranks).to_array().T, ROWS[list("xyz")], atol=1e-4)


def test_marginals_and_conditionals_are_gaussian(normal):
    pair = normal.marginal(["z", "x"], "arithmetic")
    assert pair.dims == ("z_basis", "x_basis")
    assert_allclose(pair.bayes.level(0.9), 0.1 / (2 * np.pi * 0.91**0.5), rtol=1e-4)
    given = normal.conditional(y=1).bayes.moments()
    assert_allclose([given.mean_x, given.std_z, given.covariance], [0.6, 0.75**0.5, 0], atol=1e-4)
    slopes = np.linalg.solve(COVARIANCE[:2, :2], COVARIANCE[2, :2])
    assert_allclose(
        normal.conditional(y=[0, 1], x=2).bayes.moments().mean_z,
        slopes @ [[2, 2], [0, 1]],
        atol=1e-4,
    )
    assert_allclose(
        normal.conditional(y=slice(0, None)).bayes.moments().mean_z,
        0.5 * (2 / np.pi) ** 0.5,
        atol=1e-4,
    )


def test_the_dependence_of_each_pair_and_given_the_third(normal):
    found, precision = normal.dependence(), np.linalg.inv(COVARIANCE)
    partial = [
        precision[i, j] ** 2 / precision[i, i] / precision[j, j]
        for i, j in combinations(range(3), 2)
    ]
    assert found.pair.values.tolist() == ["x_y", "x_z", "y_z"]
    assert_allclose(found.kendall, 2 / np.pi * np.arcsin([0.6, 0.3, 0.5]), atol=1e-4)
    assert_allclose(found.conditional_information, -np.log1p(-np.array(partial)) / 2, atol=1e-4)


@pytest.mark.parametrize("reference", ["uniform", "lebesgue", "pooled"])
def test_the_seven_parts_add_up_and_are_orthogonal(counts, reference):
    whole = counts.bayes.declare(reference=reference).bayes.smooth(knots=3, method="least_squares")
    found = whole.bayes.decompose()
    names = [name for name in found if re.fullmatch("(marginal|interaction)_.*", name)]
    assert len(names) == 7
    assert abs(sum(found[name] for name in names) - whole).max() < 1e-10
    assert_allclose(sum(found[f"norm_{name}"] ** 2 for name in names), found.norm**2)
    for a, b in combinations(names, 2):
        assert abs(found[a].bayes.inner(found[b])).max() < 1e-10
    assert whole.bayes.pca().part.values.tolist() == names


def test_an_interaction_that_is_absent_is_shrunk_away():
    x, y, noise = np.random.default_rng(0).normal(size=(3, 3000))
    plain, turning = (
        estimate_observations({"x": x, "y": y, "z": z + noise}, *"xyz")
        .bayes.declare(reference="pooled")
        .bayes.deviance()
        for z in (0.8 * y, 0.8 * np.tanh(x) * y)
    )
    assert (
        max(plain.norm_interaction_x_z, plain.norm_interaction_x_y_z)
        < 0.05 * plain.norm_interaction_y_z
    )
    assert turning.norm_interaction_x_y_z > 5 * turning.norm_interaction_y_z


@pytest.mark.filterwarnings("ignore::xbayes.DataWarning")
@pytest.mark.parametrize("order", list(permutations(["speed", "angle", "heat"]))[::2])
def test_calms_keep_their_share_and_their_temperature_in_any_order(order):
    rng = np.random.default_rng(0)
    is_calm = rng.random(3000) < 0.1
    rows = {
        "speed": ~is_calm * 6 * rng.weibull(2, 3000),
        "angle": np.where(is_calm, np.nan, np.degrees(rng.vonmises(1, 2, 3000)) % 360),
        "heat": rng.normal(10 - 3 * is_calm, 2),
    }
    fit = estimate_observations(rows, *order, period={"angle": 360}, atoms={"speed": 0}).bayes
    assert_allclose(fit.probability(speed=(0, 0), angle=(0, 90)), is_calm.mean() / 4, atol=1e-3)
    calm = fit.conditional(speed=0).bayes.moments()
    assert_allclose([calm.mean_heat, calm.std_heat], [7, 2], atol=0.25)
    assert_allclose(fit.moments().mean_angle, np.degrees(1), atol=2)


def test_what_is_too_much_or_ambiguous_is_refused():
    with pytest.raises(ValueError, match="one to three"):
        estimate_observations(ROWS, *"xyzg")
    with pytest.raises(ValueError, match=r"would need .* [GT]B"):
        xbayes.histogram(ROWS.assign(g=range(2000)), *"xyz", by="g", bins=400)
    with pytest.raises(ValueError, match="which two of 'x', 'y', 'z'"):
        xbayes.histogram(ROWS.abs(), *"xyz", atoms={"x": 0, "y": 0}, period={"z": 1})


def test_a_lazy_fit_is_the_eager_one():
    data = ROWS.to_xarray()
    lazy, eager = (
        estimate_observations(d, *"xyz", draws=2, seed=0) for d in (data.chunk(index=700), data)
    )
    assert lazy.chunks
    assert_allclose(lazy, eager, atol=1e-5)


def calls(counts, folder):
    """The arguments of each public call, and what it is called on if that is not one fit."""
    fits = counts.bayes.estimate(knots=4)
    modes, model = fits.bayes.pca(), fits.bayes.regress("g", permutations=9)
    fit, rows, cube = fits[0], ROWS[:50], bh.Histogram(*[bh.axis.Regular(4, -5, 5)] * 3)
    fit.bayes.save(folder / "stored.nc")
    on_counts = ["replace_zeros", "estimate", "smooth", "gcv", "test_independence", "plot.gcv"]
    return fit, {
        **dict.fromkeys(
            ["histogram", "estimate_observations", "smooth_observations"], (xbayes, ROWS, *"xyz")
        ),
        **dict.fromkeys(on_counts, (counts.bayes,)),
        **dict.fromkeys(["mean", "var", "mixture", "pca"], (fits[:2].bayes,)),
        **dict.fromkeys(["coverage", "log_density", "rosenblatt"], (fit.bayes, rows)),
        **dict.fromkeys(
            ["perturb", "subtract", "inner", "distance", "divergence"], (fit.bayes, fits[1])
        ),
        **dict.fromkeys(["level", "contour", "power"], (fit.bayes, 0.5)),
        **dict.fromkeys(["check", "plot.check"], (fit.bayes, counts[0])),
        **dict.fromkeys(["probability", "truncate"], (fit.bayes, {"x": (0, 1)})),
        **dict.fromkeys(["cdf", "conditional"], (fit.bayes, {"z": 0})),
        **dict.fromkeys(["sample", "rebin"], (fit.bayes, 5)),
        "regress_observations": lambda: xbayes.regress_observations(
            ROWS, *"xyz", formula="g", knots=4
        ),
        "from_boost_histogram": (xbayes, cube.fill(rows.x, rows.y, rows.z)),
        "open_archive": lambda: xbayes.open_archive(folder / "stored.nc").load().coefficients,
        "marginal": (fit.bayes, ["x", "z"], "geometric"),
        "expect": (fit.bayes, lambda x, y, z: x * y * z),
        "quantile": (fit.bayes, 0.5, "z"),
        "inverse_rosenblatt": (fit.bayes, dict.fromkeys("xyz", (0.3, 0.6))),
        "regress": (fits.bayes, "g"),
        "predict": (model.bayes, {"g": 3}),
        **dict.fromkeys(["summary", "plot.effects"], (model.bayes,)),
        "project": (modes.bayes, fits),
        "reconstruct": (modes.bayes,),
        "save": (fit.bayes, folder / "a.nc"),
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_public_call_works_or_names_the_way_to_two_variables(counts, tmp_path):
    page = (Path(__file__).parents[1] / "docs/api.rst").read_text("utf-8")
    names = re.findall(
        r"^   (?:xbayes|Data\w+\.bayes)\.(?!tutorial)([a-z][\w.]+)$", page, re.MULTILINE
    )
    (fit, given), refused = calls(counts, tmp_path), {}
    assert len(names) > 50
    for name in names:
        call = given.get(name, (fit.bayes,))
        try:
            found = call() if callable(call) else attrgetter(name)(call[0])(*call[1:])
        except ValueError as error:
            refused[name] = str(error)
            continue
        arrays = found.values() if isinstance(found, xr.Dataset) else [found]
        assert all(each.notnull().any() for each in arrays if isinstance(each, xr.DataArray)), name
    plt.close("all")
    assert set(refused) == {
        "contour",
        "test_independence",
        "plot.check",
        "plot.decomposition",
        "plot.surface",
    }
    assert all("conditional" in text and "marginal" in text for text in refused.values())


def test_a_corner_plot_has_each_pair_under_its_marginals_with_the_rows_on_it(normal):
    figure = normal.plot(probabilities=[0.5, 0.9], data=ROWS[:100])
    panels = {ax.get_subplotspec().num1: ax for ax in figure.axes if ax.has_data()}
    assert sorted(panels) == [0, 3, 4, 6, 7, 8]
    assert [panels[i].get_xlabel() for i in (6, 7, 8)] == list("xyz")
    assert panels[7].get_xlim() == panels[4].get_xlim() == panels[3].get_ylim()
    assert any(len(each.get_offsets()) == 100 for each in panels[6].collections)
    at, heights = panels[0].lines[0].get_data()
    assert_allclose(heights, stats.norm.pdf(at), atol=0.02)
    plt.close(figure)


@pytest.fixture(scope="module")
def sheet():
    """Skewed variables, of which the third is nearly a curved function of the others."""
    u, v, noise = np.random.default_rng(0).normal(size=(3, 4000))
    x, y = np.exp(0.5 * u), np.exp(0.3 * u + 0.4 * v)
    rows = pd.DataFrame({"x": x, "y": y, "z": np.sqrt(x * y) * np.exp(0.05 * noise)})
    return rows, estimate_observations(rows, *"xyz", scale={"x": "log"}).bayes


def test_regions_of_a_skewed_sheet_hold_their_share_of_the_rows(sheet):
    rows, fit = sheet
    assert stats.kstest(fit.coverage(rows), "uniform").statistic < 0.05


def test_a_pair_marginal_of_a_skewed_sheet_has_its_probabilities(sheet):
    rows, fit = sheet
    at = {"x": rows.x.median(), "z": rows.z.median()}
    pair = fit.marginal(["x", "z"], "arithmetic").bayes.cdf(**at)
    assert_allclose(pair, fit.probability({k: (None, v) for k, v in at.items()}), atol=1e-3)
    assert_allclose(pair, ((rows.x < at["x"]) & (rows.z < at["z"])).mean(), atol=0.015)


def test_groups_whose_rows_lie_on_a_line_get_a_wide_fit():
    rows = np.random.default_rng(0).normal(size=(3, 220))
    groups = np.r_[np.arange(200) // 100, 2 + np.arange(20) // 2]
    with pytest.warns(xbayes.FitWarning, match="fewer than 18"):
        fits = xbayes.estimate_observations(
            dict(zip("xyz", rows, strict=True), g=groups), *"xyz", by="g", full=True
        )
    assert fits.converged.all()
    assert abs(fits.coefficients.bayes.dependence().pearson).max() < 0.999
