"""Weighted Gram matrices of tensor products, from small products of each axis' pairs of functions.

That is array regression (Currie, Durbán and Eilers 2006). It gives a number for every combination
of pairs, also of those that no entry needs. The roughest functions of a fit occur in a marginal
alone. So their entries are made apart from the others, which spares most combinations.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xbayes.core.arrays.tensor import contract_each, flat
from xbayes.core.typing import Array, FloatArray


class _Pairs(NamedTuple):
    """Some pairs of one axis' functions."""

    first: Array
    second: Array

    def products(self, functions: FloatArray) -> FloatArray:
        """From (..., functions, points) to (..., pairs, points)."""
        products = np.take(functions, self.first, axis=-2)
        products *= np.take(functions, self.second, axis=-2)
        return products


class _Plan(NamedTuple):
    """For each part, the pairs of each axis. `positions` find the entries in their sums."""

    parts: Sequence[Sequence[_Pairs]]
    positions: Array


class Gram:
    """Σ weight · f · g over a grid of points, for some products f and g of each axis' functions.

    `functions` are (samples, functions, points), or one such matrix for all samples. `chosen` are
    flat positions among all products.
    """

    def __init__(self, functions: Sequence[FloatArray], chosen: Array) -> None:
        shape = tuple(each.shape[-2] for each in functions)
        plan = _plan(shape, tuple(chosen.tolist()))
        self._positions = plan.positions
        self._factors = [
            [pairs.products(own) for pairs, own in zip(part, functions, strict=True)]
            for part in plan.parts
        ]

    def __call__(self, weights: FloatArray) -> FloatArray:
        """The matrix of each sample."""
        sums = np.hstack([flat(_contracted(weights, factors)) for factors in self._factors])
        return np.asarray(np.take(sums, self._positions, axis=1, mode="clip"))


def _contracted(weights: FloatArray, factors: Sequence[FloatArray]) -> FloatArray:
    """Multiply each axis by its factor, in the order that takes the fewest operations."""
    order = np.argsort([1 / each.shape[-1] - 1 / each.shape[-2] for each in factors])
    sums = contract_each(weights.transpose(0, *(order + 1)), [factors[i] for i in order])
    return sums.transpose(0, *(np.argsort(order) + 1))


@lru_cache(maxsize=16)
def _plan(shape: tuple[int, ...], chosen: tuple[int, ...]) -> _Plan:
    """An entry belongs to the later part of its two products."""
    places = np.array(np.unravel_index(chosen, shape))
    of_products = _parts_of(places)
    of_entries = np.maximum.outer(of_products, of_products)
    parts = []
    positions = np.empty(of_entries.shape, np.intp)
    start = 0
    for part in np.unique(of_products):
        rows, columns = np.nonzero(of_entries == part)
        pairs, numbers = zip(*(_distinct(own[rows], own[columns]) for own in places), strict=True)
        counts = [len(each.first) for each in pairs]
        parts.append(pairs)
        positions[rows, columns] = start + np.ravel_multi_index(numbers, counts)
        start += math.prod(counts)
    return _Plan(parts, positions)


def _distinct(first: Array, second: Array) -> tuple[_Pairs, Array]:
    """The distinct pairs among some, whatever their order, and the number of each among those."""
    lower = np.minimum(first, second)
    upper = np.maximum(first, second)
    is_used = np.zeros((upper.max() + 1,) * 2, bool)
    is_used[lower, upper] = True
    numbers = is_used.cumsum().reshape(is_used.shape) - 1
    return _Pairs(*np.nonzero(is_used)), numbers[lower, upper]


def _parts_of(places: Array) -> Array:
    """The part of each product: i + 1 if no interaction has its function of axis i, and else 0."""
    is_marginal = (places > 0).sum(axis=0) == 1
    parts = np.zeros(places.shape[1], int)
    for axis, own in enumerate(places):
        parts[~np.isin(own, own[~is_marginal])] = axis + 1
    return parts
