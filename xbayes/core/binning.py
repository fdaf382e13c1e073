"""Counting observations into cells, exactly as `numpy.histogram2d` does."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xbayes.core.blocks import row_reader
from xbayes.core.errors import SampleError
from xbayes.core.typing import Array, FloatArray

_POINTS = 2**14
"""Observations in a block. Its temporaries stay within the cache."""


@dataclass(frozen=True, eq=False)
class Bins:
    """The edges of one variable. Cells are [a, b), and the last is [a, b]."""

    name: str
    edges: FloatArray

    @property
    def size(self) -> int:
        """The number of cells."""
        return len(self.edges) - 1

    @cached_property
    def _slack(self) -> float:
        """How far, in cells, arithmetic can misplace a value."""
        places = (self.edges - self.edges[0]) * (self.size / np.ptp(self.edges))
        return float(np.abs(places - np.arange(self.size + 1)).max()) + 1e-9

    def locate(self, values: FloatArray) -> Array:
        """The cell of each value: −1 below the domain, `size` above it or for NaN."""
        if self._slack > 0.01:
            return self._search(values)
        with np.errstate(over="ignore"):
            places = values - self.edges[0]
            places *= self.size / (self.edges[-1] - self.edges[0])
        np.fmin(places, self.size + 0.5, out=places)
        np.maximum(places, -0.5, out=places)
        whole = np.floor(places)
        cells: Array = whole.astype(np.intp)
        # Arithmetic decides all values but those at an edge; the edges decide those.
        places -= whole
        doubtful = (places < self._slack) | (places > 1 - self._slack)
        if doubtful.any():
            cells[doubtful] = self._search(values[doubtful])
        return cells

    def _search(self, values: FloatArray) -> Array:
        cells: Array = np.searchsorted(self.edges, values, side="right") - 1
        cells[values == self.edges[-1]] -= 1
        return cells


@dataclass(frozen=True, eq=False)
class Counter:
    """Counts series of observations into cells, by group.

    Attributes
    ----------
    groups
        The number of groups.
    clip
        Whether observations outside the domain go to the outer cells.
    """

    bins: tuple[Bins, ...]
    groups: int
    clip: bool

    def count(
        self, columns: Sequence[Array], group: Array | None, weights: Array | None, lead: int
    ) -> tuple[Array, Array]:
        """The counts of each series and group, and each variable's number outside the domain.

        The arrays broadcast. Their first `lead` axes run over the series, the others over the
        observations. The last number outside is that of observations outside in any variable.
        """
        arrays = [array for array in (*columns, group, weights) if array is not None]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        readers = [row_reader(np.broadcast_to(array, shape), shape[:lead]) for array in arrays]
        series, length = math.prod(shape[:lead]), math.prod(shape[lead:])
        size = self.groups * math.prod(bins.size for bins in self.bins)
        counts = np.zeros((series, size), np.int64 if weights is None else float)
        outside = np.zeros((series, len(self.bins) + 1), np.int64)
        step = max(1, _POINTS // max(length, 1))
        for start in range(0, series, step):
            stop = min(start + step, series)
            rows = [read(start, stop).reshape(stop - start, length) for read in readers]
            for first in range(0, length, _POINTS):
                block = [each[:, first : first + _POINTS] for each in rows]
                weight = None if weights is None else block.pop().astype(float)
                code = None if group is None else block.pop()
                values = [np.ascontiguousarray(each, dtype=float) for each in block]
                self._add(values, code, weight, counts[start:stop], outside[start:stop], start)
        return counts.reshape(*shape[:lead], size), outside.reshape(*shape[:lead], len(columns) + 1)

    def _add(
        self,
        values: list[FloatArray],
        group: Array | None,
        weights: FloatArray | None,
        counts: Array,
        outside: Array,
        first_series: int,
    ) -> None:
        cells = [bins.locate(each) for bins, each in zip(self.bins, values, strict=True)]
        # As an unsigned number, −1 lies above the domain too.
        out = [c.view(np.uintp) >= b.size for c, b in zip(cells, self.bins, strict=True)]
        stray = np.logical_or.reduce(out)
        keep = np.ones(stray.shape, bool) if group is None else group >= 0
        if weights is not None:
            bad = (weights < 0) | np.isinf(weights)
            _refuse(bad, weights, first_series, "has the weight {:g}. Use finite weights ≥ 0.")
            keep &= ~np.isnan(weights)
        if stray.any():
            for bins, each in zip(self.bins, values, strict=True):
                _refuse(np.isinf(each) & keep, each, first_series, infinite_problem(bins.name))
                keep &= ~np.isnan(each)
            outside += np.stack([(each & keep).sum(axis=1) for each in (*out, stray)], axis=1)
            if self.clip:
                cells = [np.clip(c, 0, b.size - 1) for c, b in zip(cells, self.bins, strict=True)]
            else:
                keep &= ~stray
        index = np.arange(len(counts))[:, None] * self.groups + (0 if group is None else group)
        for bins, cell in zip(self.bins, cells, strict=True):
            cell += index * bins.size
            index = cell
        chosen = slice(None) if keep.all() else keep.ravel()
        index = index.ravel()[chosen]
        amounts = None if weights is None else weights.ravel()[chosen]
        if counts.size <= 8 * _POINTS:
            counts += np.bincount(index, amounts, counts.size).reshape(counts.shape)
        else:
            np.add.at(counts.reshape(-1), index, 1 if amounts is None else amounts)


def infinite_problem(name: str) -> str:
    """The message for an infinite observation, with a field for its value."""
    quoted = repr(name).replace("{", "{{").replace("}", "}}")
    return f"has an infinite value ({{:g}}) in {quoted}. Correct it, or set it to NaN to skip it."


def _refuse(bad: Array, values: FloatArray, first_series: int, problem: str) -> None:
    if bad.any():
        row = first_series + int(bad.any(axis=1).argmax())
        raise SampleError(row, problem.format(values[bad][0]))


SIZE_RULES: dict[str, Callable[[float], float]] = {
    "sturges": lambda n: math.log2(n) + 1,
    "sqrt": math.sqrt,
    "rice": lambda n: 2 * n ** (1 / 3),
}
"""NumPy's rules that need the number of observations only."""

SPREAD_RULES = ("auto", "doane", "fd", "scott", "stone")


def rule_count(rule: str, size: float, values: FloatArray, domain: tuple[float, float]) -> int:
    """The number of cells that a NumPy rule gives a group of `size` of these values."""
    if rule in SIZE_RULES:
        return math.ceil(SIZE_RULES[rule](max(size, 1)) - 1e-9)
    values = np.sort(values[(values >= domain[0]) & (values <= domain[1])])
    if len(values) == 0:
        return 1
    count = min(max(round(size), 1), len(values))
    typical = values[np.rint(np.linspace(0, len(values) - 1, count)).astype(int)]
    if rule in ("auto", "fd"):
        spread = float(np.subtract(*np.percentile(typical, [75, 25])))
        if 0 < spread < 1e-5 * (domain[1] - domain[0]):  # NumPy would allocate these edges.
            return math.ceil((domain[1] - domain[0]) / (2 * spread) * math.cbrt(size))
    cells = len(np.histogram_bin_edges(typical, rule, domain)) - 1
    # The values may be a sample of a larger group. Widths shrink as the cube root of its size.
    larger = rule != "doane" and size > len(values) + 1
    return math.ceil(cells * (size / len(values)) ** (1 / 3)) if larger else cells
