"""The likelihood methods beside an earlier commit, in one run: CPU time, and held-out accuracy.

Usage: python benchmarks/release.py [--commit 9e94e8c] [part ...]

Each version runs the same jobs in a process of its own, on one thread.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import cases
import dask
import numpy as np
import scoring
import shapes
import stacks
import stress
import xarray as xr
from scipy import stats
from threadpoolctl import threadpool_limits
from timing import report

import xbayes

ROOT = Path(__file__).parent.parent
SHAPES = ("Student t3", "peak on a base", "three modes", "lognormal ridge", "Gumbel Weibull")


def seconds(job, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def single():
    """One default fit of rows that no cache has seen."""
    rng = np.random.default_rng(0)

    def fit(shape, size):
        xbayes.estimate_observations(
            dict(zip("xy", shape(*rng.normal(size=(2, size))), strict=True)), "x", "y"
        )

    yield "2,000 ordinary rows", seconds(partial(fit, lambda a, b: (a, a + b), 2000), repeats=9)
    yield (
        "2,000 skewed rows",
        seconds(partial(fit, lambda a, b: (np.exp(a / 2), a + b), 2000), repeats=9),
    )
    yield (
        "10,000 rows of a thin ridge",
        seconds(partial(fit, lambda a, b: (a, np.tanh(2 * a) + 0.08 * b), 10_000), repeats=3),
    )


def rows():
    for name in SHAPES:
        points = cases.stack(name, 120, 3000)
        yield name, seconds(partial(xbayes.estimate_observations, points, "x", "y", dim="i"))


def seasons():
    """Temperature and rain of 30 years in 30 cells, rounded to tenths."""
    days = xr.date_range("1991", periods=10_950)
    u, v = np.random.default_rng(0).normal(size=(2, 30, len(days)))
    temperature = 10 - 12 * np.cos(2 * np.pi * days.day_of_year.values / 365) + 4 * u - 0.4 * u**2
    rain = stats.gamma(0.7, scale=8).ppf((2 * stats.norm.cdf(0.95 * v - 0.3 * u) - 1).clip(0))
    dims = "cell", "time"
    data = xr.Dataset({"t": (dims, temperature), "rain": (dims, rain)}, {"time": days}).round(1)
    options = {"dim": "time", "by": "time.season", "atoms": {"rain": 0}}
    fit = partial(xbayes.estimate_observations, data, "t", "rain", **options)
    yield "120 seasons", seconds(fit, repeats=3)
    data = stress.gauges(0, repeats=40)
    fit = partial(xbayes.estimate_observations, data, "t", "rain", dim="day", atoms={"rain": 0})
    yield "120 seasons with heaps of traces", seconds(fit, repeats=3)


def counts():
    for name, log_density in shapes.LOG_DENSITIES.items():
        tables = shapes.binned(shapes.sample(log_density, 200, 500, 0))
        yield name, seconds(partial(tables.bayes.estimate, knots=8), repeats=3)
        tables = shapes.binned(shapes.sample(log_density, 60, 20_000, 0), 40)
        yield f"{name}, automatic knots", seconds(partial(tables.bayes.estimate, "auto"), repeats=3)


def models():
    children = xbayes.tutorial.nhanes().query("age < 20")
    options = {"by": ["sex", "age"], "scale": {"weight": "log"}, "pool": True}
    pool = partial(xbayes.estimate_observations, children, "weight", "height", **options)
    yield "children pooled by sex and age", seconds(pool)
    tables = stacks.simulate(
        stacks.skewed, np.linspace(0, 1, 150), 50, np.random.default_rng(0), bins=40
    )
    others = zip("abcd", np.random.default_rng(0).normal(size=(4, 150)), strict=True)
    tables = tables.assign_coords({name: (tables.z.dims, values) for name, values in others})
    for formula in "bs(z, df=9)", "bs(z, df=5) + a + b + c + d":
        regress = partial(tables.bayes.regress, formula, method="likelihood", seed=0)
        yield f"regress of 150 samples, {formula}", seconds(regress, repeats=3)


def divergences():
    for case in (*cases.simulated(500, 4), *cases.simulated(10_000, 2)):
        yield f"{case.name}, {case.size:,} rows", case.loss(scoring.on_box)
    for name, log_density in shapes.LOG_DENSITIES.items():
        for size in (100, 500, 5000):
            yield f"{name}, {size:,} counts", _divergence(log_density, size, 30, repeats=20)


def ridges():
    """Counts whose ridge is narrower than their cells."""
    for rho in (0.95, 0.99, 0.998):
        ridge = partial(shapes.normal, center=(0, 0), sigma=(1.5, 1.5), rho=rho)
        for size, bins in ((500, 6), (500, 12), (20_000, 6), (20_000, 12)):
            yield f"ρ = {rho}, {size:,} in {bins}² cells", _divergence(ridge, size, bins, repeats=6)


def _divergence(log_density, size, bins, repeats):
    fits = shapes.binned(shapes.sample(log_density, repeats, size, 1), bins).bayes.estimate()
    return shapes.divergence(shapes.truth(log_density), shapes.on_fine_grid(fits)).mean()


def tables():
    for case in cases.real():
        yield case.name, case.loss(scoring.on_box)


def speedups(old, new):
    for name in old:
        report(f"{name}: times as fast (now {new[name]:.2g} s)", old[name] / new[name])


def ratios(old, new):
    each = np.array([new[name] / old[name] for name in old])
    report("divergence over the earlier one, geometric mean", np.exp(np.log(each).mean()))
    report(f"the same at worst: {list(old)[each.argmax()]}", each.max())


def gains(old, new):
    each = np.array([old[name] - new[name] for name in old])
    report("held-out nats a row gained, mean of the tables", each.mean())
    report(f"the same at worst: {list(old)[each.argmin()]}", each.min())


PARTS = {
    **dict.fromkeys((single, rows, seasons, counts, models), speedups),
    **dict.fromkeys((divergences, ridges), ratios),
    tables: gains,
}


def measure(part, folder):
    command = [sys.executable, __file__, "--here", part]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)})
    return json.loads(output)


if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--commit", default="9e94e8c", help="the earlier version")
    parser.add_argument("--here", action="store_true", help="print one part's raw figures")
    arguments = parser.parse_args()
    if arguments.here:
        threadpool_limits(1)
        warnings.simplefilter("ignore", UserWarning)
        with dask.config.set(scheduler="sync"):
            print(json.dumps(dict(parts[arguments.parts[0]]())))
    else:
        with tempfile.TemporaryDirectory() as earlier:
            archive = subprocess.check_output(
                ["git", "archive", arguments.commit, "xbayes"], cwd=ROOT
            )
            subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
            for name in arguments.parts:
                print(name, flush=True)
                PARTS[parts[name]](measure(name, earlier), measure(name, ROOT))
