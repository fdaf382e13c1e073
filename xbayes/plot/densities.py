"""The figure of a stack of densities: one panel, or facets."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbayes.aliases import Numbers
from xbayes.core.errors import check_choice, listing
from xbayes.labeled.stack.parsing import parse_stack
from xbayes.labeled.stack.stack import Stack
from xbayes.plot import sheets
from xbayes.plot.colors import looks_flat, on_data
from xbayes.plot.frames import Drawn, trim
from xbayes.plot.lines import draw_lines
from xbayes.plot.maps import Marks, draw_map, draw_regions
from xbayes.plot.text import literal_name, short

_VISIBLE_REGION = 0.99
"""The least region that stays in view where a domain is trimmed. More leaves a rose smaller."""

_SHAPE_REGIONS = (0.5, 0.9)
"""The regions that are outlined where colors cannot show a fit's shape. More crowd a facet."""


@dataclass(frozen=True)
class Request:
    """The options that xarray does not know. The docstring of ``plot`` describes them."""

    probabilities: float | Numbers | None = None
    fade: bool | xr.DataArray | xr.Dataset | None = None
    rose: bool | None = None
    compass: bool = False

    @property
    def shares(self) -> list[float]:
        """The probabilities in ascending order."""
        if self.probabilities is None:
            return []
        shares = np.asarray(self.probabilities)
        sound = shares.dtype.kind == "f" and shares.ndim <= 1 and shares.size
        if not sound or not ((shares > 0) & (shares < 1)).all():
            raise ValueError(
                f"probabilities is {self.probabilities!r}. Give numbers between 0 and 1, such as "
                "[0.5, 0.9, 0.99]."
            )
        return [float(share) for share in np.unique(shares)]


def draw(array: xr.DataArray, kind: str | None, request: Request, options: dict[str, Any]) -> Drawn:
    """Filled contours, cells or lines."""
    stack, shares = parse_stack(array), request.shares
    regions = bool(shares) and kind is None
    kind = kind or ("clr" if stack.reader.kind == "clr" and not regions else "density")
    check_choice(kind, ("clr", "density", "counts"), "kind")
    facets = _facets(stack, options)
    rulers = sheets.lay_out(stack, options, request.rose)
    sheet = sheets.read_sheet(
        stack, rulers, list(facets.values()), kind == "counts" or bool(shares)
    )
    options = {key: value for key, value in options.items() if key != "hue"}
    options |= {key: literal_name(dim) for key, dim in facets.items()}

    if kind == "density" and stack.space.is_spline and not {"ax", "xlim", "ylim"} & set(options):
        sheet = trim(sheet, max([*shares, _VISIBLE_REGION]))

    fit = sheets.is_fit(array)
    data = sheets.data_sheet(request.fade, stack, sheet, by_default=fit and kind == "clr")
    # The atoms of an effect or of a difference have no probability worth telling.
    atoms = kind != "clr" or fit or stack.reader.kind != "clr"
    marks = Marks(data, shares, request.compass, atoms=atoms, blank_zeros=kind == "counts")
    if regions and len(rulers) == 2:
        return draw_regions(sheet, marks, options)
    layer = sheet.density if kind == "density" else sheets.read_layer(stack, sheet, kind)
    if data is not None and not (on_data(data) | np.isnan(data.masses)).all():
        note = f"pale beyond {sheets.DATA_REGION:.1%} region"
        layer = replace(layer, long_name=f"{layer.long_name}, {note}")
    if len(rulers) == 1:
        return draw_lines(sheet, layer, marks, options)
    if fit and kind == "clr" and data is sheet and not shares and looks_flat(layer, data):
        marks = replace(marks, probabilities=_SHAPE_REGIONS)
    return draw_map(sheet, layer, marks, options)


def _facets(stack: Stack, options: Mapping[str, Any]) -> dict[str, Hashable]:
    """The sample dim of each of row, col and hue. Curves take a leftover dim as their hue."""
    keys = [key for key in ("row", "col", "hue") if options.get(key) is not None]
    facets = dict(zip(keys, stack.samples.pick([options[key] for key in keys]), strict=True))
    sizes, curves = stack.variable.sizes, len(stack.space.parts) == 1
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
            "with .sel(), or take their .bayes.mean()."
        )
    return array.squeeze(stack.samples.dims).compute()


def title_of(sheet: sheets.Sheet) -> str:
    """The labels of a sheet's only sample."""
    labels = sheet.rows.coords.items()
    return ", ".join(f"{name} = {short(coord.values[()])}" for name, coord in labels)
