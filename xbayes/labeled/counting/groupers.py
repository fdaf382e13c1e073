"""Turning `by` into sample dims, and each observation's group into a number."""

from bisect import bisect_right
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbayes.core.space.knots import increasing
from xbayes.core.typing import Array
from xbayes.labeled.counting.columns import to_numbers
from xbayes.labeled.counting.sources import Source
from xbayes.labeled.stack import times
from xbayes.labeled.stack.coordinates import UNITS
from xbayes.labeled.stack.labels import each_number_once, label_codes, warn_of_spellings
from xbayes.labeled.stack.quantities import (
    LEFT_EDGES,
    RIGHT_EDGES,
    SECONDS,
    Column,
    as_durations,
    edge_numbers,
    plain_name,
    plain_numbers,
    to_column,
    typed,
    units_of,
)

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


@dataclass(frozen=True)
class Grouper:
    """One `by` variable: its labels, and each observation's place among them or −1."""

    dim: Hashable
    labels: xr.Variable
    codes: xr.Variable


def read_by(by: Any) -> list[tuple[Hashable, Any]]:
    """Read `by`: a name, a dict of edges by name, or a list of those."""
    items: list[tuple[Hashable, Any]] = []
    for each in [] if by is None else by if isinstance(by, list | tuple) else [by]:
        if not isinstance(each, Mapping | Hashable):
            raise ValueError("by takes names of columns, or {name: edges}. Assign it as a column.")
        items += each.items() if isinstance(each, Mapping) else [(each, None)]
    return [(plain_name(name), edges) for name, edges in items]


def groupers(source: Source, by: Sequence[tuple[Hashable, Any]]) -> list[Grouper]:
    """The groups of each name: between its edges, or else by label."""
    result = []
    for name, edges in by:
        index, codes = _by_label(source, name) if edges is None else _by_edges(source, name, edges)
        labels, attrs = _storable(index, source.dtype(name))
        # A component of a date, such as "time.month", names its dim as in xarray.
        dim = str(name).rpartition(".")[2] if source.is_date_part(name) else str(name)
        about = {"long_name": dim, **source.about(name), **attrs}
        if labels.dtype.kind not in "fiu":
            about = {key: each for key, each in about.items() if key not in UNITS}
        result.append(Grouper(dim, xr.Variable((dim,), labels, about), codes))
    return result


def _by_label(source: Source, name: Hashable) -> tuple["pd.Index[Any]", xr.Variable]:
    column = source.distinct(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        index = column.cat.categories
    else:
        try:
            index = each_number_once(pd.Index(column.dropna()).sort_values())
        except TypeError:
            raise ValueError(
                f"{name!r} mixes labels of different types. Convert it, as with .astype(str)."
            ) from None
    warn_of_spellings(name, index)
    return index, source.variable(name, partial(label_codes, index, name), np.intp)


def _storable(index: "pd.Index[Any]", dtype: Any) -> tuple[Array, dict[str, Any]]:
    """Labels as netCDF can hold them, and their attrs: ranges by their start, times as local."""
    if isinstance(index, pd.IntervalIndex):
        labels, attrs = _storable(index.left, dtype)
        # Whole numbers in steps of one equal their labels.
        if dtype.kind in "iu" and (index.length == 1).all() and not (index.left % 1).any():
            return labels, attrs
        ends = _storable(index.right, dtype)[0]
        return labels, attrs | {LEFT_EDGES: edge_numbers(labels), RIGHT_EDGES: edge_numbers(ends)}
    if not isinstance(index.dtype, np.dtype) or index.dtype.kind == "O":
        index = pd.Index(index.tolist(), tupleize_cols=False)
    labels = np.asarray(index)
    attrs = dict[str, Any]()
    if (dates := typed(pd.Series(index))).dtype.kind == "M":
        labels = times.local_labels(pd.DatetimeIndex(dates))
        attrs |= times.zone_attrs(dates.dt.tz or getattr(dtype, "tz", None))
    return labels, attrs


def _by_edges(source: Source, name: Hashable, edges: Any) -> tuple["pd.Index[Any]", xr.Variable]:
    what = f"The group edges of {name!r}"
    units = source.about(name).get("units")
    if source.dtype(name).kind == "m":
        edges = as_durations(edges, f"by for {name!r}")
    elif units or units_of(edges) != SECONDS:
        edges = plain_numbers(edges, units, f"by for {name!r}")
    index: Any = pd.Index(typed(to_column(edges))).rename(None)
    if index.dtype.kind in "fiu" or np.ndim(edges) != 1 or len(index) < 2:
        breaks: pd.Index[Any] = pd.Index(increasing(edges, what))
    else:
        try:
            breaks = index = _as_times(source, name, index) if isinstance(index[0], str) else index
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what} are no dates ({error}). Give numbers or dates.") from None
        if not (index.is_monotonic_increasing and index.is_unique):
            raise ValueError(f"{what} do not increase. Sort them, and remove repeats.")
    ranges = index[:-1] if index.dtype.kind == "O" else pd.IntervalIndex.from_breaks(index)
    return ranges, source.variable(name, partial(_between, breaks, name), np.intp)


