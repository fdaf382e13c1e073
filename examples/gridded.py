"""Daily temperature and rain on a grid, to a map of the chance of a hot, dry day in each month.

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
    """June and July of 30 years, on `size` × 2 `size` grid cells. The sea is NaN."""
    days = xr.date_range("1991-01-01", "2020-12-31")
    coords = {
        "time": days[days.month.isin([6, 7])],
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
    temperature = 3 * a + 22 + 2 * (month - 6) - (lat - 45) / 4
    # It rains where the moisture is positive: on cool days more often, and in the west.
    moisture = -0.6 * a + 0.8 * b - (lon - 15) / 40
    rain = 8 * moisture.clip(min=0) ** 2
    return xr.Dataset(
        {
            "temperature": temperature.where(land).assign_attrs(units="degC"),
            "rain": rain.where(land).assign_attrs(units="mm"),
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
        "rain",
        dim="time",
        by="time.month",
        bins=30,
        domain={"temperature": (4, 42), "rain": (0, 200)},
        scale={"rain": "sqrt"},  # Light rain gets finer cells than heavy rain.
        atoms={"rain": 0},  # Dry days are a point mass.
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

    with xbayes.open_archive(args.output / "gridded.nc") as stored:
        chance = stored.coefficients.bayes.probability(temperature=(25, None), rain=(0, 0))
    label = {"label": "P(dry and above 25 °C)"}
    chance.plot(col="month", cmap="YlOrRd", vmin=0, cbar_kwargs=label, size=3, aspect=1.7)
    plt.savefig(args.output / "gridded.png", dpi=100)
    print(f"\nFitted {chance.count().item()} densities. The results are in {args.output}.")


if __name__ == "__main__":
    main()
