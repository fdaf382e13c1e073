"""A look at the observations before they are counted. It does not depend on their chunks."""

import math
import operator
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from xbayes.core.seeds import mixed
from xbayes.core.space.binning import at_atom, infinite_problem
from xbayes.core.space.hints import find_noise
from xbayes.core.space.intervals import are_intervals, is_censored
from xbayes.core.space.options import AxisOptions
from xbayes.core.space.scales import Scale
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.hidden_values import completed
from xbayes.labeled.counting.observations import Observations
from xbayes.labeled.counting.rounding import Lattice
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.engine.graphs import finest_chunks, in_chunks
from xbayes.labeled.engine.settings import with_default_settings
from xbayes.labeled.stack.quantities import unmasked

_BLOCK = 2**20
"""The observations in memory that are looked at together. More take more memory."""

_MERGED = 4
"""The parts that one task merges. More take fewer tasks, but more memory."""


@dataclass(frozen=True)
class Preview:
    """Some of the complete observations, or all, and the exact range of each variable.

    Attributes
    ----------
    ranges
        The least and the greatest value besides the atoms; NaN if there is none.
    columns
        Each variable, with NaN at an atom and for a direction at the pole.
    samples
        A number for the series and the group of each observation.
    total
        The number of all complete observations.
    aimed
        The number of those at a pole that have a direction, which is not the code 0 or a full turn.
    noise
        For each variable, the distance from an atom within which values count to it.
    intervals, visible
        By position, for each censored variable: its packed intervals, and the range beyond which
        the limits hide all rows. Its column and its range are those of plausible values.
    """

    ranges: list[tuple[Any, Any]]
    columns: list[FloatArray]
    weights: FloatArray
    samples: Array
    total: int
    aimed: int
    noise: list[float]
    intervals: dict[int, Array]
    visible: dict[int, tuple[float, float]]

    def values(self, i: int) -> FloatArray:
        """One variable, without its NaN."""
        return self.columns[i][~np.isnan(self.columns[i])]

    def exact_values(self, i: int) -> FloatArray:
        """The same without the censored rows."""
        values = self.columns[i][~is_censored(self.intervals.get(i, self.columns[i]))]
        return values[~np.isnan(values)]

    def with_ends(self, i: int) -> FloatArray:
        """The same, with the ends of its range if the preview has missed them."""
        values = self.values(i)
        ends = np.array(self.ranges[i], float)
        return np.append(values, ends[np.isfinite(ends) & ~np.isin(ends, values)])

    def repeated(self, most: int) -> "Preview":
        """That of the rows which the weights count: `most` of them at most, evenly picked."""
        size = self.weights.sum()
        if not len(self.weights) < size < np.inf or self.weights.min() < 0:
            return self
        times = np.diff(np.rint(self.weights.cumsum() * min(most / size, 1)), prepend=0)
        rows = np.repeat(np.arange(len(times)), times.astype(int))
        return replace(
            self,
            columns=[column[rows] for column in self.columns],
            intervals={i: each[rows] for i, each in self.intervals.items()},
            weights=np.ones(len(rows)),
            samples=self.samples[rows],
            total=round(size * self.total / len(times)),
        )

    @property
    def sizes(self) -> FloatArray:
        """For each observation, about the size of its sample."""
        _, index, seen = np.unique(self.samples, return_inverse=True, return_counts=True)
        return np.asarray(1 + (seen[index] - 1) * (self.total - 1) / max(len(index) - 1, 1))


@dataclass(frozen=True)
class Marginal:
    """Previewed values of one variable, with the sample of each."""

    values: FloatArray
    samples: Array
    scale: Scale
    lattice: Lattice | None


class _Part(NamedTuple):
    """What some chunks add. `positions` counts through the arrays as if they were whole."""

    ranges: list[tuple[Any, Any]]
    arrays: list[Array]
    positions: Array
    total: int
    aimed: int


