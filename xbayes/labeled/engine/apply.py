"""Running a kernel over the samples of arrays, at once or as a dask graph.

This stands where `xarray.apply_ufunc` would. Beyond that function it names the sample in an
error, sums over samples within a chunk, and puts the kernel's matrices in the graph once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from xbayes.core import limits
from xbayes.core.arrays.blocks import BLOCK, run_blocks
from xbayes.core.errors import DataWarning, SampleError, warn
from xbayes.core.typing import Array
from xbayes.labeled.engine import dask_array as da
from xbayes.labeled.engine.blas_threads import one_blas_thread
from xbayes.labeled.engine.graphs import (
    Chunks,
    Dims,
    aligned,
    capped,
    finest_chunks,
    in_chunks,
    merged,
    read_again,
)
from xbayes.labeled.engine.sample_names import SampleNames
from xbayes.labeled.engine.settings import with_default_settings
from xbayes.labeled.engine.shared import Shared, share
from xbayes.labeled.engine.threads import run_all

Kernel = Callable[..., Sequence[Any]]


@dataclass(frozen=True)
class Output:
    """One output of a kernel.

    Attributes
    ----------
    sizes
        Its dims after the sample dims.
    summed
        The kernel returns the sum over its block, not a row for each sample.
    warning
        The output is a flag, and any sample for which it is false gets this warning. Or it is text,
        and any that is not empty continues the warning. A stack gives each output's once.
    """

    sizes: dict[Any, int]
    dtype: type = float
    summed: bool = False
    warning: str = ""
    category: type[Warning] = DataWarning

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape for one sample."""
        return tuple(self.sizes.values())

    @property
    def blank(self) -> Any:
        """The value of a sample without data, which gives no warning."""
        return "" if self.dtype is object else self.dtype is bool or np.nan


NUMBER = Output({})


@dataclass(frozen=True)
class _KernelCall:
    """A kernel, with all that a chunk needs to run it and to name its samples."""

    kernel: Kernel
    outputs: Sequence[Output]
    dims: Dims
    shape: tuple[int, ...]
    labels: SampleNames
    step: int
    separate_dims: int
    pass_index: bool
    cores: list[int]
    threads: bool
    chunks: Chunks = ()
    first_to_warn: dict[int, Sequence[int]] = field(default_factory=dict)

    def run(
        self, arrays: Sequence[Array], start: Sequence[int], lead: tuple[int, ...]
    ) -> tuple[Array, ...]:
        """The outputs for the samples from `start`, which have the shape `lead`."""
        columns = lead[: self.separate_dims]
        rest = lead[self.separate_dims :]
        arrays = [np.broadcast_to(a, lead + a.shape[len(lead) :]) for a in arrays]
        if self.pass_index:
            place = np.zeros((), np.int64)
            for first, count, size in zip(start, lead, self.shape, strict=True):
                place = place[..., None] * size + np.arange(first, first + count)
            arrays = [*arrays, place]
        results: list[Array] = [
            np.zeros(columns + (1,) * len(rest) + out.shape, out.dtype)
            if out.summed
            else np.empty(lead + out.shape, out.dtype)
            for out in self.outputs
        ]
        runner = run_all if self.threads and not self.chunks else None
        with one_blas_thread():
            for column in np.ndindex(columns):
                rows = [
                    result[(*column, ...)].reshape(1 if out.summed else math.prod(rest), *out.shape)
                    for result, out in zip(results, self.outputs, strict=True)
                ]
                stacks = [array[(*column, ...)] for array in arrays]
                summed = [out.summed for out in self.outputs]
                try:
                    run_blocks(self.kernel, stacks, rest, rows, summed, self.step, runner)
                except SampleError as error:
                    subject = self._name(start, (*column, *np.unravel_index(error.row, rest)))
                    raise ValueError(f"{subject} {error.problem}") from None
        for i, out in enumerate(self.outputs):
            if out.warning:
                self._warn(i, results[i], start)
        return tuple(results)

    def _warn(self, output: int, flags: Array, start: Sequence[int]) -> None:
        out = self.outputs[output]
        numbers = flags.astype(bool) if out.dtype is object else ~flags
        failed = np.count_nonzero(numbers)
        if failed and self.first_to_warn.setdefault(output, start) == start:
            worst = np.unravel_index(numbers.argmax(), numbers.shape)
            more = f" So it is for {failed - 1:,} more samples." if failed > 1 else ""
            if flags.shape[: len(start)] != self.shape:
                more += " Other chunks may hold more."
            position = [int(a + b) for a, b in zip_longest(start, worst, fillvalue=0)]
            subject = self.labels.of((*self.dims, *out.sizes), position)
            detail = f" {flags[worst]}" if out.dtype is object else ""
            warn(f"{subject} {out.warning}".rstrip() + detail + more, out.category)

    def _name(self, start: Sequence[int], position: Sequence[Any]) -> str:
        return self.labels.of(self.dims, [a + b for a, b in zip(start, position, strict=True)])


