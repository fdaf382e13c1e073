"""A design matrix made ready for penalties, and groups of its similar rows."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xbayes.core.integration.gauss_rules import group_sums
from xbayes.core.likelihood.samples import Samples
from xbayes.core.typing import Array, FloatArray

_RANK = 1e-7
"""The least singular value of a term, beside its largest. Less keeps rounding as a column."""

_BLUR = 2e-3
"""The share of a column's variance that may lie within groups which know nothing of its effect."""

_FLOOR = 0.15
"""The weight that a column has in the groups without any effect. More keeps the information on
weak effects, and blurs strong ones."""


class Standardized(NamedTuple):
    """An intercept, then for each effect centered columns that are orthonormal under weights.

    Attributes
    ----------
    transform
        The design, with a column of ones before it, times this gives those columns.
    effects
        For each but the intercept, the number of its effect among those that vary.
    names
        Those effects.
    """

    transform: FloatArray
    effects: list[int]
    names: list[str]

    def columns(self, matrix: FloatArray) -> FloatArray:
        """The standardized columns of any rows of the design."""
        return np.asarray(self.transform[0] + matrix @ self.transform[1:])


def standardize(matrix: FloatArray, effects: Sequence[str], weights: FloatArray) -> Standardized:
    """Find the columns. The terms need not be of full rank, alone or together."""
    shares = weights / weights.sum()
    mean, blocks = shares @ matrix, [np.eye(1 + len(effects), 1)]
    numbers: list[int] = []
    names: list[str] = []
    for name in dict.fromkeys(effects):
        own = np.flatnonzero([each == name for each in effects])
        centered = np.sqrt(shares)[:, None] * (matrix[:, own] - mean[own])
        _, singular, vectors = np.linalg.svd(centered, full_matrices=False)
        kept = singular > _RANK * singular[0] + 1e-12 * np.abs(mean[own]).max()
        if kept.any():
            block = np.zeros((1 + len(effects), kept.sum()))
            block[1 + own] = vectors[kept].T / singular[kept]
            block[0] = -mean @ block[1:]
            numbers += [len(names)] * block.shape[1]
            names.append(name)
            blocks.append(block)
    return Standardized(np.hstack(blocks), numbers, names)


def constant_in(matrix: FloatArray) -> FloatArray | None:
    """The combination of the columns that is one in each row, if there is one."""
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    if len(ones := np.flatnonzero((matrix == 1).all(axis=0))):
        return np.eye(1, matrix.shape[1], int(ones[0])).ravel()
    found = np.linalg.lstsq(matrix / lengths, np.ones(len(matrix)), rcond=_RANK)[0] / lengths
    return found if np.abs(matrix @ found - 1).max() < 1e-7 else None


def similar_rows(columns: FloatArray, count: int) -> Array:
    """Number the rows with `count` groups at most, by cutting the widest group in two each time.

    Groups of equal rows are cut too, into alternate rows, so that there are replicates.
    """
    if len(columns) <= count:
        return np.arange(len(columns))

    def entry(rows: Array) -> tuple[float, int, int, Array]:
        spread = (columns[rows].var(axis=0) * len(rows)).sum()
        return -spread * (spread > 1e-12 * len(rows)), -len(rows), rows[0], rows

    heap = [entry(np.arange(len(columns)))]
    while len(heap) < count:
        spread, *_, rows = heapq.heappop(heap)
        values = (
            columns[rows, columns[rows].var(axis=0).argmax()]
            if spread
            else np.arange(len(rows)) % 2
        )
        for part in (values <= values.mean(), values > values.mean()):
            heapq.heappush(heap, entry(rows[part]))
    groups = np.empty(len(columns), int)
    for number, (*_, rows) in enumerate(sorted(heap, key=lambda each: each[2])):
        groups[rows] = number
    return groups


def group_means(columns: FloatArray, groups: Array) -> FloatArray:
    """Each group's mean row. Those of the group −1 are left out."""
    sums = group_sums(columns.T, groups + 1, 0)[:, 1:].T
    return np.asarray(sums / np.bincount(groups + 1)[1:, None])


def is_blurred(columns: FloatArray, groups: Array) -> bool:
    """Whether standardized columns vary within the groups by enough to widen their densities."""
    return bool(((columns - group_means(columns, groups)[groups]) ** 2).mean(axis=0).max() > _BLUR)


def effect_directions(samples: Samples, columns: FloatArray) -> FloatArray:
    """A matrix from standardized columns to coordinates in which near rows have like densities.

    They are the linear effects on each variable's place and spread, in units of what is left
    unexplained, and then the columns themselves, at a small weight.
    """
    totals, directions = samples.totals[:, None], [_FLOOR * np.eye(columns.shape[1])]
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
    return np.hstack(directions)
