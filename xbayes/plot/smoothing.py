"""The figures of `smooth`: a spline over its histogram in three dimensions, and the GCV curve."""

from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from xarray.plot.utils import label_from_attrs

from xbayes.labeled.fitting import smooth, smooth_choice
from xbayes.labeled.stack import datasets
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.plot import meshes
from xbayes.plot.colors import color_scale
from xbayes.plot.densities import single
from xbayes.plot.text import title_of
from xbayes.plot.variables import PlotVariable

_SHORT_LABEL = 5
"""The letters that a tick's label has room for. Fewer leave more edges with half their ticks."""

_FACES = 30
"""Faces along each variable. More look smoother, and hide the points behind them."""


def surface(
    array: xr.DataArray, other: xr.DataArray | None, ax: Any, options: dict[str, Any]
) -> PolyCollection:
    """A spline's clr, over the histogram's."""
    parse_stack(array).space.need_two("plot.surface")
    array = single(array, "plot.surface")
    if other is not None:
        other = single(meshes.of_same_samples(other, parse_stack(array)), "plot.surface")
    spline, grid = (array, other) if parse_stack(array).space.is_spline else (other, array)
    if spline is None and grid is not None:
        settings = {key: options.pop(key, None) for key in ("method", *vars(smooth.DEFAULTS))}
        spline = datasets.only(smooth_choice.smooth(grid, **settings))
    if ax is None:
        ax = plt.figure(figsize=options.pop("figsize", (6.5, 5.5))).add_subplot(projection="3d")
    elif ax.name != "3d":
        raise ValueError("The axes are flat. Make them with add_subplot(projection='3d').")

    stack = parse_stack(spline)
    mesh = meshes.read_mesh(stack, meshes.lay_out(stack, {}, rose=False))
    variables = mesh.variables
    layer = meshes.read_layer(stack, mesh, "clr")
    values = mesh.labeled(layer)
    top = color_scale([layer], mesh, None)["levels"][-1]
    style = {"cmap": "RdBu_r", "vmin": -top, "vmax": top, "alpha": 0.85, "linewidth": 0.15}
    # A face that spans a gap would join a strip to the domain.
    strides = [1 if v.strips else max(1, v.cells.size // _FACES) for v in variables]
    style |= {"edgecolor": "0.4", "rstride": strides[0], "cstride": strides[1]}
    # These axes are linear in the transformed variables, as older matplotlib has no others in 3-D.
    places = np.meshgrid(*(v.forward(v.points[0]) for v in variables), indexing="ij")
    artist: PolyCollection = ax.plot_surface(*places, values.values, **style | options)
    if grid is not None:
        cells = parse_stack(grid.transpose(*stack.space.names))
        pairs = zip(variables, cells.space.axes, strict=True)
        centers = [v.forward(replace(v, cells=axis).centers) for v, axis in pairs]
        clr = meshes.read_layer(cells, mesh, "clr").values[0]
        ax.scatter(*np.meshgrid(*centers, indexing="ij"), clr, color="black", s=8, depthshade=False)
    for variable, axis in zip(variables, (ax.xaxis, ax.yaxis), strict=True):
        axis.set_label_text(label_from_attrs(values[variable.name]))
        _mark_edge(axis, variable)
    ax.set(zlabel="clr", title=title_of(mesh.samples))
    return artist


def _mark_edge(axis: Any, variable: PlotVariable) -> None:
    """Give an edge of three-dimensional axes as many ticks as their labels have room for."""
    low, high = variable.ends
    ticks = variable.ticks(low, high, 5)
    letters = max(len(variable.tick_label(tick)) for tick in ticks)
    extra = max(letters - _SHORT_LABEL, 0)
    if extra:
        ticks = ticks[:: 2 if len(ticks) > 3 else 1]
    axis.set_ticks(variable.forward(np.array(ticks)), list(map(variable.tick_label, ticks)))
    # Labels are centered on their places, so long ones reach toward the box and the name.
    axis.set_tick_params(pad=axis.majorTicks[0].get_pad() + 2 * extra)
    axis.labelpad += 4 * extra


def gcv(obj: xr.DataArray | xr.Dataset, ax: Any, options: dict[str, Any]) -> list[Line2D]:
    """The mean curve over the samples, with its minimum."""
    scores = obj.get("gcv") if isinstance(obj, xr.Dataset) else obj if obj.name == "gcv" else None
    if scores is None or "alpha" not in scores.dims:
        defaults = {"alphas": None} | vars(smooth.DEFAULTS)
        settings = {key: options.pop(key, v) for key, v in defaults.items() if key != "alpha"}
        scores = smooth.gcv(datasets.only(obj), **settings)["gcv"]
    curve = scores.mean([dim for dim in scores.dims if dim != "alpha"]).sortby("alpha").compute()
    if curve.isnull().all():
        raise ValueError("Every sample is NaN, so there is no GCV curve. Check the counts.")
    alpha = curve["alpha"].values
    values = curve.values
    ax = ax or plt.gca()
    # The fit changes with log((1 − α) / α), which a logit scale shows, but not at α = 1.
    x = alpha
    label = "α"
    scale = "logit" if 1e-3 < alpha.max() < 1 - 1e-12 else "log"
    if alpha.min() > 0.5 and scale == "log" and "stiffness" in curve.coords:
        x = curve["stiffness"].values
        label = "(1 − α) / α on the unit square"
    best = int(np.nanargmin(values))
    lines: list[Line2D] = ax.plot(x, values, **options)
    lines += ax.plot(
        x[best], values[best], "o", color="C3", label=f"minimum, α ≈ {alpha[best]:.2g}"
    )
    ax.set(xscale=scale, xlabel=label, ylabel="mean GCV" if scores.ndim > 1 else "GCV")
    if scale == "logit":  # Labels such as 1 − 10⁻² are wide.
        ax.xaxis.get_major_locator().set_params(nbins=6)
    ax.legend()
    return lines
