"""Running a kernel over rows that each belong to a density, at once or as a dask graph.

No row gets a copy of its density. A chunk holds the densities of all its groups once, and works
through them in blocks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from dask.base import tokenize

from xbayes.core import limits, seeds
from xbayes.core.integration.patches import Densities, block_size, for_valid_rows
from xbayes.core.regression.moving import spread_of
from xbayes.core.space.axis import Axes, shape_of
from xbayes.core.space.densities import log_density
from xbayes.core.space.intervals import are_intervals
from xbayes.core.typing import Array, FloatArray
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.engine.blas_threads import one_blas_thread
from xbayes.labeled.engine.graphs import capped, finest_chunks, in_chunks
from xbayes.labeled.engine.settings import with_default_settings
from xbayes.labeled.engine.shared import Shared, share
from xbayes.labeled.engine.threads import run_all
from xbayes.labeled.formulas.model import Model

_ROWS = 2**16
_ROWS_PER_GROUP = 2**14
"""The rows of a block, or of each of its groups if that is more. Each block integrates its
densities anew, and takes some 100 bytes a row."""


class Parameters(NamedTuple):
    """Those of a regression, for some samples. Without a first stage, the last three are empty."""

    beta: FloatArray
    support: FloatArray
    location: FloatArray
    log_spread: FloatArray
    fitted_range: FloatArray

    @classmethod
    def of(cls, vectors: FloatArray, model: Model, axes: Axes) -> Self:
        """From a vector for each sample, which holds them in this order."""
        terms = len(model.terms)
        size = math.prod(shape_of(axes))
        lengths = terms * size, model.description.support.size, *[terms * len(axes)] * 2
        beta, *others = np.split(vectors, np.cumsum(lengths), axis=1)
        return cls(beta.reshape(-1, terms, size), *others)

    def placement(self, sample: int, matrix: FloatArray) -> list[FloatArray]:
        """μ and σ as (rows, variables), for some rows of the design."""
        location = matrix @ self.location[sample].reshape(matrix.shape[1], -1)
        log_spread = matrix @ self.log_spread[sample].reshape(matrix.shape[1], -1)
        return [location, spread_of(log_spread, self.fitted_range[sample].reshape(-1, 2))]


class _OfRows(NamedTuple):
    """The number of each row's density, what gives some of those, and their μ and σ, if any."""

    numbers: Array
    logs_of: Callable[[Array], FloatArray]
    placement: Sequence[FloatArray]


