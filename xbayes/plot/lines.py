"""Curves over one variable, through xarray's own plots."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from xarray.plot.utils import label_from_attrs

from xbayes.core.typing import Array
from xbayes.plot import frames
from xbayes.plot.colors import value_range
from xbayes.plot.fading import on_data
from xbayes.plot.frames import Drawn, Marks
from xbayes.plot.meshes import Layer, Mesh
from xbayes.plot.text import percent, short

_LEGEND_ROWS = 10
"""More curves get a color bar. matplotlib's colors start to repeat here."""

_LABELED_BARS = 3
"""More bars of an atom share one label, with the range of their probabilities."""


def draw_lines(mesh: Mesh, layer: Layer, marks: Marks, options: Mapping[str, Any]) -> Drawn:
    """Draw a layer as one curve for each sample, in facets if asked."""
    (variable,) = mesh.variables
    options = frames.with_axes(mesh, options)
    hue = options.get("hue")
    cmap = options.pop("cmap", None)
    guided = options.pop("add_legend", True) and hue is not None
    many = hue is not None and (mesh.samples.sizes[hue] > _LEGEND_ROWS or cmap is not None)
    shades = (
        _Shades(mesh.samples[hue], cmap) if many and not {"color", "c"} & set(options) else None
    )
    values = layer.values.copy()
    values[:, list(variable.strips)] = np.nan
    facets = frames.has_facets(options)
    curves = mesh.labeled(replace(layer, values=values))
    if hue is not None and curves[hue].dtype.kind == "M":
        curves[hue] = hue, list(map(short, curves[hue].values)), curves[hue].attrs
    legend = guided and not (many or facets)
    drawn = frames.call_xarray(curves.plot.line, options | {"add_legend": legend})

    for ax, samples in frames.panels(drawn, mesh).items():
        lines = list(ax.lines) if facets else drawn
        for i, (line, sample) in enumerate(zip(lines, samples, strict=True)):
            if shades:
                line.set_color(shades.colors[i])
            if marks.data is not None:
                _fade(line, mesh, mesh.spread(1.0 * on_data(marks.data)[sample]) == 1)
            _shade_regions(line, mesh, values[sample], sample, marks.probabilities)
            if marks.view and marks.view.rows:
                marks.view.rows.draw_rug(ax, variable, sample, i, line.get_color())
        _draw_atoms(ax, mesh, layer, samples, [line.get_color() for line in lines], marks.atoms)
    _limit_values(drawn, mesh, layer, marks.data, options)
    frames.finish(drawn, mesh, marks, options)
    if guided and shades:
        bar = shades.add_bar(list(drawn.axs.flat) if facets else [ax])
        if facets:
            drawn.cbar = bar
    elif guided and facets:
        drawn.add_legend()
    elif legend and mesh.is_rose:
        ax.get_legend().set(loc="upper left", bbox_to_anchor=(1.05, 1))
    return cast(Drawn, drawn)


