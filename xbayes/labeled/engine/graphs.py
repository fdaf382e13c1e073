"""Keeping dask graphs small, and their memory bounded."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.core import flatten
from dask.graph_manipulation import checkpoint
from dask.highlevelgraph import HighLevelGraph

from xbayes.labeled.engine import dask_array as da

Dims = tuple[Hashable, ...]
Chunks = tuple[tuple[int, ...], ...]

RETAINED = 2**28
"""Bytes that a graph may hold between two passes over a stack, or in one chunk."""

OF_SUMS = 2**25
"""Bytes of the sums of one chunk of rows. Adding them up takes a few copies."""


def read_again(stack: Any, others: Sequence[Any]) -> Any:
    """A stack for a second pass. If it is large, it is read anew and not held meanwhile.

    Reading waits for the very arrays that its chunks will meet. If it waited for less, a scheduler
    could read all chunks before it got to the last small step that lets it use one.
    """
    summaries = [each for each in others if each.npartitions < stack.npartitions]
    if stack.nbytes <= RETAINED or not summaries:
        return stack
    try:
        from dask._task_spec import DataNode, Task, TaskRef, convert_legacy_graph
        from dask.base import clone_key
    except ImportError:
        return stack  # The scheduler then holds the chunks between the passes, or spills them.
    # dask's own `bind` leaves the copies of some tasks pointing at the original chunks.
    gate: Any = checkpoint(summaries)
    seed = tokenize(stack.name, gate.key)
    old = dict(stack.dask)
    nodes = convert_legacy_graph(old)
    names = {k: clone_key(k, seed) for k, node in nodes.items() if not isinstance(node, DataNode)}
    if not all(key in names for key in flatten(stack.__dask_keys__())):
        return stack  # Its chunks are in memory already.
    layer = {key: value for key, value in old.items() if key not in names}
    for key, name in names.items():
        layer[name] = nodes[key].substitute(names, key=name)
        if names.keys().isdisjoint(nodes[key].dependencies):
            layer[name] = Task(name, _after, TaskRef(gate.key), layer[name])
    name = clone_key(stack.name, seed)
    graph = HighLevelGraph.from_collections(name, layer, [gate])
    return da.Array(graph, name, stack.chunks, meta=stack)


def _after(gate: None, value: Any) -> Any:
    return value


def aligned(variable: xr.Variable, dims: Dims) -> Any:
    """The data with `dims` first, of length one where the variable lacks them."""
    data = variable.transpose(*(dim for dim in dims if dim in variable.dims), ...).data
    if not isinstance(data, da.Array):
        data = np.asarray(data)
    index = [slice(None) if dim in variable.dims else None for dim in dims]
    return data[(*index, ...)] if None in index else data


def finest_chunks(arrays: Sequence[Any], shape: Sequence[int]) -> Chunks:
    """Along each leading axis, the chunks of the array that has the most."""
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    return tuple(
        max((a.chunks[i] for a in lazy if a.shape[i] == size), key=len, default=(size,))
        for i, size in enumerate(shape)
    )


def capped(chunks: Chunks, axes: int, nbytes: int, most: int | None = None) -> Chunks:
    """Halve chunks along the first axes until `nbytes` for each element is not too much."""
    cut = list(chunks[:axes])
    while cut and nbytes * math.prod(map(max, cut)) > (most or RETAINED) and max(map(max, cut)) > 1:
        i = int(np.argmax([max(each) for each in cut]))
        cut[i] = tuple(half for n in cut[i] for half in (n - n // 2, n // 2) if half)
    return (*cut, *chunks[axes:])


def merged(chunks: Chunks, first: int, samples: int) -> Chunks:
    """Join neighbors along the axes from `first` on, as far as they hold so many samples."""
    joined = list(chunks)
    for i in reversed(range(first, len(chunks))):
        beside = math.prod(max(each) for j, each in enumerate(joined) if first <= j != i)
        sizes = [0]
        for size in chunks[i]:
            fits = not sizes[-1] or (sizes[-1] + size) * beside <= samples
            sizes[-1:] = [sizes[-1] + size] if fits else [sizes[-1], size]
        joined[i] = tuple(sizes)
    return tuple(joined)


def in_chunks(array: Any, chunks: Chunks) -> Any:
    """A dask array with these chunks along its leading axes, and whole along the others."""
    own: list[Any] = [c if sum(c) == n else -1 for c, n in zip(chunks, array.shape, strict=False)]
    own += [-1] * (array.ndim - len(chunks))
    if isinstance(array, da.Array):
        return array.rechunk(tuple(own))
    return da.from_array(array, chunks=tuple(own))
