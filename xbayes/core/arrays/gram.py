"""Weighted Gram matrices of tensor products, from small products of each axis' pairs of functions.

That is array regression (Currie, Durbán and Eilers 2006). Each pair is kept once, so that a matrix
is *packed*: it has an axis of pairs for each axis of functions.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from xbayes.core.arrays.tensor import flat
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


def packing(places: Sequence[Array]) -> Array:
    """Where the entries among some products lie in a packed matrix. The products are given by
    their functions on each axis, of which the last must occur."""
    index = np.zeros((), np.intp)
    for own in places:
        first, _, table = _pairs(int(own.max()) + 1)
        index = index * len(first) + table[own].take(own, axis=1)
    return index


def unpacked(packed: FloatArray, index: Array) -> FloatArray:
    """The matrices at a `packing`."""
    return np.asarray(np.take(flat(packed), index, axis=1, mode="clip"))
