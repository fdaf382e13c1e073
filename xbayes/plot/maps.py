"""Filled contours or cells over two variables, through xarray's own plots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from matplotlib.ticker import FixedLocator, FuncFormatter

from xbayes.core.typing import FloatArray
from xbayes.plot import frames
from xbayes.plot.colors import REGION_COLORS, color_scale
from xbayes.plot.frames import Drawn
from xbayes.plot.rulers import HALO
from xbayes.plot.sheets import DATA_REGION, Layer, Sheet
from xbayes.plot.text import number, percent

_VEIL_OPACITY = 0.8
"""More hides the extrapolation better, and its shape with it."""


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
    blank_zeros
        Whether empty cells stay blank.
    """

    data: Sheet | None = None
    probabilities: Sequence[float] = ()
    compass: bool = False
    atoms: bool = True
    blank_zeros: bool = False


def draw_map(sheet: Sheet, layer: Layer, marks: Marks, options: Mapping[str, Any]) -> Drawn:
    """Draw a layer, in facets if asked."""
    style = {} if layer.kind in ("regions", "residual") else color_scale([layer], sheet, marks.data)
    if style and {"levels", "vmin", "vmax", "norm", "robust", "center"} & set(options):
        style = {"cmap": "RdBu_r" if layer.kind == "clr" else "viridis"}
        if layer.kind == "clr" and not {"vmin", "vmax", "norm"} & set(options):
            style["center"] = 0
    options = style | frames.with_axes(sheet, options)
    if options.get("colors") is not None:
        options.pop("cmap", None)
    if marks.blank_zeros:
        layer = replace(layer, values=np.where(layer.values == 0, np.nan, layer.values))
    late_bar = frames.has_facets(options) and options.get("add_colorbar") is not False
    bar_options = (
        (options.pop("cbar_kwargs", None) or {}) if late_bar else options.get("cbar_kwargs") or {}
    )
    plot: Any = sheet.labeled(layer).plot
    method = plot.pcolormesh if sheet.rulers[0].stepped else plot.contourf
    drawn = frames.call_xarray(method, options | ({"add_colorbar": False} if late_bar else {}))

    for ax, (row,) in frames.each_panel(drawn, sheet):
        if marks.data is not None:
            _veil(ax, marks.data, row)
        if marks.probabilities and layer.kind != "regions":
            outline(ax, sheet, row, marks.probabilities, "black" if layer.kind == "clr" else "C1")
        if marks.atoms:
            _label_atoms(ax, sheet, row)
    frames.finish(drawn, sheet, options, marks.compass)
    if late_bar:
        beyond_titles = {"pad": 0.09} if any(drawn.row_labels) else {}
        drawn.add_colorbar(**beyond_titles | bar_options)
    bar = drawn.cbar if frames.has_facets(options) else drawn.colorbar
    if bar is not None and not {"ticks", "format"} & set(bar_options):
        _mark_levels(bar, layer, options.get("levels"))
    return cast(Drawn, drawn)


def draw_regions(sheet: Sheet, marks: Marks, options: Mapping[str, Any]) -> Drawn:
    """Fill the regions. Each cell shows the probability within its contour, so facets compare."""
    # A region that holds its probability exactly must not take the next cell by rounding.
    within = np.clip(1 - sheet.outside + 1e-12, 0, 1)
    style: dict[str, Any] = {
        "levels": [0, *marks.probabilities],
        "cmap": REGION_COLORS,
        "extend": "neither",
    }
    if not {"ax", "xincrease", "yincrease"} & set(options):
        style |= frames.zoom(sheet, within < max(*marks.probabilities, DATA_REGION))
    if sheet.rulers[0].stepped:
        within[within >= max(marks.probabilities)] = np.nan
    layer = Layer("regions", within, "probability within the region")
    return draw_map(sheet, layer, marks, style | dict(options))


def _mark_levels(bar: Any, layer: Layer, levels: Any) -> None:
    """Write the levels out on a color bar where they are probabilities, or rise by factors."""
    if np.ndim(levels) == 1 and (
        layer.kind == "regions" or not np.allclose(np.diff(levels, 2) / np.ptp(levels), 0)
    ):
        regions = layer.kind == "regions"
        bar.locator = FixedLocator(levels[1:] if regions else levels)
        bar.formatter = FuncFormatter(lambda v, _: f"{100 * v:g}%" if regions else number(v))
        bar.minorticks_off()


def _log_outside(sheet: Sheet, row: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """x, y and the logarithm of the probability outside, which is smoother than itself."""
    first, second = sheet.rulers
    logs = sheet.spread(np.log(np.maximum(sheet.outside[row], 1e-12)))
    return *first.pair(first.points[0], second.points[0]), logs.T if first.side == "x" else logs


def _veil(ax: Any, data: Sheet, row: int) -> None:
    x, y, logs = _log_outside(data, row)
    edge = np.log1p(-DATA_REGION)
    if (logs < edge).any():
        ax.contourf(x, y, logs, [-100, edge], colors=[ax.get_facecolor()], alpha=_VEIL_OPACITY)
        ax.contour(x, y, logs, [edge], colors="0.35", linewidths=0.6, linestyles="solid")


def outline(ax: Any, sheet: Sheet, row: int, probabilities: Sequence[float], color: str) -> None:
    """Draw the boundaries of one sample's regions, each with its probability."""
    x, y, logs = _log_outside(sheet, row)
    if np.isfinite(logs).any():
        labels = {np.log1p(-p): f"{100 * p:g}%" for p in probabilities}
        lines = ax.contour(
            x, y, logs, sorted(labels), colors=color, linewidths=1, linestyles="solid"
        )
        for path, level in zip(lines.get_paths(), lines.levels, strict=True):
            if len(path.vertices):
                place = path.vertices[path.vertices[:, 1].argmax()]
                style = {"ha": "center", "va": "center", "size": "x-small", "color": "black"}
                ax.annotate(labels[level], place, path_effects=HALO, **style)


def _label_atoms(ax: Any, sheet: Sheet, row: int) -> None:
    style = {
        "ha": "center",
        "va": "center",
        "size": "small",
        "color": "black",
        "path_effects": HALO,
    }
    for i, ruler in enumerate(sheet.rulers):
        for cell in ruler.strips:
            masses = sheet.masses[row].take(cell, i)
            probability = masses.sum()
            if np.isnan(probability):
                continue
            text, other = percent(probability), sheet.rulers[1 - i]
            if ruler.role == "radius" and cell == 0:
                ax.annotate(text, (0.5, 0.5), xycoords="axes fraction", **style)
            else:
                ends = (
                    masses[other.centers < other.at_fraction(0.2)].sum(),
                    masses[other.centers > other.at_fraction(0.8)].sum(),
                )
                emptier_end = float(
                    other.at_fraction(0.1 if ends[0] < ends[1] else 0.9 * other.reach)
                )
                across = np.pi / 8 if sheet.is_rose else emptier_end
                place = ruler.pair(ruler.centers[cell], across)
                ax.annotate(text, place, rotation=90 * (ruler.side == "x"), **style)
