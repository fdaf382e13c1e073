"""The likelihood methods on stacks: regress against mgcv's bam, and time and memory at scale.

`stacks.py against_bam` and `stacks.py scale` run one part. `stacks.py scale 5000` sets its size.
"""

import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import peers
import xarray as xr
from threadpoolctl import threadpool_limits
from timing import peak_megabytes, report

import xbayes

FORMULA = "bs(z, df=4)"

JOBS = {
    "separate fits": lambda counts: counts.bayes.estimate(knots=12),
    "pooling": lambda counts: counts.bayes.estimate(knots=12, pool=True),
    "regress": lambda counts: counts.bayes.regress(FORMULA, method="likelihood"),
    "pca": lambda counts: counts.bayes.pca("z", 2, method="likelihood"),
}


def drifting(z, u, v):
    """A Gaussian whose place, spread and correlation follow z."""
    rho = 1.2 * z - 0.5
    y = rho * u + np.sqrt(1 - rho**2) * v
    return 3 * z - 1.5 + (0.7 + 0.4 * z) * u, np.sin(4 * z) + y


def skewed(z, u, v):
    """Lognormal variables on a ridge that grows along itself."""
    x, y = np.exp(0.4 * u + z), np.exp(0.3 * u + 0.25 * v + z**2)
    return 1.2 * x - 5, 1.3 * y - 5


def simulate(law, z, size, rng, scatter=0.0, bins=30):
    """Counts over (z, x, y). Each sample is shifted and stretched at random by `scatter`."""
    shift, stretch = rng.normal(0, scatter, (2, 2, len(z), 1))
    x, y = law(z[:, None], *(shift + np.exp(stretch / 2) * rng.normal(size=(2, len(z), size))))
    points = xr.Dataset({"x": (("z", "i"), x), "y": (("z", "i"), y)}, {"z": z})
    return xbayes.histogram(points, "x", "y", dim="i", bins=bins, domain=(-5, 5), outside="drop")


def splits(seed=0):
    """Pairs of counts to fit and counts at other values of z, for each stack by name."""
    people = xbayes.tutorial.nhanes().rename(columns={"age": "z", "weight": "x", "height": "y"})
    children = xbayes.histogram(people.query("2 <= z <= 19"), "x", "y", by="z", bins=40)
    unseen = [range(first, 19, 3) for first in (3, 4, 5)]
    found = {"NHANES children": [(children.drop_sel(z=z), children.sel(z=z)) for z in unseen]}
    rng = np.random.default_rng(seed)
    seen, new = np.linspace(0, 1, 24), (np.arange(100) + 0.5) / 100
    for name, law, size, scatter in (
        ("drifting", drifting, 200, 0.0),
        ("skewed", skewed, 1000, 0.0),
        ("drifting, samples scatter", drifting, 3000, 0.3),
    ):
        found[name] = [tuple(simulate(law, z, size, rng, scatter) for z in (seen, new))]
    return found


def by_regress(train, test):
    """The held-out Σ n log p, and the CPU seconds of the fit."""
    start = time.process_time()
    model = JOBS["regress"](train)
    seconds = time.process_time() - start
    return model.bayes.predict(z=test.z).bayes.check(test).log_likelihood.sum().item(), seconds


def by_bam(train, test):
    log_shares, seconds = peers.poisson_bam(train.values, train.z.values, test.z.values)
    return (test.values * log_shares).sum(), seconds


def score(method, pairs):
    """Held-out nats a row, and the seconds of one fit."""
    logs, seconds = zip(*(method(*pair) for pair in pairs), strict=True)
    return sum(logs) / sum(test.sum().item() for _, test in pairs), np.mean(seconds)


def compare(name, ours, theirs):
    report(f"{name}: nats a row ahead of bam", ours[0] - theirs[0])
    report(f"{name}: bam's time over regress'", theirs[1] / ours[1])


def against_bam():
    if "mgcv" in peers.installed():
        for name, pairs in splits().items():
            compare(name, score(by_regress, pairs), score(by_bam, pairs))


def work(job, path):
    """The seconds of a job from file to file on one thread, and the peak memory of the process."""
    threadpool_limits(1)
    start = time.process_time()
    with dask.config.set(scheduler="sync"), xr.open_dataarray(path, chunks={"z": 1000}) as counts:
        JOBS[job](counts).bayes.save(path.with_name("result.nc"))
    return time.process_time() - start, peak_megabytes()


def in_new_process(job, path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, job, path).result()


def scale(samples=100_000):
    samples, rng = int(samples), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        tenth, whole = (Path(folder, name) for name in ("tenth.nc", "whole.nc"))
        for path, count in ((tenth, samples // 10), (whole, samples)):
            z = rng.permutation(np.linspace(0, 1, count))
            simulate(drifting, z, 200, rng, scatter=0.3, bins=20).to_netcdf(path)
        seconds = {}
        for job in ("pooling", "regress", "pca"):
            few_seconds, few_peak = in_new_process(job, tenth)
            seconds[job], peak = in_new_process(job, whole)
            report(f"{job} of {samples:,} samples: seconds", seconds[job])
            report(f"{job} of {samples:,} samples: peak MB", peak)
            report(f"{job}: time for ten times the samples", seconds[job] / few_seconds)
            report(f"{job}: memory for ten times the samples", peak / few_peak)
        separate, _ = in_new_process("separate fits", whole)
        report("pooling's time over that of separate fits", seconds["pooling"] / separate)


if __name__ == "__main__":
    threadpool_limits(1)
    parts = {f.__name__: f for f in (against_bam, scale)}
    for name in sys.argv[1:2] or parts:
        parts[name](*sys.argv[2:])
