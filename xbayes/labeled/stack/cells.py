"""Finding the cells of a grid dim, from whatever describes them."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.errors import warn
from xbayes.core.space.axis import Axis
from xbayes.core.space.knots import increasing
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.stack import coordinates

CF_BOUNDS = "xbayes bounds "
"""The start of the names under which a Dataset lends its CF bounds to one of its arrays."""

_INTERVAL_TEXT = re.compile(r"[\[(]\s*[-+\w.]+\s*,\s*[-+\w.]+\s*[\])]")


@dataclass(frozen=True)
class Cells:
    """Cells that ascend. `order` sorts the data to match, and `labels` names a table's."""

    axis: Axis
    order: Array
    labels: Any = None


def read_cells(
    array: xr.DataArray, dim: Hashable, stem: str | None, edges: Any = None, domain: Any = None
) -> Cells:
    """The cells of a dim: from `edges`, our supports, CF bounds, intervals or the index."""
    size = array.sizes[dim]
    index, intervals, labels = _read_index(array, dim, edges is not None)
    order = np.arange(size) if index is None else np.argsort(index, kind="stable")
    plain: Array = np.arange(size + 1) - 0.5
    bounds = [f"{CF_BOUNDS}{side} {dim}" for side in (0, 1)]
    if edges is not None:
        breaks, order = _declared(dim, edges, size, index, order)
    elif labels is not None:
        if domain is not None:
            raise ValueError(f"{dim!r} has labels, and so no domain. Give its edges= instead.")
        return Cells(Axis(str(dim), plain), order, labels)
    elif stem is not None:
        lower, upper = (
            coordinates.values(array, f"{stem}_{end}", dim) for end in ("lower", "upper")
        )
        breaks, order = _tile(
            dim, lower, upper, "as after coarsen, interp or a selection with gaps"
        )
    elif bounds[0] in array.coords:
        lower, upper = np.sort([coordinates.values(array, name, dim) for name in bounds], axis=0)
        breaks, order = _tile(dim, lower, upper, "by their CF bounds")
    elif intervals is not None:
        cause = "as when pandas.crosstab drops empty rows (pass dropna=False)"
        breaks, order = _tile(dim, intervals[0], intervals[1], cause)
    else:
        breaks = plain if index is None else _between(array, dim, index[order])
    given, breaks = breaks, _within(dim, breaks, domain)
    centers = (breaks[:-1] + breaks[1:]) / 2
    if index is None:
        return Cells(Axis(str(dim), breaks), order)
    points = np.where(
        np.isfinite(given[:-1] + given[1:]) if size > 1 else True, index[order], centers
    )
    slack = 1e-5 * np.diff(breaks) + 4 * np.spacing(np.abs(centers))
    if not (np.abs(points - centers) <= np.diff(breaks) / 2 + slack).all():
        if edges is not None:
            return Cells(Axis(str(dim), breaks), order)
        if domain is not None:
            raise ValueError(
                f"The domain of {dim!r}, {breaks[0]:g} to {breaks[-1]:g}, does not hold its "
                f"coordinates, {points[0]:g} to {points[-1]:g}. Widen it, or cut the array first."
            )
        raise coordinates.broken(dim, "they do not hold their index, as after rescaling it", False)
    # An index that repeats one side of the cells labels them; it says nothing of the values.
    sides = breaks[:-1], breaks[1:]
    if any((np.abs(points - side) <= slack).all() for side in sides):
        return Cells(Axis(str(dim), breaks), order)
    return Cells(Axis(str(dim), breaks, points=np.clip(points, *sides)), order)


def _read_index(array: xr.DataArray, dim: Hashable, declared: bool) -> tuple[Any, Any, Any]:
    """A dim's index as numbers, as the sides of intervals, or as labels."""
    if dim not in array.coords:
        return None, None, None
    index = array.indexes[dim] if dim in array.indexes else pd.Index(array[dim].values)
    if isinstance(index, pd.MultiIndex) or index.dtype.kind in "mM":
        raise ValueError(
            f"{dim!r} holds dates or stacked labels, which cannot be the variable of a density. "
            "Name the variables with .bayes.declare(dims=...), or give it numbers."
        )
    values = np.asarray(index)
    if any(isinstance(each, pd.Interval) for each in values[:2]):
        if pd.isna(values).any() or not all(isinstance(each, pd.Interval) for each in values):
            raise ValueError(
                f"{dim!r} has labels besides its intervals, such as NaN or a total. Drop them "
                f"with .isel({{{dim!r}: ...}})."
            )
        intervals = pd.IntervalIndex(list(values))
        return (
            None,
            [coordinates.decimals(np.asarray(s)) for s in (intervals.left, intervals.right)],
            None,
        )
    if values.dtype.kind == "O" and pd.api.types.infer_dtype(values) in ("integer", "floating"):
        values = values.astype(float)
    if values.dtype.kind in "fiu" and not isinstance(index, pd.CategoricalIndex):
        narrow = array.coords.variables[dim].dtype == np.float32
        return coordinates.decimals(values.astype(np.float32) if narrow else values), None, None
    if not declared and all(_INTERVAL_TEXT.fullmatch(str(each)) for each in values):
        raise ValueError(
            f"{dim!r} holds intervals as text, such as {str(values[0])!r}. Give the numbers with "
            f".bayes.declare(edges={{{dim!r}: [...]}})."
        )
    return None, None, np.asarray(values.tolist())