def _as_times(source: Source, name: Hashable, texts: "pd.Index[Any]") -> "pd.Index[Any]":
    """Dates, in the calendar of the values if only that has them all."""
    try:
        return times.as_dates(texts)
    except ValueError:
        if source.dtype(name).kind != "O" or not times.is_cftime(known := source.distinct(name)):
            raise
        dates: pd.Index[Any] = pd.Index(
            [times.in_calendar(t, known.iloc[0].calendar) for t in texts]
        )
        return dates


def _between(edges: "pd.Index[Any]", name: Hashable, values: Column) -> Array:
    """The interval [a, b) that holds each value, or −1."""
    seen = values.notna().to_numpy()
    places = np.full(len(values), -1)
    try:
        if isinstance(edges, pd.DatetimeIndex | pd.TimedeltaIndex):
            places[seen] = _time_places(edges, values[seen]) if seen.any() else -1
        elif edges.dtype.kind == "f" and values.dtype.kind in "mM":
            raise TypeError("it holds times")
        else:
            present = to_numbers(values[seen], name) if edges.dtype.kind == "f" else values[seen]
            places[seen] = np.searchsorted(np.asarray(edges), np.asarray(present), "right") - 1
    except TypeError as error:
        raise ValueError(
            f"The group edges of {name!r} are not of its type ({error}). Give edges like its "
            "values."
        ) from None
    return np.where(places < len(edges) - 1, places, -1)


def _time_places(edges: Any, values: Column) -> Array:
    """Compare in the ticks of the values, whose range the edges may well leave."""
    if values.dtype.kind in "fiub":
        raise TypeError("it holds numbers")
    if times.is_cftime(values) and isinstance(edges, pd.DatetimeIndex):
        # cftime's calendars share no ticks with pandas, but dates are in the same order in all.
        fields = attrgetter("year", "month", "day", "hour", "minute", "second", "microsecond")
        starts = list(map(fields, edges))
        return np.array([bisect_right(starts, fields(each)) - 1 for each in values])
    given = type(edges)(typed(values))
    zone = getattr(given, "tz", None)
    if zone is not None and edges.tz is None:
        given = given.tz_localize(None)  # Edges without a zone are local times, as labels are.
    elif zone is None and getattr(edges, "tz", None) is not None:
        raise TypeError("it has no time zone")
    own = _NANOSECONDS[edges.unit]
    theirs = _NANOSECONDS[given.unit]
    most = 2**63 - 1
    ticks = [min(max(-(-int(tick) * own // theirs), -most), most) for tick in edges.asi8]
    return np.asarray(np.searchsorted(np.array(ticks, np.int64), given.asi8, "right") - 1)
