"""Joining the parts of an archive that was saved in several files."""

from collections.abc import Hashable, Iterator
from typing import Any, cast

import pandas as pd
import xarray as xr

from xbayes.labeled.stack import coordinates, times
from xbayes.labeled.stack.units import same_units

_BY_HAND = "open each part and join what you need with xarray.concat"

_AXIS_FEATURES = {
    "scales": ("_axis_log", "_axis_sqrt", "_axis_asinh"),
    "periods": ("_axis_period",),
    "atoms": ("_axis_atoms",),
    "knots or cells": ("_lower", "_upper"),
    "references": ("_log_reference", "_lebesgue", "_data_reference"),
    "coordinates": ("",),
}
"""What the coordinates of an axis say, by their suffixes. Other knots bring another reference."""

_MEANINGS = ("units", "calendar", times.ZONE, "xbayes_formula", "xbayes_checksum")
"""The attrs that say what numbers mean. The last two tell one regression from another."""


def combine(parts: list[xr.Dataset], titles: list[str]) -> xr.Dataset:
    """Join parts by their sample coordinates, if their numbers mean the same."""
    _respell_units(parts)
    _check_meanings(parts, titles)
    parts = _with_same_marks(parts)
    for part, title in zip(parts[1:], titles[1:], strict=True):
        if difference := _axis_difference(parts[0], part):
            raise ValueError(
                f"{title} has other {difference} than {titles[0]}, so they do not combine. "
                "Count or fit all parts on the same axes, as like= does, and declare a pooled "
                "reference after they are joined."
            )
    first = parts[0]
    named = " and ".join(titles) if len(titles) == 2 else f"{titles[0]} etc."
    differ = [
        dim
        for dim in first.dims
        if dim in first.indexes
        and not all(first.indexes[dim].equals(part.indexes.get(dim)) for part in parts)
    ]
    if len(parts) > 1 and not differ and set(first.data_vars) & set(parts[1].data_vars):
        raise ValueError(
            f"The parts {named} have no sample coordinate in which they differ. Open each, and "
            "join them with xarray.concat."
        )
    options: dict[str, Any] = {"data_vars": "minimal", "coords": "different", "compat": "equals"}
    options |= {"join": "exact", "combine_attrs": "drop_conflicts"}
    try:
        if len(differ) == 1 and all(set(part.data_vars) == set(first.data_vars) for part in parts):
            whole = _in_order(xr.concat(parts, differ[0], **options), parts, differ[0])
        else:
            whole = cast(xr.Dataset, xr.combine_by_coords(parts, **options))
    except (ValueError, KeyError, TypeError) as error:
        held = " against ".join(dict.fromkeys(str(list(part.data_vars)) for part in parts))
        raise ValueError(
            f"The parts {named}, with the variables {held}, are not pieces of one result: "
            f"{error!s:.300}\nIf they are separate results, {_BY_HAND}."
        ) from error
    for dim in differ:
        index = whole.indexes[dim]
        if index.has_duplicates and all(part.indexes[dim].is_unique for part in parts):
            raise ValueError(
                f"The parts overlap: {dim}={index[index.duplicated()][0]} is in more than one. "
                f"Leave out the repeated part, or {_BY_HAND}."
            )
    return whole


def _respell_units(parts: list[xr.Dataset]) -> None:
    """Give the first spelling to all parts that mean the same units."""
    first: dict[Hashable, str] = {}
    for name, each in (pair for part in parts for pair in part.variables.items()):
        if (own := each.attrs.get("units")) and same_units(own, first.setdefault(name, own)):
            each.attrs["units"] = first[name]


def _check_meanings(parts: list[xr.Dataset], titles: list[str]) -> None:
    """Refuse parts that say different things. One that says nothing contradicts none."""
    said: dict[str, tuple[str, str]] = {}
    for part, title in zip(parts, titles, strict=True):
        for subject, own in _meanings(part):
            other, where = said.setdefault(subject, (own, title))
            if own != other:
                raise ValueError(
                    f"The parts differ in {subject}: {other} in {where}, but {own} in {title}. "
                    f"Make all parts alike, or {_BY_HAND}."
                )


