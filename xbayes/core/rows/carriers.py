"""The clusters that carry each term of a regression. A few may carry one, however many there are.

Reweighting three treated clusters keeps their mean within their own range, and says nothing of how
uncertain that range is. So a draw's shift in such a direction is stretched to Student's interval.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

from xbayes.core.typing import Array, FloatArray

FEWEST = 3
"""With fewer clusters than so many, no stretching gives an honest interval."""

_CARRIED = 0.97
"""The clusters that hold this share of a prediction's variance are those that carry it."""

_LEAST_COUNT = 2.3
"""Fewer clusters are stretched as so many. Student's interval grows without bound toward one."""


def _whitening(columns: FloatArray, totals: FloatArray) -> FloatArray:
    """The matrix that makes some columns orthonormal over the rows."""
    values, vectors = np.linalg.eigh(columns.T * totals @ columns)
    kept = values > 1e-9 * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def fewest_carriers(columns: FloatArray, rows: FloatArray) -> int:
    """The fewest clusters that carry the fit of these columns to any group.

    `rows` are the numbers of rows by (group, cluster).
    """
    white = columns @ _whitening(columns, rows.sum(axis=1))
    variances = np.sort((white @ white.T) ** 2 @ rows, axis=1)[:, ::-1]
    shares = variances.cumsum(axis=1) / variances.sum(axis=1, keepdims=True)
    return int((shares < _CARRIED).sum(axis=1).min()) + 1


class Carriers(NamedTuple):
    """Combinations of some columns that are orthonormal, and the clusters that each is worth."""

    directions: FloatArray
    counts: FloatArray

    @classmethod
    def of(cls, columns: FloatArray, rows: FloatArray) -> Self:
        """The directions run from those that all clusters share to those of a few."""
        whitening = _whitening(columns, rows.sum(axis=1))
        white = columns @ whitening
        grams = [white.T * own @ white for own in rows.T]
        turn = np.linalg.eigh(np.sum([each @ each for each in grams], axis=0))[1]
        shares = rows.T @ (white @ turn) ** 2
        return cls(whitening @ turn, 1 / (shares**2).sum(axis=0))

    def stretches(self, shape: float) -> FloatArray:
        """The factors from a bootstrap with gamma weights of this shape to Student's interval."""
        counts = self.counts.clip(_LEAST_COUNT)
        unbiased = np.sqrt((counts * shape + 1) / (counts - 1))
        return np.asarray(np.maximum(unbiased * student_stretch(counts), 1))


def student_stretch(counts: FloatArray) -> FloatArray:
    """The factors from a normal 90% interval to Student's, for so many clusters."""
    freedom = counts.clip(_LEAST_COUNT) - 1
    return np.asarray(scipy.special.stdtrit(freedom, 0.95) / scipy.special.ndtri(0.95))


def absorbs_clusters(columns: FloatArray, weights: FloatArray, clusters: Array) -> bool:
    """Whether these columns and a constant can give each cluster a mean of its own."""
    used = weights > 0
    columns = np.column_stack([np.ones(len(weights)), columns])[used]
    members = np.unique(clusters[used], return_inverse=True)[1]
    if members.max(initial=0) >= columns.shape[1]:
        return False
    white = scipy.linalg.orth(np.sqrt(weights[used])[:, None] * columns, 1e-7)
    sums = np.array([np.bincount(members, np.sqrt(weights[used]) * each) for each in white.T])
    explained = (sums**2).sum(axis=0) / np.bincount(members, weights[used])
    return bool(explained.mean() > 1 - 0.5 / len(explained))
