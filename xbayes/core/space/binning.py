"""Counting observations into cells, exactly as `numpy.histogram2d` does."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from xbayes.core.arrays.blocks import row_reader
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
    def _line(self) -> tuple[float, float, float]:
        """An origin and a scale that map edge i to between i and i + slack, and that slack."""
        scale, whole = self.size / np.ptp(self.edges), np.arange(self.size + 1)
        error = np.abs((self.edges - self.edges[0]) * scale - whole).max() + 1e-9
        origin = np.nextafter(self.edges[0] - 2 * error / scale, -np.inf)
        excess = (self.edges - origin) * scale - whole
        return origin, scale, excess.max() if excess.min() >= 0 else 1

    def locate(self, values: FloatArray) -> FloatArray:
        """The cell of each value, as a float. Outside the domain it is no cell's number."""
        origin, scale, slack = self._line
        if not slack < 0.03:
            return self._search(values).astype(float)
        with np.errstate(over="ignore", invalid="ignore"):
            places = values - origin
            places *= scale
            cells = np.floor(places)
            places -= cells
        # The map keeps the order, so it decides all values but those at an edge.
        if (doubtful := places <= slack).any():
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
        skip = np.zeros(cells[0].shape, bool) if group is None else group < 0
        if weights is not None:
            bad = (weights < 0) | np.isinf(weights)
            _refuse(bad, weights, first_series, "has the weight {:g}. Use finite weights ≥ 0.")
            skip |= np.isnan(weights)
        inside = [(c >= 0) & (c < b.size) for c, b in zip(cells, self.bins, strict=True)]
        if not (within := reduce(np.logical_and, inside)).all():
            # Few observations are NaN or outside, as a rule, so these steps take only those.
            at = np.divmod(np.flatnonzero(~within), within.shape[1])
            counted = ~skip[at]
            for bins, each, cell in zip(self.bins, values, cells, strict=True):
                if np.isinf(odd := each[at]).any():
                    _refuse(np.isinf(each) & ~skip, each, first_series, infinite_problem(bins.name))
                counted &= ~np.isnan(odd)
                cell[at] = np.fmax(np.minimum(cell[at], bins.size - 1), 0)
            for i, holds in enumerate((*inside, within)):
                outside[:, i] += np.bincount(at[0][counted & ~holds[at]], minlength=len(outside))
            skip[at] = ~(counted & self.clip)
        index, size = cells[0], self.bins[0].size
        for bins, cell in zip(self.bins[1:], cells[1:], strict=True):
            index *= bins.size
            index += cell
            size *= bins.size
        if group is not None or len(counts) > 1:
            first = np.arange(len(counts))[:, None] * self.groups
            index += (first if group is None else first + group) * size
        if counts.size <= 8 * _POINTS:
            index[skip] = counts.size
            amounts = None if weights is None else weights.ravel()
            found = np.bincount(index.ravel().astype(np.intp), amounts, counts.size + 1)
            counts += found[:-1].reshape(counts.shape)
        else:
            amount = 1 if weights is None else weights[~skip]
            np.add.at(counts.reshape(-1), index[~skip].astype(np.intp), amount)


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
