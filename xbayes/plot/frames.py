"""The axes that xarray draws in: making them for a rose, fitting their view, and finishing them."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from xbayes.plot.meshes import Mesh
from xbayes.plot.rows import PlottedRows
from xbayes.plot.ticks import lower_label
from xbayes.plot.variables import dress_rose

Drawn: TypeAlias = "FacetGrid[xr.DataArray] | QuadContourSet | QuadMesh | list[Line2D]"
"""What xarray's plots return."""

_ROSE_ASPECT = 1.1
"""The width of a rose's facet over its height. Less makes the labels of neighbors touch."""

_MARGIN = 0.1
"""The room on each side of what is shown, as a share of its extent."""


@dataclass(frozen=True)
class View:
    """What a figure has to show: some cells of each sample, and its rows.

    `earlier` holds, by side, the limits of axes that were drawn in before.
    """

    cells: Array
    rows: PlottedRows | None = None
    earlier: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def extent(self, mesh: Mesh, which: int, samples: Array) -> tuple[float, float]:
        """The fractions of one variable's domain between which some samples are in view."""
        variable = mesh.variables[which]
        inner = variable.cells.interval
        filled = flat(np.moveaxis(self.cells[samples], which + 1, 0)[inner]).any(axis=1)
        edges = np.append(0, variable.widths[inner].cumsum() / variable.widths[inner].sum())
        rows = self.rows.along(which, samples) if self.rows else np.empty(0)
        shown = np.r_[edges[:-1][filled], edges[1:][filled], rows]
        if not len(shown) or not np.ptp(shown):
            return 0, 1
        low = shown.min()
        high = shown.max()
        margin = _MARGIN * np.ptp(shown)
        # The margin ends with the domain, unless rows lie beyond it.
        start = low - margin if low < -1e-9 else max(low - margin, 0)
        return start, high + margin if high > 1 + 1e-9 else min(high + margin, 1)


@dataclass(frozen=True)
class Marks:
    """What a figure shows beside its values.

    Attributes
    ----------
    data
        All is pale outside these densities' region of `DATA_REGION`, and sets no color or limit.
    probabilities
        Those of the regions to draw.
    compass
        Whether a rose has zero at the top, and runs clockwise.
    atoms
        Whether atoms are labeled with their probabilities.
    view
        Without it, the whole domain is in view.
    """

    data: Mesh | None = None
    probabilities: Sequence[float] = ()
    compass: bool = False
    atoms: bool = True
    view: View | None = None


def trim(mesh: Mesh, view: View) -> Mesh:
    """End a radius, or a variable that starts with an atom, a little beyond what is shown."""
    variables = list(mesh.variables)
    samples = mesh.samples.values.ravel()
    for i, variable in enumerate(variables):
        if (variable.role == "radius" or variable.strips) and variable.cells.atoms[1] is None:
            variables[i] = replace(variable, reach=view.extent(mesh, i, samples)[1])
    return replace(mesh, variables=tuple(variables))


def has_facets(options: Mapping[str, Any]) -> bool:
    """Whether xarray makes a FacetGrid of these options."""
    return options.get("row") is not None or options.get("col") is not None


def _current_axes(options: Mapping[str, Any]) -> Any:
    """The axes that these options draw in, if they exist already."""
    if options.get("ax") is not None or has_facets(options):
        return options.get("ax")
    new = options.get("figsize") or options.get("size") or not plt.get_fignums()
    return plt.gca() if not new and plt.gcf().axes else None


