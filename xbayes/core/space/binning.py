"""Counting observations into cells, exactly as `numpy.histogram2d` does."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import ClassVar, NamedTuple

import numpy as np

from xbayes.core.arrays.blocks import row_reader
from xbayes.core.errors import SampleError
from xbayes.core.space.axis import Axis, find_pole
from xbayes.core.space.intervals import stand_ins
from xbayes.core.space.scales import Scale
from xbayes.core.typing import Array, FloatArray

_POINTS = 2**16
"""Observations in a block. Fewer cost more calls, and the temporaries of more leave the cache."""

_MOST_SLOTS = 2**15
"""The length of the table that finds cells. A longer one leaves the cache, and bisection wins."""

_NOISE = 1e-4
"""The share of the domain by which a value may overshoot an atom. More hides true values."""

MOST_NOISE = 0.5
"""Noise is never larger, since whole numbers such as −1 are meant as they are."""


def wrap(values: FloatArray, start: float, end: float) -> FloatArray:
    """Turn values by whole periods into [start, end). Those inside stay exactly as they are."""
    with np.errstate(invalid="ignore"):
        turned = values - np.floor((values - start) / (end - start)) * (end - start)
    return np.where(turned >= end, start, np.maximum(turned, start))


def at_atom(values: Array, atom: float, noise: float) -> Array:
    """Whether values are an atom up to some noise, or as float32 holds it."""
    with np.errstate(over="ignore"):
        return np.asarray((np.abs(values - atom) <= noise) | (values == float(np.float32(atom))))


@dataclass(frozen=True, eq=False)
class Bins:
    """Finds the cells of one variable. They are [a, b), and the last is [a, b].

    Values within `noise` of an atom count to it.
    """

    axis: Axis
    noise: float = 0.0

    @property
    def size(self) -> int:
        """The number of cells, atoms included."""
        return self.axis.size

    @property
    def allowance(self) -> float:
        """The noise that is granted without a look at the data, unless it reaches the domain."""
        return min(_NOISE * float(np.ptp(self.axis.breaks)), MOST_NOISE)

    def gap(self, atom: float) -> float:
        """The distance from an atom to the domain."""
        return float(np.abs(self.axis.breaks[[0, -1]] - atom).min())

    def _at_atom(self, values: FloatArray, atom: float) -> Array:
        # Where the two touch, only the rounding of floating point is surely no value.
        granted = min(0.99 * self.gap(atom), self.allowance) or 1e-11 * self.allowance
        return at_atom(values, atom, max(self.noise, granted))

    @cached_property
    def _starts(self) -> FloatArray:
        """The least value of each cell, and the least past the domain."""
        return np.append(self.axis.breaks[:-1], np.nextafter(self.axis.breaks[-1], np.inf))

    @cached_property
    def _table(self) -> "_SlotTable | None":
        edges = self.axis.scale.forward(self._starts)
        with np.errstate(all="ignore"):
            slope = 1.01 / np.diff(edges).min()
            table = _SlotTable(self.axis.scale, edges[0] - 1.5 / slope, slope)
            if not np.ptp(edges) * slope < _MOST_SLOTS:
                return None
        return table.filled(self._starts)

    def locate(self, values: FloatArray) -> Array:
        """The cell of each value. For NaN and outside the domain it is no cell's number."""
        axis = self.axis
        start, end = self.axis.breaks[[0, -1]]
        values = wrap(values, start, end) if axis.periodic else values
        if self._table is None:
            cells = np.searchsorted(self._starts, values, side="right") - 1
        else:
            cells = self._table.locate(values)
        low, high = axis.atoms
        if high is not None:
            last = len(axis.breaks) - 1
            cells += cells == last
            np.putmask(cells, (values > end) & (values < high) | self._at_atom(values, high), last)
        if low is not None:
            cells += cells >= 0
            np.putmask(cells, (values < start) & (values > low) | self._at_atom(values, low), 0)
        return cells

    def snapped(self, values: FloatArray) -> FloatArray:
        """Values, with the noise beside an atom taken for that atom."""
        for atom in self.axis.atoms:
            values = values if atom is None else np.where(self._at_atom(values, atom), atom, values)
        return values

    def settled(self, values: FloatArray, cells: Array) -> FloatArray:
        """Values as they count: in the domain, or on their atom."""
        axis = self.axis
        start, end = self.axis.breaks[[0, -1]]
        values = wrap(values, start, end) if axis.periodic else np.clip(values, start, end)
        for atom, cell in zip(axis.atoms, (0, self.size - 1), strict=True):
            if atom is not None:
                values[cells == cell] = atom
        return values


