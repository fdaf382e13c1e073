"""Rows that depend on each other within clusters, and what their sums say of that.

Rows are summed by *slot*: one cluster or several, or a short stretch of a series. In a series,
successive slots are joined to clusters that are long beside the autocorrelation.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, Self

import numpy as np
import scipy

from xbayes.core.integration.gauss_rules import group_sums
from xbayes.core.seeds import uniforms
from xbayes.core.typing import Array, FloatArray

Dependence = Literal["cluster", "serial", "suspected", "samples"]
"""Rows come in clusters; in a series; in a suspected series, which only draws and tests follow,
and only if its dependence is plain; or in the samples of a stack, of which each is a cluster."""

SLOTS = 128
REGRESSION_SLOTS = 64
"""More are less noisy. Each costs the memory of a sample's sums, or of a regression's groups."""

_BLOCKS = (8, 32)
_SHARE = 0.8
"""The fewest and the most clusters of a series. Between them, it has this share of the 2/3 power of
the rows that it is worth (Lazarus, Lewis, Stock and Watson 2018). More miss dependence, and fewer
are noisy."""

_CYCLE = 30.0
_HARMONICS = 3
"""The chi-square that shows a cycle, and the harmonics that are then taken out."""

_FEWEST_EFFECTIVE = 4.0
"""Clusters can be reweighted if they are worth so many equal ones."""

_PLAINLY = 3.0
"""A series of samples is dependent if its design effect exceeds one by this, over the root of its
slots. Less costs power by chance; more lets tests reject too often."""


@dataclass(frozen=True, eq=False)
class Clusters:
    """The clusters of one sample, or of one regression.

    Attributes
    ----------
    sizes, members
        The rows of each slot, and the number of its cluster.
    cycles
        (slots, waves): what repeats in a series, such as the seasons. It is not left to chance.
    kept
        The share of a sum's variance that the clusters show. The rest lies across their ends, or
        was fitted.
    """

    sizes: FloatArray
    members: Array
    cycles: FloatArray
    kept: float = 1.0

    @classmethod
    def of(cls, sizes: FloatArray) -> Self:
        """Each slot is a cluster."""
        return cls(sizes, np.arange(len(sizes)), np.empty((len(sizes), 0)))

    @classmethod
    def of_series(cls, sizes: FloatArray, residuals: FloatArray) -> Self:
        """From each slot's sums of a few functions, which have mean 0 and variance 1 in a row."""
        found = replace(cls.of(sizes), cycles=_cycles(sizes, residuals))
        middles = (sizes.cumsum() - sizes / 2) / sizes.sum()
        blocks = _BLOCKS[1]
        total = sizes.sum()
        least = found.autoregressive_variances(residuals).max()
        for _ in range(4):
            found = replace(found, members=(middles * blocks).astype(int))
            effect = max(found.variances(residuals).max() / total, least / total, 1)
            blocks = min(blocks, _block_count(total / effect))
        # That is what the blocks of an AR(1) miss.
        return replace(
            found, kept=1 / (1 + min((effect - 1 / effect) * found.count / total / 2, 1))
        )

    def summed(self, values: FloatArray) -> FloatArray:
        """From a row for each slot to one for each cluster."""
        return np.asarray(group_sums(values.T, self.members, self.members.max() + 1).T)

    @cached_property
    def totals(self) -> FloatArray:
        """The rows of each cluster."""
        return np.asarray(np.bincount(self.members, self.sizes), float)

    @property
    def count(self) -> int:
        """The clusters that have rows."""
        return int(np.count_nonzero(self.totals))

    @property
    def effective_count(self) -> float:
        """The equal clusters that they are worth."""
        return float(1 / ((self.totals / self.totals.sum()) ** 2).sum())

    @property
    def can_resample(self) -> bool:
        """Whether there are enough to reweight."""
        return self.effective_count >= _FEWEST_EFFECTIVE

    @cached_property
    def _fixed(self) -> FloatArray:
        """An orthonormal basis of the mean and the cycles, for sums over the root of their rows."""
        columns = np.column_stack([np.ones(len(self.sizes)), self.cycles])
        return np.asarray(scipy.linalg.orth(np.sqrt(self.sizes)[:, None] * columns, 1e-3))

    def unexplained(self, sums: FloatArray) -> FloatArray:
        """Sums over the slots, less their mean and their cycles."""
        roots = np.sqrt(self.sizes)[:, None]
        scaled = sums / np.where(roots > 0, roots, 1)
        return np.asarray(roots * (scaled - self._fixed @ (self._fixed.T @ scaled)))

    def variances(self, residuals: FloatArray) -> FloatArray:
        """Those of the totals of some sums over the slots, with the leverage of Bell and
        McCaffrey (2002)."""
        leverage = (self.summed(np.sqrt(self.sizes)[:, None] * self._fixed) ** 2).sum(axis=1)
        left = np.maximum(1 - leverage / np.maximum(self.totals, 1e-300), 1e-3)
        return np.asarray(1 / left @ self.summed(self.unexplained(residuals)) ** 2 / self.kept)

    def autoregressive_variances(self, residuals: FloatArray) -> FloatArray:
        """The same if the slots' sums are an AR(1). A short series shows that better than
        blocks."""
        sums = self.unexplained(residuals)[self.sizes > 0]
        squares = (sums**2).sum(axis=0)
        rho = (sums[1:] * sums[:-1]).sum(axis=0) / (squares + 1e-300)
        rho = np.clip(rho + (1 + 3 * rho) / len(sums), 0, 1 - 1 / len(sums))  # Kendall's bias
        return np.asarray(squares * (1 + rho) / (1 - rho))

    def widening(self, left: float = 1.0) -> float:
        """The factor on a variance that makes a 90% interval Student's, if a fit has `left` this
        share of the clusters.

        A cluster's variance grows faster than its size, and that of skewed sums is known half as
        well as that of normal ones.
        """
        count = left * (self.totals**1.5).sum() ** 2 / (self.totals**3).sum()
        freedom = max((count - 1) / 2, _FEWEST_EFFECTIVE - 1)
        return float(scipy.special.stdtrit(freedom, 0.95) / scipy.special.ndtri(0.95)) ** 2

    def gamma_shape(self, left: float) -> float:
        """That of the `weights`."""
        unbiased = self.kept * (1 - 1 / (left * self.effective_count))
        return max(unbiased / self.widening(left) - 1 / self.count, 0.1)

    def normals(self, root_seed: int, draws: Array) -> FloatArray:
        """(clusters, draws): standard normal numbers.

        Under one seed, all samples give a slot like numbers.
        """
        slots = len(self.sizes)
        noise = scipy.special.ndtri(uniforms(root_seed, draws * slots + np.arange(slots)[:, None]))
        lengths = np.bincount(self.members, self.sizes > 0)
        sums = self.summed(noise * (self.sizes > 0)[:, None])
        return np.asarray(sums / np.sqrt(lengths.clip(1))[:, None])

    def weights(self, root_seed: int, draws: Array, left: float = 1.0) -> FloatArray:
        """(draws, slots): a Bayesian bootstrap (Rubin 1981) from those numbers, widened so."""
        shares = scipy.special.ndtr(self.normals(root_seed, draws))
        each = scipy.special.gammaincinv(self.gamma_shape(left), shares) + 1e-9
        each[self.totals == 0] = 1
        return self._balanced(np.asarray(each[self.members].T, float))

    def _balanced(self, weights: FloatArray) -> FloatArray:
        """Weights raked to the total of the rows, and to their shares in each cycle."""
        shares = self.sizes / self.sizes.sum()
        weights = weights / (weights @ shares)[:, None]
        if not self.cycles.size:
            return np.asarray(weights)
        columns = self._fixed / np.sqrt(np.where(shares > 0, shares, 1))[:, None]
        for _ in range(3):
            gram = columns.T @ ((weights * shares)[:, :, None] * columns)
            excess = ((weights - 1) * shares @ columns)[:, :, None]
            change = np.linalg.solve(gram + 1e-3 * np.eye(len(columns.T)), excess)
            weights = weights * np.exp(-(columns @ change)[:, :, 0].clip(-2, 2))
        return np.asarray(weights)


