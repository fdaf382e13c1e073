"""Bringing a bounded part of a long column of samples into memory, in one pass."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.arrays.tensor import per_sample
from xbayes.core.space.axis import shape_of
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.fitting.counts import CountReader, is_present
from xbayes.labeled.stack.passes import Passes

MODEL = Output({}, object)
"""A fitted model on its way from one step of an analysis to the next."""


@dataclass(frozen=True, eq=False)
class Subsample:
    """Picks `count` samples at most among those that have data, spread over the column.

    `usable` says which rows may be picked.
    """

    read: CountReader
    usable: Array
    count: int

    def __call__(
        self, passes: Passes, values: xr.Variable, sizes: xr.Variable, weights: xr.Variable
    ) -> list[xr.Variable]:
        """Their counts, rows and weights. Slots that stay empty have the weight zero."""
        slots = {"xbayes slot": min(self.count, len(self.usable))}
        present = passes.samples(self._present, [values, sizes, weights], [Output({}, bool)])[0]
        rows = passes.once(self._pick, [passes.whole(present)], [Output(slots, int)])[0]
        cells = {f"xbayes cell {i}": n for i, n in enumerate(shape_of(self.read.reader.axes))}
        outputs = [Output(slots | cells, summed=True), Output(slots, summed=True)]
        inputs = [values, sizes, weights, rows]
        counts, picked = passes.samples(self._gather, inputs, outputs, second_pass=True)
        return [counts, rows, picked]

    def _present(self, block: Array, sizes: Array, weights: Array, places: Array) -> list[Array]:
        usable = self.usable[places % len(self.usable)] & (weights > 0)
        return [is_present(self.read(block, sizes)) & usable]

    def _pick(self, present: Array) -> list[Array]:
        rows, count = np.flatnonzero(present), min(self.count, len(self.usable))
        if len(rows) > count:
            # One from each stretch, at places that fall in with no season.
            ends = np.linspace(0, len(rows), count + 1).astype(int)
            within = np.arange(count) * (math.sqrt(5) - 1) / 2 % 1
            rows = rows[ends[:-1] + (within * np.diff(ends)).astype(int)]
        return [np.pad(rows, (count - len(rows), 0), constant_values=-1)]

    def _gather(
        self, block: Array, sizes: Array, weights: Array, rows: Array, places: Array
    ) -> list[Any]:
        own, rows = places % len(self.usable), rows[0]
        picked = np.isin(own, rows)
        counts, found = np.zeros((len(rows), *block.shape[1:])), np.zeros(len(rows))
        if picked.any():
            slots = np.searchsorted(rows, own[picked])
            counts[slots], found[slots] = self.read(block[picked], sizes[picked]), weights[picked]
        return [counts, found]


def weighted_counts(counts: FloatArray, weights: FloatArray) -> tuple[Array, FloatArray]:
    """Which samples count, and their counts times their weights."""
    kept = is_present(counts) & (weights > 0)
    return kept, counts[kept] * per_sample(weights[kept], counts)
