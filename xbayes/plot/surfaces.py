"""Figures of one density: its decomposition, and its spline in three dimensions."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.plot.utils import label_from_attrs

from xbayes.core.errors import listing
from xbayes.labeled.fitting.smooth import DEFAULTS, smooth
from xbayes.labeled.operations import algebra, transform
from xbayes.labeled.operations.decompose import decompose
from xbayes.labeled.stack import datasets
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.plot.panels import colors, draw, lines, pyplot, shown

SMOOTHING = vars(DEFAULTS)


def _single(array: xr.DataArray, figure: str) -> xr.DataArray:
    stack = parse_stack(array)
    stack.space.need_two(figure)
    if many := [dim for dim in stack.samples.dims if array.sizes[dim] != 1]:
        raise ValueError(
            f"{figure} shows one density, but there are samples along {listing(many)}. Pick one "
            "with .sel(), or take their .bayes.mean()."
        )
    return array.squeeze(stack.samples.dims).compute()


def _title(values: xr.DataArray) -> str:
    scalars = {name: coord.values[()] for name, coord in values.coords.items() if not coord.ndim}
    return ", ".join(f"{name} = {value}" for name, value in scalars.items())


def decomposition(obj: xr.DataArray | xr.Dataset, kind: str, options: dict[str, Any]) -> Any:
    """The density, its two parts and its marginals."""
    plt = pyplot()
    if isinstance(obj, xr.Dataset) and {"independent", "interaction"} <= set(obj.data_vars):
        obj = algebra.combine(obj["independent"], obj["interaction"], 1)
    clr = transform.clr(_single(datasets.only(obj), "plot.decomposition"))
    parts, names = decompose(clr, "mean", surfaces=True), parse_stack(clr).space.names
    surfaces = {"Density": clr, "Independent part": parts.independent}
    surfaces[f"Interaction, R² = {parts.relative_deviance.item():.2f}"] = parts.interaction
    values, as_cells = zip(*(shown(each, kind) for each in surfaces.values()), strict=True)

    options = dict(options)
    figure = plt.figure(figsize=options.pop("figsize", (13, 3.6)), layout="constrained")
    layout = [[0, 1, 2, "first"], [0, 1, 2, "second"]]
    axs = figure.subplot_mosaic(layout, width_ratios=[1, 1, 1, 0.8])
    for i, title in enumerate(surfaces):
        # Clr add up, so they share one scale. The interaction's density has a scale of its own.
        group = values if kind == "clr" else values[:2] if i < 2 else values[2:]
        bar = i == 2 or (i == 1 and kind != "clr")
        style = {**colors(list(group)), "ax": axs[i], "add_colorbar": bar, **options}
        draw(values[i], names, as_cells[i], style)
        axs[i].set_title(title)
        if i:
            axs[i].set_ylabel("")
    for name, place in zip(names, ("first", "second"), strict=True):
        lines(shown(parts[f"marginal_{name}"], kind)[0], name, {"ax": axs[place], "color": "black"})
        axs[place].set_title("Geometric marginals" if place == "first" else "")
    figure.suptitle(_title(values[0]))
    return figure


def surface(
    array: xr.DataArray, other: xr.DataArray | None, ax: Any, options: dict[str, Any]
) -> Any:
    """A spline's clr, over the histogram's."""
    plt = pyplot()
    array = _single(array, "plot.surface")
    if other is not None:
        # The other array may be the whole stack that this sample was picked from.
        picked = {name: coord for name, coord in array.coords.items() if name in other.dims}
        other = other.sel({name: coord.values for name, coord in picked.items() if not coord.ndim})
        other = _single(other, "plot.surface")
    spline, grid = (array, other) if parse_stack(array).space.is_spline else (other, array)
    if spline is None and grid is not None:
        settings: dict[str, Any] = {
            key: options.get(key, value) for key, value in SMOOTHING.items()
        }
        options = {key: value for key, value in options.items() if key not in SMOOTHING}
        spline = datasets.only(smooth(grid, **settings, full=False))
    assert spline is not None
    if ax is None:
        ax = plt.figure(figsize=options.pop("figsize", (6.5, 5.5))).add_subplot(projection="3d")
    elif ax.name != "3d":
        raise ValueError("The axes are flat. Make them with add_subplot(projection='3d').")
    values, names = shown(spline, "clr", 61)[0], parse_stack(spline).space.names
    top = colors([values])["levels"][-1]
    style = {"cmap": "RdBu_r", "vmin": -top, "vmax": top, "alpha": 0.85, "linewidth": 0.15}
    style |= {"edgecolor": "0.4", "rstride": 2, "cstride": 2}
    mesh = np.meshgrid(*(values[name] for name in names), indexing="ij")
    artist = ax.plot_surface(*mesh, values.values, **style | options)
    if grid is not None:
        clr = transform.clr(grid).transpose(*names)
        mesh = np.meshgrid(*(clr[name] for name in names), indexing="ij")
        ax.scatter(*mesh, clr.values, color="black", s=8, depthshade=False)
    x, y = (label_from_attrs(values[name]) for name in names)
    ax.set(xlabel=x, ylabel=y, zlabel="clr", title=_title(values))
    return artist