def _meanings(part: xr.Dataset) -> Iterator[tuple[str, str]]:
    """What a part says of its numbers, as pairs of a subject and a statement."""
    for name, array in part.data_vars.items():
        found = coordinates.marked(array)
        if found and not any(coordinates.is_basis(stem) for stem in found.values()):
            untagged = "counts" if array.dtype.kind in "iub" else "undeclared"
            kind = array.attrs.get(coordinates.KIND, untagged)
            yield f"the kind of {name!r}", repr(kind)
            if kind == "counts":
                weighted = coordinates.is_weighted(array, found)
                yield f"the weighting of {name!r}", "sums of weights" if weighted else "counts"
        yield f"the dims of {name!r}", str(sorted(map(str, array.dims)))
    for name, index in part.indexes.items():
        if len(index):
            yield f"the labels of {name!r}", _label_type(index)
    owners = {repr(name): part.variables[name].attrs for name in (*part.coords, *part.data_vars)}
    for owner, attrs in {"the result": part.attrs, **owners}.items():
        for key in filter(attrs.__contains__, _MEANINGS):
            yield f"the {key.removeprefix('xbayes_')} of {owner}", repr(str(attrs[key]))


def _label_type(index: "pd.Index[Any]") -> str:
    if isinstance(index, pd.CategoricalIndex):
        return _label_type(index.categories)
    if isinstance(index, xr.CFTimeIndex):
        return f"dates of the calendar {index.calendar}"
    if isinstance(index, pd.DatetimeIndex):
        return "dates" if index.tz is None else f"dates in the zone {index.tz}"
    kind = index.dtype.kind
    return "numbers" if kind in "fiu" else "durations" if kind == "m" else "text or objects"


def _with_same_marks(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Even out the coordinates that not all parts have."""
    shared = set.intersection(*(set(part.coords) for part in parts))
    weighted = any(
        each.attrs.get(coordinates.KIND) == "counts"
        and coordinates.is_weighted(each, coordinates.marked(each))
        for part in parts
        for each in part.data_vars.values()
    )
    steps = {
        name: each
        for part in parts
        for name, each in part.coords.variables.items()
        if str(name).endswith("_basis_rounding") and each.ndim == 1
    }
    steps = {k: v for k, v in steps.items() if all(p.sizes.get(v.dims[0]) == v.size for p in parts)}
    evened = []
    for part in parts:
        marks = coordinates.weighted_marks({d: part.sizes[d] for d in coordinates.marked(part)})
        later = {*marks, *(name for name in part.coords if str(name).endswith("stiffness"))}
        rest = part.drop_vars(later - shared - set(part.dims), errors="ignore")
        exact = {name: xr.zeros_like(each) for name, each in steps.items() if name not in rest}
        evened.append(rest.assign_coords(exact | (marks if weighted else {})))
    return evened


def _axis_difference(first: xr.Dataset, second: xr.Dataset) -> str | None:
    """The first thing in which the axes of two parts differ."""
    dims = {*coordinates.marked(first), *coordinates.marked(second)}
    ours, theirs = (
        {n: c for n, c in part.coords.variables.items() if c.dims and set(c.dims) <= dims}
        for part in (first, second)
    )
    odd = [n for n in ours | theirs if n not in ours or not ours[n].equals(theirs.get(n))]
    odd = [name for name in odd if not str(name).endswith("_rounding")]  # It is each sample's own.
    for feature, suffixes in _AXIS_FEATURES.items():
        for name in odd:
            if str(name).endswith(suffixes):
                return f"{feature} along {(ours | theirs)[name].dims[0]!r}"
    return None


def _in_order(whole: xr.Dataset, parts: list[xr.Dataset], dim: Hashable) -> xr.Dataset:
    """Sort numbers and times in the direction in which they run within the parts."""
    index = whole.indexes[dim]
    indexes = [part.indexes[dim] for part in parts]
    if indexes[0].dtype.kind not in "fiuM" and not isinstance(indexes[0], xr.CFTimeIndex):
        return whole
    longer = [each for each in indexes if len(each) > 1]
    ascending = not longer or any(each.is_monotonic_increasing for each in longer)
    ordered = index.is_monotonic_increasing if ascending else index.is_monotonic_decreasing
    return whole if ordered else whole.isel({dim: index.argsort()[:: 1 if ascending else -1]})