def block_step(values: int, lazy: bool) -> int:
    """The number of samples in a block, if each has so many values."""
    # Threads trade the GIL at each call of NumPy. Fewer calls gain more there than the cache does.
    return max(1, (8 if lazy else 1) * BLOCK // max(1, values))


def apply(
    kernel: Kernel,
    inputs: Sequence[xr.Variable],
    dims: Dims,
    outputs: Sequence[Output],
    labels: SampleNames,
    *,
    step: int | None = None,
    separate_dims: int = 0,
    pass_index: bool = False,
    second_pass: bool = False,
    threads: bool = False,
) -> list[xr.Variable]:
    """Call a kernel on blocks of samples. It must not hold on to the data itself.

    Parameters
    ----------
    inputs
        They broadcast over `dims`, the sample dims. The kernel gets their other dims whole.
    step
        Samples in a block. By default, as many as fit the cache.
    separate_dims
        So many leading dims hold separate problems: no block spans two, nor does a sum.
    pass_index
        The kernel also gets the flat position of each sample in the whole stack.
    second_pass
        This is a second pass over the first input, with results of an earlier one.
    threads
        A block takes long enough to be worth a thread, also if the inputs are in memory. Smaller
        chunks are joined for the kernel. No output may be summed.
    """
    sizes = {dim: size for each in inputs for dim, size in each.sizes.items()}
    shape = tuple(sizes[dim] for dim in dims)
    arrays = [aligned(each, dims) for each in inputs]
    cores = [array.ndim - len(dims) for array in arrays]
    written = sum(math.prod(out.shape) for out in outputs if not out.summed)
    lazy = any(isinstance(array, da.Array) for array in arrays)
    step = step or block_step(max(written, math.prod(arrays[0].shape[len(dims) :])), lazy)
    call = _KernelCall(
        kernel, outputs, dims, shape, labels, step, separate_dims, pass_index, cores, threads
    )
    results: Sequence[Any]
    if lazy:
        results = _lazy(call, arrays, 8 * written, second_pass and isinstance(arrays[0], da.Array))
    else:
        remedy = "Use .chunk() along a sample dim, and save the result without loading it."
        limits.check_memory(8.0 * written * math.prod(shape), "The result", remedy)
        results = call.run(arrays, [0] * len(dims), shape)
    variables = []
    for result, out in zip(results, outputs, strict=True):
        if out.summed:
            result = result.sum(axis=tuple(range(separate_dims, len(dims))))
        variables.append(
            xr.Variable((*(dims[:separate_dims] if out.summed else dims), *out.sizes), result)
        )
    return variables


def _lazy(call: _KernelCall, arrays: list[Any], sample_bytes: int, second_pass: bool) -> list[Any]:
    lead = len(call.dims)
    width = max(call.cores)
    sample_bytes = max(sample_bytes, 8 * math.prod(arrays[0].shape[lead:]))
    column_bytes = 8 * sum(math.prod(out.shape) for out in call.outputs if out.summed)
    given = finest_chunks(arrays, call.shape)
    given = capped(capped(given, lead, sample_bytes), call.separate_dims, column_bytes)
    # Each step of a slow kernel has a fixed cost under the GIL, which only whole blocks spread.
    chunks = merged(given, call.separate_dims, call.step) if call.threads else given
    pieces = [in_chunks(array, chunks) for array in arrays]
    pieces = [p[(..., *[None] * (lead + width - p.ndim))] for p in pieces]
    if second_pass:
        pieces[0] = read_again(pieces[0], pieces[1:])
    shared = share(replace(call, chunks=chunks))
    token = tokenize(shared.key, [piece.name for piece in pieces])
    all_outputs = da.map_blocks(
        _run_chunk,
        shared,
        *pieces,
        name=f"xbayes-{token}",
        chunks=chunks + ((1,),) * width,
        meta=np.zeros((0,) * (lead + width), object),
    )
    results = []
    inner = tuple(range(lead + width))
    for i, out in enumerate(call.outputs):
        new = dict(enumerate(out.shape, lead + width))
        result = da.blockwise(
            _pick_output,
            inner[:lead] + tuple(new),
            *(all_outputs, inner, i, None),
            new_axes=new,
            adjust_chunks=dict.fromkeys(range(call.separate_dims, lead), 1) if out.summed else None,
            align_arrays=False,
            meta=np.zeros((0,) * (lead + len(new)), out.dtype),
        )
        results.append(result if chunks == given else result.rechunk(dict(enumerate(given))))
    return results


@with_default_settings
def _run_chunk(
    shared: Shared[_KernelCall], *pieces: Array, block_id: tuple[int, ...] | None = None
) -> tuple[Array, ...]:
    call = shared.content
    places = list(zip(call.chunks, block_id or (), strict=False))
    arrays = [
        np.asarray(piece).reshape(np.shape(piece)[: len(places) + core])
        for piece, core in zip(pieces, call.cores, strict=True)
    ]
    return call.run(arrays, [sum(c[:i]) for c, i in places], tuple(c[i] for c, i in places))


def _pick_output(outputs: Any, i: int) -> Any:
    while isinstance(outputs, list):
        outputs = outputs[0]
    return outputs[i]
