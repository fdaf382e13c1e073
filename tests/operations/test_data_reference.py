"""The geometry of a fit follows its data, and not its domain."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xbayes
from xbayes import estimate_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def normal(rho, size=3000, seed=0):
    x, y = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], size).T
    return pd.DataFrame({"x": x, "y": y})


def literal_deviance(rho):
    """Δ² and R² of a Gaussian, by the definition."""
    z = np.linspace(-7, 7, 561)
    p = stats.norm.pdf(z)
    f = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).pdf(np.dstack(np.meshgrid(z, z)))
    logs, p = np.log(f + 0.01 * np.outer(p, p)), p / p.sum()
    logs -= p @ logs @ p
    interaction = logs - (logs @ p)[:, None] - p @ logs
    return p @ interaction**2 @ p, (p @ interaction**2 @ p) / (p @ logs**2 @ p)


@pytest.mark.parametrize("rho", [0.3, 0.7, 0.9])
@pytest.mark.parametrize("limit", [6, 8])
def test_a_gaussian_has_one_deviance_on_any_domain(rho, limit):
    grid = xbayes.tutorial.gaussian(sigma=(1, 1), rho=rho, limit=limit, cells=120)
    for each in grid, grid.bayes.smooth(method="least_squares"):
        each = each.bayes.declare(reference="data").bayes
        found = each.deviance()
        assert_allclose([found.deviance, found.relative_deviance], literal_deviance(rho), rtol=0.01)
        assert_allclose(each.dependence().copula_deviance, found.deviance, rtol=0.01)
        # Between samples, the floored logarithm is projected on the fit's own knots.
        assert_allclose(each.norm(), found.norm, rtol=0.02)


def test_a_fits_deviance_does_not_follow_its_domain():
    fits = [estimate_observations(normal(0.7), "x", "y", domain=(-end, end)) for end in (5, 10)]
    found = [each.bayes.deviance().deviance for each in fits]
    assert_allclose(found[0], found[1], rtol=0.05)
    assert_allclose(found, literal_deviance(0.7)[0], rtol=0.1)


def test_independent_variables_have_no_deviance_wherever_the_other_samples_lie():
    rows = pd.concat([(normal(0, 1000, i) + 6 * i).assign(g=i) for i in range(3)])
    assert estimate_observations(rows, "x", "y", by="g").bayes.deviance().deviance.max() < 0.03


def test_nor_have_they_on_other_kinds_of_axis():
    rng = np.random.default_rng(0)
    rows = {
        "speed": rng.weibull(2, 4000) * (rng.random(4000) < 0.8),
        "direction": np.degrees(rng.vonmises(1, 2, 4000)),
        "dust": rng.lognormal(size=4000),
    }
    options = {"period": {"direction": 360}, "atoms": {"speed": 0}}
    fit = estimate_observations(rows, *rows, scale={"dust": "log"}, **options)
    assert fit.bayes.deviance().deviance < 0.03
    assert (
        estimate_observations(rows, "speed", "direction", **options).bayes.deviance().deviance
        < 0.03
    )


@pytest.mark.parametrize("rho", [0.5, 0.98])
def test_the_parts_add_up_and_the_interaction_is_positive_along_the_ridge(rho):
    fit = estimate_observations(np.exp(normal(rho) / 2), "x", "y")
    parts = fit.bayes.decompose()
    assert_allclose(parts.norm**2, parts.norm_independent**2 + parts.deviance)
    whole = parts.independent.bayes.perturb(parts.interaction)
    assert whole.bayes.divergence(fit, "total_variation") < 0.02
    rest = fit.bayes.subtract(parts.interaction)
    assert_allclose(rest.bayes.quantile(0.5, "x"), 1, atol=0.1)
    corners = parts.interaction.bayes.evaluate(x=[0.6, 1.7], y=[0.6, 1.7])
    assert (np.sign(corners) == [[1, -1], [-1, 1]]).all()
    geometric = fit.bayes.marginal("x", "geometric")
    levels = [0.1, 0.5, 0.9]
    assert_allclose(geometric.bayes.quantile(levels), parts.marginal_x.bayes.quantile(levels), 0.02)


def test_the_seven_parts_of_three_variables_add_up():
    rows = normal(0.6).assign(z=normal(0, seed=1).x)
    parts = estimate_observations(rows, *"xyz").bayes.decompose()
    names = [f"marginal_{name}" for name in "xyz"]
    names += [f"interaction_{'_'.join(own)}" for n in (2, 3) for own in combinations("xyz", n)]
    assert_allclose(sum(parts[f"norm_{name}"] ** 2 for name in names), parts.norm**2)
    assert_allclose(parts.norm_interaction_x_y**2, literal_deviance(0.6)[0], rtol=0.15)
    assert parts.norm_interaction_x_z**2 < 0.03


@pytest.fixture(scope="module")
def shifted():
    rows = pd.concat([(normal(0.5, 4000, i) + i).assign(g=i) for i in range(4)])
    return estimate_observations(rows, "x", "y", by="g")


def test_distances_are_those_of_the_definition(shifted):
    z = np.linspace(-6, 9, 301)
    grid, cov = np.dstack(np.meshgrid(z, z)), [[1, 0.5], [0.5, 1]]
    p = np.mean([stats.norm.pdf(z, i) for i in range(4)], axis=0)
    floor, p = 0.01 * np.outer(p, p), p / p.sum()
    logs = [np.log(stats.multivariate_normal([i, i], cov).pdf(grid) + floor) for i in range(4)]
    expected = [[np.sqrt(p @ (a - b - p @ (a - b) @ p) ** 2 @ p) for a in logs] for b in logs]
    found = shifted.bayes.distance(shifted.rename(g="other"))
    assert_allclose(found, expected, rtol=0.07, atol=1e-6)
    features = shifted.bayes.features().values
    assert_allclose(np.linalg.norm(features[:, None] - features, axis=2), found, atol=1e-8)
    assert_allclose(shifted.bayes.var(), (found**2).mean() / 2)
    assert_allclose(shifted.bayes.inner(shifted), shifted.bayes.norm() ** 2)


def test_measures_stay_lazy_and_a_sample_without_data_leaves_the_others_alone(shifted, no_compute):
    with_gap = shifted.reindex(g=range(5))
    with no_compute():
        lazy = with_gap.chunk(g=2).bayes
        found = [lazy.norm(), lazy.deviance().deviance, lazy.decompose().interaction]
    eager = shifted.bayes
    expected = [eager.norm(), eager.deviance().deviance, eager.decompose().interaction]
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours[:4], theirs, atol=1e-8)
        assert ours[4].isnull().all()


def test_least_squares_on_fits_is_not_ruled_by_their_extrapolation(shifted):
    modes = shifted.bayes.pca(method="least_squares")
    assert_allclose(modes.explained_variance.sum(), shifted.bayes.var(ddof=1), rtol=0.05)
    assert_allclose(modes.bayes.project(shifted), modes.scores, atol=1e-8)


def test_the_reference_changes_no_value_and_is_stored(shifted, tmp_path):
    uniform = shifted.bayes.declare(reference="uniform")
    assert_allclose(uniform, shifted, atol=1e-10)
    assert_allclose(uniform.bayes.power(2), shifted.bayes.power(2), atol=1e-10)
    assert (uniform.bayes.deviance().deviance > 5 * shifted.bayes.deviance().deviance).all()
    xr.Dataset({"fit": shifted}).bayes.save(tmp_path / "fit.nc")
    with xbayes.open_archive(tmp_path / "fit.nc") as stored:
        assert stored.attrs["xbayes_format"] == 4
        bare = stored.fit.drop_attrs()
        assert_allclose(bare.bayes.deviance().deviance, shifted.bayes.deviance().deviance)
    with pytest.raises(ValueError, match="is for all variables"):
        uniform.bayes.declare(reference={"x": "data"})