@dataclass(frozen=True)
class _Previewer:
    names: list[str]
    options: list[AxisOptions]
    grouped: bool
    weighted: bool
    shape: tuple[int, ...]
    most: int
    noise: list[float]

    @with_default_settings
    def look(self, chunks: Sequence[Array], start: Sequence[int]) -> _Part | None:
        arrays = list(np.broadcast_arrays(*map(unmasked, chunks)))
        present = [~np.isnan(array) for array in arrays]
        hidden = [
            np.any([at_atom(array.real, atom, noise) for atom in own.atoms], axis=0)
            & ~is_censored(array)
            for array, own, noise in zip(arrays, self.options, self.noise, strict=False)
        ]
        aimed = np.zeros(arrays[0].shape, bool)
        for i, j in permutations(range(len(self.options)), 2):
            if (period := self.options[i].period) is not None and 0 in self.options[j].atoms:
                hidden[i] = hidden[j] & at_atom(arrays[j].real, 0, self.noise[j])
                aimed |= hidden[i] & (arrays[i] != 0) & (np.abs(arrays[i]) < period)
                present[i] |= hidden[i]
        complete = np.logical_and.reduce(present)
        if self.grouped:
            complete &= arrays[len(self.names)] >= 0
        if self.weighted:
            complete &= arrays[-1] != 0
        if not complete.any():
            return None
        ranges = []
        for i, (name, mask) in enumerate(zip(self.names, hidden, strict=True)):
            if mask.any():
                arrays[i] = np.where(mask, np.nan, arrays[i])
            values = arrays[i].ravel() if complete.all() else arrays[i][complete]
            ranges.append(_range_of(name, values))
        positions = np.zeros((), np.int64)
        for first, size, whole in zip(start, complete.shape, self.shape, strict=False):
            positions = np.add.outer(positions * whole, np.arange(first, first + size))
        local = np.flatnonzero(complete)
        kept = local[self._chosen(positions.ravel()[local])]
        at = np.unravel_index(kept, complete.shape)
        some = [array[at] for array in arrays]
        return _Part(ranges, some, positions.ravel()[kept], len(local), (aimed & complete).sum())

    def merge(self, *given: _Part | None) -> _Part | None:
        if not (parts := [part for part in given if part is not None]):
            return None
        ends = [np.array(each) for each in zip(*(part.ranges for part in parts), strict=True)]
        ranges = [(np.fmin.reduce(each[:, 0]), np.fmax.reduce(each[:, 1])) for each in ends]
        positions = np.concatenate([part.positions for part in parts])
        kept = self._chosen(positions)
        arrays = zip(*(part.arrays for part in parts), strict=True)
        total = sum(part.total for part in parts)
        aimed = sum(part.aimed for part in parts)
        some = [np.concatenate(each)[kept] for each in arrays]
        return _Part(ranges, some, positions[kept], total, aimed)

    def _chosen(self, positions: Array) -> Array | slice:
        """Those whose position has the least hash: a bottom-k sample, which merges exactly."""
        if len(positions) <= self.most:
            return slice(None)
        keys = mixed(positions + 1)
        return np.flatnonzero(keys <= np.partition(keys, self.most - 1)[self.most - 1])


def _range_of(name: str, values: Array) -> tuple[Any, Any]:
    """Of intervals, it is the least range that reaches into them all."""
    if are_intervals(values):
        is_present = ~np.isnan(values)
        return values.imag[is_present].min(initial=np.inf), values.real[is_present].max(
            initial=-np.inf
        )
    found = np.fmin.reduce(values), np.fmax.reduce(values)
    if np.isinf(found).any():
        raise ValueError(f"The data {infinite_problem(name, values[np.isinf(values)][0])}")
    return found


def take_preview(data: Observations, most: int, has_frequencies: bool) -> Preview:
    """Look at `most` observations at most. It computes lazy data: twice, if an atom has noise."""

    def look(noise: list[float]) -> Preview:
        preview = _preview(data, most, noise)
        return _with_hidden_values(data, preview.repeated(most) if has_frequencies else preview)

    preview = look([0.0] * len(data.names))
    noise = [
        max((find_noise(preview.with_ends(i), atom) for atom in own.atoms), default=0.0)
        for i, own in enumerate(data.options)
    ]
    return look(noise) if any(noise) else preview