def earlier_limits(options: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The limits of what the axes, or those that they share a side with, show already."""
    ax = _current_axes(options)
    sides = [s for s in "xy" if ax and any(each.has_data() for each in _siblings(ax, s))]
    return {side: getattr(ax, f"get_{side}lim")() for side in sides}


def _siblings(ax: Any, side: str) -> list[Any]:
    return list(getattr(ax, f"get_shared_{side}_axes")().get_siblings(ax))


def with_axes(mesh: Mesh, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with the variables on their sides, and with polar axes for a rose."""
    options = {key: value for key, value in options.items() if key not in ("x", "y")}
    options |= {variable.side: variable.name for variable in mesh.variables}
    if not mesh.is_rose or options.get("ax") is not None:
        return options
    polar = {"projection": "polar", **(options.pop("subplot_kws", None) or {})}
    if has_facets(options):
        return {"aspect": _ROSE_ASPECT} | options | {"subplot_kws": polar}
    ax = _current_axes(options)
    figsize, size, aspect = (options.pop(key, None) for key in ("figsize", "size", "aspect"))
    if ax is None or ax.name != "polar":
        figsize = figsize or (size and (size * (aspect or 4 / 3), size))
        blank = plt.get_fignums() and not figsize and ax is None
        figure = plt.gcf() if blank else plt.figure(figsize=figsize, layout="constrained")
        ax = figure.add_subplot(**polar)
    return options | {"ax": ax}


def call_xarray(method: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Draw. xarray lays facets out before they have their ticks, so `finish` does so again."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Tight layout not applied")
        return method(**options)


def panels(drawn: Any, mesh: Mesh) -> dict[Any, Array]:
    """The axes of what xarray has drawn, each with the numbers of its samples."""
    if not isinstance(drawn, FacetGrid):
        return {(drawn[0] if isinstance(drawn, list) else drawn).axes: mesh.samples.values.ravel()}
    pairs = zip(drawn.axs.flat, drawn.name_dicts.flat, strict=True)
    return {ax: mesh.samples.loc[at].values.ravel() for ax, at in pairs if at is not None}


def sharing(drawn: Any, mesh: Mesh, side: str) -> Iterator[tuple[Any, Array]]:
    """Each panel, with the samples of all panels that it shares a side with."""
    own = panels(drawn, mesh)
    for ax in own:
        yield ax, np.concatenate([own[each] for each in _siblings(ax, side) if each in own])


def _fit_view(drawn: Any, mesh: Mesh, view: View, which: int) -> None:
    """Move the ends of one variable to what is shown. A strip and a rose's center stay."""
    variable = mesh.variables[which]
    side = mesh.variables[which].side
    for ax, samples in sharing(drawn, mesh, side):
        ends = variable.at_fraction(view.extent(mesh, which, samples))
        old = getattr(ax, f"get_{side}lim")()
        fixed = (
            variable.role == "radius" or 0 in variable.strips,
            variable.cells.atoms[1] is not None,
        )
        low, high = np.where(fixed, sorted(old), ends)
        if getattr(ax, f"get_{side}scale")() == "log" and low <= 0:
            low = min(old)
        shown = [low, high, *view.earlier.get(side, ())]
        getattr(ax, f"set_{side}lim")(
            sorted([min(shown), max(shown)], reverse=bool(old[0] > old[1]))
        )


def finish(drawn: Any, mesh: Mesh, marks: Marks, options: Mapping[str, Any]) -> None:
    """Set scales, limits and ticks, and say where a sample is empty."""
    for ax, samples in panels(drawn, mesh).items():
        for i, variable in enumerate(mesh.variables):
            variable.mark(ax, options)
            if variable.role == "angle":
                masses = np.nansum(mesh.marginal(i).masses, axis=0)
                dress_rose(ax, marks.compass, variable.emptiest_angle(masses))
        if np.isnan(mesh.masses[samples]).all():
            ax.text(
                0.5, 0.5, "no data", transform=ax.transAxes, ha="center", va="center", color="0.4"
            )
    for i, variable in enumerate(mesh.variables):
        whole = variable.cells.periodic or variable.part.labels is not None
        if marks.view and not whole and options.get(f"{variable.side}lim") is None:
            _fit_view(drawn, mesh, marks.view, i)
    for ax in panels(drawn, mesh):
        lower_label(ax.xaxis)
    if isinstance(drawn, FacetGrid):
        if mesh.is_rose:
            for title in filter(None, drawn.row_labels):
                title.xy = title.xyann = (1.16, 0.5)  # Beyond the labels of the angles.
        call_xarray(drawn.fig.tight_layout, {"w_pad": 2.5 if mesh.is_rose else None})
