"""Weighted Gram matrices of tensor products, from small products of each axis' pairs of functions.

That is array regression (Currie, Durbán and Eilers 2006). Each pair is kept once, so that a matrix
is *packed*: it has an axis of pairs for each axis of functions.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from xbayes.core.arrays.tensor import contract_each, flat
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


def unpacked(packed: FloatArray, places: Sequence[Array]) -> FloatArray:
    """The matrices among some products, which are given by their functions on each axis."""
    index = np.zeros((), np.intp)
    for pairs, own in zip(packed.shape[1:], places, strict=True):
        index = index * pairs + _pairs(math.isqrt(2 * pairs))[2][own[:, None], own]
    return np.asarray(np.take(flat(packed), index, axis=1, mode="clip"))
