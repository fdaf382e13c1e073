"""Figures. matplotlib is imported only when one is drawn."""

from typing import Any

import xarray as xr

from xbayes.labeled.stack import datasets
from xbayes.plot import curves, panels, surfaces


class Plot:
    """``.bayes.plot``: call it for contours, or use its methods."""

    def __init__(self, accessor: Any) -> None:
        self._obj: xr.DataArray | xr.Dataset = accessor._obj

    def __call__(self, kind: str | None = None, **kwargs: Any) -> Any:
        """Draw filled contours, or lines for one variable.

        A clr gets a diverging color map centered on zero, and a density a sequential one. The
        first variable runs along x. Unequal cells, and tables, are drawn cell by cell.

        Parameters
        ----------
        kind : {"clr", "density"}, optional
            By default, splines and clr show the clr, and all else the density.
        **kwargs
            For xarray's plot: ``col``, ``row``, ``col_wrap``, ``ax``, ``levels``, ``cmap``, ...

        Returns
        -------
        The artist or the FacetGrid, as from xarray.

        Examples
        --------
        >>> spline.bayes.plot(kind="density", col="age", col_wrap=5).axs.shape
        (3, 5)
        """
        return panels.contours(datasets.only(self._obj), kind, kwargs)

    def decomposition(self, kind: str = "clr", **kwargs: Any) -> Any:
        """Draw one density beside its independent part, interaction and marginals, with R².

        It takes the density, or its result from ``decompose``.

        Parameters
        ----------
        kind : {"clr", "density"}
            The scale of all panels.
        **kwargs
            ``figsize``, and options for the contours.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = spline.sel(age=40).bayes.plot.decomposition()
        """
        return surfaces.decomposition(self._obj, kind, kwargs)

    def surface(self, points: Any = None, *, ax: Any = None, **kwargs: Any) -> Any:
        """Draw one spline's clr in three dimensions, with a histogram's clr as points.

        Parameters
        ----------
        points : DataArray, optional
            For a spline, the histogram. For a histogram, the spline; by default it is smoothed.
        ax : optional
            Axes with ``projection="3d"``.
        **kwargs
            The options of ``smooth``, and those of matplotlib's ``plot_surface``.

        Returns
        -------
        The surface's artist.

        Examples
        --------
        >>> artist = spline.sel(age=40).bayes.plot.surface(counts.sel(age=40))
        """
        return surfaces.surface(datasets.only(self._obj), datasets.only(points), ax, kwargs)

    def gcv(self, *, ax: Any = None, **kwargs: Any) -> Any:
        """Draw the mean GCV curve, and mark its minimum.

        It takes a grid, or its result from ``gcv``.

        Parameters
        ----------
        ax : optional
            The axes to draw in.
        **kwargs
            The options of ``gcv``, and those of matplotlib's ``plot``.

        Returns
        -------
        The list of lines.

        Examples
        --------
        >>> lines = counts.bayes.plot.gcv(knots=5)
        """
        return curves.gcv(self._obj, ax, kwargs)
