"""The likelihood of coefficients that all samples share: θₛ = Σₖ xₛₖ βₖ."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from xbayes.core.arrays.cholesky import Matrices
from xbayes.core.arrays.gram import packed_gram, pair_products, unpacked
from xbayes.core.arrays.tensor import contract_each, flat
from xbayes.core.likelihood.multinomial import MultinomialLikelihood
from xbayes.core.likelihood.scoring import LADDER, Damping, Evaluation, Rung
from xbayes.core.typing import Array, FloatArray

SHARED_LADDER = tuple(rung._replace(judged=1e4, tolerance=3e-4) for rung in LADDER[1:])
"""Samples in different places share no means within cells, so the quick information does not do."""

_MOSTLY = 0.9
"""The share of the observations whose quadrature must be accurate. All would let one odd sample
make the whole fit slow."""


@dataclass(frozen=True, eq=False)
class LinearLikelihood:
    """A batch of one problem, whose coefficients run over (function, column)."""

    samples: MultinomialLikelihood
    columns: FloatArray

    def take(self, rows: Array) -> Self:
        """The one problem."""
        return self

    def on_rung(self, rung: Rung) -> Self:
        """The same with another quadrature and spread."""
        return replace(self, samples=self.samples.on_rung(rung))

    def per_sample(self, theta: FloatArray) -> FloatArray:
        """Each sample's coefficients."""
        return np.asarray(self.columns @ theta.reshape(-1, self.columns.shape[1]).T)

    def evaluate(self, theta: FloatArray) -> Evaluation:
        """The sum over the samples."""
        at = self.samples.evaluate(self.per_sample(theta))
        return Evaluation(
            at.value.sum(keepdims=True),
            (at.gradient.T @ self.columns).reshape(1, -1),
            at.totals.sum(keepdims=True),
            [part[None] for part in at.parts],
        )

    def verify(self, theta: FloatArray) -> tuple[Array, FloatArray]:
        """Whether the quadrature is accurate, and the probabilities of all samples."""
        accurate, probabilities = self.samples.verify(self.per_sample(theta))
        totals = self.samples.totals
        return np.array([totals @ accurate >= _MOSTLY * totals.sum()]), probabilities[None]

    def information(self, at: Evaluation, damping: Damping) -> Matrices:
        """The samples are one more axis of the table, and the columns are its functions.

        Each sample's own constant is then eliminated.
        """
        count = len(self.columns)
        each = Damping(np.repeat(damping.barrier / count, count), np.repeat(damping.within, count))
        terms = self.samples.curvature([part[0] for part in at.parts], each, shared=True)
        pairs = pair_products(self.columns.T)
        packed = reduce(np.add, (packed_gram(np.tensordot(pairs, w, 1), f) for w, f in terms))
        gram = unpacked(np.ascontiguousarray(np.moveaxis(packed, 0, -1)[None]))
        sums = sum(flat(contract_each(weights, functions)) for weights, functions in terms)
        totals = sum(flat(weights).sum(axis=1, keepdims=True) for weights, _ in terms)
        means = flat((sums / np.sqrt(totals))[:, :, None] * self.columns[:, None, :])

        def rows(members: Array, chosen: Array) -> FloatArray:
            return np.asarray(gram.rows(members, chosen) - means[:, chosen[0]].T @ means)

        return Matrices(np.maximum(gram.diagonal - (means**2).sum(axis=0), 0), rows)
