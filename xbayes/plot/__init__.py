"""Figures. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal, cast, overload

import xarray as xr

from xbayes.aliases import Censored, GroupBy, Numbers, ObservationData, PerSample, Seed
from xbayes.labeled.engine.settings import methods_with_default_settings
from xbayes.labeled.stack import datasets
from xbayes.labeled.stack.parsing import density_dims

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection, QuadMesh
    from matplotlib.contour import QuadContourSet
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from xarray.plot import FacetGrid

    from xbayes.plot.frames import Drawn

Kind = Literal["clr", "density", "counts"]


def _need_matplotlib() -> None:
    try:
        import matplotlib.pyplot  # noqa: F401
    except ImportError:
        raise ImportError(
            "Figures need matplotlib, which xbayes' extra 'plot' holds. Install it: "
            "pip install matplotlib"
        ) from None


@methods_with_default_settings
class Plot:
    """``.bayes.plot``: call it for contours, or use its methods. Each computes what it draws."""

    def __init__(self, accessor: Any) -> None:
        self._obj: xr.DataArray | xr.Dataset = accessor._obj

    @overload
    def __call__(
        self, kind: Kind | None = None, *, col: Hashable, **kwargs: Any
    ) -> FacetGrid[xr.DataArray]: ...

    @overload
    def __call__(
        self, kind: Kind | None = None, *, row: Hashable, **kwargs: Any
    ) -> FacetGrid[xr.DataArray]: ...

    @overload
    def __call__(
        self, kind: Kind | None = None, **kwargs: Any
    ) -> QuadContourSet | QuadMesh | list[Line2D] | Figure: ...

    def __call__(
        self,
        kind: Kind | None = None,
        *,
        probabilities: float | Numbers | None = None,
        data: ObservationData | None = None,
        by: GroupBy | None = None,
        weights: Hashable | None = None,
        censored: Censored = None,
        fade: bool | xr.DataArray | xr.Dataset | None = None,
        rose: bool | None = None,
        compass: bool = False,
        **kwargs: Any,
    ) -> Drawn | Figure:
        """Draw filled contours, lines for one variable, or a corner plot for three.

        A clr gets a diverging color map centered on zero, and a density a sequential one. The
        first variable runs along x. Counts, unequal cells and tables are drawn cell by cell.
        More than ten curves get a color bar.

        A variable with a scale is drawn on it, and the density is that of the transformed
        variable, so that area on the page is probability. An atom is a strip or a bar beside the
        domain, labeled with its probability.

        A corner plot shows one sample: the arithmetic marginal of each variable and of each pair.

        Parameters
        ----------
        kind : {"clr", "density", "counts"}, optional
            By default, splines and clr show the clr, and all else the density.
        probabilities : float or sequence of float, optional
            Draw the smallest regions on the page that hold these shares of each sample. They are
            filled or, with a `kind`, outlined. Under a curve they are shaded. The view fits them.
        data : DataFrame, Dataset or dict of arrays, optional
            Rows to lay over the densities, as dots or as a rug. The view takes them in. Where a
            sample has more than 3,000, they are thinned in crowded places, but outliers all stay.
        by : name, {name: edges}, or a list of those, optional
            Which sample each row belongs to, as in :func:`xbayes.histogram`. Dims that a Dataset
            shares with the densities align by themselves.
        weights : name, optional
            The column of `data` that holds the rows' weights. A dot's area is proportional to its
            weight, and a heavier mark of a rug is darker. Rows without weight are left out.
        censored : (kind, name) or a dict of those by variable, optional
            As in :func:`xbayes.estimate_observations`. Such a row is a line along its interval. At
            an open end, that is a short stub from a ring at the limit.
        fade : bool or DataArray, optional
            Whether all is pale outside the region that holds 99.9%, and leaves the color scale
            alone. By default it is for a clr that falls toward the edges, as a fit does. For an
            interaction, an effect or a difference, give the counts or the fit that is meant.
        rose : bool, optional
            Whether a periodic variable runs around polar axes. By default it does, unless both
            variables are periodic or ``ax`` is not polar.
        compass : bool
            Whether a rose has zero at the top and runs clockwise, as directions and clocks do.
        **kwargs
            For xarray's plot: ``col``, ``row``, ``col_wrap``, ``ax``, ``levels``, ``cmap``, ...
            With ``sharex=False`` or ``sharey=False`` each panel has its own view.

        Returns
        -------
        The artist or the FacetGrid, as from xarray. For a corner plot, the figure.

        References
        ----------
        Hyndman (1996). Computing and graphing highest density regions. The American Statistician
        50, 120-126.

        Examples
        --------
        >>> spline.bayes.plot(kind="density", col="age", col_wrap=5).axs.shape
        (3, 5)
        >>> spline.sel(age=40).bayes.plot(probabilities=[0.5, 0.9]).levels.tolist()
        [0.0, 0.5, 0.9]
        """
        _need_matplotlib()
        from xbayes.plot.corner import corner
        from xbayes.plot.densities import draw

        shown: dict[str, Any] = {"data": data, "by": by, "weights": weights, "censored": censored}
        array = datasets.only(self._obj)
        figure = corner if len(density_dims(array)) > 2 else draw
        return figure(
            array,
            kind,
            kwargs,
            fade=fade,
            rose=rose,
            compass=compass,
            probabilities=probabilities,
            **shown,
        )

    def decomposition(
        self,
        kind: Literal["clr", "density"] = "clr",
        *,
        fade: bool | xr.DataArray | xr.Dataset | None = None,
        rose: bool | None = None,
        compass: bool = False,
        **kwargs: Any,
    ) -> Figure:
        """Draw one density beside its independent part, interaction and marginals, with R².

        It takes the density, or its result from ``decompose``.

        Parameters
        ----------
        kind : {"clr", "density"}
            The scale of all panels.
        fade : bool or DataArray, optional
            Whether all panels are pale outside the region that holds 99.9% of this density, or of
            the one given. By default they are, for a fit.
        rose, compass : bool, optional
            As in ``plot``.
        **kwargs
            ``figsize``, and options for the contours.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = spline.sel(age=40).bayes.plot.decomposition()
        """
        _need_matplotlib()
        from xbayes.plot.reports import decomposition

        return decomposition(self._obj, kind, kwargs, fade=fade, rose=rose, compass=compass)

    def check(
        self,
        counts: xr.DataArray | xr.Dataset,
        *,
        probabilities: float | Numbers = (0.5, 0.9, 0.99),
        sample_size: PerSample | None = None,
        seed: Seed = 0,
        rose: bool | None = None,
        compass: bool = False,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Draw one fit over its counts, the residuals of ``check``, and both marginals.

        Where the fit is right, the residuals are standard normal noise. Patches of one sign show
        a misfit. Empty cells in which the fit expects next to nothing are left blank.

        Parameters
        ----------
        counts
            The histogram of this sample, or the whole stack that the sample was picked from.
        probabilities : float or sequence of float
            Those of the fit's regions that are outlined.
        sample_size, seed
            As in ``check``.
        rose, compass : bool, optional
            As in ``plot``. One variable alone is drawn along a straight axis.
        figsize : tuple of float, optional
            The width and the height in inches.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = spline.sel(age=40).bayes.plot.check(counts)
        """
        _need_matplotlib()
        from xbayes.plot.reports import check

        fit = datasets.only(self._obj)
        cells = datasets.operand(counts, fit.name)
        style: dict[str, Any] = {"rose": rose, "compass": compass, "figsize": figsize}
        return check(
            fit, cells, probabilities=probabilities, sample_size=sample_size, seed=seed, **style
        )

    def effects(self, *, figsize: tuple[float, float] | None = None) -> Figure:
        """Draw what each covariate of a regression does to each variable, with the others typical.

        A panel has the median and four more centiles, in the data's units. If the model has draws,
        each curve has a 90% band. A periodic variable has its mean direction.

        Parameters
        ----------
        figsize : tuple of float, optional
            The width and the height in inches.

        Returns
        -------
        matplotlib.figure.Figure

        See Also
        --------
        xarray.Dataset.bayes.summary : The same as a table.

        Examples
        --------
        >>> figure = counts.bayes.regress("s(age)", permutations=0).bayes.plot.effects()
        """
        _need_matplotlib()
        from xbayes.plot.effects import effects

        return effects(cast(xr.Dataset, self._obj), figsize)

    def surface(
        self,
        points: xr.DataArray | xr.Dataset | None = None,
        *,
        ax: Axes | None = None,
        **kwargs: Any,
    ) -> PolyCollection:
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
        _need_matplotlib()
        from xbayes.plot.smoothing import surface

        return surface(datasets.only(self._obj), datasets.only(points), ax, kwargs)

    def gcv(self, *, ax: Axes | None = None, **kwargs: Any) -> list[Line2D]:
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
        _need_matplotlib()
        from xbayes.plot.smoothing import gcv

        return gcv(self._obj, ax, kwargs)
