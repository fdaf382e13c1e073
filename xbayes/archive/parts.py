"""Joining the parts of an archive that was saved in several files."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xbayes.labeled.stack import coordinates


def combine(parts: list[xr.Dataset], titles: list[str]) -> xr.Dataset:
    """Join parts with the same axes by their sample coordinates."""
    parts = _as_first_release(parts)
    first, dims = parts[0], set(coordinates.marked(parts[0]))
    axes = [
        {name: c.variable for name, c in part.coords.items() if c.dims and set(c.dims) <= dims}
        for part in parts
    ]
    for own, title in zip(axes, titles, strict=True):
        if own.keys() != axes[0].keys() or not all(own[n].equals(axes[0][n]) for n in own):
            raise ValueError(
                f"{title} has other knots, cells or references than {titles[0]}, so "
                "they do not combine. Fit all parts with the same knots and domain, as like= does, "
                "and declare a "
                "pooled reference after they are joined."
            )
    options: dict[str, Any] = {"data_vars": "minimal", "coords": "different", "compat": "equals"}
    options |= {"join": "exact", "combine_attrs": "drop_conflicts"}
    differ = [
        dim
        for dim in first.dims
        if dim in first.indexes
        and not all(p.indexes[dim].equals(first.indexes[dim]) for p in parts)
    ]
    if len(parts) > 1 and not differ and set(first.data_vars) & set(parts[1].data_vars):
        raise ValueError(
            "The parts have no sample coordinate in which they differ. Open each, and join them "
            "with xarray.concat."
        )
    whole: Any
    if len(differ) == 1 and all(set(part.data_vars) == set(first.data_vars) for part in parts):
        whole = _in_order(xr.concat(parts, differ[0], **options), parts, differ[0])
    else:
        whole = xr.combine_by_coords(parts, **options)
    for dim in differ:
        index = whole.indexes[dim]
        if index.has_duplicates and all(part.indexes[dim].is_unique for part in parts):
            raise ValueError(
                f"The parts overlap: {dim}={index[index.duplicated()][0]} is in more than one. "
                "Leave out the repeated part, or open each and join them with xarray.concat."
            )
    joined: xr.Dataset = whole
    return joined


def _in_order(whole: xr.Dataset, parts: list[xr.Dataset], dim: Hashable) -> xr.Dataset:
    """Sort numbers and times in the direction in which they run within the parts."""
    index, indexes = whole.indexes[dim], [part.indexes[dim] for part in parts]
    if indexes[0].dtype.kind not in "fiuM" and not isinstance(indexes[0], xr.CFTimeIndex):
        return whole
    longer = [each for each in indexes if len(each) > 1]
    ascending = not longer or any(each.is_monotonic_increasing for each in longer)
    ordered = index.is_monotonic_increasing if ascending else index.is_monotonic_decreasing
    return whole if ordered else whole.sortby(dim, ascending=ascending)


def _as_first_release(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Drop the coordinates that the first release did not write, unless all parts have them."""
    shared = set.intersection(*(set(part.coords) for part in parts))

    def is_later(name: Hashable, part: xr.Dataset) -> bool:
        marks = coordinates.weighted_marks(dict.fromkeys(coordinates.marked(part), 0))
        return name in marks or (str(name).endswith("stiffness") and name not in part.dims)

    return [p.drop_vars([n for n in set(p.coords) - shared if is_later(n, p)]) for p in parts]
