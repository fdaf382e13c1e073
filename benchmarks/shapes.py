"""Known densities on [-5, 5]², and samples from them. Their Δ² is known from a fine grid."""

import numpy as np
import xarray as xr
from scipy import special, stats

import xbayes

DOMAIN = (-5, 5)
STEP = 10 / 120
FINE = np.arange(120) * STEP - 5 + STEP / 2


def normal(x, y, center, sigma, rho=0.0):
    a, b = (x - center[0]) / sigma[0], (y - center[1]) / sigma[1]
    scale = np.log(sigma[0] * sigma[1] * np.sqrt(1 - rho**2))
    return -(a**2 - 2 * rho * a * b + b**2) / (2 * (1 - rho**2)) - scale


def skewed(x, y):
    """Gamma marginals, joined by a Gaussian copula."""
    margins = stats.gamma(3, loc=-5.2, scale=1.0), stats.gamma(4, loc=-5.4, scale=0.9)
    a, b = stats.norm.ppf(margins[0].cdf(x)), stats.norm.ppf(margins[1].cdf(y))
    copula = normal(a, b, (0, 0), (1, 1), 0.5) - normal(a, b, (0, 0), (1, 1))
    return margins[0].logpdf(x) + margins[1].logpdf(y) + copula


LOG_DENSITIES = {
    "correlated": lambda x, y: normal(x, y, (0, 0), (2, 3), 0.75),
    "independent": lambda x, y: normal(x, y, (0, 0), (1.6, 1.6)),
    "bimodal": lambda x, y: np.logaddexp(
        normal(x, y, (-2, -1.5), (1.3, 1.5)), normal(x, y, (2, 1.5), (1.3, 1.5))
    ),
    "curved": lambda x, y: normal(x, y - 0.25 * x**2, (0, -1.5), (2, 1.5)),
    "skewed": skewed,
}

HARD = {"heavy-tailed": lambda x, y: -3 * np.log1p((x**2 - x * y + y**2) / 4)}
"""Student's t with four degrees of freedom."""


def truth(log_density):
    """The density on the fine grid."""
    values = np.exp(log_density(FINE[:, None], FINE))
    return xr.DataArray(values / values.sum() / STEP**2, {"x": FINE, "y": FINE}, ("x", "y"))


def sample(log_density, repeats, size, seed):
    """A Dataset of x and y over (repeat, point)."""
    rng, step = np.random.default_rng(seed), 10 / 1000
    grid = np.arange(1000) * step - 5
    masses = np.exp(log_density(grid[:, None] + step / 2, grid + step / 2)).ravel()
    cells = np.divmod(rng.choice(masses.size, (repeats, size), p=masses / masses.sum()), 1000)
    x, y = (grid[i] + step * rng.random(i.shape) for i in cells)
    return xr.Dataset({"x": (("repeat", "point"), x), "y": (("repeat", "point"), y)})


def binned(points, bins=30):
    return xbayes.histogram(points, "x", "y", dim="point", bins=bins, domain=DOMAIN)


def on_fine_grid(spline):
    return spline.bayes.evaluate(x=FINE, y=FINE, kind="density").values


def divergence(true, estimates):
    """The Kullback-Leibler divergence from the truth, for estimates at any scale."""
    q = estimates / estimates.sum(axis=(-2, -1), keepdims=True)
    p = true.values / true.values.sum()
    return special.rel_entr(p, np.maximum(q, 1e-300)).sum(axis=(-2, -1))
