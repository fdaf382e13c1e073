"""Splines whose densities are known in closed form, and a slow oracle for those that are not."""

import numpy as np
import xarray as xr

from xbayes.labeled.stack.parsing import parse_stack


def spline_of(log_density, knots, degree=3, **options):
    """The spline closest to a log-density on the variables' scales: exact for a polynomial."""
    edges = {
        name: np.interp(np.arange(6 * len(k) - 5) / 6, np.arange(len(k)), k)
        for name, k in knots.items()
    }
    grid = xr.DataArray(np.ones([len(e) - 1 for e in edges.values()]), dims=list(edges))
    grid = grid.bayes.declare(dims=list(edges), kind="density", edges=edges, **options)
    spline = grid.bayes.smooth(knots=knots, degree=degree, penalty=0, alpha=1).drop_vars("alpha")
    values = (log_density(*(grid[name] for name in edges)) + 0 * grid).transpose(*edges).values
    for axis in parse_stack(spline).space.axes:
        inverse = np.linalg.pinv(axis.design_matrix(grid[axis.name].values))
        values = np.tensordot(values, inverse, (0, 1))
    return spline.copy(data=values).bayes.declare(kind="clr")


def gaussian(mean=(0.3, -0.5), std=(1, 1.4), rho=0.6, knots=None, degree=3):
    """A Gaussian on a domain so wide that nothing is cut off."""

    def log_density(x, y):
        a, b = (x - mean[0]) / std[0], (y - mean[1]) / std[1]
        return -(a**2 - 2 * rho * a * b + b**2) / (2 * (1 - rho**2))

    knots = np.linspace(-12, 12, 10) if knots is None else np.asarray(knots, float)
    return spline_of(log_density, {"x": knots, "y": knots}, degree)


def midpoint_masses(spline, cells=1000):
    """The probabilities of many equal cells of one spline, from its values at their centers."""
    centers = {}
    for dim in spline.dims:
        edges = np.linspace(
            spline[f"{dim}_lower"].min().item(), spline[f"{dim}_upper"].max().item(), cells + 1
        )
        centers[dim.removesuffix("_basis")] = (edges[:-1] + edges[1:]) / 2
    logs = spline.bayes.evaluate(centers).values
    masses = np.exp(logs - logs.max())
    return xr.DataArray(masses / masses.sum(), centers, list(centers))
