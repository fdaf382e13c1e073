"""Whether a smooth has too few columns: then rows that lie close together share a residual."""

from typing import NamedTuple, Self

import numpy as np

from xbayes.core.stack_models.grouping import Cuts
from xbayes.core.typing import Array, FloatArray

_PATCHES_FOR_COLUMN = 4
"""The smooth's points are cut into so many patches for each of its columns. More see a rougher
effect, and a weak one less well."""

_WORTH_MORE = 0.005
_STANDARD_ERRORS = 4.0
"""The nats a row that more columns must promise, and the standard errors by which they must."""


class SharedResiduals(NamedTuple):
    """For each z and its size: the sum of the products of near rows, and its variance by chance.

    Those of several samples add up.
    """

    products: FloatArray
    variance: FloatArray
    rows: float

    @classmethod
    def of(
        cls, z: FloatArray, points: FloatArray, slots: Array, columns: int, worth: FloatArray
    ) -> Self:
        """From the (variables, rows) of z, and the rows' points in a smooth of so many columns.

        Rows of one slot may depend on each other, so their products do not count. `worth` is the
        variance of each z in that of single observations.
        """
        count = min(_PATCHES_FOR_COLUMN * columns, len(points) // 3 + 1)
        numbers = np.arange(len(points))
        scaled = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
        patches = Cuts.of(scaled, numbers, count).groups(scaled, numbers)
        sizes = np.bincount(patches, minlength=count).clip(1)
        parts, of_row = np.unique(slots * count + patches, return_inverse=True)
        products = []
        variance = []
        for own in np.vstack([z, np.abs(z)]).clip(-4, 4):
            sums = np.bincount(of_row, (own - own.mean()) / (own.std() + 1e-300))
            first, second, fourth = (np.bincount(parts % count, sums**n, count) for n in (1, 2, 4))
            products.append(((first**2 - second) / sizes).sum())
            variance.append(2 * ((second**2 - fourth) / sizes**2).sum())
        factors = np.tile(worth, 2)
        return cls(factors * products, factors**2 * variance, len(points))

    def plus(self, other: "SharedResiduals") -> "SharedResiduals":
        """With those of another sample."""
        return SharedResiduals(
            self.products + other.products, self.variance + other.variance, self.rows + other.rows
        )

    @property
    def call_for_more(self) -> bool:
        """Whether they are too large for chance, and large enough to matter."""
        is_plain = self.products > _STANDARD_ERRORS * np.sqrt(self.variance.clip(0))
        return bool((is_plain & (self.products / 2 / self.rows > _WORTH_MORE)).any())