def _with_hidden_values(data: Observations, preview: Preview) -> Preview:
    """With a plausible value for each censored row."""
    ranges = list(preview.ranges)
    columns = list(preview.columns)
    visible = {}
    for i, each in preview.intervals.items():
        found = completed(data.names[i], each, ranges[i], data.options[i].scale)
        columns[i] = found.values
        ranges[i] = found.range if np.isfinite(found.range).all() else (np.nan, np.nan)
        visible[i] = found.visible
    return replace(preview, ranges=ranges, columns=columns, visible=visible)


def _preview(data: Observations, most: int, noise: list[float]) -> Preview:
    shape = data.shape or (1,)
    previewer = _Previewer(
        data.names, data.options, bool(data.groupers), data.weighted, shape, most, noise
    )
    whole = (
        _lazy_preview(data, previewer)
        if data.is_lazy
        else reduce(previewer.merge, _eager_parts(data, previewer))
    )
    nothing = np.empty(0, int)
    whole = whole or _Part(
        [(np.nan, np.nan)] * len(noise), [nothing] * len(data.arrays), nothing, 0, 0
    )
    order = np.argsort(whole.positions, kind="stable")
    count = len(data.names)
    arrays = [array[order] for array in whole.arrays]
    series = whole.positions[order] // data.length if data.kept else np.zeros(len(order), int)
    return Preview(
        ranges=whole.ranges,
        columns=[array.real.astype(float) for array in arrays[:count]],
        intervals={i: each for i, each in enumerate(arrays[:count]) if are_intervals(each)},
        visible={},
        weights=arrays[-1].astype(float) if data.weighted else np.ones(len(order)),
        samples=series * data.groups + (arrays[count] if data.groupers else 0),
        total=whole.total,
        aimed=whole.aimed,
        noise=noise,
    )


def _eager_parts(data: Observations, previewer: _Previewer) -> Iterator[_Part | None]:
    arrays = [np.broadcast_to(array, previewer.shape) for array in data.arrays]
    longest = int(np.argmax(previewer.shape))
    length = previewer.shape[longest]
    step = max(1, _BLOCK * length // math.prod(previewer.shape))
    for first in range(0, length, step):
        block = (slice(None),) * longest + (slice(first, first + step),)
        start = [first * (axis == longest) for axis in range(len(previewer.shape))]
        yield previewer.look([array[block] for array in arrays], start)


def _lazy_preview(data: Observations, previewer: _Previewer) -> _Part | None:
    """One layer of tasks. With a layer for each, dask takes time in the square of their number."""
    chunks = finest_chunks(data.arrays, data.shape)
    name = f"preview-{uuid.uuid4().hex}"
    arrays = [in_chunks(array, chunks) for array in data.arrays]
    starts = [np.cumsum([0, *each]).tolist() for each in chunks]
    tasks = dict[Any, Any]()

    def task(function: Any, *arguments: Any) -> tuple[str, int]:
        tasks[key := (name, len(tasks))] = function, *arguments
        return key

    look = partial(_Previewer.look, previewer)
    merge = partial(_Previewer.merge, previewer)
    parts = []
    rows = task(int)
    for index in np.ndindex(tuple(map(len, chunks))):
        pieces = [(a.name, *np.mod(index, a.numblocks).tolist()) for a in arrays]
        start = [own[i] for own, i in zip(starts, index, strict=True)]
        parts.append(task(look, pieces, [rows] if data.is_table else start))
        if data.is_table:  # The length of a partition is known only once it is read.
            rows = task(operator.add, rows, task(len, pieces[0]))
    while len(parts) > 1:
        parts = [task(merge, *parts[i : i + _MERGED]) for i in range(0, len(parts), _MERGED)]
    graph = HighLevelGraph.from_collections(name, tasks, arrays)
    whole: _Part | None = Delayed(parts[0], graph, layer=name).compute()
    return whole


def group_sizes(data: Observations) -> FloatArray:
    """The size of each group of a Dataset by its shape, so that only `by` is computed."""
    group = data.arrays[len(data.names)]
    bincount = da.bincount if isinstance(group, da.Array) else np.bincount
    sizes = np.asarray(bincount(group.ravel() + 1, minlength=data.groups + 1))[1:]
    return np.asarray(sizes * (data.length / math.prod(group.shape)))
