import numpy as np
import pytest
import xarray as xr
from literal import centers_of, gaussian_counts, gaussian_logs, grid, random_grid
from numpy.testing import assert_allclose
from scipy import stats

import xbayes
from xbayes.core.statistics import independence


def test_a_grids_measures_are_those_of_the_binned_values(counts):
    table = counts[3].values
    x, y = (np.repeat(each.ravel(), table.ravel()) for each in np.indices(table.shape))
    result = counts[3].bayes.dependence()
    assert_allclose(result.pearson, stats.pearsonr(x, y)[0])
    assert_allclose(result.spearman, stats.spearmanr(x, y)[0])
    assert_allclose(result.kendall, stats.kendalltau(x, y)[0])
    product = np.outer(table.sum(axis=1), table.sum(axis=0))
    assert_allclose(result.mutual_information, stats.entropy(table.ravel(), product.ravel()))


@pytest.mark.parametrize("rho", [-0.8, 0.3])
@pytest.mark.parametrize("limit", [7, 12])
def test_a_gaussian_spline_has_the_closed_forms_on_any_domain(rho, limit):
    spline = xbayes.tutorial.gaussian((1, 1.2), rho, limit, 400).bayes.smooth(alpha=1)
    expected = {
        "pearson": rho,
        "spearman": 6 / np.pi * np.arcsin(rho / 2),
        "kendall": 2 / np.pi * np.arcsin(rho),
        "mutual_information": -np.log(1 - rho**2) / 2,
        "copula_deviance": rho**2 / (1 - rho**2) ** 2,
    }
    for name, value in spline.bayes.dependence().items():
        assert_allclose(value, expected[name], rtol=1e-5)


def rejections(tables):
    return (tables.bayes.test_independence(199, seed=0).p_value <= 0.05).mean().item()


def test_the_test_keeps_its_level_and_finds_correlation():
    edges = np.linspace(-5, 5, 21)
    # Three standard errors of 600 tables.
    assert abs(rejections(gaussian_counts(0, 600, 200, 0, edges=edges)) - 0.05) < 0.027
    assert rejections(gaussian_counts(1, 300, 200, 0.25, edges=edges)) >= 0.8


def test_the_test_finds_a_u_shape_more_often_than_chi_square():
    x, noise = np.random.default_rng(0).normal(size=(2, 150, 200))
    data = xr.Dataset({"x": (("s", "i"), x), "y": (("s", "i"), 0.3 * (x**2 - 1) + noise)})
    tables = xbayes.histogram(data, "x", "y", dim="i", bins=20, domain=(-4, 4), outside="clip")
    trimmed = [t[t.any(axis=1)][:, t.any(axis=0)] for t in tables.values]
    chi_square = np.mean([stats.chi2_contingency(t).pvalue <= 0.05 for t in trimmed])
    assert rejections(tables) > max(chi_square, 0.8)


def test_two_by_two_p_value_is_the_hypergeometric_tail():
    result = xr.DataArray([[8, 2], [3, 7]]).bayes.test_independence(20000, seed=1)
    assert_allclose(result.p_value, stats.fisher_exact([[8, 2], [3, 7]]).pvalue, atol=0.006)


def test_degenerate_tables():
    tables = xr.DataArray(
        [[[5, 3], [0, 0]], [[0, 0], [0, 0]], [[10**9, 1], [1, 10**9]]], dims=("s", "x", "y")
    )
    assert_allclose(tables.bayes.test_independence(99, seed=0).p_value, [1, np.nan, 0.01])


def test_the_test_needs_whole_counts(counts, spline):
    for wrong in (counts / 7, spline):
        with pytest.raises(ValueError, match="counts"):
            wrong.bayes.test_independence()


def test_the_normal_limit_keeps_the_level_and_agrees_with_random_tables(monkeypatch):
    tables = gaussian_counts(0, 400, 10**8, 0, edges=np.linspace(-3, 3, 7))
    assert abs(rejections(tables) - 0.05) < 0.033
    few = gaussian_counts(0, 6, 5000, 0.02, edges=np.linspace(-3, 3, 7))
    exact = few.bayes.test_independence(4000, seed=0).p_value
    monkeypatch.setattr(independence, "EXACT_UP_TO", 0)
    assert_allclose(few.bayes.test_independence(4000, seed=0).p_value, exact, atol=0.035)


