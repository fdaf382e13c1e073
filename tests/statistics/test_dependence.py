import numpy as np
import pytest
import xarray as xr
from literal import gaussian_counts
from numpy.testing import assert_allclose
from scipy import stats

import xbayes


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
