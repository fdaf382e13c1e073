"""Contours and lines of densities, through xarray's own plots."""

from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.errors import check_choice, listing
from xbayes.labeled.operations import transform
from xbayes.labeled.operations.evaluate import evaluate
from xbayes.labeled.stack import coordinates
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.space import Dimension
from xbayes.labeled.stack.stack import Stack

_TICKS = "xbayes_ticks"


def pyplot() -> Any:
    """matplotlib's pyplot, or the way to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Figures need matplotlib, which xbayes' extra 'plot' holds. Install it: "
            "pip install matplotlib"
        ) from None
    return plt


def shown(array: xr.DataArray, kind: str | None, points: int = 101) -> tuple[xr.DataArray, bool]:
    """The values to draw, from one end of the domain to the other, and whether as cells."""
    stack = parse_stack(array)
    space = stack.space
    kind = kind or ("clr" if stack.reader.kind == "clr" else "density")
    check_choice(kind, ("clr", "density"), "kind")
    as_cells = False
    if space.is_spline:
        grid = {a.name: np.linspace(a.breaks[0], a.breaks[-1], points) for a in space.axes}
        values = evaluate(array, grid, kind, 0)
    else:
        values = transform.clr(array) if kind == "clr" else _raw_density(stack)
        as_cells = any(p.labels is not None or not p.axis.is_even for p in space.parts)
        for part in space.parts:
            values = _to_edges(values, part, as_cells)
    values.attrs = {"long_name": kind} | ({"units": values.units} if values.units != "1" else {})
    for coordinate in values.coords.values():
        if coordinate.attrs.get("units") == "1":
            del coordinate.attrs["units"]
    # Titles list the scalar coordinates, of which only the sample's labels are of interest.
    ours = [name for name in values.coords if str(name).endswith(("alpha", *coordinates.SUFFIXES))]
    return values.drop_vars(set(ours) - set(values.dims)).compute(), as_cells


def _raw_density(stack: Stack) -> xr.DataArray:
    """A grid's density with its empty cells left empty."""
    reader = stack.reader
    areas = reader.areas * np.prod([axis.length for axis in reader.axes])
    values = stack.apply(lambda block: [reader.masses(block) / areas], [stack.space.out])[0]
    return stack.densities(values, "density")


def _to_edges(values: xr.DataArray, part: Dimension, as_cells: bool) -> xr.DataArray:
    """Extend a grid to its domain or, for cells, give each a point just inside both edges."""
    axis, attrs = part.axis, values[part.dim].attrs
    at = axis.nodes
    if as_cells:
        inset = 1e-6 * axis.widths.min()
        at = np.column_stack([axis.lower + inset, axis.upper - inset]).ravel()
    at = np.unique(np.r_[axis.breaks[0], at, axis.breaks[-1]])
    rows = np.clip(np.searchsorted(axis.breaks, at, "right") - 1, 0, axis.size - 1)
    if part.labels is not None:
        attrs = attrs | {_TICKS: [str(label) for label in part.labels]}
    return values.isel({part.dim: rows}).assign_coords({part.dim: (part.dim, at, attrs)})


def _with_ticks(drawn: Any, values: xr.DataArray, **dims: str) -> Any:
    """Write a table's labels at its cells."""
    first = drawn[0] if isinstance(drawn, list) else drawn
    for ax in first.axs.flat if hasattr(first, "axs") else [first.axes]:
        for side, dim in dims.items():
            if labels := values[dim].attrs.get(_TICKS):
                getattr(ax, f"set_{side}ticks")(range(len(labels)), labels)
                if side == "x" and len(labels) * max(map(len, labels)) > 24:
                    pyplot().setp(ax.get_xticklabels(), rotation=30, ha="right")
    return drawn


def lines(values: xr.DataArray, name: str, options: dict[str, Any]) -> Any:
    """Hand the values of `shown` for one variable to xarray."""
    side = "y" if "y" in options else "x"
    return _with_ticks(values.plot.line(**{side: name, **options}), values, **{side: name})


def colors(values: list[xr.DataArray]) -> dict[str, Any]:
    """A color map and round levels that hold all these values."""
    from matplotlib.ticker import MaxNLocator

    top = max(float(np.nan_to_num(abs(each.values)).max(initial=0)) for each in values)
    if values[0].long_name == "clr":
        top = max(top, 1e-10)  # What is smaller is rounding, and should look flat.
        return {"cmap": "RdBu_r", "levels": MaxNLocator(16, symmetric=True).tick_values(-top, top)}
    return {"cmap": "viridis", "levels": MaxNLocator(12).tick_values(0, top or 1)}


def contours(array: xr.DataArray, kind: str | None, options: dict[str, Any]) -> Any:
    """Filled contours or lines, in facets if asked."""
    pyplot()
    stack = parse_stack(array)
    names, facets = stack.space.names, [options.get(key) for key in ("row", "col", "hue")]
    stack.samples.pick([dim for dim in facets if dim is not None])
    loose = [d for d in stack.samples.dims if d not in facets and array.sizes[d] != 1]
    if len(names) == 1 and len(loose) == 1 and "hue" not in options:
        facets.append(loose.pop())
        options = {"hue": facets[-1], **options}
    if loose:
        raise ValueError(
            f"{stack.title} has samples along {listing(loose)}. Spread them with "
            f"col={loose[0]!r} or row=, or pick one with .sel()."
        )
    values, as_cells = shown(array, kind)
    values = values.squeeze([dim for dim in stack.samples.dims if dim not in facets])
    if len(names) == 1:
        return lines(values, names[0], options)
    return draw(values, names, as_cells, options)


def draw(values: xr.DataArray, names: list[str], as_cells: bool, options: dict[str, Any]) -> Any:
    """Hand the values of `shown` to xarray."""
    style = colors([values])
    if {"levels", "vmin", "vmax", "norm", "robust", "center"} & set(options):
        style.pop("levels")
        if values.long_name == "clr" and not {"vmin", "vmax", "norm"} & set(options):
            style["center"] = 0
    if "colors" in options:
        style.pop("cmap")
    x, y = names[::-1] if options.get("x") == names[1] or options.get("y") == names[0] else names
    method: Any = values.plot.pcolormesh if as_cells else values.plot.contourf
    return _with_ticks(method(**{"x": x, "y": y, **style, **options}), values, x=x, y=y)
