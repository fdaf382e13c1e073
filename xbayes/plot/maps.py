"""Filled contours or cells over two variables, through xarray's own plots."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from matplotlib.ticker import FixedLocator, FuncFormatter

from xbayes.core.typing import FloatArray
from xbayes.plot import frames
from xbayes.plot.colors import REGION_COLORS, color_scale
from xbayes.plot.fading import DATA_REGION
from xbayes.plot.frames import Drawn, Marks
from xbayes.plot.meshes import Layer, Mesh
from xbayes.plot.text import number, percent
from xbayes.plot.variables import HALO

_LABEL = {"ha": "center", "va": "center", "color": "black", "path_effects": HALO}

_VEIL_OPACITY = 0.8
"""More hides the extrapolation better, and its shape with it."""


def draw_map(mesh: Mesh, layer: Layer, marks: Marks, options: Mapping[str, Any]) -> Drawn:
    """Draw a layer, in facets if asked."""
    style = {} if layer.kind in ("regions", "residual") else color_scale([layer], mesh, marks.data)
    if style and {"levels", "vmin", "vmax", "norm", "robust", "center"} & set(options):
        style = {"cmap": "RdBu_r" if layer.kind == "clr" else "viridis"}
        if layer.kind == "clr" and not {"vmin", "vmax", "norm"} & set(options):
            style["center"] = 0
    options = style | frames.with_axes(mesh, options)
    if options.get("colors") is not None:
        options.pop("cmap", None)
    if layer.kind == "counts":
        layer = replace(layer, values=np.where(layer.values == 0, np.nan, layer.values))
    late_bar = frames.has_facets(options) and options.get("add_colorbar") is not False
    bar_options = (options.pop if late_bar else options.get)("cbar_kwargs", None) or {}
    plot: Any = mesh.labeled(layer).plot
    method = plot.pcolormesh if mesh.variables[0].stepped else plot.contourf
    drawn = frames.call_xarray(method, options | ({"add_colorbar": False} if late_bar else {}))

    for ax, (sample,) in frames.panels(drawn, mesh).items():
        if marks.data is not None:
            _veil(ax, marks.data, sample)
        if marks.probabilities and layer.kind != "regions":
            outline(ax, mesh, sample, marks.probabilities, "black" if layer.kind == "clr" else "C1")
    frames.finish(drawn, mesh, marks, options)
    for ax, (sample,) in frames.panels(drawn, mesh).items():
        if marks.view and marks.view.rows:
            marks.view.rows.draw_dots(ax, mesh.variables, sample)
            if layer.kind == "regions":  # Crowded dots would hide them.
                outline(ax, mesh, sample, marks.probabilities, "black", labeled=False)
        if marks.atoms:
            _label_atoms(ax, mesh, sample)
    if late_bar:
        beyond_titles = {"pad": 0.09} if any(drawn.row_labels) else {}
        drawn.add_colorbar(**beyond_titles | bar_options)
    bar = drawn.cbar if frames.has_facets(options) else drawn.colorbar
    if bar is not None and not {"ticks", "format"} & set(bar_options):
        _mark_levels(bar, layer, options.get("levels"))
    return cast(Drawn, drawn)


def draw_regions(mesh: Mesh, marks: Marks, options: Mapping[str, Any]) -> Drawn:
    """Fill the regions. Each cell shows the probability within its contour, so facets compare."""
    # A region that holds its probability exactly must not take the next cell by rounding.
    within = np.clip(1 - mesh.outside + 1e-12, 0, 1)
    style = {"levels": [0, *marks.probabilities], "cmap": REGION_COLORS, "extend": "neither"}
    if mesh.variables[0].stepped:
        within[within >= max(marks.probabilities)] = np.nan
    layer = Layer("regions", within, "probability within the region")
    return draw_map(mesh, layer, marks, style | dict(options))


def _mark_levels(bar: Any, layer: Layer, levels: Any) -> None:
    """Write the levels out on a color bar where they are probabilities, or rise by factors."""
    if np.ndim(levels) == 1 and (
        layer.kind == "regions" or not np.allclose(np.diff(levels, 2) / np.ptp(levels), 0)
    ):
        regions = layer.kind == "regions"
        bar.locator = FixedLocator(levels[1:] if regions else levels)
        bar.formatter = FuncFormatter(lambda v, _: f"{100 * v:g}%" if regions else number(v))
        bar.minorticks_off()


def _log_outside(mesh: Mesh, sample: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """x, y and the logarithm of the probability outside, which is smoother than itself."""
    first, second = mesh.variables
    logs = mesh.spread(np.log(np.maximum(mesh.outside[sample], 1e-12)))
    return *first.pair(first.points[0], second.points[0]), logs.T if first.side == "x" else logs


def _veil(ax: Any, data: Mesh, sample: int) -> None:
    x, y, logs = _log_outside(data, sample)
    edge = np.log1p(-DATA_REGION)
    if (logs < edge).any():
        ax.contourf(x, y, logs, [-100, edge], colors=[ax.get_facecolor()], alpha=_VEIL_OPACITY)
        ax.contour(x, y, logs, [edge], colors="0.35", linewidths=0.6, linestyles="solid")


def outline(
    ax: Any,
    mesh: Mesh,
    sample: int,
    probabilities: Sequence[float],
    color: str,
    labeled: bool = True,
) -> None:
    """Draw the boundaries of one sample's regions, each with its probability."""
    x, y, logs = _log_outside(mesh, sample)
    if np.isfinite(logs).any():
        labels = {np.log1p(-p): f"{100 * p:g}%" for p in probabilities}
        style = {"colors": color, "linewidths": 1 if labeled else 0.6, "linestyles": "solid"}
        lines = ax.contour(x, y, logs, sorted(labels), **style)
        for path, level in zip(lines.get_paths(), lines.levels, strict=True):
            if labeled and len(path.vertices):
                place = path.vertices[path.vertices[:, 1].argmax()]
                ax.annotate(labels[level], place, size="x-small", **_LABEL)


def _label_atoms(ax: Any, mesh: Mesh, sample: int) -> None:
    """Write each atom's probability in a rose's hub, or at the emptier end of its strip."""
    for i, variable in enumerate(mesh.variables):
        for cell in variable.strips if not np.isnan(mesh.masses[sample]).any() else ():
            masses = mesh.masses[sample].take(cell, i)
            other = mesh.variables[1 - i]
            where: dict[str, Any] = {"xy": (0.5, 0.5), "xycoords": "axes fraction"}
            if variable.role == "radius" and cell:
                where = {"xy": (np.pi / 8, variable.centers[cell])}
            elif variable.role != "radius":
                ends = other.forward(np.array(getattr(ax, f"get_{other.side}lim")()))
                along = (other.forward(other.centers) - ends[0]) / (ends[1] - ends[0])
                across = 0.12 if masses[along < 0.25].sum() < masses[along > 0.75].sum() else 0.88
                where["xy"] = variable.pair(variable.centers[cell], across)
                where["xycoords"] = getattr(ax, f"get_{variable.side}axis_transform")()
                where["rotation"] = 90 if variable.side == "x" else 0
            ax.annotate(percent(masses.sum()), size="small", **where, **_LABEL)
