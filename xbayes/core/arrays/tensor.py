"""Products of a stack with one factor for each axis, without a Kronecker product."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from xbayes.core.arrays.blocks import scratch
from xbayes.core.typing import Array, FloatArray


def contract(values: Array, factors: Sequence[Array], buffer: str = "") -> FloatArray:
    """Multiply each of the last axes by its matrix. A 1-D factor is a diagonal matrix.

    The result is a new array, unless `buffer` names one to reuse.
    """
    for position, factor in enumerate(factors, values.ndim - len(factors)):
        before = values.shape[:position]
        after = values.shape[position + 1 :]
        if factor.ndim == 1:
            values = values * factor.reshape(-1, *[1] * len(after))
            continue
        rows = math.prod(before)
        size = values.shape[position]
        if after:
            # The next factor makes a new array, so this one's result need not last.
            out = scratch(f"product {position}", (rows, len(factor), math.prod(after)))
            values = np.matmul(factor, values.reshape(rows, size, math.prod(after)), out=out)
        else:
            last = scratch(buffer, (rows, len(factor))) if buffer else None
            values = np.matmul(values.reshape(rows, size), factor.T, out=last)
        values = values.reshape(*before, len(factor), *after)
    return values


def outer(vectors: Sequence[Array]) -> FloatArray:
    """The product of one vector for each axis, on their grid."""
    return reduce(np.multiply.outer, vectors)


def outer_sum(vectors: Sequence[Array]) -> FloatArray:
    """The sum of one vector for each axis, on their grid."""
    return reduce(np.add.outer, vectors)


def flat(block: Array) -> Array:
    """One row for each sample."""
    return block.reshape(len(block), math.prod(block.shape[1:]))


def dot_each(a: Array, b: Array) -> FloatArray:
    """The dot product of two blocks, for each sample."""
    return np.asarray(np.einsum("ni,ni->n", flat(a), flat(b)))


def per_sample(numbers: Array, block: Array) -> Array:
    """Shape one number for each sample so that it broadcasts against the block."""
    return numbers.reshape(-1, *[1] * (block.ndim - 1))


def sum_to_one(block: FloatArray) -> FloatArray:
    """Divide each sample by its sum. NaN where that is zero."""
    total = flat(block).sum(axis=1)
    return np.asarray(block / per_sample(np.where(total > 0, total, np.nan), block))


def margin(block: Array, *keep: int) -> Array:
    """Sum a block over every variable but some."""
    total: Array = block.sum(axis=tuple(i for i in range(1, block.ndim) if i - 1 not in keep))
    return total


def contract_each(values: Array, factors: Sequence[Array]) -> FloatArray:
    """Multiply the axes after the first by matrices: one for each sample, or one for all.

    One for all may be sparse. Each axis goes last once it is multiplied, which suits BLAS.
    """
    for factor in factors:
        count, size, *others = values.shape
        values = values.reshape(count, size, math.prod(others))
        if isinstance(factor, np.ndarray):
            values = values.swapaxes(1, 2) @ factor.swapaxes(-1, -2)
        else:
            values = (factor @ flat(values.swapaxes(0, 1))).T
        values = values.reshape(count, *others, factor.shape[-2])
    return values


def outer_each(vectors: Sequence[Array], operation: np.ufunc = np.multiply) -> FloatArray:
    """Like `outer`, with vectors of each sample's own, and flat."""
    return reduce(lambda a, b: flat(operation(a[:, :, None], b[:, None, :])), vectors)
