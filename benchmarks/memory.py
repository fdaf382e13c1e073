"""Files larger than the memory that their jobs take. Each job runs in a process of its own."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from timing import SMOOTH, peak_megabytes, report

import xbayes  # noqa: F401

JOBS = {
    "smooth": lambda a: a.bayes.smooth(**SMOOTH, method="least_squares"),
    "regress": lambda a: a.bayes.regress("time", permutations=99, method="least_squares")[
        ["beta", "p_value", "r_squared"]
    ],
    "pca": lambda a: a.bayes.pca("time", 5, method="least_squares"),
    "mean": lambda a: a.bayes.mean("time"),
    "var": lambda a: a.bayes.var("time"),
    "deviance": lambda a: a.bayes.deviance(),
}


def work(job, path):
    """Print the seconds of a job, and the peak memory of this process in MB (Linux)."""
    start = time.perf_counter()
    with dask.config.set(num_workers=2), xr.open_dataarray(path, chunks={"time": 2500}) as array:
        JOBS[job](array).bayes.save(Path(path).with_name("result.nc"))
    print(time.perf_counter() - start, peak_megabytes())


def measure(job, path):
    return map(float, subprocess.check_output([sys.executable, __file__, job, path]).split())


def main():
    with tempfile.TemporaryDirectory() as folder:
        paths = {samples: f"{folder}/{samples}.nc" for samples in (25_000, 250_000)}
        for samples, path in paths.items():
            values = da.random.default_rng(0).uniform(0.5, 2, (samples, 32, 32), chunks=2500)
            xr.DataArray(values, {"time": np.arange(samples)}, ("time", "x", "y")).to_netcdf(path)
        for job in JOBS:
            seconds, peak = measure(job, paths[250_000])
            report(f"{job} of a 2 GB file: peak MB", peak)
            report(f"{job} of a 2 GB file: seconds", seconds)
            if job == "smooth":
                tenth, _ = measure(job, paths[25_000])
                report("smooth: time for ten times the samples", seconds / tenth)


if __name__ == "__main__":
    work(*sys.argv[1:]) if sys.argv[1:] else main()
