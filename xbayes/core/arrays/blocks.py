"""Working through a stack in blocks that fit the cache."""

import math
import threading
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from xbayes.core.errors import renumber_errors
from xbayes.core.typing import Array, FloatArray

BLOCK = 2**16
"""Values in a block: 512 kB, which a core's own cache holds."""

_buffers = threading.local()

# Once glibc has freed a block, it recycles smaller ones (mallopt(3), M_MMAP_THRESHOLD). Until then
# it pages in each temporary anew, which costs a fit a fifth of its time. This touches no page.
np.empty(30 * 2**20, np.uint8)


def scratch(name: str, shape: tuple[int, ...]) -> FloatArray:
    """A buffer that this thread gets again at its next call with the same name.

    Workers of `distributed` hand freed memory back to the system at once, so that each
    fresh temporary would be paged in anew.
    """
    size = math.prod(shape)
    if size > 16 * BLOCK:
        return np.empty(shape)
    buffer: FloatArray | None = getattr(_buffers, name, None)
    if buffer is None or buffer.size < size:
        buffer = np.empty(size)
        setattr(_buffers, name, buffer)
    return buffer[:size].reshape(shape)


def row_reader(stack: Array, lead: tuple[int, ...]) -> Callable[[int, int], Array]:
    """A function that gives samples `start` to `stop`, and never copies the whole stack."""
    core = stack.shape[len(lead) :]
    stack = np.broadcast_to(stack, lead + core)
    steps = [(n, stride) for n, stride in zip(lead, stack.strides, strict=False) if n != 1]
    if all(outer == n * inner for (_, outer), (n, inner) in pairwise(steps)):
        rows = stack.reshape(math.prod(lead), *core)
        return lambda start, stop: rows[start:stop]
    return lambda start, stop: stack[np.unravel_index(np.arange(start, stop), lead)]


def run_blocks(
    kernel: Callable[..., Sequence[Array]],
    stacks: Sequence[Array],
    lead: tuple[int, ...],
    outputs: Sequence[Array],
    summed: Sequence[bool],
    step: int,
    run_all: Callable[[Callable[[int], None], range], None] | None = None,
) -> None:
    """Fill the outputs, a row for each sample or their sum, from `step` samples at a time.

    `run_all` may take the blocks in any order, if nothing is summed.
    """
    readers = [row_reader(stack, lead) for stack in stacks]
    count = math.prod(lead)

    def run(start: int) -> None:
        stop = min(start + step, count)
        with renumber_errors(range(start, stop)):
            results = kernel(*(read(start, stop) for read in readers))
        for output, result, add in zip(outputs, results, summed, strict=True):
            if add:
                output += result
            else:
                output[start:stop] = result

    if run_all is not None and not any(summed):
        return run_all(run, range(0, count, step))
    for start in range(0, count, step):
        run(start)
