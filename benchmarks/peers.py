"""Other density estimators, as fits in the sense of `scoring`."""

import functools
import importlib.util
import os
import shutil
import subprocess

import numpy as np
from scipy import special, stats
from scipy.interpolate import NdBSpline, make_interp_spline
from scoring import normalized, with_floor

CELLS = 40
"""mgcv's cells along each variable: its accuracy against its time."""

SERVER = """
suppressMessages(library(commandArgs(TRUE)[1], character.only = TRUE))

poisson_gam <- function(k, nx, ny, values) {
  edges <- list(x = values[1:(nx + 1)], y = values[nx + 1 + 1:(ny + 1)])
  cells <- expand.grid(lapply(edges, function(e) e[-1] - diff(e) / 2))
  cells$area <- c(outer(diff(edges$x), diff(edges$y)))
  cells$n <- tail(values, nx * ny)
  start <- proc.time()[[3]]
  fit <- gam(n ~ te(x, y, k = k), poisson, cells, offset = log(area / mean(area)), method = "REML")
  seconds <- proc.time()[[3]] - start
  knots <- lapply(fit$smooth[[1]]$margin, function(margin) unname(margin$xp))
  c(seconds, unlist(knots), predict(fit, expand.grid(x = knots[[1]], y = knots[[2]])))
}

poisson_bam <- function(nx, ny, seen, new, values) {
  cells <- function(z) expand.grid(x = 1:nx, y = 1:ny, z = z)
  train <- cells(values[1:seen])
  train$sample <- factor(train$z)
  train$n <- tail(values, nrow(train))
  test <- cells(values[seen + 1:new])
  test$sample <- train$sample[1]
  model <- n ~ sample + te(x, y, k = 8) + ti(x, z, k = c(8, 5)) + ti(y, z, k = c(8, 5)) +
    ti(x, y, z, k = c(5, 5, 4))
  seconds <- system.time(fit <- bam(model, poisson, train, discrete = TRUE))
  c(sum(seconds[1:2]), predict(fit, test))
}

mixture <- function(values) {
  set.seed(0)
  points <- matrix(values, ncol = 2)
  models <- if (nrow(points) > 2000) "VVV"
  fit <- densityMclust(points, modelNames = models, plot = FALSE, verbose = FALSE)$parameters
  rbind(fit$pro, fit$mean, matrix(fit$variance$sigma, 4))
}

input <- file("stdin", "r")
while (length(call <- readLines(input, 1))) {
  values <- scan(text = readLines(input, 1), quiet = TRUE)
  cat(sprintf("%.17g", suppressWarnings(eval(str2lang(call)))), "\\n")
  flush(stdout())
}
"""


@functools.cache
def _r_process(package):
    """One R for all fits, since loading a package takes longer than a fit. It ends with Python."""
    return subprocess.Popen(
        ["Rscript", "-e", "eval(parse(text = Sys.getenv('SERVER')))", package],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"SERVER": SERVER, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )


def _call_r(package, call, values):
    process = _r_process(package)
    print(call, " ".join(map(str, values.tolist())), sep="\n", file=process.stdin, flush=True)
    if not (answer := process.stdout.readline()):
        raise RuntimeError(f"R stopped in {call}.")
    return np.array(answer.split(), float)


