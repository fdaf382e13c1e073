"""Bringing a bounded part of a long column of samples into memory, in one pass."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xbayes.core.seeds import spread_picks
from xbayes.core.typing import Array
from xbayes.labeled.engine.apply import Output
from xbayes.labeled.fitting.counts import SampleReader
from xbayes.labeled.stack.passes import Passes

MODEL = Output({}, object)
"""A fitted model on its way from one step of an analysis to the next."""


@dataclass(frozen=True, eq=False)
class Subsample:
    """Picks `count` samples at most among those that have data, spread over the column.

    `usable` says which rows may be picked.
    """

    read: SampleReader
    usable: Array
    count: int

    def __call__(
        self, passes: Passes, values: xr.Variable, sizes: xr.Variable, weights: xr.Variable
    ) -> list[xr.Variable]:
        """Their values, rows and weights. Slots that stay empty have the weight zero."""
        slots = {"xbayes slot": min(self.count, len(self.usable))}
        present = passes.samples(self._present, [values, sizes, weights], [Output({}, bool)])[0]
        rows = passes.once(self._pick, [passes.whole(present)], [Output(slots, int)])[0]
        outputs = [Output(slots | self.read.sizes, summed=True), Output(slots, summed=True)]
        inputs = [values, sizes, weights, rows]
        found, picked = passes.samples(self._gather, inputs, outputs, second_pass=True)
        return [found, rows, picked]

    def _present(self, block: Array, sizes: Array, weights: Array, places: Array) -> list[Array]:
        return [self.read(block, sizes)[0] & self.usable[places % len(self.usable)] & (weights > 0)]

    def _pick(self, present: Array) -> list[Array]:
        rows = np.flatnonzero(present)
        count = min(self.count, len(self.usable))
        rows = rows[spread_picks(len(rows), count)]
        return [np.pad(rows, (count - len(rows), 0), constant_values=-1)]

    def _gather(
        self, block: Array, sizes: Array, weights: Array, rows: Array, places: Array
    ) -> list[Any]:
        own = places % len(self.usable)
        rows = rows[0]
        picked = np.isin(own, rows)
        values = np.zeros((len(rows), *self.read.sizes.values()))
        found = np.zeros(len(rows))
        if picked.any():
            slots = np.searchsorted(rows, own[picked])
            values[slots] = self.read(block[picked], sizes[picked])[1].values
            found[slots] = weights[picked]
        return [values, found]
