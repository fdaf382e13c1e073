"""Where a regression has rows, so that a prediction can tell when it rests on none.

A row's *place* has a coordinate for each factor of the formula. For each set of factors that act
together, a *table* lists the cells of a coarse lattice that hold rows. No row can be read from it.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.typing import Array, FloatArray

_STEPS = 16
"""Those of the lattice over a coordinate's range. More cost storage."""

_REACH = 4
"""A place is near rows that are so many steps away at most, or about as far as from each other."""

_BETWEEN = -(2**20)
"""The lattice coordinate of a value that is neither of a factor's only two."""


class Verdict(NamedTuple):
    """For each place: whether its levels have no rows, and else whether all rows are far away."""

    is_absent: Array
    is_far: Array


class Table(NamedTuple):
    """Some coordinates by their numbers, and the (cells, coordinates) that hold rows."""

    coordinates: Array
    cells: Array


class Support(NamedTuple):
    """The lattice and the tables.

    Attributes
    ----------
    low, high
        The range of each coordinate.
    is_level
        Whether it numbers the levels of a category.
    is_pair
        Whether it takes two values only. They count as levels, and what lies between as either.
    """

    low: FloatArray
    high: FloatArray
    is_level: Array
    is_pair: Array
    tables: Sequence[Table]

    @classmethod
    def of(cls, places: FloatArray, is_level: Array, together: Sequence[Sequence[int]]) -> Self:
        """From the (rows, coordinates), and the sets of coordinates that act together."""
        low = places.min(axis=0, initial=np.inf)
        high = places.max(axis=0, initial=-np.inf)
        is_pair = ((places == low) | (places == high)).all(axis=0) & ~is_level
        empty = cls(low, high, is_level, is_pair, [])
        lattice = empty.on_lattice(places)
        sets = [np.array(each, int) for each in together]
        return empty._replace(tables=[Table(own, _distinct(lattice[:, own])[0]) for own in sets])

    @property
    def size(self) -> int:
        """The cells of all tables."""
        return sum(len(table.cells) for table in self.tables)

    def on_lattice(self, places: FloatArray) -> Array:
        """The nearest points of the lattice."""
        width = np.where(self.high > self.low, self.high - self.low, np.inf)
        unit = (places - self.low) / width
        steps = np.rint(_STEPS * unit.clip(-1, 2))
        of_pairs = steps[:, self.is_pair]
        is_between = (of_pairs % _STEPS != 0) & (np.abs(unit[:, self.is_pair] - 0.5) < 0.75)
        steps[:, self.is_pair] = np.where(is_between, _BETWEEN, of_pairs)
        return np.where(self.is_level, places, steps).astype(int)

    def cells_of(self, places: FloatArray) -> list[Array]:
        """In each table, the cell of each of the very rows that the tables were made from."""
        lattice = self.on_lattice(places)
        return [_distinct(lattice[:, table.coordinates])[1] for table in self.tables]

    def judge(self, places: FloatArray, is_held: Array) -> Verdict:
        """For a sample whose rows lie in some of the cells of all tables."""
        lattice = self.on_lattice(places)
        is_absent = np.zeros(len(places), bool)
        is_far = np.zeros(len(places), bool)
        ends = np.cumsum([len(table.cells) for table in self.tables], dtype=int)
        for table, held in zip(self.tables, np.split(is_held, ends), strict=False):
            points, index = _distinct(lattice[:, table.coordinates])
            found = self._in_table(table, points, table.cells[held])
            is_absent |= found.is_absent[index]
            is_far |= found.is_far[index]
        return Verdict(is_absent, is_far & ~is_absent)

    def _in_table(self, table: Table, points: Array, held: Array) -> Verdict:
        is_level = self.is_level[table.coordinates]
        is_pair = self.is_pair[table.coordinates]
        reach = _reach(table.cells[:, ~is_level & ~is_pair])
        is_absent, is_far = np.empty((2, len(points)), bool)
        step = max(16 * BLOCK // max(held.size, 1), 1)
        for start in range(0, len(points), step):
            some = points[start : start + step, None]
            gaps = np.abs(some - held) * (some != _BETWEEN)
            must_match = is_level | (is_pair & ((some == 0) | (some == _STEPS)))
            matches = ~((gaps > 0) & must_match).any(axis=2)
            is_near = matches & (gaps <= reach).all(axis=2)
            is_absent[start : start + step] = ~matches.any(axis=1)
            is_far[start : start + step] = ~is_near.any(axis=1)
        return Verdict(is_absent, is_far)


def _distinct(points: Array) -> tuple[Array, Array]:
    """The distinct rows of whole numbers, and where each row is among them."""
    index = np.zeros(len(points), int)
    for column in points.T:
        codes = column - column.min(initial=0)
        index = index * (codes.max(initial=0) + 1) + codes
        index = np.unique(index, return_inverse=True)[1]
    found = np.empty((index.max(initial=-1) + 1, points.shape[1]), int)
    found[index] = points
    return found, index


def _reach(cells: Array) -> float:
    """The steps within which a place counts as near these cells."""
    cells = _distinct(cells)[0]
    if len(cells) < 2:
        return _REACH
    gaps = scipy.spatial.KDTree(cells).query(cells, [2], p=np.inf)[0]
    return max(_REACH, 1.5 * float(np.quantile(gaps, 0.9)))