@dataclass(frozen=True, eq=False)
class _SlotTable:
    """Equal slots on a scale, with one edge in each at most.

    The map to slots keeps the order, whatever its rounding. So one comparison with the slot's
    own edge settles a value exactly, and values on edges cost no more than others.
    """

    scale: Scale
    origin: float
    slope: float
    edges: FloatArray = field(default_factory=lambda: np.empty(0))
    cells_below: Array = field(default_factory=lambda: np.empty(0))

    def _slots(self, values: FloatArray) -> Array:
        # What no integer holds, such as NaN, lands beyond one end or the other.
        with np.errstate(over="ignore", invalid="ignore"):
            places = self.scale.forward(values) - self.origin
            places *= self.slope
            return places.astype(np.intp)

    def filled(self, edges: FloatArray) -> "_SlotTable | None":
        """The table for these edges, unless rounding puts two into one slot."""
        slots = self._slots(edges)
        if not (np.diff(slots, prepend=0) > 0).all():
            return None
        in_slot = np.full(slots[-1] + 2, np.nan)
        in_slot[slots] = edges
        below = np.searchsorted(slots, np.arange(len(in_slot))) - 1
        return replace(self, edges=in_slot, cells_below=below)

    def locate(self, values: FloatArray) -> Array:
        """The interval between edges that holds each value, counted from 0."""
        slots = self._slots(values)
        cells: Array = self.cells_below.take(slots, mode="clip")
        cells += values >= self.edges.take(slots, mode="clip")
        return cells


class Rows(NamedTuple):
    """Observations that count, flat. `samples` numbers each one's series and group."""

    values: list[FloatArray]
    cells: list[Array]
    samples: Array
    weights: FloatArray

    def compact_samples(self) -> tuple[Array, Array]:
        """The samples that have rows, and each row's place among those."""
        present = np.bincount(self.samples) > 0
        return np.flatnonzero(present), (present.cumsum() - 1)[self.samples]


class Block(NamedTuple):
    """Observations over (series, position), with their cells. Those to `skip` count for nothing.

    The `values` of a censored variable only stand in for the intervals that were `given`.
    """

    values: list[FloatArray]
    cells: list[Array]
    samples: Array
    weights: FloatArray | None
    skip: Array
    given: Sequence[Array] = ()

    def rows(self, bins: Sequence[Bins]) -> Rows:
        """Those that count. Values that were wrapped, clipped or given to an atom are moved so."""
        kept = ~self.skip.ravel() if self.skip.any() else slice(None)

        def pick(array: Array | None, default: float = 0) -> Array:
            whole = np.broadcast_to(default if array is None else array, self.skip.shape)
            return whole.ravel()[kept]

        cells = [pick(each) for each in self.cells]
        values = [b.settled(pick(v), c) for b, v, c in zip(bins, self.values, cells, strict=True)]
        return Rows(values, cells, pick(self.samples), pick(self.weights, 1.0))


