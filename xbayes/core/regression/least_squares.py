"""Density-on-scalar least squares, and its Freedman-Lane permutation test.

The responses may arrive in pieces. Each step that reads them is a sum over the samples, so
the pieces add up. `rows` gives a piece's positions in the design.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from xbayes.core.arrays.blocks import BLOCK
from xbayes.core.errors import listing
from xbayes.core.typing import Array, FloatArray

SHUFFLE_UP_TO = 4096
"""The samples up to which all permutations can occur. Their table takes memory, so more samples
get affine maps, a smaller group that needs none."""


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix and its weights. Rows with weight 0 are left out."""

    matrix: FloatArray
    weights: FloatArray
    terms: tuple[str, ...]
    permutations: int
    seed: int

    @cached_property
    def weighted(self) -> FloatArray:
        """The matrix of the equivalent unweighted problem."""
        return np.sqrt(self.weights)[:, None] * np.nan_to_num(self.matrix)

    @cached_property
    def _q(self) -> FloatArray:
        return np.linalg.qr(self.weighted / _column_norms(self.weighted))[0]

    def deficiency(self, valid: Array) -> str | None:
        """What keeps these samples from determining the coefficients, if anything."""
        rows = self.weighted[valid]
        triangle = np.linalg.qr(rows / _column_norms(rows), "r") if len(rows) else rows
        padded = np.pad(triangle, ((0, len(self.terms) - len(triangle)), (0, 0)))
        _, singular, vectors = np.linalg.svd(padded)
        null = vectors[singular <= 1e-10]
        if len(null) == 0:
            return None
        involved = np.abs(null).max(axis=0) > 1e-6
        terms = [term for term, yes in zip(self.terms, involved, strict=True) if yes]
        return (
            f"has a rank-deficient design: its {len(rows)} samples that are not NaN do not tell "
            f"the terms {listing(terms)} apart, or one of them from zero. Drop a term from the "
            "formula, or add samples."
        )

    def moments(self, responses: FloatArray, rows: Array) -> FloatArray:
        """The responses against an orthonormal basis of the design, and their weighted sum."""
        root_weights = np.sqrt(self.weights[rows])
        against = np.vstack([self._q[rows].T, root_weights]) * root_weights
        return np.asarray(against @ np.nan_to_num(responses))

    def solve(self, moments: FloatArray, valid: Array) -> tuple[FloatArray, FloatArray]:
        """The coefficients β, and the weighted mean of the responses."""
        normal = self._q[valid].T @ self.weighted[valid]
        scale = _column_norms(normal)
        beta = np.linalg.solve(normal / scale, moments[:-1]) / scale[:, None]
        return beta, moments[-1] / self.weights[valid].sum()

    def permuted(
        self, white: FloatArray, rows: Array, valid: Array, beta: FloatArray
    ) -> FloatArray:
        """Each term's coefficient after each permutation of its reduced model's residuals.

        A coefficient is linear in the responses and blind to the reduced model's fit, so a
        permutation costs one weighted sum of those residuals. `white` and `beta` are whitened.
        Each coefficient is followed by the part of its permuted weights that the reduced model
        absorbs, for `p_values`.
        """
        test = _permutations_of(self, valid.tobytes())
        kept = valid[rows]
        ranks = test.ranks[rows[kept]]
        rows = rows[kept]
        residuals = np.sqrt(self.weights[rows])[:, None] * white[kept] - self.weighted[rows] @ beta
        sums = np.empty((self.permutations, len(beta), sum(beta.shape)))
        step = max(1, 16 * BLOCK // max(len(rows), 1))
        for term, pick in enumerate(test.pseudoinverse):
            # The reduced model's residuals are the full model's plus what this term alone fits.
            reduced = residuals + np.outer(pick[ranks] / (pick @ pick), beta[term])
            unit = pick / np.linalg.norm(pick)
            others = test.q[ranks] - np.outer(unit[ranks], unit @ test.q)
            reduced = np.hstack([reduced, others / np.linalg.norm(pick)])
            for start in range(0, self.permutations, step):
                some = slice(start, start + step)
                moved = test.moved(some, ranks)
                picked = pick[moved]
                if test.flips[term]:
                    picked *= test.signs(some, ranks, moved)
                sums[some, term] = picked @ reduced
        return sums

    def p_values(
        self, permuted: FloatArray, statistic: FloatArray, valid: Array, squares: float
    ) -> FloatArray:
        """(1 + hits) / (1 + permutations). `squares` is the responses' weighted sum of squares.

        Residuals lack the noise that the reduced model has absorbed, so a permuted T² is too
        small by a known share. Uncorrected, a 5% test of five terms on 13 densities rejects 30%.
        """
        terms = len(self.terms)
        if not self.permutations or valid.sum() <= terms or np.isnan(statistic).any():
            return np.full(terms, np.nan)
        null, absorbed = (
            np.einsum("bti,bti->bt", part, part) for part in np.split(permuted, [-terms], axis=2)
        )
        picks = _permutations_of(self, valid.tobytes()).pseudoinverse
        rounding = 1e-24 * squares * (picks**2).sum(axis=1)
        hits = (null + rounding >= statistic * (1 - absorbed - 1e-9)).sum(axis=0)
        return np.asarray((1 + hits) / (1 + self.permutations))


class _Permutations:
    """The permutations of one set of samples, and what they act on.

    Few samples are shuffled freely. For many, storing shuffles would take more memory than
    the responses, so the permutations come from a group that a formula describes: the maps
    i → a i + c (mod n) on a random ordering. Drawing from any group gives a valid test.
    """

    def __init__(self, design: Design, valid: Array) -> None:
        rows = design.weighted[valid]
        self.count = count = len(rows)
        self.ranks = np.cumsum(valid) - 1
        scale = _column_norms(rows)
        q, triangle = np.linalg.qr(rows / scale)
        self.q = q
        self.pseudoinverse = np.linalg.solve(triangle, q.T) / scale[:, None]
        # No permutation changes a mean. A term without which the model cannot fit a constant
        # is tested by flipping signs as well.
        constant = np.sqrt(design.weights[valid] / design.weights[valid].sum())
        alone = self.pseudoinverse @ constant / np.linalg.norm(self.pseudoinverse, axis=1)
        self.flips = (np.abs(alone) > 1e-8) | (np.linalg.norm(q.T @ constant) < 1 - 1e-9)
        rng = np.random.default_rng(design.seed)
        draws = design.permutations
        if count <= SHUFFLE_UP_TO:
            self._orders = np.tile(np.arange(count), (draws, 1))
            rng.permuted(self._orders, axis=1, out=self._orders)
            self._signs = 1 - 2 * rng.integers(0, 2, (draws, count), dtype=np.int8)
            return
        self._orders = rng.permutation(count)
        self._places = np.argsort(self._orders)
        self._signs = 1 - 2 * rng.integers(0, 2, count, dtype=np.int8)
        self._shifts, self._factors = rng.integers(0, count, (2, draws, 1))
        while (shared := np.gcd(self._factors, count) > 1).any():
            self._factors[shared] = rng.integers(0, count, shared.sum())

    def moved(self, some: slice, ranks: Array) -> Array:
        """Where some of the permutations take these samples."""
        if self.count <= SHUFFLE_UP_TO:
            whole = len(ranks) == self.count
            return self._orders[some] if whole else self._orders[some, ranks]
        places = (self._factors[some] * self._places[ranks] + self._shifts[some]) % self.count
        return np.asarray(self._orders[places])

    def signs(self, some: slice, ranks: Array, moved: Array) -> Array:
        """Random signs for the same permutations and samples."""
        if self.count > SHUFFLE_UP_TO:
            return np.asarray(self._signs[moved])
        return self._signs[some] if len(ranks) == self.count else self._signs[some, ranks]


@lru_cache(maxsize=2)
def _permutations_of(design: Design, valid: bytes) -> _Permutations:
    return _Permutations(design, np.frombuffer(valid, bool))


def _column_norms(matrix: FloatArray) -> FloatArray:
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, math.inf)
