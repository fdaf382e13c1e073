"""One spline in three dimensions."""

from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.collections import PolyCollection
from xarray.plot.utils import label_from_attrs

from xbayes.labeled.fitting.smooth import DEFAULTS, smooth
from xbayes.labeled.stack import datasets
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.plot import meshes
from xbayes.plot.colors import color_scale
from xbayes.plot.densities import single, title_of

SMOOTHING = vars(DEFAULTS)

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
        settings: dict[str, Any] = {
            key: options.get(key, value) for key, value in SMOOTHING.items()
        }
        options = {key: value for key, value in options.items() if key not in SMOOTHING}
        spline = datasets.only(smooth(grid, **settings, full=False))
    if ax is None:
        ax = plt.figure(figsize=options.pop("figsize", (6.5, 5.5))).add_subplot(projection="3d")
    elif ax.name != "3d":
        raise ValueError("The axes are flat. Make them with add_subplot(projection='3d').")

    stack = parse_stack(spline)
    mesh = meshes.read_mesh(stack, meshes.lay_out(stack, {}, rose=False))
    variables, layer = mesh.variables, meshes.read_layer(stack, mesh, "clr")
    values, top = mesh.labeled(layer), color_scale([layer], mesh, None)["levels"][-1]
    style = {"cmap": "RdBu_r", "vmin": -top, "vmax": top, "alpha": 0.85, "linewidth": 0.15}
    # A face that spans a gap would join a strip to the domain.
    strides = [
        1 if variable.strips else max(1, variable.cells.size // _FACES) for variable in variables
    ]
    style |= {"edgecolor": "0.4", "rstride": strides[0], "cstride": strides[1]}
    # These axes are linear in the transformed variables, as older matplotlib has no others in 3-D.
    places = np.meshgrid(
        *(variable.forward(variable.points[0]) for variable in variables), indexing="ij"
    )
    artist: PolyCollection = ax.plot_surface(*places, values.values, **style | options)
    if grid is not None:
        cells = parse_stack(grid.transpose(*stack.space.names))
        pairs = zip(variables, cells.space.axes, strict=True)
        places = np.meshgrid(
            *(v.forward(replace(v, cells=a).centers) for v, a in pairs), indexing="ij"
        )
        ax.scatter(
            *places,
            meshes.read_layer(cells, mesh, "clr").values[0],
            color="black",
            s=8,
            depthshade=False,
        )
    for variable, axis in zip(variables, (ax.xaxis, ax.yaxis), strict=True):
        axis.set_label_text(label_from_attrs(values[variable.name]))
        if not variable.is_plain:
            ticks = variable.ticks(variable.ends[0], variable.ends[1], 5)
            axis.set_ticks(variable.forward(np.array(ticks)), list(map(variable.tick_label, ticks)))
    ax.set(zlabel="clr", title=title_of(mesh))
    return artist
