"""Draws and tests of the first stage. Both rest on the scores of bundles of rows.

A bundle is a cluster, a block of a series, or some independent rows. Its score shows the noise as
it is, so neither needs normal rows, independent ones, or the right formula for the spread.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from xbayes.core.arrays.tensor import flat
from xbayes.core.regression.predictor import Predictor, Sums, inverse
from xbayes.core.regression.sign_flips import EffectTest, Flipped
from xbayes.core.regression.significance import TestedColumns
from xbayes.core.rows.carriers import student_stretch
from xbayes.core.rows.clusters import Clusters
from xbayes.core.rows.design_effects import UNSEEN, beyond_noise
from xbayes.core.stack_models.design_matrix import Standardized
from xbayes.core.typing import FloatArray


@dataclass(frozen=True, eq=False)
class BundleScores:
    """A fitted predictor with each bundle's information, and its score at the fit.

    Attributes
    ----------
    shift
        The sums of the columns that tell how far a change of θ moves the mean of z.
    clusters
        Those that the bundles are, or None for independent rows.
    """

    design: Standardized
    predictor: Predictor
    grams: FloatArray
    scores: FloatArray
    shift: FloatArray
    clusters: Clusters | None

    @classmethod
    def after_step(
        cls,
        design: Standardized,
        old: Predictor,
        sums: Sums,
        clusters: Clusters | None,
    ) -> Self:
        """Take the step that some sums call for. With `clusters`, those are by slot."""
        new = old.stepped(sums)
        grams = sums.grams / sums.variance
        scores = sums.scores / sums.variance - grams @ (new.theta - old.theta)
        if clusters is not None:
            scores = clusters.summed(_without_cycles(scores, grams, clusters))
            grams = clusters.summed(flat(grams)).reshape(-1, *grams.shape[1:])
        return cls(design, new, grams, scores, sums.shift, clusters)

    @cached_property
    def information(self) -> FloatArray:
        """That of all rows."""
        return np.asarray(self.grams.sum(axis=0))

    @cached_property
    def absorbed(self) -> FloatArray:
        """The part of the scores' covariance that the fit has taken up, if rows are independent."""
        covariance = self.predictor.covariance
        middle = 2 * covariance - covariance @ self.information @ covariance
        stacked = self.grams.reshape(-1, len(middle))
        return np.asarray(stacked.T @ (middle @ self.grams).reshape(stacked.shape))

    @cached_property
    def design_effects(self) -> FloatArray:
        """For each column, how many times as much its effect's scores vary as independent rows
        would make them. Within twice its standard error of one, that is mere noise."""
        whole = np.diag(self.information) + 1e-300
        if self.clusters is None:
            return np.ones(len(whole))
        effects = np.append(-1, self.design.effects)
        same = effects[:, None] == effects
        seen = (self.scores**2).sum(axis=0) / self.clusters.kept / whole
        left = np.maximum(1 - np.diag(self.absorbed) / whole, 0)
        ratios = ((seen + UNSEEN) @ same) / ((left + UNSEEN) @ same)
        return beyond_noise(ratios, self.clusters.effective_count * np.sqrt(left @ same))

    def draws(self, normals: FloatArray, rng: np.random.Generator) -> FloatArray:
        """(draws, columns): random θ, from a standard normal number for each draw and bundle.

        None moves the mean of z, or its spread as a whole. The second stage draws those.
        """
        predictor = self.predictor
        penalty = predictor.penalty_under(self.information)
        variances = np.diag(predictor.covariance)[None]
        effects = np.append(-1, self.design.effects)
        precision = penalty.relaxed(predictor.parameters, variances, effects)[0]
        covariance = inverse(self.information, precision)

        deviations = np.sqrt(self.design_effects)
        unseen, of_prior = rng.standard_normal((2, len(normals), len(precision)))
        noise = normals @ self.scores
        if self.clusters is not None:
            noise /= np.sqrt(self.clusters.kept)
        noise += (unseen @ _square_root(self.absorbed)) * deviations
        if self.clusters is not None:
            noise = noise @ self._stretching(precision)
        noise += of_prior * deviations * np.sqrt(np.maximum(precision - penalty.ridge[0], 0))

        steps = noise @ covariance
        common = covariance @ self.shift
        steps -= np.outer(steps @ self.shift, common / (common @ self.shift))
        return np.asarray(predictor.theta + steps)

    def _stretching(self, precision: FloatArray) -> FloatArray:
        """The matrix that widens scores to Student's interval, in each direction for the number of
        clusters that carry it."""
        factor = np.linalg.cholesky(self.information + np.diag(precision))
        whitening = np.linalg.inv(factor)
        grams = whitening @ self.grams @ whitening.T
        stacked = grams.reshape(-1, len(factor))
        directions = np.linalg.eigh(stacked.T @ stacked)[1]
        shares = np.einsum("ij,cij->cj", directions, grams @ directions).clip(1e-12)
        counts = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)
        stretched = whitening.T @ directions * student_stretch(counts)
        return np.asarray(stretched @ directions.T @ factor.T)

    def flipped(
        self, tested: TestedColumns, rows: int, flips: int, seed: int
    ) -> tuple[EffectTest, Flipped]:
        """The test of some combinations of the columns, and its sums for so many rows."""
        values, vectors = np.linalg.eigh(self.information)
        is_seen = values > 1e-12 * values[-1]
        roots = np.sqrt(values[is_seen])
        vectors = vectors[:, is_seen]
        # These few rows have the information of all.
        matrix = (vectors * roots).T @ tested.transform
        weights = np.ones(len(matrix))
        test = EffectTest(matrix, tested.effects, weights, flips, seed, emphasis=tested.emphasis)
        responses = self.grams @ self.predictor.theta + self.scores
        return test, test.sums_of_bundles(vectors / roots, self.grams, responses, rows)


def _without_cycles(scores: FloatArray, grams: FloatArray, clusters: Clusters) -> FloatArray:
    """Seasons that the formula leaves out are no noise. The first column is the constant."""
    if not clusters.cycles.size:
        return scores
    of_cycles = scores[:, :1] - clusters.unexplained(scores[:, :1])
    mean_columns = grams[:, 0] / grams[:, 0, :1].clip(1e-300)
    return np.asarray(scores - of_cycles * mean_columns)


def _square_root(matrix: FloatArray) -> FloatArray:
    """The symmetric one, which does not depend on the signs of eigenvectors."""
    values, vectors = scipy.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)
