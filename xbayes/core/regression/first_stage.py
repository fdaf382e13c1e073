"""The first stage for one sample: its fit, its draws and tests, and an outline of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xbayes.core.integration.gauss_rules import group_sums
from xbayes.core.regression.location import (
    Columns,
    LocationSpread,
    Responses,
    fit_in_memory,
    fitted_rows,
    left_out,
    plausible_z,
    sums_by_bundle,
)
from xbayes.core.regression.location_inference import BundleScores
from xbayes.core.regression.moved_axes import Outline, outline
from xbayes.core.regression.moving import spread_of
from xbayes.core.regression.significance import Combined, any_of, p_values_of, tested_columns
from xbayes.core.rows.clusters import SLOTS, Clusters, Dependence
from xbayes.core.rows.design_effects import is_plain
from xbayes.core.seeds import generator, mixed, spread_picks
from xbayes.core.space.intervals import is_censored, packed, standardized
from xbayes.core.space.scales import Scale
from xbayes.core.stack_models.design_matrix import Terms
from xbayes.core.typing import Array, FloatArray

_IN_MEMORY = 20_000
"""The rows that a fit converges on. All rows then take one more step, which is as good."""

_BUNDLE_VALUES = 2**19
_FEWEST_BUNDLES = 48
"""The entries of all bundles' information, and the bundles that even the widest design gets."""

_REFITS = 3
"""The steps of clustered rows, each under the design effects that the last one showed."""

_LOCATION_SHARE = 0.68
_SPREAD_SHARE = 0.18
"""The shares of a test's level for the locations and for the spreads. The shapes and the dependence
have the rest. Most effects are shifts."""


class FirstStage(NamedTuple):
    """One sample's result. Coefficients are those of the design's own columns.

    Attributes
    ----------
    location, log_spread
        (variables, terms), and `drawn_location` and `drawn_log_spread` with the draws first.
    reaches
        (2, variables, terms, terms): a row's leverages are these forms times its weight. That on
        the location is also divided by σ².
    size
        The sum of the rows' weights.
    log_spread_range
        (variables, 2): the least and the greatest of the rows.
    outlines
        One for each variable.
    gain
        The nats that moving gains for a row, if the variables and their z were normal.
    """

    location: FloatArray
    log_spread: FloatArray
    drawn_location: FloatArray
    drawn_log_spread: FloatArray
    reaches: FloatArray
    size: float
    log_spread_range: FloatArray
    outlines: list[Outline]
    gain: float
    tests: Combined

    def residuals(self, matrix: FloatArray, rows: Responses) -> Array:
        """The z of some fitted rows, as wide as those of new rows would be. Intervals stay such."""
        spread = spread_of(matrix @ self.log_spread.T, self.log_spread_range).T
        location = self.location @ matrix.T
        of_location, of_spread = rows.weights * np.vecdot(matrix @ self.reaches, matrix)
        z = left_out((rows.values - location) / spread, of_location / spread**2, of_spread)
        if rows.intervals is None:
            return z
        limits = standardized(rows.intervals, location, spread)
        return np.where(is_censored(rows.intervals), limits, packed(z, z))

    def centers(self, variable: int, matrix: FloatArray, scale: Scale, z: FloatArray) -> FloatArray:
        """In a variable's own units, the places of a z for each of some rows of the design."""
        spread = spread_of(matrix @ self.log_spread[variable], self.log_spread_range[variable])
        return scale.inverse(matrix @ self.location[variable] + spread * z)

    def joined_with(
        self, of_columns: FloatArray, of_effects: FloatArray, variables: int, flips: int
    ) -> list[FloatArray]:
        """The p-values of both stages, from those of the second for so many variables."""
        own = np.tile([_LOCATION_SHARE, _SPREAD_SHARE], len(self.location)) / variables
        shares = np.append(own, 1 - own.sum())
        pairs = zip(self.tests, (of_columns, of_effects), strict=True)
        return [any_of(np.vstack(pair), shares, flips) for pair in pairs]