def _block_count(worth: float) -> int:
    """The clusters of a series that is worth so many independent rows."""
    return int(np.clip(round(_SHARE * worth ** (2 / 3)), *_BLOCKS))


def blocks_of_samples(residuals: FloatArray, squares: float, count: int) -> int:
    """The blocks that a series of `count` samples needs, or 0 if it is not plainly autocorrelated.

    `residuals` are summed over successive slots, and `squares` over the single samples. The
    dependence shows within the slots, and from one slot to the next.
    """
    residuals = residuals[residuals.any(axis=1)]
    slots = len(residuals)
    of_slots = (residuals**2).sum()
    if slots < 2 * _BLOCKS[0] or not squares > 0:
        return 0
    rho = (residuals[1:] * residuals[:-1]).sum() / of_slots
    rho = np.clip(rho + (2 + 4 * rho) / slots, 0, 1 - 1 / slots)  # The bias after a trend is fitted
    effect = of_slots / squares * (1 + rho) / (1 - rho)
    return _block_count(count / effect) if effect > 1 + _PLAINLY / np.sqrt(slots) else 0


@lru_cache(maxsize=4)
def _waves(slots: int) -> tuple[FloatArray, FloatArray]:
    """The angles a slot of the cycles that repeat about twice or more, and their waves."""
    angles = np.arange(1.8, slots / 2, 1 / 16) * 2 * np.pi / slots
    phases = angles[:, None] * np.arange(slots)
    return angles, np.stack([np.cos(phases), np.sin(phases)], axis=1)


def _cycles(sizes: FloatArray, residuals: FloatArray) -> FloatArray:
    """The harmonics of the strongest cycle, if it stands out from an AR(1)."""
    slots = np.flatnonzero(sizes)
    none = np.empty((len(sizes), 0))
    if len(slots) < 8 * _HARMONICS:
        return none
    means = residuals[slots] / sizes[slots, None]
    angles, waves = _waves(len(sizes))
    means = (means - means.mean(axis=0))[:, means.std(axis=0) > 0]
    if not means.size:
        return none
    waves = waves[:, :, slots] - waves[:, :, slots].mean(axis=2, keepdims=True)
    sums = waves @ means
    slopes = np.linalg.solve(waves @ waves.swapaxes(1, 2) + 1e-6 * np.eye(2), sums)
    explained = (slopes * sums).sum(axis=1) / (means**2).sum(axis=0)
    best, column = np.unravel_index(explained.argmax(), explained.shape)
    fitted = slopes[best, :, column] @ waves[best]
    left = means[:, column] - fitted
    rho = np.clip(left[1:] @ left[:-1] / (left @ left + 1e-300), 0, 1)
    signal, noise = (each[1:] - rho * each[:-1] for each in (fitted, left))
    if signal @ signal < _CYCLE * noise.var():
        return none
    phases = np.outer(np.arange(len(sizes)), angles[best] * np.arange(1, _HARMONICS + 1))
    return np.hstack([np.cos(phases), np.sin(phases)])