@dataclass(frozen=True, eq=False)
class Counter:
    """Counts series of observations into cells, by group.

    Attributes
    ----------
    groups
        The number of groups.
    outside
        The user's option for observations outside the domain. With "drop" and "clip", a value that
        its scale cannot hold is merely outside, and no error.
    """

    bins: tuple[Bins, ...]
    groups: int
    outside: str

    is_whole: ClassVar[bool] = True
    """Whether a result holds integers, without weights."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one sample's result."""
        return tuple(bins.size for bins in self.bins)

    @property
    def is_strict(self) -> bool:
        """Whether observations outside the domain are reported."""
        return self.outside in ("warn", "raise")

    @cached_property
    def pole(self) -> tuple[int, int] | None:
        """The radial and the angular variable, if there is a pole."""
        return find_pole(tuple(bins.axis for bins in self.bins))

    def spread_pole(self, counts: Array) -> Array:
        """Share the counts of a pole among the directions, in place, as whole numbers."""
        if self.pole is not None:
            row = np.moveaxis(counts, [i - len(self.bins) for i in self.pole], (0, -1))[0]
            total = row.sum(axis=-1, keepdims=True)
            below = total * self.bins[self.pole[1]].axis.unit_breaks
            # The nudge rounds all halves up, whatever the noise of floating point.
            row[...] = np.diff(np.where(total % 1 == 0, np.floor(below + 0.500001), below))
        return counts

    def count(
        self,
        columns: Sequence[Array],
        lead: int = 0,
        group: Array | None = None,
        weights: Array | None = None,
    ) -> tuple[Array, Array]:
        """The counts of each series and group, and each variable's number outside the domain.

        The arrays broadcast. Their first `lead` axes run over the series, the others over the
        observations. The last number outside is that of observations outside in any variable.
        """
        arrays = [array for array in (*columns, group, weights) if array is not None]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        readers = [row_reader(np.broadcast_to(array, shape), shape[:lead]) for array in arrays]
        series = math.prod(shape[:lead])
        length = math.prod(shape[lead:])
        size = self.groups * math.prod(self.shape)
        counts = np.zeros((series, size), np.int64 if weights is None and self.is_whole else float)
        outside = np.zeros((series, len(self.bins) + 1), np.int64)
        step = max(1, _POINTS // max(length, 1))
        for start in range(0, series, step):
            stop = min(start + step, series)
            rows = [read(start, stop).reshape(stop - start, length) for read in readers]
            for first in range(0, length, _POINTS):
                part = [each[:, first : first + _POINTS] for each in rows]
                weight = None if weights is None else part.pop().astype(float)
                code = None if group is None else part.pop()
                values = self._numbers(part)
                cells, skip = self._locate(values, code, weight, outside[start:stop], start)
                samples = np.arange(stop - start)[:, None] * self.groups
                samples = samples if code is None else samples + code
                if not skip.all():
                    self.add(Block(values, cells, samples, weight, skip, part), counts[start:stop])
        return counts.reshape(*shape[:lead], size), outside.reshape(*shape[:lead], len(columns) + 1)

    def counted(
        self, columns: Sequence[Array], is_wanted: Array, weights: FloatArray
    ) -> tuple[Array, FloatArray]:
        """Which of the wanted rows of one series count, and their (variables, rows) as they do."""
        values = self._numbers([column[None] for column in columns])
        group = np.where(is_wanted, 0, -1).astype(np.int8)[None]
        outside = np.zeros((1, len(self.bins) + 1), np.int64)
        cells, skip = self._locate(values, group, weights[None], outside, 0)
        rows = Block(values, cells, group, None, skip).rows(self.bins)
        return np.flatnonzero(~skip), np.array(rows.values)

    def _numbers(self, columns: Sequence[Array]) -> list[FloatArray]:
        return [stand_ins(each, bins.axis) for each, bins in zip(columns, self.bins, strict=True)]

    def _locate(
        self,
        values: list[FloatArray],
        group: Array | None,
        weights: FloatArray | None,
        outside: Array,
        first_series: int,
    ) -> tuple[list[Array], Array]:
        """Each variable's cells, and who is skipped. It adds to the numbers outside."""
        cells = [bins.locate(each) for bins, each in zip(self.bins, values, strict=True)]
        if self.pole is not None:
            radial, angular = self.pole
            np.putmask(cells[angular], cells[radial] == 0, 0)
            start = self.bins[angular].axis.breaks[0]
            values[angular] = np.where(cells[radial] == 0, start, values[angular])
        skip = np.zeros(cells[0].shape, bool) if group is None else group < 0
        if weights is not None:
            bad = (weights < 0) | np.isinf(weights)
            _refuse(bad, weights, first_series, _weight_problem)
            skip |= np.isnan(weights) | (weights == 0)
        inside = [c.view(np.uintp) < b.size for c, b in zip(cells, self.bins, strict=True)]
        if not (within := reduce(np.logical_and, inside)).all():
            # Few observations are NaN or outside, as a rule, so these steps take only those.
            at = np.divmod(np.flatnonzero(~within), within.shape[1])
            counted = ~skip[at]
            for bins, each, cell, holds in zip(self.bins, values, cells, inside, strict=True):
                if np.isinf(odd := each[at]).any():
                    problem = partial(infinite_problem, bins.axis.name)
                    _refuse(np.isinf(each) & ~skip, each, first_series, problem)
                counted &= ~np.isnan(odd)
                nearest = (odd > bins.axis.breaks[0]) * (bins.size - 1)
                cell[at] = np.where(holds[at], cell[at], nearest)
            for bins, each, holds in zip(self.bins, values, inside, strict=True):
                if self.is_strict and bins.axis.scale.name in ("log", "sqrt"):
                    bad = np.zeros(each.shape, bool)
                    bad[at] = counted & ~holds[at] & np.isneginf(bins.axis.scale.forward(each[at]))
                    _refuse(bad, each, first_series, partial(_scale_problem, bins.axis))
            for i, holds in enumerate((*inside, within)):
                outside[:, i] += np.bincount(at[0][counted & ~holds[at]], minlength=len(outside))
            skip[at] = ~(counted & (self.outside == "clip"))
        return cells, skip

    def add(self, block: Block, counts: Array) -> None:
        """Add a block to the counts of its series."""
        index = block.cells[0]
        skip = block.skip
        weights = block.weights
        for bins, cell in zip(self.bins[1:], block.cells[1:], strict=True):
            index *= bins.size
            index += cell
        if counts.size > math.prod(self.shape):
            index += block.samples * math.prod(self.shape)
        if counts.size <= 8 * _POINTS:
            index[skip] = counts.size
            amounts = None if weights is None else weights.ravel()
            found = np.bincount(index.ravel(), amounts, counts.size + 1)
            counts += found[:-1].reshape(counts.shape)
        else:
            amount = 1 if weights is None else weights[~skip]
            np.add.at(counts.reshape(-1), index[~skip], amount)


def infinite_problem(name: str, value: float) -> str:
    """The message for an infinite observation."""
    return f"has an infinite value ({value:g}) in {name!r}. Correct it, or make it NaN to skip it."


def _weight_problem(value: float) -> str:
    return f"has the weight {value:g}. Use finite weights ≥ 0."


def _scale_problem(axis: Axis, value: float) -> str:
    name = repr(axis.name)
    clip = "outside='clip' to count it to the atom"
    return (
        f"has the value {value:g} in {name}, which a {axis.scale.name} scale cannot hold. Use "
        f"{f'atoms={{{name}: 0}} for zeros' if axis.atoms[0] is None else clip}, or "
        f"scale={{{name}: ('asinh', width)}} and a wider domain to keep it."
    )


def _refuse(bad: Array, values: FloatArray, first: int, problem: Callable[[float], str]) -> None:
    if bad.any():
        raise SampleError(first + int(bad.any(axis=1).argmax()), problem(values[bad][0]))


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
    if domain[1] - domain[0] < 1e-9 * abs(domain[0]):  # NumPy could not tell its edges apart.
        values = values - domain[0]
        domain = (0, domain[1] - domain[0])
    count = min(max(round(size), 1), len(values))
    typical = values[np.rint(np.linspace(0, len(values) - 1, count)).astype(int)]
    if rule in ("auto", "fd"):
        spread = float(np.subtract(*np.percentile(typical, [75, 25])))
        if 0 < spread < 1e-5 * (domain[1] - domain[0]):  # NumPy would allocate these edges.
            density = math.cbrt(size) / (2 * spread)
            if rule == "auto":  # It has twice the cells of "sqrt" at most.
                density = min(density, 2 * math.sqrt(size) / float(np.ptp(typical)))
            return math.ceil((domain[1] - domain[0]) * density)
    cells = len(np.histogram_bin_edges(typical, rule, domain)) - 1
    # The values may be a sample of a larger group. Widths shrink as the cube root of its size.
    larger = rule != "doane" and size > len(values) + 1
    return math.ceil(cells * (size / len(values)) ** (1 / 3)) if larger else cells