@dataclass(frozen=True, eq=False)
class RowKernel:
    """Calls `function` with densities, each row's number among them, and each variable's values.

    The variables come in their `order` there, and so in its outputs if there is one for each.
    With a `seed`, the function also gets a uniform number for each value. `check` is shown
    the outputs of each chunk. With a `model`, each group holds its `Parameters`, and the columns
    go on with its covariates. If that `is_moved`, the function also gets each value's μ and σ.
    """

    function: Callable[..., Sequence[FloatArray]]
    axes: Axes
    outputs: int
    order: Sequence[int] = ()
    seed: int | None = None
    check: Callable[[FloatArray], None] | None = None
    model: Model | None = None
    is_moved: bool = False

    def __call__(self, logs: Any, columns: Sequence[Any], shape: tuple[int, ...]) -> list[Any]:
        """The outputs, in the shape that the arrays broadcast to.

        The columns are the variables, and last the group. `logs` then runs on over the groups and
        the coefficients.
        """
        arrays = [logs, *columns]
        count = len(self.axes)
        if not any(isinstance(array, da.Array) for array in arrays):
            remedy = "Say with by= which sample each row belongs to, or use .chunk() on the data."
            limits.check_memory(8.0 * self.outputs * math.prod(shape), "The result", remedy)
            return list(self.run(logs, columns, [0] * len(shape), shape))
        chunks = capped(finest_chunks(arrays[::-1], shape), len(shape), 8 * self.outputs)
        pieces = [in_chunks(array, chunks) for array in arrays]
        shared = share((self, chunks))
        found = da.map_blocks(
            _run_chunk,
            shared,
            *(piece[(..., *[None] * (logs.ndim - piece.ndim))] for piece in pieces),
            name=f"xbayes-{tokenize(shared.key, [piece.name for piece in pieces])}",
            chunks=(*chunks, (self.outputs,), *[(1,)] * count),
            meta=np.zeros((0,) * logs.ndim),
        )
        return [found[(..., i, *[0] * count)] for i in range(self.outputs)]

    def run(
        self, logs: Array, columns: Sequence[Array], start: Sequence[int], whole: tuple[int, ...]
    ) -> FloatArray:
        """The outputs for the chunk of the `whole` that begins at `start`, along a first axis."""
        lead = logs.shape[: len(whole)]
        shape = np.broadcast_shapes(lead, *(column.shape for column in columns))
        count = len(self.axes)
        groups = logs.shape[len(whole)]
        columns = [np.broadcast_to(column, shape) for column in columns]
        logs = logs.reshape(-1, math.prod(logs.shape[-count:]))
        result = np.full((self.outputs, math.prod(shape)), np.nan)
        # The rows of one place in the stack follow each other, since its dims come first.
        each = max(result.shape[1] // max(math.prod(lead), 1), 1)

        def run_block(block: tuple[int, int]) -> None:
            first, stop = block
            group = columns[-1].flat[first:stop]
            values = [_as_numbers(each.flat[first:stop]) for each in columns[:count]]
            covariates = np.array([each.flat[first:stop] for each in columns[count:-1]], float)
            covariates = covariates.reshape(-1, stop - first)
            rows = np.flatnonzero((group >= 0) & ~np.isnan(covariates).any(axis=0))
            sample = (first + rows) // each * groups + group[rows]
            own = self._densities(logs, sample, covariates[:, rows])
            order = np.argsort(own.numbers, kind="stable")
            rows = rows[order]
            sample = own.numbers[order]
            inputs = [[each[rows] for each in values]]
            if self.seed is not None:
                inputs.append(self._noise(self.seed, first + rows, shape, start, whole))
            inputs += [list(each[sample].T) for each in own.placement]
            result[:, first + rows] = self._by_block(own.logs_of, sample, inputs)

        with one_blas_thread():
            run_all(run_block, _blocks(result.shape[1], each, groups))
        if self.check:
            self.check(result)
        return result.reshape(self.outputs, *shape)

    def _densities(self, logs: FloatArray, sample: Array, covariates: FloatArray) -> _OfRows:
        if not self.model:
            return _OfRows(sample, logs.__getitem__, ())
        keys, numbers = np.unique(np.vstack([sample, covariates]).T, axis=0, return_inverse=True)
        owners = keys[:, 0].astype(int)
        at = self.model.at_numbers(keys[:, 1:])
        offset = log_density(np.zeros(shape_of(self.axes)), self.axes).ravel()
        parameters = Parameters.of(logs, self.model, self.axes)
        placement = np.empty((2 * self.is_moved, len(keys), len(self.axes)))
        distinct, firsts = np.unique(owners, return_index=True)
        for owner, own in zip(distinct, np.split(np.arange(len(keys)), firsts[1:]), strict=False):
            rests = self.model.rests_on_rows(at.places[own], parameters.support[owner] > 0)
            at.matrix[own[~rests]] = np.nan
            if self.is_moved:
                placement[:, own] = parameters.placement(owner, at.matrix[own])

        def predicted(some: Array) -> FloatArray:
            found = np.empty((len(some), len(offset)))
            for owner in np.unique(owners[some]):
                own = owners[some] == owner
                found[own] = at.matrix[some[own]] @ parameters.beta[owner] + offset
            return found

        return _OfRows(numbers.ravel(), predicted, list(placement))

    def _noise(
        self,
        seed: int,
        rows: Array,
        shape: tuple[int, ...],
        start: Sequence[int],
        whole: tuple[int, ...],
    ) -> list[FloatArray]:
        """It depends on each row's place in the whole, and so not on the chunks."""
        index = np.unravel_index(rows, shape or (1,))
        places = np.ravel_multi_index(
            [i + s for i, s in zip(index, start or [0], strict=True)], whole or (1,)
        )
        return [seeds.uniforms(seed, len(self.axes) * places + i) for i in range(len(self.axes))]

    def _by_block(
        self,
        logs_of: Callable[[Array], FloatArray],
        sample: Array,
        inputs: Sequence[Sequence[FloatArray]],
    ) -> FloatArray:
        """For rows that ascend by sample."""
        found = np.full((self.outputs, len(sample)), np.nan)
        order = self.order or range(len(self.axes))
        edges = np.flatnonzero(np.diff(sample, prepend=-1, append=-1))

        def ask(block: Densities, first: int, some: Array) -> FloatArray:
            counts = np.diff(edges)[first + some]
            own = np.arange(len(some)).repeat(counts)
            rows = np.arange(len(own)) + (edges[first + some] - counts.cumsum() + counts)[own]
            given = ([each[i][rows] for i in order] for each in inputs)
            found[np.ix_(order[: self.outputs], rows)] = self.function(block[some], own, *given)
            return np.zeros(len(some))

        for first in range(0, len(edges) - 1, step := block_size(self.axes)):
            logs = logs_of(sample[edges[:-1][first : first + step]])
            block = Densities(logs.reshape(-1, *shape_of(self.axes)), self.axes).ordered(order)
            for_valid_rows(partial(ask, block, first), (), block)
        return found


def _as_numbers(values: Array) -> Array:
    return values if are_intervals(values) else values.astype(float)


def _blocks(count: int, each: int, groups: int) -> list[tuple[int, int]]:
    """Runs of rows, of which `each` share a place in the stack: whole places, or parts of one."""
    if each <= _ROWS:
        starts = list(range(0, count, _ROWS // each * each))
    else:
        parts = math.ceil(each / max(_ROWS, _ROWS_PER_GROUP * groups))
        starts = [part * each // parts for part in range(count // each * parts)]
    return list(pairwise([*starts, count]))


@with_default_settings
def _run_chunk(
    shared: Shared[tuple[RowKernel, Any]], logs: Array, *columns: Array, block_id: Any = None
) -> FloatArray:
    kernel, chunks = shared.content
    start = [sum(own[:i]) for own, i in zip(chunks, block_id, strict=False)]
    plain = [column.reshape(column.shape[: len(chunks)]) for column in columns]
    found = np.moveaxis(kernel.run(logs, plain, start, tuple(map(sum, chunks))), 0, -1)
    return found.reshape(*found.shape, *[1] * len(kernel.axes))
