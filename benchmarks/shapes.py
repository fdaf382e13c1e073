"""Known densities on [-5, 5]², samples from them, and the peers that estimate them."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import stats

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
"""Student's t with four degrees of freedom: a shape on which estimate does not lead."""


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
    return (p * np.log(p / np.maximum(q, 1e-300))).sum(axis=(-2, -1))


def kde(points):
    grid = np.stack(np.meshgrid(FINE, FINE, indexing="ij")).reshape(2, -1)
    pairs = zip(points.x.values, points.y.values, strict=True)
    return np.array([stats.gaussian_kde(pair)(grid).reshape(120, 120) for pair in pairs])


MGCV = """
suppressMessages(library(mgcv))
folder <- commandArgs(TRUE)[1]
read <- function(name) as.matrix(read.table(file.path(folder, name)))
grid <- function(at) expand.grid(y = at, x = at)
counts <- read("counts")
cells <- grid(read("centers")[, 1])
fine <- grid(read("fine")[, 1])
for (i in seq_len(nrow(counts))) {
  cells$n <- counts[i, ]
  start <- proc.time()[[3]]
  fit <- gam(n ~ te(x, y, k = 10), family = poisson, method = "REML", data = cells)
  cat(proc.time()[[3]] - start, predict(fit, fine), "\\n")
}
"""


def mgcv(counts):
    """R's estimates on the fine grid and the seconds of each fit, or None without R."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "counts", counts.values.reshape(len(counts), -1))
        np.savetxt(folder / "centers", counts.x.values)
        np.savetxt(folder / "fine", FINE)
        (folder / "fit.R").write_text(MGCV)
        run = subprocess.run(
            ["Rscript", folder / "fit.R", folder],
            capture_output=True,
            text=True,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
    if "no package called" in run.stderr:
        return None
    run.check_returncode()
    rows = np.array([line.split() for line in run.stdout.splitlines()], float)
    return np.exp(rows[:, 1:]).reshape(-1, 120, 120), rows[:, 0]