def _declared(
    dim: Hashable, edges: Any, size: int, index: FloatArray | None, order: Array
) -> tuple[FloatArray, Array]:
    what = f"The edges of {dim!r}"
    if np.ndim(edges) != 1 or len(edges) != size + 1:
        raise ValueError(
            f"{what} must be {size + 1} numbers for {size} cells, not {np.size(edges)}."
        )
    edges = np.asarray(edges)
    edges = coordinates.decimals(edges) if edges.dtype.kind == "f" else edges
    if edges[0] > edges[-1]:
        return increasing(edges[::-1], what), np.arange(size)[::-1] if index is None else order
    return increasing(edges, what), order


def _tile(
    dim: Hashable, lower: FloatArray, upper: FloatArray, why: str
) -> tuple[FloatArray, Array]:
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise coordinates.broken(
            dim, "some edges are missing, as when other grids are joined", False
        )
    order = np.argsort(lower, kind="stable")
    lower, upper = lower[order], upper[order]
    widths = upper - lower
    slack = np.minimum(1e-4 * np.minimum(widths[1:], widths[:-1]), 1e300)
    if (widths <= 0).any() or (np.abs(lower[1:] - upper[:-1]) > slack).any():
        raise coordinates.broken(dim, f"they do not tile the domain, {why}", False)
    return np.append(lower, upper[-1]), order


def _between(array: xr.DataArray, dim: Hashable, points: FloatArray) -> FloatArray:
    """Edges midway between the coordinates, unless the true ones are known to be elsewhere."""
    remedy = f".bayes.declare(edges={{{dim!r}: [...]}})"
    if len(points) < 2 or not np.isfinite(points).all() or (np.diff(points) <= 0).any():
        raise ValueError(
            f"The coordinates of {dim!r} do not give its cells: that takes two or more finite "
            f"values without repeats. Use {remedy}."
        )
    even = Axis("", points).is_even
    index = array.coords.variables[dim]
    if bounds := index.attrs.get("bounds", index.encoding.get("bounds")):
        message = (
            f"{dim!r} has the CF bounds {bounds!r}, which are not at hand. Call .bayes on "
            f"the Dataset, with them under that name, or use {remedy}."
        )
        if not even:
            raise ValueError(message)
        warn(f"{message} Its cells are taken as equal.")
    if str(dim).endswith("_bin") and not even:
        raise ValueError(
            f"{dim!r} holds the centers of unequal bins, as xhistogram gives them, and centers do "
            f"not fix the edges. Use {remedy}."
        )
    return mirrored(points)


def mirrored(points: FloatArray) -> FloatArray:
    """The midpoints between points that ascend, and the outer two by reflection."""
    inner = (points[:-1] + points[1:]) / 2
    return np.concatenate([[2 * points[0] - inner[0]], inner, [2 * points[-1] - inner[-1]]])


def read_domain(name: Hashable, domain: Any) -> FloatArray:
    """Insist on two finite numbers that increase."""
    if isinstance(domain, list | tuple | np.ndarray) and any(map(np.ndim, domain)):
        raise ValueError(
            f"The domain is {domain!r}. Give each variable's by name, as in "
            f"domain={{{name!r}: (low, high)}}."
        )
    ends = increasing(domain, f"The ends of the domain of {name!r}")
    if len(ends) != 2 or not np.isfinite(ends).all():
        raise ValueError(f"The domain of {name!r} is {domain!r}. Give two finite numbers.")
    return ends


def _within(dim: Hashable, breaks: FloatArray, domain: Any) -> FloatArray:
    if domain is not None:
        start, end = read_domain(dim, domain)
        if len(breaks) > 2 and not (start < breaks[1] and end > breaks[-2]):
            raise ValueError(
                f"The domain of {dim!r}, {start:g} to {end:g}, leaves out whole cells. It moves "
                f"the two outer edges only; cut the array with .sel({{{dim!r}: slice(...)}})."
            )
        return np.concatenate([[start], breaks[1:-1], [end]])
    if not np.isfinite(breaks).all():
        raise ValueError(
            f"{dim!r} has an open-ended outer cell, and the Bayes space needs a bounded domain. "
            f"Use .bayes.declare(domain={{{dim!r}: (low, high)}})."
        )
    return breaks
