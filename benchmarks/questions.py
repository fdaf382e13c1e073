"""The questions of a density against `estimate`, on one thread and 12 × 12 coefficients."""

import tracemalloc

import cases
import dask
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits
from timing import best, report

import xbayes

threadpool_limits(1)
rng = np.random.default_rng(0)

QUESTIONS = {
    "quantile, 3 of them": lambda f: f.bayes.quantile([0.03, 0.5, 0.97], "x"),
    "probability": lambda f: f.bayes.probability(x=(1, None), y=(-1, 0.5)),
    "moments": lambda f: f.bayes.moments(),
    "level": lambda f: f.bayes.level(0.9),
    "level, 3 of them": lambda f: f.bayes.level([0.5, 0.9, 0.99]),
}


def skewed_counts(samples, points=500):
    """Samples that differ in place and in correlation."""
    a, b = rng.normal(size=(2, samples, points))
    rho, shift = rng.uniform(-0.8, 0.8, (2, samples, 1))
    x, y = a + 0.1 * a**2 + shift, rho * a + np.sqrt(1 - rho**2) * b
    data = xr.Dataset({"x": (("sample", "i"), x), "y": (("sample", "i"), y)})
    return xbayes.histogram(data, "x", "y", dim="i", bins=30, domain=(-5, 5), outside="drop")


def peak_megabytes(function, *args):
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main(samples=300):
    counts = skewed_counts(samples)
    fit = counts.bayes.estimate(progress=False)
    others = {
        "rebin, 30 × 30 cells": lambda f: f.bayes.rebin(counts),
        "check, 30 × 30 cells": lambda f: f.bayes.check(counts),
        "divergence": lambda f: f.bayes.divergence(f[0]),
        "contour": lambda f: f.bayes.contour(0.9),
        "mode": lambda f: f.bayes.mode(),
        "expect, smooth": lambda f: f.bayes.expect(lambda x, y: x * y),
        "expect, a condition": lambda f: f.bayes.expect(lambda x, y: x + y < 0),
        "mixture": lambda f: f.bayes.mixture(),
    }
    calls = QUESTIONS | others
    estimate, *times = best(
        lambda: counts.bayes.estimate(progress=False),
        *(lambda call=call: call(fit) for call in calls.values()),
        repeats=3,
    )
    report("estimate, ms a sample", 1e3 * estimate / samples)
    for name, time in zip(calls, times, strict=True):
        report(f"{name} / estimate", time / estimate)
    one, many = best(
        lambda: fit[0].bayes.sample(10**6, seed=0), lambda: fit.bayes.sample(1000, seed=0)
    )
    report("sample, million points a second, one density", 1 / one)
    report("sample, million points a second, 1,000 a density", samples / 1000 / many)
    longer = xr.concat([fit] * 8, "sample")
    for name, call in QUESTIONS.items():
        short, long = (peak_megabytes(call, each) for each in (fit, longer))
        report(f"{name}: peak memory on 8 times the samples / on {short:.0f} MB", long / short)


def at_own_points(samples=24, points=10_000):
    """Against the density at the same points, with the time to set up each sample."""
    rows = cases.stack("Gumbel Weibull", samples, 3000)
    fit = xbayes.estimate_observations(rows, "x", "y", dim="i", progress=False)
    drawn = fit.bayes.sample(points, seed=0)
    shares = fit.bayes.rosenblatt(drawn)
    calls = {
        "cdf": lambda: fit.bayes.cdf(x=drawn.x),
        "rosenblatt": lambda: fit.bayes.rosenblatt(drawn),
        "inverse_rosenblatt": lambda: fit.bayes.inverse_rosenblatt(shares),
        "coverage": lambda: fit.bayes.coverage(drawn),
    }
    evaluate, *times = best(
        lambda: fit.bayes.evaluate(x=drawn.x, y=drawn.y, kind="density"),
        *calls.values(),
    )
    report(f"evaluate at {points:,} points a sample, µs a point", 1e6 * evaluate / drawn.x.size)
    for name, time in zip(calls, times, strict=True):
        report(f"{name} / evaluate", time / evaluate)


def memory_of_rows(groups=12, rows=4_000_000):
    fit = skewed_counts(groups).bayes.estimate(progress=False)
    table = {"x": rng.normal(size=rows), "y": rng.normal(size=rows)}
    table["sample"] = rng.integers(groups, size=rows)
    peak = peak_megabytes(lambda: fit.bayes.rosenblatt(table, by="sample"))
    report("rosenblatt of 4 million rows by group: peak memory / result", peak / (16e-6 * rows))


if __name__ == "__main__":
    dask.config.set(scheduler="sync")
    main()
    for points in (1000, 10_000):
        at_own_points(points=points)
    memory_of_rows()
