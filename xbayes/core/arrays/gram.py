"""Weighted Gram matrices of tensor products, from small products of each axis' pairs of functions.

That is array regression (Currie, Durbán and Eilers 2006). Each pair is kept once, so that a matrix
is *packed*: it has an axis of pairs for each axis of functions.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from xbayes.core.arrays.cholesky import Matrices
from xbayes.core.arrays.tensor import contract_each, flat, outer_each
from xbayes.core.typing import Array, FloatArray


@cache
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """The two members of each pair, and the pair of any two functions."""
    first, second = np.triu_indices(size)
    table = np.empty((size, size), np.intp)
    table[first, second] = table[second, first] = np.arange(len(first))
    return first, second, table


def pair_products(functions: FloatArray) -> FloatArray:
    """From (..., functions, points) to (..., pairs, points)."""
    first, second, _ = _pairs(functions.shape[-2])
    products = np.take(functions, first, axis=-2)
    products *= np.take(functions, second, axis=-2)
    return products


def packed_gram(weights: FloatArray, functions: Sequence[FloatArray]) -> FloatArray:
    """Σ weight · f · g over a grid, for all products f and g of one function for each axis."""
    return contract_each(weights, [pair_products(each) for each in functions])


def unpacked(packed: FloatArray) -> Matrices:
    """A batch of packed matrices, ready to give their rows."""
    shape = [math.isqrt(2 * pairs) for pairs in packed.shape[1:]]
    tables = [_pairs(n)[2] * math.prod(packed.shape[i + 2 :]) for i, n in enumerate(shape)]

    def rows(members: Array, chosen: Array) -> FloatArray:
        places = np.unravel_index(chosen.ravel(), shape)
        parts = [table[i] for table, i in zip(tables, places, strict=True)]
        parts[0] += np.repeat(members * packed[0].size, chosen.shape[1])[:, None]
        index: Array = outer_each(parts, np.add)
        return np.asarray(np.take(packed, index, mode="clip").reshape(*chosen.shape, -1))

    diagonal = outer_each([np.diag(table)[None] for table in tables], np.add)[0]
    return Matrices(flat(packed)[:, diagonal], rows)
