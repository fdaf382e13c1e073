"""Where the problems of a search stand, and the batches that they are worked on in."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xbayes.core.arrays.tensor import flat
from xbayes.core.likelihood.newton import Iterate
from xbayes.core.likelihood.objective import Objective
from xbayes.core.likelihood.samples import Refinements, Samples
from xbayes.core.typing import Array, FloatArray

_BATCH_VALUES = 2**20
"""The points and matrix entries of a batch. Large batches make few calls of NumPy, and so leave
the GIL to other threads; small ones stay in the cache."""

ObjectiveOf = Callable[[Array, int, Any], Objective]
"""Gives the likelihood of some problems, in so many functions and on a quadrature."""


@dataclass(frozen=True, eq=False)
class SearchState(Iterate):
    """How far each problem has come. Its coefficients run over (function, column).

    Attributes
    ----------
    sizes
        The number of functions in use. The coefficients of the others are zero.
    refinements
        Those of the quadrature, by (problem, variable). A model of a stack has them by (problem,
        sample, variable), since a few narrow samples may need many times the points of the others.
    """

    sizes: Array
    refinements: Array

    @classmethod
    def start(
        cls,
        theta: FloatArray,
        parameters: FloatArray,
        totals: FloatArray,
        size: int,
        refinements: Refinements | Array,
    ) -> Self:
        """Before the first step. The refinements may be one set for all."""
        refinements = np.array(refinements)
        if refinements.ndim == 1:
            refinements = np.tile(refinements, (len(theta), 1))
        first = vars(Iterate.first(theta, parameters, totals))
        return cls(**first, sizes=np.full(len(theta), size), refinements=refinements)

    @property
    def everyone(self) -> Array:
        """The numbers of all problems."""
        return np.arange(len(self.sizes))

    def restart(self, rows: Array) -> None:
        """Let some problems go on from where they stand, with all their rounds."""
        self.converged[rows] = False
        self.rounds[rows] = 0
        self.pace[rows] = 1
        self.move[rows] = 0

    def restarted(self) -> Self:
        """A copy in which all have their rounds again, and move their weights at full pace."""
        return replace(self, rounds=np.zeros_like(self.rounds), pace=np.ones_like(self.pace))


class Batch(NamedTuple):
    """Problems that share a number of functions and a quadrature."""

    rows: Array
    size: int
    refinements: Any


def point_count(samples: Samples, refinements: Refinements) -> int:
    """The points of a quadrature."""
    return math.prod(len(rule.points) for rule in samples.rules(refinements))


def batches(
    samples: Samples, rows: Array, refinements: Array, sizes: Array | int = 0
) -> Iterator[Batch]:
    """Some problems, of all that have these refinements and sizes."""
    sizes = np.broadcast_to(sizes, len(refinements))
    keys = np.column_stack([sizes, flat(refinements)])[rows]
    for key in sorted(set(map(tuple, keys.tolist()))):
        alike = rows[(keys == key).all(axis=1)]
        size = key[0]
        of_first_sample = key[1 : 1 + refinements.shape[-1]]
        values = len(alike) * (point_count(samples, of_first_sample) + size**2)
        count = min(len(alike), math.ceil(values / _BATCH_VALUES))
        for some in np.array_split(alike, count):
            yield Batch(some, size, refinements[some[0]].tolist())
