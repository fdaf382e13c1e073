"""Three variables, beside mclust, pyvinecopulib and a kernel estimate.

Usage: python benchmarks/three.py [--repeats N] [--table FILE.csv X Y Z] [part ...]

mclust needs R, and is left out without it. Each divergence is a mean over new rows.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from scipy import special, stats
from threadpoolctl import threadpool_limits
from timing import best, peak_megabytes, report

import xbayes

NEW = 4000
CORRELATION = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
NORMAL = stats.multivariate_normal(np.zeros(3), CORRELATION)


def chain(first, second, third):
    """A shape from the laws of x, of y given x, and of z given both."""

    def draw(size, rng):
        x = first.rvs(size, random_state=rng)
        y = second(x).rvs(random_state=rng)
        z = third(x, y).rvs(random_state=rng)
        return np.c_[x, y, z], first.logpdf(x) + second(x).logpdf(y) + third(x, y).logpdf(z)

    return draw


def joint(law):
    def draw(size, rng):
        points = law.rvs(size, random_state=rng)
        return points, law.logpdf(points)

    return draw


def with_margins(*laws):
    def draw(size, rng):
        scores = NORMAL.rvs(size, random_state=rng)
        points = np.column_stack(
            [law.ppf(special.ndtr(z)) for law, z in zip(laws, scores.T, strict=True)]
        )
        margins = sum(law.logpdf(x) for law, x in zip(laws, points.T, strict=True))
        return points, NORMAL.logpdf(scores) - stats.norm.logpdf(scores).sum(axis=1) + margins

    return draw


def two_modes(size, rng):
    shift, second = np.array([2.5, -2, 1]), rng.random(size) < 0.35
    points = np.where(second[:, None], rng.normal(shift, 0.7, (size, 3)), NORMAL.rvs(size, rng))
    other = stats.norm(shift, 0.7).logpdf(points).sum(axis=1)
    return points, np.logaddexp(np.log(0.65) + NORMAL.logpdf(points), np.log(0.35) + other)


norm = stats.norm
SHAPES = {
    "Gaussian": joint(NORMAL),
    "Student t5": joint(stats.multivariate_t(np.zeros(3), CORRELATION, 5)),
    "skewed margins": with_margins(stats.gamma(3), stats.lognorm(0.5), stats.weibull_min(2)),
    "two modes": two_modes,
    "a bent sheet": chain(
        norm(), lambda x: norm(x**2 / 2, 0.8), lambda x, y: norm(np.sin(x) + y / 2, 0.6)
    ),
    "a turning correlation": chain(
        norm(), lambda x: norm(0 * x), lambda x, y: norm(0.9 * np.tanh(x) * y, 0.7)
    ),
    "a funnel": chain(
        norm(), lambda x: norm(0, np.exp(0.35 * x)), lambda x, y: norm(y / 2, np.exp(0.3 * x))
    ),
    "sea states": chain(
        stats.weibull_min(2.2, scale=11),
        lambda x: stats.gamma(6, scale=(0.5 + 0.012 * x**2) / 6),
        lambda x, y: stats.lognorm(0.12, scale=3 + 2 * np.sqrt(y) - 0.08 * x),
    ),
}


def ours(seen, new):
    low, high = np.minimum(seen.min(0), new.min(0)), np.maximum(seen.max(0), new.max(0))
    fit = xbayes.estimate_observations(dict(zip("xyz", seen.T, strict=True)), *"xyz")
    ends = [
        [fit[f"{name}_basis_{end}"].values[i] for name in "xyz"]
        for end, i in (("lower", 0), ("upper", -1))
    ]
    if (low < ends[0]).any() or (high > ends[1]).any():  # All methods are scored on all rows.
        domain = dict(
            zip(
                "xyz",
                zip(np.minimum(low, ends[0]), np.maximum(high, ends[1]), strict=True),
                strict=True,
            )
        )
        fit = xbayes.estimate_observations(
            dict(zip("xyz", seen.T, strict=True)), *"xyz", domain=domain
        )
    return fit.bayes.log_density(dict(zip("xyz", new.T, strict=True))).values


def kernel(seen, new):
    return stats.gaussian_kde(seen.T).logpdf(new.T)


def vine(seen, new):
    """Its default copulas, with its own kernel estimates of the margins."""
    margins = [pv.core.Kde1d() for _ in seen.T]
    for margin, values in zip(margins, seen.T, strict=True):
        margin.fit(values)
    ranks = np.column_stack([m.cdf(x) for m, x in zip(margins, new.T, strict=True)]).clip(
        1e-6, 1 - 1e-6
    )
    densities = [m.pdf(x) for m, x in zip(margins, new.T, strict=True)]
    logs = np.log(
        np.maximum([pv.Vinecop.from_data(pv.to_pseudo_obs(seen)).pdf(ranks), *densities], 1e-6)
    )
    return logs.sum(axis=0)


def mclust(seen, new):
    with tempfile.TemporaryDirectory() as folder:
        for name, points in ("seen", seen), ("new", new):
            np.savetxt(Path(folder, name), points)
        code = """suppressMessages(library(mclust)); set.seed(0)
        fit <- densityMclust(read.table("seen"), plot=FALSE, verbose=FALSE)
        cat(predict(fit, read.table("new"), logarithm=TRUE))"""
        return np.array(subprocess.check_output(["Rscript", "-e", code], cwd=folder).split(), float)


PEERS = [kernel, vine] + [mclust] * bool(shutil.which("Rscript"))


def accuracy(arguments):
    for size in 1000, 10_000:
        ratios = []
        for name, draw in SHAPES.items():
            losses = []
            for seed in range(arguments.repeats):
                rng = np.random.default_rng(seed)
                (seen, _), (new, truth) = draw(size, rng), draw(NEW, rng)
                gaps = [method(seen, new) - truth for method in (ours, *PEERS)]
                # The second term has the mean zero, and takes most of the noise away.
                losses.append([np.mean(np.expm1(gap.clip(None, 3)) - gap) for gap in gaps])
            own, *others = np.mean(losses, axis=0)
            ratios.append(own / min(others))
            report(
                f"{name}, {size:,} rows: {own:.4f}, over {PEERS[np.argmin(others)].__name__}'s",
                ratios[-1],
            )
        report(f"{size:,} rows, geometric mean", stats.gmean(ratios))


def speed(arguments):
    points = SHAPES["skewed margins"](3000, np.random.default_rng(0))[0]
    rows = dict(zip("xyz", points.T, strict=True))
    own, theirs = best(
        lambda: xbayes.estimate_observations(rows, *"xyz", scale="linear"),
        lambda: pv.Vinecop.from_data(pv.to_pseudo_obs(points)),
    )
    report(f"3,000 rows in {own:.2f} s: times as fast as pyvinecopulib", theirs / own)
    report("peak megabytes", peak_megabytes())


def tables(arguments):
    """Held-out nats a row beyond the best peer."""
    given = {"NHANES": xbayes.tutorial.nhanes()[["age", "weight", "height"]]}
    given["NHANES"]["age"] = given["NHANES"].age + np.random.default_rng(0).random(
        len(given["NHANES"])
    )
    given |= {path: pd.read_csv(path)[names].dropna() for path, *names in arguments.table}
    for name, table in given.items():
        points, start = np.random.default_rng(0).permutation(table.to_numpy()), time.process_time()
        new, seen = np.split(points, [len(points) // 5])
        own, seconds = ours(seen, new).mean(), time.process_time() - start
        report(f"{name}, in {seconds:.1f} s", own - max(peer(seen, new).mean() for peer in PEERS))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, accuracy, tables)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--repeats", type=int, default=3, help="samples of each shape and size")
    parser.add_argument(
        "--table", nargs=4, action="append", default=[], help="a file, and three columns"
    )
    arguments = parser.parse_args()
    threadpool_limits(1)
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.parts:
        print(name, flush=True)
        parts[name](arguments)
