"""The figure of a stack of densities: one panel, or facets."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import Numbers
from xbayes.core.errors import check_choice, listing
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.stack import Stack
from xbayes.plot import fading, frames, meshes
from xbayes.plot.colors import looks_flat
from xbayes.plot.frames import Drawn, Marks, View
from xbayes.plot.lines import draw_lines
from xbayes.plot.maps import draw_map, draw_regions
from xbayes.plot.rows import read_rows
from xbayes.plot.text import literal_name

_VISIBLE_REGION = 0.99
"""The least region that stays in view of a curve or of colors. More leaves a rose smaller."""

_SHAPE_REGIONS = (0.5, 0.9)
"""The regions that are outlined where colors cannot show a fit's shape. More crowd a facet."""


def read_probabilities(probabilities: float | Numbers | None) -> list[float]:
    """The probabilities of regions, in ascending order."""
    if probabilities is None:
        return []
    shares = np.asarray(probabilities)
    sound = shares.dtype.kind == "f" and shares.ndim <= 1 and shares.size
    if not sound or not ((shares > 0) & (shares < 1)).all():
        raise ValueError(
            f"probabilities is {probabilities!r}. Give numbers between 0 and 1, such as "
            "[0.5, 0.9, 0.99]."
        )
    return [float(share) for share in np.unique(shares)]


def draw(
    array: xr.DataArray,
    kind: str | None,
    options: dict[str, Any],
    *,
    probabilities: float | Numbers | None,
    data: Any,
    by: Any,
    weights: Hashable | None,
    censored: Any,
    fade: fading.Fade,
    rose: bool | None,
    compass: bool,
) -> Drawn:
    """Filled contours, cells or lines."""
    stack = parse_stack(array)
    shares = read_probabilities(probabilities)
    is_clr = stack.reader.kind == "clr"
    is_map = len(stack.space.parts) == 2
    regions = bool(shares) and kind is None and is_map
    kind = kind or ("clr" if is_clr and not shares else "density")
    check_choice(kind, ("clr", "density", "counts"), "kind")
    if by is not None and data is None:
        raise ValueError("by groups the rows of data=. Give those too, or use col= for facets.")
    if weights is not None and data is None:
        raise ValueError("weights names a column of data=. Give those rows too, or leave it out.")
    if censored is not None and data is None:
        raise ValueError("censored describes the rows of data=. Give those too, or leave it out.")
    facets = _facets(stack, options)
    variables = meshes.lay_out(stack, options, rose)
    mesh = meshes.read_mesh(stack, variables, [*facets.values()], kind == "counts" or bool(shares))
    options = {key: value for key, value in options.items() if key != "hue"}
    options |= {key: literal_name(dim) for key, dim in facets.items()}

    is_effect = kind == "clr" and is_clr and fading.is_effect(array)
    fit = kind == "clr" and is_clr and not is_effect
    rows = None if data is None else read_rows(data, by, weights, censored, stack, mesh.variables)
    shown = mesh.region(max(shares if regions else [*shares, _VISIBLE_REGION]))
    view = View(mesh.extent if is_effect else shown, rows, frames.earlier_limits(options))
    apart = any(options.get(key, True) is not True for key in ("sharex", "sharey"))
    fitted = bool(shares or rows or apart)
    if fitted or (kind == "density" and stack.space.is_spline):
        mesh = mesh if {"ax", "xlim", "ylim"} & set(options) else frames.trim(mesh, view)
    if not fitted and not mesh.extent.all():
        fitted = True
        if all(each.reach == 1 for each in mesh.variables):
            view = replace(view, cells=view.cells | mesh.extent)
    solid = fading.data_mesh(fade, stack, mesh, by_default=fit)
    # The atoms of an effect or of a difference have no probability worth telling.
    marks = Marks(solid, shares, compass, atoms=not is_effect, view=view if fitted else None)
    if regions:
        return draw_regions(mesh, marks, options)
    layer = mesh.density if kind == "density" else meshes.read_layer(stack, mesh, kind)
    if solid is not None and not (fading.on_data(solid) | np.isnan(solid.masses)).all():
        note = f"pale beyond {fading.DATA_REGION:.1%} region"
        layer = replace(layer, long_name=f"{layer.long_name}, {note}")
    if not is_map:
        return draw_lines(mesh, layer, marks, options)
    if fit and solid is mesh and not shares and looks_flat(layer, mesh):
        marks = replace(marks, probabilities=_SHAPE_REGIONS)
    return draw_map(mesh, layer, marks, options)


def _facets(stack: Stack, options: Mapping[str, Any]) -> dict[str, Hashable]:
    """The sample dim of each of row, col and hue. Curves take a leftover dim as their hue."""
    keys = [key for key in ("row", "col", "hue") if options.get(key) is not None]
    facets = dict(zip(keys, stack.samples.pick([options[key] for key in keys]), strict=True))
    sizes = stack.variable.sizes
    curves = len(stack.space.parts) == 1
    if "hue" in facets and not curves:
        raise ValueError(f"hue is for the curves of one variable. Use col={facets['hue']!r}.")
    if empty := [dim for dim in stack.samples.dims if not sizes[dim]]:
        raise ValueError(
            f"{stack.title} has no samples along {listing(empty)}. Check the selection."
        )
    loose = [dim for dim in stack.samples.dims if dim not in facets.values() and sizes[dim] != 1]
    if curves and len(loose) == 1 and "hue" not in facets:
        facets["hue"] = loose.pop()
    if loose:
        raise ValueError(
            f"{stack.title} has samples along {listing(loose)}. Spread them with "
            f"col={loose[0]!r} or row=, or pick one with .sel()."
        )
    return facets


def single(array: xr.DataArray, figure: str) -> xr.DataArray:
    """The only sample of an array, in memory."""
    stack = parse_stack(array)
    if many := [dim for dim in stack.samples.dims if array.sizes[dim] != 1]:
        raise ValueError(
            f"{figure} shows one density, but there are samples along {listing(many)}. Pick one "
            "with .sel(), or take their .bayes.mixture()."
        )
    return array.squeeze(stack.samples.dims).compute()