def test_a_grids_copula_deviance_is_a_quarter_of_the_mean_squared_log_odds_ratio():
    density = random_grid(0, ())
    p = density.values * np.outer(
        density.x_upper - density.x_lower, density.y_upper - density.y_lower
    )
    px, py, logs = p.sum(axis=1) / p.sum(), p.sum(axis=0) / p.sum(), np.log(p)
    ratios = logs[:, None] - logs
    odds = ratios[..., None] - ratios[..., None, :]
    expected = np.einsum("ijkl,i,j,k,l", odds**2, px, px, py, py) / 4
    assert_allclose(density.bayes.dependence().copula_deviance, expected)


@pytest.mark.parametrize("kind", ["counts", "density"])
def test_shares_with_zeros_lack_only_what_needs_a_logarithm(counts, kind):
    tables = counts[:2] + xr.DataArray([0, 1], dims="age")
    result, whole = (
        (tables / 7).bayes.declare(kind=kind).bayes.dependence(),
        tables.bayes.dependence(),
    )
    whole["copula_deviance"][0] = np.nan
    xr.testing.assert_allclose(result, whole)


def test_pearsons_r_is_in_the_variables_own_units():
    """Lognormal variables: r has a closed form, and the ranks are the Gaussian's."""
    edges, rho = np.linspace(-5, 5, 61), 0.6
    logs = gaussian_logs(centers_of(edges), centers_of(edges), rho, (0.7, 0.7))
    counts = grid(np.exp(logs), np.exp(edges), np.exp(edges), kind="counts", scale="log")
    for each in (counts, counts.bayes.smooth(alpha=1)):
        pearson = each.bayes.dependence().pearson
        assert_allclose(pearson, np.expm1(rho * 0.49) / np.expm1(0.49), atol=1e-4)
    assert_allclose(each.bayes.dependence().kendall, 2 / np.pi * np.arcsin(rho), atol=1e-5)


def test_the_values_at_an_atom_are_tied():
    x, y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 5000).T
    data = {"x": np.where(x < 0.2, -1, x), "y": np.minimum(y, 0.5)}
    domain, atoms = {"x": (0.2, 4), "y": (-4, 0.5)}, {"x": -1, "y": 0.5}
    counts = xbayes.histogram(data, "x", "y", bins=12, domain=domain, atoms=atoms, outside="drop")
    cells = np.meshgrid(counts.x.values, counts.y.values, indexing="ij")
    binned = [np.repeat(each.ravel(), counts.values.ravel()) for each in cells]
    peers = {"pearson": stats.pearsonr, "spearman": stats.spearmanr, "kendall": stats.kendalltau}
    spline = counts.bayes.smooth(method="least_squares")
    exact, on_cells = spline.bayes.dependence(), spline.bayes.density().bayes.dependence()
    for name, peer in peers.items():
        assert_allclose(counts.bayes.dependence()[name], peer(*binned)[0])
        assert_allclose(exact[name], on_cells[name], atol=0.003)


def winds(coupling, samples=1, size=300):
    """Counts of speed and direction, with 30% calms and a prevailing direction."""
    rng = np.random.default_rng(0)
    angle = rng.vonmises(1, 1, (samples, size))
    speed = rng.gamma(4, np.exp(coupling * np.cos(angle))) * (rng.random(angle.shape) > 0.3)
    data = xr.Dataset({"v": (("s", "i"), speed), "d": (("s", "i"), np.degrees(angle))})
    options = {"period": {"d": 360}, "atoms": {"v": 0}, "domain": {"v": (0, 30)}, "outside": "clip"}
    return xbayes.histogram(data, "v", "d", dim="i", bins=12, **options)


def test_a_direction_has_no_correlations_and_calms_are_no_dependence():
    counts = winds(0, size=200_000)
    for each in (counts, counts.bayes.smooth(weights=counts + 0.01)):
        result = each.bayes.dependence()
        assert result[["pearson", "spearman", "kendall"]].to_dataarray().isnull().all()
        assert result.mutual_information < 0.002
    assert winds(0.5).bayes.dependence().mutual_information > 0.1


def test_the_test_on_a_circle_keeps_its_level_and_does_not_see_the_seam():
    assert abs(rejections(winds(0, 400)) - 0.05) < 0.033
    counts = winds(0.25, 50)
    assert rejections(counts) > 0.8
    turned = counts.copy(data=np.roll(counts, 5, axis=-1))
    assert_allclose(*(each.bayes.test_independence(9).statistic for each in (counts, turned)))
