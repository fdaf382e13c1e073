"""Two workers against one, on dask's threads and on a cluster of processes.

BLAS is left at its default here: xbayes itself must keep it from fighting dask.
"""

import time
from functools import partial

import cases
import dask
import dask.array as da
import numpy as np
import shapes
import xarray as xr
from distributed import Client, LocalCluster, wait
from timing import SMOOTH, best, report

import xbayes


def jobs():
    values = da.random.default_rng(0).uniform(0.5, 2, (160000, 32, 32), chunks=(10000, -1, -1))
    densities = xr.DataArray(values, dims=("sample", "x", "y"))
    counts = shapes.binned(shapes.sample(shapes.LOG_DENSITIES["bimodal"], 832, 500, 0))
    return {
        "smooth": (densities, lambda a: a.bayes.smooth(**SMOOTH, method="least_squares")),
        "estimate": (counts.chunk(repeat=208), lambda a: a.bayes.estimate(knots=8)),
        "estimate, small chunks": (counts.chunk(repeat=52), lambda a: a.bayes.estimate(knots=8)),
    }


def on_threads():
    for name, (array, fit) in jobs().items():
        lazy = fit(array.persist())
        one, two = best(*(lambda n=n, a=lazy: a.persist(num_workers=n) for n in (1, 2)))
        report(f"{name}: speedup of two threads", one / two)


def in_memory():
    points = cases.stack("Gumbel Weibull", 120, 3000)
    counts = jobs()["estimate"][0].compute()
    for name, fit in {
        "estimate_observations": lambda: xbayes.estimate_observations(points, "x", "y", dim="i"),
        "estimate": lambda: counts.bayes.estimate(knots=8),
    }.items():
        one, two = best(*(partial(with_workers, n, fit) for n in (1, 2)), repeats=3)
        report(f"{name}, in memory: speedup of two threads", one / two)


def with_workers(count, function):
    with dask.config.set(num_workers=count):
        function()


def on_cluster(workers):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    seconds = {}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster):
        for name, (array, fit) in jobs().items():
            wait(array := array.persist())
            times = []
            for _ in range(5):
                lazy, start = fit(array), time.perf_counter()
                wait(lazy.persist())
                times.append(time.perf_counter() - start)
            seconds[name] = np.min(times)
    return seconds


if __name__ == "__main__":
    on_threads()
    in_memory()
    alone, together = on_cluster(1), on_cluster(2)
    for job in alone:
        report(f"{job}: speedup of two processes", alone[job] / together[job])
