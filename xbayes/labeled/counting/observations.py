"""Observations that are ready to count, and what has to be looked up in them beforehand."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute
from dask.delayed import delayed

from xbayes.core import limits
from xbayes.core.errors import listing, unknown_name_error
from xbayes.core.space.binning import infinite_problem
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.counting.groupers import groupers
from xbayes.labeled.counting.sources import source_of
from xbayes.labeled.engine.graphs import Dims, aligned, finest_chunks, in_chunks
from xbayes.labeled.stack.space import as_names
from xbayes.labeled.stack.stack import Samples

_SURVEYED = 10**6


@dataclass(frozen=True)
class Survey:
    """The range and a sample of each variable, over the complete observations."""

    ranges: list[tuple[Any, Any]]
    values: list[FloatArray]


class Observations:
    """Variables, groups and weights as arrays with the kept dims first.

    `arrays` holds the variables, then the group and the weights if there are any.
    """

    def __init__(
        self, data: Any, names: Sequence[Hashable], by: Any, dim: Any, weights: Any
    ) -> None:
        if not 1 <= len(names) <= 2 or not all(isinstance(name, Hashable) for name in names):
            raise ValueError(
                "Name one or two variables, as in histogram(data, 'weight', 'height')."
            )
        source = source_of(data)
        self.names, self.is_table = [str(name) for name in names], source.is_table
        variables = [source.numbers(name) for name in names]
        self.about = [source.about(name) for name in names]
        if any(variable.size == 0 for variable in variables) and (source.is_table or dim is None):
            raise ValueError("The table is empty. Give at least one observation.")
        self.groupers = groupers(source, by)
        self.groups = math.prod(grouper.labels.size for grouper in self.groupers)
        self.check_size(1)
        if self.groupers:
            variables.append(self._group())
        self.weighted = weights is not None
        if self.weighted:
            named = isinstance(weights, Hashable)
            variables.append(source.numbers(weights) if named else source.given(weights, "weights"))
        sizes = {name: size for variable in variables for name, size in variable.sizes.items()}
        self.kept, over = _split_dims(tuple(sizes), dim, source.is_table)
        self.shape = tuple(sizes[name] for name in self.kept + over)
        self.length = math.prod(self.shape[len(self.kept) :])
        if self.length == 0:
            raise ValueError(f"The data are empty along {listing(over)}. Give some observations.")
        self.arrays = [aligned(variable, self.kept + over) for variable in variables]
        self.is_lazy = any(isinstance(array, da.Array) for array in self.arrays)
        self.samples = self._samples(source.coords)

    def check_size(self, cells: int, series: int = 1) -> None:
        """Refuse counts that would fill the memory."""
        by = f" of {listing(each.dim for each in self.groupers)}" if self.groupers else ""
        limits.check_memory(
            8.0 * self.groups * series * cells,
            f"{self.groups * series:,} groups{by} with {cells:,} cells each",
            "Use fewer bins, group a continuous variable with by={name: edges}, or chunk the data.",
        )

    def _group(self) -> xr.Variable:
        first, *others = self.groupers
        group = first.codes
        for other in others:
            joint = group * other.labels.size + other.codes
            group = joint.where((group >= 0) & (other.codes >= 0), -1)
        return group

    def _samples(self, coords: xr.Coordinates) -> Samples:
        dims = tuple(grouper.dim for grouper in self.groupers) + self.kept
        if twice := [name for name in dims if [*map(str, dims), *self.names].count(str(name)) > 1]:
            raise ValueError(
                f"{twice[0]!r} would name two dims of the counts. Use it once: as a variable, in "
                "by=, or as a dim that is kept."
            )
        if self.names[0] in self.names[1:]:
            raise ValueError(f"Both variables are {self.names[0]!r}. Name two different ones.")
        kept = coords.to_dataset()
        kept = kept.drop_dims([dim for dim in kept.dims if dim not in self.kept]).drop_encoding()
        labels = {grouper.dim: grouper.labels for grouper in self.groupers}
        kept = kept.drop_vars([*labels, *self.names], errors="ignore")
        return Samples(dims, kept.assign_coords(labels).coords)

    def each_chunk(self, function: Any, arrays: Sequence[Any], *options: Any) -> list[Any]:
        """Compute a function of each chunk of some of the arrays."""
        if not any(isinstance(array, da.Array) for array in arrays):
            return [function(arrays, 1, *options)]
        chunks = finest_chunks(arrays, self.shape)
        grids = np.broadcast_arrays(*(in_chunks(a, chunks).to_delayed() for a in arrays))
        pieces = zip(*(grid.flat for grid in grids), strict=True)
        tasks = [delayed(function)(list(each), grids[0].size, *options) for each in pieces]
        return list(compute(*tasks))

    @cached_property
    def survey(self) -> Survey:
        """A look at the values, which computes lazy data."""
        parts = self.each_chunk(_survey, self.arrays, self.names, bool(self.groupers))
        if not any(parts):
            raise ValueError(
                f"No observation is complete: each lacks {listing(self.names)}, a weight or a "
                "group. Check the columns, and the edges in by=."
            )
        each = [list(zip(*rows, strict=True)) for rows in zip(*filter(None, parts), strict=True)]
        ranges = [(min(lows), max(highs)) for lows, highs, _ in each]
        return Survey(ranges, [np.concatenate(values).astype(float) for _, _, values in each])


def _split_dims(dims: Dims, dim: Any, is_table: bool) -> tuple[Dims, Dims]:
    if is_table and dim is not None:
        raise ValueError(
            "dim= is for Datasets. A table is counted over its rows; use by= to group."
        )
    over = dims if dim is None else as_names(dim)
    for name in over:
        if name not in dims:
            raise unknown_name_error(name, dims, "dim")
    return tuple(name for name in dims if name not in over), tuple(n for n in dims if n in over)


def _survey(arrays: Sequence[Array], chunks: int, names: list[str], grouped: bool) -> list[Any]:
    arrays = np.broadcast_arrays(*arrays)
    complete = np.logical_and.reduce([~np.isnan(array) for array in arrays])
    if grouped:
        complete &= arrays[len(names)] >= 0
    if not complete.any():
        return []
    result, count = [], max(_SURVEYED // chunks, 100)
    for name, array in zip(names, arrays, strict=False):
        values = array[complete]
        low, high = values.min(), values.max()
        if np.isinf([low, high]).any():
            raise ValueError(
                f"The data {infinite_problem(name).format(values[np.isinf(values)][0])}"
            )
        if len(values) > count:
            values = values[np.random.default_rng(0).integers(len(values), size=count)]
        result.append((low, high, values))
    return result