def _has_r_package(package):
    command = ["Rscript", "-e", f"find.package('{package}')"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def poisson_gam(counts, edges, k=10):
    """The log-density of mgcv's `gam(n ~ te(x, y, k=k))`, and the seconds of that call."""
    call = f"poisson_gam({k}, {counts.shape[0]}, {counts.shape[1]}, values)"
    answer = _call_r("mgcv", call, np.concatenate([*edges, counts.ravel("F")]))
    knots, values = answer[1 : 1 + 2 * k].reshape(2, k), answer[1 + 2 * k :].reshape(k, k)
    # The margins of `te` are natural cubic splines, which go on as lines past their knots.
    across = make_interp_spline(knots[1], values, bc_type="natural")
    along = make_interp_spline(knots[0], across.c.T, bc_type="natural")
    spline = NdBSpline((along.t, across.t), along.c, 3)

    def log_density(x, y):
        points = np.c_[x, y]
        nearest = points.clip(knots[:, 0], knots[:, -1])
        logs, beyond = spline(nearest), points - nearest
        for orders in ((1, 0), (0, 1), (1, 1)):
            factor = np.where(orders, beyond, 1).prod(axis=1)
            rows = factor != 0
            logs[rows] += factor[rows] * spline(nearest[rows], nu=orders)
        return logs

    return log_density, answer[0]


def poisson_bam(counts, seen, new):
    """mgcv's `bam` on counts over (z, x, y), with equal cells and an intercept for each sample.

    Returns the cells' log-probabilities at the `new` values of z, and the CPU seconds of the fit.
    """
    _, nx, ny = counts.shape
    call = f"poisson_bam({nx}, {ny}, {len(seen)}, {len(new)}, values)"
    answer = _call_r("mgcv", call, np.r_[seen, new, counts.transpose(0, 2, 1).ravel()])
    logs = answer[1:].reshape(len(new), ny, nx).transpose(0, 2, 1)
    return special.log_softmax(logs, axis=(1, 2)), answer[0]


def _edges(values, low, high):
    """Halfway between equal cells and equally full ones. mgcv's knots follow the cells."""
    levels = np.linspace(0, 1, 21)
    quantiles = np.r_[low, np.quantile(values, levels[1:-1]), high]
    blend = (levels + (quantiles - low) / (high - low)) / 2
    return np.interp(np.linspace(0, 1, CELLS + 1), blend, quantiles)


@normalized
def mgcv(x, y, box):
    edges = _edges(x, *box[0]), _edges(y, *box[1])
    return poisson_gam(np.histogram2d(x, y, edges)[0], edges, 10 if len(x) < 5000 else 13)[0]


@normalized
def mclust(x, y, box):
    """`densityMclust` on standardized variables.

    Past 2,000 points it tries only free covariances, since all 14 models take a minute a fit.
    """
    center, scale = np.mean([x, y], axis=1), np.std([x, y], axis=1)
    rows = _call_r("mclust", "mixture(values)", ((np.c_[x, y] - center) / scale).ravel("F"))
    parts = [
        (np.log(row[0]), stats.multivariate_normal(row[1:3], row[3:].reshape(2, 2)))
        for row in rows.reshape(-1, 7)
    ]

    def log_density(x, y):
        points = (np.c_[x, y] - center) / scale
        return np.logaddexp.reduce([weight + part.logpdf(points) for weight, part in parts])

    return log_density


@normalized
def pyvinecopulib(x, y, box):
    """`Kde1d` margins, and the copula of any family with the best AIC.

    A margin is told the bounds that a user would declare: zero for a positive, skewed variable, and
    the end of the box where the data crowd against it. Without them it does far worse.
    """
    from pyvinecopulib.core import Bicop, Kde1d

    def margin(values, low, high):
        positive = low > -0.01 * (high - low) and stats.skew(values) > 0.3
        crowded = np.mean(values > high - 0.05 * (high - low)) > 0.03
        bounds = min(low, 0) if positive or crowded else None, high if crowded else None
        return Kde1d(*bounds).fit(np.ascontiguousarray(values))

    def ranks(x, y):
        return np.array([first.cdf(x), second.cdf(y)]).T.clip(1e-10, 1 - 1e-10)

    def log_density(x, y):
        x, y = np.ascontiguousarray([x, y])
        with np.errstate(divide="ignore"):
            return np.log(first.pdf(x) * second.pdf(y) * copula.pdf(ranks(x, y)))

    first, second = margin(x, *box[0]), margin(y, *box[1])
    copula = Bicop.from_data(ranks(*np.ascontiguousarray([x, y])))
    return log_density


def gaussian_kde(x, y, box):
    kde = stats.gaussian_kde([x, y])
    mass = kde.integrate_box(*np.transpose(box))
    return lambda x, y: np.log(np.maximum(kde([x, y]), 1e-300) / mass)


@functools.cache
def installed():
    """The peers that can run here, by name. The others are reported."""
    found = {
        "mgcv": _has_r_package("mgcv") and mgcv,
        "mclust": _has_r_package("mclust") and mclust,
        "pyvinecopulib": importlib.util.find_spec("pyvinecopulib") and pyvinecopulib,
        "gaussian_kde": gaussian_kde,
    }
    if missing := [name for name, fit in found.items() if not fit]:
        print(
            f"Skipped, since not installed: {', '.join(missing)}. The benchmarks page has all four."
        )
    return {name: fit for name, fit in found.items() if fit}


def losses(case):
    """Each peer's loss. Peers are spared ties and zeros: they get dithered points and a floor."""
    return {name: case.loss(with_floor(fit), dithered=True) for name, fit in installed().items()}
