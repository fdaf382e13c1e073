import numpy as np
import pytest
import xarray as xr
from literal import on_gauss_points, random_grid, random_spline
from numpy.testing import assert_allclose


@pytest.mark.parametrize("samples", [8, 90])
def test_variances_are_those_of_the_values_on_a_quadrature(samples):
    splines = random_spline(0, (samples,))
    values, (_, wx), (_, wy) = on_gauss_points(splines, 5)
    rows = ((values - values.mean(axis=0)) * np.sqrt(np.outer(wx, wy) / 15)).reshape(samples, -1)
    u, singular, _ = np.linalg.svd(rows, full_matrices=False)
    result = splines.bayes.pca("s", 4)
    assert_allclose(result.explained_variance, singular[:4] ** 2 / (samples - 1))
    assert_allclose(result.explained_variance_ratio, singular[:4] ** 2 / (singular**2).sum())
    assert_allclose(abs(result.scores), abs(u * singular)[:, :4], atol=1e-9)


@pytest.mark.parametrize("make", [random_grid, random_spline])
@pytest.mark.parametrize("samples", [6, 150])
def test_components_are_orthonormal_and_rebuild_the_samples(make, samples):
    stack = make(1, (samples,), reference="pooled")
    result = stack.bayes.pca("s")
    gram = result.components.bayes.inner(result.components.rename(component="other"))
    assert_allclose(gram, np.eye(len(gram)), atol=1e-9)
    assert_allclose(result.bayes.reconstruct(), stack.bayes.clr(), atol=1e-9)
    assert_allclose(result.bayes.project(stack[:3]), result.scores[:3], atol=1e-9)
    assert_allclose(
        result.bayes.reconstruct([2.0]), result.center + 2 * result.components[0], atol=1e-9
    )


def test_the_sign_does_not_depend_on_the_order_of_the_samples(spline):
    assert_allclose(
        spline[::-1].bayes.pca("age").components, spline.bayes.pca("age").components, atol=1e-9
    )


def test_variance_splits_among_the_parts(spline):
    result, parts = spline.bayes.pca("age"), spline.bayes.decompose()
    expected = [parts[name].bayes.var("age", ddof=1) for name in result.part.values]
    assert_allclose(result.part_variance, expected)
    assert_allclose(result.explained_variance @ result.part_share, expected)


def test_other_dims_broadcast_and_nan_samples_are_left_out():
    stack = random_spline(0, (9, 2))
    stack[4, 1] = np.nan
    result = stack.bayes.pca("s", 2)
    alone = stack[:, 1].dropna("s").bayes.pca("s", 2)
    assert_allclose(result.components[1], alone.components, atol=1e-10)
    assert_allclose(result.scores[:, 1].dropna("s"), alone.scores, atol=1e-10)


def test_too_many_components_are_refused(spline):
    with pytest.raises(ValueError, match="12 or fewer"):
        spline.bayes.pca("age", 13)


def test_new_densities_are_projected_under_the_reference_of_the_pca(spline):
    modes = spline.bayes.declare(reference="pooled").bayes.pca("age", 3)
    assert_allclose(modes.bayes.project(spline[4:6]), modes.scores[4:6], atol=1e-12)


@pytest.mark.parametrize("samples", [8, 90])
@pytest.mark.parametrize("lazy", [False, True])
def test_weighted_variances_are_those_of_numpys_covariance(samples, lazy):
    splines, weights = random_spline(0, (samples,)), np.arange(samples) / 1000
    values, (_, wx), (_, wy) = on_gauss_points(splines, 4)
    rows = (values * np.sqrt(np.outer(wx, wy) / 15)).reshape(samples, -1)
    variances, vectors = np.linalg.eigh(np.cov(rows.T, aweights=weights))
    splines = splines.assign_coords(w=("s", weights))
    result = (splines.chunk(s=7) if lazy else splines).bayes.pca("s", 2, weights="w").compute()
    assert_allclose(result.explained_variance, variances[:-3:-1])
    assert_allclose(result.part_variance.sum(), variances.sum())
    scores = (rows - np.average(rows, 0, weights)) @ vectors[:, :-3:-1]
    assert_allclose(abs(result.scores), abs(scores), atol=1e-9)
    assert_allclose(splines.bayes.var("s", ddof=1, weights="w"), variances.sum())


def test_weights_may_differ_between_columns():
    stack = random_spline(0, (9, 2))
    weights = xr.DataArray([[1, 1]] * 6 + [[1, 0]] * 3, dims=("s", "t"))
    result = stack.bayes.pca("s", 2, weights=weights)
    for column, alone in enumerate([stack[:, 0], stack[:6, 1]]):
        assert_allclose(result.components[column], alone.bayes.pca("s", 2).components, atol=1e-10)
