"""The slot of each row: its cluster, or its stretch of a series. See `core.rows.clusters`."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.groupers import groupers, label_codes, read_by
from xbayes.labeled.counting.sources import Source, in_partitions
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.stack.quantities import Column

_YEARS = 16
"""A record of so many years has each as a slot, which leaves the seasons out of its noise."""


class Slots(NamedTuple):
    """Each row's number, below `size`. That number itself marks a row without a cluster."""

    codes: xr.Variable
    size: int


def read_cluster(cluster: Any) -> list[tuple[Hashable, Any]]:
    """No entry of `by`, or one."""
    if not isinstance(cluster, Hashable | dict | list) or len(found := read_by(cluster)) > 1:
        raise ValueError(
            "cluster takes the name of one column or coordinate. Assign the labels as one, or join "
            "several into one; for nested clusters, name the largest."
        )
    return found


def cluster_slots(source: Source, name: Hashable, edges: Any, most: int) -> Slots:
    """One slot for each cluster or, if they are too many, by a hash of its label."""
    if edges is not None:
        (grouper,) = groupers(source, [(name, edges)])
        count = min(grouper.labels.size, most)
        return Slots((grouper.codes % count).where(grouper.codes >= 0, count), count)
    if len(labels := source.distinct(name, most + 2).dropna()) > most or not len(labels):
        return Slots(source.variable(name, partial(_hashed, count=most), np.intp), most)
    index = pd.Index(sorted(labels.tolist(), key=_text), dtype=object)
    codes = source.variable(name, partial(label_codes, index, False), np.intp)
    return Slots(codes % (len(index) + 1), len(index))


def _text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _hashed(column: Column, count: int) -> Array:
    places, labels = pd.factorize(column)
    keys = np.asarray(labels)
    keys = keys + 0.0 if keys.dtype.kind in "fiu" else np.array(list(map(str, keys)), object)
    return np.append(pd.util.hash_array(keys) % count, np.uint64(count)).astype(np.intp)[places]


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
    slots, length = np.zeros(groups.shape, np.int16), groups.shape[-1]
    in_time = np.arange(length) if times is None else np.argsort(times, kind="stable")
    for series in np.ndindex(groups.shape[:-1]):
        rows = in_time[groups[series][in_time] >= 0]
        rows = rows[np.argsort(groups[series][rows], kind="stable")]
        group = groups[series][rows].astype(np.intp)
        sizes = np.bincount(group)
        found = (np.arange(len(rows)) - (sizes.cumsum() - sizes)[group]) * count // sizes[group]
        if is_dated and times is not None and len(rows) and not np.isnan(times).any():
            years = (times[rows] - np.floor(times[in_time[0]])).astype(int)
            span = max(int(times[in_time[-1]]) - int(times[in_time[0]]) + 1, count)
            is_new = (np.diff(years, prepend=-1) != 0) | (np.diff(group, prepend=-1) != 0)
            found = np.where(
                np.bincount(group, is_new)[group] >= _YEARS, years * count // span, found
            )
        slots[series][rows] = found
    return slots
