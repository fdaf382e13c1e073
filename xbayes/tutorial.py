"""Data to try xbayes on. Nothing here needs a network."""

from importlib import resources

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.errors import whole_number
from xbayes.labeled.engine.settings import with_default_settings
from xbayes.labeled.operations.declare import declare

__all__ = ["gaussian", "nhanes", "weather"]


def _table(name: str, units: dict[str, str]) -> pd.DataFrame:
    with resources.as_file(resources.files("xbayes") / "data" / name) as path:
        table = pd.read_csv(path)
    table.attrs["units"] = units
    return table


def nhanes() -> pd.DataFrame:
    """Age, sex, weight and height of 8,005 people in the United States.

    They are the participants of NHANES 2017-2018 who have all four. The survey is by the US
    Centers for Disease Control and Prevention, and is in the public domain. Its sampling
    weights are left out, so the table does not stand for the population.

    Returns
    -------
    pandas.DataFrame
        ``age`` in years, capped at 80; ``sex``; ``weight`` in kg; ``height`` in cm.

    Examples
    --------
    >>> people = xbayes.tutorial.nhanes()
    >>> len(people), list(people)
    (8005, ['age', 'sex', 'weight', 'height'])
    """
    return _table("nhanes.csv", {"age": "years", "weight": "kg", "height": "cm"})


def weather() -> pd.DataFrame:
    """A typical year of hourly weather at Greensboro, North Carolina.

    It is station 723170 of the TMY3 data by the US National Renewable Energy Laboratory. Each
    month of such a year is taken from another real year; here all are dated 2001.

    Returns
    -------
    pandas.DataFrame
        ``time``, the start of the hour in local standard time; its ``month``; ``temperature`` in
        °C; relative ``humidity`` in percent; the wind's ``speed`` in m/s; and the ``direction``
        that it comes from, clockwise from north and rounded to 10°. Calms have 0 for both.

    Examples
    --------
    >>> hours = xbayes.tutorial.weather()
    >>> len(hours), list(hours)
    (8760, ['time', 'month', 'temperature', 'humidity', 'speed', 'direction'])
    """
    units = {"temperature": "degC", "humidity": "percent", "speed": "m s-1", "direction": "degree"}
    hours = _table("weather.csv.gz", units)
    time = pd.date_range("2001-01-01", periods=len(hours), freq="h")
    hours.insert(0, "time", time)
    hours.insert(1, "month", time.month.astype(int))
    return hours


@with_default_settings
def gaussian(
    sigma: tuple[float, float] = (2, 3), rho: float = 0.75, limit: float = 5, cells: int = 200
) -> xr.DataArray:
    """The truncated Gaussian density of the paper's section 4.

    Parameters
    ----------
    sigma
        The standard deviations of ``x`` and ``y`` before truncation.
    rho
        Their correlation before truncation.
    limit
        The domain is the square from ``-limit`` to ``limit``.
    cells
        The number of cells along each side.

    Returns
    -------
    xarray.DataArray
        The density at the centers of the cells, over ``x`` and ``y``.

    Examples
    --------
    >>> spline = xbayes.tutorial.gaussian().bayes.smooth()
    >>> round(spline.bayes.deviance().deviance.item(), 3)
    5.669
    """
    if np.shape(sigma) != (2,) or not (min(sigma) > 0 and abs(rho) < 1 and 0 < limit < np.inf):
        raise ValueError(
            f"sigma is {sigma!r}, rho {rho!r} and limit {limit!r}. Give two positive sigma, a rho "
            "strictly between -1 and 1, and a positive limit."
        )
    edges = np.linspace(-limit, limit, whole_number(cells, "cells", 2) + 1)
    centers = (edges[:-1] + edges[1:]) / 2
    x = centers[:, None] / sigma[0]
    y = centers / sigma[1]
    logs = -(x**2 - 2 * rho * x * y + y**2) / (2 * (1 - rho**2))
    values = np.exp(logs - logs.max())
    values /= values.sum() * (2 * limit / cells) ** 2
    attrs = {"long_name": "density of x and y", "units": "1"}
    array = xr.DataArray(values, {"x": centers, "y": centers}, ("x", "y"), "density", attrs)
    return declare(array.assign_attrs(xbayes_kind="density"), edges=edges)
