"""Counting observations into cells, at once or chunk by chunk."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from xbayes.core.errors import SampleError, warn
from xbayes.core.space.binning import Counter
from xbayes.core.space.hints import warn_of_codes, warn_of_frequencies, warn_of_noise
from xbayes.core.typing import Array
from xbayes.labeled.counting.observations import Observations
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.engine.graphs import OF_SUMS, Chunks, Dims, capped, finest_chunks, in_chunks
from xbayes.labeled.engine.sample_names import SampleNames
from xbayes.labeled.engine.settings import with_default_settings
from xbayes.labeled.engine.shared import Shared, share
from xbayes.labeled.engine.threads import run_all
from xbayes.labeled.stack.quantities import unmasked

_ROWS_FOR_THREAD = 2**16
_MOST_PARTS = 32
"""The rows that are worth a thread, and the parts that they are cut into at most."""


@dataclass(frozen=True, kw_only=True)
class _Tally:
    """A counter, and what a chunk needs to run it. `roles` names the arrays past the variables."""

    counter: Counter
    roles: list[str]
    is_previewed: bool
    doubts_weights: bool
    kept: Dims
    labels: SampleNames
    shape: tuple[int, ...]
    chunks: Chunks = ()

    def count(self, arrays: list[Array], start: list[int]) -> tuple[Array, Array]:
        bins = self.counter.bins
        columns = arrays[: len(bins)]
        others = dict(zip(self.roles, arrays[len(bins) :], strict=True))
        if not self.is_previewed:
            self._inspect(columns, others.get("weights"))
        try:
            return self.counter.count(columns, len(self.kept), **others)
        except SampleError as error:
            shape = np.broadcast_shapes(*(array.shape for array in arrays))
            position = np.add(start, np.unravel_index(error.row, shape[: len(self.kept)]))
            raise ValueError(
                f"{self.labels.of(self.kept, list(position))} {error.problem}"
            ) from None

    def _inspect(self, columns: list[Array], weights: Array | None) -> None:
        """Warn of what a preview would have found."""
        for i, each in enumerate(self.counter.bins):
            warn_of_noise(each, columns[i])
            if each.axis.periodic:
                is_calm = columns[pole[0]] == 0 if (pole := self.counter.pole) else False
                warn_of_codes(each.axis, np.where(is_calm, np.nan, columns[i]))
        if self.doubts_weights and weights is not None:
            warn_of_frequencies(weights)

    def count_in_memory(self, arrays: list[Array], shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Sums take long enough for threads, which share the series. Plain counts do not."""
        start = [0] * len(self.kept)
        count = min(math.prod(shape) // _ROWS_FOR_THREAD, _MOST_PARTS)
        if self.counter.is_whole or not self.kept or min(count, shape[0]) < 2:
            return self.count(arrays, start)
        parts = dict.fromkeys(pairwise(np.unique(np.linspace(0, shape[0], count + 1).astype(int))))

        def run(ends: tuple[int, int]) -> None:
            own = [array[slice(*ends)] if len(array) > 1 else array for array in arrays]
            parts[ends] = self.count(own, [ends[0], *start[1:]])

        run_all(run, list(parts))
        sums, outside = zip(*filter(None, parts.values()), strict=True)
        return np.concatenate(sums), np.concatenate(outside)

    def finish(self, counts: Array, outside: Array) -> Array:
        *each, total = outside.reshape(-1, outside.shape[-1]).sum(axis=0).astype(int)
        if total and self.counter.is_strict:
            where = " and ".join(
                f"{n} in {bins.axis.name!r} ({bins.axis.lower[0]:g} to {bins.axis.upper[-1]:g})"
                for bins, n in zip(self.counter.bins, each, strict=True)
                if n
            )
            problem = f"{total} observation{'s lie' if total > 1 else ' lies'} outside the domain"
            remedy = "Widen the domain, or pass outside='drop' or outside='clip'."
            if self.counter.outside == "raise":
                raise ValueError(f"{problem}: {where}. {remedy}")
            warn(f"{problem}, and went uncounted: {where}. {remedy}")
        return self.counter.spread_pole(counts.reshape(*counts.shape[:-1], *self.shape))


def tally(data: Observations, counter: Counter, weighted: bool = True) -> Any:
    """A counter's results over the kept dims, then the groups."""
    lead = len(data.kept)
    cells = math.prod(counter.shape)
    bins = counter.bins
    data.check_size(cells, 1 if data.is_lazy else math.prod(data.shape[:lead]))
    has = {"group": data.groupers, "weights": weighted and data.weighted}
    roles = [role for role, present in has.items() if present]
    arrays = data.arrays[: len(bins) + len(roles)]
    shape = (*(each.labels.size for each in data.groupers), *counter.shape)
    job = _Tally(
        counter=counter,
        roles=roles,
        is_previewed=data.is_previewed,
        doubts_weights=data.doubts_weights,
        kept=data.kept,
        labels=SampleNames("The data", data.samples.coords),
        shape=shape,
    )
    if not any(isinstance(array, da.Array) for array in arrays):
        counts = job.finish(*job.count_in_memory(arrays, data.shape))
        return da.from_array(counts, -1) if data.stays_lazy else counts
    chunks = capped(finest_chunks(arrays, data.shape), lead, 8 * data.groups * cells, OF_SUMS)
    shared = share(replace(job, chunks=chunks[:lead]))
    dtype = np.int64 if counter.is_whole and "weights" not in roles else float
    # The numbers outside ride along at the end of each series' counts.
    width = data.groups * cells + len(bins) + 1
    pieces = da.map_blocks(
        _count_chunk,
        shared,
        *(in_chunks(array, chunks) for array in arrays),
        chunks=(*chunks[:lead], *[(1,) * len(c) for c in chunks[lead:]], (width,)),
        new_axis=len(chunks),
        meta=np.empty((0,) * (len(chunks) + 1), dtype),
    )
    return da.map_blocks(
        _finish_chunk,
        shared,
        pieces.sum(axis=tuple(range(lead, len(chunks))), split_every=4),
        chunks=(*chunks[:lead], *((size,) for size in shape)),
        new_axis=list(range(lead + 1, lead + len(shape))) or None,
        meta=np.empty((0,) * (lead + len(shape)), dtype),
    )


@with_default_settings
def _count_chunk(shared: Shared[_Tally], *arrays: Array, block_id: Any = None) -> Array:
    tally = shared.content
    start = [sum(chunks[:i]) for chunks, i in zip(tally.chunks, block_id, strict=False)]
    both = np.concatenate(tally.count([unmasked(array) for array in arrays], start), axis=-1)
    return np.expand_dims(both, tuple(range(len(start), arrays[0].ndim)))


@with_default_settings
def _finish_chunk(shared: Shared[_Tally], both: Array) -> Array:
    tally = shared.content
    size = math.prod(tally.shape)
    return tally.finish(both[..., :size], both[..., size:])
