"""The functions that start from observations: signatures and docstrings."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xbayes.labeled.counting import histogram as histograms
from xbayes.labeled.fitting import smooth_observations as grouped


def histogram(
    data: Any,
    *variables: Hashable,
    by: Any = None,
    dim: Any = None,
    bins: Any = "sturges",
    domain: Any = None,
    weights: Any = None,
    outside: str = "warn",
) -> xr.DataArray:
    """Count observations into cells, for each group.

    Cells follow :func:`numpy.histogram2d`: they are ``[a, b)``, and the last is ``[a, b]``.
    Observations with NaN in a variable, a group or a weight are skipped.

    Lazy data give lazy counts. They are computed while the graph is built only where the shape
    of the result depends on their values: without ``domain`` or edges; for a lazy ``by`` variable
    without edges; and for a rule in ``bins``, except "sturges", "sqrt" and "rice" on a Dataset
    whose groups are in memory.

    Parameters
    ----------
    data : DataFrame, Dataset or dict of arrays
        A pandas, polars or dask DataFrame, or an xarray Dataset.
    *variables
        The names of one or two variables.
    by : name, {name: edges}, or a list of those, optional
        Each becomes a sample dim. Groups between edges are ``[a, b)`` and labeled by ``a``;
        observations outside them are skipped. On a Dataset, ``"time.month"`` works too.
    dim : name or list of names, optional
        The dims of a Dataset to count over, by default all. The others are kept.
    bins : int, edges, name of a NumPy rule, or a dict of those by variable
        A rule gives one grid for all groups, from their median size. For a Dataset that is the
        length of ``dim``, missing values included.
    domain : (low, high) or a dict of those by variable, optional
        By default the range of the data, with a warning if outliers dominate it.
    weights : name or array, optional
        A weight for each observation.
    outside : {"warn", "drop", "clip", "raise"}
        What to do with observations outside the domain. "warn" drops them and gives their
        number; "clip" counts them in the outer cells.

    Returns
    -------
    xarray.DataArray
        Counts over the groups, the kept dims and the variables. Integers unless weighted.

    Examples
    --------
    >>> people = xbayes.tutorial.nhanes()
    >>> by_sex = xbayes.histogram(people, "weight", "height", by="sex", bins=20)
    >>> by_sex.dims, by_sex.sum().item()
    (('sex', 'weight', 'height'), 8005)
    """
    return histograms.histogram(data, variables, by, dim, bins, domain, weights, outside)


def smooth_observations(
    data: Any,
    *variables: Hashable,
    by: Any = None,
    domain: Any = None,
    bins: Any = "sturges",
    knots: Any = None,
    degree: Any = 2,
    penalty: Any = 1,
    alpha: float | str = "gcv",
    outside: str = "warn",
    full: bool = False,
) -> Any:
    """Go from observations to smoothing splines as section 6 of the paper does.

    Each group gets its own grid, from the rule in ``bins`` and its own size. All groups share the
    domain, the basis and alpha. Lazy data are loaded.

    Parameters
    ----------
    data, *variables, by, domain, bins, outside
        As in :func:`histogram`. A Dataset is counted over all its dims.
    knots, degree, penalty, alpha, full
        As in :meth:`~xarray.DataArray.bayes.smooth`. Default knots follow the coarsest grid.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        As from :meth:`~xarray.DataArray.bayes.smooth`. A group without observations is NaN.

    Examples
    --------
    >>> people = xbayes.tutorial.nhanes()
    >>> xbayes.smooth_observations(people, "weight", "height", by="sex", knots=5).shape
    (2, 6, 6)
    """
    options = {"knots": knots, "degree": degree, "penalty": penalty, "alpha": alpha}
    return grouped.smooth_observations(data, variables, by, domain, bins, outside, options, full)
