"""The sums that stand for rows, and the derivatives that Newton's method rests on."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.interpolate import BSpline

import xbayes
from xbayes.core.arrays.cholesky import inverse_cholesky
from xbayes.core.arrays.gram import Gram
from xbayes.core.likelihood.basis import PenaltyBases
from xbayes.core.likelihood.samples import CellCounts, RowSums
from xbayes.core.rows.row_sums import RowSummer
from xbayes.core.space.axis import Axis
from xbayes.core.space.binning import Bins, Counter
from xbayes.core.stack_models.common_basis import CommonBasis
from xbayes.core.stack_models.linear import LinearLikelihood, MixedLikelihood

CELLS = tuple(Axis(name, np.linspace(0, 1, 9)) for name in "xy")
SPLINES = tuple(cells.with_breaks(np.array([0, 0.2, 0.7, 1]), 3) for cells in CELLS)
POINTS = np.random.default_rng(0).beta(2, 3, (2, 3, 200))
SIZE = 12


def row_sums(points, steps=(0, 0)):
    summer = RowSummer(tuple(map(Bins, CELLS)), 1, "drop", splines=SPLINES, steps=steps)
    return RowSums(CELLS, SPLINES, summer.count(list(points), 1)[0])


def cell_counts(spread=0.0):
    counts = Counter(tuple(map(Bins, CELLS)), 1, "drop").count(list(POINTS), 1)[0]
    return CellCounts(CELLS, SPLINES, counts.astype(float), spread)


def likelihood_of(samples):
    return CommonBasis.of(PenaltyBases(CELLS, SPLINES), samples).likelihood(samples, SIZE, [0, 0])


def batches_of(samples):
    common = CommonBasis.of(PenaltyBases(CELLS, SPLINES), samples)
    return common.batches(samples, SIZE, [[0, 1], [0, 0], [0, 1]])


def differences(function, theta, step=1e-5):
    """Central differences, along a new last axis."""
    units = step * np.eye(theta.shape[1])
    return np.stack([(function(theta + u) - function(theta - u)) / (2 * step) for u in units], -1)


def b_splines(values):
    return BSpline(np.pad(SPLINES[0].breaks, 3, "edge"), np.eye(6), 3)(values)


def test_moments_are_sums_of_b_splines_at_the_rows():
    expected = b_splines(POINTS[0]).swapaxes(1, 2) @ b_splines(POINTS[1])
    assert_allclose(row_sums(POINTS).moments, expected, atol=1e-10)


def test_a_rounded_value_gives_the_mean_over_its_step_within_the_domain():
    x, y = np.array([0.0, 0.25, 0.25, 0.75]), np.array([0.1, 0.5, 0.6, 0.9])
    ends = np.clip([x - 0.125, x + 0.125], 0, 1).T
    means = np.array([integrate.quad_vec(b_splines, a, b)[0] / (b - a) for a, b in ends])
    found = row_sums([x[None], y[None]], steps=(0.25, 0)).moments[0]
    assert_allclose(found, means.T @ b_splines(y), atol=1e-7)


@pytest.mark.parametrize("samples", [row_sums(POINTS), cell_counts(), cell_counts(spread=0.3)])
def test_the_gradient_is_that_of_the_value(samples):
    likelihood, theta = likelihood_of(samples), np.random.default_rng(1).normal(0, 0.3, (3, SIZE))
    expected = differences(lambda at: likelihood.evaluate(at).value, theta)
    assert_allclose(likelihood.evaluate(theta).gradient, expected, atol=1e-5)


def test_the_information_of_rows_is_minus_the_hessian_once_the_constant_is_eliminated():
    likelihood = likelihood_of(row_sums(POINTS))
    theta = np.random.default_rng(1).normal(0, 0.3, (3, SIZE))
    matrices = likelihood.information(likelihood.evaluate(theta), np.zeros(3))
    matrices -= matrices[:, :, :1] * matrices[:, :1] / matrices[:, :1, :1]
    hessian = differences(lambda at: likelihood.evaluate(at).gradient, theta)
    assert_allclose(matrices, -hessian, atol=1e-4)


@pytest.mark.parametrize("shape", [(7,), (9, 6), (6, 7, 5)])
def test_a_gram_matrix_is_the_weighted_sum_over_all_points(shape):
    rng = np.random.default_rng(0)
    functions = [rng.normal(size=(2, size, size + 3)) for size in shape]
    weights = rng.random((2, *(size + 3 for size in shape)))
    places = np.indices(shape).reshape(len(shape), -1)
    is_marginal = (places > 0).sum(axis=0) == 1
    chosen = rng.permutation(np.flatnonzero(is_marginal | (places.sum(axis=0) < 5)))
    for sample, found in enumerate(Gram(functions, chosen)(weights)):
        products = reduce(np.kron, [each[sample] for each in functions])[chosen]
        assert_allclose(found, products * weights[sample].ravel() @ products.T, atol=1e-9)


def test_shared_coefficients_have_the_derivatives_of_the_sum():
    likelihood = LinearLikelihood(batches_of(row_sums(POINTS)), np.c_[[1, 1, 1], [-1, 0, 2.0]])
    theta = np.random.default_rng(1).normal(0, 0.2, (1, 2 * SIZE))
    at = likelihood.evaluate(theta)
    assert_allclose(
        at.gradient, differences(lambda t: likelihood.evaluate(t).value, theta), atol=1e-5
    )
    hessian = differences(lambda t: likelihood.evaluate(t).gradient, theta)
    inverse = likelihood.invert(at, np.zeros(1), np.full_like(theta, 1e-3))
    columns = np.vstack([inverse.times(unit[None]) for unit in np.eye(2 * SIZE)[2:]])[:, 2:]
    assert_allclose(
        np.linalg.inv(columns) - 1e-3 * np.eye(2 * SIZE - 2), -hessian[0, 2:, 2:], atol=1e-4
    )


def test_leaving_out_what_the_penalty_rules_hardly_changes_the_inverse():
    likelihood = LinearLikelihood(batches_of(row_sums(POINTS)), np.c_[[1, 1, 1], [-1, 0, 2.0]])
    theta, vector = np.random.default_rng(1).normal(0, 0.2, (2, 1, 2 * SIZE))
    hessian = differences(lambda t: likelihood.evaluate(t).gradient, theta)[0]
    precision = 1 - np.diag(hessian) * np.resize([0.01, 1, 20], 2 * SIZE)
    inverse = likelihood.invert(likelihood.evaluate(theta), np.zeros(1), precision[None])
    expected = np.linalg.inv(np.diag(precision) - hessian)
    assert_allclose(inverse.diagonal[0], np.diag(expected), rtol=0.05)
    miss = inverse.times(vector)[0] - expected @ vector[0]
    assert miss @ np.linalg.solve(expected, miss) < 1e-3 * vector[0] @ expected @ vector[0]


@pytest.mark.parametrize("size", [1, 16, 17, 100])
def test_matrices_are_inverted_at_any_scale_and_beside_an_indefinite_one(size):
    rng = np.random.default_rng(size)
    rows, scales = rng.normal(size=(3 * size, size)), 10 ** rng.uniform(-100, 100, size)
    matrix = rows.T @ rows
    root, other = inverse_cholesky(np.stack([matrix * np.outer(scales, scales), -np.eye(size)]))
    assert_allclose((root * scales).T @ (root * scales), np.linalg.inv(matrix), atol=1e-9)
    assert np.linalg.eigvalsh(other.T @ other).min() > 0


def test_eliminating_each_deviation_inverts_the_whole_hessian():
    columns, rng = np.c_[[1, 1, 1], [-1, 0, 2.0], np.eye(3)], np.random.default_rng(1)
    likelihood = MixedLikelihood(batches_of(row_sums(POINTS)), columns, 2)
    theta, vector = rng.normal(0, 0.2, (2, 1, 5 * SIZE))
    precision = rng.uniform(1, 30, theta.shape)
    precision[0, 2:5] = 0  # Each sample's constant is free.
    inverse = likelihood.invert(likelihood.evaluate(theta), np.zeros(1), precision)
    hessian = differences(lambda t: likelihood.evaluate(t).gradient, theta)[0, 5:, 5:]
    expected, vector[0, :5] = np.linalg.inv(np.diag(precision[0, 5:]) - hessian), 0
    assert_allclose(inverse.diagonal[0, 5:], np.diag(expected), rtol=1e-5)
    assert_allclose(inverse.times(vector)[0, 5:], expected @ vector[0, 5:], atol=1e-7)


def test_the_log_likelihood_of_rows_is_the_sum_of_their_log_densities():
    x = np.random.default_rng(0).lognormal(size=500) * (np.arange(500) % 5 > 0)
    fit = xbayes.estimate_observations({"x": x}, "x", scale="log", atoms=0, full=True)
    density = fit.coefficients.bayes.evaluate(x=x[x > 0], kind="density")
    dry = 100 * np.log(fit.coefficients.bayes.probability(x=(0, 0)))
    assert_allclose(fit.log_likelihood, np.log(density).sum() + dry, atol=0.1)
