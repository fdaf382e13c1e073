"""Tests of whole terms of a formula, such as all columns of a spline, on any response.

The samples are the units. The statistic is the sum of squares that a term explains beyond the
others. Its null distribution comes from flipping the sign of each sample's row in the term's
columns, which are made orthonormal to the other terms before and after: the standardized sign
flips of De Santis, Goeman, Hemerik, Davenport and Finos. Unlike permutations, flips leave each
sample its own variance, and the variance of a density depends on its number of observations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.seeds import mixed
from xbayes.core.typing import Array, FloatArray

_SINGULAR = 1e-10
"""A relative size under which a direction counts as absent from a design."""

_ROUNDING = 1e-20
"""A share of the fitted sum of squares that is rounding, and so no evidence."""


@dataclass(frozen=True, eq=False)
class EffectTest:
    """The test of each effect, for responses that may arrive in pieces.

    Attributes
    ----------
    matrix
        The design, (samples, columns). It need not be of full rank.
    effects
        For each column, the term of the formula that made it.
    weights
        Each sample's precision. Rows with weight 0 are left out.
    """

    matrix: FloatArray
    effects: Sequence[str]
    weights: FloatArray
    flips: int
    seed: int

    @property
    def names(self) -> list[str]:
        """The effects, each once, in the order of the p-values."""
        return list(dict.fromkeys(self.effects))

    @cached_property
    def _factors(self) -> tuple[FloatArray, FloatArray]:
        """Q and R of the weighted design, with columns of one length."""
        rows = np.sqrt(self.weights)[:, None] * np.nan_to_num(self.matrix)
        q, triangle = np.linalg.qr(rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300))
        return q, triangle

    def sums_shape(self, features: int) -> tuple[int, int, int]:
        """The shape of `sums` for so many features."""
        columns = min(self.matrix.shape)
        return self.flips + 1, columns, columns + features

    def sums(self, responses: FloatArray, rows: Array) -> tuple[FloatArray, int]:
        """Qᵀ S [Q, Y] for no flip and for each flip S, and the number of samples in it.

        `rows` are the positions in the design of these responses, (samples, features), of which
        those with NaN are left out. The results of all pieces add up.
        """
        kept = np.flatnonzero(~np.isnan(responses).any(axis=1) & (self.weights[rows] > 0))
        sums = np.zeros(self.sums_shape(responses.shape[1]))
        step = max(1, 16 * BLOCK // len(sums))
        for some in np.split(kept, range(step, len(kept), step)):
            q, signs = self._factors[0][rows[some]], self._signs(rows[some])
            both = np.hstack([q, np.sqrt(self.weights[rows[some]])[:, None] * responses[some]])
            for column, values in enumerate(q.T):
                sums[:, column] += signs @ (values[:, None] * both)
        return sums, len(kept)

    def p_values(
        self,
        sums: FloatArray,
        count: float,
        groups: Sequence[slice] = (slice(None),),
        resolution: float = 0,
    ) -> FloatArray:
        """(1 + hits) / (1 + flips), for each group of features and each effect.

        It is NaN for an effect that the others imply, and where no residual is left. An effect
        whose root mean square over the samples is under `resolution` is no evidence.
        """
        result = np.full((len(groups), len(self.names)), np.nan)
        design, responses = np.split(sums, [sums.shape[1]], axis=2)
        values, vectors = np.linalg.eigh(design[0])
        seen = values > _SINGULAR
        # On the samples that are not NaN, Q times this basis is orthonormal.
        basis = vectors[:, seen] / np.sqrt(values[seen])
        columns = (vectors[:, seen] * np.sqrt(values[seen])).T @ self._factors[1]
        if not self.flips or count <= _rank_and_basis(columns)[0]:
            return result
        rounding = _ROUNDING * (responses[0] ** 2).sum()
        rounding += resolution**2 * count * self.weights[self.weights > 0].mean()
        for i, name in enumerate(self.names):
            is_own = np.array([effect == name for effect in self.effects])
            rank, vectors = _rank_and_basis(columns[:, ~is_own])
            nuisance, rest = np.split(vectors, [rank], axis=1)
            rank, vectors = _rank_and_basis(rest.T @ columns[:, is_own])
            if not rank:
                continue
            own, nuisance = (basis @ rest @ vectors[:, :rank]).T, basis @ nuisance
            absorbed = own @ design @ nuisance
            explained = own @ responses - absorbed @ (nuisance.T @ responses[0])
            left, axes = np.linalg.eigh(np.eye(rank) - absorbed @ absorbed.transpose(0, 2, 1))
            # A flip that turns a column into one of the other terms counts against the effect.
            lost = left[:, 0] < np.sqrt(_SINGULAR)
            left[lost] = 1
            squares = (axes.transpose(0, 2, 1) @ explained) ** 2
            squares = np.einsum("bk,bkf->bf", 1 / left, squares)
            for j, group in enumerate(groups):
                statistic = squares[:, group].sum(axis=1)
                result[j, i] = np.mean(lost | (statistic + rounding >= statistic[0] * (1 - 1e-9)))
        return result

    def _signs(self, rows: Array) -> FloatArray:
        """(1 + flips, samples), the first all ones. They rest on the seed and the rows alone."""
        words = self.flips // 64 + 1
        z = mixed(rows[:, None] * words + np.arange(words), self.seed)
        bits = np.unpackbits(z.astype("<u8").view(np.uint8), axis=1, count=self.flips + 1)
        bits[:, 0] = 0
        return np.asarray(1.0 - 2.0 * bits.T)


def _rank_and_basis(columns: FloatArray) -> tuple[int, FloatArray]:
    """The rank, and an orthonormal basis of the whole space that starts with the columns' span."""
    vectors, singular, _ = np.linalg.svd(columns)
    return int((singular > _SINGULAR).sum()), vectors


def effect_p_values(
    responses: FloatArray,
    matrix: FloatArray,
    effects: Sequence[str],
    *,
    weights: FloatArray | None = None,
    flips: int,
    seed: int,
) -> FloatArray:
    """The p-value of each distinct effect, for (samples, features) in memory."""
    weights = np.ones(len(matrix)) if weights is None else weights
    test = EffectTest(matrix, effects, weights, flips, seed)
    return np.asarray(test.p_values(*test.sums(responses, np.arange(len(matrix))))[0])
