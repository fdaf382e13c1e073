"""The axes that xarray draws in: making them for a rose, and finishing them for any variable."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.collections import QuadMesh
from matplotlib.contour import QuadContourSet
from matplotlib.lines import Line2D
from xarray.plot import FacetGrid

from xbayes.core.arrays.tensor import flat
from xbayes.core.typing import Array
from xbayes.plot.rulers import dress_rose
from xbayes.plot.sheets import Sheet

Drawn: TypeAlias = "FacetGrid[xr.DataArray] | QuadContourSet | QuadMesh | list[Line2D]"
"""What xarray's plots return."""

_ROSE_ASPECT = 1.1
"""The width of a rose's facet over its height. Less makes the labels of neighbors touch."""

_LEAST_FILLED, _ZOOM_MARGIN = 1 / 3, 0.3
"""Data that fill less of an axis are shown alone, with this share of their extent on each side."""


def _extent(sheet: Sheet, filled: Array, variable: int) -> tuple[float, float]:
    """The fractions of a variable's domain between which the filled cells lie."""
    ruler = sheet.rulers[variable]
    rows = np.moveaxis(filled, variable + 1, 0)[ruler.cells.interval]
    cells = np.flatnonzero(flat(rows).any(axis=1))
    edges = np.append(0, ruler.widths[ruler.cells.interval].cumsum())
    return (edges[cells[0]] / edges[-1], edges[cells[-1] + 1] / edges[-1]) if len(cells) else (0, 1)


def zoom(sheet: Sheet, filled: Array) -> dict[str, tuple[float, float]]:
    """Limits for each variable along which the filled cells would be lost in their domain."""
    limits = {}
    for i, ruler in enumerate(sheet.rulers):
        start, end = _extent(sheet, filled, i)
        free = ruler.role == "straight" and not ruler.strips and not ruler.cells.periodic
        if free and ruler.part.labels is None and end - start < _LEAST_FILLED:
            margin = _ZOOM_MARGIN * (end - start)
            low, high = ruler.at_fraction(np.clip([start - margin, end + margin], 0, 1))
            limits[f"{ruler.side}lim"] = low, high
    return limits


def trim(sheet: Sheet, probability: float) -> Sheet:
    """End a radius, or a variable that starts with an atom, a little beyond a region."""
    rulers = list(sheet.rulers)
    for i, ruler in enumerate(rulers):
        if (ruler.role == "radius" or ruler.strips) and ruler.cells.atoms[1] is None:
            end = _extent(sheet, sheet.outside > 1 - probability, i)[1]
            rulers[i] = replace(ruler, reach=min(1, end * (1 + _ZOOM_MARGIN / 2)))
    return replace(sheet, rulers=tuple(rulers))


def has_facets(options: Mapping[str, Any]) -> bool:
    """Whether xarray makes a FacetGrid of these options."""
    return options.get("row") is not None or options.get("col") is not None


def with_axes(sheet: Sheet, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with the variables on their sides, and with polar axes for a rose."""
    options = {key: value for key, value in options.items() if key not in ("x", "y")}
    options |= {ruler.side: ruler.name for ruler in sheet.rulers}
    if not sheet.is_rose or options.get("ax") is not None:
        return options
    polar = {"projection": "polar", **(options.pop("subplot_kws", None) or {})}
    if has_facets(options):
        return {"aspect": _ROSE_ASPECT} | options | {"subplot_kws": polar}
    figsize, size, aspect = (options.pop(key, None) for key in ("figsize", "size", "aspect"))
    figsize = figsize or (size and (size * (aspect or 4 / 3), size))
    current = plt.gcf() if plt.get_fignums() and not figsize else None
    if current and current.axes and current.gca().name == "polar":
        return options | {"ax": current.gca()}
    if not current or current.axes:
        current = plt.figure(figsize=figsize, layout="constrained")
    return options | {"ax": current.add_subplot(**polar)}


def call_xarray(method: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Draw. xarray lays facets out before they have their ticks, so `finish` does so again."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Tight layout not applied")
        return method(**options)


def each_panel(drawn: Any, sheet: Sheet) -> Iterator[tuple[Any, Array]]:
    """The axes of what xarray has drawn, each with the rows of its samples."""
    if isinstance(drawn, FacetGrid):
        for ax, labels in zip(drawn.axs.flat, drawn.name_dicts.flat, strict=True):
            if labels is not None:
                yield ax, sheet.rows.loc[labels].values.ravel()
    else:
        yield (drawn[0] if isinstance(drawn, list) else drawn).axes, sheet.rows.values.ravel()


def finish(drawn: Any, sheet: Sheet, options: Mapping[str, Any], compass: bool) -> None:
    """Set scales and ticks, and say where a sample is empty."""
    for ax, rows in each_panel(drawn, sheet):
        for ruler in sheet.rulers:
            ruler.mark(ax, options)
        if sheet.is_rose:
            (around,) = (sheet.marginal(i) for i, r in enumerate(sheet.rulers) if r.role == "angle")
            dress_rose(
                ax, compass, around.rulers[0].emptiest_angle(np.nansum(around.masses, axis=0))
            )
        if np.isnan(sheet.masses[rows]).all():
            ax.text(
                0.5, 0.5, "no data", transform=ax.transAxes, ha="center", va="center", color="0.4"
            )
    if isinstance(drawn, FacetGrid):
        if sheet.is_rose:
            for title in filter(None, drawn.row_labels):
                title.xy = title.xyann = (1.16, 0.5)  # Beyond the labels of the angles.
        if not all(ruler.is_plain and ruler.part.labels is None for ruler in sheet.rulers):
            drawn.fig.tight_layout(w_pad=2.5 if sheet.is_rose else None)
