"""Rows in other units or another time zone are drawn where the questions take them to be."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pint
import xarray as xr
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose

import xbayes


def rug():
    (marks,) = (each for each in plt.gca().collections if isinstance(each, PathCollection))
    return marks.get_offsets()[:, 0]


def test_quantities_are_converted():
    data = xr.Dataset({"x": ("row", np.linspace(0, 2, 50), {"units": "m"})})
    xbayes.histogram(data, "x").bayes.plot(data={"x": pint.Quantity([50.0, 150], "cm")})
    assert_allclose(rug(), [0.5, 1.5])


def test_groups_match_across_time_zones():
    times = pd.to_datetime(["2000-01-01 00:00", "2000-01-01 09:00"] * 2, utc=True)
    rows = pd.DataFrame({"x": [0.0, 1, 2, 3], "t": times})
    counts = xbayes.histogram(rows, "x", by="t", bins=[-1, 1.5, 4])
    counts.isel(t=1).bayes.plot(data=rows.assign(t=times.tz_convert("Asia/Tokyo")), by="t")
    assert_allclose(rug(), [1, 3])
