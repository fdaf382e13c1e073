"""Summing rows of which some are censored. See `CensoredSums`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xbayes.core.censoring.windows import Windows
from xbayes.core.rows.row_sums import RowSummer
from xbayes.core.space.binning import Block
from xbayes.core.space.intervals import is_censored
from xbayes.core.typing import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredSummer(RowSummer):
    """Sums the exact rows, and counts the others in windows. It leaves the first part zero.

    If a variable `is_counted` in cells, no row is exact.
    """

    windows: Sequence[Windows]
    is_counted: bool

    @property
    def _table_shape(self) -> tuple[int, ...]:
        return tuple(each.size for each in self.windows)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2 * self.width + math.prod(self._table_shape),)

    def add(self, block: Block, sums: Array) -> None:
        sums = sums.reshape(-1, *self.shape)
        # An interval outside the domain counts only if it is clipped, and then as that end.
        censored = [
            is_censored(given)
            & (given.real < bins.axis.upper[-1])
            & (given.imag > bins.axis.lower[0])
            for given, bins in zip(block.given, self.bins, strict=True)
        ]
        is_in_table = (np.any(censored, axis=0) | self.is_counted) & ~block.skip
        if not (skip := block.skip | is_in_table).all():
            samples, found = self.summed(block._replace(skip=skip))
            sums[samples, self.width : 2 * self.width] += found

        places = []
        for i, windows in enumerate(self.windows):
            own = windows.of_cells(block.cells[i][is_in_table])
            if (is_own := censored[i][is_in_table]).any():
                own[is_own] = windows.of_intervals(block.given[i][is_in_table][is_own])
            places.append(own)
        columns = 2 * self.width + np.ravel_multi_index(places, self._table_shape)
        samples = np.broadcast_to(block.samples, is_in_table.shape)[is_in_table]
        weights = 1 if block.weights is None else block.weights[is_in_table]
        np.add.at(sums, (samples, columns), weights)

    def spread_pole(self, sums: Array) -> Array:
        if self.pole is not None:
            flat = sums.reshape(-1, *self.shape)
            super().spread_pole(flat[:, self.width : 2 * self.width])
            table = flat[:, 2 * self.width :].reshape(-1, *self._table_shape)
            radial, angular = self.pole
            if len(self.windows[radial].cuts) > 1:
                row = np.moveaxis(table, (radial + 1, angular + 1), (0, -1))[0]
                row[...] = (
                    row.sum(axis=-1, keepdims=True) * np.diff(self.windows[angular].ends).T[0]
                )
        return sums
