"""The slot of each row: its cluster, or its stretch of a series. See `core.rows.clusters`."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from xbayes.core.seeds import mixed
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.groupers import groupers, read_by
from xbayes.labeled.counting.sources import Source, in_partitions
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.stack.labels import each_number_once, indexer, label_codes, warn_of_spellings
from xbayes.labeled.stack.quantities import Column

_YEARS = 16
"""A record of so many years has each as a slot, which leaves the seasons out of its noise."""


class Census(NamedTuple):
    """The name and the number of the clusters, and the label of the largest in each slot."""

    name: Hashable
    count: int  # type: ignore[assignment]
    largest: dict[int, Any]


class Slots(NamedTuple):
    """Each row's number, below `size`. That number itself marks a row without a cluster."""

    codes: xr.Variable
    size: int
    census: Census | None = None


def read_cluster(cluster: Any) -> list[tuple[Hashable, Any]]:
    """No entry of `by`, or one."""
    if not isinstance(cluster, Hashable | dict | list) or len(found := read_by(cluster)) > 1:
        raise ValueError(
            "cluster takes the name of one column or coordinate. Assign the labels as one, or join "
            "several into one; for nested clusters, name the largest."
        )
    return found


def cluster_slots(source: Source, name: Hashable, edges: Any, most: int) -> Slots:
    """One slot for each cluster. If they are too many they share slots, by their labels' order."""
    if edges is not None:
        (grouper,) = groupers(source, [(name, edges)])
        return _in_slots(grouper.codes, grouper.labels.size, most)
    labels, sizes = _cluster_sizes(source, name)
    warn_of_spellings(name, labels)
    ranks = source.variable(name, partial(label_codes, labels, name), np.intp)
    slots = _in_slots(ranks, len(labels), most)
    by_size = np.argsort(sizes, kind="stable")[-most:]
    largest = dict(zip(slot_of(by_size, most).tolist(), labels[by_size].tolist(), strict=True))
    return slots._replace(census=Census(name, len(labels), largest))


def slot_of(ranks: Any, most: int) -> Any:
    """Clusters are dealt to the slots in turn. Each round starts anywhere, so no pattern aligns."""
    starts = (mixed(ranks // most) % most).astype(np.intp)
    return (ranks + starts) % most


def _in_slots(ranks: xr.Variable, count: int, most: int) -> Slots:
    size = min(max(count, 1), most)
    codes = ranks.copy(data=slot_of(ranks.data, most))
    return Slots(codes.where(ranks >= 0, size), size)


def _cluster_sizes(source: Source, name: Hashable) -> tuple["pd.Index[Any]", FloatArray]:
    """The labels in an order that does not depend on their type, and the rows of each."""
    pieces = source.pieces(name, _counted)
    seen = pd.Index([label for labels, _ in pieces for label in labels], tupleize_cols=False)
    labels = each_number_once(_in_order(seen.unique()))
    counts = np.concatenate([counts for _, counts in pieces])
    return labels, np.bincount(indexer(labels, seen), counts, len(labels)).astype(float)


def _counted(column: Column) -> tuple[list[Any], Array]:
    codes, labels = pd.factorize(column)
    return labels.tolist(), np.bincount(codes + 1, minlength=len(labels) + 1)[1:]


def _in_order(labels: "pd.Index[Any]") -> "pd.Index[Any]":
    """Text that spells numbers is in their order."""
    if labels.dtype.kind != "O":
        return labels.sort_values()
    texts = np.array([str(label) for label in labels], str)
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy()
    return labels[np.lexsort([texts, numbers])]


def serial_slots(groups: Any, times: Any, is_dated: bool, count: int, is_partitioned: bool) -> Any:
    """Equal stretches of each group's rows along the last axis. A row of the group −1 is absent.

    `times`, if any, give their order. Those of a series that `is_dated` count in years.
    """
    cut = partial(_stretches, is_dated=is_dated, count=count)
    if is_partitioned:
        lists = [None if each is None else each.to_delayed().tolist() for each in (groups, times)]
        pieces = delayed(_of_partitions, pure=True)(cut, *lists)
        return in_partitions((pieces[i] for i in range(groups.npartitions)), np.int16)
    if isinstance(groups, da.Array):
        whole = groups.rechunk({groups.ndim - 1: -1})
        times = None if times is None else np.asarray(times)
        return whole.map_blocks(cut, times=times, dtype=np.int16).rechunk(groups.chunks)
    return cut(groups, None if times is None else np.asarray(times))


def _of_partitions(cut: Any, groups: list[Array], times: list[FloatArray] | None) -> list[Array]:
    slots = cut(np.concatenate(groups), times and np.concatenate(times))
    return np.split(slots, np.cumsum(list(map(len, groups)))[:-1])


def _stretches(groups: Array, times: FloatArray | None, is_dated: bool, count: int) -> Array:
    slots = np.zeros(groups.shape, np.int16)
    length = groups.shape[-1]
    in_time = np.arange(length) if times is None else np.argsort(times, kind="stable")
    for series in np.ndindex(groups.shape[:-1]):
        rows = in_time[groups[series][in_time] >= 0]
        rows = rows[np.argsort(groups[series][rows], kind="stable")]
        group = groups[series][rows].astype(np.intp)
        sizes = np.bincount(group)
        places = np.arange(len(rows))
        if times is not None:  # Rows of one time stay together, whatever their order.
            is_tied = (np.diff(times[rows], prepend=np.nan) == 0) & (
                np.diff(group, prepend=-1) == 0
            )
            places = np.maximum.accumulate(np.where(is_tied, 0, places))
        found = (places - (sizes.cumsum() - sizes)[group]) * count // sizes[group]
        if is_dated and times is not None and len(rows) and not np.isnan(times).any():
            years = (times[rows] - np.floor(times[in_time[0]])).astype(int)
            span = max(int(times[in_time[-1]]) - int(times[in_time[0]]) + 1, count)
            is_new = (np.diff(years, prepend=-1) != 0) | (np.diff(group, prepend=-1) != 0)
            found = np.where(
                np.bincount(group, is_new)[group] >= _YEARS, years * count // span, found
            )
        slots[series][rows] = found
    return slots