class _Shades:
    """Colors for many curves: by their labels if those are numbers or dates, or else by order."""

    def __init__(self, hue: xr.DataArray, cmap: Any) -> None:
        self.hue = hue
        self.labels = np.asarray(hue.values)
        self.kind = self.labels.dtype.kind
        numbers = self.labels if self.kind in "fiu" else np.arange(hue.size)
        numbers = dates.date2num(self.labels) if self.kind == "M" else numbers  # type: ignore[no-untyped-call]
        norm = Normalize(float(np.nanmin(numbers)), float(np.nanmax(numbers)))
        self.scale = ScalarMappable(norm, plt.get_cmap(cmap or "viridis"))
        self.colors = [tuple(color) for color in self.scale.to_rgba(numbers)]

    def add_bar(self, axs: Sequence[Any]) -> Any:
        bar = axs[0].figure.colorbar(self.scale, ax=axs, label=label_from_attrs(self.hue))
        if self.kind == "M":
            bar.locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
            bar.formatter = dates.ConciseDateFormatter(bar.locator)  # type: ignore[no-untyped-call]
        elif self.kind in "iu":
            bar.locator = MaxNLocator(integer=True)
        elif self.kind != "f":
            places = range(0, len(self.labels), -(-len(self.labels) // 16))
            bar.set_ticks(places, labels=[str(self.labels[i]) for i in places])
        return bar


def _fade(line: Any, mesh: Mesh, kept: Array) -> None:
    """Leave a curve solid where it rests on data, over a pale copy of the whole."""
    pale = Line2D(*line.get_data())
    pale.update_from(line)
    pale.set(alpha=0.25, label="_pale", zorder=line.get_zorder() - 0.1)
    line.axes.add_artist(pale)
    places, values = mesh.variables[0].pair(*line.get_data())
    line.set_data(*mesh.variables[0].pair(places, np.ma.masked_where(~kept, values)))


def _shade_regions(
    line: Any, mesh: Mesh, values: Array, sample: int, shares: Sequence[float]
) -> None:
    variable = mesh.variables[0]
    fill = line.axes.fill_between if variable.side == "x" else line.axes.fill_betweenx
    for share in shares:
        within = mesh.spread(1.0 * mesh.region(share)[sample]) == 1
        style = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
        fill(variable.points[0], mesh.spread(values), where=within, **style)


def _draw_atoms(
    ax: Any, mesh: Mesh, layer: Layer, samples: Array, colors: Sequence[Any], labeled: bool
) -> None:
    """A bar for each sample. Beside a density, the height of the axes is a probability of 1."""
    variable = mesh.variables[0]
    by_height = getattr(ax, f"get_{variable.side}axis_transform")()
    transform, heights = (
        (by_height, mesh.masses) if layer.kind == "density" else (ax.transData, layer.values)
    )
    for cell, (start, end) in variable.strips.items():
        edges = variable.at_fraction(np.linspace(start, end, len(samples) + 1))
        for i, (height, color) in enumerate(zip(heights[samples, cell], colors, strict=True)):
            corners = variable.pair(
                edges[[i, i, i + 1, i + 1]], np.nan_to_num([0, height, height, 0])
            )
            bar = Polygon(
                np.column_stack(corners), color=color, alpha=0.6, linewidth=0, transform=transform
            )
            (ax.add_artist if layer.kind == "density" else ax.add_patch)(bar)
        shares = mesh.masses[samples, cell]
        shares = shares[~np.isnan(shares)]
        if labeled and len(shares):
            text = ", ".join(map(percent, shares))
            if len(shares) > _LABELED_BARS:
                text = f"{percent(shares.min())} to {percent(shares.max())}"
            above = layer.kind == "density" and shares.max() < 0.5
            place = variable.pair(variable.centers[cell], 0.02 + shares.max() * above)
            upright = variable.side == "x"
            ha, va = ("center", "bottom") if upright else ("left", "center")
            ax.annotate(
                text, place, xycoords=by_height, rotation=90 * upright, ha=ha, va=va, size="small"
            )
    ax.autoscale_view()


def _limit_values(
    drawn: Any, mesh: Mesh, layer: Layer, data: Mesh | None, options: Mapping[str, Any]
) -> None:
    """Keep an extrapolation from setting the limits, and stand bars and roses on zero."""
    variable = mesh.variables[0]
    side = "y" if variable.side == "x" else "x"
    if any(options.get(f"{side}{key}") is not None for key in ("lim", "scale", "increase")):
        return
    solid = np.where(on_data(data), layer.values, np.nan)
    for ax, samples in frames.sharing(drawn, mesh, side):
        set_limits = getattr(ax, f"set_{side}lim")
        low, high = value_range(solid[samples])
        if np.ptp(value_range(layer.values[samples])) > 2 * (high - low) > 0:
            set_limits(low - (high - low) / 4, high + (high - low) / 4)
        if layer.kind != "clr" and (variable.strips or mesh.is_rose or data is not None):
            set_limits(0, None)
        if mesh.is_rose:
            ax.yaxis.set_major_locator(MaxNLocator(4, prune="lower"))
