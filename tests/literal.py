"""Slow, literal formulas to hold xbayes against, and small makers of test data."""

from functools import reduce

import numpy as np
import xarray as xr
from scipy.interpolate import BSpline
from scipy.linalg import null_space


def clamped(breaks, degree):
    return np.r_[[breaks[0]] * degree, breaks, [breaks[-1]] * degree].astype(float)


def design(breaks, degree, points, derivative=0):
    knots = clamped(breaks, degree)
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)(points, derivative)


def gauss(breaks, order=12):
    points, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(breaks)[:, None] / 2
    return (np.asarray(breaks)[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()


def differences(breaks, degree, order):
    """The paper's S: from a spline's coefficients to those of its derivative."""
    knots = clamped(breaks, degree)
    matrix = np.eye(len(knots) - degree - 1)
    for k in range(degree, degree - order, -1):
        matrix = k * np.diff(matrix, axis=0) / (knots[k + 1 : -1] - knots[1 : -k - 1])[:, None]
        knots = knots[1:-1]
    return matrix


def theorem_5_1(clr, centers, breaks, degrees, orders, alpha, weights=None):
    """Coefficients, edf and GCV of the constrained problem, from its Kronecker products.

    The normal equations would square the condition number, so this stacks their square roots.
    """
    weights = np.where(np.isnan(clr), 0, 1 if weights is None else weights).ravel()
    values = np.nan_to_num(clr).ravel()
    basis = reduce(np.kron, map(design, breaks, degrees, centers))
    roots, integrals = [], []
    for own, degree, order in zip(breaks, degrees, orders, strict=True):
        points, w = gauss(own)
        gram = design(own, degree - order, points).T * w @ design(own, degree - order, points)
        roots.append(np.linalg.cholesky(gram).T @ differences(own, degree, order))
        integrals.append(w @ design(own, degree, points))
    free = null_space(reduce(np.kron, integrals)[None])
    data = np.sqrt(weights)[:, None] * basis @ free
    rough = np.sqrt((1 - alpha) / alpha) * reduce(np.kron, roots) @ free
    q, r = np.linalg.qr(np.vstack([rough, data]))
    q = q[len(rough) :]
    coefficients = free @ np.linalg.solve(r, q.T @ (np.sqrt(weights) * values))
    edf, n = (q**2).sum(), np.count_nonzero(weights)
    gcv = weights @ (values - basis @ coefficients) ** 2 / n / (1 - edf / n) ** 2
    return coefficients.reshape([len(each) for each in integrals]), edf, gcv


def centers_of(edges):
    return (np.asarray(edges)[1:] + np.asarray(edges)[:-1]) / 2


def discrete_clr(density, edges):
    areas = reduce(np.multiply.outer, map(np.diff, edges)) * ~np.isnan(density)
    return np.log(density) - np.nansum(np.log(density) * areas) / areas.sum()


def uneven(rng, start, end, cells):
    steps = np.r_[0, rng.uniform(0.6, 1.4, cells).cumsum()]
    return start + (end - start) * steps / steps[-1]


def grid(values, *edges, kind="density", **options):
    """Declare an array whose last axes are x and y, or x alone."""
    dims = ["x", "y"][: len(edges)]
    array = xr.DataArray(values, dims=["s", "t"][: np.ndim(values) - len(edges)] + dims)
    return array.bayes.declare(dims, kind, dict(zip(dims, edges, strict=True)), **options)


def random_grid(seed, samples=(3,), **options):
    rng = np.random.default_rng(seed)
    edges = uneven(rng, -1, 2, 12), uneven(rng, 10, 15, 11)
    x, y = centers_of(edges[0])[:, None], centers_of(edges[1])
    logs = rng.normal(0, 0.5, (*samples, 12, 11)) + np.sin(2 * x) * (y - 12) / 2
    return grid(np.exp(logs), *edges, **options)


def random_spline(seed, samples=(3,), **options):
    rng = np.random.default_rng(seed)
    knots = {"x": uneven(rng, -1, 2, 3), "y": uneven(rng, 10, 15, 2)}
    degree = {"x": int(rng.integers(2, 4)), "y": int(rng.integers(2, 4))}
    return random_grid(seed, samples, **options).bayes.smooth(knots, degree, alpha=0.9)


def breaks_of(spline, name):
    return np.union1d(spline[f"{name}_basis_lower"], spline[f"{name}_basis_upper"])


def degree_of(spline, name):
    return spline.sizes[f"{name}_basis"] - len(breaks_of(spline, name)) + 1


def on_gauss_points(spline, order=12):
    """A bivariate spline's values by SciPy, with the points and weights of each axis."""
    rules = [gauss(breaks_of(spline, name), order) for name in "xy"]
    left, right = (
        design(breaks_of(spline, name), degree_of(spline, name), points)
        for name, (points, _) in zip("xy", rules, strict=True)
    )
    return left @ spline.values @ right.T, *rules


def gaussian_counts(seed, samples, size, rho=0.5, sigma=(1.5, 1.5), edges=None):
    """Counts of a Gaussian that is truncated to the edges, by default 30 cells on [-5, 5]."""
    edges = np.linspace(-5, 5, 31) if edges is None else edges
    points, weights = gauss(edges, 10)
    masses = np.exp(gaussian_logs(points, points, rho, sigma)) * np.outer(weights, weights)
    cells = len(edges) - 1
    p = masses.reshape(cells, 10, cells, 10).sum(axis=(1, 3)).ravel()
    tables = np.random.default_rng(seed).multinomial(size, p / p.sum(), samples)
    return grid(tables.reshape(samples, cells, cells), edges, edges, kind="counts")


def gaussian_logs(x, y, rho, sigma):
    a, b = np.asarray(x)[:, None] / sigma[0], np.asarray(y) / sigma[1]
    return -(a**2 - 2 * rho * a * b + b**2) / (2 * (1 - rho**2))
