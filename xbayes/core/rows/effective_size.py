"""How many independent rows a sample is worth, if its rows are weighted or serially dependent.

Weights leave (Σw)² / Σw² (Kish 1965). Dependence divides that by the variance of the sums over
blocks of √n rows, over what independent rows would give: batch means (Flegal and Jones 2010).
"""

from dataclasses import dataclass

import numpy as np

from xbayes.core.space.binning import Block, Counter
from xbayes.core.typing import Array, FloatArray

SLOTS = 128
"""The sums that the blocks of a sample are added to. More are less noisy, and cost memory."""

_STANDARD_ERRORS = 4.0
"""A variance counts as inflated only if it is so far above that of independent rows."""


def block_slots(ranks: Array, sizes: Array | int) -> Array:
    """The slot of each row, from its rank in a sample of this size."""
    turns, slots = np.divmod(ranks // np.ceil(np.sqrt(np.maximum(sizes, 1))).astype(int), SLOTS)
    # Each turn starts elsewhere, so that the blocks of a slot fall in with no season.
    return np.asarray((slots + 37 * turns**2) % SLOTS)


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockSummer(Counter):
    """Sums 1 and two functions of each variable: for its place, and for its spread.

    A sample's result has their weighted sums in each of the `slots`, the sums of their products
    under the squared weights, and the number of rows.
    """

    slots: int
    is_whole = False

    @property
    def _functions(self) -> int:
        return 1 + 2 * len(self.bins) * bool(self.slots)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._functions * (max(self.slots, 1) + self._functions) + 1,)

    def spread_pole(self, counts: Array) -> Array:
        return counts

    def add(self, block: Block, sums: Array) -> None:
        rows, slots = block.rows(self.bins), max(self.slots, 1)
        (samples, local), terms = rows.compact_samples(), [rows.weights]
        for bins, values in zip(self.bins if self.slots else (), rows.values, strict=False):
            unit = bins.axis.unit(values) - 0.5
            circle = np.cos(2 * np.pi * unit), np.sin(2 * np.pi * unit)
            pair = circle if bins.axis.periodic else (unit, unit**2)
            terms += [rows.weights * each for each in pair]
        places = local * slots + rows.places
        found = [
            np.bincount(places, each, len(samples) * slots).reshape(-1, slots) for each in terms
        ]
        found += [np.bincount(local, a * b)[:, None] for a in terms for b in terms]
        sums.reshape(-1, *self.shape)[samples] += np.hstack([*found, np.bincount(local)[:, None]])

    def sizes(self, sums: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Kish's size of each sample, and the rows that are worth one for their dependence."""
        count = self._functions
        blocks = sums[:, : -1 - count**2].reshape(len(sums), count, -1)
        squares = sums[:, -1 - count**2 : -1].reshape(-1, count, count)
        with np.errstate(divide="ignore", invalid="ignore"):
            kish = blocks[:, 0].sum(axis=1) ** 2 / squares[:, 0, 0]
            if not self.slots:
                return kish, np.ones(len(sums))
            return kish, self._inflation(blocks, squares, sums[:, -1:])

    def _inflation(self, blocks: FloatArray, squares: FloatArray, rows: FloatArray) -> FloatArray:
        """The mean of the factors for place and spread, in the variable that has the larger."""
        shares = blocks[:, 0] / blocks[:, 0].sum(axis=1, keepdims=True)
        means = blocks.sum(axis=2) / blocks[:, :1].sum(axis=2)
        centered = np.eye(self._functions)[1:] - means[:, 1:, None] * np.eye(1, self._functions)
        for i, bins in enumerate(self.bins):
            if not bins.axis.periodic:
                centered[:, 2 * i + 1] -= 2 * means[:, 2 * i + 1, None] * centered[:, 2 * i]
        independent = (centered @ squares * centered).sum(axis=2)
        noise = 1e-13 * (np.abs(centered) @ np.abs(squares) * np.abs(centered)).sum(axis=2)
        lost = (shares**2).sum(axis=1, keepdims=True)
        factors = ((centered @ blocks) ** 2).sum(axis=2) / independent / (1 - lost)
        chance = 1 + _STANDARD_ERRORS * np.sqrt(2 * lost / (1 - lost))
        # Blocks miss the correlation across their ends. This restores it, nearly so for an AR(1).
        restored = factors / np.sqrt(1 - np.minimum(factors / np.sqrt(rows), 0.9))
        factors = np.where((factors > chance) & (independent > noise), restored, 1)
        return np.asarray(factors.reshape(len(rows), -1, 2).mean(axis=2).max(axis=1))
