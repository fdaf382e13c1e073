"""Hourly temperature and humidity on a grid, to a map of their dependence for each month.

The data are simulated chunk by chunk, so the size is bounded by time and not by memory.
The map needs the extra `plot`, and a scheduler the extra `distributed`.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from dask.diagnostics import ProgressBar

import xbayes


def simulate(size):
    """Two months on `size` × 2 `size` grid cells. The sea is NaN."""
    coords = {
        "time": xr.date_range("2020-06-01", "2020-08-01", freq="h", inclusive="left"),
        "lat": ("lat", np.linspace(30, 60, size), {"units": "degrees_north"}),
        "lon": ("lon", np.linspace(0, 60, 2 * size), {"units": "degrees_east"}),
    }
    grid, rng = xr.Dataset(coords=coords), da.random.default_rng(0)
    shape, chunks = (grid.time.size, size, 2 * size), (-1, 10, 20)
    a, b = (
        xr.DataArray(rng.standard_normal(shape, chunks=chunks), coords, list(coords)) for _ in "ab"
    )
    lat, lon, month = (each.chunk() for each in (grid.lat, grid.lon, grid.time.dt.month))
    land = np.hypot((lat - 45) / 14, (lon - 30) / 27) < 1 + 0.12 * np.sin(lon / 4 + lat / 5)
    # Hot hours are dry in the south and humid in the north, and more so in July.
    rho = 0.3 * (month - 4) * np.sin((lat - 45) / 12 + (lon - 30) / 60)
    temperature = 3 * a + 20 - (lat - 45) / 4
    humidity = 9 * (a * rho + b * np.sqrt(1 - rho**2)) + 55
    return xr.Dataset(
        {
            "temperature": temperature.where(land).assign_attrs(units="degC"),
            "humidity": humidity.where(land).assign_attrs(units="percent"),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20, help="grid cells from south to north")
    parser.add_argument("--scheduler", help="a dask scheduler's address; by default, threads")
    parser.add_argument("--output", type=Path, default=Path("output"), help="a folder")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    counts = xbayes.histogram(
        simulate(args.size),
        "temperature",
        "humidity",
        dim="time",
        by="time.month",
        bins=30,
        domain={"temperature": (2, 38), "humidity": (10, 100)},
        outside="clip",
    )
    splines = counts.bayes.estimate(knots=8)

    with ExitStack() as stack:
        if args.scheduler:
            from distributed import Client, progress

            client = stack.enter_context(Client(args.scheduler))
            progress(splines := client.persist(splines))
        else:
            stack.enter_context(ProgressBar(dt=0.5))
        splines.bayes.save(args.output / "gridded.nc")
        stored = stack.enter_context(xbayes.open_archive(args.output / "gridded.nc", chunks={}))
        spearman = stored.bayes.dependence().spearman.compute()

    spearman.plot(col="month", center=0, size=3, aspect=1.7)
    plt.savefig(args.output / "gridded.png", dpi=100)
    print(f"\nFitted {spearman.count().item()} densities. The results are in {args.output}.")


if __name__ == "__main__":
    main()
