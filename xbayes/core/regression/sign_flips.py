"""Tests of whole terms of a formula, such as all columns of a spline, on any response.

The samples are the units, and those of a cluster share their signs. The statistic is the sum of
squares that a term explains beyond the others. Its null distribution comes from flipping the sign
of each sample's row in the term's columns, which are made orthonormal to the other terms before and
after: the standardized sign flips of De Santis, Goeman, Hemerik, Davenport and Finos. Unlike
permutations, flips leave each sample its own variance, and the variance of a density depends on its
number of observations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.integration.gauss_rules import group_sums
from xbayes.core.rows.carriers import absorbs_clusters
from xbayes.core.rows.clusters import blocks_of_samples
from xbayes.core.seeds import mixed
from xbayes.core.typing import Array, FloatArray

_SINGULAR = 1e-10
"""A relative size under which a direction counts as absent from a design."""

_FAINTEST = 0.1
"""A column of a smooth with less emphasis than this is left out of its test, which saves time."""

_ROUNDING = 1e-20
"""A share of the fitted sum of squares that is rounding, and so no evidence."""


class Flipped(NamedTuple):
    """Qᵀ S [Q, Y] for no flip and for each flip S, and the number of samples in it.

    Or the same for each of a few bundles, with the `signs` (1 + flips, bundles) yet to be applied.
    """

    sums: FloatArray
    samples: float
    signs: FloatArray | None = None

    @property
    def unflipped(self) -> FloatArray:
        """Qᵀ [Q, Y]."""
        return np.asarray(self.sums[0] if self.signs is None else self.sums.sum(axis=0))

    def by_flip(self, values: FloatArray) -> FloatArray:
        """(flips, rows, columns), from what is linear in the sums, with their axis second."""
        return (values if self.signs is None else self.signs @ values).swapaxes(0, 1)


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
    clusters
        The number of each sample's, if they depend on each other.
    emphasis
        A factor on what each column explains, within its effect.
    slots
        If the samples are a series, the short stretch of time that each lies in.
    """

    matrix: FloatArray
    effects: Sequence[str]
    weights: FloatArray
    flips: int
    seed: int
    clusters: Array | None = None
    emphasis: FloatArray | None = None
    slots: Array | None = None

    @property
    def names(self) -> list[str]:
        """The effects, each once, in the order of the p-values."""
        return list(dict.fromkeys(self.effects))

    @cached_property
    def untestable(self) -> list[str]:
        """The effects that give each cluster a mean of its own. No flip can tell them from it."""
        if self.clusters is None:
            return []
        matrix = np.nan_to_num(self.matrix)
        effects = np.array(self.effects)
        return [
            name
            for name in self.names
            if absorbs_clusters(matrix[:, effects == name], self.weights, self.clusters)
        ]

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

    def _kept(self, responses: FloatArray, rows: Array) -> Array:
        return np.flatnonzero(~np.isnan(responses).any(axis=1) & (self.weights[rows] > 0))

    def _weighted(self, responses: FloatArray, rows: Array) -> FloatArray:
        """[Q, Y] for some samples."""
        return np.hstack([self._factors[0][rows], np.sqrt(self.weights[rows])[:, None] * responses])

    @cached_property
    def slot_count(self) -> int:
        """The stretches of a series."""
        return 0 if self.slots is None else int(self.slots.max()) + 1

    def series_sums(self, responses: FloatArray, rows: Array, slots: Array) -> list[Any]:
        """What `block_count` takes, for samples in these slots. All pieces add up."""
        kept = self._kept(responses, rows)
        both = self._weighted(responses[kept], rows[kept])
        q, weighted = np.split(both, [min(self.matrix.shape)], axis=1)
        by_slot = group_sums(both.T, slots[kept], self.slot_count).T
        return [by_slot, q.T @ both, (weighted**2).sum(), len(kept)]

    def block_count(
        self, by_slot: FloatArray, products: FloatArray, squares: float, count: float
    ) -> int:
        """The blocks that the residuals of a series call for, or 0 for none."""
        gram, moments = np.split(products, [len(products)], axis=1)
        slopes = np.linalg.lstsq(gram, moments, _SINGULAR)[0]
        residuals = by_slot[:, len(gram) :] - by_slot[:, : len(gram)] @ slopes
        left = squares - (slopes * moments).sum()
        return blocks_of_samples(residuals, left * (left > _SINGULAR * squares), int(count))

    def _clusters_of(self, rows: Array, blocks: int) -> Array:
        if blocks and self.slots is not None:
            return np.asarray(self.slots[rows] * blocks // self.slot_count)
        return rows if self.clusters is None else self.clusters[rows]

    def sums(self, responses: FloatArray, rows: Array, blocks: int = 0) -> Flipped:
        """What `p_values` takes.

        `rows` are the positions in the design of these responses, (samples, features), of which
        those with NaN are left out. The results of all pieces add up. With `blocks`, a series is
        cut into so many clusters.
        """
        kept = self._kept(responses, rows)
        sums = np.zeros(self.sums_shape(responses.shape[1]))
        step = max(1, 16 * BLOCK // len(sums))
        for some in np.split(kept, range(step, len(kept), step)):
            own = self._clusters_of(rows[some], blocks)
            clusters, places = np.unique(own, return_inverse=True)
            q = self._factors[0][rows[some]]
            signs = self._signs(clusters)
            both = self._weighted(responses[some], rows[some])
            for column, values in enumerate(q.T):
                by_cluster = scipy.sparse.csc_array(
                    (values, places, np.arange(len(some) + 1)), (len(clusters), len(some))
                )
                sums[:, column] += signs @ (by_cluster @ both)
        return Flipped(sums, len(kept))

    def sums_of_bundles(
        self, whitening: FloatArray, grams: FloatArray, products: FloatArray, samples: int
    ) -> Flipped:
        """The same for one response, from each bundle's XᵀX and Xᵀy in other columns X.

        The `matrix` then stands for all samples: it is this test's columns in the orthonormal
        ones that X times `whitening` gives.
        """
        to_q = whitening @ self._factors[0]
        both = np.concatenate([to_q.T @ grams @ to_q, (products @ to_q)[:, :, None]], axis=2)
        return Flipped(both, samples, self._signs(np.arange(len(grams))))

    def coordinates(self, responses: FloatArray) -> FloatArray:
        """Qᵀ Y for the responses of all samples."""
        return np.asarray(self._factors[0].T @ (np.sqrt(self.weights)[:, None] * responses))

    def p_values(
        self,
        flipped: Flipped,
        groups: Sequence[slice] = (slice(None),),
        resolution: float = 0,
        names: Sequence[str] = (),
        shifts: Sequence[FloatArray] | None = None,
    ) -> FloatArray:
        """(1 + hits) / (1 + flips), for each group of features and each effect, or those named.

        It is NaN for an effect that the others imply or that is `untestable`, and where no
        residual is left. An effect whose root mean square over the samples is under `resolution`
        is no evidence. Each name may have a shift: `coordinates` that are added to its responses.
        """
        result = np.full((len(groups), len(names := names or self.names)), np.nan)
        sums, count, _ = flipped
        design, responses = np.split(flipped.unflipped, [sums.shape[1]], axis=1)
        values, vectors = np.linalg.eigh(design)
        seen = values > _SINGULAR
        # On the samples that are not NaN, Q times this basis is orthonormal.
        basis = vectors[:, seen] / np.sqrt(values[seen])
        columns = (vectors[:, seen] * np.sqrt(values[seen])).T @ self._factors[1]
        span = _Span.of(columns)
        if not self.flips or count <= span.rank:
            return result
        rounding = _ROUNDING * (responses**2).sum()
        rounding += resolution**2 * count * self.weights[self.weights > 0].mean()
        # From here on, the coordinates are those of an orthonormal basis of the design.
        basis = basis @ span.vectors
        parts = [self._parted(name, span) for name in names]
        # One product for all effects, since the sums are large.
        crossed = np.tensordot(np.vstack([part.own for part in parts]) @ basis.T, sums, (1, 1))
        of_design = np.tensordot(crossed[:, :, : len(basis)], basis, 1)
        ends = np.cumsum([0, *(len(part.own) for part in parts)])
        for i, part in enumerate(parts):
            if not len(part.own) or names[i] in self.untestable:
                continue
            own = slice(ends[i], ends[i + 1])
            shift = 0 if shifts is None else basis.T @ design @ shifts[i]
            unflipped = basis.T @ responses + shift
            of_others = unflipped - part.added @ (part.added.T @ unflipped)
            explained = crossed[own, :, len(basis) :] + of_design[own] @ (shift - of_others)
            white, lost = _whitened(flipped, explained, of_design[own], part.added)
            squares = part.factors**2 @ white**2
            for j, group in enumerate(groups):
                statistic = squares[:, group].sum(axis=1)
                result[j, i] = np.mean(lost | (statistic + rounding >= statistic[0] * (1 - 1e-9)))
        return result

    def _parted(self, name: str, span: "_Span") -> "_Parts":
        is_own = np.array(list(self.effects)) == name
        added = span.added_by(is_own)
        emphasis = np.ones(1) if self.emphasis is None else self.emphasis[is_own]
        vectors, singular, _ = np.linalg.svd(added.T @ span.columns[:, is_own] * emphasis)
        factors = singular / singular[0] if len(singular) and np.ptp(emphasis) else singular**0
        factors = factors[factors > _FAINTEST]
        return _Parts((added @ vectors[:, : len(factors)]).T, factors, added)

    def _signs(self, rows: Array) -> FloatArray:
        """(1 + flips, samples), the first all ones. They rest on the seed and the rows alone."""
        words = self.flips // 64 + 1
        z = mixed(rows[:, None] * words + np.arange(words), self.seed)
        bits = np.unpackbits(z.astype("<u8").view(np.uint8), axis=1, count=self.flips + 1)
        bits[:, 0] = 0
        return np.asarray(1.0 - 2.0 * bits.T)


class _Span(NamedTuple):
    """The singular value decomposition of some columns, and their combinations that vanish."""

    vectors: FloatArray
    singular: FloatArray
    rows: FloatArray
    vanishing: FloatArray

    @classmethod
    def of(cls, columns: FloatArray) -> "_Span":
        vectors, singular, rows = np.linalg.svd(columns)
        rank = np.count_nonzero(singular > _SINGULAR)
        return cls(vectors[:, :rank], singular[:rank], rows[:rank], rows[rank:])

    @property
    def rank(self) -> int:
        return len(self.singular)

    @property
    def columns(self) -> FloatArray:
        """In the basis of the `vectors`."""
        return self.singular[:, None] * self.rows

    def added_by(self, is_own: Array) -> FloatArray:
        """An orthonormal basis of what some columns add to the others, in that basis."""
        _, singular, turn = np.linalg.svd(self.vanishing[:, is_own])
        estimable = turn[np.count_nonzero(singular > np.sqrt(_SINGULAR)) :].T
        duals = self.rows[:, is_own] @ estimable / self.singular[:, None]
        return np.asarray(np.linalg.qr(duals)[0])


class _Parts(NamedTuple):
    """The rows that an effect is tested by, their factors, and all that it adds to the others."""

    own: FloatArray
    factors: FloatArray
    added: FloatArray


def _whitened(
    flipped: Flipped, explained: FloatArray, of_design: FloatArray, added: FloatArray
) -> tuple[FloatArray, Array]:
    """(I − A Aᵀ)^(−1/2) times what each flip explains, where A is what the other terms absorb.

    `of_design` has the rows of the effect times the sums of the design.
    A flip that turns a column into one of the other terms is lost, and counts against the effect.
    """
    if len(added) - added.shape[1] < len(of_design):  # The smaller product has its eigenvalues.
        absorbed = flipped.by_flip(of_design @ scipy.linalg.null_space(added.T))
        shares, turn = np.linalg.eigh(absorbed.mT @ absorbed)
        directions = absorbed @ turn / np.sqrt(shares.clip(_ROUNDING))[:, None]
    else:
        whole = flipped.by_flip(of_design)
        own = flipped.by_flip(of_design @ added)
        shares, directions = np.linalg.eigh(whole @ whole.mT - own @ own.mT)
    lost = shares.max(axis=1, initial=0) > 1 - np.sqrt(_SINGULAR)
    shares[lost] = 0
    explained = flipped.by_flip(explained)
    gains = 1 / np.sqrt(1 - shares) - 1
    return explained + directions @ (gains[:, :, None] * (directions.mT @ explained)), lost
