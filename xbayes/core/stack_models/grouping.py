"""Groups of similar rows of a design, which share a normalizing integral (Wood and others 2017)."""

import heapq
from typing import NamedTuple, Self

import numpy as np
import scipy

from xbayes.core.likelihood.samples import Samples
from xbayes.core.seeds import uniforms
from xbayes.core.stack_models.design_matrix import Standardized
from xbayes.core.typing import Array, FloatArray

_FLOOR = 0.3
_FLOORS = 0.9
"""The weight that a term has in the groups without any effect, and the most that all terms have.
More keeps the information on weak effects, and blurs strong ones."""


class Cuts(NamedTuple):
    """A binary tree over the columns of some rows. Equal rows are parted at random, by their
    positions, so that there are replicates.

    Attributes
    ----------
    column, value, lower
        For each node: what it cuts and where, and the first of its two children, or 0 for a leaf.
    """

    column: Array
    value: FloatArray
    lower: Array

    @classmethod
    def of(cls, columns: FloatArray, rows: Array, count: int) -> Self:
        """Cut the widest group in two, until there are so many. There must be as many rows."""
        columns = _with_noise(columns, rows)
        tree = np.zeros((3, 2 * count - 1))

        def entry(node: int, some: Array) -> tuple[float, int, int, Array]:
            offsets = columns[some]
            offsets -= offsets.sum(axis=0) / len(some)
            spreads = np.einsum("ij,ij->j", offsets, offsets)
            spreads = spreads.astype(np.float32)  # Rounding must not break a tie.
            return -float(spreads.sum()), node, int(spreads.argmax()), some

        heap = [entry(0, np.arange(len(rows)))]
        for lower in range(1, 2 * count - 1, 2):
            _, node, column, some = heapq.heappop(heap)
            values = columns[some, column]
            is_upper = values > values.mean()
            tree[:, node] = column, (values[is_upper].min() + values[~is_upper].max()) / 2, lower
            heapq.heappush(heap, entry(lower, some[~is_upper]))
            heapq.heappush(heap, entry(lower + 1, some[is_upper]))
        return cls(tree[0].astype(int), tree[1], tree[2].astype(int))

    def groups(self, columns: FloatArray, rows: Array) -> Array:
        """The number of each row's leaf."""
        columns = _with_noise(columns, rows)
        node = np.zeros(len(rows), int)
        while len(going := np.flatnonzero(self.lower[node])):
            at = node[going]
            node[going] = self.lower[at] + (columns[going, self.column[at]] > self.value[at])
        return np.asarray((self.lower == 0).cumsum()[node] - 1)


def _with_noise(columns: FloatArray, rows: Array) -> FloatArray:
    return np.column_stack([columns, 1e-5 * uniforms(0, rows)])


def members(
    groups: Array, count: int, weights: FloatArray | float = 1.0
) -> "scipy.sparse.csc_array":
    """The matrix that sums weighted rows by group."""
    entries = np.broadcast_to(weights, len(groups)).astype(float)
    return scipy.sparse.csc_array(
        (entries, groups, np.arange(len(groups) + 1)), (count, len(groups))
    )


def effect_directions(samples: Samples, columns: FloatArray, design: Standardized) -> FloatArray:
    """A matrix from standardized columns to coordinates in which near rows have like densities.

    They are the linear effects on each variable's place and spread, in units of what is left
    unexplained, and then the columns themselves, at a small weight. Those of a curve get more as
    its effect is strong. Else spring and autumn would share groups, and neither be fitted.
    """
    totals = samples.totals[:, None]
    directions = []
    for counts, cells in zip(samples.marginals, samples.cells, strict=True):
        shares = counts.sum(axis=0) / totals.sum()
        place = scipy.special.ndtri(np.clip(shares.cumsum() - shares / 2, 1e-9, 1 - 1e-9))
        angle = 2 * np.pi * cells.unit_nodes
        scores = np.stack(
            [np.cos(angle), np.sin(angle)] if cells.periodic else [place, place**2], 1
        )
        scores -= shares @ scores
        effects = np.linalg.lstsq(columns * np.sqrt(totals), counts @ scores / np.sqrt(totals))[0]
        explained = totals[:, 0] @ (columns @ effects) ** 2 / totals.sum()
        variance = shares @ scores**2
        directions.append(
            effects / np.sqrt(np.maximum(variance - explained, 1e-3 * variance) + 1e-12)
        )
    floor = min(_FLOOR, _FLOORS / max(len(design.names), 1))
    effects = np.hstack(directions)
    weights = np.full(columns.shape[1], floor)
    for number in np.unique(design.effects[~design.is_plain]):
        own = np.append(False, design.effects == number)
        strength = np.linalg.norm(np.sqrt(totals / totals.sum()) * columns[:, own] @ effects[own])
        weights[own] = max(floor, float(strength))
    return np.hstack([np.diag(weights), effects])