@dataclass(frozen=True, eq=False)
class FirstStageFitter:
    """What all samples share.

    Attributes
    ----------
    to_design
        The standardized columns times this give a column of ones, and then the design's.
    constant
        The combination of the design's columns that is one.
    ends
        Places of the design that hold every level, and the ends of every covariate.
    """

    columns: Columns
    terms: Terms
    to_design: FloatArray
    constant: FloatArray
    ends: Array
    dependence: Dependence | None
    draws: int
    flips: int
    seed: int

    def __call__(self, rows: Responses, slots: Array | None, place: int) -> FirstStage:
        """For the sample at this flat position. Dependent rows have `slots`."""
        some = self._some(rows)
        columns = self.columns.at(some.places)
        fits = fit_in_memory(self.columns.design, columns, some)
        clusters = self._clusters(fits, rows, slots)
        is_independent = clusters is None or slots is None
        bundles = self._dealt(len(rows.places)) if is_independent else np.asarray(slots)
        fits, scores = self._finished(fits, rows, bundles, clusters)

        location, spread = np.array([fit.at(columns) for fit in fits]).swapaxes(0, 1)
        fitted = [fit.coefficients(fit.location.theta, fit.spread.theta) for fit in fits]
        fitted_location, fitted_log_spread = self._of_design(np.stack(fitted, axis=1))
        drawn_location, drawn_log_spread = self._draws(fits, scores, rows, place)
        reaches = np.stack([fit.reaches for fit in fits], axis=1)
        return FirstStage(
            location=fitted_location,
            log_spread=fitted_log_spread,
            drawn_location=drawn_location,
            drawn_log_spread=drawn_log_spread,
            reaches=self._of_design(self._of_design(reaches).mT),
            size=float(rows.weights.sum()),
            log_spread_range=np.log([spread.min(axis=1), spread.max(axis=1)]).T,
            outlines=list(map(outline, location, spread)),
            gain=_gain(some, plausible_z(fits, some, location, spread), location, spread),
            tests=self._tests(scores, len(rows.places)),
        )

    def _some(self, rows: Responses) -> Responses:
        if len(rows.places) <= _IN_MEMORY:
            return rows
        ends = np.flatnonzero(np.isin(rows.places, self.ends))
        return rows.take(np.union1d(spread_picks(len(rows.places), _IN_MEMORY), ends))

    def _clusters(
        self, fits: Sequence[LocationSpread], rows: Responses, slots: Array | None
    ) -> Clusters | None:
        """Those that draws and tests follow. A suspected series needs a plain dependence."""
        if slots is None:
            return None
        sizes = np.bincount(slots, rows.weights).astype(float)
        if self.dependence == "cluster":
            return Clusters.of(sizes)
        location, spread = fitted_rows(fits, self.columns, rows.places)
        z = plausible_z(fits, rows, location, spread).clip(-4, 4)
        residuals = np.vstack([z, np.abs(z)])
        residuals -= np.average(residuals, 1, rows.weights, keepdims=True)
        residuals /= np.sqrt(np.average(residuals**2, 1, rows.weights, keepdims=True)) + 1e-300
        by_slot = group_sums(rows.weights * residuals, slots, len(sizes)).T
        clusters = Clusters.of_series(sizes, by_slot)
        effect = clusters.variances(by_slot)[: len(z)].max() / sizes.sum()
        return clusters if self.dependence == "serial" or is_plain(effect, clusters) else None

    def _dealt(self, rows: int) -> Array:
        """Bundles for independent rows, at random and of equal size."""
        count = np.clip(_BUNDLE_VALUES // len(self.to_design) ** 2, _FEWEST_BUNDLES, SLOTS)
        if not (self.draws or self.flips):
            count = 1
        places = np.arange(rows)
        return np.asarray((places + mixed(places // count) % count).astype(int) % min(count, rows))

    def _finished(
        self, fits: list[LocationSpread], rows: Responses, bundles: Array, clusters: Clusters | None
    ) -> tuple[list[LocationSpread], list[BundleScores]]:
        """The fits to all rows, and the scores of each one's location and then its spread."""
        follows_clusters = self.dependence in ("cluster", "serial")
        for _ in range(_REFITS if follows_clusters else 1):
            scores: list[BundleScores] = []
            for i, sums in enumerate(sums_by_bundle(fits, self.columns, rows, bundles)):
                pairs = zip((fits[i].location, fits[i].spread), sums, strict=True)
                own = [
                    BundleScores.after_step(self.columns.design, *pair, clusters) for pair in pairs
                ]
                location, spread = (each.predictor for each in own)
                if follows_clusters:
                    location = location.with_dispersion(own[0].design_effects)
                    spread = spread.with_dispersion(own[1].design_effects)
                fits[i] = replace(fits[i], location=location, spread=spread)
                scores += own
        return fits, scores

    def _of_design(self, theta: FloatArray) -> FloatArray:
        """From coefficients of the standardized columns to those of the design's."""
        with_ones = theta @ self.columns.design.transform.T
        return np.asarray(with_ones[..., 1:] + with_ones[..., :1] * self.constant)

    def _draws(
        self,
        fits: Sequence[LocationSpread],
        scores: list[BundleScores],
        rows: Responses,
        place: int,
    ) -> FloatArray:
        """(2, draws, variables, terms). A bundle has one random number for all, as their noises go
        together."""
        if not self.draws:
            return np.empty((2, 0, len(fits), len(self.constant)))
        rng = generator(self.seed + 1, place)
        if (clusters := scores[0].clusters) is None:
            normals = rng.standard_normal((self.draws, len(scores[0].scores)))
        else:
            normals = clusters.normals(self.seed, np.arange(self.draws)).T
        # The scores show the noise of the rows that there are, and not of what they are worth.
        normals = normals[:, : len(scores[0].scores)] * np.sqrt(
            rows.weights.sum() / (rows.weights**2).sum()
        )
        drawn = [each.draws(normals, rng) for each in scores]
        each = map(LocationSpread.coefficients, fits, drawn[::2], drawn[1::2])
        return self._of_design(np.stack(list(each), axis=2))

    def _tests(self, scores: list[BundleScores], rows: int) -> Combined:
        if not self.flips:
            return Combined.untested(self.terms, len(scores))
        tested = tested_columns(self.columns.design, self.terms, rows)
        tested = tested._replace(transform=self.to_design @ tested.transform)
        found = [
            p_values_of(*each.flipped(tested, rows, self.flips, self.seed), self.terms)
            for each in scores
        ]
        tests = Combined.of(found)
        # Where a constant lies is no question for this stage.
        varying = self.columns.design.names
        tests.of_columns[:, ~np.isin(self.terms.effects, varying)] = np.nan
        tests.of_effects[:, ~np.isin(self.terms.names, varying)] = np.nan
        return tests


def _gain(rows: Responses, z: FloatArray, location: FloatArray, spread: FloatArray) -> float:
    def log_volume(values: FloatArray, blurs: FloatArray) -> float:
        covariance = np.atleast_2d(np.cov(values, aweights=rows.weights, ddof=0))
        covariance += np.diag(np.average(blurs**2, 1, rows.weights))
        return float(np.linalg.slogdet(covariance)[1] / 2)

    before = log_volume(location + spread * z, rows.blurs)
    after = log_volume(z, rows.blurs / spread)
    return float(before - after - np.average(np.log(spread), 1, rows.weights).sum())
