"""The `sample_size` of the functions that start from rows."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute
from dask.delayed import delayed

from xbayes.core.errors import check_choice, listing
from xbayes.core.rows.effective_size import SLOTS, BlockSummer, block_slots
from xbayes.core.space.binning import Bins
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.observations import Observations
from xbayes.labeled.counting.sources import in_partitions
from xbayes.labeled.counting.tally import tally
from xbayes.labeled.engine.apply import NUMBER, Output, apply
from xbayes.labeled.engine.sample_names import SampleNames

_PLAINLY_SERIAL = 2.0
"""The rows that are worth one, from which draws that ignore it are worth a warning."""

_INDEPENDENT = Output(
    {},
    bool,
    warning="has rows that resemble their neighbors, so draws that take them as independent are "
    "too narrow. For a time series, pass sample_size='serial'. If the rows are merely sorted, "
    "shuffle them, or give their number as sample_size.",
)


def size_word(sample_size: Any) -> str | None:
    """The option if it is "serial" or "sum", and None if it is absent or numbers."""
    if not isinstance(sample_size, str):
        return None
    check_choice(sample_size, ("serial", "sum"), "sample_size")
    return sample_size


def effective_sizes(
    data: Observations, whole: tuple[Bins, ...], sample_size: Any, *, draws: bool
) -> Any:
    """The sizes of the samples in the domain `whole`, or None for the sums of their weights."""
    is_serial = (word := size_word(sample_size)) == "serial"
    if sample_size is not None and not is_serial:
        return None if word else sample_size
    if is_serial and len(data.over) != 1:
        raise ValueError(
            f"sample_size='serial' needs the rows in one order, but they lie along "
            f"{listing(data.over)}. Give one dim, or .stack() them with time last."
        )
    is_ordered = is_serial or (draws and len(data.over) == 1)
    if not is_ordered and not data.weighted:
        return None
    summer = BlockSummer(whole, data.groups, data.request.quietly, slots=SLOTS * is_ordered)
    sums = tally(data, summer, places=_slots(data) if is_ordered else None)

    def kernel(block: FloatArray) -> list[Array]:
        kish, inflation = summer.sizes(block)
        return [kish / inflation if is_serial else kish, is_serial | (inflation < _PLAINLY_SERIAL)]

    inputs = [xr.Variable((*data.count_dims, "xbayes sum"), sums)]
    labels = SampleNames("The data", data.samples.coords)
    return xr.DataArray(apply(kernel, inputs, data.samples.dims, [NUMBER, _INDEPENDENT], labels)[0])


def _slots(data: Observations) -> Any:
    """The slot of each row's block. Lazy groups are computed, and so are a lazy table's lengths."""
    group = data.arrays[len(data.names)] if data.groupers else None
    if data.is_table and data.is_lazy:
        if group is None:
            parts = [delayed(np.zeros, pure=True)(length, int) for length in data.source.lengths]
            counts = np.outer(data.source.lengths, [0, 1])
        else:
            count, parts = delayed(partial(_group_sizes, groups=data.groups)), group.to_delayed()
            counts = np.array(compute(*map(count, parts)))
        slots = delayed(partial(_slots_in_groups, sizes=counts.sum(axis=0)), pure=True)
        return in_partitions(map(slots, parts, counts.cumsum(axis=0) - counts))
    shape = (1,) * len(data.kept) + (data.length,)
    group = np.zeros(shape, int) if group is None else np.asarray(group)
    group = np.broadcast_to(group, (*group.shape[:-1], data.length))
    none = np.zeros(data.groups + 1, int)
    series = group.reshape(-1, data.length)
    found = [_slots_in_groups(each, none, _group_sizes(each, data.groups)) for each in series]
    return np.reshape(found, group.shape)


def _group_sizes(group: Array, groups: int) -> Array:
    """The rows without a group, and those of each."""
    return np.bincount(group + 1, minlength=groups + 1)


def _slots_in_groups(group: Array, before: Array, sizes: Array) -> Array:
    ranks = pd.Series(group).groupby(group).cumcount().to_numpy()
    return block_slots(ranks + before[group + 1], sizes[group + 1]).astype(np.int16)
